"""The store with a directory for each fit, which is one model on one unit."""

import io
import re
import zipfile
import zlib
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from filelock import BaseFileLock

from incomeabc.diagnostics.diagnostic import Diagnostic
from incomeabc.errors import InputError
from incomeabc.results.records import FitResult, TaskOutput
from incomeabc.storage import files
from incomeabc.storage.format_readers import upgrade_result
from incomeabc.storage.pack_rows import (
    decode_result,
    encode_result,
    get_record_name,
    restore_output,
    split_output,
)
lazy from incomeabc.methods.common.protocol import State

_RESULT = "result.json"
_FAILURE = "failure.json"
_TASK_RECORD = re.compile(r"task-(\d+)\.json")
_LOCK = re.compile(r"\.task-\d+\.lock")
_STATE_FILE = re.compile(rf"(failure|task-\d+)\.json|checkpoint-\d+\.npz|{_LOCK.pattern}")
_TASK_FILE = re.compile(r"[a-z]+-(\d+)[.-].*")


class FitDirectory:
    """Tasks count from 0 here and from 1 in file names. A task's record is written last."""

    def __init__(self, run_directory: Path, name: str) -> None:
        self.name = name
        self.directory = run_directory / "units" / name
        self.exports = run_directory / "exports" / name
        # Lazy reads may outlive the `Run`.
        self._temporary_directory = files.find_temporary_directory(run_directory)

    def create_lock(self, task: int) -> BaseFileLock:
        files.make_directory(self.directory)
        return files.create_lock(self._get_lock_path(task))

    def has_directory(self) -> bool:
        return self.directory.is_dir()

    def has_work(self) -> bool:
        return any(name.startswith(("task-", "checkpoint-")) for name in self._list_files())

    def read_result(self) -> FitResult | None:
        """Return the result, or None if it is missing or corrupt, so that `fit` rewrites it."""
        try:
            return decode_result(upgrade_result(self._read_json(_RESULT)))
        except KeyError, TypeError, ValueError:
            return None

    def write_result(self, result: FitResult) -> None:
        self._write_json(_RESULT, encode_result(result))
        for name in self._list_files():
            # Lock files are safe to delete now: the next holder finds the fit finished.
            if name == _FAILURE or _LOCK.fullmatch(name):
                files.remove_file(self.directory / name)

    def read_failure(self) -> str | None:
        return self._read_json(_FAILURE).get("reason")

    def write_failure(self, reason: str, traceback: str = "") -> None:
        self._write_json(_FAILURE, {"reason": reason, "traceback": traceback})

    def clear_failure(self) -> None:
        files.remove_file(self.directory / _FAILURE)

    def read_checkpoint(self, task: int) -> State | None:
        """Return None if the file is missing or corrupt: a restart gives the same draws."""
        try:
            content = io.BytesIO(self._get_checkpoint_path(task).read_bytes())
            with np.load(content, allow_pickle=False) as stored:
                return dict(stored)
        except OSError, ValueError, EOFError, zipfile.BadZipFile:
            return None

    def write_checkpoint(self, task: int, state: State) -> None:
        buffer = io.BytesIO()
        with zipfile.ZipFile(buffer, "w") as archive:
            for name, array in state.items():
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    np.save(member, array, allow_pickle=False)
        files.write_bytes(self._get_checkpoint_path(task), buffer.getvalue())

    def has_output(self, task: int) -> bool:
        try:
            sizes = self._read_record(task)["bytes"]
            return all((self.directory / name).stat().st_size == sizes[name] for name in sizes)
        except KeyError, OSError:
            return False

    def write_output(self, task: int, output: TaskOutput) -> dict[str, pl.DataFrame]:
        """Store `output`, and return its frames by file name as a cache for `read_outputs`."""
        record, frames = split_output(task, output)
        sizes, checksums = {}, {}
        # An fsync is needed only if these files are about to replace a checkpoint.
        sync = self._get_checkpoint_path(task).exists()
        for name, frame in frames.items():
            content = files.encode_parquet(frame)
            files.write_bytes(self.directory / name, content, sync)
            sizes[name], checksums[name] = len(content), zlib.crc32(content)
        self.write_exports(output, record["exports"])
        self._write_json(get_record_name(task), record | {"bytes": sizes, "crc32": checksums}, sync)
        return frames

    def write_exports(self, output: TaskOutput, names: Mapping[str, str]) -> None:
        for name, frame in output.exports.items():
            files.write_bytes(self.exports / names[name], files.encode_parquet(frame))

    def remove_temporary_files(self, task: int) -> None:
        """Remove the finished `task`'s checkpoint and partial writes. Requires its lock."""
        files.remove_file(self._get_checkpoint_path(task))
        for directory in (self.directory, self.exports):
            for name in files.list_directory(directory):
                match = _TASK_FILE.fullmatch(files.parse_temporary_name(name) or "")
                if match and int(match[1]) == task + 1:
                    files.remove_file(directory / name)

    def read_outputs(
        self, cached_frames: Mapping[str, pl.DataFrame] | None = None
    ) -> list[TaskOutput]:
        """Return the outputs of the finished tasks in order, without their exports."""
        tasks = self._list_recorded_tasks()
        if not tasks or tasks != list(range(len(tasks))):
            raise self._build_corruption_error()
        return [self._read_output(task, cached_frames or {}) for task in tasks]

    def copy_to(self, other: FitDirectory) -> None:
        """Copy the files to `other`, result last, so that a partial copy reads as unfinished."""
        for source, target in ((self.exports, other.exports), (self.directory, other.directory)):
            for name in sorted(files.list_directory(source), key=_RESULT.__eq__):
                if not name.startswith("."):
                    files.write_bytes(target / name, (source / name).read_bytes(), sync=False)

    def delete_files(self, exports: Collection[str] = ()) -> None:
        """Delete the files that incomeabc wrote, and then the directories if they are empty.

        A packed fit has no task records here, so the caller lists its `exports`.
        """
        listed = set(exports)
        for task in self._list_recorded_tasks():
            record = self._read_record(task)
            listed |= {*record.get("bytes", ()), *record.get("exports", {}).values()}
        # Delete the result first and the records last, so that an interrupted call can be repeated.
        files.remove_file(self.directory / _RESULT)
        for directory in (self.exports, self.directory):
            for name in sorted(files.list_directory(directory)):
                is_known = name in listed or _STATE_FILE.fullmatch(name)
                if is_known or files.parse_temporary_name(name):
                    files.remove_file(directory / name)
            with suppress(OSError):
                directory.rmdir()
                directory.parent.rmdir()

    def _read_output(self, task: int, cached_frames: Mapping[str, pl.DataFrame]) -> TaskOutput:
        def read_frame(name: str) -> pl.DataFrame:
            if name in cached_frames:
                return cached_frames[name]
            content = (self.directory / name).read_bytes()
            if zlib.crc32(content) != record["crc32"][name]:
                raise self._build_corruption_error()
            return pl.read_parquet(content)

        record = self._read_record(task)
        try:
            return restore_output(record, read_frame)
        except KeyError, OSError, pl.exceptions.PolarsError:
            raise self._build_corruption_error() from None

    def _build_corruption_error(self) -> InputError:
        return InputError(
            f"files in {self.directory} are missing or damaged. Delete that directory and `fit` "
            "again."
        )

    def _list_recorded_tasks(self) -> list[int]:
        matches = map(_TASK_RECORD.fullmatch, self._list_files())
        return sorted(int(match[1]) - 1 for match in matches if match)

    def _read_record(self, task: int) -> dict[str, Any]:
        return self._read_json(get_record_name(task))

    def _read_json(self, name: str) -> dict[str, Any]:
        try:
            stored = files.read_json(self.directory / name)
        except FileNotFoundError, NotADirectoryError, ValueError:
            return {}
        except OSError as error:
            raise InputError(f"cannot read {self.directory / name}: {error.strerror}.") from None
        return stored if isinstance(stored, dict) else {}

    def _write_json(self, name: str, content: dict[str, Any], sync: bool = False) -> None:
        # A record corrupted by power loss is read as missing, and is rewritten.
        files.write_bytes(self.directory / name, files.encode_json(content), sync)

    def _list_files(self) -> list[str]:
        return files.list_directory(self.directory)

    def _get_checkpoint_path(self, task: int) -> Path:
        return self.directory / f"checkpoint-{task + 1}.npz"

    def _get_lock_path(self, task: int) -> Path:
        return self.directory / f".task-{task + 1}.lock"


class DirectoryStore:
    """The `FitStore` of the directories under `units/`."""

    def __init__(self, run_directory: Path) -> None:
        self._run_directory = run_directory
        self._unit_names: set[str] = set()

    def refresh_index(self) -> None:
        self._unit_names = set(files.list_directory(self._run_directory / "units"))

    def find_directory(self, fit_id: str) -> FitDirectory | None:
        """Return the files of `fit_id`, or None if the index lacks its unit directory."""
        is_listed = fit_id.partition("/")[0] in self._unit_names
        return FitDirectory(self._run_directory, fit_id) if is_listed else None

    def has_fit(self, fit_id: str) -> bool:
        return any(fit.has_directory() for fit in self._list_directories([fit_id]))

    def has_work(self, fit_id: str) -> bool:
        return any(fit.has_work() for fit in self._list_directories([fit_id]))

    def has_result(self, fit_id: str) -> bool:
        return self.read_result(fit_id) is not None

    def read_result(self, fit_id: str, diagnostics: Sequence[Diagnostic] = ()) -> FitResult | None:
        if (fit := self.find_directory(fit_id)) and (result := fit.read_result()):
            return replace(result, diagnostics=[*diagnostics, *result.diagnostics])
        return None

    def read_failure(self, fit_id: str) -> str | None:
        return FitDirectory(self._run_directory, fit_id).read_failure()

    def get_output_reader(self, fit_id: str) -> Callable[[], list[TaskOutput]]:
        return FitDirectory(self._run_directory, fit_id).read_outputs

    def list_corrupt_files(self, fit_ids: Collection[str]) -> list[Path]:
        unread = (fit for fit in self._list_directories(fit_ids) if fit.read_result() is None)
        return [path for fit in unread if (path := fit.directory / _RESULT).exists()]

    def copy_fits(self, target: Path, fit_ids: Collection[str]) -> None:
        for fit in self._list_directories(fit_ids):
            fit.copy_to(FitDirectory(target, fit.name))

    def delete_fits(self, fit_ids: Collection[str]) -> None:
        self.refresh_index()
        for fit in self._list_directories(fit_ids):
            fit.delete_files()

    def _list_directories(self, fit_ids: Collection[str]) -> list[FitDirectory]:
        return list(filter(None, map(self.find_directory, fit_ids)))
