"""Comparison of a unit's models: ranks, likelihood-ratio tests, probabilities and their average."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import polars as pl
from scipy.special import chdtrc, fdtrc

from incomeabc.diagnostics.diagnostic import Diagnostic, Parameter, make_diagnostic
from incomeabc.measures.summary import Quantity, is_about_draws
from incomeabc.methods.common.subgroups import extract_sample_results
from incomeabc.methods.common.summaries import SAMPLER_COLUMNS, summarize_chains
from incomeabc.models.families import FAMILIES
from incomeabc.results.details import FitDetails, ParameterCovariances
from incomeabc.results.records import FitResult
from incomeabc.samplers.weights import normalize_weights

AVERAGE = "average"
_CRITERIA = ("log_evidence", "bic", "aic")  # in order of preference
_MIN_WARNING_PROBABILITY = 0.01  # the average inherits the warnings of any more probable model
ChainLoader = Callable[[str], Sequence[pl.DataFrame]]


def run_nested_tests(
    results: Mapping[str, FitResult], values: Mapping[str, Mapping[str, float]]
) -> dict[str, list[Quantity]]:
    """Return rows for the smaller model of each pair. `values` holds each model's estimates."""
    tests: dict[str, list[Quantity]] = {}
    # The nesting of a plugin's family is unknown.
    models = {
        label: model
        for label, result in results.items()
        if "log_likelihood" in values[label]
        and (model := result.details.model)
        and model.family_name in FAMILIES
    }
    for small in models:
        for large in models:
            inner, outer = dict(models[small]), dict(models[large])
            family, parent = FAMILIES[inner.pop("family_name")], FAMILIES[outer.pop("family_name")]
            fixed, parent_fixed = family.fixed_slots.items(), parent.fixed_slots.items()
            if inner != outer or family.latent is not parent.latent or not fixed > parent_fixed:
                continue
            ratio = max(2 * (values[large]["log_likelihood"] - values[small]["log_likelihood"]), 0)
            tested = [p.name for p in parent.parameters if p.slot in dict(fixed - parent_fixed)]
            ratio, p_value = _test_ratio(ratio, tested, results[large].details.covariances)
            rows = tests.setdefault(small, [])
            rows.append(Quantity(f"lr_against_{parent.name}", ratio))
            rows.append(Quantity(f"lr_p_against_{parent.name}", p_value))
    return tests


def _test_ratio(
    ratio: float, tested: Sequence[str], covariances: ParameterCovariances | None
) -> tuple[float, float]:
    """Return the statistic and p-value, with Rao and Scott's (1984) correction under a design."""
    count = len(tested)
    if not covariances or not set(tested) <= set(covariances.names):
        return ratio, float(chdtrc(count, ratio))
    indices = [covariances.names.index(name) for name in tested]
    model, design = (
        np.array(matrix)[np.ix_(indices, indices)]
        for matrix in (covariances.model, covariances.design)
    )
    # The statistic is a sum of chi-squares, weighted by the tested values' design effects.
    effects = np.maximum(np.linalg.eigvals(np.linalg.solve(model, design)).real, 1e-12)
    ratio, df = ratio / effects.mean(), effects.sum() ** 2 / (effects @ effects)
    return float(ratio), float(fdtrc(df, df * covariances.freedom, ratio / count))


def compare_models(
    results: Mapping[str, FitResult], load_chains: ChainLoader, has_external: bool = False
) -> dict[str, FitResult]:
    """Rank `results` by evidence if available, else by BIC, and add tests and an average.

    `has_external`, whether the spec has external statistics, is the default for results that do not
    record it.
    """
    if len(results) < 2:
        return dict(results)
    values = {
        label: {row.name: row.estimate for row in result.quantities if row.estimate is not None}
        for label, result in results.items()
    }
    likelihood_keys = {
        (item.details.likelihood, item.details.statistic_count) for item in results.values()
    }
    shared = (name for name in _CRITERIA if all(name in row for row in values.values()))
    criterion = next(shared, None)
    if criterion is None or len(likelihood_keys) > 1:
        code = "comparison.different_likelihoods"
        return {label: _add_note(result, code) for label, result in results.items()}
    sign = 1 if criterion == "log_evidence" else -1
    scores = {label: sign * row[criterion] for label, row in values.items()}
    recorded = (result.details.has_external_statistics for result in results.values())
    has_statistics = all(has_external if value is None else value for value in recorded)
    excluded = [] if has_statistics else _find_unidentified(results)
    if all(result.details.evidence_curve is not None for result in results.values()):
        results, scores = _recompute_abc_evidence(results, excluded)
    order = sorted(
        results,
        key=lambda label: (label in excluded, -scores[label], values[label].get("tolerance", 0)),
    )
    extra = {label: [Quantity("rank", order.index(label) + 1)] for label in results}
    for label, rows in run_nested_tests(results, values).items():
        extra[label] += rows
    probabilities = {}
    if criterion == "log_evidence":
        eligible = [label for label in scores if label not in excluded]
        weights = normalize_weights(np.array([scores[label] for label in eligible])).tolist()
        probabilities = dict.fromkeys(scores, 0.0) | dict(zip(eligible, weights, strict=True))
        for label, probability in probabilities.items():
            extra[label].append(Quantity("model_probability", probability))
    compared = {
        label: replace(result, quantities=[*result.quantities, *extra[label]])
        for label, result in results.items()
    }
    if probabilities:
        compared[AVERAGE] = _mix_posteriors(results, probabilities, load_chains)
    if _has_descriptive_families(results):
        for label, result in compared.items():
            compared[label] = _add_note(result, "comparison.families_not_scored")
    for label in compared.keys() & {*excluded, AVERAGE} if excluded else ():
        compared[label] = _add_note(compared[label], "comparison.pareto_replacing_excluded")
    return compared


def _add_note(result: FitResult, code: str, quantities: Sequence[str] = ()) -> FitResult:
    return result.add_diagnostics([make_diagnostic(code, quantities)])


def _has_descriptive_families(results: Mapping[str, FitResult]) -> bool:
    models = [
        item.details.model for item in results.values() if item.details.approach == "anchored"
    ]
    return len({model.family_name for model in models if model}) > 1


def _find_unidentified(results: Mapping[str, FitResult]) -> list[str]:
    """Return the models with Pareto replacing, which fits a survey exactly like no misreporting.

    Such a model could rank first at random. If every model has it, none is returned.
    """
    labels = [
        label
        for label, result in results.items()
        if (model := result.details.model) and model.misreporting_name == "pareto-replacing"
    ]
    return labels if len(labels) < len(results) else []


def _recompute_abc_evidence(
    results: Mapping[str, FitResult], excluded: Sequence[str]
) -> tuple[dict[str, FitResult], dict[str, float]]:
    """Evaluate ABC evidence at one tolerance, for comparability: any eligible model's smallest."""
    common = min(
        result.details.generations[-1]["tolerance"]
        for label, result in results.items()
        if label not in excluded
    )
    rescored, scores = {}, {}
    for label, result in results.items():
        tolerances, evidence = np.array(sorted(result.details.evidence_curve or ())).T
        log_evidence = float(np.interp(math.log(common), np.log(tolerances), evidence, -math.inf))
        estimate = log_evidence if math.isfinite(log_evidence) else None
        evidence_row = Quantity("log_evidence", estimate)
        rows = [evidence_row if row.name == evidence_row.name else row for row in result.quantities]
        rows.append(Quantity("evidence_tolerance", common))
        if estimate is None:
            result = _add_note(result, "comparison.evidence_undefined", ["log_evidence"])
        rescored[label], scores[label] = replace(result, quantities=rows), log_evidence
    return rescored, scores


def _mix_posteriors(
    results: Mapping[str, FitResult], probabilities: Mapping[str, float], load_chains: ChainLoader
) -> FitResult:
    """Return the measures under the posteriors' mixture. Parameters differ by model."""
    likely = {label: weight for label, weight in probabilities.items() if weight > 1e-6}
    draws = {label: pl.concat(load_chains(label)) for label in likely}
    weights = []
    for label, frame in draws.items():
        draw_weights = frame["weight"].to_numpy() if "weight" in frame else np.ones(frame.height)
        weights.append(likely[label] * draw_weights / draw_weights.sum())
    best = results[max(likely, key=likely.__getitem__)]
    parameters = {name for result in results.values() for name in result.details.priors}
    shared = [
        name
        for name in next(iter(draws.values())).columns
        if name not in (*SAMPLER_COLUMNS, *parameters) and all(name in f for f in draws.values())
    ]
    pooled = pl.concat([frame.select(shared) for frame in draws.values()], how="vertical_relaxed")
    rows, notes = summarize_chains([pooled.with_columns(weight=np.concatenate(weights))])
    quantities = [row._replace(ess=None) for row in rows]
    if best.details.approach == "records":  # all families share the measures
        quantities, notes = [row for row in best.quantities if row.name in shared], []
    for name in ("pr_misreporting", "pr_nonresponse"):
        terms = [
            probability * (row.estimate or 0.0)
            for label, probability in probabilities.items()
            for row in results[label].quantities
            if row.name == name
        ]
        quantities += [Quantity(name, float(sum(terms)))] if terms else []
    direct, splits = extract_sample_results(best, shared)
    quantities += direct
    influential = [label for label in likely if likely[label] > _MIN_WARNING_PROBABILITY]
    warnings = [
        _quote_diagnostic("comparison.member_warning", warning, model=label)
        for label in influential
        for warning in results[label].warnings
    ]
    member_notes = _merge_notes({label: results[label] for label in likely})
    notes = [make_diagnostic("comparison.model_average"), *notes, *member_notes]
    converged = all(results[label].converged for label in influential)
    details = FitDetails(model_probabilities=dict(probabilities), **splits)
    return FitResult(best.method, quantities, [*warnings, *notes], converged, details)


def _quote_diagnostic(code: str, diagnostic: Diagnostic, **parameters: Parameter) -> Diagnostic:
    """Create the diagnostic `code`, which quotes a member's `diagnostic` and has its quantities."""
    return make_diagnostic(code, diagnostic.quantities, diagnostic=str(diagnostic), **parameters)


def _merge_notes(members: Mapping[str, FitResult]) -> list[Diagnostic]:
    """Merge the notes of `members`, except those on draws. Label a note that some lack."""
    labels_by_note: dict[Diagnostic, list[str]] = {}
    for label, result in members.items():
        for note in result.notes:
            if not is_about_draws(note):
                labels_by_note.setdefault(note, []).append(label)
    return [
        note
        if len(labels) == len(members)
        else _quote_diagnostic("comparison.member_note", note, models=labels)
        for note, labels in labels_by_note.items()
    ]
