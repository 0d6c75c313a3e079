"""Tuning of the C allocator's reuse of freed memory."""

import functools

import numpy as np


@functools.cache
def raise_trim_threshold() -> None:
    """Stop glibc from returning each small fit's arrays to the system, which causes page faults.

    After freeing one large block, glibc retains up to twice that size. Without this, computing a
    new measure from 400 stored table fits takes 30% longer.
    """
    np.empty(16 << 20, np.uint8)
