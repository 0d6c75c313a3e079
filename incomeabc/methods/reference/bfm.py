"""Reweighting and replacing, after Blanchet, Flores and Morgan (2022).

θ is the survey's frequency over the tax table's in a bracket, and Θ the ratio of their CDFs. The
two are joined where θ falls below Θ, which keeps the corrected density continuous.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.optimize import isotonic_regression

from incomeabc.data.types import RANK_TOLERANCE, TaxTable
from incomeabc.errors import UnitError
from incomeabc.methods.reference.splice import Splice, interpolate_brackets
from incomeabc.numerics.arrays import Bools, Floats

# The authors' defaults for the ridge regression of log θ on log income.
_ELASTICITY, _PENALTY = -1.0, 20.0
_MAX_SHARE_ITERATIONS = 30

# The merging point is within the trusted brackets; below them; absent, so that all are used; or set
# by the user.
MergingStatus = Literal["observed", "extrapolated", "nowhere", "given"]


@dataclass(frozen=True)
class MergedDistribution:
    splice: Splice
    rank: float  # of the merging point, in the corrected population
    income: float
    status: MergingStatus
    ranks: Floats  # where the trusted brackets start


def reweight_and_replace(
    income: Floats, weight: Floats, table: TaxTable, merging_rank: float | None = None
) -> MergedDistribution:
    """Merge sorted `income` with `table`, applying its `ratio` and ignoring its errors.

    A `merging_rank` replaces the search: the merging point is the first bracket at or above it.
    """
    table, share = table.select_trusted(), weight / weight.sum()
    lower, mean = table.lower * table.ratio, table.mean * table.ratio
    relative = table.share / table.population_share
    by_share = np.isnan(mean) & np.isfinite(relative)
    if not by_share.any():
        return _merge_with_table(income, share, table.ranks, lower, mean, merging_rank)
    # Shares are of the corrected total, which depends on the amounts that they imply.
    overall_mean, remaining_share = share @ income, 1 - table.share[by_share].sum()
    for _ in range(_MAX_SHARE_ITERATIONS):
        means = np.where(by_share, relative * overall_mean, mean)
        merged = _merge_with_table(income, share, table.ranks, lower, means, merging_rank)
        gap = merged.splice.mean - overall_mean
        if abs(gap) < 1e-7 * overall_mean:
            break
        overall_mean += gap / max(remaining_share, 0.5)
    return merged


def _merge_with_table(
    income: Floats,
    share: Floats,
    ranks: Floats,
    lower: Floats,
    mean: Floats,
    merging_rank: float | None,
) -> MergedDistribution:
    tax = interpolate_brackets(ranks, lower, mean)
    lower = np.where(np.isnan(lower), tax.quantile(ranks)[0], lower)
    # Brackets with equal thresholds, such as those of zeros, are indistinguishable in the survey.
    usable = (ranks > 0) & (lower > max(income[0], 0.0)) & (np.diff(lower, prepend=-np.inf) > 0)
    if not usable.any():
        raise UnitError("every threshold of the tax table lies below the survey's lowest income.")
    ranks, lower = ranks[usable], lower[usable]
    below = np.r_[0.0, np.cumsum(share)][income.searchsorted(lower)]
    mass = np.diff(ranks, append=1.0)
    theta = np.maximum(np.diff(below, append=1.0), 0.0) / mass
    smooth = isotonic_regression(theta, weights=mass, increasing=False).x
    first = _find_last_run(smooth <= below / ranks)
    status: MergingStatus = "observed" if first < ranks.size else "nowhere"
    first %= ranks.size
    if merging_rank is not None:
        first, status = int(ranks.searchsorted(merging_rank - RANK_TOLERANCE)), "given"
        if first == ranks.size:
            raise UnitError(
                f"`sampler.merging_rank` is {merging_rank:g}, but the last bracket is at "
                f"{ranks[-1]:g}."
            )
    count, rank, start = int(income.searchsorted(lower[first])), ranks[first], lower[first]
    body = share[:count] * rank / below[first]
    if first == 0 and status == "observed" and theta.any():
        response = _predict_theta(income[:count], lower, theta, mass)
        body, merging = _reweight_body(share[:count], response, rank)
        if merging < count:
            status, rank, start = "extrapolated", body[:merging].sum(), income[merging]
    splice = Splice(income[:count], body, tax)
    return MergedDistribution(splice, float(rank), float(start), status, ranks)


def _find_last_run(mask: Bools) -> int:
    return int(np.flatnonzero(np.r_[True, ~mask])[-1])


@np.errstate(all="ignore")
def _predict_theta(income: Floats, lower: Floats, theta: Floats, mass: Floats) -> Floats:
    """Return θ at incomes below the table. An empty bracket is merged with the previous one."""
    starts = np.unique(np.r_[0, np.flatnonzero(theta > 0)[1:]])
    survey_mass, mass = (np.add.reduceat(values, starts) for values in (theta * mass, mass))
    x, y, weight = np.log(lower[starts]), np.log(survey_mass / mass), mass / mass.mean()
    x_mean, y_mean = (np.average(values, weights=weight) for values in (x, y))
    x, y = x - x_mean, y - y_mean
    slope = (weight @ (x * y) + _PENALTY * _ELASTICITY) / (weight @ x**2 + _PENALTY)
    variance = np.average((y - slope * x) ** 2, weights=weight)
    fitted = np.exp(y_mean + slope * (np.log(income) - x_mean) + variance / 2)
    return np.where(income > 0, fitted, np.inf)


def _reweight_body(share: Floats, theta: Floats, rank: float) -> tuple[Floats, int]:
    """Return shares that sum to `rank`, and the index of the first record divided by θ."""
    reweighted = share / theta
    corrected_below = rank - np.cumsum(reweighted[::-1])[::-1]
    survey_below = np.cumsum(share) - share
    with np.errstate(invalid="ignore"):
        first = _find_last_run((corrected_below > 0) & (theta * corrected_below < survey_below))
    rescaled = share[:first] * (rank - reweighted[first:].sum()) / share[:first].sum()
    return np.r_[rescaled, reweighted[first:]], first
