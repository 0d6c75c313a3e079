"""A family's parameters and state as functions of unbounded coordinates with a normal prior."""

import functools
import math
import threading
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.special import ndtr

from incomeabc.models import priors
from incomeabc.models.compiled_model import (
    COMPILED_MODEL,
    SAMPLING_PRECISION,
    SETUP,
    call_setup,
    fill_family_incomes,
    prepare_model,
)
from incomeabc.models.grouped_gp.grid import GridCells, RankGrid, fill_state
from incomeabc.models.parametric import Model
from incomeabc.numerics.arrays import Floats, Ints
from incomeabc.numerics.elementary import dot, log
from incomeabc.numerics.jit import Record, inner, kernel
from incomeabc.spec.priors import Density, Prior

_ONE_SD_RANKS = ndtr(np.array([-1.0, 1.0]))  # where a prior and its normal approximation agree
_FINITE_STEP = 1e-4  # the step of numerical derivatives


class Coordinate(NamedTuple):
    """The parameter over its unit is centre + spread·z, on the log or logit scale if bounded."""

    lower: float
    upper: float
    unit: float
    centre: float
    spread: float

    @classmethod
    def from_quantiles(cls, points: Floats, lower: float, upper: float, unit: float) -> Self:
        """Return the coordinate that maps z = −1 and z = 1 to the two `points`."""

        def to_unbounded(value: float) -> float:
            if math.isinf(lower):
                return value
            distance = 1.0 if math.isinf(upper) else max(upper - value, 1e-16 * (upper - lower))
            return math.log(max(value - lower, 1e-300) / distance)

        low, high = map(to_unbounded, points.tolist())
        return cls(lower, upper, unit, (low + high) / 2, (high - low) / 2)


@dataclass(frozen=True)
class ParameterTransform:
    """A fixed value or a coordinate for each parameter name. Coordinates follow this order."""

    entries: Mapping[str, Coordinate | float]

    @cached_property
    def dimension(self) -> int:
        return sum(isinstance(entry, Coordinate) for entry in self.entries.values())

    @cached_property
    def table(self) -> Floats:
        """A row per parameter. A fixed one has its value as the centre, and NaN for a spread."""
        rows = [
            entry if isinstance(entry, Coordinate) else (-math.inf, math.inf, 1.0, entry, math.nan)
            for entry in self.entries.values()
        ]
        return np.array(rows)

    def compute_values(self, coordinates: Floats) -> Floats:
        """Map `coordinates` to a row per parameter. Both arrays have a column per draw."""
        assert len(coordinates) == self.dimension
        values = np.empty((len(self.entries), coordinates.shape[1]))
        _fill_values(self.table, coordinates, values)
        return values

    def compute_named_values(self, coordinates: Floats) -> dict[str, Floats]:
        return dict(zip(self.entries, self.compute_values(coordinates), strict=True))

    def shift_origin(self, coordinates: Floats) -> ParameterTransform:
        """Return the transform whose origin is at `coordinates`."""
        offsets = iter(coordinates.tolist())

        def shift_centre(entry: Coordinate) -> Coordinate:
            return entry._replace(centre=entry.centre + entry.spread * next(offsets))

        items = self.entries.items()
        return ParameterTransform(
            {k: shift_centre(v) if isinstance(v, Coordinate) else v for k, v in items}
        )

    def to_json(self) -> list[list[Any]]:
        """Return a list, which preserves the order. An infinite bound becomes null."""
        return [
            [name, *(None if math.isinf(v) else v for v in entry)]
            if isinstance(entry, Coordinate)
            else [name, entry]
            for name, entry in self.entries.items()
        ]

    @classmethod
    def from_json(cls, stored: list[list[Any]]) -> Self:
        def parse_coordinate(lower: float | None, upper: float | None, *rest: float) -> Coordinate:
            ends = -math.inf if lower is None else lower, math.inf if upper is None else upper
            return Coordinate(*ends, *rest)

        return cls(
            {name: parse_coordinate(*entry) if entry[1:] else entry[0] for name, *entry in stored}
        )


@kernel
def _fill_values(table: Floats, coordinates: Floats, values: Floats) -> None:
    free = 0
    for row in range(len(table)):
        lower, upper, unit = table[row, 0], table[row, 1], table[row, 2]
        centre, spread = table[row, 3], table[row, 4]
        for d in range(values.shape[1]):
            x = centre if math.isnan(spread) else centre + spread * coordinates[free, d]
            if lower > -math.inf:
                x = lower + (
                    math.exp(x) if upper == math.inf else (upper - lower) / (1 + math.exp(-x))
                )
            values[row, d] = x * unit
        free += not math.isnan(spread)


class StandardisedFamily:
    """Coordinates are standardised, so that their prior is the standard normal.

    It matches each prior's 16% and 84% points on the log or logit scale: exact for a lognormal.
    """

    def __init__(
        self, model: Model, resolved_priors: Mapping[str, Prior], b_unit: float = 1.0
    ) -> None:
        entries: dict[str, Coordinate | float] = {}
        for parameter in model.parameters:
            prior, unit = resolved_priors[parameter.name], priors.get_unit(parameter, b_unit)
            if isinstance(prior, Density):
                entries[parameter.name] = _build_coordinate(prior, parameter.domain, unit)
            else:
                assert isinstance(prior, float | int)
                entries[parameter.name] = prior * unit
        self.parameters = ParameterTransform(entries)
        self.dimension = self.parameters.dimension
        self._model = model

    def bind_grid(self, grid: RankGrid) -> FamilyOnGrid:
        model, count = self._model, len(self.parameters.entries)
        return FamilyOnGrid(
            SETUP.get_address(prepare_model),
            _get_compiled_model(model, model.family.callback, threading.get_ident()),
            np.array([parameter.slot for parameter in model.parameters]),
            self.parameters.table,
            grid.logits,
            np.empty((self.dimension, self.dimension + 1)),
            np.empty((count, self.dimension + 1)),
            np.empty(grid.logits.size),
        )


class FamilyOnGrid(NamedTuple):
    """The inputs of `fill_family`. The last three fields are its workspace."""

    setup_address: int
    models: Record
    slots: Ints
    parameters: Floats
    logits: Floats
    points: Floats  # the coordinates, then a finite-difference step along each
    values: Floats  # the parameters there
    log_incomes: Floats


@functools.lru_cache(maxsize=64)
def _build_coordinate(prior: Density, domain: tuple[float, float], unit: float) -> Coordinate:
    lower, upper = max(prior.support[0], domain[0]), min(prior.support[1], domain[1])
    points = priors.quantile(prior, _ONE_SD_RANKS)
    return Coordinate.from_quantiles(points, float(lower), float(upper), unit)


@functools.lru_cache(maxsize=16)
def _get_compiled_model(model: Model, plugin: int, thread: int) -> np.ndarray:
    """Return a compiled model in a one-element array, which numba unboxes faster than a record.

    `thread` is in the cache key because the model is also workspace, and `plugin` because a plugin
    can be redefined under the same name.
    """
    models = np.array([model.compile_model(SAMPLING_PRECISION)], dtype=COMPILED_MODEL)
    for slot, value in model.family.fixed_slots.items():
        models["theta"][0, slot] = value
    return models


@inner
def fill_family(
    family: FamilyOnGrid, cells: GridCells, coordinates: Floats, states: Floats
) -> bool:
    """Fill `states` with the family's state and its derivative along each coordinate.

    Return False if the parameters are infeasible.
    """
    setup_address, models, slots, parameters, logits, points, values, log_incomes = family
    for k in range(len(points)):
        for point in range(len(states)):
            points[k, point] = coordinates[k] + _FINITE_STEP * (point == k + 1)
    _fill_values(parameters, points, values)
    model = models[0]
    for point in range(len(states)):
        for k in range(slots.size):
            model.theta[slots[k]] = values[k, point]
        if not call_setup(setup_address, (model,)):
            return False
        fill_family_incomes(model, logits, log_incomes)
        for i in range(logits.size):
            log_incomes[i] = log(log_incomes[i])
        if not math.isfinite(dot(log_incomes, log_incomes)):
            return False
        fill_state(cells, log_incomes, states[point])
    for point in range(1, len(states)):
        for i in range(logits.size):
            states[point, i] = (states[point, i] - states[0, i]) * (1 / _FINITE_STEP)
    return True
