"""Kernels for `TabulatedDraws`. Each table has a row per draw, or one row for all the draws."""

import math

from incomeabc.numerics.arrays import Floats, Ints
from incomeabc.numerics.elementary import exp, fast_log, log
from incomeabc.numerics.jit import inlined, inner, kernel, reduction

_GAUSS_OFFSET = 0.5 - 12**-0.5  # offset of the two-point Gauss nodes from a cell's ends
_RANK_TOLERANCE = 1e-12  # a rank this close above a node belongs to the cell below it
BUILTIN_POWERS = (0.5, 2.0)  # the powers that `compute_expectations` covers


@kernel
def find_cells(incomes: Floats, points: Floats, cells: Ints) -> None:
    for draw in range(len(cells)):
        income, row = incomes[_get_row(incomes, draw)], points[_get_row(points, draw)]
        for k in range(row.size):
            cells[draw, k] = _find_cell(income, row[k], True)


@kernel
def integrate_lorenz(ranks: Floats, incomes: Floats, below: Floats, areas: Floats) -> None:
    """Fill `below` with the generalised Lorenz curve at each node, and `areas` with its area."""
    for draw in range(len(below)):
        rank, income = ranks[_get_row(ranks, draw)], incomes[_get_row(incomes, draw)]
        curve, total, area = below[draw], 0.0, 0.0
        curve[0] = 0.0
        for i in range(rank.size - 1):
            mass, low, high = rank[i + 1] - rank[i], income[i], income[i + 1]
            area += mass * (total + mass * (2.0 * low + high) * (1 / 6))
            total += 0.5 * mass * (low + high)
            curve[i + 1] = total
        areas[draw] = area


@kernel
def evaluate_at_ranks(
    ranks: Floats, incomes: Floats, below: Floats, points: Floats, out: Floats
) -> None:
    """Write quantiles to `out[0]`, and the generalised Lorenz curve `below` to `out[1]`."""
    for k in range(points.shape[1]):
        cell = 0
        for draw in range(len(below)):
            rank, income = ranks[_get_row(ranks, draw)], incomes[_get_row(incomes, draw)]
            point = points[_get_row(points, draw)][k]
            if draw == 0 or len(ranks) > 1 or len(points) > 1:
                target = 1e-300 if point <= _RANK_TOLERANCE else point - _RANK_TOLERANCE
                cell = _find_cell(rank, target, False)
            start, end, low = rank[cell], rank[cell + 1], income[cell]
            quantile = low + (income[cell + 1] - low) * _compute_fraction(point, start, end)
            mass = (end if point > end else point) - start
            out[0, draw, k] = quantile
            out[1, draw, k] = below[draw, cell] + mass * (low + quantile) / 2


@kernel
def compute_shares_below(
    ranks: Floats, incomes: Floats, points: Floats, counts_ties: bool, shares: Floats
) -> None:
    for draw in range(len(shares)):
        rank, income = ranks[_get_row(ranks, draw)], incomes[_get_row(incomes, draw)]
        row = points[_get_row(points, draw)]
        for k in range(row.size):
            cell = _find_cell(income, row[k], counts_ties)
            start, end, high = rank[cell], rank[cell + 1], income[cell + 1]
            inside = start + (end - start) * _compute_fraction(row[k], income[cell], high)
            shares[draw, k] = end if row[k] > high or (counts_ties and row[k] == high) else inside


@kernel
def compute_expectations(
    ranks: Floats, incomes: Floats, logs: bool, squares: bool, sums: Floats
) -> None:
    """Fill `sums` with the minimum node, the three log moments and E[y²], by Gauss's rule."""
    for draw in range(sums.shape[1]):
        rank, income = ranks[_get_row(ranks, draw)], incomes[_get_row(incomes, draw)]
        sums[0, draw] = _find_min_income(rank, income)
        if logs:
            sums[1, draw], sums[2, draw], sums[3, draw] = _compute_log_moments(rank, income)
        if squares:
            sums[4, draw] = _compute_moments(rank, income)[1]


@kernel
def compute_power_means(ranks: Floats, incomes: Floats, power: float, means: Floats) -> None:
    for draw in range(means.size):
        rank, income = ranks[_get_row(ranks, draw)], incomes[_get_row(incomes, draw)]
        means[draw] = _compute_power_mean(rank, income, power)


@kernel
def compute_poverty_moments(
    ranks: Floats, incomes: Floats, line: float, work: Floats, sums: Floats
) -> None:
    """Write the fields of `PovertyMoments` at `line` to the rows of `sums`."""
    for draw in range(sums.shape[1]):
        rank, income = ranks[_get_row(ranks, draw)], incomes[_get_row(incomes, draw)]
        # Truncate the table at `line`, and divide its incomes by `line`.
        last, unit = 0, 1.0 / line
        while True:
            work[0, last], work[1, last] = rank[last], income[last] * unit
            if last == rank.size - 1 or income[last] >= line:
                break
            last += 1
        cut_rank, cut_income = work[0, : last + 1], work[1, : last + 1]
        if last and income[last] > line:
            above = (income[last] - line) / (income[last] - income[last - 1])
            cut_rank[last] -= above * (rank[last] - rank[last - 1])
            cut_income[last] = 1.0
        lowest = _find_min_income(cut_rank, cut_income)
        mean_log = _compute_log_moments(cut_rank, cut_income)[0]
        sums[0, draw] = cut_rank[last] - cut_rank[0] + 0.0 * cut_income[last]
        sums[1, draw], sums[2, draw] = _compute_moments(cut_rank, cut_income)
        sums[3, draw] = math.nan if lowest < 0.0 else -math.inf if lowest == 0.0 else mean_log


@inlined
def _get_row(table: Floats, draw: int) -> int:
    """Return the row index of `draw`, which is 0 if all draws share one row."""
    return draw if len(table) > 1 else 0


@inner
def _find_cell(nodes: Floats, point: float, counts_ties: bool) -> int:
    """Return the cell containing or nearest to `point`. With `counts_ties`, ties go right."""
    low, high = 0, nodes.size - 2
    while low < high:
        middle = (low + high + 1) >> 1
        if nodes[middle] > point or (nodes[middle] == point and not counts_ties):
            high = middle - 1
        else:
            low = middle
    return low


@inlined
def _compute_fraction(value: float, low: float, high: float) -> float:
    fraction = (value - low) / (1e-300 if high - low < 1e-300 else high - low)
    return 0.0 if fraction < 0.0 else 1.0 if fraction > 1.0 else fraction


@inlined
def _get_gauss_nodes(rank: Floats, income: Floats, i: int) -> tuple[float, float, float]:
    """Return the common weight and the incomes of the two Gauss nodes of cell `i`."""
    low, high, weight = income[i], income[i + 1], 0.5 * (rank[i + 1] - rank[i])
    # A cell of zero mass contributes nothing, even where its value is undefined.
    if weight > 0.0:
        return weight, low + _GAUSS_OFFSET * (high - low), high - _GAUSS_OFFSET * (high - low)
    return 0.0, 1.0, 1.0


@inner
def _find_min_income(rank: Floats, income: Floats) -> float:
    """Return the lowest Gauss node with positive weight."""
    for i in range(rank.size - 1):
        weight, lower, _ = _get_gauss_nodes(rank, income, i)
        if weight > 0.0:
            return lower
    return 1.0


@reduction
def _compute_log_moments(rank: Floats, income: Floats) -> tuple[float, float, float]:
    """Return E[log |y|], E[y log |y|] and E[√y]."""
    logs = weighted = roots = 0.0
    for i in range(rank.size - 1):
        weight, lower, upper = _get_gauss_nodes(rank, income, i)
        first, second = fast_log(lower), fast_log(upper)
        logs += weight * (first + second)
        weighted += weight * (lower * first + upper * second)
        roots += weight * (math.sqrt(lower) + math.sqrt(upper))
    return logs + 0.0 * weighted, weighted, roots  # the product passes on a NaN income


@reduction
def _compute_moments(rank: Floats, income: Floats) -> tuple[float, float]:
    mean = square = 0.0
    for i in range(rank.size - 1):
        weight, lower, upper = _get_gauss_nodes(rank, income, i)
        mean += weight * (lower + upper)
        square += weight * (lower * lower + upper * upper)
    return mean, square


@reduction
def _compute_power_mean(rank: Floats, income: Floats, power: float) -> float:
    sign, total = -1.0 if power % 2.0 == 1.0 else 1.0, 0.0
    for i in range(rank.size - 1):
        weight, lower, upper = _get_gauss_nodes(rank, income, i)
        total += weight * (_compute_power(lower, power, sign) + _compute_power(upper, power, sign))
    return total


@inlined
def _compute_power(income: float, power: float, sign: float) -> float:
    """Return `income` to the `power`. `sign` is that of the result for a negative `income`."""
    size = exp(power * log(abs(income)))
    return 0.0 if income == 0.0 else sign * size if income < 0.0 else size
