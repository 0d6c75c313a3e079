"""Goodness of fit of a censored model to its bracket counts and to external statistics."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, ndtr

from incomeabc.diagnostics.diagnostic import Diagnostic, make_diagnostic
from incomeabc.measures.summary import Intervals, Quantity, summarize_draws
from incomeabc.methods.censored.external_likelihood import RICH_LIST, ExternalAmountStatistics
from incomeabc.methods.censored.gibbs import FlexibleGibbs, Gibbs
from incomeabc.methods.censored.model import MIN_HOUSEHOLDS, WealthModel
from incomeabc.methods.common.external_likelihood import build_external_rows, is_significant_gap
from incomeabc.numerics.arrays import Floats
from incomeabc.results.details import BracketFrequencies
from incomeabc.results.records import TaskOutput
from incomeabc.spec.external import parse_amount_statistic

_MAX_EDGES = 15
_MIN_COUNT, _MIN_SHARE = 5, 0.005  # of owners who must share a bound for it to be an edge
_MIN_EDGE_RATIO = 1.01  # bounds such as 9,999 and 10,000 are one edge
_SIGNIFICANCE_LEVEL = 0.01  # the significance level, divided among the components
_MIN_MISALLOCATED = 0.005  # of the owners, since a large survey rejects any model
_MIN_EXPECTED_COUNT = 1.0  # households, so that one outlier cannot cause a rejection
FITTED_STATISTICS = "outside"  # a table of each statistic's fitted value, by draw
SURVEY_ONLY = "answers_alone"  # in the first task's info
_WARM_UP, _DRAWS, _DRAWS_PER_COVARIANCE = 50, 400, 45
_CONFLICT_LEVEL = 0.005  # a tail probability, on either side
_MAX_Z_SCORE = 3.0  # in standard errors of the statistic


class BracketCounter:
    def __init__(self, model: WealthModel) -> None:
        self._model = model
        all_edges = {index: self._find_edges(index) for index in range(len(model.data.components))}
        self.edges = {index: edges for index, edges in all_edges.items() if edges.size}

    def count_households(self, gibbs: Gibbs) -> Floats:
        """Return a row of observed and a row of expected counts, concatenated over components.

        An answer that spans several brackets counts in the bracket of its drawn amount.
        """
        parts = [np.empty((2, 0))]
        for index, edges in self.edges.items():
            owners = self._model.data.owned[:, index]
            # An amount rounded onto its upper bound belongs to the bracket below.
            ceiling = np.nextafter(self._model.data.region.upper[owners, index], 0.0)
            amounts, unknown = gibbs.chain.amount[index, owners], gibbs.unknown[index, owners]
            clipped = np.where(unknown, np.minimum(amounts, ceiling), amounts)
            brackets = np.searchsorted(edges, clipped, "right")
            means, sds = self._model.compute_latent_moments(gibbs.chain, index)
            below = ndtr((gibbs.compute_latents(index, edges)[:, None] - means) / sds).sum(1)
            expected = np.diff(below, prepend=0.0, append=means.size)
            parts.append(np.array([np.bincount(brackets, minlength=expected.size), expected]))
        return np.hstack(parts)

    def _find_edges(self, component: int) -> Floats:
        """Return the bounds that many answers share, or else the exact amounts' rounded deciles."""
        region, owners = self._model.data.region, self._model.data.owned[:, component]
        if owners.sum() < MIN_HOUSEHOLDS or not region.free[:, component].any():
            return np.empty(0)
        lower, upper = region.lower[owners, component], region.upper[owners, component]
        free, min_count = lower < upper, max(_MIN_COUNT, _MIN_SHARE * owners.sum())
        bounds, counts = np.unique(lower[free & (lower > 0)], return_counts=True)
        by_frequency = np.argsort(-counts, kind="stable")[:_MAX_EDGES]
        edges = np.sort(bounds[by_frequency[counts[by_frequency] >= min_count]])
        if edges.size < 2 and (~free).sum() >= MIN_HOUSEHOLDS:
            deciles = np.quantile(lower[~free], np.linspace(0.1, 0.9, 9))
            edges = np.unique([float(f"{decile:.2g}") for decile in deciles])
        return edges[np.diff(np.log(edges), prepend=-np.inf) > np.log(_MIN_EDGE_RATIO)]


class FitCheck(NamedTuple):
    rows: list[Quantity]
    warnings: list[Diagnostic]


def collect_bracket_counts(
    outputs: Sequence[TaskOutput], edges: dict[str, Floats]
) -> dict[str, BracketFrequencies]:
    """Return the mean counts of `outputs`, by component."""
    counts = np.mean([output.info["counts"] for output in outputs], axis=0)
    if not edges or not np.isfinite(counts).all():
        return {}
    parts = np.hsplit(counts, np.cumsum([bounds.size + 1 for bounds in edges.values()])[:-1])
    return {
        name: BracketFrequencies(
            edges=bounds.tolist(), observed=observed.tolist(), expected=expected.tolist()
        )
        for (name, bounds), (observed, expected) in zip(edges.items(), parts, strict=True)
    }


def check_brackets(counts: dict[str, BracketFrequencies], *, is_flexible: bool) -> FitCheck:
    """Run Pearson's test, less two degrees of freedom for a component's location and scale."""
    rows, warnings = [], []
    code = f"censored.{'flexible' if is_flexible else 'lognormal'}_bracket_misfit"
    for name, component in counts.items():
        observed, expected = np.array(component.observed), np.array(component.expected)
        for lower, *pair in zip([0.0, *component.edges], observed, expected, strict=True):
            for kind, count in zip(("observed", "expected"), pair, strict=True):
                rows.append(Quantity(f"count_{kind}[{name}:{lower:.10g}]", float(count)))
        statistic = float(((observed - expected) ** 2 / expected.clip(_MIN_EXPECTED_COUNT)).sum())
        p = float(chdtrc(max(observed.size - 3, 1), statistic))
        rows += [Quantity(f"chi_square[{name}]", statistic), Quantity(f"chi_square_p[{name}]", p)]
        misallocated = np.abs(observed - expected).sum() / 2 / observed.sum()
        if p < _SIGNIFICANCE_LEVEL / len(counts) and misallocated > _MIN_MISALLOCATED:
            sizes = {"bracket_count": observed.size, "misplaced_share": float(misallocated)}
            warnings.append(
                make_diagnostic(code, (), component=name, chi_square=statistic, **sizes)
            )
    return FitCheck(rows, warnings)


def predict_from_survey(
    model: WealthModel, external: ExternalAmountStatistics, rng: np.random.Generator
) -> dict[str, dict[str, float]]:
    """Return each statistic's median and exceedance probability, from a short survey-only chain.

    An open bracket can absorb any external value, so the full fit shows no conflict.
    """
    gibbs, gaps, samples = FlexibleGibbs(model, rng), [], []
    for draw in range(-_WARM_UP, _DRAWS):
        gibbs.run_iteration()
        if draw >= 0:
            gaps.append(external.compute_residuals(gibbs.chain.amount))
            if draw % _DRAWS_PER_COVARIANCE == 0:
                samples.append(gibbs.chain.amount.copy())
    errors = np.sqrt(external.compute_median_covariance(samples).diagonal())
    medians = external.values * np.exp(np.median(gaps, 0))
    probabilities = ndtr(gaps / errors).mean(0)
    return {
        name: {"median": float(median), "chance_above": float(probability)}
        for name, median, probability in zip(external.names, medians, probabilities, strict=True)
    }


def check_external(
    outputs: Sequence[TaskOutput], external: ExternalAmountStatistics | None
) -> FitCheck:
    if external is None:
        return FitCheck([], [])
    fitted, warnings = [], []
    for name, (value, sd) in external.statistics.items():
        draws = np.stack([output.tables[FITTED_STATISTICS][name].to_numpy() for output in outputs])
        fitted.append(summarize_draws(name, draws, None, Intervals(kind="equal-tailed")))
        median, survey_only = float(np.median(draws)), outputs[0].info[SURVEY_ONLY][name]
        # A rich list lies far above the sample, so its fitted value is uncertain too.
        error = np.hypot(sd / value, np.log(draws).std() if name == RICH_LIST else 0.0)
        if is_significant_gap(np.log(median / value), error, max_z_score=_MAX_Z_SCORE):
            code = f"censored.{_classify_statistic(name)}_unreachable"
        elif not _CONFLICT_LEVEL < survey_only["chance_above"] < 1 - _CONFLICT_LEVEL:
            code = f"censored.{_classify_statistic(name)}_conflict"
            median = survey_only["median"]
        else:
            continue
        warnings.append(make_diagnostic(code, name=name, value=float(value), median=median))
    return FitCheck(build_external_rows(external.statistics, fitted), warnings)


def build_external_notes(external: ExternalAmountStatistics | None) -> list[Diagnostic]:
    if external is None:
        return []
    notes = [make_diagnostic("censored.external_error_scope")]
    if RICH_LIST in external.names:
        notes.append(make_diagnostic("censored.rich_list_excluded"))
    return notes


def _classify_statistic(name: str) -> str:
    """Return the prefix of the diagnostic codes for the external statistic `name`."""
    if name == RICH_LIST:
        return "rich_list"
    statistic = parse_amount_statistic(name)
    return "total" if statistic and statistic.is_total else "statistic"
