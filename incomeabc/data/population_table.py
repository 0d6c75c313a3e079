"""The population table: each unit's population, prices and regions. Only pooling uses it."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from incomeabc.data.inputs import Inputs, open_inputs
from incomeabc.data.rows import ColumnRequest, UnitRows, split_into_units
from incomeabc.data.types import PopulationEntry, Unit
from incomeabc.errors import SpecError, UnitError
from incomeabc.spec.base import Value
from incomeabc.spec.data import DataSpec
from incomeabc.spec.files import FileSpec
from incomeabc.spec.pool import PoolSpec

_POPULATION, _PRICES, _MEAN = "pool.population", "pool.prices", "pool.reference.mean"


def build_population_table(
    pool: PoolSpec, inputs: Inputs, units: Sequence[Unit], has_total_rows: bool
) -> list[PopulationEntry]:
    """Build the table from the data's columns, summing a column of per-row counts."""
    data = inputs.spec
    counts = [column for column in (data.weight, *data.count[:1]) if column and len(data.count) < 2]
    population = pool.population if pool.population is not None else next(iter(counts), None)
    is_additive = isinstance(population, str) and population in (*counts, *data.population_share)
    resolved_pool = _resolve_within_columns(pool, inputs)
    requests = _build_pool_requests(resolved_pool, population, pool.prices, data.by)
    entries = []
    for rows in split_into_units(inputs, requests, has_total_rows):
        is_per_record = not is_additive and data.kind == "micro" and rows.is_varying(_POPULATION)
        entries.append(_build_entry(rows, pool, is_additive or is_per_record))
    if pool.population is not None and pool.population not in counts:
        return entries
    # `population_size` allows for imputations, household sizes and cumulative counts.
    populations = {unit.label: unit.population_size for unit in units}
    return [
        replace(entry, population=populations.get(Unit(entry.key, None).label) or entry.population)
        for entry in entries
    ]


def read_population_table(
    pool: PoolSpec, by: Collection[str], frame: Any = None
) -> list[PopulationEntry]:
    """Read the table from `pool.path` or `frame`, keyed by the `by` columns that it has."""
    file_options = pool.model_dump(include=set(FileSpec.model_fields))
    file_options |= {"income": 1.0, "suspect_values": pool.suspect_values}
    spec = DataSpec.model_validate(file_options)
    try:
        inputs = open_inputs(spec, frame, {*by, *pool.labels, "population"})
    except SpecError as error:
        raise SpecError(error.message, "pool.path") from None
    sheet = inputs.sheets[0]
    key_columns = {name: name for name in (*by, "run") if sheet.has_columns(name)}
    if not key_columns:
        names = ", ".join([*by, "run"])
        raise SpecError(f"{sheet.path.name} needs a column that names units: {names}.", "pool.path")

    population, prices = pool.population, pool.prices
    population = sheet.find_first_column("population") if population is None else population
    prices = sheet.find_first_column("prices") if prices is None else prices
    if population is None and prices is None and not pool.labels:
        reason = f"{sheet.path.name} has no column `population`. Name the one that holds it."
        raise SpecError(reason, _POPULATION)
    inputs = Inputs(spec.model_copy(update={"by": key_columns}), inputs.sheets)
    requests = _build_pool_requests(pool, population, prices, by)
    parts = split_into_units(inputs, requests)
    return [_build_entry(rows, pool, is_additive=False) for rows in parts]


def _resolve_within_columns(pool: PoolSpec, inputs: Inputs) -> PoolSpec:
    """Resolve a missing column such as `year` to a `by` column such as `reporting_year`."""
    if not pool.within:
        return pool
    within = dict(pool.within)
    for name, column in pool.within.items():
        matches = [
            by_column for key, by_column in inputs.spec.by.items() if key.endswith(f"_{column}")
        ]
        if len(matches) == 1 and not inputs.sheets[0].has_columns(column):
            within[name] = matches[0]
    return pool.model_copy(update={"within": within})


def _build_pool_requests(
    pool: PoolSpec, population: Value | None, prices: Value | None, by: Collection[str]
) -> dict[str, ColumnRequest]:
    mean = pool.reference.mean if pool.reference else None
    numbers = {_POPULATION: population, _PRICES: prices, _MEAN: mean}
    return {key: ColumnRequest(value) for key, value in numbers.items() if value is not None} | {
        _format_label_key(pool, name): ColumnRequest(column, "text")
        for name, column in pool.labels.items()
        if name not in by and name != "run"
    }


def _format_label_key(pool: PoolSpec, name: str) -> str:
    return f"pool.{'levels' if name in pool.levels else 'within'}.{name}"


def _build_entry(rows: UnitRows, pool: PoolSpec, is_additive: bool) -> PopulationEntry:
    reasons = [rows.error] if rows.error else []

    def read_number(key: str) -> float | None:
        try:
            if key == _POPULATION and is_additive:
                value: float | None = float(np.nansum(rows[key][rows.selected]))
            else:
                value = rows.get_constant(key)
        except UnitError as error:
            reasons.append(str(error))
            return None
        if value is None and key != _MEAN and key in rows:
            reasons.append(f"`{key}` is blank.")
        if value is not None and not (0 < value < np.inf or (value == 0 and key == _POPULATION)):
            reasons.append(f"`{key}` is {value:g}, and must be positive.")
            return None
        return value

    labels = {}
    for name in pool.labels:
        key = _format_label_key(pool, name)
        texts = rows.list_texts(key)
        if len(texts) > 1:
            reasons.append(f"`{key}` is both {texts[0]} and {texts[1]}. Add it to `data.by`.")
        elif texts:
            labels[name] = texts[0]
    population, prices, mean = map(read_number, (_POPULATION, _PRICES, _MEAN))
    return PopulationEntry(rows.key, population, prices, mean, labels, next(iter(reasons), None))
