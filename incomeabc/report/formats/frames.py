"""Formats for programs: CSV, JSON, Parquet and Excel. All but CSV split intervals into columns."""

import gzip
import io
import math
from collections.abc import Iterator, Sequence
from pathlib import Path

import polars as pl
lazy from xlsxwriter import Workbook

from incomeabc.errors import InputError
from incomeabc.report.table import Table
from incomeabc.storage.files import encode_parquet

# A spreadsheet evaluates a cell that starts with one of these, in ASCII or full-width form.
_FORMULA_START = r"^\s*[-+=@＝＋－＠]|^[\t\r]"
_NUMBER = r"[-+]?(?:(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|inf)"
# A number, alone or followed by its interval or errors: `-0.01 [-0.03;0.01]`, `-0.2 (<0.1)`.
_NUMERIC_CELL = rf"^{_NUMBER}(?: [\[(]<?{_NUMBER}(?:;{_NUMBER})?[\])])*$"
_MAX_ROWS, _MAX_COLUMNS = 1_048_575, 16_384  # of an Excel sheet


def escape_formulas(frame: pl.DataFrame) -> pl.DataFrame:
    """Prefix an apostrophe to each text cell and column name that a spreadsheet would evaluate."""
    names = _escape_texts(pl.Series(frame.columns, dtype=pl.String))
    return pl.DataFrame(
        (_escape_texts(column) if column.dtype == pl.String else column).alias(name)
        for column, name in zip(frame, names, strict=True)
    )


def _escape_texts(texts: pl.Series) -> pl.Series:
    is_formula = texts.str.contains(_FORMULA_START)
    if not is_formula.any():
        return texts
    return ("'" + texts).zip_with(is_formula & ~texts.str.contains(_NUMERIC_CELL), texts)


def encode_csv(frame: pl.DataFrame) -> bytes:
    return escape_formulas(frame).write_csv().encode()


def to_csv(tables: Sequence[Table]) -> bytes:
    buffer = io.BytesIO()
    for index, table in enumerate(tables):
        buffer.write(b"\n" * bool(index))
        buffer.writelines(iter_csv_chunks(table))
    return buffer.getvalue()


def iter_csv_chunks(table: Table) -> Iterator[bytes]:
    for index, frame in enumerate(table.iter_frames()):
        text = escape_formulas(frame).write_csv(separator=table.separator, include_header=not index)
        yield text.encode()


def to_json(tables: Sequence[Table]) -> bytes:
    (table,) = tables
    return f"{table.frame(split=True).write_json()}\n".encode()


def to_parquet(tables: Sequence[Table]) -> bytes:
    (table,) = tables
    buffer = io.BytesIO()
    metadata = {"title": table.caption, "notes": " ".join(table.notes)}
    table.frame(split=True).write_parquet(buffer, metadata=metadata)
    return buffer.getvalue()


def to_workbook(tables: Sequence[Table]) -> bytes:
    """Return a workbook with the table on one sheet, and its title and notes on another."""
    (table,) = tables
    frame, buffer = table.frame(split=True), io.BytesIO()
    if frame.height > _MAX_ROWS or frame.width > _MAX_COLUMNS:
        raise InputError("the table is too large for Excel. Use --quantity, or CSV or Parquet.")
    with Workbook(buffer, {"in_memory": True}) as book:
        sheet, bold = book.add_worksheet("results"), book.add_format({"bold": True})
        # Unlike `write`, `write_string` never interprets text as a formula, number or link.
        for column, series in enumerate(frame):
            sheet.write_string(0, column, series.name, bold)
            for row, value in enumerate(series, 1):
                if isinstance(value, float) and math.isfinite(value):
                    sheet.write_number(row, column, value)
                elif value is not None:
                    sheet.write_string(row, column, str(value))
        sheet.freeze_panes(1, 0)
        sheet.autofit()
        notes_sheet = book.add_worksheet("notes")
        for row, text in enumerate([table.caption, *table.notes]):
            notes_sheet.write_string(row, 0, text)
    return buffer.getvalue()


def encode_frame(path: Path, frame: pl.DataFrame) -> bytes:
    """Return `frame` as CSV, gzipped CSV or Parquet, according to the suffix of `path`."""
    name = path.name.lower()
    if name.endswith(".parquet"):
        return encode_parquet(frame)
    if name.endswith(".csv.gz"):
        return gzip.compress(encode_csv(frame), mtime=0)
    if name.endswith(".csv"):
        return encode_csv(frame)
    raise InputError(f"cannot tell the format of {path}. End it in .csv, .csv.gz or .parquet.")
