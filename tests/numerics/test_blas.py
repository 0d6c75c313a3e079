"""The limit on the threads of BLAS."""

import subprocess
import sys


def test_thread_limit_applies_to_late_loaded_blas():
    script = """
from threadpoolctl import threadpool_info, threadpool_limits
from incomeabc.numerics.blas import set_single_threaded
def get_counts():
    return {info["num_threads"] for info in threadpool_info() if info["user_api"] == "blas"}
with set_single_threaded(): pass
import scipy.linalg
threadpool_limits(2)
before = get_counts()
with set_single_threaded(): assert get_counts() <= {1}
assert get_counts() == before
"""
    subprocess.run([sys.executable, "-c", script], check=True)
