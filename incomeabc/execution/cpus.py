"""The CPU count and thread limits of a job. It is imported before NumPy, so it must not load it."""

import os

lazy import joblib

# BLAS summation order depends on the thread count. One thread keeps draws reproducible.
SINGLE_BLAS_THREAD_ENV = dict.fromkeys(
    (
        "OMP_NUM_THREADS",
        "OPENBLAS_NUM_THREADS",
        "MKL_NUM_THREADS",
        "BLIS_NUM_THREADS",
        "VECLIB_MAXIMUM_THREADS",
    ),
    "1",
)
# For workers, which already occupy one CPU each.
SINGLE_THREAD_ENV = SINGLE_BLAS_THREAD_ENV | {"NUMBA_NUM_THREADS": "1", "POLARS_MAX_THREADS": "1"}


def count_available_cpus() -> int:
    """Return the minimum of the CPU affinity, the container quota and the Slurm allocation."""
    for name in ("SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE"):
        allotted = os.environ.get(name, "")
        if allotted.isdecimal() and int(allotted) > 0:
            return min(joblib.cpu_count(), int(allotted))
    return joblib.cpu_count()
