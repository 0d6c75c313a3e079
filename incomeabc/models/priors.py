"""Each parameter's prior: the spec's, validated, or a default scaled to the data."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from incomeabc.errors import SpecError
from incomeabc.models.parametric import Model
from incomeabc.models.parts import Parameter
from incomeabc.numerics.arrays import Floats
from incomeabc.spec.priors import Density, Prior, Spike

# A prior may have this much probability outside its parameter's domain, and is truncated.
_MAX_EXCLUDED_MASS = 0.005


def cdf(density: Density, x: Any) -> Floats:
    first, second = density.first, density.second
    x = np.clip(x, *density.support)
    with np.errstate(divide="ignore"):
        match density.kind:
            case "gamma":
                return special.gammainc(first, x / second)
            case "beta":
                return special.betainc(first, second, x)
            case "uniform":
                return (x - first) / (second - first)
            case "normal":
                return special.ndtr((x - first) / second)
        return special.ndtr((np.log(x) - first) / second)


def quantile(density: Density, rank: Any) -> Floats:
    first, second = density.first, density.second
    match density.kind:
        case "gamma":
            return special.gammaincinv(first, rank) * second
        case "beta":
            return special.betaincinv(first, second, rank)
        case "uniform":
            return first + (second - first) * rank
        case "normal":
            return first + second * special.ndtri(rank)
    return np.exp(first + second * special.ndtri(rank))


def compute_quantiles(prior: Prior, parameter: Parameter, ranks: Floats) -> Floats:
    """Return `prior`'s quantiles in `parameter`'s domain, with a spike at the nearer end."""
    if isinstance(prior, float):
        return np.full_like(ranks, prior)
    if isinstance(prior, Spike):
        is_low = cdf(prior.slab, prior.spike) <= 0.5
        within = (ranks - prior.weight * is_low) / max(1 - prior.weight, 1e-12)
        on_slab = (within > 0) if is_low else (within < 1)
        return np.where(on_slab, compute_quantiles(prior.slab, parameter, within), prior.spike)
    assert isinstance(prior, Density)
    low, high = cdf(prior, np.array(parameter.domain))
    return quantile(prior, low + (high - low) * np.clip(ranks, 1e-9, 1 - 1e-9))


def get_unit(parameter: Parameter, b_unit: float) -> float:
    """Return the factor that converts a value of the prior to a value of `parameter`."""
    return b_unit if parameter.name == "b" and parameter.currency == "amount" else 1.0


def validate_priors(model: Model, spec_priors: Mapping[str, Prior]) -> dict[str, Prior]:
    """Return `spec_priors` by canonical parameter name, each checked against its domain."""
    priors: dict[str, Prior] = {}
    for name, prior in spec_priors.items():
        key = f"priors.{name}"
        parameter = model.find_parameter(name, key)
        if parameter.name in priors:
            raise SpecError(f"'{parameter.name}' has two priors. Keep one.", key)
        if isinstance(prior, Spike):
            _check_value(parameter, prior.spike, key)
            _check_density(parameter, prior.slab, key)
        elif isinstance(prior, Density):
            _check_density(parameter, prior, key)
        elif isinstance(prior, float):
            _check_value(parameter, prior, key)
        else:
            raise SpecError("this kind of prior is for `distribution: bulk-pareto` alone.", key)
        priors[parameter.name] = prior
    return priors


def fill_default_priors(
    model: Model, specified: Mapping[str, Prior], median: float, b_unit: float
) -> dict[str, Prior]:
    """Return a prior for every parameter, in the model's order."""
    return {
        parameter.name: specified[parameter.name]
        if parameter.name in specified
        else _scale_default_prior(parameter, median / get_unit(parameter, b_unit))
        for parameter in model.parameters
    }


def remove_spikes(priors: Mapping[str, Prior]) -> dict[str, Prior]:
    return {
        name: prior.slab if isinstance(prior, Spike) else prior for name, prior in priors.items()
    }


def _scale_default_prior(parameter: Parameter, median: float) -> Prior:
    prior = parameter.default
    if parameter.currency == "no":
        return prior
    if isinstance(prior, Density):
        return replace(prior, first=prior.first + math.log(median))
    assert isinstance(prior, float)
    return prior * median


def _describe_domain(parameter: Parameter) -> str:
    low, high = parameter.domain
    opening, closing = "(["[low in parameter.closed], ")]"[high in parameter.closed]
    return f"{parameter.name} lies in {opening}{low:g}, {high:g}{closing}"


def _check_value(parameter: Parameter, value: float, key: str) -> None:
    low, high = parameter.domain
    if not (low < value < high or value in parameter.closed):
        hint = " Write a percentage as a fraction." if high == 1 and 1 < value <= 100 else ""
        raise SpecError(f"{_describe_domain(parameter)}, so it cannot be {value:g}.{hint}", key)


def _check_density(parameter: Parameter, density: Density, key: str) -> None:
    excluded_mass = 1 - np.diff(cdf(density, np.array(parameter.domain)))[0]
    if excluded_mass > (0 if density.kind == "uniform" else _MAX_EXCLUDED_MASS):
        kinds = "beta or uniform" if parameter.domain[1] == 1 else "gamma or lognormal"
        raise SpecError(
            f"{_describe_domain(parameter)}, but this prior puts {excluded_mass:.1%} of its "
            f"probability outside that support. Use a {kinds} prior inside it.",
            key,
        )
