"""Scheduling of a job's packed fits in batches, and storage of the returned rows in packs."""

import time
from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import replace

from incomeabc.execution.batch import PackedFit, TaskBatch
from incomeabc.execution.claims import ClaimTracker
from incomeabc.execution.progress import ProgressReporter
from incomeabc.execution.task import TaskOutcome
from incomeabc.storage.pack_rows import PackRow, build_pack_frame
from incomeabc.storage.packs import MAX_PACK_FITS, PackWriter

_BATCH_SECONDS = 1.0  # long relative to dispatch overhead, short relative to the job
_MAX_GROWTH = 8  # ratio of successive batch sizes, since the first fits may be atypical
_SAVE_SECONDS = 2.0
_RETRY_SECONDS = 0.5


class BatchScheduler:
    """A queue of batches, sized by elapsed time. Its methods may raise StorageError."""

    def __init__(
        self,
        model_batches: Sequence[TaskBatch],
        suffixes: Mapping[str, str],
        claims: ClaimTracker,
        writer: PackWriter,
        progress: ProgressReporter,
    ) -> None:
        """`model_batches` has one batch of all fits per model, and `suffixes` a label suffix."""
        self._suffixes, self._progress = suffixes, progress
        self._claims, self._writer = claims, writer
        self._model_batches = {batch.model: batch for batch in model_batches}
        self._pending = {batch.model: deque(batch.fits) for batch in model_batches}
        self._deferred: list[tuple[str, PackedFit]] = []  # claimed by other jobs
        self._ready: deque[TaskBatch] = deque()  # claimed by this job, and not yet run
        self._sizes = dict.fromkeys(self._model_batches, 1)
        self._save_time = self._retry_time = time.monotonic()

    @property
    def has_work(self) -> bool:
        return bool(self._ready or self._deferred or any(self._pending.values()))

    def claim_next_batch(self) -> TaskBatch | None:
        if self._ready:
            return self._ready.popleft()
        if not any(self._pending.values()) and time.monotonic() - self._retry_time > _RETRY_SECONDS:
            for model, fit in self._deferred:
                self._pending[model].append(fit)
            self._deferred, self._retry_time = [], time.monotonic()
        for model, pending in self._pending.items():
            if pending and (fits := self._claim_fits(model, pending)):
                return replace(self._model_batches[model], fits=fits)
        return None

    def prepare_next_batch(self) -> None:
        """Claim a batch in advance, so that a worker does not wait for the lock and the packs."""
        if not self._ready and (batch := self.claim_next_batch()):
            self._ready.append(batch)

    def handle_outcome(self, batch: TaskBatch, outcome: TaskOutcome) -> None:
        done_count = outcome.packed.rows.height if outcome.packed else 0
        remaining = batch.fits[done_count:]
        if outcome.packed and done_count:
            self._writer.add_rows(outcome.packed.rows)
            for index, fit in enumerate(batch.fits[:done_count]):
                self._report_finished(batch.model, fit, index in outcome.packed.failed)
            target_size = int(done_count * _BATCH_SECONDS / max(outcome.packed.seconds, 1e-6))
            self._sizes[batch.model] = max(
                1, min(target_size, _MAX_GROWTH * done_count, MAX_PACK_FITS)
            )
        if outcome.kind == "failed" and len(remaining) == 1:
            failure = PackRow.from_failure(remaining[0].name, outcome.reason, outcome.traceback)
            self._writer.add_rows(build_pack_frame([failure]))
            self._report_finished(batch.model, remaining[0], has_failed=True)
        elif remaining:
            # After a worker dies or hangs, retry each fit singly to identify the cause.
            size = 1 if outcome.kind == "failed" else self._sizes[batch.model]
            parts = (remaining[first : first + size] for first in range(0, len(remaining), size))
            self._ready.extend(replace(batch, fits=part) for part in parts)

    def flush_rows(self, force: bool = False) -> None:
        if force or time.monotonic() - self._save_time > _SAVE_SECONDS:
            self._writer.flush_pack()
            self._save_time = time.monotonic()

    def _claim_fits(self, model: str, pending: deque[PackedFit]) -> list[PackedFit]:
        fits: list[PackedFit] = []
        with self._claims.lock_claims():
            while pending and len(fits) < self._sizes[model]:
                fit = pending.popleft()
                status = self._claims.check_status(fit.name)
                if status == "free":
                    fits.append(fit)
                elif status == "taken":
                    self._progress.log_shared_work()
                    self._deferred.append((model, fit))
                else:
                    self._report_finished(model, fit, status == "failed")
            self._claims.claim_fits([fit.name for fit in fits])
        return fits

    def _report_finished(self, model: str, fit: PackedFit, has_failed: bool) -> None:
        status = "failed" if has_failed else "done"
        self._progress.mark_finished(fit.unit.label + self._suffixes[model], status)
