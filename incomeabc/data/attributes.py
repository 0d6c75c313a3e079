"""A record's other columns: subgroups, sources, rank, poverty line and passthrough columns."""

import hashlib
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from incomeabc.data import repeated_rows
from incomeabc.data.columns import FILE, ColumnLoader
from incomeabc.data.inputs import Inputs
from incomeabc.data.rows import ColumnRequest, UnitRows
from incomeabc.data.types import Categories, PassthroughColumns
from incomeabc.errors import UnitError
from incomeabc.io.sheet import ROW
from incomeabc.numerics.arrays import Bools, Floats, Ints
from incomeabc.spec.data import DataSpec
from incomeabc.spec.measures import MeasuresSpec
from incomeabc.text import find_similar_labels, to_natural_key

MAX_SUBGROUPS = 1000  # per column
POVERTY_LINE = "measures.poverty_line"
REMAINDER = "remainder"  # the source that holds income minus the other sources
_SOURCE_SUM_TOLERANCE = 1e-4  # share of total income below which no remainder is added
_SUBGROUP, _SOURCE = "data.subgroups.", "data.sources."
_RANK_BY, INCOME_BEFORE = "data.rank_by", "data.income_before"
_COLUMNS = "measures.corrected_columns"
_MARGIN, _TOTAL = "measures.corrected_margins.", "measures.corrected_totals."
_HASH_CHUNK_ROWS = 20_000


def build_attribute_requests(spec: DataSpec) -> dict[str, ColumnRequest]:
    columns = {} if spec.rank_by is None else {_RANK_BY: ColumnRequest(spec.rank_by)}
    if spec.income_before is not None:
        columns[INCOME_BEFORE] = ColumnRequest(spec.income_before, with_sources=True)
    for name, value in spec.subgroups.items():
        columns[_SUBGROUP + name] = ColumnRequest(value, "text")
    return columns | {_SOURCE + name: ColumnRequest(value) for name, value in spec.sources.items()}


def validate_attribute_keys(
    rows: UnitRows, spec: DataSpec, in_use: Bools, lines_vary: bool
) -> list[str]:
    """Return the attribute keys, raising UnitError if a record in use lacks a value for one."""
    keys = [*build_attribute_requests(spec), *[POVERTY_LINE] * lines_vary]
    for key in keys:
        is_text = key in rows.table.levels
        fill = "COALESCE(column, 'unknown')" if is_text else "COALESCE(column, 0)"
        remedy = "" if key in (POVERTY_LINE, _RANK_BY) else f", or fill them in: {fill}"
        rows.reject_rows(
            in_use & (rows[key] < 0 if is_text else ~np.isfinite(rows[key])),
            f"`{key}` is blank or infinite. Leave such rows out with `filter`{remedy}.",
        )
    if lines_vary:
        rows.reject_rows(in_use & (rows[POVERTY_LINE] <= 0), "the poverty line must be positive.")
    return keys


def build_attributes(
    rows: UnitRows,
    keys: list[str],
    used: Ints,
    income: Floats,
    weight: Floats,
    divisor: Floats | float,
) -> dict[str, Any]:
    """Return the attribute fields of `Microdata`. The arrays hold the rows at indices `used`."""

    def find_prefixed_keys(prefix: str) -> dict[str, str]:
        return {key.removeprefix(prefix): key for key in keys if key.startswith(prefix)}

    sources = {name: rows[key][used] / divisor for name, key in find_prefixed_keys(_SOURCE).items()}
    subgroup_keys = find_prefixed_keys(_SUBGROUP)
    subgroups = {name: _build_categories(rows, key, used) for name, key in subgroup_keys.items()}
    if POVERTY_LINE in keys:
        rows.add_diagnostic("data.record_poverty_lines")
    return {
        "subgroups": subgroups or None,
        "sources": _add_remainder_source(rows, sources, income, weight) if sources else None,
        "lines": rows[POVERTY_LINE][used] if POVERTY_LINE in keys else None,
        "rank_by": rows[_RANK_BY][used] if _RANK_BY in keys else None,
        "income_before": rows[INCOME_BEFORE][used] / divisor if INCOME_BEFORE in keys else None,
    }


def _build_categories(rows: UnitRows, key: str, used: Ints) -> Categories:
    level_codes, codes = np.unique(rows[key][used], return_inverse=True)
    if level_codes.size > MAX_SUBGROUPS:
        raise UnitError(
            f"`{key}` has {level_codes.size:,} values, over the limit of {MAX_SUBGROUPS:,}. Group "
            "them with an expression such as FLOOR(age / 10)."
        )
    labels = rows.decode_texts(key, level_codes)
    if pair := find_similar_labels(labels):
        rows.add_diagnostic(
            "data.similar_subgroup_labels", first_label=pair[0], second_label=pair[1], key=key
        )
    order = sorted(range(len(labels)), key=lambda index: to_natural_key(labels[index]))
    return Categories(tuple(labels[index] for index in order), np.argsort(order)[codes])


def _add_remainder_source(
    rows: UnitRows, sources: dict[str, Floats], income: Floats, weight: Floats
) -> dict[str, Floats]:
    remainder = income - sum(sources.values())
    remainder_share = weight @ np.abs(remainder) / (weight @ np.abs(income))
    if remainder_share <= _SOURCE_SUM_TOLERANCE:
        return sources
    rows.add_diagnostic("data.remainder_source", remainder_share=float(remainder_share))
    return sources | {REMAINDER: sources.get(REMAINDER, 0.0) + remainder}


@dataclass(frozen=True)
class PassthroughReader:
    measures: MeasuresSpec
    cells: pl.DataFrame  # all rows, after the joins
    row_ids: Ints  # file index and row number of each row, ascending

    @staticmethod
    def from_inputs(inputs: Inputs, measures: MeasuresSpec) -> PassthroughReader:
        cells = _read_passthrough_cells(inputs, measures.corrected_columns)
        row_ids = _encode_row_ids(cells[FILE].to_numpy(), cells[ROW].to_numpy())
        return PassthroughReader(measures, cells.drop(FILE, ROW), row_ids)

    def build_requests(self) -> dict[str, ColumnRequest]:
        margins, totals = self.measures.corrected_margins, self.measures.corrected_totals
        columns = {_MARGIN + name: ColumnRequest(name, "text") for name in margins}
        return columns | {_TOTAL + name: ColumnRequest(name) for name in totals}

    def select_columns(self, rows: UnitRows, used: Ints) -> PassthroughColumns:
        """Return the passthrough columns of the rows at indices `used`, in that order."""
        margins, totals = self.measures.corrected_margins, self.measures.corrected_totals
        for name in totals:
            rows.reject_rows(
                rows.expand_mask(used, ~np.isfinite(rows[_TOTAL + name][used])),
                f"{name} is blank or infinite, so it has no total. Fill it in under "
                f"`measures.corrected_totals`: COALESCE({name}, 0).",
            )
        cells = self.cells
        if cells.width:
            row_ids = _encode_row_ids(rows[FILE][used], rows[ROW][used])
            cells = cells[self.row_ids.searchsorted(row_ids)]
        return PassthroughColumns(
            cells,
            _compute_digest(cells),
            {name: _build_categories(rows, _MARGIN + name, used) for name in margins},
            {name: rows[_TOTAL + name][used] for name in totals},
            repeated_rows.get_imputation_label(rows),
        )


def _encode_row_ids(file: np.ndarray, row: np.ndarray) -> Ints:
    return file.astype(np.int64) << 32 | row.astype(np.int64)


def _read_passthrough_cells(inputs: Inputs, names: tuple[str, ...] | None) -> pl.DataFrame:
    """Read the columns `names`, or every column if `names` is None."""
    if names == ():
        return pl.DataFrame(schema=dict.fromkeys((FILE, ROW), pl.UInt32))
    columns = ColumnLoader(inputs)
    if names is None:
        uses = columns.register_all_columns(_COLUMNS)
    else:
        uses = {name: columns.register_column(_COLUMNS, name, "cells") for name in names}
    renamed = [pl.col(use.name).alias(name) for name, use in uses.items()]
    return columns.load_frame().select(FILE, ROW, *renamed)


def _compute_digest(cells: pl.DataFrame) -> str:
    """Hash `cells` in chunks, since a wide survey's text is several times its size in memory."""
    digest = hashlib.sha256()
    is_csv_compatible = [t.is_numeric() or t in (pl.String, pl.Boolean) for t in cells.dtypes]
    for chunk in cells.iter_slices(_HASH_CHUNK_ROWS):
        digest.update(chunk[:, is_csv_compatible].write_csv().encode())
        digest.update(repr(chunk[:, np.logical_not(is_csv_compatible)].rows()).encode())
    return digest.hexdigest()[:16]
