"""Submission of tasks to an executor until all have finished or the job must stop."""

import time
from collections import Counter, deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from incomeabc.errors import IncomeabcError
from incomeabc.execution.batch import TaskBatch
from incomeabc.execution.executor import Executor
from incomeabc.execution.interrupts import StopRequest
from incomeabc.execution.job import Job
from incomeabc.execution.progress import ProgressReporter
from incomeabc.execution.scheduler import BatchScheduler
from incomeabc.execution.task import Task, TaskOutcome, WorkItem
from incomeabc.storage.files import StorageError

_TICK_SECONDS = 0.2
_RETRY_SECONDS = 0.5


class BatchError(IncomeabcError):
    """A job-level failure that no unit caused. Stored results are intact."""

    def __init__(self, reason: str) -> None:
        super().__init__(f"{reason} Stored results are intact; fix this and run `fit` again.")
        self.reason = reason


class Dispatcher:
    def __init__(
        self,
        tasks: Sequence[Task],
        scheduler: BatchScheduler,
        executor: Executor,
        job: Job,
        stop: StopRequest,
        progress: ProgressReporter,
    ) -> None:
        self._executor, self._job, self._stop, self._progress = executor, job, stop, progress
        self._pending, self._scheduler = deque(tasks), scheduler
        self._deferred: deque[tuple[float, Task]] = deque()  # with the retry time
        self._running: dict[WorkItem, float] = {}  # with the fraction done
        self._remaining = Counter(task.store.name for task in tasks)  # by unfinished fit
        self._fatal_reason: str | None = None

    def run_tasks(self) -> None:
        """Run all tasks. On a fatal error, let the running ones save and then raise BatchError."""
        last_update = 0.0
        try:
            while (self._running or self._has_work()) and not self._stop.is_overdue:
                self._start_tasks()
                with self._handle_storage_errors():
                    self._scheduler.flush_rows(force=not self._running)
                    if any(isinstance(work, TaskBatch) for work in self._running):
                        self._scheduler.prepare_next_batch()
                if self._running or self._has_work():
                    self._collect_outcomes()
                if time.monotonic() - last_update >= _TICK_SECONDS:
                    self._update_progress()
                    last_update = time.monotonic()
        finally:
            with self._handle_storage_errors():
                self._scheduler.flush_rows(force=True)
        if self._fatal_reason:
            raise BatchError(self._fatal_reason)

    def _has_work(self) -> bool:
        has_pending = bool(self._pending or self._deferred or self._scheduler.has_work)
        return has_pending and not self._stop.is_requested

    def _start_tasks(self) -> None:
        while self._deferred and self._deferred[0][0] <= time.monotonic():
            self._pending.append(self._deferred.popleft()[1])
        while self._pending and not self._stop.is_requested and self._executor.has_capacity():
            task = self._pending.popleft()
            if task.store.name in self._remaining:  # or else another of its chains has failed
                self._running[task] = 0.0
                self._executor.submit_task(task)
        with self._handle_storage_errors():
            while not self._stop.is_requested and self._executor.has_capacity():
                if not (batch := self._scheduler.claim_next_batch()):
                    break
                self._running[batch] = 0.0
                self._executor.submit_task(batch)

    def _collect_outcomes(self) -> None:
        completed = self._executor.collect_outcomes(_TICK_SECONDS)
        for task, _ in completed:
            del self._running[task]
        # Storing a batch is slow, so submit the worker's next batch first.
        if all(
            isinstance(task, TaskBatch) and outcome.kind == "done" for task, outcome in completed
        ):
            self._start_tasks()
        for task, outcome in completed:
            self._handle_outcome(task, outcome)

    def _handle_outcome(self, task: WorkItem, outcome: TaskOutcome) -> None:
        if isinstance(task, TaskBatch):
            with self._handle_storage_errors():
                self._scheduler.handle_outcome(task, outcome)
        if outcome.kind == "fatal":
            self._stop_job(outcome.reason)
        elif outcome.kind == "stopped":
            if not self._stop.is_requested:
                self._stop_job(
                    f"a worker cannot see {self._job.directory}. Workers on other machines need "
                    "the run directory at the same path, on a shared file system."
                )
        elif isinstance(task, Task) and task.store.name in self._remaining:
            self._handle_task_outcome(task, outcome)

    def _handle_task_outcome(self, task: Task, outcome: TaskOutcome) -> None:
        fit = task.store.name
        if outcome.kind == "busy":
            self._progress.log_shared_work()
            self._deferred.append((time.monotonic() + _RETRY_SECONDS, task))
        elif outcome.kind == "failed":
            del self._remaining[fit]
            with self._handle_storage_errors():
                task.store.write_failure(outcome.reason, outcome.traceback)
            self._progress.mark_finished(task.label, "failed")
        else:
            self._remaining[fit] -= 1
            if not self._remaining[fit]:
                del self._remaining[fit]
                self._progress.mark_finished(task.label, "done")

    @contextmanager
    def _handle_storage_errors(self) -> Iterator[None]:
        try:
            yield
        except StorageError as error:
            self._stop_job(str(error))

    def _stop_job(self, reason: str) -> None:
        self._fatal_reason = self._fatal_reason or reason
        self._stop.stop_job()

    def _update_progress(self) -> None:
        if self._job.is_compiling:
            self._progress.log_once("Compiling for this machine. Later runs start at once.")
        fractions: dict[str, float] = {}
        for task, previous in self._running.items():
            if not isinstance(task, Task):
                continue
            self._running[task] = self._job.read_progress(task.serial) or previous
            if task.store.name in self._remaining:
                finished = 1 - self._remaining[task.store.name] / task.task_count
                fractions.setdefault(task.label, finished)
                fractions[task.label] += self._running[task] / task.task_count
        self._progress.show_fractions(fractions)
