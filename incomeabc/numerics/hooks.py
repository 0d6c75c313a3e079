"""Calls from a kernel to one chosen at run time, such as a `Target`'s log prior and likelihood.

The caller holds the callee's address as an integer, so each is compiled and cached once, whatever
it is combined with. A jitted function passed as an argument would defeat the disk cache. Addresses
belong to one process: they are never stored or pickled.
"""

import ctypes
import functools
import math
import threading
import traceback
from collections.abc import Callable
from typing import Any, NamedTuple

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from incomeabc.numerics import numba_internals
from incomeabc.numerics.arrays import Floats
from incomeabc.numerics.jit import Record, inlined, inner, kernel
from incomeabc.numerics.random import Stream

FLOAT = types.float64
FLOATS = types.float64[::1]
STREAM = types.uint64[::1]
# The caller passes `get_address(record)`, and the callee receives the record, of any dtype.
CONTEXT = types.intp
MAX_DIMENSION = 48


class Hook:
    """A signature shared by several kernels, invoked as `call(address, (first, second, ...))`."""

    def __init__(self, result: Any, *arguments: Any) -> None:
        self._result = result
        self._arguments = tuple(
            numba.from_dtype(kind) if isinstance(kind, np.dtype) else kind for kind in arguments
        )
        self.call = numba_internals.build_caller(result(*self._arguments), self._cast_arguments)

    @functools.cache  # noqa: B019 - hooks last as long as the process
    def get_address(self, function: Any, context: np.dtype | None = None) -> int:
        """Compile or load `function` for this signature, and return its address."""
        arguments = tuple(
            numba.from_dtype(context) if kind is CONTEXT else kind for kind in self._arguments
        )
        return numba_internals.get_function_address(function, self._result(*arguments))

    def _cast_arguments(self, target: Any, builder: Any, values: Any, kinds: Any) -> list[Any]:
        arguments = []
        for position, (actual, expected) in enumerate(zip(kinds, self._arguments, strict=True)):
            value = builder.extract_value(values, position)
            # An array inside a record is laid out like any other, but numba has no cast for it.
            is_nested = isinstance(actual, types.NestedArray) and actual.copy() == expected
            arguments.append(value if is_nested else target.cast(builder, value, actual, expected))
        return arguments


def get_address(data: Record | np.ndarray) -> int:
    """Return the memory address of `data`. The caller must keep `data` alive."""
    return int(np.frombuffer(data, np.uint8).ctypes.data)


_ERROR_STATUS = -1
_thread_state = threading.local()
_C_CALLBACK = ctypes.CFUNCTYPE(ctypes.c_ssize_t, *[ctypes.c_ssize_t] * 6)


def _to_array(address: int, size: int) -> Floats:
    memory: Any = (ctypes.c_double * size).from_address(address)
    return np.frombuffer(memory)


class Callback:
    """A Python function of three arrays, for `call_back`. `address` is valid while this lives."""

    def __init__(self, function: Callable[[Floats, Floats, Floats], Any]) -> None:
        def call_function(*arguments: int) -> int:
            try:
                return bool(function(*map(_to_array, arguments[::2], arguments[1::2], strict=True)))
            except BaseException as error:  # ctypes would print it and continue
                _thread_state.error = error
                if error.__cause__ is None:
                    # Raising it again from the kernel replaces its traceback.
                    error.add_note("".join(traceback.format_tb(error.__traceback__)))
                return _ERROR_STATUS

        self._pointer = _C_CALLBACK(call_function)
        self.address = ctypes.cast(self._pointer, ctypes.c_void_p).value


class _CallbackError(Exception):
    """A proxy whose constructor returns the callback's error: kernels can raise only a class."""

    def __new__(cls) -> Any:
        return _thread_state.error


@intrinsic
def _call_c(typing: Any, address: Any, integers: Any) -> Any:
    def generate_code(target: Any, builder: Any, _: Any, values: Any) -> Any:
        operands = [builder.extract_value(values[1], k) for k in range(len(integers))]
        kind = ir.FunctionType(values[0].type, [value.type for value in operands])
        return builder.call(builder.inttoptr(values[0], kind.as_pointer()), operands)

    return types.intp(types.intp, integers), generate_code


@inner
def call_back(address: int, first: Floats, second: Floats, third: Floats) -> bool:
    """Call the `Callback` at `address` from a kernel, and return whether its result is true."""
    starts = first.ctypes.data, second.ctypes.data, third.ctypes.data
    status = _call_c(
        address, (starts[0], first.size, starts[1], second.size, starts[2], third.size)
    )
    if status == _ERROR_STATUS:
        raise _CallbackError
    return status == 1


LOG_PRIOR = Hook(FLOAT, CONTEXT, FLOATS)
# (context, position, stream, floor) to a log-likelihood, or the log of an unbiased estimate of
# one. A value certain to be below `floor` may be returned early as -inf.
LOG_LIKELIHOOD = Hook(FLOAT, CONTEXT, FLOATS, STREAM, FLOAT)
_call_prior, _call_likelihood = LOG_PRIOR.call, LOG_LIKELIHOOD.call


class Target(NamedTuple):
    prior_address: int
    likelihood_address: int
    context: int


def make_target(log_prior: Any, log_likelihood: Any, context: Record) -> Target:
    """Build a Target. The caller must keep `context` alive while the target is in use."""
    return Target(
        LOG_PRIOR.get_address(log_prior, context.dtype),
        LOG_LIKELIHOOD.get_address(log_likelihood, context.dtype),
        get_address(context),
    )


@inlined
def evaluate_prior(target: Target, position: Floats) -> float:
    return _call_prior(target.prior_address, (target.context, position))


@inlined
def evaluate_likelihood(target: Target, position: Floats, stream: Stream, floor: float) -> float:
    value = _call_likelihood(target.likelihood_address, (target.context, position, stream, floor))
    return value if value < math.inf else -math.inf


def evaluate_target(
    target: Target, positions: Floats, stream: Stream | None = None, floor: float = -math.inf
) -> tuple[Floats, Floats]:
    """Return each row's log prior and log-likelihood. Both are -inf where the log prior is."""
    log_prior, log_likelihood = np.empty((2, len(positions)))
    stream = np.zeros(1, np.uint64) if stream is None else stream
    rows = np.ascontiguousarray(positions)
    _evaluate_rows(target, rows, stream, floor, log_prior, log_likelihood)
    return log_prior, log_likelihood


@kernel
def _evaluate_rows(
    target: Target,
    positions: Floats,
    stream: Stream,
    floor: float,
    prior: Floats,
    log_likelihood: Floats,
) -> None:
    for i in range(positions.shape[0]):
        prior[i] = evaluate_prior(target, positions[i])
        log_likelihood[i] = -math.inf
        if prior[i] > -math.inf:
            log_likelihood[i] = evaluate_likelihood(target, positions[i], stream, floor)
