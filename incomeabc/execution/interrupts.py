"""SIGINT and SIGTERM as a request to save and stop."""

import math
import os
import signal
import sys
import threading
import time
from typing import Any, NoReturn, Self

from incomeabc.execution.executor import THREAD_NAME
from incomeabc.execution.job import Job

# Time for workers to reach a step and save. A worker that is compiling has no state to save.
_GRACE_SECONDS = 5.0


class Interrupted(KeyboardInterrupt):
    """A signal stopped the job after it had saved its work."""

    def __init__(self, signal_number: int) -> None:
        self.reason = f"stopped by {signal.Signals(signal_number).name}."
        advice = "The work so far is saved; run the same command to continue."
        super().__init__(f"{self.reason} {advice}")
        self.signal_number = signal_number

    def terminate_process(self) -> NoReturn:
        """Exit with the status that a shell gives to this signal."""
        status = 128 + self.signal_number
        if any(thread.name == THREAD_NAME for thread in threading.enumerate()):
            os._exit(status)  # the usual exit can crash while another thread is in the compiler
        sys.exit(status)


class StopRequest:
    """A context manager that handles SIGINT and SIGTERM, if entered on the main thread."""

    def __init__(self, job: Job) -> None:
        self._job = job
        self._deadline = math.inf
        self._handlers: dict[int, Any] = {}
        self.signal_number: int | None = None

    @property
    def is_requested(self) -> bool:
        return self._deadline < math.inf

    @property
    def is_overdue(self) -> bool:
        return time.monotonic() > self._deadline

    def stop_job(self) -> None:
        self._deadline = min(self._deadline, time.monotonic() + _GRACE_SECONDS)
        self._job.cancel_tasks()

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                self._handlers[number] = signal.signal(number, self._handle_signal)
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._handlers.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def _handle_signal(self, number: int, _: object) -> None:
        self.signal_number = self.signal_number or number
        self.stop_job()
