"""Long-format layouts: one row per quantity, or one per message."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl

from incomeabc.analysis.resummarize import expand_subgroups
from incomeabc.diagnostics.diagnostic import Diagnostic
from incomeabc.measures.summary import Quantity
from incomeabc.report.layouts.measures import describe_filter_effect
from incomeabc.report.messages import iter_raw_messages
from incomeabc.report.table import Column, Row, Table, build_row
from incomeabc.results.deferred import (
    DeferredResult,
    FrameSlice,
    concatenate_slices,
    iter_frame_slices,
)
from incomeabc.results.fit import Fit, choose_key_headings, describe_intervals

_COLUMNS = (
    Column("quantity", text=True),
    *(Column(name, decimals=4) for name in ("estimate", "sd", "lower", "upper")),
    Column("ess", integer=True),
    Column("rhat", decimals=3),
)
_BLANK = [None] * len(Quantity._fields)
_FITS_PER_CHUNK = 5000
_MESSAGE_COLUMNS = (
    Column("kind", text=True),
    Column("message", text=True, prose=True),
    Column("message_code", text=True),
)


def tabulate_tidy(fits: Sequence[Fit]) -> TidyTable:
    all_fits = expand_subgroups(fits)
    available = [fit for fit in all_fits if fit.status != "missing"]
    base = Table.from_fits(f"Estimates with {describe_intervals(fits)}s", _COLUMNS, (), all_fits)
    requested = fits[0].request.quantities if fits else ()
    notes = describe_filter_effect(requested or ["arpr"], fits)
    rows = _LazyRows(available)
    return TidyTable(base.title, _COLUMNS, rows, base.sources, base.by, notes, has_parameters=True)


class _LazyRows(Sequence[Row]):
    """Rows built only for human-readable formats, since a large run has millions."""

    def __init__(self, fits: Sequence[Fit]) -> None:
        self.fits = fits

    @cached_property
    def _rows(self) -> list[Row]:
        return [build_row(fit, cells) for fit in self.fits for cells in _list_row_values(fit)]

    def __getitem__(self, index: Any) -> Any:
        return self._rows[index]

    def __len__(self) -> int:
        return len(self._rows)

    def __bool__(self) -> bool:
        return any(map(_list_row_values, self.fits))


@dataclass(frozen=True)
class TidyTable(Table):
    """A table whose frame is built directly from the stored result columns."""

    @property
    def caption(self) -> str:
        if not isinstance(self.rows, _LazyRows):
            return super().caption
        return replace(self, rows=[build_row(fit, ()) for fit in self.rows.fits]).caption

    def frame(self, split: bool = False) -> pl.DataFrame:
        return pl.concat(self.iter_frames())

    def iter_frames(self) -> Iterator[pl.DataFrame]:
        if not isinstance(self.rows, _LazyRows):
            yield super().frame()
            return
        fits = self.rows.fits
        for first in range(0, len(fits) or 1, _FITS_PER_CHUNK):
            yield self._build_chunk(fits[first : first + _FITS_PER_CHUNK])

    def _build_chunk(self, fits: Sequence[Fit]) -> pl.DataFrame:
        spans = _collect_slices(fits)
        numbers = pl.col(pl.Float64).fill_nan(None)
        values = concatenate_slices(spans).rename({"name": "quantity"})
        values = values.with_columns(numbers if self.digits is None else numbers.round(self.digits))
        fit_indices = np.repeat(np.arange(len(fits)), [span.length for span in spans])
        headings = choose_key_headings(self.by, [*self.sources, *values.columns, "status"])
        cells: dict[str, list[Any]] = {
            **{name: [getattr(fit, name) for fit in fits] for name in self.sources},
            **{name: [fit.key.get(key) for fit in fits] for key, name in headings.items()},
            "status": [fit.status for fit in fits],
        }
        labels = pl.DataFrame(cells, dict.fromkeys(cells, pl.String))[fit_indices]
        return labels.drop("status").hstack([*values, labels["status"]])


def _list_row_values(fit: Fit) -> Sequence[Sequence[Any]]:
    if not fit.result:
        return [_BLANK]
    return [fit.quantities[name] for name in fit.request.quantities or fit.quantities]


def _collect_slices(fits: Sequence[Fit]) -> list[FrameSlice]:
    stored = [
        fit.result.span
        if isinstance(fit.result, DeferredResult) and not fit.request.quantities
        else None
        for fit in fits
    ]
    others = iter_frame_slices(
        [_list_row_values(fit) for fit, span in zip(fits, stored, strict=True) if not span]
    )
    return [span or next(others) for span in stored]


class _MessageTable(Table):
    def frame(self, split: bool = False) -> pl.DataFrame:
        """Return the frame with `message_code` last, so that other columns keep their positions."""
        return super().frame(split).select(pl.exclude("message_code"), "message_code")


def tabulate_messages(fits: Sequence[Fit]) -> Table:
    rows = [
        build_row(fits[index], [kind, text, text.code if isinstance(text, Diagnostic) else None])
        for kind, index, text in iter_raw_messages(fits)
    ]
    return _MessageTable.from_fits("Messages", _MESSAGE_COLUMNS, rows, fits)
