"""Tables in memory as sheets: polars, pandas and Arrow frames, and dicts of arrays.

Columns are converted only when they are asked for. pandas is recognised, and never imported.
"""

import re
import sys
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
import pyarrow

from incomeabc.errors import InputError
from incomeabc.io.sheet import FRAME_PATH, ROW, Sheet
from incomeabc.io.table_structure import LEADING_COLUMNS, apply_row_range, drop_total_row
from incomeabc.spec.files import ReadOptions

NamedColumns = list[tuple[Any, Any]]  # names and values; a name may be repeated


def open_frame_sheet(data: Any, options: ReadOptions) -> Sheet:
    names, fetch = _open_frame(data)
    if not names:
        raise InputError("`data` has no columns.")

    def read_frame(requested: Sequence[str]) -> pl.DataFrame:
        leading = range(min(LEADING_COLUMNS, len(names)))
        positions = sorted({*map(names.index, requested), *leading})
        columns = zip(positions, fetch(positions), strict=True)
        frame = pl.DataFrame([_to_series(values).alias(str(index)) for index, values in columns])
        frame = frame.with_row_index(ROW, offset=1)
        if options.totals == "drop":
            frame = drop_total_row(frame, sheet)
        return frame.select(
            ROW, *(pl.col(str(names.index(name))).alias(name) for name in requested)
        )

    sheet = Sheet(FRAME_PATH, names, read_frame)
    return apply_row_range(sheet, options)


def _open_frame(data: Any) -> tuple[list[str], Callable[[Sequence[int]], Sequence[Any]]]:
    """Return the column names of `data`, and a function that fetches columns by index."""
    if isinstance(data, pl.LazyFrame):
        names = _evaluate_lazy(data.collect_schema).names()
        return names, lambda indices: _evaluate_lazy(
            data.select(pl.nth(indices)).collect
        ).get_columns()
    columns = _list_columns(data)
    return [_format_column_name(name) for name, _ in columns], lambda indices: [
        columns[index][1] for index in indices
    ]


def _evaluate_lazy(step: Callable[[], Any]) -> Any:
    try:
        return step()
    except (pl.exceptions.PolarsError, OSError) as error:
        raise InputError(f"the lazy frame cannot be computed: {error!s:.300}") from error


def _list_columns(data: Any) -> NamedColumns:
    if isinstance(data, pl.Series) or _is_pandas(data, "Series"):
        data = data.to_frame()
    if isinstance(data, pl.DataFrame):
        return list(data.to_dict().items())
    if _is_pandas(data, "DataFrame"):
        return _list_index_columns(data) + list(data.items())
    if isinstance(data, Mapping):
        return _validate_alignment(list(data.items()))
    if isinstance(data, np.ndarray) and data.dtype.names:
        return _validate_alignment([(name, data[name]) for name in data.dtype.names])
    if hasattr(data, "__arrow_c_stream__") and not isinstance(data, pyarrow.ChunkedArray):
        table = data if isinstance(data, pyarrow.Table) else pyarrow.table(data)
        return list(zip(table.column_names, table.columns, strict=True))
    advice = "Name a file in the spec's `data.path`." if isinstance(data, str | Path) else ""
    raise InputError(
        f"`data` is a {type(data).__name__}, not a polars, pandas or Arrow frame or a dict of "
        "arrays. " + (advice or "Give each column a name, as in data={'income': values}.")
    )


def _is_pandas(value: Any, kind: str) -> bool:
    return isinstance(value, getattr(sys.modules.get("pandas"), kind, ()))


def _list_index_columns(frame: Any) -> NamedColumns:
    """Return a pandas index's levels, named as by `reset_index`, except unnamed integer ones."""
    index, column_names = frame.index, set(map(_format_column_name, frame.columns))
    columns = []
    for level, name in enumerate(index.names):
        values = index.get_level_values(level)
        if name is None and values.dtype.kind not in "iu":
            name = "index" if index.nlevels == 1 else f"level_{level}"
        if name is not None and _format_column_name(name) not in column_names:
            columns.append((name, values.to_series()))
    return columns


def _validate_alignment(columns: NamedColumns) -> NamedColumns:
    """Return `columns`, raising InputError unless they are 1-D with equal lengths and indexes."""
    for name, values in columns:
        is_array = hasattr(values, "__len__") and getattr(values, "ndim", 1) == 1
        if not is_array or isinstance(values, str | bytes | Mapping | set | frozenset):
            shape = f" of shape {values.shape}" if getattr(values, "shape", ()) else ""
            raise InputError(
                f"data[{name!r}] is a {type(values).__name__}{shape}. Give a list or a "
                "one-dimensional array, with a value per row. A constant goes in the spec."
            )
        first, rows = columns[0][0], len(columns[0][1])
        if len(values) != rows:
            raise InputError(
                f"data[{name!r}] has {len(values):,} values, but data[{first!r}] has {rows:,}. "
                "Every column needs a value per row."
            )
    indexed = [(name, values.index) for name, values in columns if _is_pandas(values, "Series")]
    for name, index in indexed[1:]:
        if not index.equals(indexed[0][1]):
            raise InputError(
                f"data[{name!r}] and data[{indexed[0][0]!r}] have different indexes, so their rows "
                "may not match. Pass pandas.DataFrame(data) to align them, or their `.to_numpy()`."
            )
    return columns


def _format_column_name(label: Any) -> str:
    """Convert `label` to text, joining the levels of a pandas MultiIndex with _."""
    parts = label if isinstance(label, tuple) else (label,)
    return "_".join(filter(None, map(str, parts)))


def _to_series(values: Any) -> pl.Series:
    """Convert `values` to a series, with categories as labels and missing values as nulls."""
    if isinstance(values, pl.Series):
        if values.dtype == pl.Object:
            return _to_series(values.to_list())
        return values.cast(pl.String) if values.dtype in (pl.Categorical, pl.Enum) else values
    try:
        is_arrow = isinstance(values, pyarrow.Array | pyarrow.ChunkedArray)
        array = values if is_arrow else pyarrow.array(values, from_pandas=True)
        if pyarrow.types.is_dictionary(array.type):
            array = array.cast(array.type.value_type)
        # An extension type, such as pandas' periods, stores numbers that are not its values.
        if not isinstance(array.type, pyarrow.BaseExtensionType):
            return pl.Series(array)
    except (
        pyarrow.ArrowException,
        pl.exceptions.PolarsError,
        TypeError,
        ValueError,
        OverflowError,
    ):
        pass  # mixed or unsupported types are converted to text
    return pl.Series([_format_cell(value) for value in values], dtype=pl.String)


def _format_cell(value: Any) -> str | None:
    if isinstance(value, pyarrow.Scalar):
        value = value.as_py()
    if value is None or type(value).__name__ in ("NAType", "NaTType", "MaskedConstant"):
        return None
    if not isinstance(value, float | np.floating):
        return str(value)
    # A fourth decimal keeps the number 1.234 from being read as 1234 among text such as "2,5".
    return None if np.isnan(value) else re.sub(r"(\.\d{3})$", r"\g<1>0", repr(float(value)))
