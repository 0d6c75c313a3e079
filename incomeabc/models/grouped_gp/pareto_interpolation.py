"""Generalised Pareto interpolation (Blanchet, Fournier and Piketty 2022), for model averaging.

With x = −log(1 − rank), minus the log of the income above a rank is a quintic spline φ(x), so the
quantile is φ′·exp(x − φ). Its errors on registers partly offset those of the Gaussian process.
"""

from itertools import pairwise

import numpy as np
from numpy.polynomial import polynomial

from incomeabc.models.grouped_gp.grid import RankGrid
from incomeabc.numerics.arrays import Floats

_MIN_RANK = 0.8  # the group midpoint below which the Gaussian process alone is more accurate
# From a quintic's value and two derivatives, at 0 and then at 1, to its coefficients.
_HERMITE = np.linalg.inv(
    [polynomial.polyval(t, polynomial.polyder(np.eye(6), k)) for t in (0, 1) for k in range(3)]
)
_THIRD_DERIVATIVE = polynomial.polyder(_HERMITE, 3)


def mix_with_pareto(grid: RankGrid, state: Floats, is_knot: np.ndarray, weight: float) -> Floats:
    """Average `state`'s incomes with the Pareto interpolation of its thresholds and means.

    `is_knot` selects among the interior edges. Only upper closed groups in which the interpolation
    is increasing change, by the fraction `weight`.
    """
    incomes = grid.compute_incomes(state[:, None])[:, 0]
    edges, knots = grid.ranks[grid.edge], grid.edge[1:-1][is_knot]
    amounts = np.diff(edges) * (grid.group_means @ incomes)
    above = np.cumsum(amounts[::-1])[-2::-1][is_knot]
    x, thresholds = np.logaddexp(0.0, grid.logits), incomes[knots]
    pareto, closed = incomes.copy(), slice(knots[0], knots[-1])
    pareto[closed] = interpolate_quantiles(x[knots], thresholds, above, x[closed])
    for start, end in pairwise(knots):
        inside = slice(start, end + 1)
        is_upper = grid.ranks[[start, end]].mean() > _MIN_RANK
        if is_upper and (np.diff(pareto[inside]) > 0).all():
            incomes[inside] += weight * (pareto[inside] - incomes[inside])
    averaged = grid.compute_states(np.log(incomes)[:, None])[:, 0]
    return np.where(np.r_[False, grid.in_bottom | grid.in_top], state, averaged)


def interpolate_quantiles(knots: Floats, thresholds: Floats, above: Floats, x: Floats) -> Floats:
    """Return the quantiles at `x` between `knots`. `above` is the per-capita income above each."""
    values, slopes = -np.log(above), np.exp(-knots) * thresholds / above
    curvatures = _solve_curvatures(knots, values, slopes)
    piece = knots.searchsorted(x, "right") - 1
    widths = np.diff(knots)[piece]
    coefficients = (_HERMITE @ _stack_endpoints(knots, values, slopes, curvatures))[:, piece]
    position = (x - knots[piece]) / widths
    curve = polynomial.polyval(position, coefficients, tensor=False)
    rate = polynomial.polyval(position, polynomial.polyder(coefficients), tensor=False) / widths
    return rate * np.exp(x - curve)


def _stack_endpoints(knots: Floats, values: Floats, slopes: Floats, curvatures: Floats) -> Floats:
    """Return the value and two derivatives at both ends of each piece, scaled to unit width."""
    derivatives = np.array([values, slopes, curvatures])
    units = np.diff(knots) ** np.arange(3)[:, None]
    return np.vstack([derivatives[:, :-1] * units, derivatives[:, 1:] * units])


def _solve_curvatures(knots: Floats, values: Floats, slopes: Floats) -> Floats:
    """Return second derivatives for which the third is continuous, and zero at the first knot."""
    widths = np.diff(knots)
    last = (slopes[-1] - slopes[-2]) / widths[-1]

    def compute_jumps(curvatures: Floats) -> Floats:
        endpoints = _stack_endpoints(knots, values, slopes, np.r_[curvatures, last])
        third = _THIRD_DERIVATIVE @ endpoints / widths**3
        return third[0] - np.r_[0.0, third.sum(axis=0)[:-1]]

    offset = compute_jumps(np.zeros(widths.size))
    rates = np.array([compute_jumps(unit) - offset for unit in np.eye(widths.size)]).T
    return np.maximum(np.r_[np.linalg.solve(rates, -offset), last], -slopes * (1 - slopes))
