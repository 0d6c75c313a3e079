"""The loop that drives an estimator, and the task that runs one chain with checkpoints."""

import math
import time
import traceback
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from typing import Literal, NamedTuple

import polars as pl
from filelock import Timeout

from incomeabc.data.types import Unit
from incomeabc.errors import IncomeabcError, UnitError
from incomeabc.execution.job import Job
from incomeabc.execution.worker import terminated
from incomeabc.methods.common.protocol import EstimatorFactory, Progress, ProgressGenerator
from incomeabc.numerics.float_warnings import ignore_float_errors
from incomeabc.results.records import TaskOutput
from incomeabc.spec.root import Spec
from incomeabc.storage import identity
from incomeabc.storage.directory_store import FitDirectory
from incomeabc.storage.files import StorageError
lazy from incomeabc.numerics import cache

_PROGRESS_SECONDS = 0.5


class BatchResult(NamedTuple):
    """The completed fits of a batch."""

    rows: pl.DataFrame
    failed: Sequence[int]  # indices into `rows`
    seconds: float


class TaskOutcome(NamedTuple):
    # busy: another job has the task. stopped: saved on request. fatal: no task can go on.
    kind: Literal["done", "busy", "stopped", "failed", "fatal"]
    reason: str = ""
    traceback: str = ""
    packed: BatchResult | None = None


class TaskCancelledError(Exception):
    """The job was cancelled, or this worker process was sent SIGTERM."""


class CancellationPoller:
    """A check for cancellation, which reads the file system at most every `interval_seconds`."""

    def __init__(self, job: Job, interval_seconds: float = 0.0) -> None:
        self._job, self._interval_seconds = job, interval_seconds
        self._next_poll_time = -math.inf

    def raise_if_cancelled(self) -> None:
        if time.monotonic() >= self._next_poll_time:
            if terminated.is_set() or not self._job.is_active:
                raise TaskCancelledError
            self._next_poll_time = time.monotonic() + self._interval_seconds


@dataclass(frozen=True, eq=False)
class WorkItem(ABC):
    """The unit of work that an executor runs: a `Task` or a `TaskBatch`."""

    spec: Spec
    job: Job
    release: str
    make_estimator: EstimatorFactory

    # Appended to the reason of a fit that reaches `spec.time_limit`.
    timeout_advice = "Raise time_limit."

    @property
    def time_limit(self) -> float | None:
        """The seconds after which an executor may treat this item as hung."""
        return self.spec.time_limit

    @property
    def timeout_reason(self) -> str:
        return f"the time limit of {self.spec.time_limit:g} s was reached. {self.timeout_advice}"

    @ignore_float_errors
    def execute(self) -> TaskOutcome:
        """Run this item. Failures are returned, never raised, so they affect no other item."""
        if self.release != identity.get_release():
            versions = f"incomeabc {identity.get_release()}, but the job began with {self.release}"
            return TaskOutcome("fatal", f"a worker has {versions}. Install the same everywhere.")
        try:
            with _report_compilation(self.spec, self.job):
                return self._run_work()
        except BaseException as error:  # a panic in polars is no Exception
            return build_failure_outcome(error)

    @abstractmethod
    def _run_work(self) -> TaskOutcome: ...

    def _run_steps(
        self,
        steps: ProgressGenerator[TaskOutput],
        poller: CancellationPoller,
        recorder: _StepRecorder | None = None,
    ) -> TaskOutput:
        """Exhaust `steps`. Raise TaskCancelledError, or UnitError at `spec.time_limit`."""
        deadline = math.inf
        with closing(steps):
            while True:
                try:
                    step = next(steps)
                except StopIteration as finished:
                    return finished.value
                now = time.monotonic()
                # The clock starts at the first step, so that compiling does not count.
                deadline = min(deadline, now + (self.spec.time_limit or math.inf))
                try:
                    poller.raise_if_cancelled()
                    if now > deadline:
                        raise UnitError(self.timeout_reason)
                except TaskCancelledError, UnitError:
                    if recorder:
                        recorder.write_checkpoint(step)
                    raise
                if recorder:
                    recorder.record_step(step)


@dataclass(frozen=True, eq=False)
class Task(WorkItem):
    """One task, usually one chain, of a fit that is stored in a directory."""

    serial: int  # unique within the job
    label: str  # of its fit
    index: int
    task_count: int
    unit: Unit
    store: FitDirectory
    checkpoint_seconds: float

    timeout_advice = "Run `fit` again to go on from the last checkpoint, or raise time_limit."

    def _run_work(self) -> TaskOutcome:
        poller = CancellationPoller(self.job)
        poller.raise_if_cancelled()
        try:
            lock = self.store.create_lock(self.index).acquire(blocking=False)
        except Timeout:
            return TaskOutcome("busy")
        except OSError as error:
            raise StorageError.from_os_error(self.store.directory, error) from None
        with lock:
            self._run_and_store(poller)
        return TaskOutcome("done")

    def _run_and_store(self, poller: CancellationPoller) -> None:
        """Store this task's output, and the fit's result if no other task remains."""
        store, estimator = self.store, self.make_estimator(self.spec, self.unit)
        written = None
        if not store.has_output(self.index):
            seed = identity.derive_seed(self.spec.seed, self.unit.key, self.index)
            steps = estimator.run_task(self.index, seed, store.read_checkpoint(self.index))
            output = self._run_steps(steps, poller, _StepRecorder(self))
            written = store.write_output(self.index, output)
        store.remove_temporary_files(self.index)
        has_all_outputs = all(map(store.has_output, range(self.task_count)))
        if has_all_outputs and (written or not store.read_result()):
            store.write_result(estimator.summarize_outputs(store.read_outputs(written)))


class _StepRecorder:
    """Writes a task's checkpoint and its progress, each at its own interval."""

    def __init__(self, task: Task) -> None:
        self._task = task
        self._checkpoint_time = self._progress_time = time.monotonic()

    def record_step(self, step: Progress) -> None:
        task, now = self._task, time.monotonic()
        if now - self._checkpoint_time >= task.checkpoint_seconds:
            self.write_checkpoint(step)
        if now - self._progress_time >= _PROGRESS_SECONDS:
            task.job.write_progress(task.serial, step.progress)
            self._progress_time = now

    def write_checkpoint(self, step: Progress) -> None:
        if step.state:
            self._task.store.write_checkpoint(self._task.index, step.state())
            self._checkpoint_time = time.monotonic()


def build_failure_outcome(error: BaseException) -> TaskOutcome:
    """Classify `error`. Only an outcome of kind `failed` is specific to one fit."""
    match error:
        case TaskCancelledError():
            return TaskOutcome("stopped")
        case StorageError():
            return TaskOutcome("fatal", str(error))
        case IncomeabcError():
            return TaskOutcome("failed", str(error))
        case MemoryError():
            return TaskOutcome("failed", "out of memory. Use fewer --jobs or shorter chains.")
    frames = "".join(traceback.format_tb(error.__traceback__))
    return TaskOutcome("failed", f"unexpected {type(error).__name__}: {error}", frames)


@contextmanager
def _report_compilation(spec: Spec, job: Job) -> Iterator[None]:
    """Route compilation notices to `job`, which prints one unless it is quiet."""
    if spec.sampler.method == "direct":  # importing numba would take longer than the fit
        yield
        return
    previous, cache.on_compile = cache.on_compile, job.mark_compiling
    try:
        yield
    finally:
        cache.on_compile = previous
