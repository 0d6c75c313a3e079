"""The location of the public data files that benchmarks read."""

import os
import sys
from pathlib import Path

_DIRECTORY = os.environ.get("INCOMEABC_REFERENCE_DATA", "")
HAS_REFERENCE_DATA = bool(_DIRECTORY)


def get_reference_directory() -> Path:
    """Return the directory that INCOMEABC_REFERENCE_DATA names, or exit if it is unset."""
    if not HAS_REFERENCE_DATA:
        sys.exit("Set INCOMEABC_REFERENCE_DATA to the directory of public data files.")
    return Path(_DIRECTORY)
