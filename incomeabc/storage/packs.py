"""Packs: Parquet files that each store many fits. A pack is immutable, and can only be replaced."""

import io
import re
import secrets
import time
import zlib
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import polars as pl

from incomeabc.diagnostics.diagnostic import Diagnostic
from incomeabc.errors import InputError
from incomeabc.results import distribution
from incomeabc.results.deferred import DeferredResult, FrameSlice, ResultMetadata
from incomeabc.results.details import FitDetails
from incomeabc.results.posterior import POSTERIOR_ADAPTER, Posterior
from incomeabc.results.records import FitResult, QuantityRole, TaskOutput
from incomeabc.storage import files
from incomeabc.storage.directory_store import FitDirectory
from incomeabc.storage.files import find_temporary_directory
from incomeabc.storage.format_readers import (
    FORMAT_VERSION,
    LEGACY_PACK_COLUMNS,
    is_legacy_pack,
    upgrade_pack,
    upgrade_pack_cell,
)
from incomeabc.storage.pack_rows import SCHEMA, decode_roles, extract_outputs

PACKS = "packs"
MAX_PACK_FITS, _MAX_PACK_BYTES = 500, 8 << 20  # a pack with this many is full
_CACHE_BYTES = 256 << 20
# Packs up to this total stay in memory, so that an open run survives `--force` or deletion.
_MAX_PINNED_BYTES = 32 << 20
_READER_THREADS = 2  # threads that fetch and check packs while others are listed
# The time, a random token and the CRC-32.
_PACK_NAME = re.compile(r"\d{19}-[0-9a-f]{8}-([0-9a-f]{8})\.parquet")


class PackEntry(NamedTuple):
    """A fit's location in a pack, and its metadata."""

    pack: str
    row: int
    metadata: Mapping[str, Any]
    span: FrameSlice
    reason: str | None  # of a failure


class _Listing(NamedTuple):
    fits: list[str]
    is_full: bool
    is_legacy: bool  # in format 2


class _PackHeader(NamedTuple):
    """The columns of a pack that are read eagerly."""

    fits: list[str]
    metadata_texts: list[str]
    lengths: list[int]  # of each fit's quantities
    quantities: pl.DataFrame
    is_full: bool
    is_legacy: bool


class PackStore:
    """The `FitStore` of the packs. Details and draws are read lazily."""

    def __init__(self, run_directory: Path) -> None:
        self.directory = run_directory.absolute() / PACKS
        self.entries: dict[str, PackEntry] = {}  # by fit: a result, or else the latest failure
        self.listings: dict[str, _Listing] = {}  # by pack
        self._corrupt: set[str] = set()
        self._pinned: dict[str, bytes] = {}
        self._columns: dict[tuple[str, str], pl.Series] = {}  # least recently used first
        self._cached_bytes = 0
        self._temporary_directory = find_temporary_directory(run_directory)

    def __reduce__(self) -> tuple[Any, ...]:
        return PackStore, (self.directory.parent,)

    def refresh_index(self) -> None:
        """Rescan the packs. Another job may replace one, but writes the new one first."""
        while True:
            names = set(filter(_PACK_NAME.fullmatch, files.list_directory(self.directory)))
            removed = self.listings.keys() - names
            dropped_fits = {fit for pack in removed for fit in self._drop_pack(pack)}
            corrupt_count = len(self._corrupt)
            added = sorted(names - self.listings.keys() - self._corrupt)
            with ThreadPoolExecutor(_READER_THREADS) as threads:
                for pack, header in zip(added, threads.map(self._read_header, added), strict=True):
                    if header:
                        self._add_pack(pack, header)
                    else:
                        self._corrupt.add(pack)
            if dropped_fits - self.entries.keys():  # an older pack may hold them too
                self.entries, self.listings, self._pinned = {}, {}, {}
            elif len(self._corrupt) == corrupt_count:  # else one may be deleted, not corrupt
                return

    def read_result(self, fit_id: str, diagnostics: Sequence[Diagnostic] = ()) -> FitResult | None:
        entry = self.entries.get(fit_id)
        if entry is None or entry.reason is not None:
            return None
        metadata = entry.metadata
        return DeferredResult.from_attributes(
            method=metadata["method"],
            diagnostics=[*diagnostics, *metadata["diagnostics"]],
            converged=metadata["converged"],
            span=entry.span,
            metadata=metadata["result_metadata"],
            source=self,
            fit_id=fit_id,
        )

    def list_corrupt_files(self, fit_ids: Collection[str]) -> list[Path]:
        """Return every pack that failed its checksum, since its fits are unknown."""
        return [path for name in sorted(self._corrupt) if (path := self.directory / name).exists()]

    def has_fit(self, fit_id: str) -> bool:
        return fit_id in self.entries

    def read_failure(self, fit_id: str) -> str | None:
        return self.entries[fit_id].reason if fit_id in self.entries else None

    def has_result(self, fit_id: str) -> bool:
        entry = self.entries.get(fit_id)
        return entry is not None and entry.reason is None

    def read_details(self, fit_id: str) -> FitDetails:
        return FitDetails.model_validate(files.parse_json(self._read_cell(fit_id, "details_json")))

    def read_posterior(self, fit_id: str) -> Posterior:
        stored = files.parse_json(self._read_cell(fit_id, "posterior_json"))
        return POSTERIOR_ADAPTER.validate_python(stored)

    def read_roles(self, fit_id: str) -> Mapping[str, QuantityRole]:
        return _parse_roles(self._read_cell(fit_id, "roles_json"))

    def get_output_reader(self, fit_id: str) -> Callable[[], list[TaskOutput]]:
        return partial(self._read_outputs, fit_id)

    def copy_fits(self, target: Path, fit_ids: Collection[str]) -> None:
        for fit_id in filter(self._list_exports, fit_ids):
            FitDirectory(self.directory.parent, fit_id).copy_to(FitDirectory(target, fit_id))
        PackWriter(target).write_all(self._iter_frames(fit_ids, sorted(self.listings)))

    def delete_fits(self, fit_ids: Collection[str]) -> None:
        self.refresh_index()
        for fit_id in filter(self._list_exports, fit_ids):
            FitDirectory(self.directory.parent, fit_id).delete_files(self._list_exports(fit_id))
        self._compact_packs(fit_ids)

    def _list_exports(self, fit_id: str) -> Sequence[str]:
        return self.entries[fit_id].metadata.get("exports", ()) if fit_id in self.entries else ()

    def _read_outputs(self, fit: str) -> list[TaskOutput]:
        if content := self._read_cell(fit, "outputs"):
            return extract_outputs(content)
        result = self.read_result(fit)
        assert result is not None
        return distribution.replay_outputs(result, fit)

    def _iter_frames(self, fits: Collection[str], packs: Iterable[str]) -> Iterator[pl.DataFrame]:
        """Yield the current rows of `fits` from each of `packs`."""
        for pack in packs:
            rows = self._find_current_rows(pack, fits)
            content = self._read_pack(pack) if rows else None
            if content:
                frame = pl.read_parquet(content)[rows]
                yield upgrade_pack(frame, SCHEMA) if self.listings[pack].is_legacy else frame
            elif rows:
                raise self._build_corruption_error(pack)

    def _compact_packs(self, obsolete: Collection[str]) -> None:
        """Drop `obsolete` fits and superseded rows; merge small packs."""
        retained = self.entries.keys() - obsolete
        stale = {
            pack
            for pack, listing in self.listings.items()
            if len(self._find_current_rows(pack, retained)) < len(listing.fits)
        }
        small = {pack for pack, listing in self.listings.items() if not listing.is_full}
        replaced = sorted(stale | small) if stale or len(small) > 1 else []
        PackWriter(self.directory.parent).write_all(self._iter_frames(retained, replaced))
        temporary = [
            name for name in files.list_directory(self.directory) if _is_temporary_pack(name)
        ]
        for name in (*replaced, *self._corrupt, *temporary):
            files.remove_file(self.directory / name)

    def _find_current_rows(self, pack: str, fits: Collection[str]) -> list[int]:
        return [
            row
            for row, fit in enumerate(self.listings[pack].fits)
            if fit in fits and self.entries[fit][:2] == (pack, row)
        ]

    def _read_header(self, pack: str) -> _PackHeader | None:
        if (content := self._read_pack(pack)) is None:
            return None
        if sum(map(len, [content, *self._pinned.values()])) <= _MAX_PINNED_BYTES:
            self._pinned[pack] = content
        metadata = pl.read_parquet_metadata(content)
        is_legacy = is_legacy_pack(metadata)
        names = ("fit_id", "metadata_json", "quantities")
        columns = [LEGACY_PACK_COLUMNS[name] if is_legacy else name for name in names]
        fit_ids, texts, quantities = pl.read_parquet(content, columns=columns).select(columns)
        return _PackHeader(
            fit_ids.to_list(),
            texts.to_list(),
            quantities.list.len().fill_null(0).to_list(),
            quantities.explode(empty_as_null=False, keep_nulls=False).struct.unnest(),
            metadata.get("is_full") == "True",
            is_legacy,
        )

    def _add_pack(self, pack: str, header: _PackHeader) -> None:
        start, cells = 0, zip(header.fits, header.metadata_texts, header.lengths, strict=True)
        for row, (fit, metadata_json, length) in enumerate(cells):
            metadata = _parse_metadata(metadata_json, header.is_legacy)
            span = FrameSlice(header.quantities, start, length)
            entry = PackEntry(pack, row, metadata, span, metadata.get("reason"))
            if entry.reason is None or not self.has_result(fit):
                self.entries[fit] = entry
            start += length
        self.listings[pack] = _Listing(header.fits, header.is_full, header.is_legacy)

    def _drop_pack(self, pack: str) -> list[str]:
        self._pinned.pop(pack, None)
        listed = dict.fromkeys(self.listings.pop(pack).fits)
        fits = [fit for fit in listed if fit in self.entries and self.entries[fit].pack == pack]
        for fit in fits:
            del self.entries[fit]
        return fits

    def _read_cell(self, fit: str, name: str) -> Any:
        for _ in range(3):
            if self.has_result(fit):
                pack, row, *_ = self.entries[fit]
                is_legacy = self.listings[pack].is_legacy
                column = self._read_column(pack, LEGACY_PACK_COLUMNS[name] if is_legacy else name)
                if column is not None:
                    return upgrade_pack_cell(name, column[row]) if is_legacy else column[row]
                self._drop_pack(pack)
            self.refresh_index()  # another job may have moved it
        raise self._build_corruption_error(f"the pack with {fit}")

    def _read_column(self, pack: str, name: str) -> pl.Series | None:
        column = self._columns.pop((pack, name), None)
        if column is None:
            if not (content := self._read_pack(pack)):
                return None
            column = pl.read_parquet(content, columns=[name]).to_series()
            self._cached_bytes += int(column.estimated_size())
            while self._columns and self._cached_bytes > _CACHE_BYTES:
                oldest = self._columns.pop(next(iter(self._columns)))
                self._cached_bytes -= int(oldest.estimated_size())
        self._columns[pack, name] = column
        return column

    def _read_pack(self, pack: str) -> bytes | None:
        """Return the bytes of `pack`, or None if it is corrupt or missing."""
        if pack in self._pinned:
            return self._pinned[pack]
        try:
            content = (self.directory / pack).read_bytes()
        except FileNotFoundError:
            return None
        except OSError as error:
            raise InputError(f"cannot read {self.directory / pack}: {error.strerror}.") from None
        return content if pack.endswith(_compute_suffix(content)) else None

    def _build_corruption_error(self, subject: str) -> InputError:
        return InputError(
            f"{subject} in {self.directory} is missing or damaged. If the run has been refitted or "
            "moved, open it again; otherwise run `fit` again."
        )


class PackWriter:
    """A writer of successive packs. Flushing a partial pack replaces its previous version."""

    def __init__(self, run_directory: Path) -> None:
        self._directory = run_directory / PACKS
        self._frames: list[pl.DataFrame] = []
        self._fit_count = self._byte_count = 0
        self._saved_path: Path | None = None
        self._is_saved = True

    @property
    def _is_full(self) -> bool:
        return self._fit_count >= MAX_PACK_FITS or self._byte_count >= _MAX_PACK_BYTES

    def add_rows(self, frame: pl.DataFrame) -> None:
        while frame.height:
            capacity = MAX_PACK_FITS - self._fit_count
            part, frame = frame[:capacity], frame[capacity:]
            self._frames.append(part)
            self._fit_count += part.height
            self._byte_count += int(part.estimated_size())
            self._is_saved = False
            if self._is_full:
                self.flush_pack()
                self._frames, self._fit_count, self._byte_count, self._saved_path = [], 0, 0, None

    def flush_pack(self) -> None:
        if self._is_saved:
            return
        buffer = io.BytesIO()
        frame = pl.concat(self._frames, rechunk=True)
        metadata = {"format_version": str(FORMAT_VERSION), "is_full": str(self._is_full)}
        frame.write_parquet(buffer, compression_level=1, statistics=False, metadata=metadata)
        content = buffer.getvalue()
        stem = f"{time.time_ns():019}-{secrets.token_hex(4)}"
        path = self._directory / f"{stem}{_compute_suffix(content)}"
        files.write_bytes(path, content)
        if self._saved_path:
            files.remove_file(self._saved_path)
        self._saved_path, self._is_saved = path, True

    def write_all(self, frames: Iterable[pl.DataFrame]) -> None:
        for frame in frames:
            self.add_rows(frame)
        self.flush_pack()


@lru_cache(1024)
def _parse_metadata(text: str, is_legacy: bool) -> Mapping[str, Any]:
    """Parse `text`. It is cached because most fits of a run share a few distinct values."""
    stored = files.parse_json(upgrade_pack_cell("metadata_json", text) if is_legacy else text)
    if "reason" not in stored:
        stored["diagnostics"] = list(map(Diagnostic.from_json, stored["diagnostics"]))
        stored["result_metadata"] = ResultMetadata(
            stored["intervals"], stored["asymptotic"], stored["has_subgroups"]
        )
    return dict(stored)


@lru_cache(64)
def _parse_roles(text: str) -> Mapping[str, QuantityRole]:
    return decode_roles(files.parse_json(text))


def _compute_suffix(content: bytes) -> str:
    return f"-{zlib.crc32(content):08x}.parquet"


def _is_temporary_pack(name: str) -> bool:
    return bool(_PACK_NAME.fullmatch(files.parse_temporary_name(name) or ""))
