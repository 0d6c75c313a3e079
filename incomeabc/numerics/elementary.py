"""Polynomial exp and log, accurate to about 1e-14. Unlike the C library's, they vectorise.

The `fast_` and `_float32` variants trade accuracy for speed, in loops that they dominate.
"""

import math

import numpy as np

from incomeabc.numerics.arrays import Floats
from incomeabc.numerics.jit import inlined, reduction

_LOG2_HIGH = 0.6931471803691238  # its low bits are zero, so multiples of it are exact
_LOG2_LOW = 1.9082149292705877e-10
_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest integer in the low bits
_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD
_EXP_TERMS = tuple(1 / math.factorial(k) for k in range(11, -1, -1))
_ATANH_TERMS = tuple(2 / k for k in range(17, 0, -2))
_FAST_EXP_TERMS = tuple(1 / math.factorial(k) for k in range(10))
_SINGLE_ROUNDER = np.float32(1.5 * 2.0**23)
_SINGLE_TERMS = tuple(np.float32(math.log(2) ** k / math.factorial(k)) for k in range(7))
_SINGLE_LOG2_E = np.float32(1 / math.log(2))
_FAST_ATANH_TERMS = tuple(2 / k for k in range(1, 15, 2))
_ONE, _SQRT_HALF, _TWO_TO_52 = np.array([1.0, 0.5**0.5, 2.0**52]).view(np.uint64)
_SHIFT = np.uint64(52)
_MANTISSA = np.uint64(2**52 - 1)


@inlined
def exp(x: float) -> float:
    """Return e^x, saturating at exp(±708) where the C library would return 0 or inf."""
    x = -708.0 if x < -708.0 else x
    x = 708.0 if x > 708.0 else x
    shifted = x * (1 / math.log(2)) + _ROUNDER
    exponent = shifted - _ROUNDER
    remainder = x - exponent * _LOG2_HIGH - exponent * _LOG2_LOW
    total = 0.0
    for term in _EXP_TERMS:
        total = total * remainder + term
    return total * np.int64((np.float64(shifted).view(np.int64) + 1023) << 52).view(np.float64)


@inlined
def log(x: float) -> float:
    """Return log `x` for `x` ≥ 0, saturating near ±709 at 0 and inf. NaN propagates."""
    bits = np.float64(x).view(np.int64)
    exponent = (bits - _SQRT_HALF_BITS) >> 52
    mantissa = np.int64(bits - (exponent << 52)).view(np.float64)
    ratio = (mantissa - 1.0) / (mantissa + 1.0)
    square = ratio * ratio
    total = 0.0
    for term in _ATANH_TERMS:
        total = total * square + term
    return np.int32(exponent) * math.log(2) + ratio * total if x >= 0.0 else math.nan


@inlined
def log1p(x: float) -> float:
    rounded = 1.0 + x
    return log(rounded) + (x - (rounded - 1.0)) / rounded


@inlined
def softplus(x: float) -> float:
    """log(1 + e^x)."""
    return (x if x > 0.0 else 0.0) + log1p(exp(-abs(x)))


@inlined
def logit(share: float) -> float:
    return math.log(share / (1.0 - share))


@inlined
def expit(x: float) -> float:
    return 1.0 / (1.0 + exp(-x))


@reduction
def dot(first: Floats, second: Floats) -> float:
    total = 0.0
    for i in range(first.size):
        total += first[i] * second[i]
    return total


@inlined
def fast_exp(x: float) -> float:
    """Return e^x with a relative error of 1e-11. `x` must lie within ±700."""
    shifted = x * (1 / math.log(2)) + _ROUNDER
    r, c = x - (shifted - _ROUNDER) * math.log(2), _FAST_EXP_TERMS
    square = r * r
    fourth = square * square
    # Estrin's scheme, whose products are independent and so run in parallel.
    higher = (c[4] + c[5] * r) + square * (c[6] + c[7] * r) + fourth * (c[8] + c[9] * r)
    series = (1.0 + r + square * (c[2] + c[3] * r)) + fourth * higher
    exponent = np.float64(shifted).view(np.int64) << 52
    return np.int64(np.float64(series).view(np.int64) + exponent).view(np.float64)


@inlined
def exp_float32(x: np.float32) -> np.float32:
    """Return e^x in single precision, to 4e-7 plus the last bit of `x`. `x` must lie within ±80."""
    shifted = x * _SINGLE_LOG2_E + _SINGLE_ROUNDER
    r, c = x * _SINGLE_LOG2_E - (shifted - _SINGLE_ROUNDER), _SINGLE_TERMS
    square = r * r
    higher = (c[2] + c[3] * r) + square * (c[4] + c[5] * r + square * c[6])
    series = c[0] + c[1] * r + square * higher
    exponent = np.int32(np.float32(shifted).view(np.int32) << 23)
    return np.int32(np.float32(series).view(np.int32) + exponent).view(np.float32)


@inlined
def fast_log(x: float) -> float:
    """Return log|x| to 1e-12. The result is about −709 at zero, and 710 at inf and NaN."""
    shifted = np.float64(abs(x)).view(np.uint64) + (_ONE - _SQRT_HALF)
    exponent = np.uint64(shifted >> _SHIFT | _TWO_TO_52).view(np.float64) - (2.0**52 + 1023)
    mantissa = np.uint64((shifted & _MANTISSA) + _SQRT_HALF).view(np.float64)
    ratio, c = (mantissa - 1.0) / (mantissa + 1.0), _FAST_ATANH_TERMS
    square = ratio * ratio
    fourth = square * square
    higher = c[2] + c[3] * square + fourth * (c[4] + c[5] * square + fourth * c[6])
    return exponent * math.log(2) + ratio * (c[0] + c[1] * square + fourth * higher)
