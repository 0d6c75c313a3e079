"""Loading of a spec's `data` section as a `Dataset`."""

from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from incomeabc.data import attributes, design, micro, repeated_rows
from incomeabc.data.attributes import PassthroughReader
from incomeabc.data.censored import households
from incomeabc.data.external.attach import attach_external_data
from incomeabc.data.grouped import arrangement, brackets, fixed_shares
from incomeabc.data.inputs import Inputs, open_inputs
from incomeabc.data.population_table import build_population_table, read_population_table
from incomeabc.data.rows import ColumnRequest, UnitRows, split_into_units
from incomeabc.data.sources.conventions import apply_conventions, scale_scf_population
from incomeabc.data.sources.registry import open_source
from incomeabc.data.types import Dataset, Microdata, Unit, UnitData, UnitId
from incomeabc.diagnostics.diagnostic import Diagnostic, make_diagnostic
from incomeabc.errors import SpecError, UnitError
from incomeabc.io.sheet import FRAME_PATH
from incomeabc.spec.base import Value
from incomeabc.spec.data import DataSpec
from incomeabc.spec.measures import MeasuresSpec
from incomeabc.spec.root import Spec

_SOURCE_NOTE, _SPELL, _WELFARE_TYPE = "data.source.", "data.spell", "data.welfare_type"


class UnitBuilder(NamedTuple):
    requests: dict[str, ColumnRequest]  # by spec key
    build: Callable[[UnitRows, DataSpec], UnitData]  # raises UnitError
    has_total_rows: bool = False


def _select_builder(inputs: Inputs, measures: MeasuresSpec) -> UnitBuilder:
    data = inputs.spec
    if data.band:
        return UnitBuilder(
            brackets.build_band_requests(data), partial(brackets.build_band_brackets, inputs=inputs)
        )
    if data.kind == "censored":
        return UnitBuilder(households.build_censored_requests(data), households.build_censored)
    if data.kind == "micro":
        requests, passthrough = micro.build_micro_requests(data), None
        if measures.corrected_microdata:
            passthrough = PassthroughReader.from_inputs(inputs, measures)
            requests |= passthrough.build_requests()
        requests |= repeated_rows.select_copy_columns(inputs)
        return UnitBuilder(requests, partial(micro.build_microdata, passthrough=passthrough))
    build = fixed_shares.build_groups if data.kind == "groups" else brackets.build_brackets
    return UnitBuilder(arrangement.build_group_requests(data), build, not arrangement.is_wide(data))


def load_dataset(
    spec: Spec,
    frame: Any = None,
    external_frames: Mapping[str, Any] | None = None,
    keys: Collection[UnitId] | None = None,
) -> Dataset:
    """Load the units of the spec's files, or of `frame`. A unit's UnitError becomes its `error`.

    `external_frames` holds frames for the `table` and the `rich_list`. If `keys` is given, only
    those units are built, and the population table is read only if it has a separate file.
    """
    if spec.data is None:
        message = "the spec has no `data` section. `incomeabc init DATAFILE` writes one."
        raise SpecError(message, "data")
    inputs = (open_source if spec.data.source else open_inputs)(spec.data, frame)
    inputs = apply_conventions(inputs)
    _reject_unquoted_column_names(inputs, frame is not None)
    brackets.reject_band_codes_as_income(inputs)
    data = design.expand_replicate_patterns(inputs)
    inputs = replace(inputs, spec=data)
    builder, per_unit = _select_builder(inputs, spec.measures), spec.get_unit_values()
    requests = builder.requests | {key: ColumnRequest(value) for key, value in per_unit.items()}
    requests |= {_SOURCE_NOTE + name: ColumnRequest(name, "text") for name in inputs.note_columns}
    labels = {_SPELL: data.spell, _WELFARE_TYPE: data.welfare_type}
    requests |= {key: ColumnRequest(column, "text") for key, column in labels.items() if column}
    has_totals = builder.has_total_rows
    units = [
        scale_scf_population(_build_unit(rows, builder, inputs, per_unit), inputs)
        for rows in (split_into_units(inputs, requests, has_totals) if keys or keys is None else ())
        if keys is None or frozenset(rows.key.items()) in keys
    ]
    units, external_sheets = attach_external_data(spec, data, units, external_frames or {})
    sheets = inputs.all_sheets + external_sheets
    notes = [note for sheet in sheets for note in sheet.notes] + _build_case_notes(units)
    paths = dict.fromkeys(sheet.path for sheet in sheets if sheet.path != FRAME_PATH)
    population_table = []
    if spec.pool and spec.pool.path:
        population_table = read_population_table(spec.pool, data.by)
    elif spec.pool and keys is None:
        population_table = build_population_table(spec.pool, inputs, units, has_totals)
    distinct_notes = tuple(dict.fromkeys(notes))
    return Dataset(
        tuple(data.by), tuple(units), tuple(paths), distinct_notes, tuple(population_table)
    )


def _build_unit(
    rows: UnitRows, builder: UnitBuilder, inputs: Inputs, per_unit: Mapping[str, Value]
) -> Unit:
    if rows.error:
        return Unit(rows.key, None, rows.error)
    for name, make_note in inputs.note_columns.items():
        key = _SOURCE_NOTE + name
        rows.notes += map(make_note, filter(None, rows.decode_texts(key, np.unique(rows[key]))))
    try:
        data = builder.build(rows, inputs.spec)
        values = {}
        lines_vary = isinstance(data, Microdata) and data.lines is not None
        for key in per_unit:
            is_constant = not (lines_vary and key == attributes.POVERTY_LINE)
            if is_constant and (value := rows.get_constant(key)) is not None:
                values[key] = value
    except UnitError as error:
        reason = " ".join([str(error), *rows.suspect_values])
        return Unit(rows.key, None, reason, notes=tuple(rows.notes))
    return Unit(
        rows.key,
        data,
        values=values,
        notes=tuple(rows.notes),
        warnings=tuple(rows.warnings),
        suspect_values=tuple(rows.suspect_values),
        spell=", ".join(rows.list_texts(_SPELL)) or None,
        welfare_type=", ".join(rows.list_texts(_WELFARE_TYPE)) or None,
    )


def _reject_unquoted_column_names(inputs: Inputs, is_frame: bool) -> None:
    """Reject a number that matches a column name: YAML parses `income: 2018` as a constant."""
    # A frame built from a matrix has numbered columns, so `weight: 1` is ambiguous too.
    for name in ("income", "mean", "income_share", "count", *["weight"] * is_frame):
        values = getattr(inputs.spec, name)
        for value in values if isinstance(values, tuple) else [values]:
            if isinstance(value, float) and inputs.sheets[0].has_columns(f"{value:.15g}"):
                message = f'to name the column {value:.15g}, quote it: "{value:.15g}".'
                raise SpecError(message, f"data.{name}")


def _build_case_notes(units: Sequence[Unit]) -> list[Diagnostic]:
    spellings = Counter(unit.label.casefold() for unit in units)
    similar_labels = [unit.label for unit in units if spellings[unit.label.casefold()] > 1]
    if not similar_labels:
        return []
    return [make_diagnostic("data.keys_differ_in_case", labels="; ".join(similar_labels[:6]))]
