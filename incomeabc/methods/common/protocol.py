"""The interface between the runner and an estimator."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Mapping, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from incomeabc.data.types import Unit
from incomeabc.results.records import FitResult, TaskOutput
from incomeabc.spec.root import Spec

# The state needed to resume a task exactly: plain arrays, stored without pickle.
State = Mapping[str, np.ndarray]


class Progress(NamedTuple):
    """A task's progress report, yielded several times a second."""

    progress: float
    # Called only when the runner writes a checkpoint, before the task continues. None if the task
    # would restart from the beginning.
    state: Callable[[], State] | None = None


# A generator that yields `Progress` and returns a T.
type ProgressGenerator[T] = Generator[Progress, None, T]


def create_stage_rng(seed: np.random.SeedSequence, stage: int) -> np.random.Generator:
    """Create the generator for `stage` of a task, so a checkpoint need only store the stage."""
    child = np.random.SeedSequence(seed.entropy, spawn_key=(*seed.spawn_key, stage))
    return np.random.default_rng(child)


class Estimator(Protocol):
    """One model and method, bound to one unit. Construction is cheap and compiles nothing."""

    @property
    def task_count(self) -> int:
        """The number of independent tasks, usually one per chain."""

    def run_task(
        self, index: int, seed: np.random.SeedSequence, checkpoint: State | None
    ) -> ProgressGenerator[TaskOutput]:
        """Run the zero-based task `index`. Resuming from any `checkpoint` gives the same output."""

    def summarize_outputs(self, outputs: Sequence[TaskOutput]) -> FitResult:
        """Summarise the `outputs` of all the tasks."""


type EstimatorFactory = Callable[[Spec, Unit], Estimator]


class EstimatorWrapper(ABC):
    """An estimator that runs the tasks of another, and adds to its result."""

    def __init__(self, estimator: Estimator) -> None:
        self.estimator = estimator

    @property
    def task_count(self) -> int:
        return self.estimator.task_count

    def run_task(
        self, index: int, seed: np.random.SeedSequence, checkpoint: State | None
    ) -> ProgressGenerator[TaskOutput]:
        return self.estimator.run_task(index, seed, checkpoint)

    def summarize_outputs(self, outputs: Sequence[TaskOutput]) -> FitResult:
        return self._extend_result(self.estimator.summarize_outputs(outputs))

    @abstractmethod
    def _extend_result(self, result: FitResult) -> FitResult: ...
