"""Excel worksheets, converted to delimited text so that both formats are read identically."""

import io
import re
import zipfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import polars as pl
lazy import fastexcel

from incomeabc.diagnostics.diagnostic import make_diagnostic
from incomeabc.errors import InputError, suggest_choice
from incomeabc.io.archives import check_size
from incomeabc.io.delimited import open_delimited_sheet
from incomeabc.io.sheet import DelimitedText, Sheet, normalize_name
from incomeabc.spec.files import ReadOptions, parse_column_letters

SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")  # xlsx, xls
MAX_CELLS = 100_000_000
_SEARCHED_ROWS = 50


def open_workbook_sheet(
    path: Path, content: bytes, options: ReadOptions, expected_names: Collection[str]
) -> Sheet:
    with _open_workbook(path, content) as book:
        text = _read_worksheet(
            book, path, _choose_worksheet(book, path, options.sheet, expected_names)
        )
    sheet = open_delimited_sheet(text, options, expected_names)
    # Numeric cells are serialised with a decimal point, whatever the text cells use.
    sheet.sample = pl.Series(["0.5"]).append(sheet.sample)
    return sheet


def read_worksheets(
    path: Path, content: bytes, sheet_name: str | None
) -> list[tuple[str | None, DelimitedText]]:
    """Read the worksheet `sheet_name`, or all, with their names (None if there is only one)."""
    with _open_workbook(path, content) as book:
        names = [_choose_worksheet(book, path, sheet_name, ())] if sheet_name else book.sheet_names
        is_only_sheet = len(book.sheet_names) == 1
        return [
            (None if is_only_sheet else name, _read_worksheet(book, path, name)) for name in names
        ]


@contextmanager
def _open_workbook(path: Path, content: bytes) -> Iterator[Any]:
    try:
        if content.startswith(SIGNATURES[0]):
            _check_extent(path, content)
        yield fastexcel.read_excel(content)
    except (fastexcel.FastExcelError, zipfile.BadZipFile) as error:
        reason = str(error).partition("\n")[0]
        raise InputError(f"cannot read {path} as an Excel workbook: {reason}") from error


def _read_worksheet(book: Any, path: Path, name: str) -> DelimitedText:
    texts = book.load_sheet(name, header_row=None, skip_rows=0, dtypes="string")
    cells = (
        _restore_precision(texts.to_polars(), _load_worksheet(book, name, "float"))
        if texts.width
        else pl.DataFrame()
    )
    note = make_diagnostic("io.worksheet_selected", file_name=path.name, sheet_name=name)
    notes = [note] if len(book.sheet_names) > 1 else []
    first_column = next(
        (index for index, column in enumerate(cells) if column.count()), cells.width
    )
    if first_column == cells.width:
        return DelimitedText(path, b"", ",", notes)
    text = cells[:, first_column:].write_csv(include_header=False).encode()
    return DelimitedText(
        path, text, ",", notes, first_column=texts.selected_columns[first_column].absolute_index
    )


def _check_extent(path: Path, content: bytes) -> None:
    """Reject oversized worksheets, which are loaded as dense arrays however sparse they are."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        check_size(sum(info.file_size for info in archive.infolist()), path)
        for name in archive.namelist():
            if not re.fullmatch(r"xl/worksheets/[^/]+\.xml", name):
                continue
            with archive.open(name) as stream:
                corner = re.search(rb'<dimension ref="\w+:([A-Z]+)([0-9]+)"', stream.read(2000))
            if corner and parse_column_letters(corner[1].decode()) * int(corner[2]) > MAX_CELLS:
                raise InputError(
                    f"a sheet of {path.name} spans more than the limit of {MAX_CELLS:,} cells. "
                    "Delete stray cells far from the table, or save it as CSV."
                )


def _choose_worksheet(
    book: Any, path: Path, sheet_name: str | None, expected_names: Collection[str]
) -> str:
    """Return `sheet_name`, or else the only worksheet with the most `expected_names`."""
    names: list[str] = book.sheet_names
    if sheet_name is not None:
        for name in names:
            if normalize_name(name) == normalize_name(sheet_name):
                return name
        raise InputError(
            f"{path.name} has no sheet '{sheet_name}'. {suggest_choice(sheet_name, names)}"
        )
    if len(names) == 1:
        return names[0]
    scores = {}
    for name in names:
        head = _load_worksheet(book, name, "string", _SEARCHED_ROWS)
        cells = {normalize_name(cell) for row in head.iter_rows() for cell in row if cell}
        scores[name] = (
            len(cells & set(map(normalize_name, expected_names))),
            head.width > 1,
            bool(cells),
        )
    best = [name for name in names if scores[name] == max(scores.values())]
    if len(best) != 1:
        raise InputError(
            f"{path.name} has several sheets. Set `sheet` to one of: {', '.join(best)}."
        )
    return best[0]


def _load_worksheet(book: Any, name: str, dtype: str, rows: int | None = None) -> pl.DataFrame:
    sheet = book.load_sheet(name, header_row=None, skip_rows=0, n_rows=rows, dtypes=dtype)
    return sheet.to_polars() if sheet.width else pl.DataFrame()


def _restore_precision(texts: pl.DataFrame, numbers: pl.DataFrame) -> pl.DataFrame:
    """Return `texts` with the digits that fastexcel truncates restored from `numbers`."""
    columns = []
    for text, number in zip(texts, numbers, strict=True):
        is_truncated = (text.cast(pl.Float64, strict=False) != number).fill_null(False)
        columns.append(number.cast(pl.String).zip_with(is_truncated, text))
    return pl.DataFrame(columns)
