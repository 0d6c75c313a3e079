"""Synthetic data from a spec whose parameters are all fixed."""

from collections.abc import Callable

import numpy as np
import polars as pl

from incomeabc.errors import SpecError
from incomeabc.methods.common.inverse_mechanisms import QuantileCurve
from incomeabc.methods.common.method import DISTRIBUTION, KIND, FamilyMethod, Method, get_choices
from incomeabc.methods.registry import METHODS
from incomeabc.methods.routing import find_method
from incomeabc.spec.root import Spec
from incomeabc.spec.simulate import SimulatedUnit, SimulateSpec

# Returns the population that `simulate.population` names for a unit, or None.
PopulationLookup = Callable[[SimulatedUnit], QuantileCurve | None]


def simulate_units(spec: Spec, populations: PopulationLookup | None = None) -> pl.DataFrame:
    """Return records, or a table of groups or brackets, for each unit under `simulate`."""
    frames = [
        simulate_unit(spec, unit, np.random.default_rng([spec.seed, position]), populations)
        for position, unit in enumerate((spec.simulate or SimulateSpec()).units)
    ]
    return pl.concat(frames, how="diagonal")


def simulate_unit(
    spec: Spec,
    unit: SimulatedUnit,
    rng: np.random.Generator,
    populations: PopulationLookup | None = None,
) -> pl.DataFrame:
    method = _select_method(spec, unit)
    frame = method.simulate_sample(spec, unit, rng, _get_population(spec, unit, populations))
    if collisions := set(unit.key) & set(frame.columns):
        raise SpecError(f"'{collisions.pop()}' already names another column.", "simulate.units")
    keys = [pl.lit(str(value)).alias(name) for name, value in unit.key.items()]
    return frame.select(*keys, pl.all())


def compute_unit_truth(
    spec: Spec, unit: SimulatedUnit, populations: PopulationLookup | None = None
) -> dict[str, float]:
    method = _select_method(spec, unit)
    return method.compute_truth(spec, unit, _get_population(spec, unit, populations))


def _get_population(
    spec: Spec, unit: SimulatedUnit, populations: PopulationLookup | None
) -> QuantileCurve | None:
    if not (spec.simulate and spec.simulate.population):
        return None
    assert populations is not None
    return populations(unit)


def _select_method(spec: Spec, unit: SimulatedUnit) -> Method:
    """Return the default method for the spec's kind of data and distribution."""
    model = spec.model
    if any(
        len(set(names)) > 1 for names in (model.distribution, model.misreporting, model.nonresponse)
    ):
        raise SpecError("simulating needs one model, not a list.", "model")
    if (spec.simulate and spec.simulate.censored) or (spec.data and spec.data.kind == "censored"):
        choices = {KIND: "censored"}
    else:
        choices = {DISTRIBUTION: model.distribution[0]}
    method = find_method(METHODS, {**get_choices(Spec()), **choices})
    assert method is not None
    has_population = spec.simulate and spec.simulate.population
    needs_family = has_population or unit.misreporting or unit.nonresponse
    if needs_family and not isinstance(method, FamilyMethod):
        raise SpecError(
            "a `population`, or a unit's own mechanisms, cannot go with censored amounts or "
            "bulk-pareto. To fit that model in a study, name it under `study.fits`.",
            "simulate",
        )
    return method
