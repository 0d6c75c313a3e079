"""The steps common to all kinds of data: read, join, evaluate, filter, and split into units."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import polars as pl

from incomeabc.data.columns import FILE, FILTER_KEY, TOTALS_KEY, ColumnLoader, get_join_error_column
from incomeabc.data.inputs import Inputs
from incomeabc.diagnostics.diagnostic import Diagnostic, Parameter, Severity, make_diagnostic
from incomeabc.errors import InputError, SpecError, UnitError
from incomeabc.io.expression_translation import Role
from incomeabc.io.sheet import ROW
from incomeabc.io.table_structure import TOTAL
from incomeabc.numerics.arrays import Floats
from incomeabc.spec.base import Value
from incomeabc.text import format_count, to_natural_key

WEIGHT_KEY = "data.weight"
_ERROR = "\0error"
_TOTAL = "\0total"
_SOURCE = "\0source\0"


class ColumnRequest(NamedTuple):
    """The expression that a spec key evaluates on each row, and the role of its result."""

    value: Value
    role: Role = "number"
    with_sources: bool = False  # also keep the numeric columns that it uses


@dataclass(frozen=True)
class RowArrays:
    """Arrays by spec key, with rows grouped by unit and in file order."""

    arrays: Mapping[str, np.ndarray]  # numbers, NaN if missing; or codes for text, -1 if missing
    levels: Mapping[str, pl.Series]  # sorted texts, indexed by code
    files: Sequence[str]


@dataclass
class UnitRows:
    """One unit's rows, including those that the filter excludes."""

    key: dict[str, str]
    table: RowArrays
    index: slice | np.ndarray
    error: str | None = None  # from an unreadable cell or a failed join
    notes: list[Diagnostic] = field(default_factory=list)
    warnings: list[Diagnostic] = field(default_factory=list)
    suspect_values: list[Diagnostic] = field(default_factory=list)  # as in `Unit`

    def __contains__(self, key: str) -> bool:
        return key in self.table.arrays

    def __getitem__(self, key: str) -> np.ndarray:
        return self.table.arrays[key][self.index]

    @property
    def selected(self) -> np.ndarray:
        """Mask of the rows that pass the filter."""
        return self[FILTER_KEY]

    @property
    def weight(self) -> Floats:
        """The unvalidated values of `data.weight`, or ones if the spec omits it."""
        return self[WEIGHT_KEY] if WEIGHT_KEY in self else np.ones(len(self.selected))

    def add_diagnostic(self, code: str, /, **parameters: Parameter) -> None:
        """Append the diagnostic `code` to `notes` or `warnings`, according to its severity."""
        diagnostic = make_diagnostic(code, (), **parameters)
        (self.notes if diagnostic.severity is Severity.NOTE else self.warnings).append(diagnostic)

    def get_sources(self, key: str) -> dict[tuple[int, str], np.ndarray]:
        """Return the columns that `key` uses, by table (0 for `path`, then the joins) and name."""
        columns = {}
        for array_key in self.table.arrays:
            if array_key.startswith(key + _SOURCE):
                table, _, name = array_key.removeprefix(key + _SOURCE).partition(" ")
                columns[int(table), name] = self[array_key]
        return columns

    def decode_texts(self, key: str, codes: np.ndarray) -> list[str]:
        """Return the texts for `codes` of the column `key`, with "" for a missing value."""
        levels = self.table.levels[key]
        if len(codes) > 100 and codes.min() >= 0:
            return levels.gather(codes).to_list()
        return [levels[code] if code >= 0 else "" for code in codes.tolist()]

    def describe_row(self, index: int) -> str:
        return f"row {self[ROW][index]} of {self.table.files[self[FILE][index]]}"

    def reject_rows(self, is_invalid: np.ndarray, reason: str) -> None:
        """Raise UnitError with `reason` if any row `is_invalid`, naming the first."""
        if np.count_nonzero(is_invalid):
            other_count = int(is_invalid.sum()) - 1
            suffix = f" (and {format_count(other_count, 'other row')})" if other_count else ""
            raise UnitError(f"{self.describe_row(int(is_invalid.argmax()))}{suffix}: {reason}")

    def get_constant(self, key: str) -> float | None:
        """Return the single non-blank value of `key` in the selected rows, or None."""
        if key not in self:
            return None
        values = self[key]
        if len(values) == 1 and math.isfinite(values[0]) and self.selected[0]:
            return float(values[0])
        has_value = self.selected & ~np.isnan(values)
        if not np.count_nonzero(has_value):
            return None
        value = float(values[has_value.argmax()])
        self.reject_rows(has_value & np.isinf(values), f"`{key}` is infinite.")
        self.reject_rows(
            has_value & (values != value),
            f"`{key}` must be the same in all of a unit's rows, but differs from {value:g} here. "
            "Is a column missing from `by`?",
        )
        return value

    def is_varying(self, key: str) -> bool:
        """Return whether the non-blank numbers of `key` differ among the selected rows."""
        if key not in self:
            return False
        values = self[key][self.selected & ~np.isnan(self[key])]
        return bool((values != values[:1]).any())

    def expand_mask(self, indices: np.ndarray, mask: np.ndarray) -> np.ndarray:
        """Return a mask of all rows, equal to `mask` at `indices` and False elsewhere."""
        expanded = np.zeros(len(self.selected), dtype=bool)
        expanded[indices] = mask
        return expanded

    def get_positive_constant(self, key: str) -> float | None:
        """Return the result of `get_constant`. Raise UnitError if it is not positive."""
        value = self.get_constant(key)
        if value is not None and value <= 0:
            location = self.describe_row(int((self.selected & (self[key] == value)).argmax()))
            raise UnitError(f"{location}: `{key}` must be positive, not {value:g}.")
        return value

    def list_texts(self, key: str) -> list[str]:
        """Return the distinct non-blank texts of `key` in the selected rows."""
        if key not in self:
            return []
        return list(filter(None, self.decode_texts(key, np.unique(self[key][self.selected]))))


def split_into_units(
    inputs: Inputs, requests: Mapping[str, ColumnRequest], has_total_rows: bool = False
) -> list[UnitRows]:
    """Return the units that have a selected row, in natural order.

    With `has_total_rows`, drop a row if it is its unit's only one labelled Total in some column.
    """
    by = {f"data.by.{name}": name for name in inputs.spec.by}
    all_requests = {key: ColumnRequest(inputs.spec.by[name], "text") for key, name in by.items()}
    all_requests |= requests
    if inputs.spec.filter is not None:
        all_requests[FILTER_KEY] = ColumnRequest(inputs.spec.filter, "condition")
    find_totals = has_total_rows and inputs.spec.totals == "drop"
    frame = _evaluate_requests(inputs, all_requests, list(by), find_totals)
    files = [sheet.path.name for sheet in inputs.sheets]
    frame = _drop_blank_keys(frame, by, files)

    text_keys = [key for key in all_requests if frame[key].dtype == pl.String]
    levels = {key: _sort_levels(frame[key], key in by) for key in text_keys}
    codes = {key: _encode_texts(frame[key], levels[key]) for key in by}
    order = np.lexsort(list(codes.values())[::-1]) if by else np.arange(frame.height)
    is_new = np.arange(frame.height) == 0
    for code in codes.values():
        code[:] = code[order]
        is_new[1:] |= code[1:] != code[:-1]
    errors = frame.drop_in_place(_ERROR) if _ERROR in frame.columns else None
    arrays = {}
    for key in [key for key in frame.columns if key not in by]:
        column = frame.drop_in_place(key)  # one at a time, to reduce peak memory
        values = _encode_texts(column, levels[key]) if key in levels else column.to_numpy()
        arrays[key] = values[order]
    table = RowArrays(arrays, levels, files)

    starts = np.flatnonzero(is_new)
    labels = {by[key]: levels[key].gather(code[starts]).to_list() for key, code in codes.items()}
    has_error = None if errors is None else errors.is_not_null().to_numpy()[order]
    units = []
    for unit_index, (start, stop) in enumerate(pairwise([*starts.tolist(), len(order)])):
        key_values = {name: texts[unit_index] for name, texts in labels.items()}
        rows = UnitRows(key_values, table, slice(start, stop))
        if errors is not None and has_error is not None and has_error[start:stop].any():
            position = int(has_error[start:stop].argmax())
            rows.error = f"{rows.describe_row(position)}: {errors[int(order[start + position])]}"
        if _TOTAL in rows and rows[_TOTAL].any():
            position = int(rows[_TOTAL].argmax())
            row, file_name = int(rows[ROW][position]), files[rows[FILE][position]]
            rows.add_diagnostic("data.total_row_dropped", row=row, file_name=file_name)
            rows.index = np.arange(start, stop)[~rows[_TOTAL]]
        if rows.error or np.count_nonzero(rows.selected):
            units.append(rows)
    if not units:
        raise SpecError(f"none of the {len(order):,} rows passes this filter.", FILTER_KEY)
    return units


def _evaluate_requests(
    inputs: Inputs, requests: Mapping[str, ColumnRequest], by: Sequence[str], find_totals: bool
) -> pl.DataFrame:
    """Return a column per spec key, with ROW, FILE, the filter's result, errors and totals."""
    columns = ColumnLoader(inputs)
    expressions = {
        key: columns.compile_expression(key, request.value, request.role)
        for key, request in requests.items()
    }
    expressions |= {
        f"{key}{_SOURCE}{use.table} {use.column}": pl.col(use.name)
        for key, request in requests.items()
        for use in columns.uses.get(key, ())
        if request.with_sources and use.role == "number"
    }
    label_columns = _register_label_columns(columns) if find_totals else []
    cells = columns.load_frame()
    frame = cells.select(ROW, FILE, pl.lit(True).alias(FILTER_KEY))
    for key, expression in expressions.items():
        try:
            values = cells.select(ROW, expression.alias(key))[key]
        except pl.exceptions.PolarsError as error:
            reason = str(error).partition("\n")[0]
            raise SpecError(f"cannot evaluate this: {reason}.", key) from error
        frame = frame.with_columns(values)
    _check_text_comparisons(columns, cells)
    passes = frame[FILTER_KEY].fill_null(False)

    if label_columns:
        keys = frame.select(*by, FILTER_KEY)
        is_only_total = pl.col("total") & (pl.col("total").sum() == 1) & (pl.len() > 2)
        is_total = pl.repeat(False, frame.height, eager=True)
        for name in label_columns:
            flagged = keys.with_columns(total=cells[name].str.contains(TOTAL).fill_null(False))
            is_total |= flagged.select(is_only_total.over(keys.columns)).to_series()
        frame = frame.with_columns((is_total & passes).alias(_TOTAL))

    # Ignore errors in rows that the filter excludes.
    names = [get_join_error_column(table) for table in range(len(columns.tables))]
    names += [use.error_column for use in columns.keys]
    if names := [name for name in names if name in cells]:
        filter_uses = columns.uses.get(FILTER_KEY, [])
        filter_errors = [use.error_column for use in filter_uses]
        filter_errors += [get_join_error_column(use.table) for use in filter_uses]
        is_filter_null = frame[FILTER_KEY].is_null()
        in_use = passes & ~frame[_TOTAL] if label_columns else passes
        errors = pl.coalesce(
            pl.when((in_use | is_filter_null) if name in filter_errors else in_use).then(name)
            for name in names
        )
        frame = frame.with_columns(cells.select(errors.alias(_ERROR)))
    return frame.with_columns(passes)


def _check_text_comparisons(columns: ColumnLoader, cells: pl.DataFrame) -> None:
    """Report literals that match no cell. Patterns and recodings fail only on a near match."""
    for comparison in columns.text_comparisons:
        mismatch, is_filter = comparison.find_mismatch(cells), comparison.key == FILTER_KEY
        if mismatch is None or not (is_filter or mismatch.has_similar_cell):
            continue
        is_error = mismatch.has_similar_cell or comparison.operator == "="
        if is_error and columns.inputs.spec.suspect_values == "fail":
            advice = "Correct or remove it, or set `data.suspect_values: keep`."
            raise SpecError(f"{mismatch.message} {advice}", comparison.key)
        sheet, key, literal = columns.inputs.sheets[0], comparison.key, comparison.literal
        if closest := mismatch.closest_cells:
            sheet.add_diagnostic("data.unmatched_text", key=key, literal=literal, cells=closest)
        else:
            sheet.add_diagnostic("data.blank_compared_column", key=key, literal=literal)


def _register_label_columns(columns: ColumnLoader) -> list[str]:
    """Register as text the columns that may contain Total, and return their names."""
    first, *others = columns.inputs.sheets
    return [
        columns.register_column(TOTALS_KEY, name, "text", range(1)).name
        for name in first.columns[:10]
        if first.columns.count(name) == 1 and all(sheet.has_columns(name) for sheet in others)
    ]


def _drop_blank_keys(
    frame: pl.DataFrame, by: Mapping[str, str], files: Sequence[str]
) -> pl.DataFrame:
    """Drop rows with a blank `by` key. Raise if one is in use, since it may belong to any unit."""
    for key, name in by.items():
        if not frame[key].has_nulls():
            continue
        blank = frame.filter(pl.col(key).is_null())
        in_use = pl.col(FILTER_KEY) & ~pl.col(_TOTAL) if _TOTAL in frame else pl.col(FILTER_KEY)
        if _ERROR in frame:
            in_use |= pl.col(_ERROR).is_not_null()
        for row in blank.filter(in_use).head(1).iter_rows(named=True):
            reason = row.get(_ERROR) or (
                f"{name} is blank, so the row belongs to no unit. If a blank repeats the value "
                "above, list the column under `fill_down`; or leave such rows out with `filter`."
            )
            raise InputError(f"row {row[ROW]} of {files[row[FILE]]}: {reason}")
        frame = frame.filter(pl.col(key).is_not_null())
    if frame.is_empty():
        raise SpecError("no row passes this filter.", FILTER_KEY)
    return frame


def _sort_levels(texts: pl.Series, natural: bool) -> pl.Series:
    distinct = texts.unique().drop_nulls()
    return pl.Series(sorted(distinct, key=to_natural_key)) if natural else distinct.sort()


def _encode_texts(texts: pl.Series, levels: pl.Series) -> np.ndarray:
    # NumPy sorts 16-bit codes in linear time.
    dtype = pl.Int16 if len(levels) < 2**15 else pl.Int32
    codes = texts.cast(pl.Enum(levels)).to_physical().cast(dtype).fill_null(-1)
    return codes.to_numpy(writable=True)
