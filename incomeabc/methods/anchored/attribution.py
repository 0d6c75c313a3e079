"""Attribution of a correction to the prior and the evidence, and the missing people and income."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from scipy.special import logit, ndtr

from incomeabc.diagnostics.diagnostic import Diagnostic, make_diagnostic
from incomeabc.distributions.ensemble import get_evenly_spaced_indices
from incomeabc.measures.catalogue import Measure
from incomeabc.measures.summary import Quantity, attach_interval, summarize_draws
from incomeabc.methods.anchored.joining import interpolate_at_nodes
from incomeabc.methods.anchored.posterior import CorrectedDraws, Correction, CorrectionSampler
from incomeabc.methods.anchored.survey import CoarseSurvey
from incomeabc.methods.common.external_likelihood import StatisticsByName, find_prior_data_conflicts
from incomeabc.methods.common.inverse_mechanisms import (
    TINY,
    MechanismDraws,
    QuantileCurve,
    compute_rank_logits,
)
from incomeabc.numerics.arrays import Bools, Floats
from incomeabc.results.details import CORRECTION_SUFFIX

_LOGITS = np.linspace(-3, 9.2, 62)
_MAX_DRAW_COUNT = 400
_DIVERGENCE_COVERAGE = 0.95  # a rank diverges where the survey covers less of its income
ATTRIBUTED_MEASURES = ("mean", "gini", "top1_share", "top10_share")
_DRAW_COUNT = 500
_WEAK_EVIDENCE = np.log(3.0)  # a negligible log Bayes factor (Kass and Raftery 1995)
_MIN_RANK_SHIFT = 0.1  # of a parameter's mean rank in its prior
_KINDS = {"misreporting": "under-reporting", "nonresponse": "non-response"}


class _Coverage(NamedTuple):
    """A row per draw. A tax table's excess over the mechanisms counts as under-reporting."""

    mechanisms: MechanismDraws
    true: QuantileCurve
    reported: Floats  # the share of income, at each node
    response_rates: Floats  # in each cell, relative to the maximum
    max_rate: Floats  # respondents per capita in the cell with the highest response
    has_people: Bools


@np.errstate(all="ignore")
def summarize_missing(correction: Correction, latents: Floats) -> dict[str, Any]:
    """Return the fields of `MissingRich`."""
    indices = get_evenly_spaced_indices(len(latents), min(len(latents), _MAX_DRAW_COUNT))
    coverage = _compute_coverage(correction, latents[indices])
    mechanisms, true = coverage.mechanisms, coverage.true
    logits = compute_rank_logits(true.above, 1.0)
    curves = {"misreporting": (logits, coverage.reported, np.ones(logits.shape, dtype=bool))}
    if response := mechanisms.nonresponse.response:
        probability = response(mechanisms.values, true.income, true.ranks, true.quantile)
        curves["nonresponse"] = (logits, probability, curves["misreporting"][2])
    else:
        middles = (logits[:, :-1] + logits[:, 1:]) / 2
        curves["nonresponse"] = (middles, coverage.response_rates, coverage.has_people)
    reported_income = true._replace(income=true.income * coverage.reported).amounts.sum(axis=1)
    return {
        "people": round(float(np.mean(1 - 1 / coverage.max_rate)), 6) + 0.0,
        "income": round(float(np.mean(1 - reported_income / true.amounts.sum(axis=1))), 6) + 0.0,
        "logits": _LOGITS.round(4).tolist(),
        "curves": {
            kind: _compute_band(*curve)
            for kind, curve in curves.items()
            if getattr(correction, kind).parameters
        },
    }


@np.errstate(all="ignore")
def find_divergence_ranks(correction: Correction, latents: Floats) -> Floats:
    """Return each draw's first rank at which the survey misses 5% of income, or 1 if none."""
    coverage = _compute_coverage(correction, latents, correction.survey.upper_refined)
    ranks, reported = coverage.true.ranks, coverage.reported
    covered_share = coverage.response_rates * (reported[:, :-1] + reported[:, 1:]) / 2
    is_divergent = (covered_share < _DIVERGENCE_COVERAGE) & coverage.has_people
    return np.where(is_divergent, (ranks[:, :-1] + ranks[:, 1:]) / 2, 1.0).min(axis=1)


def _compute_coverage(
    correction: Correction, latents: Floats, coarse_survey: CoarseSurvey | None = None
) -> _Coverage:
    mechanisms, population = correction.compute_base_population(latents, coarse_survey)
    true = mechanisms.replace_incomes(population)
    respondents = mechanisms.apply_mechanisms(population)
    if correction.observed:
        discrepancy = correction.compute_adjustment(true, latents).discrepancy
        true = true._replace(income=true.income * np.exp(interpolate_at_nodes(discrepancy, true)))
    has_people = true.mass > 1e-9 * true.above[:, :-1]
    rates = np.where(has_people, respondents.mass / (true.mass + TINY), 0.0)
    max_rate = rates[:, : (coarse_survey or correction.survey).body.node_count - 1].max(axis=1)
    reported = np.where(true.income > 0, respondents.income / true.income, 1.0)
    response_rates = np.minimum(rates / max_rate[:, None], 1.0)
    return _Coverage(mechanisms, true, reported, response_rates, max_rate, has_people)


def _compute_band(logits: Floats, values: Floats, is_valid: Bools) -> list[list[float]]:
    """Return the mean of `values` and the bounds of a pointwise 95% band."""
    rows = zip(logits, values, is_valid, strict=True)
    curves = np.array([np.interp(_LOGITS, x[mask], y[mask]) for x, y, mask in rows])
    band = np.vstack([curves.mean(axis=0), np.quantile(curves, [0.025, 0.975], axis=0)])
    return band.round(4).tolist()


def compute_corrections(
    population: Mapping[str, Floats], reported: Mapping[str, Floats], corrected: CorrectedDraws
) -> dict[str, Floats]:
    """Return each draw's measures minus their values in the survey draw that it corrects."""
    return {
        f"{name}{CORRECTION_SUFFIX}": population[name] - reported[name][corrected.survey_indices]
        for name in reported
    }


def decompose_by_source(
    correction: Correction,
    sampler: CorrectionSampler,
    measures: Sequence[Measure],
    reported: Mapping[str, Floats],
) -> dict[str, Any]:
    """Return the corrections and prior-data conflicts as the sources are added in turn.

    `stages`: the mean corrections under the prior, given the survey's shape, and so on, excluding
    the full posterior. The first is what the prior's mechanisms would remove from this population.
    `highest`: each external statistic's maximum given the preceding sources. `conflicts`:
    those of a table or a list with the prior and the survey's shape.
    """

    def resample_latents(source_count: int) -> Floats:
        return sampler.latents[0][sampler.resample_indices(_DRAW_COUNT, source_count)]

    true, observed = (
        item.compute_measures(measures, None)
        for item in correction.simulate_prior_surveys(resample_latents(1), resample_latents(0))
    )
    stages = [{f"{name}{CORRECTION_SUFFIX}": true[name] - observed[name] for name in reported}]
    highest, conflicts = {}, {}
    for source_count, source in enumerate(correction.sources, 1):
        partial_correction = (
            correction if source in correction.statistics else replace(correction, observed=None)
        )
        corrected = partial_correction.correct_draws(resample_latents(source_count))
        population = corrected.population.compute_measures(measures, None)
        stages.append(compute_corrections(population, reported, corrected))
        if source in correction.statistics:
            highest[source] = float(np.nanmax(population[source]))
        elif correction.observed:
            conflicts = find_prior_data_conflicts(correction.observed, corrected.population)
    means = [{name: float(np.nanmean(draws)) for name, draws in item.items()} for item in stages]
    return {"stages": means, "highest": highest, "conflicts": conflicts}


def check_external_conflicts(
    statistics: StatisticsByName, highest: Mapping[str, float]
) -> list[Diagnostic]:
    """Warn of `statistics` above `highest`: a mechanism can fit any, even in another currency."""
    code = "anchored.external_statistic_conflict"
    return [
        make_diagnostic(code, statistic=name, value=value, maximum=highest[name])
        for name, (value, sd) in statistics.items()
        if value - 2 * sd > highest[name]
    ]


def build_attribution_rows(
    rows: Sequence[Quantity],
    chains: Sequence[pl.DataFrame],
    stages: Sequence[Mapping[str, float]],
    external_names: Sequence[str],
) -> list[Quantity]:
    """Return a row for each correction (corrected minus observed) and each source's part.

    A source's part is its increment over the preceding sources, so the parts sum to the correction.
    """
    estimates = {row.name: row.estimate for row in rows}
    sources = ["prior", "survey", *(f"outside_{name}" for name in external_names)]
    attributed: list[Quantity] = []
    for name in stages[0]:
        measure = name.removesuffix(CORRECTION_SUFFIX)
        true, observed = estimates[measure], estimates[f"observed_{measure}"]
        row = summarize_draws(name, np.stack([chain[name].to_numpy() for chain in chains]))
        if true is None or observed is None or row.estimate is None:
            continue
        row = Quantity(*row)._replace(estimate=true - observed)
        if row.lower is not None and row.upper is not None:
            row = attach_interval(row, (row.lower or 0.0, row.upper or 0.0))
        parts = np.diff([0.0, *(stage[name] for stage in stages), true - observed])
        part_names = [f"{name}_from_{source}" for source in sources]
        attributed += [row, *map(Quantity, part_names, parts.tolist(), strict=True)]
    return attributed


def find_unidentified_mechanisms(correction: Correction, sampler: CorrectionSampler) -> list[str]:
    """Return the mechanisms whose presence and size the survey's shape does not identify."""
    latents = sampler.latents[0]
    prior = sampler.compute_weights(0)
    posterior = sampler.compute_weights(1)
    values, unidentified = correction.compute_parameters(latents), []
    for kind in _KINDS:
        sizes = [
            p
            for p in getattr(correction, kind).parameters
            if p.neutral is not None and not p.is_kink and p.name in correction.free_names
        ]
        if not sizes:
            continue
        absent = np.all([values[p.name][:, 0] == p.neutral for p in sizes], axis=0)
        if 0 < prior @ absent < 1:
            log_bayes_factor = logit(posterior @ absent) - logit(prior @ absent)
            is_unidentified = abs(log_bayes_factor) < _WEAK_EVIDENCE
        else:
            ranks = ndtr(latents[:, [correction.free_names.index(p.name) for p in sizes]])
            is_unidentified = np.abs(posterior @ ranks - 0.5).max() < _MIN_RANK_SHIFT
        unidentified += [kind] * bool(is_unidentified)
    return unidentified


def build_attribution_notes(unidentified: Sequence[str], has_external: bool) -> list[Diagnostic]:
    notes = [make_diagnostic("anchored.shape_evidence")]
    if mechanisms := " or ".join(_KINDS[kind] for kind in unidentified):
        basis = "external_data" if has_external else "prior"
        notes.append(make_diagnostic(f"anchored.identified_by_{basis}", mechanisms=mechanisms))
    return notes
