"""A table independent of its format, with its headings and number formatting."""

import math
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import NamedTuple

import polars as pl

from incomeabc.measures.summary import Quantity
from incomeabc.results.fit import Fit, choose_key_headings, describe_intervals

_MAX_FIXED_POINT = 1e12  # larger values use exponent notation
_LABELS = {
    "gini": "Gini",
    "theil": "Theil",
    "mld": "mean log deviation",
    "palma": "Palma ratio",
    "arpr": "at risk of poverty",
    "watts": "Watts",
    **{name: name for name in ("mean", "median", "headcount")},
    **{name: name.replace("_", " ") for name in ("poverty_gap", "poverty_severity")},
    "number_of_poor": "number of poor",
    "population_share": "share of people",
    "income_share": "share of income",
}
# '#' stands for a number.
_PATTERNS = {
    "(top|bottom)#_share": "{} {}% share",
    "decile#_share": "decile {} share",
    "quantile_#": "quantile {}",
    "lorenz_#": "Lorenz at {}",
    "s#_s#": "S{}/S{}",
    "p#_p#": "P{}/P{}",
    "ge_#": "GE({})",
    "atkinson_#": "Atkinson ε={}",
}
_AFFIX_PATTERNS = {
    "sample_(.+)": "sample {}",
    "observed_(.+)": "reported {}",
    "(.+)_within": "{} within",
    "(.+)_between": "{} between",
    "(.+)_overlap": "{} overlap",
    "(.+)_between_share": "{}, share between",
    "(.+)_correction": "{} correction",
}
_MAX_LINE_LENGTH = 9  # characters, since a column is about as wide as its intervals
PAPER_DECIMALS = 4
BOUND_COLUMNS = ("lower", "upper")


def compute_significant_decimals(estimate: float, lower: float, upper: float) -> int | None:
    """Return the decimals up to the interval width's second digit (-1 means tens), or None."""
    is_fixed_point = all(abs(value) < _MAX_FIXED_POINT for value in (estimate, lower, upper))
    if not is_fixed_point or upper <= lower:
        return None
    # A distant upper bound must not round a small positive estimate to zero.
    scale = min(upper - lower, max(estimate, lower)) if lower > 0 else upper - lower
    return 1 - math.floor(math.log10(scale))


def compute_default_decimals(value: float, decimals: int) -> int:
    """Return `decimals`, less one for each integer digit of `value` beyond two."""
    extra_digits = max(0, len(str(int(abs(value)))) - 2) if math.isfinite(value) else 0
    return max(0, decimals - extra_digits)


def format_rounded(value: float, decimals: int) -> str:
    return f"{round(value, decimals):z.{max(decimals, 0)}f}"


def format_nonzero(value: float, decimals: int) -> str:
    """Format `value`, as a bound such as `<0.0001` if it is too small for `decimals`."""
    minimum = 10.0**-decimals
    return f"<{minimum:.{decimals}f}" if value < minimum else f"{value:.{decimals}f}"


def format_by_magnitude(value: float, decimals: int) -> str:
    size = abs(value)
    if not math.isfinite(value) or size >= _MAX_FIXED_POINT or 0 < size < 10.0**-decimals:
        return f"{value:.{4 if size > 1 else 1}g}"
    return f"{value:.{compute_default_decimals(value, decimals)}f}"


def format_quantity_name(name: str) -> str:
    """Return a label such as `top 1% share`, or `name` itself if it is not a measure."""
    return find_measure_label(name) or name


def format_heading(name: str) -> str:
    """Return the label of `name` on one line, or on two of similar length."""
    label = format_quantity_name(name)
    spaces = [index for index, char in enumerate(label) if char == " "]
    if len(label) <= _MAX_LINE_LENGTH or not spaces:
        return label
    index = min(reversed(spaces), key=lambda index: max(index, len(label) - index - 1))
    return f"{label[:index]}\n{label[index + 1 :]}"


def find_measure_label(name: str) -> str | None:
    for pattern, template in _PATTERNS.items():
        if match := re.fullmatch(pattern.replace("#", r"(-?[\d.]+)"), name):
            return template.format(*match.groups())
    for pattern, template in _AFFIX_PATTERNS.items():
        if (match := re.fullmatch(pattern, name)) and (inner := find_measure_label(match[1])):
            return template.format(inner)
    return _LABELS.get(name)


class Interval(NamedTuple):
    estimate: float
    lower: float
    upper: float


class EstimateWithErrors(NamedTuple):
    estimate: float
    sd: float | None
    nse: float | None  # the Monte Carlo error


Cell = Interval | EstimateWithErrors | float | str | None


@dataclass(frozen=True)
class Column:
    name: str
    heading: str = ""  # for display, if not `name`; it may have two lines
    decimals: int = 0  # the minimum when space is limited
    integer: bool = False
    text: bool = False
    probability: bool = False  # never shown as certain
    prose: bool = False  # text that breaks between words
    holds_quantities: bool = False  # its cells are quantity names, displayed as labels
    # The interval column, or two bound columns, whose width sets this column's precision.
    digits_from: tuple[str, ...] = ()


QUANTITY_COLUMN = Column("quantity", text=True, holds_quantities=True)
MEASURE_COLUMN = replace(QUANTITY_COLUMN, name="measure")


class Row(NamedTuple):
    source: Mapping[str, str]  # the run and the model
    key: Mapping[str, str]
    cells: Sequence[Cell]
    status: str
    measured_by: str | None = None  # the fit's, for the title


@dataclass(frozen=True)
class Table:
    title: str
    columns: Sequence[Column]
    rows: Sequence[Row]
    sources: Sequence[str] = ()
    by: Sequence[str] = ()  # `by` columns that no row need have, as in a run with no results yet
    notes: Sequence[str] = ()
    digits: int | None = None  # decimals that the user asked for
    has_status: bool = True  # false when rows are not fits
    separator: str = ","  # in CSV
    has_paper_decimals: bool = False  # regardless of the errors
    has_parameters: bool = False  # so its title names the family, even one that no measure uses
    relabelled: Sequence[str] = ()  # quantities that it shows under a paper's own headings

    @classmethod
    def from_fits(
        cls, title: str, columns: Sequence[Column], rows: Sequence[Row], fits: Sequence[Fit]
    ) -> Table:
        by = dict.fromkeys(column for fit in fits for column in fit.key)
        if any(fit.is_subgroup for fit in fits):
            by["subgroup"] = by.pop("subgroup")  # last, whatever the order of the runs
        return cls(title, columns, rows, ("run", "model"), tuple(by))

    @property
    def key_columns(self) -> list[str]:
        return list(self.by or dict.fromkeys(column for row in self.rows for column in row.key))

    @property
    def quantities(self) -> set[str]:
        """The names of all quantities in its columns or rows."""
        names = {*self.relabelled, *(column.name for column in self.columns)}
        if any(column.holds_quantities for column in self.columns):
            names |= {str(self._get_quantity(row)) for row in self.rows}
        return names

    def drop_empty_columns(self) -> Table:
        indices = [
            index
            for index in range(len(self.columns))
            if any(row.cells[index] is not None for row in self.rows)
        ]
        rows = [row._replace(cells=[row.cells[index] for index in indices]) for row in self.rows]
        columns = [self.columns[index] for index in indices]
        return replace(self, columns=columns, rows=rows)

    @property
    def varying_sources(self) -> list[str]:
        return [name for name in self.sources if len({row.source[name] for row in self.rows}) > 1]

    @property
    def caption(self) -> str:
        """The title, with the run and model if all rows share them."""
        shared = [name for name in self.sources if name not in self.varying_sources]
        labels = {name: row.source[name] for row in self.rows[:1] for name in shared}
        models = {row.measured_by for row in self.rows} - {None}
        if models and "model" in labels and not (self.has_parameters or self.has_paper_decimals):
            labels["model"] = str(models.pop()) if len(models) == 1 else ""
        suffix = ", ".join(filter(None, labels.values()))
        return f"{self.title} ({suffix})" if suffix else self.title

    def format_cell(self, row: Row, index: int, decimals: int = PAPER_DECIMALS) -> list[str]:
        """Format a cell as `format_lines` does, with precision limited by its interval."""
        cell, column = row.cells[index], self.columns[index]
        if column.holds_quantities and isinstance(cell, str):
            return [format_quantity_name(cell)]
        interval = self._get_interval(row, index)
        is_auto_precision = self.digits is None and not self.has_paper_decimals
        is_probability = is_auto_precision and column.probability
        if is_probability and isinstance(cell, float) and 0.01 <= cell <= 0.99:
            # Most are fractions of a few thousand draws, which determine two digits.
            return [f"{cell:.{2 if 0.1 <= cell <= 0.9 else 3}f}"]
        if is_auto_precision and interval:
            precision = compute_significant_decimals(*interval)
            default = compute_default_decimals(interval.estimate, max(decimals, column.decimals))
            if precision is not None and precision <= default:
                # One extra decimal aligns the value with more precise ones in its column.
                column_decimals = self._max_decimals[index, self._get_quantity(row)]
                if 0 <= precision < min(default, column_decimals):
                    precision += 1
                estimate, lower, upper = (format_rounded(value, precision) for value in interval)
                return [estimate, f"[{lower};{upper}]"] if interval is cell else [estimate]
        return self.format_lines(cell, column, decimals)

    @cached_property
    def _max_decimals(self) -> dict[tuple[int, Cell], int]:
        """The maximum significant decimals in any row, by column index and quantity."""
        maxima: dict[tuple[int, Cell], int] = {}
        for row, index in product(self.rows, range(len(self.columns))):
            interval = self._get_interval(row, index)
            if interval and (decimals := compute_significant_decimals(*interval)) is not None:
                key = index, self._get_quantity(row)
                maxima[key] = max(decimals, maxima.get(key, decimals))
        return maxima

    def _get_quantity(self, row: Row) -> Cell:
        cells = zip(self.columns, row.cells, strict=True)
        return next((cell for column, cell in cells if column.holds_quantities), None)

    def _get_interval(self, row: Row, index: int) -> Interval | None:
        names, cell = self.columns[index].digits_from, row.cells[index]
        if isinstance(cell, Interval):
            return cell
        if not names or not isinstance(cell, float):
            return None
        bounds = [
            value for c, value in zip(self.columns, row.cells, strict=True) if c.name in names
        ]
        match bounds:
            case [Interval(_, lower, upper)] | [float(lower), float(upper)]:
                return Interval(cell, lower, upper)
        return None

    def append_interval_title(self, suffix: str) -> Table:
        """Append `suffix` to the title, unless no row has an interval."""
        bound_indices = [
            index for index, column in enumerate(self.columns) if column.name == BOUND_COLUMNS[0]
        ]
        has_intervals = any(
            isinstance(cell, Interval) or (index in bound_indices and cell is not None)
            for row in self.rows
            for index, cell in enumerate(row.cells)
        )
        return replace(self, title=self.title + suffix) if has_intervals else self

    def truncate_rows(self, count: int, hint: str) -> Table:
        """Keep the first `count` rows. `hint` says how to list the others."""
        note = f"Only the first {count:,} of {len(self.rows):,} rows are shown. {hint}"
        return replace(self, rows=self.rows[:count], notes=[*self.notes, note])

    def format_lines(self, cell: Cell, column: Column, decimals: int = PAPER_DECIMALS) -> list[str]:
        """Format `cell` as one line, or as the estimate above its interval or errors."""
        if cell is None or isinstance(cell, str):
            return [cell or ""]

        def format_value(value: float) -> str:
            if self.digits is not None:
                return f"{value:z.{self.digits}f}"
            return format_by_magnitude(value, max(decimals, column.decimals))

        if isinstance(cell, Interval):
            estimate, lower, upper = map(format_value, cell)
            return [estimate, f"[{lower};{upper}]"]
        precision = PAPER_DECIMALS if self.digits is None else self.digits
        if isinstance(cell, EstimateWithErrors):
            lines = [f"{cell.estimate:z.{precision}f}"]
            for error, template in ((cell.sd, "({})"), (cell.nse, "[{}]")):
                if error is not None:
                    lines.append(template.format(format_nonzero(error, precision)))
            return lines
        if column.probability:
            maximum = 1 - 10.0**-precision
            if cell > maximum:
                return [f">{maximum:.{precision}f}"]
            return [format_nonzero(cell, precision)]
        return [f"{cell:.0f}" if column.integer else format_value(cell)]

    def iter_frames(self) -> Iterator[pl.DataFrame]:
        yield self.frame()

    def frame(self, split: bool = False) -> pl.DataFrame:
        """Return a frame, with intervals and errors as text, or as numeric columns if `split`."""
        values = [
            series
            for index, column in enumerate(self.columns)
            for series in self._build_series(column, [row.cells[index] for row in self.rows], split)
        ]
        if self.has_status:
            values.append(_to_text_series("status", [row.status for row in self.rows]))
        labels = [
            _to_text_series(name, [row.source[name] for row in self.rows]) for name in self.sources
        ]
        reserved = [series.name for series in [*labels, *values]]
        for key, name in choose_key_headings(self.key_columns, reserved).items():
            labels.append(_to_text_series(name, [row.key.get(key) for row in self.rows]))
        return pl.DataFrame([*labels, *values])

    def _build_series(self, column: Column, cells: Sequence[Cell], split: bool) -> list[pl.Series]:
        if column.text:
            return [_to_text_series(column.name, cells)]
        fields = next((cell._fields for cell in cells if isinstance(cell, tuple)), ())
        if fields and not split:
            texts = [" ".join(self.format_lines(cell, column)) or None for cell in cells]
            return [_to_text_series(column.name, texts)]
        parts = {column.name: [getattr(cell, "estimate", cell) for cell in cells]}
        for name in fields[1:]:
            parts[f"{column.name}_{name}"] = [getattr(cell, name, None) for cell in cells]
        result = [pl.Series(name, part, pl.Float64).fill_nan(None) for name, part in parts.items()]
        return result if self.digits is None else [series.round(self.digits) for series in result]


class TextColumn(NamedTuple):
    """A formatted column: the lines of its heading, and the lines of each cell."""

    heading: list[str]
    cells: list[list[str]]
    is_left_aligned: bool = True

    def measure_width(self, measure_line: Callable[[str], int] = len) -> int:
        return max(measure_line(line) for lines in [self.heading, *self.cells] for line in lines)


def split_panels(
    columns: Sequence[TextColumn],
    repeated: Sequence[TextColumn],
    is_too_wide: Callable[[Sequence[TextColumn]], bool],
    min_count: int = 1,
) -> list[list[TextColumn]]:
    """Split `columns` into panels. The first has at least `min_count`; others add `repeated`."""
    panels = [list(columns[:min_count])]
    for column in columns[min_count:]:
        if is_too_wide([*panels[-1], column]):
            panels.append(list(repeated))
        panels[-1].append(column)
    return panels


def build_row(fit: Fit, cells: Sequence[Cell]) -> Row:
    return Row({"run": fit.run, "model": fit.model}, fit.key, cells, fit.status, fit.measured_by)


def build_interval_cells(fit: Fit, names: Iterable[str]) -> list[Cell]:
    return [to_interval_cell(fit.quantities.get(name)) for name in names]


def add_interval_title(table: Table, fits: Sequence[Fit]) -> Table:
    return table.append_interval_title(f": estimate over [{describe_intervals(fits)}]")


def to_interval_cell(quantity: Quantity | None, scale: float = 1.0) -> Cell:
    """Return the estimate of `quantity` times `scale`, with its interval if it has one."""
    if quantity is None or quantity.estimate is None:
        return None
    if quantity.lower is None or quantity.upper is None:
        return quantity.estimate * scale
    return Interval(quantity.estimate * scale, quantity.lower * scale, quantity.upper * scale)


def _to_text_series(name: str, values: Sequence[Cell]) -> pl.Series:
    return pl.Series(name, values, pl.String)
