"""The shared state of one call of `fit`: a small directory under `.jobs/`.

Files are visible to workers on any machine that shares the run directory. The job cancels its
workers by deleting its token file, which also works on a full disk.
"""

import re
import secrets
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from filelock import Timeout

from incomeabc.storage import files

_JOBS_DIRECTORY = ".jobs"
_LIVENESS_LOCK = "alive.lock"


@dataclass(frozen=True)
class Job:
    directory: Path

    @property
    def is_active(self) -> bool:
        return (self.directory / "token").exists()

    def cancel_tasks(self) -> None:
        files.remove_file(self.directory / "token")

    @property
    def is_compiling(self) -> bool:
        """Whether any of the job's workers has had to compile."""
        return (self.directory / "compiling").exists()

    def mark_compiling(self) -> None:
        with suppress(OSError):
            (self.directory / "compiling").touch()

    def write_progress(self, serial: int, fraction: float) -> None:
        with suppress(OSError):
            (self.directory / f"progress-{serial}").write_text(f"{fraction:.4f}")

    def read_progress(self, serial: int) -> float | None:
        try:
            return float((self.directory / f"progress-{serial}").read_text())
        except OSError, ValueError:
            return None

    def append_claims(self, fits: Sequence[str]) -> None:
        with (self.directory / "claims").open("a") as file:
            file.writelines(f"{fit}\n" for fit in fits)

    def read_claims(self, offset: int) -> tuple[list[str], int]:
        """Return the fits claimed after byte `offset`, and the new offset."""
        try:
            with (self.directory / "claims").open("rb") as file:
                file.seek(offset)
                return file.read().decode(errors="replace").split(), file.tell()
        except OSError:
            return [], offset

    def is_running(self) -> bool:
        """Test the liveness lock. Delete a killed job's directory, which stops its workers."""
        try:
            with files.create_lock(self.directory / _LIVENESS_LOCK).acquire(blocking=False):
                pass
        except Timeout:
            return True
        except OSError:  # it ended just now, or belongs to another user
            return False
        shutil.rmtree(self.directory, ignore_errors=True)
        return False


@contextmanager
def register_job(run_directory: Path) -> Iterator[Job]:
    """Enter this while holding the run directory's lock, or another job may delete it as dead."""
    job = Job(run_directory / _JOBS_DIRECTORY / secrets.token_hex(8))
    try:
        files.write_bytes(job.directory / "token", b"")
        with files.create_lock(job.directory / _LIVENESS_LOCK):
            yield job
    finally:
        shutil.rmtree(job.directory, ignore_errors=True)


def list_jobs(run_directory: Path) -> list[Job]:
    """Return the jobs in `run_directory`, including those that were killed."""
    names = files.list_directory(run_directory / _JOBS_DIRECTORY)
    return [
        Job(run_directory / _JOBS_DIRECTORY / name)
        for name in names
        if re.fullmatch(r"[0-9a-f]{16}", name)
    ]


def has_running_job(run_directory: Path) -> bool:
    running = [job for job in list_jobs(run_directory) if job.is_running()]
    return bool(running)
