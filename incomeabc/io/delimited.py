"""Reader of comma-, semicolon- and tab-separated text. Every cell is read as text."""

import re
import sys
from collections import Counter
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

import polars as pl
lazy import pyarrow.csv

from incomeabc.diagnostics.diagnostic import make_diagnostic
from incomeabc.errors import InputError
from incomeabc.io.cells import mark_numbers
from incomeabc.io.sheet import HEAD_ROWS, ROW, DelimitedText, Sheet, parse_first_rows
from incomeabc.io.table_structure import (
    FOOTNOTE,
    LEADING_COLUMNS,
    build_header_names,
    drop_non_data_rows,
    drop_total_row,
    find_header,
    list_nonblank,
    select_row_range,
)
from incomeabc.spec.files import ReadOptions, parse_cell_range, to_utf8
from incomeabc.text import format_count

_DELIMITERS = "\t;|,"  # a tie goes to the first, since commas also occur in labels and numbers
HEADING = "\0heading"
_NUMBER = re.compile(rb'[\s"]*[-+]?[0-9][0-9.,]*([eE][-+]?[0-9]+)?[\s"]*')
_LINE_END = re.compile(rb"\r\n?|\n")
_MAX_LINES_COMPARED = 100
_MAX_RAGGED_ROWS = 10_000
_CELL_COUNT = "\0cells"  # column with the length of each ragged row


def open_delimited_text(path: Path, content: bytes, options: ReadOptions) -> DelimitedText:
    content, code_page = to_utf8(content, path.name, options.encoding)
    content = content.removesuffix(b"\x1a")  # DOS's end of file
    if re.match(rb"\s*<(!doctype|html|\?xml)", content[:100], re.IGNORECASE):
        raise InputError(f"{path.name} is a web page or XML, not a table. Save the table as CSV.")
    declared = re.match(rb'"?sep=([ -~\t])"?[\r\n]', content)
    delimiter = options.delimiter or (
        declared[1].decode() if declared else _detect_delimiter(content)
    )
    if f'{delimiter} "'.encode() in content or delimiter == " ":
        content = _strip_padding(content, delimiter)
    notes = []
    if code_page:
        notes.append(
            make_diagnostic("io.encoding_detected", file_name=path.name, encoding=code_page)
        )
    return DelimitedText(path, content, delimiter, notes, code_page)


def _detect_delimiter(content: bytes) -> str:
    """Return the delimiter that splits the most rows into the same number of cells."""

    def compute_regularity(delimiter: str) -> float:
        widths = Counter(len(row) for row in parse_first_rows(content, delimiter, HEAD_ROWS) if row)
        max_count = max((rows for width, rows in widths.items() if width > 1), default=0)
        return max_count / max(widths.total(), 1)

    scores = {delimiter: compute_regularity(delimiter) for delimiter in _DELIMITERS}
    best = max(scores.values())
    # Prefer earlier delimiters, since titles and footnotes often contain commas.
    return (
        next(candidate for candidate in scores if scores[candidate] > 0.75 * best) if best else ","
    )


def _strip_padding(content: bytes, delimiter: str) -> bytes:
    """Drop spaces after delimiters, which would hide an opening quote."""
    quoted_or_padding = rf'("[^"]*")|(?:(?<={re.escape(delimiter)})|^) +'.encode()
    return re.sub(quoted_or_padding, rb"\1", content, flags=re.MULTILINE)


def extract_headings(frame: pl.DataFrame, header_rows: Collection[int]) -> pl.DataFrame:
    """Move the single-cell text rows of `frame` to a forward-filled column HEADING."""
    names = [name for name in frame.columns if not name.startswith("\0")]
    cells = [pl.col(name).str.strip_chars().replace("", None) for name in names]
    lines = frame.select(
        ROW, text=pl.coalesce(cells), cells=pl.sum_horizontal(cell.is_not_null() for cell in cells)
    )
    header_texts = lines.filter(pl.col(ROW).is_in(header_rows))["text"].drop_nulls().to_list()
    lines = lines.filter(pl.col("cells") > 0, ~pl.col("text").is_in(header_texts))
    single_cell_rows = lines.with_columns(block=(pl.col("cells") > 1).cum_sum()).filter(cells=1)
    single_cell_rows = single_cell_rows.filter(
        ~pl.Series(mark_numbers(single_cell_rows["text"].to_list()), dtype=pl.Boolean)
    )
    text_counts = Counter(single_cell_rows["text"])
    title = set(single_cell_rows.filter(pl.col(ROW) < min(header_rows))["text"])
    headings: dict[int, str] = {}
    for block in single_cell_rows.partition_by("block"):
        texts = [text for text in block["text"] if not FOOTNOTE.match(text)]
        is_page_break = bool(headings) and set(texts) <= title
        if texts and not is_page_break:
            # Take the rarest text, since one such as "In euros" may precede every table.
            headings[block[ROW][0]] = min(reversed(texts), key=text_counts.__getitem__)
    heading = pl.col(ROW).replace_strict(headings, default=None, return_dtype=pl.String)
    frame = frame.with_columns(heading.forward_fill().alias(HEADING))
    return frame.filter(~pl.col(ROW).is_in(single_cell_rows[ROW].to_list()))


def check_quotes(source: DelimitedText, row_count: int, width: int) -> None:
    """Raise InputError if a quoted cell spans lines that are rows of `width` cells themselves.

    `row_count` is the number of rows that the parser found.
    """
    content = source.content
    if b'"' not in content or _count_lines(content) <= row_count:
        return
    lines = content.splitlines()
    if content.count(b'"') % 2:
        number = next(number for number, line in enumerate(lines, 1) if line.count(b'"') % 2)
        raise InputError(f"{source.path.name}: a quote on line {number} or later is never closed.")
    delimiter = source.delimiter.encode()
    quoted_cell = rb'(?<![^\r\n%b])"(?:[^"]++|"")*+"?' % re.escape(delimiter)
    line_index, offset = 0, 0
    for cell in re.finditer(quoted_cell, content):
        if not (line_break_count := len(_LINE_END.findall(cell[0]))):
            continue
        line_index += len(_LINE_END.findall(content, offset, cell.start()))
        offset = cell.start()
        spanned = lines[line_index : line_index + min(line_break_count + 1, _MAX_LINES_COMPARED)]
        if _has_row_structure(spanned, delimiter, width):
            text = cell[0].splitlines()[0].decode()
            raise InputError(
                f"{source.path.name}: the cell {text:.40} on line {line_index + 1} opens a quote "
                f"that closes on line {line_index + line_break_count + 1}, so the rows between "
                'would be read as part of it. Remove those quotes, or write each as "" inside a '
                "quoted cell."
            )


def _count_lines(content: bytes) -> int:
    """Return `len(content.splitlines())` without copying the file."""
    line_end_count = content.count(b"\n")
    if b"\r" in content:
        line_end_count += content.count(b"\r") - content.count(b"\r\n")
    return line_end_count + (not content.endswith((b"\n", b"\r")))


def _has_row_structure(lines: list[bytes], delimiter: bytes, width: int) -> bool:
    """Return whether two lines, and half of all, have `width` cells and a number in one column."""
    rows = [cells for line in lines if len(cells := line.split(delimiter)) == width]
    numeric_counts = (
        sum(_NUMBER.fullmatch(cell) is not None for cell in column)
        for column in zip(*rows, strict=True)
    )
    return max(numeric_counts, default=0) >= max(2, len(lines) / 2)


def open_delimited_sheet(
    text: DelimitedText, options: ReadOptions, expected_names: Collection[str]
) -> Sheet:
    if options.cells:
        text = text.select_cells(*parse_cell_range(options.cells))
    first, last = options.rows or (0, sys.maxsize)
    rows = text.read_head(HEAD_ROWS + max(first, *options.header_span or (0, 0)))
    if not any(map(list_nonblank, rows)):
        if options.cells:
            raise InputError(f"{text.path.name} is empty in {options.cells}. Correct `cells`.")
        raise InputError(f"{text.path.name} is empty.")
    start, stop = options.header_span or [find_header(rows, expected_names, first) + 1] * 2
    above, below = rows[: max(start - 1, 0)], rows[max(stop, first - 1) : last]
    block = rows[len(above) : stop]
    if start and not any(map(list_nonblank, block)):
        raise InputError(f"{text.path.name}: row {start} is empty. Correct `header_row`.")
    header = build_header_names(block, below) if start else [""] * max(map(len, below), default=1)
    width = len(header)
    columns = [name or f"column {position + 1}" for position, name in enumerate(header)]
    # Rows that may be repeated after a page break.
    heading_rows = [*(block or [header]), *(row for row in above if _is_title(row))]
    cell_names = [str(position) for position in range(width)]
    if options.headings:
        columns, cell_names = [*columns, options.headings], [*cell_names, HEADING]

    def read_frame(names: Sequence[str]) -> pl.DataFrame:
        leading = range(width if options.headings else min(LEADING_COLUMNS, width))
        positions = sorted({*map(columns.index, names), *leading} - {width})
        frame = read_cells(text, width, positions, 0 if options.headings else stop)
        if options.headings:
            frame = extract_headings(frame, range(start, stop + 1)).filter(pl.col(ROW) > stop)
        frame = select_row_range(frame, options.rows, sheet)
        repeats = [
            [row[index] if index < len(row) else "" for index in positions] for row in heading_rows
        ]
        frame = drop_non_data_rows(frame, repeats, sheet)
        if options.totals == "drop":
            frame = drop_total_row(frame, sheet)
        frame = _drop_ragged_rows(frame, width, sheet)
        return frame.select(ROW, *(pl.col(cell_names[columns.index(n)]).alias(n) for n in names))

    sample = pl.Series([cell for row in below for cell in row], dtype=pl.String)
    decimal = "." if text.delimiter == "," else None
    sheet = Sheet(text.path, columns, read_frame, sample, decimal, list(text.notes), text)
    if start == stop and any(map(list_nonblank, above)):
        sheet.add_diagnostic("io.header_row_detected", row=start)
    return sheet


def _is_title(row: Sequence[str]) -> bool:
    return len(list_nonblank(row)) == 1 and not any(mark_numbers(row))


def read_cells(
    source: DelimitedText, width: int, positions: Sequence[int], after_row: int
) -> pl.DataFrame:
    """Read the columns at `positions`, named by index, and ROW. Pad and mark ragged rows."""
    ragged: dict[int, str] = {}

    def handle_ragged_row(row: Any) -> str:
        ragged[row.number] = row.text
        return "skip" if len(ragged) <= _MAX_RAGGED_ROWS else "error"

    names = [str(position) for position in positions]
    try:
        table = pyarrow.csv.read_csv(
            pyarrow.BufferReader(source.content),
            # With several threads, pyarrow gives no row numbers for invalid rows.
            pyarrow.csv.ReadOptions(
                use_threads=False, block_size=1 << 22, column_names=list(map(str, range(width)))
            ),
            pyarrow.csv.ParseOptions(
                delimiter=source.delimiter,
                newlines_in_values=True,
                ignore_empty_lines=False,
                invalid_row_handler=handle_ragged_row,
            ),
            pyarrow.csv.ConvertOptions(
                include_columns=names, column_types=dict.fromkeys(names, pyarrow.string())
            ),
        )
    except pyarrow.ArrowException as error:
        raise InputError(
            f"cannot read {source.path.name}: {error!s:.150}. Check its quotes and `delimiter`."
        ) from error
    check_quotes(source, table.num_rows + len(ragged), width)
    numbers = pl.int_range(1, table.num_rows + len(ragged) + 1, dtype=pl.UInt32, eager=True)
    frame = pl.DataFrame(table).with_columns(
        numbers.filter(~numbers.is_in(list(ragged))).alias(ROW),
        pl.lit(None, pl.UInt32).alias(_CELL_COUNT),
    )
    padded_rows = []
    for number, text in ragged.items():
        cells = next(iter(parse_first_rows(text.encode(), source.delimiter, 1)), [])
        has_blank_excess = len(cells) > width and not list_nonblank(cells[width:])
        selected = [cells[position] if position < len(cells) else "" for position in positions]
        padded_rows.append((*selected, number, None if has_blank_excess else len(cells)))
    if padded_rows:
        frame = frame.merge_sorted(pl.DataFrame(padded_rows, frame.schema, orient="row"), ROW)
    return frame.filter(pl.col(ROW) > after_row)


def _drop_ragged_rows(frame: pl.DataFrame, width: int, sheet: Sheet) -> pl.DataFrame:
    """Drop comment rows. Reject other ragged rows, since their cells may be misaligned."""
    is_ragged = pl.col(_CELL_COUNT).is_not_null()
    ragged = frame.filter(is_ragged)
    invalid = ragged.filter(~pl.col("0").str.starts_with("#"))
    if invalid.height:
        raise InputError(
            f"{sheet.path.name}: row {invalid[ROW][0]} has "
            f"{format_count(invalid[_CELL_COUNT][0], 'cell')}, but the header has {width}. Quote "
            "cells that hold the delimiter, or set `delimiter` or `header_row`."
        )
    if ragged.height:
        sheet.add_diagnostic("io.comment_lines_dropped", count=ragged.height)
    return frame.filter(~is_ragged)
