"""Estimates of a distribution's curves and generalised percentiles, with pointwise intervals."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Literal

import numpy as np

from incomeabc.distributions.draws import DistributionDraws
from incomeabc.distributions.ensemble import Ensemble
from incomeabc.measures.integrals import RequiredIntegrals
from incomeabc.measures.summary import (
    MAX_MISSING_SHARE,
    Intervals,
    MedianQuantity,
    Quantity,
    attach_interval,
    build_normal_quantity,
    summarize_draws,
)
from incomeabc.numerics.arrays import Bools, Floats
from incomeabc.numerics.diagnostics import compute_interval

# Integer percentiles, and then tenths of the top 1%, of the top 0.1% and of the top 0.01%.
_PER_100_000 = np.r_[0:99_000:1000, 99_000:99_900:100, 99_900:99_990:10, 99_990:100_000]
STANDARD_RANKS = _PER_100_000 / 100_000
AMOUNT_STATISTICS = ("threshold", "bracket_mean", "top_mean")
_SHARE_STATISTICS = ("bracket_share", "top_share")
PERCENTILE_STATISTICS = (*AMOUNT_STATISTICS, *_SHARE_STATISTICS, "inverted_pareto")
CurveName = Literal["quantile", "cdf", "pdf", "lorenz"]

_POINT_CHUNK_SIZE = 1000  # bounds memory use for any number of points


@np.errstate(all="ignore")
def _compute_percentile_statistics(draws: DistributionDraws) -> Floats:
    """Return a row per draw, with each of `PERCENTILE_STATISTICS` at every standard rank."""
    ranks = STANDARD_RANKS
    integrals = draws.compute_integrals(RequiredIntegrals(tuple(ranks[1:].tolist())), None)
    mean = integrals.mean[:, None]
    below = np.column_stack([np.zeros(len(mean)), *integrals.income_below.values()])
    within, above = np.diff(below, append=mean), mean - below
    thresholds = np.column_stack([draws.quantile(ranks[:1]), *integrals.quantile.values()])
    top_means = above / (1 - ranks)
    total = integrals.divisor[:, None]
    # The minimum income is too uncertain to use as a denominator.
    inverted_pareto = np.where((thresholds > 0) & (ranks > 0), top_means / thresholds, np.nan)
    amounts = [thresholds, within / np.diff(ranks, append=1.0), top_means]
    statistics = np.hstack([*amounts, within / total, above / total, inverted_pareto])
    return np.where(np.isfinite(statistics), statistics, np.nan)


class CurveEstimator:
    def __init__(self, ensemble: Ensemble, max_draws: int) -> None:
        self._ensemble, self._max_draws = ensemble, max_draws

    @cached_property
    def draws(self) -> DistributionDraws:
        return self._ensemble.sample_draws(self._max_draws)

    @cached_property
    def central_draws(self) -> DistributionDraws:
        return self._ensemble.sample_central_draws(self._max_draws) or self.draws

    def estimate_curve(
        self, curve: CurveName, points: Floats, intervals: Intervals | None
    ) -> Floats:
        """Return a row of estimates and, given `intervals`, rows of lower and upper bounds."""
        chunks = np.array_split(points, 1 + points.size // _POINT_CHUNK_SIZE)
        return np.hstack([self._estimate_chunk(curve, chunk, intervals) for chunk in chunks])

    def estimate_percentiles(self, intervals: Intervals | None) -> dict[str, Floats]:
        """Return the rows of `estimate_curve` for each of `PERCENTILE_STATISTICS`."""
        is_share = np.isin(PERCENTILE_STATISTICS, _SHARE_STATISTICS).repeat(STANDARD_RANKS.size)
        maximum = np.where(is_share & (not self._has_losses), 1.0, math.inf)
        medians = ~is_share & self._has_heavy_tail
        rows = self._summarize_curve(
            _compute_percentile_statistics, intervals, self._min_value, maximum, medians
        )
        parts = np.hsplit(rows, len(PERCENTILE_STATISTICS))
        return dict(zip(PERCENTILE_STATISTICS, parts, strict=True))

    def _estimate_chunk(
        self, curve: CurveName, points: Floats, intervals: Intervals | None
    ) -> Floats:
        minimum = self._min_value if intervals and curve in ("quantile", "lorenz") else 0.0
        maximum = np.full(points.size, 1.0 if curve in ("cdf", "lorenz") else math.inf)
        medians = np.full(points.size, curve == "quantile" and self._has_heavy_tail)
        return self._summarize_curve(
            lambda draws: getattr(draws, curve)(points), intervals, minimum, maximum, medians
        )

    @np.errstate(all="ignore")
    def _summarize_curve(
        self,
        evaluate_curve: Callable[[DistributionDraws], Floats],
        intervals: Intervals | None,
        minimum: float,
        maximum: Floats,
        medians: Bools,
    ) -> Floats:
        """Summarise each column, bounded by `maximum`, by its median where `medians` is set."""
        values = evaluate_curve(self.central_draws)
        valid_count = np.count_nonzero(~np.isnan(values), axis=0)
        estimates = np.nansum(values, axis=0) / valid_count
        if (medians := medians & (valid_count > 0)).any():
            estimates[medians] = np.nanmedian(values[:, medians], axis=0)
        estimates[valid_count < (1 - MAX_MISSING_SHARE) * len(values)] = np.nan
        if intervals is None:
            return estimates[None]
        bounds = np.full((estimates.size, 2), np.nan)
        if (errors := self._ensemble.compute_standard_errors(evaluate_curve)) is not None:
            for index, (estimate, sd) in enumerate(zip(estimates, errors, strict=True)):
                limits = minimum, maximum[index]
                row = build_normal_quantity("", estimate, sd, intervals.level, limits=limits)
                bounds[index] = row.lower, row.upper
        elif len(self.draws) > 1:
            values = values if self.draws is self.central_draws else evaluate_curve(self.draws)
            for index in np.flatnonzero(np.isfinite(estimates)).tolist():
                column = values[:, index]
                ends = compute_interval(column[~np.isnan(column)], None, *intervals)
                limits = minimum, maximum[index]
                row = attach_interval(Quantity("", estimates[index]), ends, limits)
                bounds[index] = row.lower, row.upper
        return np.vstack([estimates, bounds.T])

    @property
    def _min_value(self) -> float:
        return -math.inf if self._has_losses else 0.0

    @cached_property
    def _has_losses(self) -> bool:
        return bool((self.central_draws.quantile(np.zeros(1)) < 0).any())

    @cached_property
    def _has_heavy_tail(self) -> bool:
        """Whether a few draws would dominate the mean of a high quantile.

        All ranks then use the median, since switching at some could make the curve decrease.
        """
        tops = self.central_draws.quantile(np.array([0.999])).T
        return isinstance(summarize_draws("quantile_0.999", tops, independent=True), MedianQuantity)
