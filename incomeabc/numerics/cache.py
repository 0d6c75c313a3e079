"""The disk cache of compiled kernels.

numba's cache misses an edit to a callee in another file, raises on a read-only or corrupt
directory, and shares one index file between processes. Here each entry is a single file, written
atomically with a checksum and named by a hash of all its inputs.
"""

import contextlib
import functools
import hashlib
import os
import re
import sys
import tempfile
import time
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numba
import numpy as np
import platformdirs

_PACKAGE = Path(__file__).parent.parent
# The `from` module, if any, and the names of an import statement at any indentation, lazy or not.
_IMPORT = re.compile(
    r"(?:^|[:;]) *(?:lazy +)?(?:from +([\w.]+) +)?import +(\([^)]*\)|[^;\n]*)", re.MULTILINE
)
_COMMENT_OR_CONTINUATION = re.compile(r"#.*|\\\n")
_CHECKSUM_BYTES = 32
# Matches an entry or its temporary file. No other file is ever removed.
_ENTRY_PATTERN = re.compile(r"incomeabc\.[\w.<>]+-[0-9a-f]{24}\.bin|[0-9a-f]{32}\.tmp")
_DAY = 86_400
_RETENTION_DAYS = 30
_IMPORTED_AT = getattr(sys.modules["incomeabc"], "_IMPORTED_AT", time.time())


def _print_compile_notice() -> None:
    print("Compiling the numerical kernels. Later runs skip this step.", file=sys.stderr)


# The files that this process loaded and wrote, and the functions that it could not save.
loaded_paths: set[Path] = set()
written_paths: set[Path] = set()
unsaved_names: list[str] = []

# Called at a process's first cache miss. A front end may replace it.
on_compile: Callable[[], None] = _print_compile_notice


@functools.cache
def report_compile_once() -> None:
    on_compile()


@functools.cache
def get_directories() -> tuple[Path, ...]:
    """Return the directories to search. New entries go to the first writable one."""
    configured = os.environ.get("INCOMEABC_CACHE_DIR")
    directories = [Path(configured) if configured else platformdirs.user_cache_path("incomeabc")]
    with contextlib.suppress(OSError):
        user = os.getuid() if hasattr(os, "getuid") else None
        # One fallback directory per primary directory, so that two caches never mix.
        tag = hashlib.sha256(os.fsencode(directories[0])).hexdigest()[:8]
        fallback = Path(tempfile.gettempdir()) / f"incomeabc-{user}-{tag}"
        if not _ensure_writable(directories[0]):
            fallback.mkdir(mode=0o700, exist_ok=True)
            status = fallback.lstat()
            # Entries are machine code: never load them from a directory others can write to.
            if user is None or (status.st_uid == user and not status.st_mode & 0o077):
                directories.append(fallback)
    return tuple(directories)


def _ensure_writable(directory: Path) -> bool:
    with contextlib.suppress(OSError):
        directory.mkdir(parents=True, exist_ok=True)
    return directory.is_dir() and os.access(directory, os.W_OK)


def find_writable_directory() -> Path | None:
    """Return the directory for new entries, or None if none is writable."""
    return next(filter(_ensure_writable, get_directories()), None)


def remove_unused(directory: Path, days: float) -> int:
    """Remove this user's entries in `directory` unused for `days`, and return their count.

    This process's entries are kept. Other running jobs hold theirs in memory.
    """
    removed, cutoff, in_use = 0, time.time() - days * _DAY, loaded_paths | written_paths
    with contextlib.suppress(OSError):
        for path in list(directory.iterdir()):
            if _ENTRY_PATTERN.fullmatch(path.name) and path not in in_use:
                with contextlib.suppress(OSError):
                    status = path.lstat()
                    if _is_owned_by_user(status) and max(status.st_atime, status.st_mtime) < cutoff:
                        path.unlink()
                        removed += 1
    return removed


@functools.cache
def _remove_old_once(directory: Path) -> None:
    remove_unused(directory, _RETENTION_DAYS)


def _mark_used(entry: Path) -> None:
    """Update `entry`'s mtime, as many file systems omit atime; at most daily, to limit writes."""
    loaded_paths.add(entry)
    with contextlib.suppress(OSError):
        if entry.stat().st_mtime < time.time() - _DAY:
            os.utime(entry)


def _is_owned_by_user(status: os.stat_result) -> bool:
    return not hasattr(os, "getuid") or status.st_uid == os.getuid()


@functools.cache
def _scan_source(source: Path) -> tuple[bytes, set[Path]]:
    """Return the hash of `source`, and the package's files that it imports.

    The scan is textual, since parsing every kernel module would slow each process's start.
    """
    text = source.read_text(encoding="utf-8")
    imported: set[Path] = set()
    for module, names in _IMPORT.findall(_COMMENT_OR_CONTINUATION.sub(" ", text)):
        level = len(module) - len(module.lstrip("."))
        if level or "incomeabc" in module + names:
            root = source.parents[level - 1] if level else _PACKAGE.parent
            base = root.joinpath(*module.split("."))
            imported.update(_find_module_files(base, re.findall(r"[\w.]+", names)))
    return hashlib.sha256(text.encode()).digest(), imported


def _find_module_files(base: Path, names: list[str]) -> Iterator[Path]:
    """Yield the source file of the module at `base`, and of those `names` that are submodules."""
    submodules = [base.joinpath(*name.split(".")) for name in names] if base.is_dir() else []
    for module in (base, *submodules):
        path = module / "__init__.py" if module.is_dir() else module.with_suffix(".py")
        if path.is_file():
            yield path


def _is_modified_since_import(source: Path) -> bool:
    status = source.stat()
    # Installers may preserve a file's mtime, but cannot preserve its ctime.
    return (status.st_ctime if os.name == "posix" else status.st_mtime) > _IMPORTED_AT


@functools.lru_cache(maxsize=1)  # shared by consecutive kernels of a module
def _compute_source_hash(source: Path) -> str | None:
    """Return a hash of `source` and of its transitive imports within the package.

    Return None if one changed after the package was imported, as in an upgrade during a job, since
    the code in memory may then be either version.
    """
    visited, pending = set(), [source]
    while pending:
        path = pending.pop()
        if path not in visited:
            visited.add(path)
            pending.extend(_scan_source(path)[1])
    if any(map(_is_modified_since_import, visited)):
        return None
    return hashlib.sha256(b"".join(sorted(_scan_source(path)[0] for path in visited))).hexdigest()


class KernelCache:
    """One function's cache entries. Sources are hashed at import, and I/O errors are ignored."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._name = f"{function.__module__}.{function.__name__}"
        source = Path(function.__code__.co_filename)
        try:
            self._source_hash = (
                None if _is_modified_since_import(source) else _compute_source_hash(source)
            )
        except OSError:
            self._source_hash = None

    def load_entry(self, *key: object) -> bytes | None:
        for directory in get_directories() if self._source_hash else ():
            with contextlib.suppress(OSError):
                entry = directory / self._build_file_name(key)
                stored = entry.read_bytes()
                checksum, payload = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
                if hashlib.sha256(payload).digest() == checksum:
                    _mark_used(entry)
                    return payload
        return None

    def save_entry(self, payload: bytes, *key: object) -> None:
        for directory in get_directories() if self._source_hash else ():
            temporary = directory / f"{uuid.uuid4().hex}.tmp"
            try:
                temporary.write_bytes(hashlib.sha256(payload).digest() + payload)
                written_paths.add(temporary.replace(directory / self._build_file_name(key)))
                _remove_old_once(directory)  # prune only when the cache grows
                return
            except OSError:
                with contextlib.suppress(OSError):
                    temporary.unlink()
        unsaved_names.append(self._name)

    def _build_file_name(self, key: object) -> str:
        versions = (sys.version, numba.__version__, np.__version__, numba.config.BOUNDSCHECK)
        digest = hashlib.sha256(repr((self._source_hash, key, versions)).encode()).hexdigest()
        return f"{self._name}-{digest[:24]}.bin"
