"""A real Dask scheduler and workers, as processes that listen on 127.0.0.1 only."""

import json
import os
import signal
import subprocess
import sys
from contextlib import contextmanager, suppress
from pathlib import Path

from tests.runs.toy import wait_until


@contextmanager
def start_dask_cluster(directory, workers):
    """Yields the scheduler's address and process. The workers restart when they die."""
    settings = {
        "PYTHONPATH": str(Path(__file__).parents[2]),
        "DASK_TEMPORARY_DIRECTORY": str(directory),
        "DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES": "0",
    }
    scheduler_file = directory / "scheduler.json"
    loopback_options = [
        "--host",
        "127.0.0.1",
        "--no-dashboard",
        "--dashboard-address",
        "127.0.0.1:0",
    ]
    processes = []

    def start_process(*arguments):
        command = [
            sys.executable,
            "-m",
            "dask",
            *arguments,
            *loopback_options,
            "--scheduler-file",
            scheduler_file,
        ]
        environment = os.environ | settings
        processes.append(subprocess.Popen(command, cwd=directory, env=environment, process_group=0))

    def read_address():
        try:
            return json.loads(scheduler_file.read_text())["address"]
        except OSError, ValueError:
            return None

    try:
        start_process("scheduler", "--port", "0")
        start_process(
            "worker", "--nworkers", str(workers), "--nthreads", "1", "--memory-limit", "0"
        )
        yield wait_until(read_address), processes[0]
    finally:
        for process in reversed(processes):
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)  # a clean exit takes many seconds
            process.wait()
