"""Interpolation of a table of brackets, and its splice onto a survey's records."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import exprel

from incomeabc.distributions.tabulated import TabulatedDraws
from incomeabc.errors import UnitError
from incomeabc.measures.integrals import RequiredIntegrals
from incomeabc.methods.common.record_draws import RecordCells
from incomeabc.numerics.arrays import Floats

_STEPS = np.linspace(0.0, 1.0, 33)  # within a bracket
_MAX_CURVATURE, _BISECTIONS = 300.0, 50


@dataclass(frozen=True)
class Splice:
    income: Floats  # of the records that stay, sorted
    share: Floats  # of the corrected population
    top: TabulatedDraws  # one draw, which covers at least the ranks above the records

    @property
    def rank(self) -> float:
        return float(self.share.sum())

    @property
    def mean(self) -> float:
        return float(self.share @ self.income + self.compute_income_above(np.array([self.rank]))[0])

    def compute_income_above(self, ranks: Floats) -> Floats:
        """Return the per capita income above each of `ranks`, which lie in the top."""
        integrals = self.top.compute_integrals(RequiredIntegrals(tuple(ranks.tolist())), None)
        return integrals.mean[0] - np.array(
            [integrals.income_below[rank][0] for rank in ranks.tolist()]
        )

    def to_distribution(self) -> TabulatedDraws:
        """Return the exact distribution, with each record as an atom."""
        ends = np.r_[0.0, np.cumsum(self.share)]
        return self._append_top(np.repeat(ends, 2)[1:-1], np.repeat(self.income, 2))

    def to_binned_distribution(self) -> TabulatedDraws:
        """Return the distribution with the records merged into cells, which a run may store."""
        cells = replace(RecordCells.from_records(self.income, self.share), has_tail=False)
        ranks, incomes = cells.compute_nodes(cells.share[None])
        return self._append_top(ranks[0] * self.rank, incomes)

    def _append_top(self, body_ranks: Floats, body_incomes: Floats) -> TabulatedDraws:
        ranks, incomes = self.top.ranks[0], self.top.incomes[0]
        start = np.clip(self.rank, ranks[0], ranks[-1])
        is_above, first = ranks > start, np.interp(start, ranks, incomes)
        return TabulatedDraws(
            np.r_[np.minimum(body_ranks, start), start, ranks[is_above]],
            np.r_[np.minimum(body_incomes, first), first, incomes[is_above]],
            self.top.tail_index,
        )


def interpolate_brackets(ranks: Floats, lower: Floats, mean: Floats) -> TabulatedDraws:
    """Interpolate brackets starting at `ranks`, the last as a Pareto. NaN marks missing values.

    Within a bracket, income is exponential in the depth −log(1 − rank), with a curvature that
    preserves `mean`. That is exact for a Pareto.
    """
    depth = -np.log1p(-ranks)
    lower, mean = _impute_missing(depth, lower, mean)
    if not (lower[-1] > 0 and 0 < mean[-1] < np.inf):
        raise UnitError(
            "the table's last brackets give no Pareto tail with a finite mean. Check them, and "
            "give the last one's mean."
        )
    nodes = -np.expm1(-depth[:-1, None] - np.diff(depth)[:, None] * _STEPS)
    mass, increment = np.diff(nodes) / np.diff(ranks)[:, None], np.diff(lower)[:, None]

    def compute_incomes(curvature: Floats) -> Floats:
        step_growth = exprel(curvature * _STEPS)
        return lower[:-1, None] + increment * _STEPS * step_growth / exprel(curvature)

    curvature = np.zeros_like(increment)
    for step in _MAX_CURVATURE / 2.0 ** np.arange(1, _BISECTIONS):
        curve = compute_incomes(curvature)
        fitted_means = (mass * (curve[:, :-1] + curve[:, 1:])).sum(axis=1) / 2
        curvature += step * np.sign(fitted_means - mean[:-1])[:, None]
    is_flat = mean[-1] <= lower[-1]  # as where one record fills the last bracket
    return TabulatedDraws(
        np.maximum.accumulate(np.r_[nodes[:, :-1].ravel(), ranks[-1], 1 if is_flat else ranks[-1]]),
        np.r_[compute_incomes(curvature)[:, :-1].ravel(), lower[-1], lower[-1]],
        None if is_flat else mean[-1:] / (mean[-1] - lower[-1]),
    )


def _impute_missing(depth: Floats, lower: Floats, mean: Floats) -> tuple[Floats, Floats]:
    if np.isfinite(np.r_[lower, mean]).sum() < 2:
        raise UnitError(
            "the table has fewer than two values. Give a threshold and a mean, or two brackets."
        )
    if np.isnan(lower).any():
        impute = _interpolate_thresholds if np.isnan(mean).any() else _impute_from_means
        lower = np.where(np.isnan(lower), impute(depth, lower, mean), lower)
    if np.isnan(mean).any():
        mean = np.where(np.isnan(mean), _compute_pareto_means(depth, lower), mean)
    return lower, mean


def _impute_from_means(depth: Floats, lower: Floats, mean: Floats) -> Floats:
    """With B the mean income above a rank, its threshold is B·(1 − d log B / d depth)."""
    above = np.exp(-depth)
    average = np.cumsum((-np.diff(above, append=0.0) * mean)[::-1])[::-1] / above
    thresholds = average * (1 - CubicSpline(depth, np.log(average))(depth, 1))
    previous = np.r_[min(0.0, 2 * mean[0]), mean[:-1]]
    margin = 0.05 * (mean - previous)
    return np.clip(thresholds, previous + margin, mean - margin)


def _interpolate_thresholds(depth: Floats, lower: Floats, mean: Floats) -> Floats:
    """Interpolate log income linearly in `depth`, with each mean at its bracket's mean depth."""
    above = np.exp(-depth)
    mean_depths = np.diff(above * (depth + 1), append=0.0) / np.diff(above, append=0.0)
    positions, amounts = (
        np.column_stack(pair).ravel() for pair in ((depth, mean_depths), (lower, mean))
    )
    positions, logs = positions[amounts > 0], np.log(amounts[amounts > 0])
    depth_shortfall = np.minimum(depth - positions[0], 0)
    extrapolation = depth_shortfall * (logs[1] - logs[0]) / (positions[1] - positions[0])
    excess_depth = np.maximum(depth - positions[-1], 0)
    extrapolation += excess_depth * (logs[-1] - logs[-2]) / (positions[-1] - positions[-2])
    return np.exp(np.interp(depth, positions, logs) + extrapolation)


@np.errstate(all="ignore")
def _compute_pareto_means(depth: Floats, lower: Floats) -> Floats:
    """Return the means. The last bracket extends the previous one; one from zero is uniform."""
    width, growth = np.diff(depth), np.diff(np.log(lower))
    inner = lower[:-1] * exprel(growth - width) / exprel(-width)
    inner = np.where(lower[:-1] > 0, inner, (lower[:-1] + lower[1:]) / 2)
    return np.r_[inner, lower[-1] / (1 - growth[-1] / width[-1])]
