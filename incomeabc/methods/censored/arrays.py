"""The arrays that the sampler's kernels share, including each household's feasible moves.

Households are sorted by portfolio. A portfolio's matrices cover only its components, in the order
of its row of `owned`, and fill the top left corner of their arrays.

Single-amount updates cannot move under an exact sum, and mix slowly under a narrow one. Such a
household also gets directions along which that sum is constant.
"""

from typing import NamedTuple

import numpy as np

from incomeabc.data.types import FeasibleRegion
from incomeabc.numerics.arrays import Bools, Floats, Ints
from incomeabc.numerics.random import Stream

KNOTS = 20  # of a flexible margin
_NARROW_RATIO = 0.5  # a sum is narrow if its range is below this share of its second-widest term's
_COMMON_SHARE = 0.3  # a constraint binding this share of households is faster applied to all
_NEGLIGIBLE = 1e-12


class Regression(NamedTuple):
    """The right-hand side of Gautier (2011, 2.2), with the prior."""

    starts: Ints  # each portfolio's first household, and then the number of households
    sizes: Ints  # the number of components in each portfolio
    owned: Ints  # portfolios × components
    component: Ints  # that each slope belongs to
    position: Ints  # portfolios × slopes: that component's index in `owned`, or −1
    within: Floats  # slopes × households: scaled covariates less their portfolio's mean
    between: Floats  # portfolios × slopes: that mean, less the mean of all owners
    cross: Floats  # portfolios × slopes × slopes: the products of `within`
    log_scale: Floats  # per component, the median log of the initial amounts
    is_weak: bool  # the weak proper prior, rather than Gautier's (2.3)


class RareConstraints(NamedTuple):
    """Constraints that bind few households: a row per household and constraint, by household."""

    starts: Ints  # each household's first row, and then the number of rows
    household: Ints
    coefficients: Floats  # rows × components
    floor: Floats
    ceiling: Floats


class AmountLimits(NamedTuple):
    """The feasible region, as in a Region but with households last, and the moves within it."""

    lower: Floats  # components × households
    upper: Floats
    coefficients: Floats  # common constraints × components × households
    floor: Floats  # common constraints × households
    ceiling: Floats
    rare: RareConstraints
    moves_alone: Bools  # components × households: unknown, and in no equality
    directions: Floats  # directions × components
    pair_moves: Ints  # households × (first direction, number of directions, moves per sweep)


class Chain(NamedTuple):
    """The sampler's state. Amounts are components × households."""

    stream: Stream
    amount: Floats
    latent: Floats  # the normal variable behind each amount: its logarithm, if that is normal
    fitted: Floats  # the slopes times `within`
    slopes: Floats
    means: Floats  # portfolios × owned: latents at the portfolio's mean covariates
    precision: Floats  # portfolios × owned × owned
    centre: Floats  # per component, the weak prior's mean of the intercepts
    variance: Floats  # per component, the weak prior's mean of the variances


class Margins(NamedTuple):
    """Each component's latent as a piecewise linear, extrapolated function of its log amount."""

    log_amount: Floats  # components × KNOTS
    latent: Floats
    are_flexible: bool  # if False, every latent is the log amount


class OwnerIntervals(NamedTuple):
    """One component's owners and their feasible intervals, given their other amounts.

    Arrays of two rows hold the lower and upper bounds, which are equal for a fixed amount.
    """

    household: Ints
    mean: Floats  # of the latent, given the household's others
    root: Floats  # of its precision
    bounds: Floats
    segment: Ints  # of the margin, in which each bound lies
    position: Floats  # within that segment, from 0 to 1 except in the end segments
    is_point: Bools  # the bounds are numerically equal
    gradient: Floats  # the derivative of the log-likelihood by the latent at each bound
    scratch: Floats


class GibbsWorkspace(NamedTuple):
    """Scratch space."""

    rows: Floats  # components, or at least 6, × households
    squares: Floats  # 2 × components × components
    vectors: Floats  # 3 × components
    sample_means: Floats  # portfolios × owned
    slope_precision: Floats
    slope_linear: Floats


def build_limits(region: FeasibleRegion) -> AmountLimits:
    free = region.free
    terms = region.coefficients * free[:, None]
    exact = region.floor == region.ceiling
    tight = exact | _is_narrow(region, terms)
    pair_moves = np.zeros((len(free), 3), dtype=np.int64)
    directions: list[Floats] = []
    cache: dict[bytes, tuple[int, int, int]] = {}
    for i in np.flatnonzero(tight.any(1)):
        rows, is_exact = terms[i, tight[i]], exact[i, tight[i]]
        key = rows.tobytes() + is_exact.tobytes() + free[i].tobytes()
        if key not in cache:
            new_directions = _find_directions(rows, is_exact, free[i])
            move_count = min(len(new_directions), free[i].sum() if is_exact.any() else 1)
            cache[key] = (len(directions), len(new_directions), move_count)
            directions += new_directions
        pair_moves[i] = cache[key]
    binds = _can_bind(region)
    shared = binds.mean(0) >= _COMMON_SHARE
    region = region.select_constraints(binds)
    rare = np.nonzero(binds & ~shared)
    return AmountLimits(
        _move_households_last(region.lower),
        _move_households_last(region.upper),
        _move_households_last(region.coefficients[:, shared]),
        _move_households_last(region.floor[:, shared]),
        _move_households_last(region.ceiling[:, shared]),
        RareConstraints(
            np.searchsorted(rare[0], np.arange(len(free) + 1)),
            rare[0].copy(),
            region.coefficients[rare],
            region.floor[rare],
            region.ceiling[rare],
        ),
        _move_households_last(free & ~((terms != 0) & exact[:, :, None]).any(1)),
        np.array(directions).reshape(-1, free.shape[1]),
        pair_moves,
    )


def _move_households_last(values: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(np.moveaxis(values, 0, -1))


def _can_bind(region: FeasibleRegion) -> Bools:
    """Return which constraints are not already implied by the brackets."""
    minimum, maximum = region.compute_sum_range(region.coefficients)
    return (minimum < region.floor) | (maximum > region.ceiling)


def _is_narrow(region: FeasibleRegion, terms: Floats) -> Bools:
    if terms.shape[2] < 2:
        return np.zeros(region.floor.shape, dtype=bool)
    ranges = np.abs(terms) * np.where(terms == 0, 0.0, (region.upper - region.lower)[:, None])
    return region.ceiling - region.floor < _NARROW_RATIO * np.sort(ranges, axis=2)[:, :, -2]


def _find_directions(rows: Floats, is_exact: Bools, free: Bools) -> list[Floats]:
    """Return directions that preserve all exact sums, and none, one or all of the narrow sums."""
    choices = [is_exact, np.ones_like(is_exact), *(is_exact | np.eye(len(rows), dtype=bool))]
    unique = {}
    for preserved in np.unique(choices, axis=0):
        columns = np.flatnonzero(free & (rows[preserved] != 0).any(0))
        # Use each amount as the pivot in turn, so that no move depends on a tiny amount.
        for shift in range(columns.size):
            order = np.roll(columns, shift)
            for vector in _compute_null_space(rows[preserved][:, order]):
                direction = np.zeros(free.size)
                direction[order] = vector
                # Make the first entry positive, so that a backward step ends where it is zero.
                direction /= direction[np.flatnonzero(direction)[0]]
                unique[(direction.round(9) + 0.0).tobytes()] = direction
    return list(unique.values())


def _compute_null_space(rows: Floats) -> Floats:
    """Return a sparse basis of the null space of `rows`, by Gauss-Jordan elimination."""
    rows = rows / np.maximum(np.abs(rows).max(1, keepdims=True), _NEGLIGIBLE)
    basis = np.eye(rows.shape[1])
    for row in rows:
        slopes = basis @ row
        slopes[np.abs(slopes) < _NEGLIGIBLE] = 0.0
        if slopes.any():
            pivot = np.flatnonzero(slopes)[0]
            basis = np.delete(basis - np.outer(slopes / slopes[pivot], basis[pivot]), pivot, axis=0)
    return np.where(np.abs(basis) < _NEGLIGIBLE, 0.0, basis)
