"""The open files or frame of a `data` section."""

from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from incomeabc.diagnostics.diagnostic import Diagnostic
from incomeabc.errors import SpecError
from incomeabc.io.expression_parser import list_column_names, parse_expression
from incomeabc.io.files import find_files, open_sheet
from incomeabc.io.sheet import Sheet
from incomeabc.spec.data import DataSpec
from incomeabc.spec.files import FileSpec, JoinSpec, ReadOptions
lazy from incomeabc.io.frames import open_frame_sheet  # Parquet files need no pyarrow


@dataclass(frozen=True)
class Inputs:
    spec: DataSpec  # with `source` expanded to ordinary keys
    sheets: list[Sheet]  # stacked
    joins: list[tuple[JoinSpec, list[Sheet]]] = field(default_factory=list)
    # By column, the function that converts each distinct text of a unit to a note.
    note_columns: Mapping[str, Callable[[str], Diagnostic]] = frozendict()

    @property
    def all_sheets(self) -> list[Sheet]:
        return [*self.sheets, *(sheet for _, sheets in self.joins for sheet in sheets)]


def open_inputs(spec: DataSpec, frame: Any = None, header: Collection[str] = ()) -> Inputs:
    """Open `spec.path`, or `frame` if given. `header` adds names that identify the header row."""
    names = collect_column_names(spec)
    if frame is None:
        sheets = open_sheets(spec, "data", {*header, *names})
    else:
        sheets = [open_frame_sheet(frame, spec)]
    joins = [
        (join, open_sheets(join, f"data.join.{index}", names))
        for index, join in enumerate(spec.join)
    ]
    return Inputs(spec, sheets, joins)


def apply_defaults(spec: DataSpec, **defaults: Any) -> DataSpec:
    """Return `spec` with `source` replaced by `defaults`. The user's keys take precedence."""
    user_keys = spec.model_dump(exclude={"source", "weighting", "currency"}, exclude_defaults=True)
    try:
        return DataSpec.model_validate(defaults | user_keys)
    except SpecError as error:
        message = f"`source: {spec.source}` already sets `{'`, `'.join(defaults)}`: {error.message}"
        raise SpecError(message, f"data.{error.key or 'source'}") from None


def open_sheets(files: FileSpec, key: str, names: Collection[str]) -> list[Sheet]:
    return [open_sheet(path, files, names) for path in find_files(files.path, f"{key}.path")]


def collect_column_names(spec: FileSpec) -> set[str]:
    """Return the strings in `spec` that may be column names, to identify the header row."""
    values = spec.model_dump(
        exclude={"kind", "source", *ReadOptions.model_fields}, exclude_defaults=True
    )
    names = set(iter_strings(values))
    for text in list(names):
        with suppress(SpecError):
            names.update(list_column_names(parse_expression(text)))
    return names


def iter_strings(value: Any) -> Iterator[str]:
    """Yield every string nested in `value`."""
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict | tuple | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from iter_strings(item)
