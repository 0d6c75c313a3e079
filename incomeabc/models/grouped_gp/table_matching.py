"""Adjustment of quantile functions within each group until they reproduce the table exactly.

Arrays have a row per group and a column per draw. An open end is NaN.

In a group, income is base + span·t, where the position t runs from 0 to 1. Multiplying the odds of
t by one factor moves the group's mean to any value between its edges, and preserves the order and
the edges. At an open end, the distance from the edge is multiplied instead.
"""

import math

import numpy as np

from incomeabc.models.grouped_gp.grid import RankGrid
from incomeabc.models.grouped_gp.table import PublishedTable
from incomeabc.numerics.arrays import Floats, Ints
from incomeabc.numerics.jit import kernel

_MIN_DIVISOR = 1e-200
_TINY = 1e-13
_TOLERANCE = 1e-11  # of a mean, relative to the overall one
_MIN_STEP = 1e-6  # after a step this small, the residual is about its square
_MAX_STEPS = 200


def _get_published_edges(table: PublishedTable, draws: int) -> tuple[Floats, Floats]:
    lower = np.where(np.isnan(table.lower), min(0.0, 2 * table.upper[0]), table.lower)
    return lower[:, None].repeat(draws, axis=1), table.upper[:, None].repeat(draws, axis=1)


def _draw_group_means(table: PublishedTable, draw_means: Floats, rounding_errors: Floats) -> Floats:
    """Return the published means, perturbed within their rounding without changing their order."""
    assert table.relative is not None
    share, relative = table.share, table.relative
    low, high = table.compute_mean_range()
    positive = share * (relative > 0)
    overall = positive @ draw_means / (positive @ relative)
    margin = 0.01 * (min(high, 2 * low) - low)
    limits = (low + margin, high - margin) if low < high else (table.approximate_mean,) * 2
    overall = overall.clip(*limits)
    if not table.rounding:
        return relative[:, None] * overall
    gaps = np.concatenate([[np.inf], np.diff(relative), [np.inf]])
    spacing = share * np.minimum(np.minimum(gaps[1:], gaps[:-1]), np.abs(relative))
    max_error = np.minimum(table.rounding / 2, spacing / 3)[:, None]
    errors = max_error * rounding_errors
    if max_error.any():
        errors -= max_error**2 * errors.sum(axis=0) / (max_error**2).sum()
        excess = np.abs(errors) / np.maximum(0.49 * spacing, _MIN_DIVISOR)[:, None]
        errors /= np.maximum(excess.max(axis=0), 1.0)
    return (relative[:, None] + errors / share[:, None]) * overall


def _compute_edges(
    table: PublishedTable, means: Floats, draw_means: Floats, draw_edges: Floats
) -> tuple[Floats, Floats]:
    """Clip published bounds to `means`. Interpolate unknown ones as in `draw_edges`."""
    lower, upper = np.empty_like(means), np.empty_like(means)
    floor = 0.0 if math.isnan(table.lower[0]) else table.lower[0]
    lower[0] = np.nan if means[0].min() < min(floor, 0.0) else np.minimum(floor, means[0])
    upper[-1] = np.maximum(table.upper[-1], means[-1])
    published = np.array([table.upper[:-1], table.lower[1:]], dtype=float)
    _fill_edges(published, means, draw_means, draw_edges, lower, upper)
    return lower, upper


@kernel
def _fill_edges(
    published: Floats,
    means: Floats,
    draw_means: Floats,
    draw_edges: Floats,
    lower: Floats,
    upper: Floats,
) -> None:
    groups, draws = means.shape
    for g in range(groups - 1):
        this_upper, next_lower = published[0, g], published[1, g]
        for d in range(draws):
            below, above = means[g, d], means[g + 1, d]
            gap = max(draw_means[g + 1, d] - draw_means[g, d], _MIN_DIVISOR)
            fraction = min(max((draw_edges[g, d] - draw_means[g, d]) / gap, 0.01), 0.99)
            start = max(below, 0.0) if above > 0 else below
            estimate = start + fraction * (above - start)
            upper[g, d] = estimate if math.isnan(this_upper) else min(max(this_upper, below), above)
            lower[g + 1, d] = (
                estimate if math.isnan(next_lower) else min(max(next_lower, below), above)
            )
    for g in range(groups):
        for d in range(draws):
            # A closed group whose mean is zero or on an edge is a point mass at that mean.
            mean, low, high = means[g, d], lower[g, d], upper[g, d]
            if ((mean == 0) | (mean == low) | (mean == high)) & (low <= high):
                lower[g, d] = upper[g, d] = mean


def match_table(
    table: PublishedTable, grid: RankGrid, incomes: Floats, rounding_errors: Floats
) -> Floats:
    """Return the matched incomes at `grid.node`, with a row per draw.

    The arguments have a column per draw. `rounding_errors` has a uniform on (−1, 1) per group.
    """
    edges, group, draws = incomes[grid.edge], grid.group, incomes.shape[1]
    starts = grid.edge + np.arange(grid.edge.size)  # of each group's rows in `position`
    top, bottom = slice(starts[-2], None), slice(starts[1])
    # In the top group, the position is initially the relative excess over the edge.
    edges[0], edges[-1], closed = 0.0, 2 * edges[-2], np.ones(group.size)
    closed[top] = 0.0
    position, draw_means = np.empty((group.size, draws)), np.zeros((table.share.size, draws))
    _fill_positions(incomes, edges, closed, grid.weights, group, position, draw_means)
    if table.relative is None:
        means, (base, upper) = None, _get_published_edges(table, draws)
    else:
        means = _draw_group_means(table, draw_means, rounding_errors)
        base, upper = _compute_edges(table, means, draw_means, edges[1:-1])
    span, start = upper - base, np.where(base[-1] > 0, base[-1], edges[-2])
    if math.isnan(upper[-1, 0]):
        span[-1] = start
    else:
        excess, closed[top] = start * position[top], 1.0
        position[top] = (excess / np.maximum(excess + span[-1], _MIN_DIVISOR)).clip(
            _TINY, 1 - _TINY
        )
    if math.isnan(base[0, 0]):
        # Losses have no lower bound: they get an exponential tail.
        depth = np.maximum(np.log(edges[1] / incomes[bottom]), _TINY)
        position[bottom], base[0], span[0], closed[bottom] = depth, upper[0], -edges[1], 0.0
    work = np.empty((3, draws))
    if means is not None:
        weights, runs = grid.weights, starts
        targets = np.where(span != 0, means - base, 0.0)
        tolerance = _TOLERANCE * (table.share @ means)
        _match_targets(position, closed, weights, span, group, runs, targets, tolerance, work)
    elif table.mean is not None:
        weights, runs = table.share[group] * grid.weights, starts[[0, -1]]
        targets = (table.mean - table.share @ base)[None]
        tolerance = np.full(draws, _TOLERANCE * table.mean)
        _match_targets(position, closed, weights, span, group, runs, targets, tolerance, work)
    matched = np.empty((draws, group.size))
    _rescale_positions(position, base, span, group, matched)
    return matched


@kernel
def _fill_positions(
    incomes: Floats,
    edges: Floats,
    closed: Floats,
    weights: Floats,
    group: Ints,
    position: Floats,
    means: Floats,
) -> None:
    """Fill in each income's `position` between its `edges`, and accumulate the groups' `means`."""
    for row in range(group.size):
        g, weight, high = group[row], weights[row], 1 - _TINY if closed[row] else math.inf
        for d in range(position.shape[1]):
            income, width = incomes[row - g, d], edges[g + 1, d] - edges[g, d]
            t = (income - edges[g, d]) / (_MIN_DIVISOR if width < _MIN_DIVISOR else width)
            position[row, d] = _TINY if t < _TINY else high if t > high else t
            means[g, d] += weight * income


@kernel
def _match_targets(
    position: Floats,
    closed: Floats,
    weights: Floats,
    span: Floats,
    group: Ints,
    starts: Ints,
    targets: Floats,
    tolerance: Floats,
    work: Floats,
) -> None:
    """Scale the odds in each run of rows until Σ weight·span·position equals `targets`.

    That sum is concave in the factor, so Newton's method converges.
    """
    factors, residuals, rates, draws = work[0], work[1], work[2], tolerance.size
    for run in range(starts.size - 1):
        for d in range(draws):
            factors[d] = 1.0
        for _ in range(_MAX_STEPS):
            for d in range(draws):
                residuals[d], rates[d] = targets[run, d], 0.0
            for row in range(starts[run], starts[run + 1]):
                g, weight, is_closed = group[row], weights[row], closed[row]
                for d in range(draws):
                    scaled, rest = factors[d] * position[row, d], 1.0 - is_closed * position[row, d]
                    shrink = 1.0 / (rest + is_closed * scaled)
                    amount = weight * span[g, d] * scaled * shrink
                    residuals[d] -= amount
                    rates[d] += amount * rest * shrink
            unconverged = 0
            for d in range(draws):
                is_unmatched = abs(residuals[d]) > tolerance[d]
                rate = _MIN_DIVISOR if abs(rates[d]) < _MIN_DIVISOR else rates[d]
                growth = 1.0 + residuals[d] / rate
                updated = factors[d] * (0.1 if growth < 0.1 else 1e6 if growth > 1e6 else growth)
                updated = 1e-100 if updated < 1e-100 else 1e100 if updated > 1e100 else updated
                factors[d] = updated if is_unmatched else factors[d]
                unconverged += is_unmatched & (abs(growth - 1.0) > _MIN_STEP)
            if not unconverged:
                break
        for row in range(starts[run], starts[run + 1]):
            is_closed = closed[row]
            for d in range(draws):
                scaled, rest = factors[d] * position[row, d], 1.0 - is_closed * position[row, d]
                position[row, d] = scaled / (rest + is_closed * scaled)


@kernel
def _rescale_positions(
    position: Floats, base: Floats, span: Floats, group: Ints, incomes: Floats
) -> None:
    for d in range(position.shape[1]):
        for row in range(group.size):
            g = np.uint64(group[row])
            incomes[d, row] = base[g, d] + span[g, d] * position[row, d]
