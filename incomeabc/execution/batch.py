"""A batch of fast fits, run sequentially in one worker and returned as rows for a pack."""

import math
import time
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import NamedTuple

from incomeabc.data.types import Unit
from incomeabc.execution.task import (
    BatchResult,
    CancellationPoller,
    TaskCancelledError,
    TaskOutcome,
    WorkItem,
    build_failure_outcome,
)
from incomeabc.methods import registry
from incomeabc.methods.common.protocol import Estimator
from incomeabc.storage import files, identity
from incomeabc.storage.directory_store import FitDirectory
from incomeabc.storage.pack_rows import (
    PackRow,
    build_pack_frame,
    get_record_name,
    restore_output,
    split_output,
)

# A batch starts no new group after this time, which bounds the work lost to a kill.
_MAX_SECONDS = 2.0
# Fits are interleaved in small groups. Batches are sized by time, so slow fits run singly.
_MIN_GROUP_COUNT, _MAX_GROUP_SIZE = 20, 8
_POLL_SECONDS = 0.05  # between cancellation checks


class PackedFit(NamedTuple):
    name: str
    unit: Unit


@dataclass(frozen=True, eq=False)
class TaskBatch(WorkItem):
    """Fits of one model. Its outcome has rows for a prefix of `fits`, possibly all."""

    model: str
    fits: Sequence[PackedFit]
    run_directory: Path

    @property
    def time_limit(self) -> float | None:
        limit = self.spec.time_limit
        return limit + _MAX_SECONDS if limit and len(self.fits) > 1 else limit

    def _run_work(self) -> TaskOutcome:
        rows: list[PackRow] = []
        outcome, start_time = TaskOutcome("done"), time.monotonic()
        poller = CancellationPoller(self.job, _POLL_SECONDS)
        size = min(math.ceil(len(self.fits) / _MIN_GROUP_COUNT), _MAX_GROUP_SIZE)
        try:
            while len(rows) < len(self.fits) and time.monotonic() - start_time <= _MAX_SECONDS:
                rows += self._run_interleaved(self.fits[len(rows) : len(rows) + size], poller)
        except (TaskCancelledError, files.StorageError) as error:
            outcome = build_failure_outcome(error)
        failed = [index for index, row in enumerate(rows) if row.has_failed]
        result = BatchResult(build_pack_frame(rows), failed, time.monotonic() - start_time)
        return outcome._replace(packed=result)

    def _run_interleaved(
        self, fits: Sequence[PackedFit], poller: CancellationPoller
    ) -> list[PackRow]:
        """Run each stage for all `fits` in turn, so that its code stays in the CPU cache."""
        rows: dict[str, PackRow] = {}
        unfinished = {fit.name: self._iter_stages(fit, poller) for fit in fits}
        while unfinished:
            for name, stages in unfinished.items():
                try:
                    next(stages)
                except StopIteration as finished:
                    rows[name] = finished.value
                except TaskCancelledError, files.StorageError:
                    raise
                except BaseException as error:  # a panic in polars is no Exception
                    failure = build_failure_outcome(error)
                    rows[name] = PackRow.from_failure(name, failure.reason, failure.traceback)
            unfinished = {name: unfinished[name] for name in unfinished if name not in rows}
        return [rows[fit.name] for fit in fits]

    @cached_property
    def _estimator_factory(self) -> Callable[[Unit], Estimator]:
        """`make_estimator` bound to `spec`. The registry precomputes what all units share."""
        if self.make_estimator is registry.make_estimator:
            return registry.make_estimator_factory(self.spec)
        return partial(self.make_estimator, self.spec)

    def _iter_stages(
        self, fit: PackedFit, poller: CancellationPoller
    ) -> Generator[None, None, PackRow]:
        poller.raise_if_cancelled()
        estimator = self._estimator_factory(fit.unit)
        key, tasks = fit.unit.key, range(estimator.task_count)
        seeds = [identity.derive_seed(self.spec.seed, key, task) for task in tasks]
        yield
        outputs, exports = [], []
        task_files: dict[str, bytes] = {}
        for task, seed in enumerate(seeds):
            output = self._run_steps(estimator.run_task(task, seed, None), poller)
            if output.is_replayable and estimator.task_count == 1 and not output.exports:
                outputs.append(output)
                continue
            record, frames = split_output(task, output)
            task_files |= {name: files.encode_parquet(frame) for name, frame in frames.items()}
            task_files[get_record_name(task)] = stored = files.encode_json(record)
            # Round-trip the output, so that results match those of directory storage.
            outputs.append(restore_output(files.parse_json(stored), frames.__getitem__))
            if output.exports:
                FitDirectory(self.run_directory, fit.name).write_exports(output, record["exports"])
                exports += record["exports"].values()
        yield
        result = estimator.summarize_outputs(outputs)
        yield
        return PackRow.from_result(fit.name, result, task_files, exports)
