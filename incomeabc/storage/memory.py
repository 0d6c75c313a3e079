"""Garbage collector control for bulk object creation."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def suppress_gc() -> Iterator[None]:
    """Disable garbage collection, which would dominate work that creates no garbage."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
