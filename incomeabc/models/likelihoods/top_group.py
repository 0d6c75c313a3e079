"""The density of the top group's total income, when its variance may be huge or infinite.

A normal approximation fails there because the largest income dominates the sum. Given the slice
of ranks that contains the largest, the others are bounded and their sum is nearly normal. So the
density is a mixture over slices. For a light or truncated tail it reduces to the normal.
"""

import math

from incomeabc.numerics.elementary import exp, log
from incomeabc.numerics.jit import Record, inlined, inner

SLICES = 18
_WIDTH = 0.6  # of a slice, in logits
_FIRST = -2.2  # the first slice ends this far from the logit of the typical largest rank
# Inflation of the within-slice variance, so that adjacent normals overlap smoothly.
_SMOOTHING = 3.0
LOG_TWO_PI = math.log(2 * math.pi)


@inlined
def normal_log_pdf(residual: float, variance: float) -> float:
    return -0.5 * (LOG_TWO_PI + log(variance) + residual * residual / variance)


@inner
def add_slices(blocks: Record, members: float) -> None:
    """Split the last block, which contains `members` records, into SLICES blocks."""
    top = blocks.count - 1
    edge = blocks.cut[top]
    start = math.log1p(math.exp(edge)) + math.log(members) + _FIRST
    start = max(start, edge + _WIDTH)
    for j in range(1, SLICES):
        blocks.cut[top + j] = start + _WIDTH * (j - 1)
    blocks.count = top + SLICES


@inner
def log_density(
    blocks: Record, total: float, members: float, members_variance: float, noise: float
) -> float:
    """Return the log density of `total`: the summed excess plus an error of variance `noise`."""
    top = blocks.count - SLICES
    top_share = 0.0
    for j in range(top, blocks.count):
        top_share += blocks.share[j]
    below = first = second = cumulative = density = 0.0
    log_max, others = -math.inf, max(members - 1.0, 0.0)
    for j in range(top, blocks.count):
        share, excess = blocks.share[j] / top_share, blocks.mean[j] - blocks.edge[top]
        last = j == blocks.count - 1
        variance = min(blocks.variance[j], excess * excess) if last else blocks.variance[j]
        # The others lie in the slices below, and in the part of this one below the largest.
        probability = (1.0 if last else exp(members * log(below + share))) - cumulative
        rate = members * share / (below + share)
        part = share * (1.0 / -math.expm1(-rate) - 1.0 / rate if rate > 1e-3 else 0.5)
        part = 0.0 if last else part
        mean = (first + part * excess) / (below + part)
        others_variance = (second + part * (variance + excess * excess)) / (
            below + part
        ) - mean * mean
        residual = total - excess - others * mean
        width = (
            _SMOOTHING * variance
            + others * max(others_variance, 0.0)
            + members_variance * mean * mean
        )
        width += noise
        if probability > 0.0 and width > 0.0:
            term = log(probability) + normal_log_pdf(residual, width)
            ratio = exp(-abs(term - log_max))
            density = density * ratio + 1.0 if term > log_max else density + ratio
            log_max = max(log_max, term)
        cumulative += probability
        below += share
        first += share * excess
        second += share * (variance + excess * excess)
    return log_max + log(density)
