"""Plain text within 100 columns.

Spacing is reduced first, then decimals. A table that is still too wide is split into panels, so
that no number is truncated.
"""

import textwrap
from collections.abc import Sequence
from itertools import takewhile, zip_longest

from rich.cells import cell_len, chop_cells

from incomeabc.report.table import PAPER_DECIMALS, Interval, Table, TextColumn, split_panels
from incomeabc.results.fit import describe_key
from incomeabc.text import escape_controls

WIDTH = 100
_LABEL_WIDTH, _PROSE_WIDTH = 40, 60


def to_terminal_text(tables: Sequence[Table]) -> bytes:
    return "\n".join(map(_render_table, tables)).encode()


def _render_table(table: Table) -> str:
    if not table.rows:
        return "No results yet.\n"
    notes = [line for note in table.notes for line in _wrap_text(note, WIDTH)]
    return "\n".join([*_wrap_text(table.caption, WIDTH), *_render_body(table), *notes, ""])


def _render_body(table: Table) -> list[str]:
    has_intervals = any(isinstance(cell, Interval) for row in table.rows for cell in row.cells)
    label = _build_label_column(table, table.varying_sources, has_intervals)
    status = []
    if table.has_status and not has_intervals:
        status = [TextColumn(["status"], [[row.status] for row in table.rows])]
    # Rows with a label column, such as subgroups, need no `all rows` label.
    has_no_keys = all(lines == [describe_key({})] for lines in label.cells)
    labels = [] if has_no_keys and table.columns and table.columns[0].text else [label]
    for decimals in (PAPER_DECIMALS, 3, 2):
        columns = [*labels, *_build_value_columns(table, decimals), *status]
        for gap in (2, 1):
            if _compute_width(columns, gap) <= WIDTH:
                return _render_panel(columns, gap)
    columns = [label, *_build_value_columns(table, PAPER_DECIMALS), *status]
    # Each panel repeats the leading text columns, if they fit.
    leading = list(takewhile(lambda column: column.is_left_aligned, columns))
    repeated = leading if _compute_width(leading, 2) <= WIDTH - _LABEL_WIDTH // 2 else [label]
    panels = split_panels(columns, repeated, lambda panel: _compute_width(panel, 2) > WIDTH)
    return [line for panel in panels for line in ["", *_render_panel(panel, 2)]][1:]


def _wrap_text(text: str, width: int) -> list[str]:
    lines = textwrap.wrap(escape_controls(text), width, break_on_hyphens=False)
    return [piece for line in lines for piece in chop_cells(line, width)] or [""]


def _build_label_column(table: Table, sources: Sequence[str], with_status: bool) -> TextColumn:
    """Build one column from all keys. With `with_status`, append any status other than `ok`."""
    keys = table.key_columns
    blocks = []
    for row in table.rows:
        parts = [" ".join(row.key.values()), *(row.source[name] for name in sources)]
        parts = [part for part in parts if part] or [describe_key({})]
        if not with_status:
            parts = [" ".join(parts)]
        elif row.status != "ok":
            parts.append(row.status)
        blocks.append(
            [line for part in parts for line in chop_cells(escape_controls(part), _LABEL_WIDTH)]
        )
    width = max(cell_len(line) for block in blocks for line in block)
    heading = textwrap.wrap(escape_controls(" ".join([*keys, *sources])), max(width, 8))
    return TextColumn(heading or [""], blocks)


def _build_value_columns(table: Table, decimals: int) -> list[TextColumn]:
    columns = []
    for index, column in enumerate(table.columns):
        parts = (column.heading or column.name).split("\n")
        heading = [line for part in parts for line in _wrap_text(part, _LABEL_WIDTH)]
        blocks = [table.format_cell(row, index, decimals) for row in table.rows]
        if column.prose:
            blocks = [_wrap_text(text, _PROSE_WIDTH) for (text,) in blocks]
        elif column.text:
            blocks = [chop_cells(escape_controls(text), _LABEL_WIDTH) or [""] for (text,) in blocks]
        columns.append(TextColumn(heading, blocks, column.text))
    return columns


def _compute_width(columns: Sequence[TextColumn], gap: int) -> int:
    return sum(column.measure_width(cell_len) + gap for column in columns) - gap


def _render_panel(columns: Sequence[TextColumn], gap: int) -> list[str]:
    widths = [column.measure_width(cell_len) for column in columns]

    def pad_text(text: str, column: TextColumn, width: int) -> str:
        padding = " " * (width - cell_len(text))
        return text + padding if column.is_left_aligned else padding + text

    def render_row(cells: Sequence[list[str]]) -> list[str]:
        lines = zip_longest(*cells, fillvalue="")
        return [
            (" " * gap).join(map(pad_text, line, columns, widths, strict=True)).rstrip()
            for line in lines
        ]

    rows = zip(*(column.cells for column in columns), strict=True)
    return [
        *render_row([column.heading for column in columns]),
        "─" * _compute_width(columns, gap),
        *(line for cells in rows for line in render_row(cells)),
    ]
