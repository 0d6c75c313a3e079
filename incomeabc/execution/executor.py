"""The `Executor` protocol, and the executor that runs a single task in this process."""

import queue
import threading
from collections.abc import Callable
from functools import partial
from typing import Protocol

from incomeabc.execution.task import TaskOutcome, WorkItem
from incomeabc.spec.plugins import Plugin, add_plugin

THREAD_NAME = "incomeabc-task"


class Executor(Protocol):
    def has_capacity(self) -> bool:
        """Return whether another task can be submitted now."""

    def submit_task(self, task: WorkItem) -> None:
        """Start `task` without blocking."""

    def collect_outcomes(self, timeout: float) -> list[tuple[WorkItem, TaskOutcome]]:
        """Return the completed tasks, waiting up to `timeout` seconds for the first."""

    def close(self) -> None:
        """Abandon any running tasks, and terminate the worker processes."""


def build_remote_call(task: WorkItem) -> Callable[[], TaskOutcome]:
    """Bind `task` to its plugins, since workers lack those that a script or notebook registered."""
    plugins = task.spec.model.list_plugins()
    identities = [(plugin, plugin.compute_identity(with_data=False)) for plugin in plugins]
    return partial(_execute_with_plugins, identities, task)


def _execute_with_plugins(plugins: list[tuple[Plugin, str]], task: WorkItem) -> TaskOutcome:
    for plugin, identity in plugins:
        if plugin.compute_identity(with_data=False) != identity:
            advice = "Restart Python and the workers, with the same version everywhere."
            return TaskOutcome("fatal", f"a worker has another version of {plugin}. {advice}")
        add_plugin(plugin)
    return task.execute()


class InlineExecutor:
    """Runs the task on a separate thread, so that the job handles signals during compilation."""

    def __init__(self) -> None:
        self._completed: queue.SimpleQueue[tuple[WorkItem, TaskOutcome]] = queue.SimpleQueue()
        self._is_idle = True

    def has_capacity(self) -> bool:
        return self._is_idle

    def submit_task(self, task: WorkItem) -> None:
        self._is_idle = False
        threading.Thread(
            target=self._execute_task, args=(task,), name=THREAD_NAME, daemon=True
        ).start()

    def collect_outcomes(self, timeout: float) -> list[tuple[WorkItem, TaskOutcome]]:
        try:
            completed = self._completed.get(timeout=timeout)
        except queue.Empty:
            return []
        self._is_idle = True
        return [completed]

    def close(self) -> None:
        """Do nothing. The thread cannot be killed, and exits at its next cancellation check."""

    def _execute_task(self, task: WorkItem) -> None:
        self._completed.put((task, task.execute()))
