"""Statistics that check a stored fit: against its data, and for its sampler's convergence."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from incomeabc.distributions.draws import DistributionDraws
from incomeabc.distributions.ensemble import ScalarDraws
from incomeabc.measures.catalogue import get_variance_names
from incomeabc.numerics.arrays import Floats
from incomeabc.results.details import GroupedData, SurvivalCurve, TaxBrackets
from incomeabc.results.fit import Fit

_MAX_GROUPS = 100
_RUNNING_MEAN_POINTS = 250
_TOP_SHARE = 0.05
_RECORDS_PER_STEP = 15  # the minimum expected count in a merged bracket
_MIN_BRACKET_RANK = 0.5  # unless the tax table is used from a lower rank


def find_worst_diagnostics(fit: Fit) -> tuple[float | None, float | None]:
    """Return the minimum ESS and the maximum R-hat over the fit's rows."""
    rows = fit.quantities.values()
    ess = [row.ess for row in rows if row.ess is not None and not math.isnan(row.ess)]
    rhat = [row.rhat for row in rows if row.rhat is not None and not math.isnan(row.rhat)]
    return min(ess, default=None), max(rhat, default=None)


def split_variance(fit: Fit, name: str) -> Sequence[float | None]:
    """Return the sds of `name` from sampling and censoring, and censoring's percent of variance."""
    estimates = map(fit.get_estimate, get_variance_names(name))
    variances = [variance for variance in estimates if variance is not None]
    if not sum(variances):
        return [None] * 3
    return [*map(math.sqrt, variances), 100 * variances[1] / sum(variances)]


def compute_probability_inside(draws: ScalarDraws, lower: float, upper: float) -> float:
    values, weights = draws.select_finite()
    return float(np.average((lower <= values) & (values <= upper), weights=weights))


def compute_running_mean(values: Floats) -> tuple[Floats, Floats]:
    """Return draw counts, and the mean of the finite `values` up to each count."""
    is_finite = np.isfinite(values)
    means = np.cumsum(np.where(is_finite, values, 0.0)) / np.cumsum(is_finite)
    counts = np.unique(np.linspace(0, values.size, _RUNNING_MEAN_POINTS + 1).astype(int))[1:]
    return counts, means[counts - 1]


def compute_cusums(chains: Sequence[Floats]) -> list[tuple[Floats, Floats]]:
    """Return each chain's running mean, standardised by the mean and sd of all `chains`."""
    pooled = np.concatenate(chains)
    mean, sd = np.nanmean(pooled), np.nanstd(pooled)
    return [(counts, (means - mean) / sd) for counts, means in map(compute_running_mean, chains)]


def compute_particle_quantiles(particles: pl.DataFrame, name: str) -> Floats:
    """Return the weighted 2.5%, 50% and 97.5% quantiles of `name` in one SMC generation."""
    ranks = np.array([0.025, 0.5, 0.975])
    draws = ScalarDraws(particles[name].to_numpy()[None], particles["weight"].to_numpy())
    return draws.compute_quantiles(ranks) if draws.select_finite()[0].size else ranks * np.nan


def select_finite_rows(curves: Floats) -> Floats:
    return curves[np.isfinite(curves).all(axis=1)]


class GroupBoundaries(NamedTuple):
    """The observed values at the boundaries between groups."""

    ranks: Floats
    lorenz: Floats | None
    bounds: Floats | None
    mean: float  # in the fit's unit of income; NaN if unknown


def compute_boundaries(data: GroupedData, has_scale: bool) -> GroupBoundaries:
    step = -(-len(data.population_share) // _MAX_GROUPS)
    ranks, lorenz = (
        None if shares is None else np.cumsum(shares)[:-1][step - 1 :: step]
        for shares in (data.population_share, data.income_share)
    )
    assert ranks is not None
    bounds, mean = None, data.overall_mean or np.nan
    if data.upper is not None and (has_scale or data.overall_mean):
        upper = np.array(data.upper, dtype=float)[step - 1 :: step][: ranks.size]
        upper /= 1.0 if has_scale else mean
        bounds = upper if np.isfinite(upper).all() or lorenz is None else None
    return GroupBoundaries(ranks, lorenz, bounds, mean if has_scale else 1.0)


def compute_residuals(fitted: DistributionDraws, data: GroupBoundaries) -> tuple[str, Floats]:
    """Return the kind of share in `data`, and observed minus fitted shares, one row per draw."""
    if data.lorenz is not None:
        kind, residuals = "Income", data.lorenz - fitted.lorenz(data.ranks)
    else:
        assert data.bounds is not None
        kind, residuals = "Population", data.ranks - fitted.cdf(data.bounds)
    return kind, np.diff(select_finite_rows(residuals), axis=1, prepend=0.0, append=0.0)


def compute_pareto1_line(curve: SurvivalCurve, alpha: float | None) -> Floats:
    """Return the Pareto I survival from the 95th percentile, or NaN if `curve` starts above it."""
    income = np.array(curve.income)
    start = np.interp(-_TOP_SHARE, np.negative(curve.sample), income, left=np.nan, right=np.nan)
    return np.where(income >= start, _TOP_SHARE * (start / income) ** (alpha or np.nan), np.nan)


class FrequencyRatios(NamedTuple):
    """The shares of people between a tax table's thresholds, relative to the table's own."""

    ranks: Floats  # at which each bracket starts
    survey: Floats
    fitted: Floats | None  # with one row per draw


def compute_frequency_ratios(
    table: TaxBrackets, survey_size: float, population: DistributionDraws | None
) -> FrequencyRatios | None:
    """Merge narrow brackets, and compute the ratios. Return None if under two brackets remain."""
    ranks, lower, above = (
        np.array(v, float) for v in (table.ranks, table.lower, table.survey_above)
    )
    min_rank = min(_MIN_BRACKET_RANK, table.trusted_from)
    indices: list[int] = []
    end = 1.0
    for index in np.flatnonzero((lower > 0) & ~np.isnan(above) & (ranks >= min_rank))[::-1]:
        # A step also needs a fifth of the share above it, or lower steps would be too narrow.
        is_wide = end - ranks[index] >= max(_RECORDS_PER_STEP / survey_size, (1 - end) / 5)
        if is_wide or ranks[index] == table.trusted_from:
            indices.insert(0, index)
            end = ranks[index]
    if len(indices) < 2:
        return None
    tax_shares, fitted = np.diff(ranks[indices], append=1.0), None
    if population is not None:
        fitted = np.diff(population.cdf(lower[indices]), append=1.0, axis=1) / tax_shares
    survey = -np.diff(above[indices], append=0.0) / tax_shares
    return FrequencyRatios(ranks[indices], survey, fitted)
