"""Coordination of packed fits between jobs. Each lists its claims in its job directory.

A claim is valid only while its job is running, so a killed job needs no cleanup.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Literal

from incomeabc.execution.job import Job, list_jobs
from incomeabc.storage import files
from incomeabc.storage.packs import PackStore

ClaimStatus = Literal["free", "taken", "done", "failed"]


class ClaimTracker:
    def __init__(self, job: Job, packs: PackStore) -> None:
        """`packs` must have been read after `job` started. Failures already in them are retried."""
        self._job, self._packs = job, packs
        self._initial_packs = set(packs.listings)
        self._owners: dict[str, Job] = {}  # by fit, the other job that last claimed it
        self._offsets: dict[Job, int] = {}  # bytes read from each job's claims file
        self._is_running: dict[Job, bool] = {}

    @contextmanager
    def lock_claims(self) -> Iterator[None]:
        """Refresh other jobs' claims, and block new ones until the context exits."""
        with files.lock_directory(self._packs.directory):
            for job in list_jobs(self._packs.directory.parent):
                if job != self._job:
                    fits, self._offsets[job] = job.read_claims(self._offsets.get(job, 0))
                    self._owners.update(dict.fromkeys(fits, job))
            self._is_running.clear()
            self._packs.refresh_index()
            yield

    def check_status(self, fit: str) -> ClaimStatus:
        owner = self._owners.get(fit)
        if owner and owner not in self._is_running:
            self._is_running[owner] = owner.is_running()
            if not self._is_running[owner]:
                self._packs.refresh_index()  # it may have stored its last fits a moment ago
        if entry := self._packs.entries.get(fit):
            if entry.reason is None:
                return "done"
            if entry.pack not in self._initial_packs:
                return "failed"
        return "taken" if owner and self._is_running[owner] else "free"

    def claim_fits(self, fits: Sequence[str]) -> None:
        self._job.append_claims(fits)
