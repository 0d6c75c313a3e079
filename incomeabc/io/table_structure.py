"""Detection of a table's header and non-data rows: repeated headers, totals and footnotes."""

import re
from collections import Counter
from collections.abc import Collection, Sequence

import polars as pl

from incomeabc.errors import InputError
from incomeabc.io.cells import mark_numbers
from incomeabc.io.sheet import ROW, Sheet, normalize_name
from incomeabc.spec.files import ReadOptions

TOTAL = (
    r"(?i)^[\s.*]*(?:(?:grand |sub-? ?)?totals?(?: [\p{L} ]+|\s*\(.*\))?|totaal|totale|totalt|sum"
    r"|summe|gesamt|insgesamt|ensemble|overall|all(?: (?:classes|groups|brackets|deciles"
    r"|quintiles|households|persons|incomes|returns))?|[\p{L} ]+, total)[\s:*]*$"
)
FOOTNOTE = re.compile(
    r"(?i)[#*†©`]|\(\w\)|\w\)\s|(sources?|notes?|footnotes?|quelle|fuente|fonte|nota)\s*\d*\s*:"
    r"|\(?\d+ (rows?|records?)\b"
)
_FOOTER_ROWS = 100
LEADING_COLUMNS = 3  # always read, to detect empty rows, totals and footnotes
Grid = Sequence[Sequence[str]]


def list_nonblank(cells: Sequence[str | None]) -> list[str]:
    return [cell.strip() for cell in cells if cell and cell.strip()]


def select_row_range(
    frame: pl.DataFrame, rows: tuple[int, int] | None, sheet: Sheet
) -> pl.DataFrame:
    if rows is None:
        return frame
    selected = frame.filter(pl.col(ROW).is_between(*rows))
    if selected.is_empty():
        raise InputError(
            f"{sheet.path.name} has no data in rows {rows[0]} to {rows[1]}. Correct `rows`."
        )
    return selected


def apply_row_range(sheet: Sheet, options: ReadOptions) -> Sheet:
    """Restrict a typed `sheet` to `options.rows`. Reject `cells` and `headings`."""
    for key in ("cells", "headings"):
        if getattr(options, key):
            raise InputError(f"`{key}` is for text files and worksheets, not {sheet.path.name}.")
    if options.rows:
        read = sheet.read
        sheet.read, sheet.preview = (
            lambda names: select_row_range(read(names), options.rows, sheet),
            None,
        )
    return sheet


def drop_non_data_rows(
    frame: pl.DataFrame, heading_rows: Sequence[Sequence[str]], sheet: Sheet
) -> pl.DataFrame:
    """Drop empty rows, repeated headers, comments and footnotes from the text `frame`.

    `heading_rows` holds the title and header rows, restricted to the columns of `frame`, which
    start with the file's first.
    """
    cells = [pl.col(name).str.strip_chars() for name in frame.columns[: len(heading_rows[0])]]
    is_empty = pl.all_horizontal(cell.fill_null("") == "" for cell in cells)
    is_header = pl.any_horizontal(
        pl.all_horizontal(
            cell.str.strip_prefix("\ufeff").eq_missing(name.strip())
            for cell, name in zip(cells, row, strict=True)
        )
        for row in heading_rows
    )
    frame = frame.filter(~is_empty & ~is_header)
    tail = frame.tail(_FOOTER_ROWS)
    rows, numbers = tail.select(cells).rows(), tail[ROW].to_list()
    start = len(rows)
    for index in reversed(range(len(rows))):
        words = list_nonblank(rows[index])
        has_marker = bool(FOOTNOTE.match(words[0]))
        # Commas may split a number off a footnote, but a row with several is data.
        if sum(mark_numbers(words)) > (has_marker and " " in words[0]):
            break
        after_gap = index > 0 and numbers[index] - numbers[index - 1] > 1
        if has_marker or (len(words) == 1 and len(words[0].split()) > (2 if after_gap else 4)):
            start = index
        elif len(words) > 1 or start < len(rows):
            break
    if start < len(rows):
        count, excerpt = len(rows) - start, list_nonblank(rows[start])[0][:40]
        sheet.add_diagnostic(
            "io.footnotes_dropped", count=count, first_row=numbers[start], excerpt=excerpt
        )
    return frame.head(frame.height - len(rows) + start)


def drop_total_row(frame: pl.DataFrame, sheet: Sheet) -> pl.DataFrame:
    """Drop a first or last row labelled Total, unless another row has the same label."""
    columns = [name for name in frame.columns if not name.startswith("\0")]
    for index in (-1, 0) if frame.height > 2 else ():
        row = frame.row(index, named=True)
        first = next(
            (name for name in columns if row[name] is not None and str(row[name]).strip()), None
        )
        if first is None or not pl.Series([str(row[first])]).str.contains(TOTAL)[0]:
            continue
        # In capitals, ALL is as likely to be a code.
        if (frame[first] == row[first]).sum() == 1 and row[first].strip() != "ALL":
            sheet.add_diagnostic("io.total_row_dropped", row=row[ROW], label=row[first].strip())
            return frame.filter(pl.col(ROW) != row[ROW])
    return frame


def find_header(rows: Grid, expected_names: Collection[str], first_row: int | None = None) -> int:
    """Return the index of the row with the most `expected_names`, else of the likeliest header.

    With `first_row`, prefer the nearest match above it, since the file may hold several tables.
    """
    names = set(map(normalize_name, expected_names))
    for index in reversed(range(min(first_row or 0, len(rows)))):
        if len(list_nonblank(rows[index])) > 1 and names & set(map(normalize_name, rows[index])):
            return index
    modal_width = Counter(len(row) for row in rows if list_nonblank(row)).most_common(1)[0][0]
    matches = [
        (len(names & set(map(normalize_name, row))), len(row) == modal_width) for row in rows
    ]
    max_filled = max(len(list_nonblank(row)) for row in rows if len(row) == modal_width)
    candidates = [
        index
        for index, row in enumerate(rows)
        if len(list_nonblank(row)) > max_filled / 2 and not FOOTNOTE.match(list_nonblank(row)[0])
    ]
    if max(matches)[0]:
        # A title may equal a column name, but the header has more non-blank cells.
        best = [index for index, match in enumerate(matches) if match == max(matches)]
        return next((index for index in best if index in candidates), best[0])
    if not candidates:
        return next(index for index, row in enumerate(rows) if list_nonblank(row))
    header = candidates[0]
    for index in candidates[1:5]:
        if any(mark_numbers(rows[index])):
            break
        if len(list_nonblank(rows[index])) > len(list_nonblank(rows[header])):
            header = index
    return header


def build_header_names(block: Grid, below: Grid) -> list[str]:
    """Join the header rows `block` into one name per column. Names may be blank."""
    block = [row for row in block if list_nonblank(row)]
    names = _join_header_rows(block)
    if len(block) > 1 and is_column_numbering(block[-1]):
        unnumbered = _join_header_rows(block[:-1])
        if len(set(unnumbered)) > 0.75 * len(set(names)):
            names = unnumbered + [""] * (len(names) - len(unnumbered))
    return _adjust_name_count(names, below)


def is_column_numbering(row: Sequence[str]) -> bool:
    """Return whether `row` is 1, 2, 3 or (1), (2), (3), optionally after a first label."""
    cells = [cell.strip("()[]-") for cell in list_nonblank(row)]
    cells = cells if cells[:1] == ["1"] else cells[1:]
    return len(cells) > 1 and cells == [str(index + 1) for index in range(len(cells))]


def _join_header_rows(block: Grid) -> list[str]:
    """Join `block` by column, extending each parent cell over the blanks to its right."""
    width = max(map(len, block))
    grid = [[" ".join(cell.split()) for cell in row] + [""] * (width - len(row)) for row in block]
    for level, row in enumerate(grid):
        for index in range(1, width):
            has_same_parent = all(above[index] == above[index - 1] for above in grid[:level])
            is_parent = all(
                any(below[column] for below in grid[level + 1 :]) for column in (index - 1, index)
            )
            if not row[index] and has_same_parent and is_parent:
                row[index] = row[index - 1]
    return [" ".join(dict.fromkeys(filter(None, parts))) for parts in zip(*grid, strict=True)]


def _adjust_name_count(names: list[str], below: Grid) -> list[str]:
    """Pad or trim `names` to the modal width of `below`, if they differ only by trailing blanks."""
    widths = Counter(len(row) for row in below if list_nonblank(row))
    width = widths.most_common(1)[0][0] if widths else len(names)
    excess_cells = [row[len(names) :] for row in below if len(row) == width]
    if list_nonblank(names[width:]) or any(map(list_nonblank, excess_cells)):
        return names
    return (names + [""] * width)[:width]
