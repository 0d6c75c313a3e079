"""Likelihoods of groups with known or unknown bounds (Eckernkemper and Gribisch 2021).

Counts alone give the multinomial (16), or the order statistics (4) to (6) when the shares were
fixed. Group means add normal terms, which make (17) and (13). An overall mean adds one. The paper
treats every value as exact. Here rounded values add a noise variance.

Unknown bounds are maximised out at each evaluation, by Fisher scoring in their ranks. Each rank
affects two brackets only, so a step solves a tridiagonal system.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from incomeabc.models.compiled_model import BATCH_SIZE, RANKS, locate_incomes
from incomeabc.models.integration import BLOCKS, MAX_BLOCKS, integrate_respondents
from incomeabc.models.likelihoods import top_group
from incomeabc.models.likelihoods.posterior import Likelihood
from incomeabc.models.likelihoods.top_group import normal_log_pdf
from incomeabc.numerics.arrays import Bools, Floats
from incomeabc.numerics.elementary import logit, softplus
from incomeabc.numerics.jit import Record, build_dtype, inlined, inner, make_record
from incomeabc.numerics.random import Stream

_NEGLIGIBLE = 0.1  # ignore rounding errors below this fraction of the sampling error
_BOUNDED = build_dtype(
    blocks=BLOCKS,
    ranks=RANKS,
    groups=int,
    n=float,
    shares_fixed=bool,
    has_means=bool,
    heavy_top=bool,
    overall_mean=float,  # NaN when it is not used
    constant=float,
    log_bound=MAX_BLOCKS,
    count=MAX_BLOCKS,
    interior_count=MAX_BLOCKS,  # members strictly between a group's bounds
    mean=MAX_BLOCKS,
    total_noise=MAX_BLOCKS,  # the variance that rounding adds to a group's summed income
    count_noise=MAX_BLOCKS,  # the fraction of a count's variance due to rounding
    bound_noise=float,  # the variance of a rounded threshold
    # From the latest evaluation.
    log_share=MAX_BLOCKS,
    log_density=MAX_BLOCKS,  # at each group's upper bound
    z_score=MAX_BLOCKS,  # residual of each group's mean, in standard errors
    precision=MAX_BLOCKS,  # reciprocal of that standard error; zero for an unused mean
    chi_square=float,  # Pearson's statistic plus the means' squared standardised residuals
)
_MAX_STEPS = 12
_TOLERANCE = 1e-9  # scoring stops when the expected log-likelihood gain is below this

_UNKNOWN = build_dtype(
    blocks=BLOCKS,
    groups=int,
    n=float,
    constant=float,
    count=MAX_BLOCKS,
    mean=MAX_BLOCKS,
    noise=MAX_BLOCKS,  # the variance that rounding adds to a member's income
    rank=MAX_BLOCKS,  # of each bracket's lower bound
    gradient=MAX_BLOCKS,
    diagonal=MAX_BLOCKS,
    off_diagonal=MAX_BLOCKS,
    chi_square=float,
)


class Rounding(NamedTuple):
    """Rounding steps, which are zero for effectively exact values."""

    income_share: float = 0.0
    mean: float = 0.0
    threshold: float = 0.0
    population_share: float = 0.0

    def scale_to_sample(self, size_ratio: float) -> Rounding:
        """Return the steps that have the same effect in a sample `size_ratio` times larger."""
        return Rounding(*(step / math.sqrt(size_ratio) for step in self))

    def compute_total_variances(self, counts: Floats, means: Floats) -> Floats:
        """Return the rounding variance of each group's total, given shares rescaled to sum to 1."""
        totals = np.nan_to_num(counts * means)
        shares = totals / totals.sum()
        rescaling = 1 - 2 * shares + shares.size * shares**2
        share_variance = (totals.sum() * self.income_share) ** 2 * rescaling
        return (share_variance + (counts * self.mean) ** 2) / 12


EXACT = Rounding()


def detect_income_step(incomes: Floats | None, counts: Floats) -> float:
    """Return the largest of 1, 5, 10, 50, ... that divides all the increasing `incomes`, or 0."""
    finite = np.zeros(0) if incomes is None else incomes[np.isfinite(incomes)]
    gaps = np.diff(finite)[np.diff(finite) > 0]
    if finite.size < 3 or not gaps.size:
        return 0.0
    # A group's mean has a standard error of about its width over sqrt(12·count).
    min_step = _NEGLIGIBLE * gaps.min() / math.sqrt(counts.max())
    magnitude = 10 ** np.floor(np.log10(gaps.min()))
    steps = np.outer(10.0 ** np.arange(-3, 2), [1, 5]).ravel() * magnitude
    steps = steps[(min_step < steps) & (steps <= gaps.min() * (1 + 1e-9))]
    return float(steps[_is_integer_row(finite / steps[:, None])].max(initial=0.0))


def detect_share_step(shares: Floats, n: float) -> float:
    """Return the decimal step of population `shares`, which may have been rescaled to sum to 1."""
    for denominator in (100, 1000, 10_000):
        totals = denominator + np.arange(-(shares.size // 2), shares.size // 2 + 1)
        if _is_integer_row(np.outer(totals[totals > 0], shares)).any():
            rounding_sd = n / denominator / math.sqrt(12)
            is_significant = rounding_sd > _NEGLIGIBLE * math.sqrt(n / shares.size)
            return is_significant / denominator
    return 0.0


def _is_integer_row(rows: Floats) -> Bools:
    # The second term allows for single-precision storage.
    return np.asarray((np.abs(rows - np.round(rows)) < 1e-6 + 1e-7 * np.abs(rows)).all(axis=1))


def build_bounded_likelihood(
    bounds: Floats,
    counts: Floats,
    *,
    shares_fixed: bool,
    means: Floats | None = None,
    overall_mean: float | None = None,
    heavy_top: bool = False,
    rounding: Rounding = EXACT,
) -> Likelihood:
    """`bounds` are positive and interior. With `shares_fixed`, each is its group's top income."""
    interior_counts = counts - shares_fixed * (np.arange(counts.size) < bounds.size)
    use_overall = means is None and overall_mean is not None
    step = counts.sum() * rounding.population_share
    # A share printed as zero may be up to half a step.
    sampling_variance = np.maximum(counts, max(step / 2, 1e-300))
    context = make_record(
        _BOUNDED,
        groups=counts.size,
        n=counts.sum(),
        shares_fixed=shares_fixed,
        has_means=means is not None,
        heavy_top=heavy_top and counts[-1] >= 1,
        overall_mean=overall_mean if use_overall else math.nan,
        constant=gammaln(counts.sum() + 1) - gammaln(np.maximum(interior_counts, 0) + 1).sum(),
        log_bound=np.log(bounds),
        count=counts,
        interior_count=np.maximum(interior_counts, 0),
        mean=np.zeros(1) if means is None else means,
        total_noise=0.0 if means is None else rounding.compute_total_variances(counts, means),
        count_noise=step**2 / (step**2 + 12 * sampling_variance),
        bound_noise=rounding.threshold**2 / 12,
    )
    mean_count = use_overall if means is None else np.isfinite(means).sum()
    mean_count = max(mean_count - context.heavy_top * 1, 0)
    return Likelihood(_compute_log_likelihood, context, observations=int(bounds.size + mean_count))


@inlined
def compute_log_share(low: float, high: float) -> float:
    """Return the log share of ranks between the logits `low` and `high`, which may be infinite."""
    if not low < high:
        return -math.inf
    return math.log(-math.expm1(low - high)) - softplus(-high) - softplus(low)


@inner
def _compute_log_likelihood(model: Record, data: Record, stream: Stream, floor: float) -> float:
    blocks, groups, total = data.blocks, data.groups, data.constant
    for start in range(0, groups - 1, BATCH_SIZE):
        batch = data.log_bound[start : min(start + BATCH_SIZE, groups - 1)]
        locate_incomes(model, data.ranks, batch, True)
        for i in range(batch.size):
            blocks.cut[start + i + 1] = data.ranks.logit[i]
            data.log_density[start + i] = data.ranks.log_density[i]
            total += data.ranks.log_density[i] if data.shares_fixed else 0.0
    blocks.cut[0], blocks.cut[groups], blocks.count = -math.inf, math.inf, groups
    data.chi_square = 0.0
    for k in range(groups):
        log_share = data.log_share[k] = compute_log_share(blocks.cut[k], blocks.cut[k + 1])
        count, expected = data.count[k], data.n * math.exp(log_share)
        if expected > 0.0:
            data.chi_square += (1.0 - data.count_noise[k]) * (count - expected) ** 2 / expected
        total += data.interior_count[k] * log_share if count > 0.0 else 0.0
    if data.count_noise[0]:
        total += _compute_count_correction(data)
    if not total > -math.inf:
        return -math.inf
    if data.has_means or data.overall_mean > 0.0:
        if data.heavy_top:
            top_group.add_slices(blocks, data.count[groups - 1])
        integrate_respondents(model, blocks)
        total += _compute_mean_terms(data)
    return total + _compute_bound_correction(data) if data.bound_noise else total


@inlined
def _compute_deviance(count: float, expected: float) -> float:
    return 2.0 * (expected - count + (count * math.log(count / expected) if count > 0.0 else 0.0))


@inner
def _compute_count_correction(data: Record) -> float:
    """Return the quasi-likelihood correction that downweights the deviance of rounded counts."""
    correction = 0.0
    for k in range(data.groups):
        expected = data.n * math.exp(data.log_share[k])
        correction += data.count_noise[k] * _compute_deviance(data.count[k], expected)
    return 0.5 * correction


@inner
def _compute_bound_correction(data: Record) -> float:
    """Return the log-likelihood correction from integrating out the thresholds' rounding errors.

    To first order, an error shifts the standardised count and mean of the two adjacent groups. The
    information matrix is therefore tridiagonal, and one elimination pass gives the integral.
    """
    top, sd = data.groups - 1, math.sqrt(data.bound_noise)
    chi_square = explained = log_determinant = pivot = gradient = 0.0
    for k in range(top + 1):
        count, expected = data.count[k], data.n * math.exp(data.log_share[k])
        deviance = max(_compute_deviance(count, expected), 0.0)
        residual = math.copysign(math.sqrt(deviance), count - expected)
        chi_square += residual * residual + data.z_score[k] * data.z_score[k]
        low_count, low_mean = _compute_shifts(data, k, k - 1, -sd) if k > 0 else (0.0, 0.0)
        high_count, high_mean = _compute_shifts(data, k, k, sd) if k < top else (0.0, 0.0)
        # Both groups adjacent to the lower threshold are now included, so eliminate it.
        pivot += 1.0 + low_count * low_count + low_mean * low_mean
        gradient += low_count * residual + low_mean * data.z_score[k]
        explained += gradient * gradient / pivot
        log_determinant += math.log(pivot)
        coupling = low_count * high_count + low_mean * high_mean
        gradient = high_count * residual + high_mean * data.z_score[k] - coupling * gradient / pivot
        pivot = high_count * high_count + high_mean * high_mean - coupling * coupling / pivot
    data.chi_square = chi_square - explained
    return 0.5 * (explained - log_determinant)


@inner
def _compute_shifts(data: Record, k: int, bound: int, offset: float) -> tuple[float, float]:
    """Return the shifts in group `k`'s count and mean, in standard errors, as `bound` moves."""
    growth = offset * math.exp(data.log_density[bound] - data.log_share[k])
    deviation = math.exp(data.log_bound[bound]) - data.blocks.mean[k] if data.precision[k] else 0.0
    return growth * math.sqrt(data.count[k]), growth * deviation * data.precision[k]


@inner
def _compute_mean_terms(data: Record) -> float:
    blocks, top = data.blocks, data.groups - 1
    log_density = total = noise = 0.0
    for k in range(top if data.heavy_top else data.groups):
        count, between = data.count[k], data.interior_count[k]
        if count > 0.0:
            expected = between * blocks.mean[k] + (count - between) * blocks.edge[k + 1] * (k < top)
            variance = between * blocks.variance[k] + data.total_noise[k]
            total, noise = total + expected, noise + variance
            if data.has_means and between > 0.0 and not math.isnan(data.mean[k]):
                residual = count * data.mean[k] - expected
                term = normal_log_pdf(residual, variance) + math.log(count)
                log_density += term if variance < math.inf else -math.inf
                data.chi_square += residual * residual / variance
                data.precision[k] = count / math.sqrt(variance)
                data.z_score[k] = residual / math.sqrt(variance)
    members = data.count[top]
    if data.has_means:
        if not data.heavy_top or math.isnan(data.mean[top]):
            return log_density
        remainder, noise, scale = members * data.mean[top], data.total_noise[top], members
    else:
        remainder, scale = data.n * data.overall_mean - total, data.n
    if data.heavy_top:
        excess = remainder - members * blocks.edge[top]
        top_term = top_group.log_density(blocks, excess, members, 0.0, noise)
        return log_density + math.log(scale) + top_term
    data.chi_square += remainder * remainder / noise
    return math.log(scale) + normal_log_pdf(remainder, noise) if noise < math.inf else -math.inf


def build_profile_likelihood(
    counts: Floats, means: Floats, rounding: Rounding = EXACT
) -> Likelihood:
    """Build the likelihood with the bounds profiled out. All `counts` must be positive."""
    context = make_record(
        _UNKNOWN,
        groups=counts.size,
        n=counts.sum(),
        constant=gammaln(counts.sum() + 1) - gammaln(counts + 1).sum() + np.log(counts).sum() / 2,
        count=counts,
        mean=means,
        noise=rounding.compute_total_variances(counts, means) / counts,
    )
    return Likelihood(_profile_bounds, context, observations=counts.size)


@inner
def _profile_bounds(model: Record, data: Record, stream: Stream, floor: float) -> float:
    blocks, groups = data.blocks, data.groups
    blocks.count = groups
    for k in range(groups):
        data.rank[k + 1] = data.rank[k] + data.count[k] / data.n
    best = -math.inf
    for _ in range(_MAX_STEPS):
        for k in range(1, groups):
            blocks.cut[k] = logit(data.rank[k])
        integrate_respondents(model, blocks)
        if not blocks.variance[groups - 1] < math.inf:
            return -math.inf
        best = max(best, _evaluate_ranks(data))
        if not _update_ranks(data) > _TOLERANCE:
            break
    return data.constant + best


@inner
def _evaluate_ranks(data: Record) -> float:
    """Return the log-likelihood at the current ranks, and store its gradient and information."""
    blocks, total = data.blocks, 0.0
    data.chi_square = data.gradient[0] = data.diagonal[0] = 0.0
    for k in range(data.groups):
        count, share = data.count[k], data.rank[k + 1] - data.rank[k]
        within = blocks.variance[k]
        variance, residual = within + data.noise[k], data.mean[k] - blocks.mean[k]
        total += count * math.log(share) + normal_log_pdf(residual * math.sqrt(count), variance)
        square = count * residual * residual / variance
        data.chi_square += square + (count - data.n * share) ** 2 / (data.n * share)
        low = blocks.edge[k] - blocks.mean[k]
        high = blocks.edge[k + 1] - blocks.mean[k] if k < data.groups - 1 else 0.0
        # Moving a bound outwards adds members at that edge.
        by_mean, by_var = count * residual / variance, 0.5 * (square - 1.0) / variance
        data.gradient[k] -= (count + by_mean * low + by_var * (low * low - within)) / share
        data.gradient[k + 1] = (count + by_mean * high + by_var * (high * high - within)) / share
        weight = count / (share * share)
        data.diagonal[k] += weight * (1.0 + low * low / variance)
        data.diagonal[k + 1] = weight * (1.0 + high * high / variance)
        data.off_diagonal[k] = -weight * (1.0 + low * high / variance)
    return total


@inner
def _update_ranks(data: Record) -> float:
    """Move each rank by at most a third of a bracket. Return the expected log-likelihood gain."""
    groups, gain, damping = data.groups, 0.0, 1.0
    for k in range(1, groups):
        if k > 1:
            ratio = data.off_diagonal[k - 1] / data.diagonal[k - 1]
            data.diagonal[k] -= ratio * data.off_diagonal[k - 1]
            data.gradient[k] -= ratio * data.gradient[k - 1]
        gain += 0.5 * data.gradient[k] ** 2 / data.diagonal[k]
    step = data.gradient
    step[groups] = 0.0
    for k in range(groups - 1, 0, -1):
        step[k] = (step[k] - data.off_diagonal[k] * step[k + 1]) / data.diagonal[k]
        min_width = min(data.rank[k] - data.rank[k - 1], data.rank[k + 1] - data.rank[k])
        damping = min(damping, min_width / (3.0 * abs(step[k])))
    for k in range(1, groups):
        data.rank[k] += damping * step[k]
    return gain
