"""The tables in a text file or workbook, each with the reading options that select it."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path
from typing import Any, Literal, NamedTuple

import polars as pl

from incomeabc.io.cells import MISSING, mark_numbers
from incomeabc.io.files import AUTODETECT, open_delimited_texts, open_sheet
from incomeabc.io.sheet import DelimitedText
from incomeabc.io.table_structure import FOOTNOTE, TOTAL, Grid, is_column_numbering, list_nonblank
from incomeabc.spec.files import ReadOptions

_MAX_ROWS = 5000  # longer text is treated as one table of records
_MAX_BYTES = 1 << 22
_YEAR = re.compile(r"(19|20)\d\d")
_CAPTION = re.compile(r"(?i)(tab(le|la|el+[ae]|leau)?|cuadro|quadro)\b\W*\S*\d")
_HEADINGS = "heading"

RowKind = Literal["data", "total", "header", "line", "blank"]


class DetectedTable(NamedTuple):
    title: str  # may be empty
    row_count: int | None  # of data; None for a file too long to have been counted
    column_count: int
    options: dict[str, Any]  # additional keys of `data`; empty if none are needed


@dataclass
class _RowBlock:
    """Data rows under one title, as row indices."""

    header: list[int]
    title: list[str]
    rows: list[int] = field(default_factory=list)


def find_tables(path: Path, options: ReadOptions = AUTODETECT) -> list[DetectedTable]:
    """Return at least one table, in file order. Search every worksheet unless `sheet` is set."""
    if not (options.header_span or options.rows or options.cells):
        tables = [
            table._replace(
                title=table.title or name or "",
                options=({"sheet": name} if name else {}) | table.options,
            )
            for name, text in open_delimited_texts(path, options)
            for table in _detect_tables(text)
        ]
        if tables:
            return tables
    return [DetectedTable("", None, len(open_sheet(path, options).columns), {})]


def _detect_tables(text: DelimitedText) -> list[DetectedTable]:
    grid = text.read_head(_MAX_ROWS + 1) if len(text.content) <= _MAX_BYTES else []
    if not 0 < len(grid) <= _MAX_ROWS:
        return (
            [DetectedTable("", None, max(map(len, text.read_head(100))), {})]
            if text.content
            else []
        )
    roles = _classify_rows(grid)
    blocks = [
        part for block in _iter_blocks(grid, roles) for part in _split_at_totals(block, grid, roles)
    ]
    for block in blocks if len(blocks) > 1 else ():
        # Statistics such as a Gini may follow a table, each after an empty row.
        is_spaced = len(block.rows) < 3 or block.rows[1] > block.rows[0] + 1
        while not is_spaced and len(block.rows) > 2 and roles[block.rows[-1] - 1] == "blank":
            block.rows.pop()
    blocks = [block for block in blocks if len(block.rows) > 1] or blocks
    data = {index for index, role in enumerate(roles) if role == "data"}
    tables = [_build_table(block, grid, is_only_table=set(block.rows) >= data) for block in blocks]
    if _is_sectioned(blocks, grid, roles):
        combined = _RowBlock(
            blocks[0].header, [], [index for block in blocks for index in block.rows]
        )
        table = _build_table(combined, grid, is_only_table=set(combined.rows) >= data)
        title = f"All of {', '.join(section.title for section in tables)}"
        tables.insert(
            0, table._replace(title=title, options=table.options | {"headings": _HEADINGS})
        )
    return tables


def _build_table(block: _RowBlock, grid: Grid, is_only_table: bool) -> DetectedTable:
    options: dict[str, Any] = {}
    first, last = block.header[0] + 1, block.header[-1] + 1
    if last > 1 or not is_only_table:
        options["header_row"] = first if first == last else [first, last]
    if not is_only_table:
        options["rows"] = [block.rows[0] + 1, block.rows[-1] + 1]
    width = max(
        index + 1 for row in block.rows for index, cell in enumerate(grid[row]) if cell.strip()
    )
    return DetectedTable(": ".join(block.title), len(block.rows), width, options)


def _classify_rows(grid: Grid) -> list[RowKind]:
    """Classify each row of `grid`. The kind "line" is a title, a heading or a note."""
    flags = iter(mark_numbers([cell for row in grid for cell in row]))
    numeric = [{index for index in range(len(row)) if next(flags)} for row in grid]
    first_cells = pl.Series([next(iter(list_nonblank(row)), "") for row in grid], dtype=pl.String)
    # Consecutive rows labelled Total are data for the total population.
    is_run = first_cells.eq_missing(first_cells.shift(1)) | first_cells.eq_missing(
        first_cells.shift(-1)
    )
    is_total = (first_cells.str.contains(TOTAL) & ~is_run).to_list()
    is_single_column = max(len(list_nonblank(row)) for row in grid) == 1
    roles: list[RowKind] = []
    amounts: set[int] = set()  # the columns in which the last row of data had numbers
    for index, row in enumerate(grid):
        cells = list_nonblank(row)
        texts = {k for k, cell in enumerate(row) if cell.strip().lower() not in MISSING}
        follows_data = next((r for r in reversed(roles) if r != "blank"), "") in ("data", "total")
        role: RowKind
        if not cells:
            role = "blank"
        elif FOOTNOTE.match(cells[0]) and len(numeric[index]) < 2 and len(cells) < 3:
            role = "line"
        elif numeric[index] and not _is_numbered_header(index, grid, numeric, follows_data):
            role = "total" if is_total[index] else "data"
            amounts = numeric[index]
        elif len(cells) == 1 and not is_single_column:
            is_spanning = (
                bool(roles) and roles[-1] != "data" and not row[0].strip() and len(row) > 2
            )
            role = "header" if is_spanning else "line"
        elif follows_data and 2 * len(texts & amounts) <= len(amounts):
            role = "data"  # whose numbers are missing
        else:
            role = "header"
        roles.append(role)
    return roles


def _is_numbered_header(
    index: int, grid: Grid, numeric: list[set[int]], follows_data: bool
) -> bool:
    """Return whether the numbers in row `index` are column names, such as years or 1, 2, 3."""
    row, columns = grid[index], numeric[index]
    above = (
        [row_index for row_index in range(index) if list_nonblank(grid[row_index])]
        if not follows_data
        else []
    )
    if not follows_data and not any(len(list_nonblank(grid[row_index])) > 1 for row_index in above):
        return len(list_nonblank(row)) > 1 and (
            len(columns) < len(list_nonblank(row)) or not row[0].strip()
        )
    below = next(
        (row_index for row_index in range(index + 1, len(grid)) if numeric[row_index]), None
    )
    if below is None:
        return False
    if is_column_numbering(row):
        return not follows_data and (len(columns) > 3 or not row[0].strip())

    def mark_years(position: int) -> list[bool]:
        cells = grid[position]
        return [k < len(cells) and bool(_YEAR.fullmatch(cells[k].strip())) for k in columns]

    years = {row[k] for k in columns}
    return len(years) == len(columns) > 1 and all(mark_years(index)) and not any(mark_years(below))


def _iter_blocks(grid: Grid, roles: Sequence[RowKind]) -> Iterator[_RowBlock]:
    """Yield runs of data rows. A header repeated without a new title is a page break."""
    block: _RowBlock | None = None
    between: list[int] = []  # the header rows and lines since the last row of data
    title_lines: set[str] = set()
    for index, role in enumerate(roles):
        if role in ("header", "line"):
            between.append(index)
        elif role != "blank":
            if between:
                header = _find_header_rows(between, grid, roles)
                lines = [
                    " ".join(list_nonblank(grid[k])[0].split()) for k in between if k not in header
                ]
                lines = [line for line in lines if not FOOTNOTE.match(line)]
                if block and (not header or _is_same_header(header, block.header, grid)):
                    header = block.header
                if header and not (block and header == block.header and set(lines) <= title_lines):
                    if block:
                        yield block
                    if block is None:
                        title_lines = {
                            list_nonblank(grid[k])[0] for k in between if k < header[0]
                        } & set(lines)
                    block = _RowBlock(header, _select_title(lines))
                between = []
            if block:
                block.rows.append(index)
    if block:
        yield block


def _find_header_rows(between: Sequence[int], grid: Grid, roles: Sequence[RowKind]) -> list[int]:
    """Return the last run of header rows in `between`, excluding titles split at commas."""
    header: list[int] = []
    for index in reversed(between):
        if roles[index] == "header" and not (
            header and len(grid[index]) < len(grid[header[-1]]) - 1
        ):
            header.insert(0, index)
        elif header:
            break
    return (
        header
        if any(len(list_nonblank(grid[index])) > 1 or len(grid[index]) == 1 for index in header)
        else []
    )


def _is_same_header(first: Sequence[int], second: Sequence[int], grid: Grid) -> bool:
    return [list_nonblank(grid[index]) for index in first] == [
        list_nonblank(grid[index]) for index in second
    ]


def _select_title(lines: Sequence[str]) -> list[str]:
    """Return the last caption (Table 1) and the last of `lines`, or else the last two."""
    lines = [line[:100] for line in lines if not line.startswith("(")]
    caption = [line for line in lines if _CAPTION.match(line)][-1:]
    return list(dict.fromkeys([*caption, lines[-1]])) if caption else lines[-2:]


def _split_at_totals(block: _RowBlock, grid: Grid, roles: Sequence[RowKind]) -> list[_RowBlock]:
    """Split `block` at its total rows, unless a column already distinguishes the parts."""
    totals = [k for k, index in enumerate(block.rows) if roles[index] == "total"]
    if not totals:
        return [block]
    parts = []
    for start, stop in pairwise([-1, *totals, len(block.rows)]):
        starts_with_total = totals[0] == 0 and len(totals) > 1
        name = list_nonblank(grid[block.rows[start]])[:1] if starts_with_total else []
        if rows := block.rows[start + 1 : stop]:
            parts.append(
                _RowBlock(block.header, [*block.title[-1:], *name] if name else block.title, rows)
            )
    for column in range(min(len(grid[index]) for index in block.rows) if len(parts) > 1 else 0):
        values = [frozenset(grid[index][column] for index in part.rows) for part in parts]
        is_long = all(len(part.rows) > 1 for part in parts)
        if (
            is_long
            and all(len(part_values) == 1 for part_values in values)
            and len(set(values)) > 1
        ):
            return [block]
    return parts


def _is_sectioned(blocks: Sequence[_RowBlock], grid: Grid, roles: Sequence[RowKind]) -> bool:
    """Return whether `blocks` list the same groups under one header, each with a heading."""
    labels = {tuple(list_nonblank(grid[index])[0] for index in block.rows) for block in blocks}
    return (
        len(blocks) > 1
        and len(labels) == 1
        and all(block.header == blocks[0].header and block.title for block in blocks)
        and all(
            "line" in roles[previous.rows[-1] : following.rows[0]]
            for previous, following in pairwise(blocks)
        )
    )
