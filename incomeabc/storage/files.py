"""File operations on a run directory: atomic writes, strict JSON, locks and temporary runs."""

import io
import json
import math
import os
import re
import secrets
import shutil
import tempfile
import unicodedata
import weakref
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import asdict, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
import pydantic_core
from filelock import BaseFileLock, FileLock

from incomeabc.errors import IncomeabcError

_LIVE_DIRECTORIES: weakref.WeakValueDictionary[Path, TemporaryRunDirectory] = (
    weakref.WeakValueDictionary()
)
_TEMPORARY_NAME = re.compile(r"\.(.+)\.[0-9a-f]{12}\.tmp")
_UNSAFE = re.compile(r"[^A-Za-z0-9_+]+")
_NON_FINITE = "$float"


class TemporaryRunDirectory:
    """Removed with the last reference to this object, or when Python exits."""

    def __init__(self) -> None:
        self.path = Path(tempfile.mkdtemp(prefix="incomeabc-run-")).absolute()
        self.remove = weakref.finalize(self, _remove_directory, self.path, os.getpid())
        _LIVE_DIRECTORIES[self.path] = self

    def __reduce__(self) -> tuple[Any, ...]:
        # A copy in this process shares the directory. One in a worker does not own it.
        return find_temporary_directory, (self.path,)


def find_temporary_directory(directory: Path) -> TemporaryRunDirectory | None:
    """Return the object that keeps `directory` alive, or None if it is not temporary."""
    return _LIVE_DIRECTORIES.get(directory)


def _remove_directory(path: Path, owner_pid: int) -> None:
    if os.getpid() == owner_pid:  # a forked child must leave its parent's run alone
        shutil.rmtree(path, ignore_errors=True)


class StorageError(IncomeabcError):
    """A failed write. Previously stored files are intact."""

    @classmethod
    def from_os_error(cls, path: Path, error: OSError) -> StorageError:
        return cls(f"cannot write {path}: {error.strerror or error}.")


def write_bytes(path: Path, content: bytes | Iterable[bytes], sync: bool = True) -> None:
    """Write `content` to `path` atomically with respect to process termination.

    With `sync`, the write is also atomic on power loss, at a cost of 1 to 2 ms.
    """
    temporary = path.with_name(f".{path.name}.{secrets.token_hex(6)}.tmp")
    try:
        if not path.parent.is_dir():
            make_directory(path.parent)
        with temporary.open("wb") as file:
            file.writelines([content] if isinstance(content, bytes) else content)
            if sync:
                file.flush()
                os.fsync(file.fileno())
        temporary.replace(path)
    except OSError as error:
        with suppress(OSError):
            temporary.unlink()
        raise StorageError.from_os_error(path, error) from None


def to_slug(text: str) -> str:
    """Convert `text` to at most 48 characters that are safe in a file name."""
    ascii_text = unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode()
    return _UNSAFE.sub("-", ascii_text)[:48].strip("-_")


def make_directory(directory: Path) -> None:
    try:
        directory.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise StorageError.from_os_error(directory, error) from None


def parse_temporary_name(name: str) -> str | None:
    """Return the target of the temporary file `name`, or None if it is not one."""
    match = _TEMPORARY_NAME.fullmatch(name)
    return match[1] if match else None


def list_directory(directory: Path) -> list[str]:
    try:
        return os.listdir(directory)  # noqa: PTH208  (several times as fast)
    except FileNotFoundError, NotADirectoryError:
        return []


def remove_file(path: Path) -> None:
    """Delete `path`, ignoring `OSError`."""
    with suppress(OSError):
        path.unlink()


def create_lock(path: Path) -> BaseFileLock:
    """Return a lock on `path` that the operating system releases when the process exits."""
    return FileLock(path, thread_local=False, fallback_to_soft=False)


@contextmanager
def lock_directory(directory: Path) -> Iterator[None]:
    """Hold the lock of `directory`, blocking until it is available."""
    make_directory(directory)
    try:
        with create_lock(directory / ".lock"):
            yield
    except OSError as error:
        raise StorageError.from_os_error(directory, error) from None


def format_json(content: Any, indent: int | None = None) -> str:
    # Pydantic's encoder is ten times as fast, but takes no arrays and lets infinities through.
    with suppress(ValueError):
        text = pydantic_core.to_json(content, indent=indent, inf_nan_mode="constants").decode()
        if not any(word in text and re.search(rf"{word}\b", text) for word in ("NaN", "Infinity")):
            return text
    return json.dumps(_to_json_value(content), indent=indent, allow_nan=False)


def encode_json(content: Any, indent: int | None = None) -> bytes:
    return f"{format_json(content, indent)}\n".encode()


def parse_json(content: str | bytes) -> Any:
    marker = _NON_FINITE if isinstance(content, str) else _NON_FINITE.encode()
    if marker not in content:  # type: ignore[operator]
        with suppress(ValueError):
            return pydantic_core.from_json(content)
    return json.loads(content, object_hook=_restore_float)


def read_json(path: Path) -> Any:
    return parse_json(path.read_bytes())


def encode_parquet(frame: pl.DataFrame) -> bytes:
    buffer = io.BytesIO()
    frame.write_parquet(buffer, statistics=False)
    return buffer.getvalue()


def _to_json_value(value: Any) -> Any:
    if isinstance(value, float):
        return value if math.isfinite(value) else {_NON_FINITE: str(float(value))}
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, Mapping):
        return {str(key): _to_json_value(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_to_json_value(item) for item in value]
    if isinstance(value, np.ndarray | np.generic):
        return _to_json_value(value.tolist())
    if is_dataclass(value) and not isinstance(value, type):
        return _to_json_value(asdict(value))
    return value


def _restore_float(mapping: dict[str, Any]) -> Any:
    return float(mapping[_NON_FINITE]) if len(mapping) == 1 and _NON_FINITE in mapping else mapping
