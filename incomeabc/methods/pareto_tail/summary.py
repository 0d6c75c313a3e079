"""Draws of a bulk-Pareto fit's parameters and variants, and their summary."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from incomeabc.diagnostics.diagnostic import make_diagnostic
from incomeabc.distributions.spliced import (
    Columns,
    add_errors,
    compute_bulk_covariance,
    compute_measures,
)
from incomeabc.measures.catalogue import parse_measure
from incomeabc.measures.summary import (
    Quantity,
    format_median_notes,
    get_valid_range,
    summarize_draws,
)
from incomeabc.methods.common.external_likelihood import (
    build_external_rows,
    check_external_statistics,
    check_source_gaps,
)
from incomeabc.methods.common.summaries import (
    CONVERGENCE_LIMITS,
    describe_convergence_failure,
    summarize_chains,
)
from incomeabc.methods.pareto_tail import diagnostics
from incomeabc.methods.pareto_tail.aggregates import build_tail_result
from incomeabc.methods.pareto_tail.context import PUBLISHED_RANK, ParetoContext
from incomeabc.methods.pareto_tail.external_posterior import ExternalTailProposal
from incomeabc.methods.pareto_tail.gibbs import Proposal, run_joint_moves, to_point
from incomeabc.methods.pareto_tail.grid import ThresholdGrid, build_adaptive_grid, build_fixed_grid
from incomeabc.methods.pareto_tail.posterior import Point, TailPosterior
from incomeabc.methods.pareto_tail.prior import get_default_prior
from incomeabc.numerics.arrays import Floats
from incomeabc.results.details import ThresholdPosterior
from incomeabc.results.records import FitResult, TaskOutput

# The first task's tables, each of draws from the same fit with one thing changed.
WITHOUT_PRIOR, WITHOUT_EXTERNAL = "without_prior", "without_outside"
OTHER_TAIL = {"pareto1": "pareto2", "pareto2": "pareto1"}
GIVEN_BULK = "gini_given_bulk"  # Algorithm 1's Gini, when `gini` has the bulk's error added
_VARIANT_DRAWS = 10_000
_EXTERNAL_MEASURES = ["gini", "mean", "top1_share"]  # reported with and without external data
GAPS_KEY = "outside_gaps"  # in the first task's info: each external source's largest gap


def compute_parameters(
    context: ParetoContext, posterior: TailPosterior, point: Point, alpha: Floats
) -> dict[str, Floats]:
    draws = {"alpha": alpha}
    if posterior.form.has_beta:
        draws["beta"] = np.exp(point.log_beta)
    draws["h"] = posterior.sums.h[point.row]
    if posterior.is_lognormal:
        draws |= {"mu": point.mu + posterior.records.log_centre, "sigma": np.exp(point.log_sigma)}
    share_below = context.get_share_below(draws["h"])
    return draws | {"rho": posterior.compute_rho(point), "share_below": share_below}


def sample_parameters(
    context: ParetoContext, proposal: Proposal, trace: Floats, rng: np.random.Generator
) -> dict[str, Floats]:
    point = to_point(trace, proposal)
    if isinstance(proposal, ExternalTailProposal):
        point, alpha = proposal.split_point(point)
    else:
        alpha = proposal.posterior.draw_alpha(point, rng)
    draws = compute_parameters(context, proposal.posterior, point, alpha)
    if context.bulk == "smooth":  # it takes F(h) from the sample, with sampling error
        draws["rho"] = rng.beta(context.size * draws["rho"], context.size * (1 - draws["rho"]))
    return draws


def run_short_chain(
    context: ParetoContext, proposal: Proposal, rng: np.random.Generator, size: int = _VARIANT_DRAWS
) -> dict[str, Floats]:
    start = to_point(np.column_stack(proposal.draw_points(1, rng))[0], proposal)
    return sample_parameters(context, proposal, run_joint_moves(proposal, start, size, rng), rng)


def fit_variants(
    context: ParetoContext, grid: ThresholdGrid, rng: np.random.Generator
) -> dict[str, pl.DataFrame]:
    """Return draws from variants of the fit, none of which uses external statistics."""
    records, form, tables = grid.posterior.records, context.form, {}
    if context.has_user_prior:
        default_form = replace(form, prior=get_default_prior(context.spec))
        draws = run_short_chain(context, build_adaptive_grid(records, default_form), rng)
        h = np.clip(context.sample.quantile(np.array(PUBLISHED_RANK)), records.low, records.high)
        top = run_short_chain(context, build_fixed_grid(records, default_form, float(h)), rng)
        measures = _compute_measures(context, draws, ["gini"], rng)
        tables[WITHOUT_PRIOR] = measures | {"alpha_top5": top["alpha"]}
    if context.has_external:
        draws = run_short_chain(context, grid, rng)
        tables[WITHOUT_EXTERNAL] = _compute_measures(context, draws, _EXTERNAL_MEASURES, rng)
    elif not form.continuous:
        other = build_adaptive_grid(records, replace(form, has_beta=not form.has_beta))
        draws, tail = run_short_chain(context, other, rng), OTHER_TAIL[context.spec.model.tail]
        tables[tail] = _compute_measures(context, draws, ["gini"], rng)
    return {name: pl.DataFrame(table) for name, table in tables.items()}


def _compute_measures(
    context: ParetoContext, draws: dict[str, Floats], names: list[str], rng: np.random.Generator
) -> dict[str, Floats]:
    measures = [parse_measure(name) for name in names]
    values = compute_measures(context.sample, draws, measures, None)
    if context.adds_bulk_error:
        covariance = compute_bulk_covariance(context.data, draws, measures, None)
        values = add_errors(values, covariance, rng) | {GIVEN_BULK: values["gini"]}
    return {name: draws[name] for name in ("alpha", "h", "rho")} | values


def summarize_sampler_outputs(context: ParetoContext, outputs: Sequence[TaskOutput]) -> FitResult:
    chains, sampler = [output.chains[0] for output in outputs], context.spec.sampler
    draws, info = _to_arrays(pl.concat(chains)), outputs[0].info
    tables = {name: _to_arrays(table) for name, table in outputs[0].tables.items()}
    rows, notes = summarize_chains(chains)
    # The bulk's error is shared with the sample's Gini, and would mask poor mixing.
    name = GIVEN_BULK if GIVEN_BULK in draws else "gini"
    limits = CONVERGENCE_LIMITS["pareto"]
    if sampler.method == "auto":
        limits = limits._replace(min_ess=sampler.ess)
    failure = describe_convergence_failure(
        rows, ("alpha", "beta", "h", "mu", "sigma", name), limits
    )
    if all(np.ptp(draws[column]) == 0 for column in ("alpha", "h", "rho")) and "beta" not in draws:
        failure = ""  # everything was fixed
    warnings = []
    # Where α ≤ 1 the tail holds all income, so the Gini is 1.
    exceeds = np.nan_to_num(draws[name], nan=1.0) > context.sample.gini
    rows.append(Quantity("pr_gini_above_sample", float(exceeds.mean())))
    if reference := tables.get(WITHOUT_PRIOR):
        variant_rows = _summarize_variant(context, reference, WITHOUT_PRIOR, "alpha", "rho", "gini")
        fitted_ginis = [row.estimate for row in rows if row.name == name]
        both_exist = None not in (variant_rows[-1].estimate, *fitted_ginis)
        divergence = _compute_kl_divergence(reference[name], draws[name]) if both_exist else None
        rows += [*variant_rows, Quantity("gini_kl", divergence)]
        notes += format_median_notes(variant_rows)
        if variant_rows[-1].estimate is None:
            names = [variant_rows[-1].name, "gini_kl"]
            notes.append(make_diagnostic("pareto.gini_without_prior_undefined", names))
        warnings += diagnostics.check_prior_conflict(context, draws, reference)
    ginis = {str(context.spec.model.tail): draws["gini"]}
    if other := tables.get(tail := OTHER_TAIL[context.spec.model.tail]):
        rows, ginis[tail] = rows + _summarize_variant(context, other, tail, "gini"), other["gini"]
    if survey := tables.get(WITHOUT_EXTERNAL):
        rows += _summarize_variant(context, survey, WITHOUT_EXTERNAL, *_EXTERNAL_MEASURES)
        if context.adds_bulk_error:
            notes.append(make_diagnostic("pareto.external_error_scope"))
        source_rows, source_warnings = check_source_gaps(info.get(GAPS_KEY, {}))
        warnings += check_external_statistics(context.statistics, rows) + source_warnings
        rows += build_external_rows(context.statistics, rows) + source_rows
    # External statistics that conflict with the survey drive the parameters to their bounds.
    conflicts = diagnostics.check_external_conflict(draws, survey) if survey else []
    warnings += conflicts or diagnostics.check_posterior(context, draws)
    warnings += diagnostics.check_tail_ties(context, float(np.median(draws["h"])))
    failures = [make_diagnostic("pareto.not_converged", failure=failure)] if failure else []
    return build_tail_result(
        context,
        "gibbs" if sampler.method == "gibbs" else "grid",
        rows,
        draws,
        [*failures, *warnings, *notes],
        converged=not failures,
        threshold=ThresholdPosterior(**info["threshold"]) if info["threshold"] else None,
        ginis_by_tail=ginis,
    )


def _to_arrays(table: pl.DataFrame) -> dict[str, Floats]:
    return {column.name: column.to_numpy() for column in table}


def _summarize_variant(
    context: ParetoContext, draws: Columns, suffix: str, *names: str
) -> list[Quantity]:
    has_losses = context.data.income[0] < 0
    return [
        summarize_draws(
            f"{name}_{suffix}", draws[name][None], limits=get_valid_range(name, has_losses)
        )
        for name in names
    ]


def _compute_kl_divergence(first: Floats, second: Floats) -> float | None:
    """Return KL(`first` ‖ `second`) between normals with these draws' means and variances."""
    if np.nanmin(second) == np.nanmax(second):
        return None
    ratio = np.nanvar(first) / np.nanvar(second)
    gap = (np.nanmean(first) - np.nanmean(second)) ** 2 / np.nanvar(second)
    return float(ratio - 1 - np.log(ratio) + gap) / 2
