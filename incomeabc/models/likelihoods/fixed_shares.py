"""Likelihoods of groups with fixed population shares: Gaussian, Dirichlet (Kobayashi and Kakamu
2019, equation 3), and that of external statistics such as a national-accounts mean or a top share.

The Gaussian is Eckernkemper and Gribisch's (2021) equation (14), for any reported distribution.
With W_k the income clipped to group k, Cov(W_i, W_j) = (z_i − E W_i)(E W_j − z_{j−1}) for i < j. A
matrix of that form factorises in one pass, so the cost is linear in the number of groups.
"""

import math
from collections.abc import Mapping

import numpy as np
from scipy.special import logit

from incomeabc.data.types import Groups
from incomeabc.errors import UnitError
from incomeabc.models.compiled_model import PRECISION
from incomeabc.models.integration import (
    BLOCKS,
    MAX_BLOCKS,
    integrate_population,
    integrate_respondents,
)
from incomeabc.models.likelihoods import top_group
from incomeabc.models.likelihoods.posterior import Likelihood
from incomeabc.models.likelihoods.top_group import LOG_TWO_PI, normal_log_pdf
from incomeabc.numerics.arrays import Bools
from incomeabc.numerics.elementary import log
from incomeabc.numerics.jit import Record, build_dtype, inlined, inner, make_record, reduction
from incomeabc.numerics.random import Stream

_GROUP_MEANS = build_dtype(
    blocks=BLOCKS,
    groups=int,
    n=float,
    heavy_top=bool,
    noise=MAX_BLOCKS,
    log_jacobian=float,
    cut=MAX_BLOCKS,
    share=MAX_BLOCKS,
    above=MAX_BLOCKS,
    mean=MAX_BLOCKS,
    pivot=MAX_BLOCKS,
    chi_square=float,  # n·r'Ψ⁻¹r at the latest evaluation
)
_DIRICHLET = build_dtype(blocks=BLOCKS, log_share=MAX_BLOCKS)
MAX_STATISTICS = 16
# Entry k is the share of income above cut k. Entry 0, with all income above it, is the mean.
_EXTERNAL = build_dtype(blocks=BLOCKS, value=MAX_STATISTICS + 1, sd=MAX_STATISTICS + 1)


def build_means_likelihood(
    data: Groups, n: float, heavy_top: bool, ignored: Bools | None = None, mean_step: float = 0.0
) -> Likelihood:
    """Build the likelihood. With `heavy_top`, the last group uses the mixture in `top_group`."""
    share, scale = data.population_share, data.overall_mean or 1.0
    ignored = np.zeros(share.size, dtype=bool) if ignored is None else ignored
    context = make_record(
        _GROUP_MEANS,
        groups=share.size,
        n=n,
        heavy_top=heavy_top,
        # Rounding adds noise, and a very large noise variance marginalises an ignored group.
        noise=n * scale**2 * (data.rounding**2 / 12 + ignored) + n * (share * mean_step) ** 2 / 12,
        log_jacobian=np.log(np.sqrt(n) * share).sum(),
        cut=np.append(0.0, logit(data.ranks[:-1])),
        share=share,
        above=1 - data.ranks,
        mean=data.means,
    )
    observations = share.size - heavy_top - int(ignored.sum())
    return Likelihood(_compute_log_likelihood, context, observations=observations)


@reduction
def _compute_log_determinant(data: Record, count: int) -> float:
    total = 0.0
    for k in range(count):
        total += log(data.pivot[k])
    return total


@inner
def _compute_log_likelihood(model: Record, data: Record, stream: Stream, floor: float) -> float:
    blocks, top, root_n = data.blocks, data.groups - 1, math.sqrt(data.n)
    blocks.count = data.groups
    for k in range(data.groups):
        blocks.cut[k] = data.cut[k]
    if data.heavy_top:
        top_group.add_slices(blocks, data.n * data.share[top])
    integrate_respondents(model, blocks)
    # An LDLᵀ factorisation, run as a filter: each group's innovation has the variance `pivot`.
    # `drift` and `explained` update the conditional mean and variance of the groups above.
    chi_square = drift = explained = 0.0
    normal_count = top if data.heavy_top else data.groups
    for k in range(normal_count):
        share, excess = data.share[k], blocks.mean[k] - blocks.edge[k]
        width = blocks.edge[k + 1] - blocks.edge[k] if k < top else 0.0
        rise = share * excess + data.above[k] * width
        square = share * (blocks.variance[k] + excess * excess) + data.above[k] * width * width
        pivot = square - rise * rise * (1.0 + explained) + data.noise[k]
        inverse = 1.0 / pivot
        innovation = root_n * share * (data.mean[k] - blocks.mean[k]) - rise * drift
        gain = width - rise * (1.0 + explained)
        drift += gain * inverse * innovation
        explained += gain * gain * inverse
        chi_square += innovation * innovation * inverse
        data.pivot[k] = pivot if 0.0 < pivot < math.inf else math.nan
    data.chi_square = chi_square
    log_determinant = _compute_log_determinant(data, normal_count)
    value = data.log_jacobian - 0.5 * (normal_count * LOG_TWO_PI + log_determinant + chi_square)
    if not data.heavy_top:
        return value
    # The other groups determine how many records lie above the model's last threshold.
    share = data.share[top]
    members = max(share * (data.n + root_n * drift), 0.2 * share * data.n)
    members_variance = data.n * share * max(1.0 - share - share * explained, 0.0)
    total = data.n * share * (data.mean[top] - blocks.edge[top])
    noise = data.n * data.noise[top]
    top_term = top_group.log_density(blocks, total, members, members_variance, noise)
    return value + log(root_n) + top_term


@inlined
def _compute_overall_mean(blocks: Record) -> float:
    mean = 0.0
    for k in range(blocks.count):
        mean += blocks.share[k] * blocks.mean[k]
    return mean


def build_dirichlet_likelihood(data: Groups) -> Likelihood:
    if data.income_share is None or data.income_share.min() <= 0:
        raise UnitError("the Dirichlet likelihood needs a positive income share for every group.")
    context = make_record(_DIRICHLET, log_share=np.log(data.income_share))
    context.blocks.count = data.ranks.size
    context.blocks.cut[1 : data.ranks.size] = logit(data.ranks[:-1])
    return Likelihood(_compute_dirichlet_log_likelihood, context)


@inner
def _compute_dirichlet_log_likelihood(
    model: Record, data: Record, stream: Stream, floor: float
) -> float:
    blocks, precision = data.blocks, model.theta[PRECISION]
    integrate_respondents(model, blocks)
    mean = _compute_overall_mean(blocks)
    total = math.lgamma(precision)
    for k in range(blocks.count):
        weight = precision * blocks.share[k] * blocks.mean[k] / mean
        total += (weight - 1.0) * data.log_share[k] - math.lgamma(weight)
    return total


def build_external_likelihood(statistics: Mapping[float, tuple[float, float]]) -> Likelihood:
    """`statistics` maps a top group's starting rank (0 for the mean) to (value, standard error)."""
    ranks = sorted({0.0, *statistics})
    value, sd = np.array([statistics.get(rank, (0.0, 0.0)) for rank in ranks]).T
    context = make_record(_EXTERNAL, value=value, sd=sd)
    context.blocks.count = len(ranks)
    context.blocks.cut[1 : len(ranks)] = logit(ranks[1:])
    return Likelihood(_compute_external_log_likelihood, context)


@inner
def _compute_external_log_likelihood(
    model: Record, data: Record, stream: Stream, floor: float
) -> float:
    blocks = data.blocks
    integrate_population(model, blocks)
    mean = _compute_overall_mean(blocks)
    total = normal_log_pdf(data.value[0] - mean, data.sd[0] ** 2) if data.sd[0] else 0.0
    above = 0.0
    for k in range(blocks.count - 1, 0, -1):
        above += blocks.share[k] * blocks.mean[k]
        total += normal_log_pdf(data.value[k] - above / mean, data.sd[k] ** 2)
    return total
