"""The JIT policy. Kernels never allocate: callers pass in their workspace.

That avoids numba's reference counting, which would cost more than the arithmetic. Workspace and
settings are passed as NumPy records, which a kernel receives as a single pointer.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from incomeabc.numerics.numba_internals import compile_entry_point, compile_part

# A NumPy record. Its fields read as attributes, but in Python not those named like a method.
Record = Any

# These omit the flags that assume finite values: -inf is a valid log density.
_FASTMATH = {"contract", "nsz"}


def kernel[F: Callable[..., Any]](function: F) -> F:
    """Compile `function` so that Python can call it."""
    return compile_entry_point(function, _FASTMATH)


def driver[F: Callable[..., Any]](function: F) -> F:
    """Compile a large kernel whose time is spent in the kernels and reductions that it calls.

    Those stay vectorised. Its other loops are not, so it compiles much faster.
    """
    return compile_entry_point(function, _FASTMATH, is_driver=True)


def inner[F: Callable[..., Any]](function: F) -> F:
    """Compile `function` for calls from compiled functions and hooks only."""
    return compile_part(function, _FASTMATH)


def inlined[F: Callable[..., Any]](function: F) -> F:
    """Compile a small inner function that is inlined, so that its callers' loops vectorise."""
    return compile_part(function, _FASTMATH, inline=True)


def reduction[F: Callable[..., Any]](function: F) -> F:
    """Compile an inner function whose sums may be reassociated, so that they vectorise."""
    return compile_part(function, _FASTMATH | {"reassoc"})


def build_dtype(**fields: Any) -> np.dtype:
    """Build a record dtype. Each field is a type, another dtype, or a float array's shape."""

    def to_field_type(kind: Any) -> Any:
        if isinstance(kind, int) or (isinstance(kind, tuple) and isinstance(kind[0], int)):
            return (np.float64, kind)
        return kind

    return np.dtype([(name, to_field_type(kind)) for name, kind in fields.items()], align=True)


def make_record(fields: np.dtype, **values: Any) -> Record:
    """Return a zeroed record with `values` set. An array fills the start of its field."""
    record = np.zeros(1, fields).view(np.recarray)[0]
    for name, value in values.items():
        if np.ndim(value):
            record[name][: len(value)] = value
        else:
            record[name] = value
    return record
