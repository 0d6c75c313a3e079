"""Reading and decompression of a file's bytes, within size limits."""

import bz2
import gzip
import lzma
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path, PurePosixPath
from typing import IO, Any

from incomeabc.errors import InputError, suggest_choice

MAX_BYTES = 4 << 30
# Tables compress about tenfold. MAX_RATIO applies only above FREE_BYTES.
MAX_RATIO = 200
FREE_BYTES = 64 << 20

_CHUNK_BYTES = 1 << 22
_STREAMS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_READ_ERRORS = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError)


def read_decompressed(path: Path, member: str | None = None) -> tuple[bytes, str]:
    """Return the content of `path` and its inner name: the zip member's, or without `.gz`."""
    try:
        with path.open("rb") as file:
            start = file.read(8)
        for magic, opener in _STREAMS.items():
            if start.startswith(magic):
                with opener(path) as stream:
                    return _read_stream(stream, path), path.stem
        if start.startswith(b"PK\x03\x04"):
            return _read_zip(path, member)
        check_size(path.stat().st_size, path)
        return path.read_bytes(), path.name
    except _READ_ERRORS as error:
        reason = getattr(error, "strerror", None) or f"it is damaged or truncated ({error})"
        raise InputError(f"cannot read {path}: {reason}.") from error


def check_size(size: int, path: Path) -> None:
    if size > MAX_BYTES:
        raise InputError(
            f"{path.name} holds more than the limit of {MAX_BYTES >> 30} GB. Convert it to "
            "Parquet, which has no limit, or split it."
        )
    if size > max(FREE_BYTES, MAX_RATIO * path.stat().st_size):
        raise InputError(
            f"{path.name} unpacks to more than the limit of {MAX_RATIO} times its size. If it "
            "really is a table, unpack it yourself."
        )


def _read_stream(stream: IO[bytes], path: Path) -> bytes:
    start = stream.read(_CHUNK_BYTES)
    size = len(start)
    # Measure the size first, so that an oversized stream is never held in memory.
    while chunk := stream.read(_CHUNK_BYTES):
        size += len(chunk)
        check_size(size, path)
    if size == len(start):
        return start
    stream.seek(0)
    return stream.read(size)


def _read_zip(path: Path, member: str | None) -> tuple[bytes, str]:
    with zipfile.ZipFile(path) as archive:
        if "[Content_Types].xml" in archive.namelist():  # a workbook is itself a zip file
            return path.read_bytes(), path.name
        files = [
            info
            for info in archive.infolist()
            if not info.is_dir() and not PurePosixPath(info.filename).name.startswith(".")
        ]
        names = [info.filename for info in files]
        if member is not None and (len(files) > 1 or member in names):
            files = [info for info in files if member in (info.filename, Path(info.filename).name)]
        if len(files) != 1:
            raise InputError(
                f"{path.name} holds {len(names)} files. Name one with `sheet`. "
                f"{suggest_choice(member or '', names)}"
            )
        check_size(files[0].file_size, path)
        with archive.open(files[0]) as stream:
            return stream.read(files[0].file_size), files[0].filename
