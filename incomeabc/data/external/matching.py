"""Matching of an external file's rows to units, by the survey's `by` columns."""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

from incomeabc.data.inputs import Inputs, collect_column_names, open_sheets
from incomeabc.data.rows import ColumnRequest, UnitRows, split_into_units
from incomeabc.data.types import Unit
from incomeabc.diagnostics.diagnostic import Diagnostic, make_diagnostic
from incomeabc.errors import InputError, SpecError, UnitError, suggest_choice
from incomeabc.io.sheet import Sheet
from incomeabc.spec.data import DataSpec
from incomeabc.spec.external import ExternalFileSpec
from incomeabc.spec.files import ReadOptions
from incomeabc.text import normalize_label
lazy from incomeabc.io.frames import open_frame_sheet  # Parquet files need no pyarrow

# Copy-and-paste residue: tags, entities, ANSI colours, asterisks, and a second line.
_MARKUP = re.compile(r"<[^>]*>|&\w+;|\x1b\[[0-9;]*m|\*|[\t\r\n].*")


@dataclass(frozen=True)
class UnitMatches:
    names: tuple[str, ...]  # keys of `data.by` that the file has
    rows: Mapping[tuple[str, ...], UnitRows]
    warnings: Sequence[Diagnostic]  # for every unit that is matched

    def get_rows(self, unit: Unit) -> UnitRows | None:
        """Return the rows of `unit` with copied messages, since units may share rows."""
        rows = self.rows.get(tuple(unit.key[name] for name in self.names))
        return rows and replace(rows, notes=list(rows.notes), warnings=list(self.warnings))


def open_external_file(spec: ExternalFileSpec, frame: Any, by: Mapping[str, str]) -> list[Sheet]:
    if frame is not None:
        return [open_frame_sheet(frame, spec)]
    if not spec.path:
        message = "this key is required. Add it, or in Python pass a frame in `outside=`."
        raise SpecError(message, spec.format_key("path"))
    return open_sheets(spec, spec.format_key(), {*collect_column_names(spec), *by, *by.values()})


def match_units(
    spec: ExternalFileSpec,
    sheets: list[Sheet],
    requests: Mapping[str, ColumnRequest],
    survey: DataSpec,
    units: Sequence[Unit],
) -> UnitMatches:
    """Split `sheets` by unit. `requests` is keyed by name within the section `spec`."""
    by = survey.by
    columns = _find_key_columns(spec, sheets[0], by)
    options = {name: getattr(spec, name) for name in (*ReadOptions.model_fields, "filter")}
    options["suspect_values"] = survey.suspect_values
    inputs = Inputs(DataSpec.model_construct(by=columns, **options), sheets)
    with _map_error_keys(spec):
        keyed_requests = {spec.format_key(name): item for name, item in requests.items()}
        parts = split_into_units(inputs, keyed_requests, has_total_rows=True)
    file = sheets[0].path.name
    warnings = [
        make_diagnostic(
            "external.missing_key_column", file_name=file, name=name, key=spec.format_key("by")
        )
        for name in by
        if name not in {*columns, *spec.by} and len({unit.key[name] for unit in units}) > 1
    ]
    rows_by_key = {tuple(part.key.values()): part for part in parts}
    matches = UnitMatches(tuple(columns), rows_by_key, warnings)
    keys = {tuple(unit.key[name] for name in columns) for unit in units}
    if not keys & matches.rows.keys():
        file_label = Unit(parts[0].key, None).label
        raise SpecError(
            f"{file} matches no unit: it has keys such as {file_label}, and the survey has "
            f"{units[0].label}. Make the codes agree, or name other columns here.",
            spec.format_key("by"),
        )
    _reject_misspelled_keys(matches, keys)
    unused_parts = [rows for key, rows in matches.rows.items() if key not in keys]
    if unused_count := sum(int(rows.selected.sum()) for rows in unused_parts):
        sheets[0].add_diagnostic("external.unused_rows", count=unused_count)
    return matches


def _reject_misspelled_keys(matches: UnitMatches, keys: set[tuple[str, ...]]) -> None:
    """Reject keys that nearly match `keys`, since a dropped row would shift all lower ranks."""

    def normalize_key(key: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(normalize_label(_MARKUP.sub("", part)).lstrip(".,;: ") for part in key)

    survey_keys = {normalize_key(key): key for key in keys}
    for key, rows in matches.rows.items():
        if key not in keys and normalize_key(key) in survey_keys:
            raise InputError(
                f"{rows.describe_row(int(rows.selected.argmax()))} has the key {', '.join(key)}, "
                f"where the survey has {', '.join(survey_keys[normalize_key(key)])}. Use the same "
                "spelling."
            )


def _find_key_columns(
    spec: ExternalFileSpec, sheet: Sheet, by: Mapping[str, str]
) -> dict[str, str]:
    for name in spec.by.keys() - by.keys():
        advice = suggest_choice(name, by) if by else "Choose this file's rows with `filter`."
        raise SpecError(f"`data.by` has no '{name}'. {advice}", spec.format_key("by", name))
    columns = {
        name: spec.by.get(name, sheet.find_first_column(name, survey_column))
        for name, survey_column in by.items()
    }
    return {name: column for name, column in columns.items() if column is not None}


@contextmanager
def _map_error_keys(spec: ExternalFileSpec) -> Iterator[None]:
    """Re-raise a SpecError for a `data.*` key under the same key of the section `spec`."""
    try:
        yield
    except SpecError as error:
        if not error.key.startswith("data."):
            raise
        raise SpecError(error.message, spec.format_key(error.key.removeprefix("data."))) from None


def build_key_requests(spec: ExternalFileSpec, names: Sequence[str]) -> dict[str, ColumnRequest]:
    return {
        name: ColumnRequest(value) for name in names if (value := getattr(spec, name)) is not None
    }


def get_required_constant(rows: UnitRows, spec: ExternalFileSpec, name: str) -> float:
    """Return the unit's positive constant for the key `name`. Raise UnitError if it is blank."""
    key = spec.format_key(name)
    value = rows.get_positive_constant(key)
    if value is None:
        raise UnitError(f"`{key}` is blank in all this unit's rows.")
    if name == "sd" and value >= 1:
        raise UnitError(f"`{key}` is {value:g}. It is relative: write 0.05 for 5%.")
    return value
