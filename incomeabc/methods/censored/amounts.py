"""The steps that update the unknown amounts, given the parameters (Gautier 2011, 4.1).

Households are independent given the parameters, so the Gibbs step updates one component for an
entire portfolio at once, in plain loops that vectorise. Metropolis steps then move pairs of amounts
in opposite directions, preserving a constrained sum.
"""

import math

from incomeabc.methods.censored.arrays import (
    KNOTS,
    AmountLimits,
    Chain,
    GibbsWorkspace,
    Margins,
    Regression,
)
from incomeabc.numerics.arrays import Floats
from incomeabc.numerics.elementary import exp, log
from incomeabc.numerics.jit import inlined, inner, kernel
from incomeabc.numerics.random import draw_uniform, fill_truncated_normal, should_accept

_SHORT_STEP_SHARE = 0.3  # short steps suit a segment much wider than the posterior


@kernel
def draw_amounts(
    model: Regression, limits: AmountLimits, chain: Chain, work: GibbsWorkspace
) -> None:
    """Draw each amount from its truncated normal, given the household's other amounts."""
    for portfolio in range(model.sizes.size):
        start, stop = model.starts[portfolio], model.starts[portfolio + 1]
        mean, standard = work.rows[0, start:stop], work.rows[5, start:stop]
        lower, upper = work.rows[1, start:stop], work.rows[2, start:stop]
        z_low, z_high = work.rows[3, start:stop], work.rows[4, start:stop]
        for a in range(model.sizes[portfolio]):
            component = model.owned[portfolio, a]
            is_free = limits.moves_alone[component, start:stop]
            amount = chain.amount[component, start:stop]
            latent = chain.latent[component, start:stop]
            root = math.sqrt(chain.precision[portfolio, a, a])
            fill_conditional_means(model, chain, portfolio, a, mean)
            fill_conditional_bounds(model, limits, chain.amount, portfolio, a, lower, upper, z_low)
            for i in range(mean.size):
                z_low[i] = (log(lower[i]) - mean[i]) * root
                z_high[i] = (log(upper[i]) - mean[i]) * root if is_free[i] else z_low[i]
            fill_truncated_normal(chain.stream, z_low, z_high, standard)
            for i in range(mean.size):
                latent[i] = mean[i] + standard[i] / root if z_low[i] < z_high[i] else latent[i]
            for i in range(mean.size):
                sample = min(max(exp(latent[i]), lower[i]), upper[i])
                amount[i] = sample if z_low[i] < z_high[i] else amount[i]


@inner
def fill_conditional_means(
    model: Regression, chain: Chain, portfolio: int, a: int, mean: Floats
) -> None:
    start, stop = model.starts[portfolio], model.starts[portfolio + 1]
    fitted = chain.fitted[model.owned[portfolio, a], start:stop]
    for i in range(mean.size):
        mean[i] = fitted[i] + chain.means[portfolio, a]
    for b in range(model.sizes[portfolio]):
        if b != a:
            other, level = model.owned[portfolio, b], chain.means[portfolio, b]
            latent, fitted = chain.latent[other, start:stop], chain.fitted[other, start:stop]
            slope = chain.precision[portfolio, a, b] / chain.precision[portfolio, a, a]
            for i in range(mean.size):
                mean[i] -= slope * (latent[i] - fitted[i] - level)


@inner
def fill_conditional_bounds(
    model: Regression,
    limits: AmountLimits,
    amounts: Floats,
    portfolio: int,
    a: int,
    lower: Floats,
    upper: Floats,
    other_sum: Floats,
) -> None:
    """Intersect component `a`'s bracket with every constraint, given the other amounts."""
    start, stop = model.starts[portfolio], model.starts[portfolio + 1]
    component = model.owned[portfolio, a]
    floor, ceiling = limits.lower[component, start:stop], limits.upper[component, start:stop]
    for i in range(lower.size):
        lower[i], upper[i] = floor[i], ceiling[i]
    for constraint in range(limits.floor.shape[0]):
        for i in range(other_sum.size):
            other_sum[i] = 0.0
        for other in model.owned[portfolio, : model.sizes[portfolio]]:
            if other != component:
                terms = limits.coefficients[constraint, other, start:stop]
                amount = amounts[other, start:stop]
                for i in range(other_sum.size):
                    other_sum[i] += terms[i] * amount[i]
        coefficient = limits.coefficients[constraint, component, start:stop]
        floor = limits.floor[constraint, start:stop]
        ceiling = limits.ceiling[constraint, start:stop]
        for i in range(other_sum.size):
            inverse = 1.0 / coefficient[i]
            first = (floor[i] - other_sum[i]) * inverse
            second = (ceiling[i] - other_sum[i]) * inverse
            lower[i] = max(lower[i], min(first, second) if coefficient[i] != 0.0 else 0.0)
            upper[i] = min(upper[i], max(first, second) if coefficient[i] != 0.0 else math.inf)
    rare = limits.rare
    for row in range(rare.starts[start], rare.starts[stop]):
        if rare.coefficients[row, component] != 0.0:
            household, others = rare.household[row], 0.0
            for b in range(model.sizes[portfolio]):
                other = model.owned[portfolio, b]
                others += (b != a) * rare.coefficients[row, other] * amounts[other, household]
            i, inverse = household - start, 1.0 / rare.coefficients[row, component]
            first = (rare.floor[row] - others) * inverse
            second = (rare.ceiling[row] - others) * inverse
            lower[i] = max(lower[i], min(first, second))
            upper[i] = min(upper[i], max(first, second))


@kernel
def move_pairs(
    model: Regression, limits: AmountLimits, margins: Margins, chain: Chain, work: GibbsWorkspace
) -> None:
    """Propose steps that multiply the odds of the position on the feasible segment.

    Small and large amounts are thus equally reachable. The target is the density of the amounts,
    not of their logarithms.
    """
    residual, change, proposed = work.vectors[0], work.vectors[1], work.vectors[2]
    for portfolio in range(model.sizes.size):
        owned = model.owned[portfolio, : model.sizes[portfolio]]
        precision, means = chain.precision[portfolio], chain.means[portfolio]
        for i in range(model.starts[portfolio], model.starts[portfolio + 1]):
            for _ in range(limits.pair_moves[i, 2]):
                choice = int(draw_uniform(chain.stream) * limits.pair_moves[i, 1])
                direction = limits.directions[limits.pair_moves[i, 0] + choice]
                backward, forward = _compute_step_limits(limits, chain.amount, i, direction)
                level = draw_uniform(chain.stream)
                factor = level / (1.0 - level)
                if draw_uniform(chain.stream) < _SHORT_STEP_SHARE:
                    factor = math.sqrt(math.sqrt(factor))
                step = backward * (factor - 1.0) / (1.0 + factor * backward / forward)
                allowed = backward > 0.0 and forward > 0.0
                jacobian = 1.0  # ratio of the latents' derivatives with respect to amounts
                for a, component in enumerate(owned):
                    residual[a] = chain.latent[component, i] - chain.fitted[component, i] - means[a]
                    proposed[a], change[a] = chain.amount[component, i], 0.0
                    if direction[component] != 0.0:
                        proposed[a] += step * direction[component]
                        latent = log(proposed[a])
                        jacobian *= chain.amount[component, i] / proposed[a]
                        if margins.are_flexible:
                            latent, slope = _evaluate_margin(margins, component, latent)
                            current = log(chain.amount[component, i])
                            jacobian *= slope / _evaluate_margin(margins, component, current)[1]
                        change[a] = latent - chain.latent[component, i]
                        allowed &= (
                            limits.lower[component, i] < proposed[a] < limits.upper[component, i]
                        )
                minus_log_ratio = -log(jacobian * (1.0 + step / backward) * (1.0 - step / forward))
                for a in range(owned.size):
                    gradient = 0.0
                    for b in range(owned.size):
                        gradient += precision[a, b] * (residual[b] + change[b] / 2)
                    minus_log_ratio += change[a] * gradient
                if allowed and should_accept(chain.stream, minus_log_ratio):
                    for a, component in enumerate(owned):
                        chain.amount[component, i] = proposed[a]
                        chain.latent[component, i] += change[a]


@inner
def _evaluate_margin(margins: Margins, component: int, log_amount: float) -> tuple[float, float]:
    """Return the latent at `log_amount`, and its derivative."""
    knots, latents = margins.log_amount[component], margins.latent[component]
    k = find_segment(knots, log_amount)
    slope = (latents[k + 1] - latents[k]) / (knots[k + 1] - knots[k])
    return latents[k] + slope * (log_amount - knots[k]), slope


@inlined
def _compute_step_limits(
    limits: AmountLimits, amounts: Floats, i: int, direction: Floats
) -> tuple[float, float]:
    """Return the maximum backward and forward steps along `direction` for household `i`."""
    low, high = -math.inf, math.inf
    for component in range(direction.size):
        if direction[component] != 0.0:
            first = (limits.lower[component, i] - amounts[component, i]) / direction[component]
            second = (limits.upper[component, i] - amounts[component, i]) / direction[component]
            low, high = max(low, min(first, second)), min(high, max(first, second))
    values, rare = amounts[:, i], limits.rare
    for k in range(limits.floor.shape[0]):
        bounds = limits.floor[k, i], limits.ceiling[k, i]
        low, high = _clip_steps(low, high, limits.coefficients[k, :, i], bounds, values, direction)
    for row in range(rare.starts[i], rare.starts[i + 1]):
        bounds = rare.floor[row], rare.ceiling[row]
        low, high = _clip_steps(low, high, rare.coefficients[row], bounds, values, direction)
    return -low, high


@inlined
def _clip_steps(
    low: float,
    high: float,
    coefficients: Floats,
    bounds: tuple[float, float],
    amounts: Floats,
    direction: Floats,
) -> tuple[float, float]:
    """Intersect the step range [`low`, `high`] with one constraint."""
    floor, ceiling = bounds
    # Directions preserve every equality, so ignore a slope due to rounding error.
    if floor < ceiling and (floor > -math.inf or ceiling < math.inf):
        total = slope = 0.0
        for component in range(direction.size):
            total += coefficients[component] * amounts[component]
            slope += coefficients[component] * direction[component]
        if slope != 0.0:
            first, second = (floor - total) / slope, (ceiling - total) / slope
            low, high = max(low, min(first, second)), min(high, max(first, second))
    return low, high


@inlined
def find_segment(knots: Floats, value: float) -> int:
    """Return the segment of `knots` containing `value`, by counting, so that loops vectorise."""
    count = 0
    for k in range(1, KNOTS - 1):
        count += value >= knots[k]
    return count
