"""Diagnostics of posterior draws: prior influence, identification and exported records."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl

from incomeabc.data.types import Microdata
from incomeabc.diagnostics.diagnostic import Diagnostic, make_diagnostic
from incomeabc.measures.sample import Sample
from incomeabc.measures.summary import Quantity, summarize_draws
from incomeabc.methods.common import export
from incomeabc.methods.common.model_context import ModelContext
from incomeabc.methods.common.summaries import summarize_chains
from incomeabc.methods.common.tables import to_groups
from incomeabc.models import priors
from incomeabc.numerics.arrays import Floats
from incomeabc.spec.priors import Density, Spike
lazy from incomeabc.measures.bounds import compute_gini_lower_bound, compute_gini_upper_bound

_CONFLICT_LEVEL = 1e-4  # a posterior mean beyond this prior tail probability is a conflict
_MIN_ONSET_RANK = 0.3
_LIMIT_TOLERANCE = 1.07
_BIN_COUNT = 20
_MAX_LISTED_GROUPS = 20  # groups whose shares each get a row of the summary


def check_parametric_export(
    context: ModelContext,
    quantities: Sequence[Quantity],
    thetas: Floats,
    weights: Floats | None = None,
) -> tuple[list[Quantity], list[Diagnostic]]:
    """Return a row and any warnings, from the `thetas` and `weights` used for the export."""
    records = context.build_exports(thetas, weights).get("corrected")
    summary = {} if records is None else export.summarize_export([records])
    return export.check_export(summary, quantities, "fit.export_gini_mismatch")


def summarize_posterior(
    context: ModelContext, chains: Sequence[pl.DataFrame], tail_limit: float = 0.0
) -> tuple[list[Quantity], list[Diagnostic], list[Diagnostic]]:
    """Return rows, warnings and notes for `chains` of an exact family."""
    quantities, warnings, notes = build_posterior_rows(context, chains)
    _, weights, thetas = _pool_chains(context, chains)
    warnings += check_model(context, quantities, thetas, tail_limit)
    # Only the first task exports, and under `auto` it runs every chain.
    export_count = len(thetas) if context.spec.sampler.method == "auto" else chains[0].height
    rows, export_warnings = check_parametric_export(
        context, quantities, thetas[:export_count], weights
    )
    return quantities + rows, warnings + export_warnings, notes


def build_posterior_rows(
    context: ModelContext, chains: Sequence[pl.DataFrame]
) -> tuple[list[Quantity], list[Diagnostic], list[Diagnostic]]:
    """Return rows for the draws and their distance from the priors, with warnings and notes."""
    quantities, notes = summarize_chains(chains)
    draws, weights, thetas = _pool_chains(context, chains)
    for kind in ("misreporting", "nonresponse"):
        mechanism = getattr(context.model, kind)
        if any(parameter.neutral is not None for parameter in mechanism.parameters):
            is_active = mechanism.is_active(thetas).reshape(len(chains), -1).astype(float)
            row = summarize_draws(f"pr_{kind}", is_active, weights)
            quantities.append(row._replace(sd=None, lower=None, upper=None))
            has_spike = any(isinstance(context.priors[p.name], Spike) for p in mechanism.parameters)
            if is_active.all() and not has_spike:
                notes.append(make_diagnostic("fit.mechanism_assumed", mechanism=kind))
    for name in context.free_names:
        if name in draws.columns:
            shift = _compute_prior_shift(context, name, draws[name].to_numpy(), weights)
            quantities.append(Quantity(f"prior_shift_{name}", shift))
    low, high = compute_gini_bounds(context)
    if high is not None and not isinstance(context.data, Microdata):
        within = draws["observed_gini"].is_between(low, high).to_numpy()
        quantities.append(Quantity("pr_within_bounds", float(np.average(within, weights=weights))))
    return quantities, _check_prior_conflicts(context, quantities), notes


def _pool_chains(
    context: ModelContext, chains: Sequence[pl.DataFrame]
) -> tuple[pl.DataFrame, Floats | None, Floats]:
    draws = pl.concat(chains)
    weights = draws["weight"].to_numpy() if "weight" in draws.columns else None
    return draws, weights, context.model.read_thetas(draws)


def compute_gini_bounds(context: ModelContext) -> tuple[float | None, float | None]:
    """Return the bounds on the sample's Gini."""
    if isinstance(context.data, Microdata):
        return (Sample(context.data.income, context.data.weight).gini,) * 2
    groups = to_groups(context.data, effective=False)
    if groups.income_share is None:
        return None, None
    return compute_gini_lower_bound(groups), compute_gini_upper_bound(groups)


def check_onset(context: ModelContext, quantities: Sequence[Quantity]) -> list[Diagnostic]:
    free_onsets = {"p_bar", "p_bar1"}.intersection(context.free_names)
    return [
        make_diagnostic("fit.low_onset_rank", parameter=name, rank=estimate)
        for name, estimate, *_ in quantities
        if name in free_onsets and estimate and estimate < _MIN_ONSET_RANK
    ]


def check_model(
    context: ModelContext, quantities: Sequence[Quantity], thetas: Floats, tail_limit: float
) -> list[Diagnostic]:
    """Warn of misspecification. `tail_limit` is the likelihood's minimum tail index."""
    warnings = check_onset(context, quantities)
    limit = max(tail_limit, context.model.min_tail_index)
    indices = context.model.compute_tail_indices(thetas[:: max(len(thetas) // 500, 1)])
    if np.median(np.nan_to_num(indices, nan=limit, posinf=1e3)) < _LIMIT_TOLERANCE * limit:
        kind = "likelihood_limit" if limit == tail_limit else "minimum"
        code = f"fit.tail_index_at_{kind if limit > 1 else 'finite_mean_limit'}"
        warnings.append(make_diagnostic(code, limit=limit))
    return warnings


def _compute_prior_shift(
    context: ModelContext, name: str, draws: Floats, weights: Floats | None
) -> float:
    """Return the total variation distance from the prior, over its 20-quantiles and any spike."""
    prior = context.priors[name]
    values = draws / priors.get_unit(context.model.find_parameter(name), context.b_unit)
    spike, mass = (prior.spike, prior.weight) if isinstance(prior, Spike) else (np.nan, 0.0)
    slab = prior.slab if isinstance(prior, Spike) else prior
    assert isinstance(slab, Density)
    bins = np.searchsorted(priors.quantile(slab, np.arange(1, _BIN_COUNT) / _BIN_COUNT), values)
    counts = np.bincount(np.where(values == spike, _BIN_COUNT, bins), weights, _BIN_COUNT + 1)
    expected = np.append(np.full(_BIN_COUNT, (1 - mass) / _BIN_COUNT), mass)
    return float(np.abs(counts / counts.sum() - expected).sum() / 2)


def _check_prior_conflicts(
    context: ModelContext, quantities: Sequence[Quantity]
) -> list[Diagnostic]:
    warnings = []
    for name, estimate, *_ in quantities:
        prior = context.priors.get(name)
        if not isinstance(prior, Density) or estimate is None or name in context.descriptive_names:
            continue
        parameter = context.model.find_parameter(name)
        rank = float(priors.cdf(prior, estimate / priors.get_unit(parameter, context.b_unit)))
        is_narrowed = prior.kind == "uniform" and prior.support != parameter.domain
        level = 0.02 if is_narrowed and name in context.user_priors else _CONFLICT_LEVEL
        if min(rank, 1 - rank) < level and parameter.neutral is None:
            code = "fit.scale_prior_conflict" if name == "b" else "fit.prior_conflict"
            warnings.append(make_diagnostic(code, parameter=name, estimate=estimate))
    return warnings


def build_fit_rows(context: ModelContext, info: dict[str, Any]) -> list[Quantity]:
    """Return rows for the `statistics` and `shares` in a task's `info`."""
    rows = [Quantity(name, value) for name, value in info.get("statistics", {}).items()]
    if info["shares"] is not None:
        observed = to_groups(context.data, effective=True).income_share
        assert observed is not None
        rmse = float(np.sqrt(np.mean((info["shares"] - observed) ** 2)))
        rows.append(Quantity("share_rmse", rmse))
        if observed.size <= _MAX_LISTED_GROUPS:
            for k, (share, predicted) in enumerate(zip(observed, info["shares"], strict=True), 1):
                rows.append(Quantity(f"sample_share_{k}", float(share)))
                rows.append(Quantity(f"predicted_share_{k}", predicted))
    return rows
