"""Suppression of NumPy's floating-point warnings.

Overflow and NaN are ordinary values here: a measure that does not exist is NaN, and each result
reports it with its cause. NumPy's own warning would name only a line of source code.
"""

import warnings
from collections.abc import Callable

lazy import numpy as np


def ignore_float_errors[**P, R](function: Callable[P, R]) -> Callable[P, R]:
    """Decorate an entry point, so that NumPy's error state is `ignore` while it runs."""
    return np.errstate(all="ignore")(function)


def ignore_empty_slice_warnings() -> None:
    """Filter the warnings of `np.nanmean` and similar, which `np.errstate` does not control.

    The filter is global, so only a process that this package started may call this.
    """
    message = "Mean of empty slice|All-NaN (slice|axis)|Degrees of freedom <= 0"
    warnings.filterwarnings("ignore", message, RuntimeWarning)
