"""Tables as markup: Markdown pipe tables, and LaTeX with booktabs rules."""

import re
from collections.abc import Iterable, Sequence
from itertools import zip_longest
from typing import NamedTuple

from incomeabc.report.table import Table, TextColumn, split_panels
from incomeabc.text import escape_controls

# An underscore inside a word is not markup.
_MARKUP = re.compile(r"[\\`*\[\]<>|&~^$@#{}]|(?<![^\W_])_|_(?![^\W_])|:(?=\S)")
# What fits the text block of a standard article, in characters and in lines.
_SCRIPT_WIDTH, _SHRUNK_WIDTH, _PAGE_LINES = 90, 160, 44
_RESIZEBOX = r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%"
_GREEK_NAMES = "alpha", "beta", "delta", "varepsilon", "rho", "sigma", "tau", "chi"
_ESCAPES = {
    **{char: f"\\{char}" for char in "&%$#_{}"},
    **{char: f"$\\{name}$" for char, name in zip("αβδερστχ", _GREEK_NAMES, strict=True)},
    # Braces keep these from being read as an argument of the last row's end, or as a ligature.
    **{char: f"{{{char}}}" for char in "[]*"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "`": r"\textasciigrave{}",
    "p̄": r"$\bar{p}$",
    "ŝ": r"\^{s}",
    "−": "$-$",
    "²": "$^2$",
}
_SPECIAL = re.compile("|".join(map(re.escape, _ESCAPES)))


class TextGrid(NamedTuple):
    caption: str
    labels: list[TextColumn]
    values: list[TextColumn]
    notes: list[str]

    @property
    def columns(self) -> list[TextColumn]:
        return [*self.labels, *self.values]


def build_text_grid(table: Table) -> TextGrid:
    """Format the cells of `table`. A status column is added only if some row is not `ok`."""

    def build_column(name: str, cells: list[str]) -> TextColumn:
        return TextColumn([escape_controls(name)], [[escape_controls(cell)] for cell in cells])

    rows = table.rows
    labels = [build_column(n, [row.key.get(n, "") for row in rows]) for n in table.key_columns]
    labels += [build_column(n, [row.source[n] for row in rows]) for n in table.varying_sources]
    values = [
        TextColumn(
            [escape_controls(line) for line in (column.heading or column.name).split("\n")],
            [[escape_controls(line) for line in table.format_cell(row, index)] for row in rows],
            column.text,
        )
        for index, column in enumerate(table.columns)
    ]
    while values and values[0].is_left_aligned:  # such as the quantity, which every panel needs
        labels.append(values.pop(0))
    if table.has_status and any(row.status != "ok" for row in rows):
        labels.append(build_column("status", [row.status for row in rows]))
    notes = list(map(escape_controls, table.notes))
    return TextGrid(escape_controls(table.caption), labels, values, notes)


def to_markdown(tables: Sequence[Table]) -> bytes:
    return "\n".join(map(_render_table, tables)).encode()


def _render_table(table: Table) -> str:
    grid = build_text_grid(table)
    columns = [_render_column(column) for column in grid.columns]
    rows = [f"| {' | '.join(cells)} |" for cells in zip(*columns, strict=True)]
    notes = [line for note in grid.notes for line in ("", _escape_markup(note))]
    return "\n".join([f"**{_escape_markup(grid.caption)}**", "", *rows, *notes, ""])


def _render_column(column: TextColumn) -> list[str]:
    heading = _escape_markup(_join_lines(column.heading))
    cells = [" ".join(lines) for lines in column.cells]
    if column.is_left_aligned:
        cells = list(map(_escape_markup, cells))
    width = max(3, *map(len, [heading, *cells]))
    if column.is_left_aligned:
        return [text.ljust(width) for text in [heading, "-" * width, *cells]]
    return [text.rjust(width) for text in [heading, ":".rjust(width, "-"), *cells]]


def _join_lines(lines: Iterable[str]) -> str:
    return "".join(line if line.endswith("-") else f"{line} " for line in lines).strip()


def _escape_markup(text: str) -> str:
    return _MARKUP.sub(r"\\\g<0>", text)


def to_latex(tables: Sequence[Table]) -> bytes:
    grids = [build_text_grid(table) for table in tables if table.rows]
    parts = [
        _render_panel(grid, panel, index)
        for grid in grids
        for index, panel in enumerate(_split_grid(grid))
    ]
    packages = "booktabs,graphicx" + ",longtable" * any(map(_is_long, grids))
    return "\n".join([f"% Needs \\usepackage{{{packages}}}", *parts]).encode()


def escape_latex(text: str) -> str:
    escaped = _SPECIAL.sub(lambda match: _ESCAPES[match[0]], text)
    return re.sub(r"([-',])(?=\1)", r"\1{}", escaped)


def _is_long(grid: TextGrid) -> bool:
    rows = zip(*(column.cells for column in grid.columns), strict=True)
    return sum(max(map(len, cells)) for cells in rows) > _PAGE_LINES


def _split_grid(grid: TextGrid) -> list[list[TextColumn]]:
    # A table that spans pages cannot be shrunk.
    max_width = _SCRIPT_WIDTH if _is_long(grid) else _SHRUNK_WIDTH

    def is_too_wide(columns: Sequence[TextColumn]) -> bool:
        return sum(2 + column.measure_width() for column in columns) > max_width

    return split_panels(grid.columns, grid.labels, is_too_wide, len(grid.labels) + 1)


def _render_panel(grid: TextGrid, columns: Sequence[TextColumn], index: int) -> str:
    head = [r"\toprule", *_render_row([column.heading for column in columns], []), r"\midrule"]
    rows = zip(*(column.cells for column in columns), strict=True)
    is_numeric = [not column.is_left_aligned for column in columns]
    body = [line for cells in rows for line in _render_row(cells, is_numeric)]
    caption = rf"\caption{{{escape_latex(grid.caption)}{', continued' if index else ''}}}"
    size = r"\scriptsize" if _is_long(grid) else r"\small"
    style = size + r"\setlength{\tabcolsep}{4pt}"
    align = "".join("l" if column.is_left_aligned else "r" for column in columns)
    notes = [rf"\par\smallskip {escape_latex(' '.join(grid.notes))}"] if grid.notes else []
    if _is_long(grid):
        start = [r"\begingroup" + style, rf"\begin{{longtable}}{{{align}}}", caption + r" \\"]
        start += [*head, r"\endfirsthead", *head, r"\endhead"]
        end = [r"\end{longtable}", *notes, r"\par\endgroup"]
    else:
        start = [r"\begin{table}[htbp]", r"\centering" + style, caption, r"\smallskip"]
        start += [_RESIZEBOX, rf"\begin{{tabular}}{{{align}}}", *head]
        end = [r"\end{tabular}}", *notes, r"\end{table}"]
    return "\n".join([*start, *body, r"\bottomrule", *end, ""])


def _render_row(cells: Sequence[list[str]], numeric: Sequence[bool]) -> list[str]:
    def format_cell(text: str, is_number: bool | None) -> str:
        return escape_latex(text.replace("-", "−") if is_number else text)

    return [
        " & ".join(format_cell(*pair) for pair in zip_longest(texts, numeric)) + r" \\"
        for texts in zip_longest(*cells, fillvalue="")
    ]
