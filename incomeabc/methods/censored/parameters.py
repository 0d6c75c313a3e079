"""The Gibbs steps for covariances and coefficients, given completed amounts (Gautier 2011, 4.1).

The weak prior is, for a portfolio of d components, with c and v unknown and shared by all:

intercept ~ N(c, 1), c ~ N(a rough log amount, 10²), scaled slope ~ N(0, 2.5²), Σ ~ inverse
Wishart(d + 1 + 5, 5·diag(v)), whose mean is diag(v), v ~ Exponential(mean 4).
"""

import math

from incomeabc.methods.censored.arrays import Chain, GibbsWorkspace, Regression
from incomeabc.numerics.arrays import Floats
from incomeabc.numerics.elementary import dot
from incomeabc.numerics.jit import inner, kernel, reduction
from incomeabc.numerics.matrices import factorize_cholesky, solve_lower, solve_upper
from incomeabc.numerics.random import Stream, draw_gamma, draw_normal

PRIOR_HOUSEHOLDS = 5.0
INTERCEPT_PRECISION, CENTRE_PRECISION, SLOPE_PRECISION = 1.0, 10.0**-2, 2.5**-2
VARIANCE_RATE = 0.25
_MIN_VARIANCE = 1e-4  # a constant component's variance would shrink to rounding error


@reduction
def compute_mean(values: Floats) -> float:
    total = 0.0
    for i in range(values.size):
        total += values[i]
    return total / values.size


@inner
def draw_canonical_normal(stream: Stream, precision: Floats, linear: Floats, size: int) -> None:
    """Overwrite `linear` with a draw from N(Q⁻¹·linear, Q⁻¹), and `precision` Q with its factor."""
    factorize_cholesky(precision, size)
    solve_lower(precision, linear, size)
    for row in range(size):
        linear[row] += draw_normal(stream)
    solve_upper(precision, linear, size)


@kernel
def draw_covariances(model: Regression, chain: Chain, work: GibbsWorkspace) -> None:
    """Draw each portfolio's precision from its Wishart, by Bartlett's decomposition."""
    scatter, roots = work.squares[0], work.squares[1]
    for portfolio in range(model.sizes.size):
        size, owned = model.sizes[portfolio], model.owned[portfolio]
        start, stop = model.starts[portfolio], model.starts[portfolio + 1]
        for a in range(size):
            residual = work.rows[a, start:stop]
            latent, fitted = chain.latent[owned[a], start:stop], chain.fitted[owned[a], start:stop]
            mean = chain.means[portfolio, a]
            for i in range(residual.size):
                residual[i] = latent[i] - fitted[i] - mean
            for b in range(a + 1):
                scatter[a, b] = dot(residual, work.rows[b, start:stop])
            scatter[a, a] += model.is_weak * PRIOR_HOUSEHOLDS * chain.variance[owned[a]]
        dof = stop - start + model.is_weak * (size + 1 + PRIOR_HOUSEHOLDS)
        factorize_cholesky(scatter, size)
        for a in range(size):
            for b in range(size):
                roots[a, b] = draw_normal(chain.stream) if b > a else 0.0
            roots[a, a] = math.sqrt(2.0 * draw_gamma(chain.stream, (dof - a) / 2))
            solve_upper(scatter, roots[a], size)
        for a in range(size):
            for b in range(size):
                total = 0.0
                for root in range(size):
                    total += roots[root, a] * roots[root, b]
                chain.precision[portfolio, a, b] = total


@kernel
def draw_coefficients(model: Regression, chain: Chain, work: GibbsWorkspace) -> None:
    """Draw the slopes with the intercepts integrated out, then the intercepts given the slopes."""
    count = chain.slopes.size
    for j in range(count):
        work.slope_linear[j] = 0.0
        for k in range(j + 1):
            work.slope_precision[j, k] = model.is_weak * SLOPE_PRECISION if j == k else 0.0
    for portfolio in range(model.sizes.size):
        _add_within_terms(model, chain, work, portfolio)
        if model.is_weak:
            _add_between_terms(model, chain, work, portfolio)
    draw_canonical_normal(chain.stream, work.slope_precision, work.slope_linear, count)
    for component in range(chain.fitted.shape[0]):
        for i in range(chain.fitted.shape[1]):
            chain.fitted[component, i] = 0.0
    for j in range(count):
        slope = chain.slopes[j] = work.slope_linear[j]
        fitted, covariate = chain.fitted[model.component[j]], model.within[j]
        for i in range(fitted.size):
            fitted[i] += slope * covariate[i]
    for portfolio in range(model.sizes.size):
        _draw_means(model, chain, work, portfolio)


@inner
def _add_within_terms(
    model: Regression, chain: Chain, work: GibbsWorkspace, portfolio: int
) -> None:
    """Add the information on the slopes from variation within `portfolio`."""
    size, owned, position = (
        model.sizes[portfolio],
        model.owned[portfolio],
        model.position[portfolio],
    )
    start, stop = model.starts[portfolio], model.starts[portfolio + 1]
    precision = chain.precision[portfolio]
    for a in range(size):
        work.sample_means[portfolio, a] = compute_mean(chain.latent[owned[a], start:stop])
        weighted = work.rows[a, start:stop]
        for i in range(weighted.size):
            weighted[i] = 0.0
        for b in range(size):
            latent, entry = chain.latent[owned[b], start:stop], precision[a, b]
            for i in range(weighted.size):
                weighted[i] += entry * latent[i]
    for j in range(position.size):
        if position[j] >= 0:
            weighted = work.rows[position[j], start:stop]
            work.slope_linear[j] += dot(model.within[j, start:stop], weighted)
            for k in range(j + 1):
                if position[k] >= 0:
                    entry = precision[position[j], position[k]]
                    work.slope_precision[j, k] += entry * model.cross[portfolio, j, k]


@inner
def _fill_mean_precision(
    model: Regression, chain: Chain, work: GibbsWorkspace, portfolio: int
) -> None:
    """Store Q = n·Σ⁻¹ plus the prior precision in `work.squares[0]`."""
    size, count = model.sizes[portfolio], model.starts[portfolio + 1] - model.starts[portfolio]
    for a in range(size):
        for b in range(a + 1):
            work.squares[0, a, b] = count * chain.precision[portfolio, a, b]
        work.squares[0, a, a] += model.is_weak * INTERCEPT_PRECISION


@inner
def _add_between_terms(
    model: Regression, chain: Chain, work: GibbsWorkspace, portfolio: int
) -> None:
    """Add the information on the slopes from the portfolio mean, whose precision is λ − λ²Q⁻¹."""
    size, owned, position = (
        model.sizes[portfolio],
        model.owned[portfolio],
        model.position[portfolio],
    )
    factor, precision, linear = work.squares[0], work.squares[1], work.vectors[0]
    _fill_mean_precision(model, chain, work, portfolio)
    factorize_cholesky(factor, size)
    for a in range(size):
        for b in range(size):
            precision[a, b] = -(INTERCEPT_PRECISION**2) if a == b else 0.0
        solve_lower(factor, precision[a], size)
        solve_upper(factor, precision[a], size)
        precision[a, a] += INTERCEPT_PRECISION
        linear[a] = 0.0
        for b in range(size):
            linear[a] += precision[a, b] * (
                work.sample_means[portfolio, b] - chain.centre[owned[b]]
            )
    between = model.between[portfolio]
    for j in range(position.size):
        if position[j] >= 0:
            work.slope_linear[j] += between[j] * linear[position[j]]
            for k in range(j + 1):
                if position[k] >= 0:
                    entry = precision[position[j], position[k]]
                    work.slope_precision[j, k] += between[j] * entry * between[k]


@inner
def _sum_effects(model: Regression, chain: Chain, portfolio: int, a: int) -> float:
    """Return the part of a portfolio's mean due to its covariates, excluding the intercept."""
    total = 0.0
    for j in range(chain.slopes.size):
        if model.position[portfolio, j] == a:
            total += model.between[portfolio, j] * chain.slopes[j]
    return total


@inner
def _draw_means(model: Regression, chain: Chain, work: GibbsWorkspace, portfolio: int) -> None:
    size, owned = model.sizes[portfolio], model.owned[portfolio]
    count = model.starts[portfolio + 1] - model.starts[portfolio]
    means, sample_means = chain.means[portfolio], work.sample_means[portfolio]
    for a in range(size):
        expected = chain.centre[owned[a]] + _sum_effects(model, chain, portfolio, a)
        means[a] = count * dot(chain.precision[portfolio, a, :size], sample_means[:size])
        means[a] += model.is_weak * INTERCEPT_PRECISION * expected
    _fill_mean_precision(model, chain, work, portfolio)
    draw_canonical_normal(chain.stream, work.squares[0], means, size)


@kernel
def draw_shared_prior(model: Regression, chain: Chain) -> None:
    """Draw each component's c and v, through which rare portfolios are partially pooled."""
    for component in range(chain.centre.size):
        precision, linear = CENTRE_PRECISION, CENTRE_PRECISION * model.log_scale[component]
        shape, rate = 1.0, VARIANCE_RATE
        for portfolio in range(model.sizes.size):
            for a in range(model.sizes[portfolio]):
                if model.owned[portfolio, a] == component:
                    intercept = chain.means[portfolio, a] - _sum_effects(model, chain, portfolio, a)
                    precision += INTERCEPT_PRECISION
                    linear += INTERCEPT_PRECISION * intercept
                    shape += (model.sizes[portfolio] + 1 + PRIOR_HOUSEHOLDS) / 2
                    rate += PRIOR_HOUSEHOLDS * chain.precision[portfolio, a, a] / 2
        chain.centre[component] = linear / precision + draw_normal(chain.stream) / math.sqrt(
            precision
        )
        chain.variance[component] = max(draw_gamma(chain.stream, shape) / rate, _MIN_VARIANCE)
