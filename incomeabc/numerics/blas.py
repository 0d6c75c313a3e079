"""Single-threaded BLAS, since its summation order depends on the thread count."""

import functools
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

import numpy  # noqa: F401 - its BLAS must be loaded before the library scan
from threadpoolctl import ThreadpoolController


@contextmanager
def set_single_threaded() -> Iterator[None]:
    controller = _get_controller(len(sys.modules))
    # Nested calls are the usual case, and `limit` would add 2% to a table's fit.
    is_limited = all(library.num_threads == 1 for library in controller.lib_controllers)
    with nullcontext() if is_limited else controller.limit(limits=1):
        yield


@functools.lru_cache(maxsize=1)
def _get_controller(module_count: int) -> ThreadpoolController:
    """Cache the library scan, which takes a quarter of the time of a table's fit.

    `module_count` invalidates the cache, since an import can load another BLAS.
    """
    return ThreadpoolController().select(user_api="blas")
