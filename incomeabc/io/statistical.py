"""Readers of Stata, SPSS and SAS files (`stata` extra) and R files (`r` extra).

No R code is run.
"""

import io
import re
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from incomeabc.errors import InputError, suggest_choice
from incomeabc.io.sheet import ROW, UNMASKED, Sheet
from incomeabc.spec.files import ReadOptions

_READERS = {
    ".dta": "read_dta",
    ".sav": "read_sav",
    ".zsav": "read_sav",
    ".sas7bdat": "read_sas7bdat",
    ".xpt": "read_xport",
}
ELEMENT = "list_element"  # numbers the frames of a list, such as one for each imputation
_SIGNATURE = re.compile(rb"RD[XA][23]\n|X\n\0\0\0[\2\3]|A\r?\n[23]\r?\n\d{6}\r?\n")


def is_statistical_file(name: str) -> bool:
    return Path(name).suffix.lower() in _READERS


def open_statistical_sheet(
    path: Path, name: str, content: bytes | None, options: ReadOptions
) -> Sheet:
    """Open `path`, or `content` if it was decompressed. The suffix of `name` gives the format."""
    try:
        import pyreadstat
    except ImportError as error:
        raise InputError(
            f"reading {path.name} needs the `stata` extra: pip install 'incomeabc[stata]'."
        ) from error
    reader = getattr(pyreadstat, _READERS[Path(name).suffix.lower()])

    def call_reader(**kwargs: Any) -> Any:
        source = str(path) if content is None else io.BytesIO(content)
        try:
            return reader(source, encoding=options.encoding, output_format="polars", **kwargs)
        except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeError) as error:
            raise InputError(
                f"cannot read {path}: {error}. If its text is not Unicode, set `encoding`."
            ) from error

    def read_frame(names: Sequence[str], rows: int = 0) -> pl.DataFrame:
        unmasked = [name.removesuffix(UNMASKED) for name in names if name.endswith(UNMASKED)]
        masked = [name for name in names if not name.endswith(UNMASKED)]
        frame = call_reader(usecols=masked or columns[:1], row_limit=rows)[0]
        if unmasked:
            codes = call_reader(usecols=unmasked, row_limit=rows, user_missing=True)[0]
            frame = frame.hstack(codes.rename(lambda name: name + UNMASKED))
        return frame.with_row_index(ROW, offset=1).select(ROW, *names)

    # Only SPSS declares ordinary numbers to be missing.
    is_spss = reader is pyreadstat.read_sav
    metadata = call_reader(metadataonly=True, **{"user_missing": True} if is_spss else {})[1]
    columns = metadata.column_names
    variable_labels = {
        name: label for name, label in metadata.column_names_to_labels.items() if label
    }
    value_labels = {
        name: {float(code): label for code, label in labels.items() if not isinstance(code, str)}
        for name, labels in metadata.variable_value_labels.items()
    }
    return Sheet(
        path,
        columns,
        read_frame,
        preview=read_frame,
        variable_labels=variable_labels,
        value_labels=value_labels,
        masked_columns=dict.fromkeys(metadata.missing_ranges, "file"),
    )


class _Labelled(NamedTuple):
    """A column that R's haven or Hmisc package has given labels."""

    values: Any
    attributes: Mapping[str, Any]


class _Frame(NamedTuple):
    columns: Mapping[str, Any]


def is_r_data(content: bytes) -> bool:
    return bool(_SIGNATURE.match(content))


def open_r_sheet(path: Path, content: bytes, options: ReadOptions) -> Sheet:
    frames = _choose_frames(_parse_objects(path, content, options.encoding), path, options.sheet)
    columns = [str(name) for name, values in frames[0].columns.items() if _is_vector(values)]
    index_columns = [ELEMENT] if len(frames) > 1 else []

    def read_frame(names: Sequence[str]) -> pl.DataFrame:
        stored_names = [name for name in names if name not in index_columns] or columns[:1]
        parts = [
            pl.DataFrame(
                {name: _convert_vector(frame.columns[name]) for name in stored_names}
            ).with_columns(pl.lit(index).alias(name) for name in index_columns)
            for index, frame in enumerate(frames, 1)
        ]
        table = pl.concat(parts, how="vertical_relaxed")
        return table.with_row_index(ROW, offset=1).select(ROW, *names)

    attributes = {
        str(name): values.attributes
        for name, values in frames[0].columns.items()
        if isinstance(values, _Labelled)
    }
    variable_labels = {
        name: str(attrs["label"][0]) for name, attrs in attributes.items() if "label" in attrs
    }
    value_labels = {
        name: _extract_value_labels(attrs.get("labels")) for name, attrs in attributes.items()
    }
    sheet = Sheet(
        path,
        [*columns, *index_columns],
        read_frame,
        variable_labels=variable_labels,
        value_labels=value_labels,
    )
    if index_columns:
        sheet.add_diagnostic("io.data_frames_stacked", count=len(frames), column=ELEMENT)
    return sheet


def _parse_objects(path: Path, content: bytes, encoding: str | None) -> dict[str, Any]:
    """Map names to the objects of a workspace, the elements of a named list, or the only object."""
    try:
        import rdata
    except ImportError as error:
        raise InputError(
            f"reading {path.name} needs the `r` extra: pip install 'incomeabc[r]'."
        ) from error
    constructors: dict[Any, Any] = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        "data.frame": lambda columns, _: _Frame(columns or {}),
        "Date": lambda days, _: (
            pl.Series(np.ma.filled(days * 1.0, np.nan), nan_to_null=True)
            .cast(pl.Int32)
            .cast(pl.Date)
        ),
        "integer64": lambda bits, _: pl.Series(np.array(bits).view(np.int64)).replace(
            -(2**63), None
        ),
        **dict.fromkeys(("haven_labelled", "labelled"), _wrap_labelled),
    }
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about unknown classes such as tibble
            extension = ".rda" if content.startswith(b"RD") else ".rds"
            parsed = rdata.parser.parse_data(content, extension=extension)
            converted = rdata.conversion.convert(
                parsed, constructor_dict=constructors, default_encoding=encoding or "utf-8"
            )
    except Exception as error:  # the parser defines no exception class
        raise InputError(
            f"cannot read {path} as R data: it is damaged, or holds an unusual object "
            f"({error!s:.100}). Save the data frame alone with saveRDS, or as CSV."
        ) from error
    return (
        {str(k): v for k, v in converted.items()}
        if isinstance(converted, dict)
        else {path.stem: converted}
    )


def _wrap_labelled(values: Any, attributes: Mapping[str, Any]) -> Any:
    # Hmisc also labels factors, which the next class then decodes.
    return NotImplemented if "levels" in attributes else _Labelled(values, attributes)


def _choose_frames(
    objects: Mapping[str, Any], path: Path, requested_name: str | None
) -> list[_Frame]:
    """Return the data frame `requested_name`, or its list of frames with identical columns."""
    tables = {}
    for name, value in objects.items():
        parts = value if isinstance(value, list) else [value]
        is_frames = all(isinstance(part, _Frame) and part.columns for part in parts)
        if is_frames and len({tuple(part.columns) for part in parts}) == 1:
            tables[name] = parts
    if not tables:
        raise InputError(f"{path.name} holds no data frame. Save one with saveRDS, or as CSV.")
    if requested_name in tables:
        return tables[str(requested_name)]
    if len(tables) > 1 or (requested_name and path.suffix.lower() != ".zip"):
        advice = suggest_choice(requested_name or "", tables)
        raise InputError(f"name one of the data frames in {path.name} with `sheet`. {advice}")
    return next(iter(tables.values()))


def _is_vector(values: Any) -> bool:
    """Return whether the column `values` is not a nested list, matrix or data frame."""
    return getattr(values.values if isinstance(values, _Labelled) else values, "ndim", 0) == 1 or (
        isinstance(values, pl.Series)
    )


def _convert_vector(values: Any) -> pl.Series:
    if isinstance(values, _Labelled):
        values = values.values
    if isinstance(values, pl.Series):
        return values
    if values.dtype.kind in "biuf":
        numbers = pl.Series(np.array(values, dtype=values.dtype.newbyteorder("=")))
        return numbers.set(pl.Series(np.ma.getmaskarray(values)), None)
    texts = [str(value) if isinstance(value, str) else None for value in values]
    return pl.Series(texts, dtype=pl.String)


def _extract_value_labels(vector: Any) -> dict[float, str]:
    """Map codes to labels, given a `vector` of codes whose names are the labels."""
    if not hasattr(vector, "coords") or vector.dtype.kind not in "iuf":
        return {}
    labels = vector.coords[vector.dims[0]].to_numpy()
    pairs = zip(vector.to_numpy(), labels, strict=True)
    return {float(code): str(label) for code, label in pairs if np.isfinite(code)}
