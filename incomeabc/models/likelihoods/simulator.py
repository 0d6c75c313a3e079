"""The ABC likelihood, a kernel of the distance from simulated to observed groups, and two
simulators of n respondents' group sums: a NumPy reference, and one whose time barely depends on n.

The ranks 1..n are cut into blocks, which shrink to single records at both ends. The order
statistics at the cuts are drawn exactly, as normalised sums of gamma variates. Given its edges, a
block's other records are independent, and their sum is drawn from a normal.

The top groups are drawn first. They dominate the distance, which allows early rejection.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numba import types

from incomeabc.data.types import Groups
from incomeabc.errors import SpecError, UnitError
from incomeabc.measures.sample import Sample
from incomeabc.models.compiled_model import COMPILED_MODEL, MAX_SEGMENTS, fill_reported_incomes
from incomeabc.models.integration import MAX_BLOCKS
from incomeabc.models.likelihoods.posterior import Likelihood
from incomeabc.models.parametric import Model, draw_respondents
from incomeabc.numerics.arrays import Floats, Ints
from incomeabc.numerics.hooks import (
    CONTEXT,
    FLOAT,
    FLOATS,
    STREAM,
    Callback,
    Hook,
    call_back,
    get_address,
)
from incomeabc.numerics.jit import Record, build_dtype, inlined, inner, make_record, reduction
from incomeabc.numerics.random import Stream, draw_gamma, draw_uniform, fill_gamma, fill_normal

# (model, simulator context, stream, out, observed, limit). Fills `out` with each group's total
# income divided by n. May return False once Σ|out − observed| exceeds `limit`.
SIMULATE = Hook(types.boolean, COMPILED_MODEL, CONTEXT, STREAM, FLOATS, FLOATS, FLOAT)
_call_simulate = SIMULATE.call

_GROWTH = 1.45
_MAX_TOP_BLOCKS = 30  # in the part that is drawn first
_LANES = 8  # loop lengths are padded to a multiple of this, to avoid scalar remainders
_CAPACITY = MAX_BLOCKS + 200
_POINTS = 2 * _CAPACITY + 3 * (MAX_SEGMENTS + 1) + _LANES

# Consecutive groups. Edge j is the order statistic below block j, and ends block j − 1.
_PART = build_dtype(
    blocks=int,
    gaps=int,  # one more than the blocks when the part ends above the largest record
    groups=int,
    size=_CAPACITY,
    # Per boundary of the groups: its edge, and the part of that record which lies above it.
    edge=(np.uint64, _CAPACITY),
    upper_fraction=_CAPACITY,
    gap=_CAPACITY,
    below=_CAPACITY,  # each edge's rank
    mean=_CAPACITY,
    variance=_CAPACITY,
    noise=_CAPACITY,
    # Points alternate between edges and midpoints. Three for each kink follow.
    odds=_POINTS,
    logit=_POINTS,
    income=_POINTS,
    kink_block=(np.int64, MAX_SEGMENTS + 1),
    kink_share=MAX_SEGMENTS + 1,
)
_FAST = build_dtype(n=float, lower_count=float, lower=_PART, upper=_PART)
_NUMPY_CONTEXT = build_dtype(callback=int, seed=1)
_ABC = build_dtype(
    simulate=int,
    simulator=int,
    groups=int,
    by_shares=bool,
    tau=float,
    repeats=int,
    # Each group's income per member of the sample, or with `by_shares` the cumulative shares.
    observed=MAX_BLOCKS,
    simulated=MAX_BLOCKS,  # from the latest simulation
    share_mask=MAX_BLOCKS,  # 1 for each share included in the distance
)


@dataclass(frozen=True)
class Simulator:
    kernel: Any
    context: Record
    seconds: float  # approximate cost per sample, which sets the checkpoint interval
    keep_alive: Any = None


def build_fast_simulator(ranks: Floats, n: int) -> Simulator:
    """Build a simulator for the cumulative shares `ranks`. A boundary record is split pro rata."""
    boundaries = np.round(np.append(0.0, ranks) * n, 6)
    records = np.ceil(boundaries).astype(np.int64)
    cuts = np.append(0, _compute_cuts(records, n))
    edges = np.searchsorted(cuts, records)
    split = min(int(np.searchsorted(edges, edges[-1] - _MAX_TOP_BLOCKS)), ranks.size - 1)
    split = split if edges[split] >= _MAX_TOP_BLOCKS else 0

    def build_part(first: int, last: int) -> Record:
        sizes = np.diff(cuts[edges[first] : edges[last] + 1])
        return make_record(
            _PART,
            blocks=sizes.size,
            gaps=sizes.size + (last == ranks.size),
            groups=last - first,
            size=np.append(sizes, np.ones(_CAPACITY - sizes.size)),
            edge=edges[first : last + 1] - edges[first],
            upper_fraction=(records - boundaries)[first : last + 1],
            odds=np.ones(_POINTS),
        )

    parts = {"lower": build_part(0, split), "upper": build_part(split, ranks.size)}
    context = make_record(_FAST, n=n, lower_count=records[split], **parts)
    return Simulator(_draw_sample, context, 2e-8 * cuts.size + 1e-6)


def _compute_cuts(boundaries: Ints, n: int) -> Ints:
    """Return `boundaries` plus the minimum number of cuts that keep each block narrow."""

    def scale_rank(rank: Any) -> Any:
        """Return the log odds of `rank`, to the base _GROWTH."""
        return np.log(rank / (n + 1 - rank)) / math.log(_GROWTH)

    fixed = np.unique(np.clip(np.r_[1:4, boundaries, n - 2 : n + 1], 1, n))
    ends = scale_rank(fixed)
    steps = np.ceil(np.diff(ends) - 1e-9).astype(int)
    segments = map(np.linspace, ends[:-1], ends[1:], steps + 1, strict=True)
    between = np.concatenate([[], *segments])
    inner_cuts = np.rint((n + 1) / (1 + _GROWTH**-between)).astype(np.int64)
    return np.union1d(fixed, inner_cuts)


@inner
def _draw_sample(
    model: Record, sample: Record, stream: Stream, out: Floats, observed: Floats, limit: float
) -> bool:
    split, boundary = sample.lower.groups, 0.0
    if split:
        below = draw_gamma(stream, sample.lower_count)
        boundary = below / (below + draw_gamma(stream, sample.n + 1.0 - sample.lower_count))
    _draw_part(model, sample.upper, stream, out[split:], boundary, np.float64(1.0), sample.n)
    if not split:
        return True
    distance = 0.0
    for k in range(np.uint64(split), np.uint64(out.size)):
        distance += abs(out[k] - observed[k])
    if distance > limit:
        return False
    _draw_part(model, sample.lower, stream, out[:split], np.float64(0.0), boundary, sample.n)
    return True


@inlined
def _pad_count(count: int) -> int:
    return (count + _LANES - 1) // _LANES * _LANES


@inlined
def _compute_moments(low: float, middle: float, high: float) -> tuple[float, float]:
    """Return the mean and variance of the parabola through a block's edges and midpoint."""
    curvature = low - 2.0 * middle + high
    variance = (high - low) ** 2 * (1 / 12) + curvature * curvature * (1 / 45)
    return middle + curvature * (1 / 6), variance


@inlined
def _draw_ranks(part: Record, stream: Stream, low: float, high: float) -> None:
    """Draw the edges' ranks in [`low`, `high`], and fill in the odds of edges and midpoints."""
    gaps = _pad_count(part.gaps)
    fill_gamma(stream, part.size[:gaps], part.gap[:gaps])
    total = 0.0
    for j in range(part.gaps):
        total += part.gap[j]
        part.below[j + 1] = total
    scale, part.below[0] = (high - low) / total, 0.0
    for j in range(_pad_count(part.blocks + 1)):
        above = 1.0 - high + scale * (total - part.below[j])
        below, half = low + scale * part.below[j], 0.5 * scale * part.gap[j]
        part.below[j] = below
        part.odds[2 * j], part.odds[2 * j + 1] = below / above, (below + half) / (above - half)
    if low == 0.0:
        # No record has rank zero, and the first block contains a single record.
        part.odds[0] = part.odds[1]


@inlined
def _add_kinks(model: Record, part: Record) -> int:
    """Add three points for each block that contains a kink. Return the padded point count."""
    index = 2 * part.blocks + 1
    for k in range(model.kink_count):
        kink = 1.0 / (1.0 + math.exp(-model.reported_kink[k]))
        j = -1
        if part.below[0] < kink < part.below[part.blocks]:
            for edge in range(part.blocks):
                j += part.below[edge] < kink
            low, high = part.below[j], part.below[j + 1]
            part.kink_share[k] = (kink - low) / (high - low)
            for rank in (0.5 * (low + kink), kink, 0.5 * (kink + high)):
                part.odds[index] = rank / (1.0 - rank)
                index += 1
        part.kink_block[k] = j
    for padding in range(index, _pad_count(index)):
        part.odds[padding] = part.odds[index - 1]
    return _pad_count(index)


@inlined
def _correct_kink_moments(model: Record, part: Record) -> None:
    index, income = 2 * part.blocks + 1, part.income
    for k in range(model.kink_count):
        j, share = part.kink_block[k], part.kink_share[k]
        if j >= 0:
            low, low_variance = _compute_moments(income[2 * j], income[index], income[index + 1])
            high, high_variance = _compute_moments(
                income[index + 1], income[index + 2], income[2 * j + 2]
            )
            within = share * low_variance + (1.0 - share) * high_variance
            others = part.size[j] - 1.0
            part.mean[j] = income[2 * j + 2] + others * (high + share * (low - high))
            part.variance[j] = others * (within + share * (1.0 - share) * (high - low) ** 2)
            index += 3


@inner
def _draw_part(
    model: Record, part: Record, stream: Stream, out: Floats, low: float, high: float, n: float
) -> None:
    _draw_ranks(part, stream, low, high)
    points, income = _add_kinks(model, part), part.income
    fill_reported_incomes(model, part.odds[:points], part.logit[:points], income[:points])
    for j in range(_pad_count(part.blocks)):
        mean, variance = _compute_moments(income[2 * j], income[2 * j + 1], income[2 * j + 2])
        others = part.size[j] - 1.0
        part.mean[j], part.variance[j] = income[2 * j + 2] + others * mean, others * variance
    _correct_kink_moments(model, part)
    carry = part.upper_fraction[0] * income[0]
    for k in range(part.groups):
        total, variance, end = carry, 0.0, part.edge[k + 1]
        block = part.edge[k]
        while block < end:
            total += part.mean[block]
            variance += part.variance[block]
            block += np.uint64(1)
        carry = part.upper_fraction[k + 1] * income[end + end]
        out[k], part.gap[k] = total - carry, variance
    fill_normal(stream, part.noise[: 2 * _pad_count((part.groups + 1) // 2)])
    per_member = 1.0 / n
    for k in range(part.groups):
        out[k] = (out[k] + math.sqrt(part.gap[k]) * part.noise[k]) * per_member


def draw_groups(
    model: Model, theta: Floats, ranks: Floats, n: int, rng: np.random.Generator
) -> Floats:
    """Simulate `n` respondents and return each group's total income divided by `n`."""
    reported = np.sort(draw_respondents(model, theta, n, rng)[1])
    return np.diff(Sample(reported, np.ones(n)).compute_income_below(ranks), prepend=0.0)


def build_numpy_simulator(model: Model, ranks: Floats, n: int) -> Simulator:
    """Wrap `draw_groups` in a callback for the compiled samplers."""

    def draw_sample(theta: Floats, seed: Floats, out: Floats) -> bool:
        rng = np.random.default_rng(int(seed[0] * 2**53))
        try:
            with np.errstate(all="ignore"):
                out[:] = draw_groups(model, theta, ranks, n, rng)
        except SpecError, UnitError:  # these parameters cannot be simulated
            return False
        return True

    callback = Callback(draw_sample)
    context = make_record(_NUMPY_CONTEXT, callback=callback.address)
    return Simulator(_draw_numpy_sample, context, 2e-7 * n + 3e-4, callback)


@inner
def _draw_numpy_sample(
    model: Record, context: Record, stream: Stream, out: Floats, observed: Floats, limit: float
) -> bool:
    context.seed[0] = draw_uniform(stream)
    return call_back(context.callback, model.theta[:], context.seed[:], out)


def build_abc_likelihood(
    data: Groups,
    simulator: Simulator,
    *,
    by_shares: bool,
    share_mask: Floats | None = None,
    tau: float | None = None,
    repeats: int = 1,
) -> Likelihood:
    """Build the log of a Gaussian kernel averaged over `repeats` simulations (Silva 2023, 4.2).

    Without `tau`, the value is the negated distance: Σ|ΔGLC|, or with `by_shares` the maximum
    difference in cumulative income shares (Kobayashi and Kakamu 2019, 2.3).
    """
    assert data.income_share is not None
    group_count = data.income_share.size
    context = make_record(
        _ABC,
        simulate=SIMULATE.get_address(simulator.kernel, simulator.context.dtype),
        simulator=get_address(simulator.context),
        groups=group_count,
        by_shares=by_shares,
        tau=tau or 0.0,
        repeats=repeats,
        observed=np.cumsum(data.income_share) if by_shares else data.means * data.population_share,
        share_mask=np.ones(group_count - 1) if share_mask is None else share_mask,
    )
    return Likelihood(_compute_log_likelihood, context, simulator)


@reduction
def _compute_l1_distance(abc: Record) -> float:
    total = 0.0
    for k in range(abc.groups):
        total += abs(abc.simulated[k] - abc.observed[k])
    return total


@inlined
def _compute_max_distance(abc: Record) -> float:
    cumulative = 0.0
    for k in range(abc.groups):
        cumulative += abc.simulated[k]
        abc.simulated[k] = cumulative
    distance = 0.0 if 0.0 < cumulative < math.inf else math.inf
    for k in range(abc.groups):
        abc.simulated[k] /= cumulative
        distance = max(distance, abc.share_mask[k] * abs(abc.simulated[k] - abc.observed[k]))
    return distance


@inner
def _compute_log_likelihood(model: Record, abc: Record, stream: Stream, floor: float) -> float:
    simulated, observed = abc.simulated[: abc.groups], abc.observed[: abc.groups]
    limit = math.inf
    if abc.repeats == 1 and not abc.by_shares:
        limit = abc.tau * math.sqrt(max(-2.0 * floor, 0.0)) if abc.tau else -floor
    log_max, total = -math.inf, 0.0
    for _ in range(abc.repeats):
        arguments = model, abc.simulator, stream, simulated, observed, limit
        if not _call_simulate(abc.simulate, arguments):
            return -math.inf
        distance = _compute_max_distance(abc) if abc.by_shares else _compute_l1_distance(abc)
        if abc.tau == 0.0:
            return -distance
        log_kernel = -0.5 * (distance / abc.tau) ** 2
        if abc.repeats == 1:
            return log_kernel
        new_max = max(log_max, log_kernel)
        total = total * math.exp(log_max - new_max) + math.exp(log_kernel - new_max)
        log_max = new_max
    return log_max + math.log(total / abc.repeats)
