"""Random variates for kernels, from SplitMix64 (Steele, Lea and Flood 2014).

Its n-th number is a hash of n, so arrays fill in vector lanes, and the state to checkpoint is
one integer.

Truncated normals follow Robert (1995). No distribution function is inverted, so they are exact
however far into a tail the bounds lie.
"""

import math

import numpy as np
from numpy.typing import NDArray

from incomeabc.numerics.arrays import Floats
from incomeabc.numerics.elementary import exp, log
from incomeabc.numerics.jit import inlined, inner

Stream = NDArray[np.uint64]

_STEP = np.uint64(0x9E3779B97F4A7C15)
_SINE_TERMS = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(7, -1, -1))
_COSINE_TERMS = tuple((-1) ** k / math.factorial(2 * k) for k in range(7, -1, -1))
# Limits of efficient uniform proposals: a width around zero, and a log-density drop in a tail.
_MAX_WIDTH, _MAX_DROP = 3.2, 1.6


def create_stream(source: np.random.Generator) -> Stream:
    return source.integers(2**64, size=1, dtype=np.uint64)


@inlined
def allocate_numbers(stream: Stream, count: int) -> np.uint64:
    """Advance `stream` by `count` numbers, and return its previous state."""
    start = stream[0]
    stream[0] = start + np.uint64(count) * _STEP
    return start


@inlined
def _generate_bits(start: np.uint64, offset: int) -> np.uint64:
    z = start + np.uint64(offset + 1) * _STEP
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@inlined
def _to_uniform(bits: np.uint64) -> float:
    """Convert the top 52 of `bits` to a number strictly between 0 and 1."""
    one_to_two = np.uint64((bits >> np.uint64(12)) | np.uint64(0x3FF << 52)).view(np.float64)
    return one_to_two - (1.0 - 2.0**-53)


@inlined
def _to_normal_pair(bits: np.uint64) -> tuple[float, float]:
    """Apply the Box-Muller transform. The radius uses the high bits, and the angle the low 24."""
    radius = math.sqrt(-2.0 * log(_to_uniform(bits)))
    half_angle = (_to_uniform(bits << np.uint64(40)) - 0.5 + 2.0**-25) * math.pi
    square = half_angle * half_angle
    sine = cosine = 0.0
    for term in _SINE_TERMS:
        sine = sine * square + term
    for term in _COSINE_TERMS:
        cosine = cosine * square + term
    sine *= half_angle
    return radius * (cosine - sine) * (cosine + sine), 2.0 * radius * sine * cosine


@inlined
def get_uniform(start: np.uint64, offset: int) -> float:
    """Return the uniform at `offset` in the block that `allocate_numbers` returned as `start`."""
    return _to_uniform(_generate_bits(start, offset))


@inlined
def draw_uniform(stream: Stream) -> float:
    return get_uniform(allocate_numbers(stream, 1), 0)


@inner
def draw_category(stream: Stream, probabilities: Floats) -> int:
    """Draw an index by `probabilities`, which sum to one."""
    index, remaining = 0, draw_uniform(stream)
    while index < probabilities.size - 1 and remaining > probabilities[index]:
        remaining -= probabilities[index]
        index += 1
    return index


@inner
def draw_normal(stream: Stream) -> float:
    return _to_normal_pair(_generate_bits(allocate_numbers(stream, 1), 0))[0]


@inner
def fill_normal(stream: Stream, out: Floats) -> None:
    pairs = out.size // 2
    start = allocate_numbers(stream, pairs)
    for i in range(pairs):
        out[2 * i], out[2 * i + 1] = _to_normal_pair(_generate_bits(start, i))
    if out.size % 2:
        out[-1] = draw_normal(stream)


@inlined
def _try_gamma(shape: float, gaussian: float, u: float) -> float:
    """Make one Marsaglia and Tsang (2000) attempt for `shape` ≥ 1. Return −1 on rejection."""
    d = shape - 1.0 / 3.0
    root = 1.0 + gaussian / math.sqrt(9.0 * d)
    cube = root * root * root
    accepted = log(u) < 0.5 * gaussian * gaussian + d * (1.0 - cube + log(cube))
    return d * cube if accepted else -1.0


@inner
def draw_gamma(stream: Stream, shape: float) -> float:
    """Draw a gamma variate of unit scale, for `shape` ≥ 1."""
    draw = -1.0
    while draw <= 0.0:
        draw = _try_gamma(shape, draw_normal(stream), draw_uniform(stream))
    return draw


@inner
def fill_gamma(stream: Stream, shapes: Floats, out: Floats) -> None:
    """Fill `out` with gamma variates: vectorised first attempts, then scalar retries."""
    fill_normal(stream, out)
    start = allocate_numbers(stream, out.size)
    for i in range(out.size):
        out[i] = _try_gamma(shapes[i], out[i], get_uniform(start, i))
    for i in range(out.size):
        if out[i] <= 0.0:
            out[i] = draw_gamma(stream, shapes[i])


@inlined
def should_accept(stream: Stream, log_drop: float) -> bool:
    """Return True with probability exp(−log_drop). A squeeze test usually avoids the exp."""
    u = draw_uniform(stream)
    return u <= 1.0 - log_drop or u <= exp(-log_drop)


@inner
def fill_truncated_normal(stream: Stream, lower: Floats, upper: Floats, out: Floats) -> None:
    """Fill `out` with truncated normals: vectorised first attempts, then scalar retries."""
    fill_normal(stream, out)
    start = allocate_numbers(stream, 2 * out.size)
    for i in range(out.size):
        low, high = lower[i], upper[i]
        peak = min(max(low, 0.0), high)
        proposal = low + (high - low) * get_uniform(start, 2 * i)
        density_ratio = exp(0.5 * (peak - proposal) * (peak + proposal))
        is_accepted = get_uniform(start, 2 * i + 1) <= density_ratio
        draw = (proposal if is_accepted else math.nan) if high - low < _MAX_WIDTH else out[i]
        out[i] = draw if (low <= draw) & (draw <= high) else math.nan
    for i in range(out.size):
        if math.isnan(out[i]):
            out[i] = _draw_truncated_normal(stream, lower[i], upper[i])


@inner
def _draw_truncated_normal(stream: Stream, lower: float, upper: float) -> float:
    """Draw a standard normal in [`lower`, `upper`]. Return NaN if the bounds are not ordered."""
    if not lower < upper:
        return lower if lower == upper else math.nan
    sign = 1.0
    if upper <= 0.0:
        sign, lower, upper = -1.0, -upper, -lower
    width, peak = upper - lower, max(lower, 0.0)
    if width < _MAX_WIDTH and (lower < 0.0 or width * (lower + upper) < 2 * _MAX_DROP):
        while True:
            draw = lower + width * draw_uniform(stream)
            if should_accept(stream, 0.5 * (draw - peak) * (draw + peak)):
                return sign * draw
    if lower < 0.0:
        while True:
            draw = draw_normal(stream)
            if lower <= draw <= upper:
                return draw
    # The best exponential proposal has the rate lower + gap, and the mean excess gap.
    gap = 2.0 / (lower + math.sqrt(lower * lower + 4.0))
    while True:
        excess = -gap * log(draw_uniform(stream))
        if excess <= width and should_accept(stream, 0.5 * (excess - gap) ** 2):
            return sign * (lower + excess)
