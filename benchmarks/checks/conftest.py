"""Slow checks, run by `make checks`. `fast_tests` is the module of tests/ that a file extends."""

from tests.conftest import _run_tasks_in_process, project, reference_data  # noqa: F401
