"""An executor of local worker processes.

Each worker is a separate loky executor. In a shared one, a worker's death fails every running task,
and the task that caused it cannot be identified.
"""

import os
import re
import signal
import time
from collections.abc import Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import contextmanager
from multiprocessing import context, resource_tracker
from typing import NamedTuple

from incomeabc.execution.cpus import SINGLE_THREAD_ENV
from incomeabc.execution.executor import build_remote_call
from incomeabc.execution.task import TaskOutcome, WorkItem, build_failure_outcome
from incomeabc.execution.worker import SIGNALS, initialize_worker

# Importing loky replaces the start method that joblib registers under the same name, which breaks
# the memory maps of the caller's own `joblib.Parallel`. The previous registrations are restored.
_start_methods = dict(context._concrete_contexts)  # type: ignore[attr-defined]
from loky import BrokenProcessPool, ProcessPoolExecutor  # noqa: E402
from loky.backend.context import LokyContext  # noqa: E402

context._concrete_contexts.update(_start_methods)  # type: ignore[attr-defined]

# The grace period after the time limit for a task that yields no steps. It includes start-up.
_OVERRUN_SECONDS = 20.0
_OVERRUN_SECONDS_COMPILING = 180.0
_ADVICE = "If memory ran out, use fewer --jobs. Run `fit` again to retry."


class _RunningTask(NamedTuple):
    task: WorkItem
    worker: ProcessPoolExecutor
    start_time: float


class ProcessExecutor:
    def __init__(self, size: int) -> None:
        self._size = size
        self._idle: list[ProcessPoolExecutor] = []
        self._running: dict[Future[TaskOutcome], _RunningTask] = {}

    def has_capacity(self) -> bool:
        return len(self._running) < self._size

    def submit_task(self, task: WorkItem) -> None:
        worker = self._idle.pop() if self._idle else _create_worker()
        try:
            with _suppress_signals():
                future = worker.submit(build_remote_call(task))
        except BrokenProcessPool:  # the worker died while idle, so the task is not the cause
            worker.shutdown(kill_workers=True)
            self.submit_task(task)
        else:
            self._running[future] = _RunningTask(task, worker, time.monotonic())

    def collect_outcomes(self, timeout: float) -> list[tuple[WorkItem, TaskOutcome]]:
        if not self._running:
            time.sleep(timeout)
        wait(self._running, timeout, FIRST_COMPLETED)
        completed = []
        for future, (task, worker, start_time) in list(self._running.items()):
            limit = task.time_limit
            if future.done():
                outcome, is_reusable = _get_outcome(future, task)
            elif limit and time.monotonic() - start_time > limit + _get_grace_seconds(task):
                outcome, is_reusable = TaskOutcome("failed", task.timeout_reason), False
            else:
                continue
            if is_reusable:
                self._idle.append(worker)
            else:
                worker.shutdown(kill_workers=True)
            del self._running[future]
            completed.append((task, outcome))
        return completed

    def close(self) -> None:
        # Idle workers have no state, and killing them is faster than a normal exit.
        for worker in self._idle + [running.worker for running in self._running.values()]:
            worker.shutdown(kill_workers=True)
        self._idle, self._running = [], {}


def _get_grace_seconds(task: WorkItem) -> float:
    return _OVERRUN_SECONDS_COMPILING if task.job.is_compiling else _OVERRUN_SECONDS


def _get_outcome(future: Future[TaskOutcome], task: WorkItem) -> tuple[TaskOutcome, bool]:
    """Return the outcome of the completed `future`, and whether its worker can be reused."""
    error = future.exception()
    if isinstance(error, BrokenProcessPool):
        exit_code = re.search(r"\{(\w+\(-?\d+\))\}", str(error))
        detail = f" with {exit_code[1]}" if exit_code else ""
        reason = f"its worker process died{detail}. {_ADVICE}"
        return TaskOutcome("failed", reason, str(error)), False
    if error is not None:
        return build_failure_outcome(error), False
    if future.result().kind == "stopped" and task.job.is_active:  # only the worker was signalled
        return TaskOutcome("failed", f"its worker process was sent SIGTERM. {_ADVICE}"), False
    return future.result(), True


def _create_worker() -> ProcessPoolExecutor:
    return ProcessPoolExecutor(
        max_workers=1,
        context=LokyContext(),
        initializer=initialize_worker,
        initargs=(os.getpid(),),
        env=SINGLE_THREAD_ENV,
    )


@contextmanager
def _suppress_signals() -> Iterator[None]:
    """Block `SIGNALS`. A new worker inherits the mask until it has installed its handlers."""
    if os.name != "posix":
        yield
        return
    resource_tracker.ensure_running()  # first, because starting it unblocks the signals
    previous_mask = signal.pthread_sigmask(signal.SIG_BLOCK, SIGNALS)
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, previous_mask)
