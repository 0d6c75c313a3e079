"""The summary, warnings and notes of a censored survey's chains."""

from collections.abc import Sequence

import numpy as np

from incomeabc.diagnostics.diagnostic import Diagnostic, make_diagnostic
from incomeabc.measures.catalogue import COMPLETED, VARIANCE, get_variance_names
from incomeabc.measures.design import DesignVariance
from incomeabc.measures.summary import (
    Intervals,
    MedianQuantity,
    Quantity,
    attach_interval,
    summarize_draws,
)
from incomeabc.methods.censored.diagnostics import (
    BracketCounter,
    build_external_notes,
    check_brackets,
    check_external,
    collect_bracket_counts,
)
from incomeabc.methods.censored.external_likelihood import ExternalAmountStatistics
from incomeabc.methods.censored.model import MIN_HOUSEHOLDS, WealthModel
from incomeabc.methods.common.context import FitContext
from incomeabc.methods.common.sample_rows import build_design_notes
from incomeabc.methods.common.summaries import (
    CONVERGENCE_LIMITS,
    describe_convergence_failure,
    summarize_chains,
)
from incomeabc.numerics.arrays import Bools, Floats
from incomeabc.results.details import BracketFrequencies, FitDetails
from incomeabc.results.posterior import QuantilePosterior
from incomeabc.results.records import FitResult, TaskOutput

_INTERVALS = Intervals(kind="equal-tailed")
_MONITORED = ("mean", "median", "gini")
_LIMITS = CONVERGENCE_LIMITS["censored"]
_MAX_WEIGHT_Z = 4.0  # a z-score beyond which the weights are informative
# Extrapolated shares of total wealth. Flexible margins include that uncertainty in the interval.
_NOTE_SHARE, _MAX_LOGNORMAL_SHARE, _MAX_FLEXIBLE_SHARE = 0.05, 0.15, 1 / 3
_MAX_UNBOUNDED_SHARE = 0.15  # of the population
_THIN_TAIL_INDEX, _MAX_TRUNCATED_COUNT = 3.0, 10  # a Pareto index; expected households above a cap


def summarize_censored_outputs(
    context: FitContext,
    outputs: Sequence[TaskOutput],
    model: WealthModel,
    variance: DesignVariance,
    brackets: BracketCounter,
    external: ExternalAmountStatistics | None,
    *,
    is_flexible: bool,
) -> FitResult:
    def gather_column(table: str, name: str) -> Floats:
        return np.stack([output.tables[table][name].to_numpy() for output in outputs])

    summaries, notes = summarize_chains([output.chains[0] for output in outputs], _INTERVALS)
    rows = {row.name: row for row in summaries}
    variance_rows: list[Quantity] = []
    undefined = []
    for name in outputs[0].tables[COMPLETED].columns:
        if rows[name].estimate is None:
            undefined.append(name)
            continue
        if isinstance(rows[name], MedianQuantity):
            # The variance is not finite.
            variance_rows += [Quantity(part, None) for part in get_variance_names(name)]
            continue
        # E has mean 0 and variance 1 exactly, so the moments of (2.1) need none of its draws.
        completed = gather_column(COMPLETED, name)
        parts = float(np.nanmean(gather_column(VARIANCE, name))), _compute_variance(completed)
        estimate, sd = float(np.nanmean(completed)), float(np.sqrt(sum(parts)))
        row = rows[name] = rows[name]._replace(estimate=estimate, sd=sd)
        if row.lower is not None and row.upper is not None:
            rows[name] = attach_interval(row, (row.lower, row.upper))
        variance_rows += map(Quantity, get_variance_names(name), parts, strict=True)
    if undefined:
        notes = [note for note in notes if set(note.quantities).isdisjoint(undefined)]
        notes.append(make_diagnostic("censored.nonpositive_totals", undefined))

    # The design error is independent across draws, and would mask poor mixing.
    monitored = [summarize_draws(name, gather_column(COMPLETED, name)) for name in _MONITORED]
    failure = describe_convergence_failure(monitored, _MONITORED, _LIMITS)
    failures, external_check = [], check_external(outputs, external)
    lower, upper = model.data.region.compute_total_bounds()
    if failure and (lower < upper).any():
        prefix = "external_" if external_check.warnings else ""
        failures.append(make_diagnostic(f"censored.{prefix}not_converged", failure=failure))
    min_ess = _LIMITS.min_ess
    names = [row.name for row in summaries if "[" in row.name and (row.ess or min_ess) < min_ess]
    if names and not failures:
        code = "censored.low_parameter_ess"
        notes.append(make_diagnostic(code, names, count=len(names), min_ess=min_ess, name=names[0]))
    extrapolated = np.mean([output.info["extrapolated"] for output in outputs])
    mean = np.nanmean(gather_column(COMPLETED, "mean"))
    share = float(extrapolated / max(mean, extrapolated, 1e-300))
    messages = _check_extrapolation(share, is_flexible=is_flexible, has_external=bool(external))
    edges = {model.data.components[index]: bounds for index, bounds in brackets.edges.items()}
    counts = collect_bracket_counts(outputs, edges)
    # With nothing to impute, the measures do not depend on the model.
    bracket_check = check_brackets(counts if (lower < upper).any() else {}, is_flexible=is_flexible)
    if isinstance(rows["mean"], MedianQuantity):
        messages.append(make_diagnostic("censored.extreme_draws"))
    messages += _check_informative_weights(outputs, model)
    if is_flexible:
        messages += _check_cap(lower, upper)
    if not is_flexible and not bracket_check.warnings:
        messages += _check_unbounded_bottom(model.data.weight, (lower <= 0) & (upper > 0))
    warnings = [*failures, *external_check.warnings, *bracket_check.warnings]
    notes += [*build_design_notes(variance), *_build_model_notes(model)]
    return context.build_result(
        "gibbs",
        [*rows.values(), *variance_rows, *external_check.rows, *bracket_check.rows],
        QuantilePosterior(),
        [*warnings, *notes, *messages, *build_external_notes(external)],
        converged=not failures,
        details=_build_details(model, share, counts if bracket_check.rows else {}),
    )


def _compute_variance(draws: Floats) -> float:
    """Return the variance of `draws`, exactly zero if all are equal."""
    return float(np.nanvar(draws - np.nanmin(draws)))


def _check_extrapolation(
    share: float, *, is_flexible: bool, has_external: bool
) -> list[Diagnostic]:
    """Return a warning or a note on the `share` of the total that no answer bounds."""
    basis, max_share = "lognormal", _MAX_LOGNORMAL_SHARE
    if is_flexible:
        basis, max_share = "external" if has_external else "flexible", _MAX_FLEXIBLE_SHARE
    if share > max_share and basis != "external":
        return [make_diagnostic(f"censored.large_{basis}_extrapolation", share=share)]
    if share > _NOTE_SHARE:
        return [make_diagnostic(f"censored.{basis}_extrapolation", share=share)]
    return []


def _check_unbounded_bottom(weight: Floats, is_unbounded: Bools) -> list[Diagnostic]:
    """Warn of totals without a lower bound, where the lognormal is untestable and fits worst."""
    share = weight[is_unbounded].sum() / weight.sum()
    if share <= _MAX_UNBOUNDED_SHARE:
        return []
    return [make_diagnostic("censored.unbounded_lower_tail", share=float(share))]


def _check_cap(lower: Floats, upper: Floats) -> list[Diagnostic]:
    """Warn of a low cap. A flexible margin fits any cap, so no misfit test detects one."""
    cap = float(upper.max())
    truncated_count = ((lower[(upper == cap) & (lower < upper)] / cap) ** _THIN_TAIL_INDEX).sum()
    if truncated_count < _MAX_TRUNCATED_COUNT:
        return []
    return [make_diagnostic("censored.low_cap", cap=cap, household_count=float(truncated_count))]


def _check_informative_weights(
    outputs: Sequence[TaskOutput], model: WealthModel
) -> list[Diagnostic]:
    z_scores = np.mean([output.info["weight_scores"] for output in outputs], axis=0)
    is_informative = (np.abs(z_scores) > _MAX_WEIGHT_Z) & model.data.region.free.any(0)
    names = np.array(model.data.components)[is_informative].tolist()
    return [make_diagnostic("censored.informative_weights", components=names)] if names else []


def _build_model_notes(model: WealthModel) -> list[Diagnostic]:
    notes = []
    if model.redundant:
        notes.append(make_diagnostic("censored.redundant_covariates", covariates=model.redundant))
    rare = (model.households < MIN_HOUSEHOLDS) & model.portfolios.any(1)
    if rare.any() and model.regression.is_weak:
        counts = {"rare_count": int(rare.sum()), "portfolio_count": rare.size}
        code = "censored.rare_portfolios"
        notes.append(make_diagnostic(code, (), min_households=MIN_HOUSEHOLDS, **counts))
    return notes


def _build_details(
    model: WealthModel, extrapolated_share: float, counts: dict[str, BracketFrequencies]
) -> FitDetails:
    data = model.data
    free, lower, upper = data.region.free, data.region.lower, data.region.upper
    kinds = {
        "not_owned": ~data.owned,
        "exact": data.owned & ~free,
        "bracketed": free & np.isfinite(upper),
        "open_ended": free & np.isinf(upper) & (lower > 0),
        "missing": free & np.isinf(upper) & (lower == 0),
    }
    return FitDetails(
        intervals=_INTERVALS.kind,
        households=data.weight.size,
        portfolios={model.names[index]: int(model.households[index]) for index in model.reported},
        # After the constraints have shortened the brackets.
        answers={
            name: {kind: int(cells[:, index].sum()) for kind, cells in kinds.items()}
            for index, name in enumerate(data.components)
        },
        extrapolated_share=extrapolated_share,
        bracket_counts=counts,
    )
