"""The likelihood and amount draws of a single component under flexible margins.

Given a household's other amounts, its answers reduce to an interval for this one. The probability
of that interval is the margin's likelihood with the component's amounts integrated out.
"""

import math

import numpy as np
from numpy.polynomial import chebyshev
from scipy.special import erfcx

from incomeabc.methods.censored.amounts import (
    fill_conditional_bounds,
    fill_conditional_means,
    find_segment,
)
from incomeabc.methods.censored.arrays import KNOTS, AmountLimits, Chain, OwnerIntervals, Regression
from incomeabc.numerics.arrays import Floats, Ints
from incomeabc.numerics.elementary import exp, log
from incomeabc.numerics.jit import inlined, kernel
from incomeabc.numerics.random import Stream, fill_truncated_normal

_POINT_WIDTH = 1e-6  # the relative width below which an interval is treated as a point
_MIN_EXPONENT = -200.0  # smaller terms are negligible, and their products are slow
_ROOT_2PI = math.sqrt(2 * math.pi)


def _fit_mills_terms() -> tuple[float, ...]:
    """Fit Mills' ratio over t = 4/(4 + x) by a polynomial in 2t − 1, accurate to about 1e-10."""
    nodes = chebyshev.chebpts1(16)
    t = (nodes + 1) / 2
    scaled = _ROOT_2PI / 2 * erfcx((4 / t - 4) / math.sqrt(2)) / t
    return tuple(np.polyfit(nodes, scaled, nodes.size - 1).tolist())


# Two short loops are unrolled, and so vectorise, where one long one is not.
_ODD_TERMS, _EVEN_TERMS = _fit_mills_terms()[::2], _fit_mills_terms()[1::2]


def allocate_intervals(household: Ints) -> OwnerIntervals:
    size, pair_shape = household.size, (2, household.size)
    return OwnerIntervals(
        household,
        np.zeros(size),
        np.zeros(size),
        np.zeros(pair_shape),
        np.zeros(pair_shape, dtype=np.int64),
        np.zeros(pair_shape),
        np.zeros(size, dtype=bool),
        np.zeros(pair_shape),
        np.zeros(size),
    )


@inlined
def _compute_mills_ratio(x: float) -> float:
    """Return the normal upper tail probability divided by the density, for `x` ≥ 0."""
    t = 4.0 / (4.0 + x)
    centred, odd, even = 2.0 * t - 1.0, 0.0, 0.0
    for term in _ODD_TERMS:
        odd = odd * (centred * centred) + term
    for term in _EVEN_TERMS:
        even = even * (centred * centred) + term
    return t * (even + centred * odd)


@kernel
def fill_intervals(
    model: Regression, limits: AmountLimits, chain: Chain, component: int, intervals: OwnerIntervals
) -> None:
    end = 0
    for portfolio in range(model.sizes.size):
        start, stop = model.starts[portfolio], model.starts[portfolio + 1]
        for a in range(model.sizes[portfolio]):
            if model.owned[portfolio, a] == component:
                first, end = end, end + stop - start
                lower, upper = intervals.bounds[0, first:end], intervals.bounds[1, first:end]
                root, can_move = (
                    intervals.root[first:end],
                    limits.moves_alone[component, start:stop],
                )
                fill_conditional_means(model, chain, portfolio, a, intervals.mean[first:end])
                fill_conditional_bounds(
                    model, limits, chain.amount, portfolio, a, lower, upper, root
                )
                amount = chain.amount[component, start:stop]
                root_precision = math.sqrt(chain.precision[portfolio, a, a])
                for i in range(root.size):
                    is_free = can_move[i] & (lower[i] < upper[i])
                    lower[i] = lower[i] if is_free else amount[i]
                    upper[i] = upper[i] if is_free else amount[i]
                    root[i] = root_precision


@kernel
def locate_bounds(intervals: OwnerIntervals, knots: Floats) -> None:
    """Store each bound's segment and position among the log amounts `knots`."""
    for side in range(2):
        bound, segment, position = (
            intervals.bounds[side],
            intervals.segment[side],
            intervals.position[side],
        )
        for i in range(bound.size):
            position[i] = log(bound[i])
        for i in range(bound.size):
            segment[i] = find_segment(knots, position[i])
        for i in range(bound.size):
            k = np.uint64(segment[i])
            position[i] = (position[i] - knots[k]) / (knots[1:][k] - knots[k])
    lower, upper = intervals.bounds[0], intervals.bounds[1]
    for i in range(lower.size):
        intervals.is_point[i] = upper[i] <= lower[i] * (1.0 + _POINT_WIDTH)


@inlined
def _standardize_bounds(intervals: OwnerIntervals, latents: Floats) -> None:
    """Store the z-score of each bound's latent in `intervals.gradient`."""
    mean, root, above = intervals.mean, intervals.root, latents[1:]
    for side in range(2):
        segment, position, standard = (
            intervals.segment[side],
            intervals.position[side],
            intervals.gradient[side],
        )
        for i in range(mean.size):
            k = np.uint64(segment[i])
            standard[i] = (latents[k] + position[i] * (above[k] - latents[k]) - mean[i]) * root[i]


@kernel
def evaluate_intervals(intervals: OwnerIntervals, latents: Floats, gradient: Floats) -> float:
    """Return the log-likelihood without the points' Jacobian, and fill `gradient` in `latents`."""
    _standardize_bounds(intervals, latents)
    lower, upper, terms = intervals.gradient[0], intervals.gradient[1], intervals.scratch
    is_point, root = intervals.is_point, intervals.root
    for i in range(terms.size):
        a, b, is_fixed, root_precision = lower[i], upper[i], is_point[i], root[i]
        # Mirrored upwards and scaled by the highest density, so that no tail underflows.
        is_mirrored = a + b < 0.0
        near, far = -b if is_mirrored else a, -a if is_mirrored else b
        peak = max(near, 0.0)
        at_near = exp(max(0.5 * (peak - near) * (peak + near), _MIN_EXPONENT))
        at_far = exp(max(0.5 * (peak - far) * (peak + far), _MIN_EXPONENT))
        tail = at_near * _compute_mills_ratio(abs(near))
        mass = (tail if near >= 0.0 else _ROOT_2PI - tail) - at_far * _compute_mills_ratio(far)
        log_mass, scale = log(mass) - 0.5 * peak * peak, root_precision / mass
        terms[i] = -0.5 * a * a if is_fixed else log_mass
        lower[i] = (
            -a * root_precision if is_fixed else -scale * (at_far if is_mirrored else at_near)
        )
        upper[i] = 0.0 if is_fixed else scale * (at_near if is_mirrored else at_far)
    for knot in range(KNOTS):
        gradient[knot] = 0.0
    total, above = 0.0, gradient[1:]
    for i in range(terms.size):
        total += terms[i]
        for side in range(2):
            k, derivative = np.uint64(intervals.segment[side, i]), intervals.gradient[side, i]
            gradient[k] += derivative * (1.0 - intervals.position[side, i])
            above[k] += derivative * intervals.position[side, i]
    return total


@kernel
def draw_in_intervals(
    stream: Stream,
    intervals: OwnerIntervals,
    knots: Floats,
    latents: Floats,
    amount: Floats,
    latent: Floats,
) -> None:
    """Draw the component's `amount` and `latent` rows. A fixed amount's latent is updated too."""
    _standardize_bounds(intervals, latents)
    z_low, z_high, sample = intervals.gradient[0], intervals.gradient[1], intervals.scratch
    for i in range(sample.size):
        z_high[i] = max(z_low[i], z_high[i])
    fill_truncated_normal(stream, z_low, z_high, sample)
    mean, root, segment, logs = intervals.mean, intervals.root, intervals.segment[0], z_low
    for i in range(sample.size):
        sample[i] = mean[i] + sample[i] / root[i]
    for i in range(sample.size):
        segment[i] = find_segment(latents, sample[i])
    for i in range(sample.size):
        k = np.uint64(segment[i])
        position = (sample[i] - latents[k]) / (latents[1:][k] - latents[k])
        logs[i] = knots[k] + position * (knots[1:][k] - knots[k])
    lower, upper = intervals.bounds[0], intervals.bounds[1]
    for i in range(sample.size):
        logs[i] = min(max(exp(logs[i]), lower[i]), upper[i])
    for i, household in enumerate(intervals.household):
        amount[household], latent[household] = logs[i], sample[i]
