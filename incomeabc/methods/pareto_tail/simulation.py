"""Synthetic data from a lognormal bulk with a Pareto tail (Silva and Lubrano 2024, 8)."""

from typing import NamedTuple

import numpy as np
import polars as pl
from scipy.special import ndtr, ndtri

from incomeabc.distributions.spliced import compute_measures, get_tail
from incomeabc.errors import SpecError, suggest_choice
from incomeabc.measures.catalogue import select_measures
from incomeabc.measures.sample import Sample
from incomeabc.methods.common.simulation import format_incomes
from incomeabc.methods.pareto_tail.context import PARAMETERS, validate_model_keys
from incomeabc.spec.root import Spec
from incomeabc.spec.simulate import SimulatedUnit, SimulateSpec

# True measures discretise the bulk into this many slices, from this many sigmas below its mean.
_SLICE_COUNT, _SIGMA_RANGE = 400_000, 8.0


class _TrueParameters(NamedTuple):
    alpha: float
    beta: float
    h: float
    mu: float
    sigma: float
    rho: float


def simulate(spec: Spec, unit: SimulatedUnit, rng: np.random.Generator) -> pl.DataFrame:
    settings, parameters = spec.simulate or SimulateSpec(), _resolve_parameters(spec, unit)
    rank = rng.random(unit.n or settings.n)
    tail = get_tail({name: np.array(value) for name, value in parameters._asdict().items()})
    upper = tail.inverse_survival((1 - rank) / (1 - parameters.rho))
    lower = np.exp(parameters.mu + parameters.sigma * ndtri(rank))
    income = np.where(rank < parameters.rho, lower, upper)
    return format_incomes(settings, income, income, rng)


def compute_truth(spec: Spec, unit: SimulatedUnit) -> dict[str, float]:
    """Return the true parameters and the population's measures."""
    parameters = _resolve_parameters(spec, unit)
    edges = np.linspace(-_SIGMA_RANGE, ndtri(parameters.rho), _SLICE_COUNT + 1)
    income = np.exp(parameters.mu + parameters.sigma * (edges[:-1] + edges[1:]) / 2)
    draws = {name: np.array([value]) for name, value in parameters._asdict().items()}
    line = spec.measures.poverty_line if isinstance(spec.measures.poverty_line, float) else None
    bulk = Sample(income, np.diff(ndtr(edges)))
    measures = select_measures(spec.measures.extra, has_line=bool(line))
    values = compute_measures(bulk, draws | {"share_below": np.ones(1)}, measures, line)
    return parameters._asdict() | {name: float(value[0]) for name, value in values.items()}


def _resolve_parameters(spec: Spec, unit: SimulatedUnit) -> _TrueParameters:
    validate_model_keys(spec)
    model, values = spec.model, {**spec.priors, **unit.parameters}
    for name in unit.parameters.keys() - set(PARAMETERS):
        message = f"bulk-pareto has no '{name}'. {suggest_choice(name, PARAMETERS)}"
        raise SpecError(message, "simulate.units")

    def get_parameter(name: str, implied: float | None = None) -> float:
        value, key = values.get(name), f"priors.{name}"
        if implied is not None:
            if value is not None:
                raise SpecError(f"the other keys under `model` decide {name}. Remove it.", key)
            return float(implied)
        if not isinstance(value, float) or (value <= 0 and name != "mu"):
            raise SpecError(f"simulating needs a positive number for {name}.", key)
        return value

    mu, sigma, rank = get_parameter("mu"), get_parameter("sigma"), model.threshold_rank
    h = get_parameter("h", np.exp(mu + sigma * ndtri(rank)) if rank else None)
    z = (np.log(h) - mu) / sigma
    if abs(z) > _SIGMA_RANGE - 2:
        message = f"h is {z:.1f} sigmas from mu, which is a log income, so one part would be empty."
        raise SpecError(message, "priors.h")
    hazard = np.exp(-(z**2) / 2) / (np.sqrt(2 * np.pi) * sigma * h * ndtr(-z))
    if model.tail == "pareto1":
        alpha = get_parameter("alpha", h * hazard if model.continuous else None)
        beta = get_parameter("beta", h)
    else:
        alpha = get_parameter("alpha")
        beta = get_parameter("beta", alpha / hazard if model.continuous else None)
    return _TrueParameters(alpha, beta, h, mu, sigma, float(ndtr(z)))
