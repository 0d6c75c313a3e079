"""An executor for a Dask cluster, whose workers must share the run directory."""

import logging
import time
from concurrent.futures import FIRST_COMPLETED, Future, wait

lazy import distributed

from incomeabc.errors import InputError
from incomeabc.execution.executor import build_remote_call
from incomeabc.execution.task import TaskOutcome, WorkItem

CONNECT_SECONDS = 15
_REFRESH_SECONDS = 2.0
_DEATH_REASON = "its Dask worker died each time it was tried. See the workers' logs and memory."


class DaskExecutor:
    """Keeps `size` tasks in flight, or as many as the cluster has threads if it is None."""

    def __init__(self, address: str, size: int | None) -> None:
        self._address = address
        self._size = size
        self._client = _connect_client(address)
        # The client logs tracebacks on losing the scheduler; `collect_outcomes` reports it once.
        self._log = logging.getLogger("distributed.client")
        self._log_was_disabled, self._log.disabled = self._log.disabled, True
        # `Client.submit`, with results that are gathered in the background.
        self._submitter = self._client.get_executor(pure=False)
        self._running: dict[Future[TaskOutcome], WorkItem] = {}
        # Dask fails every task on a worker that dies, so each is retried in isolation.
        self._retry_queue: list[WorkItem] = []
        self._isolated_task: WorkItem | None = None
        self._is_disconnected = False
        self.thread_count = 0
        self._refresh_worker_count()

    def has_capacity(self) -> bool:
        if self._retry_queue or self._isolated_task:
            return False
        return len(self._running) < (self._size or max(self.thread_count, 1))

    def submit_task(self, task: WorkItem) -> None:
        self._running[self._submitter.submit(build_remote_call(task))] = task

    def collect_outcomes(self, timeout: float) -> list[tuple[WorkItem, TaskOutcome]]:
        if self._retry_queue and not self._running:
            self._isolated_task = self._retry_queue.pop()
            self.submit_task(self._isolated_task)
        if not self._running:
            time.sleep(timeout)
        done = wait(self._running, timeout, FIRST_COMPLETED).done
        if time.monotonic() - self._refresh_time > _REFRESH_SECONDS:
            self._refresh_worker_count()
        if self._is_disconnected:
            lost = TaskOutcome("fatal", f"lost the Dask scheduler at {self._address}.")
            return [(self._running.pop(future), lost) for future in list(self._running)]
        completed = []
        for future in done:
            task, outcome = self._running.pop(future), self._get_outcome(future)
            if outcome is None and task is not self._isolated_task:
                self._retry_queue.append(task)
                continue
            self._isolated_task = None
            completed.append((task, outcome or TaskOutcome("failed", _DEATH_REASON)))
        return completed

    def close(self) -> None:
        if self._client.status == "running":  # or else its last traceback is still to come
            self._log.disabled = self._log_was_disabled
        self._client.close()

    def _get_outcome(self, future: Future[TaskOutcome]) -> TaskOutcome | None:
        """Return the outcome of `future`, or None if its worker died."""
        try:
            return future.result()
        except distributed.KilledWorker:
            return None
        except Exception as error:
            return TaskOutcome(
                "fatal",
                f"the Dask cluster at {self._address} could not run a task: {error!r}. Is the "
                "scheduler still up, and is incomeabc installed for it and for its workers?",
            )

    def _refresh_worker_count(self) -> None:
        """Update `thread_count`, which changes as a batch queue starts and stops workers."""
        self._refresh_time = time.monotonic()
        try:
            self._is_disconnected = self._client.status != "running"
            if not self._is_disconnected:
                self.thread_count = sum(self._client.nthreads().values())
        except OSError:
            self._is_disconnected = True


def _connect_client(address: str) -> distributed.Client:
    try:
        return distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except ImportError:
        raise InputError("--scheduler needs Dask: pip install 'incomeabc[cluster]'.") from None
    except (OSError, ValueError, TypeError) as error:
        raise InputError(
            f"cannot reach a Dask scheduler at '{address}': {error}. "
            "An address looks like tcp://host:8786."
        ) from None
