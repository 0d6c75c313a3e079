"""Priors as users write them: a number, ``gamma(shape=5, scale=2)``, or a spike and slab."""

import math
import re
from dataclasses import dataclass
from typing import Annotated, Any

from pydantic import PlainSerializer, PlainValidator, ValidationInfo, WithJsonSchema

from incomeabc.errors import SpecError, suggest_choice
from incomeabc.spec.pareto import TailPrior

ARGUMENTS = {
    "gamma": ("shape", "scale"),
    "beta": ("a", "b"),
    "uniform": ("lower", "upper"),
    "normal": ("mean", "sd"),
    "lognormal": ("meanlog", "sdlog"),
}
_SYNONYMS = {
    "beta": {"alpha": "a", "beta": "b", "shape1": "a", "shape2": "b"},
    "uniform": {"min": "lower", "max": "upper", "low": "lower", "high": "upper"},
    "normal": {"mu": "mean", "sigma": "sd"},
    "lognormal": {"mu": "meanlog", "sigma": "sdlog"},
}
_CALL = re.compile(r"\s*([A-Za-z_-]+)\s*\(([^()]*)\)\s*")


@dataclass(frozen=True)
class Density:
    """A two-argument continuous prior, with the arguments in the order of ``ARGUMENTS``."""

    kind: str
    first: float
    second: float

    @property
    def support(self) -> tuple[float, float]:
        if self.kind == "uniform":
            return self.first, self.second
        return {"beta": (0.0, 1.0), "normal": (-math.inf, math.inf)}.get(self.kind, (0, math.inf))

    def __str__(self) -> str:
        first, second = ARGUMENTS[self.kind]
        return f"{self.kind}({first}={self.first!r}, {second}={self.second!r})"


@dataclass(frozen=True)
class Spike:
    """Probability ``weight`` on the value ``spike``, and the rest spread as ``slab``."""

    spike: float
    weight: float
    slab: Density


Prior = float | Density | Spike | TailPrior


def parse_prior(raw: Any) -> Prior:
    """Parse the YAML value `raw`. A number fixes the parameter."""
    if isinstance(raw, Density | Spike | TailPrior):
        return raw
    if isinstance(raw, dict):
        return _parse_spike(raw)
    if isinstance(raw, str) and "(" in raw:
        return parse_density(raw)
    return _parse_number(raw, "a prior is a number or a density such as gamma(shape=1, scale=1)")


def parse_density(text: str) -> Density:
    call = _CALL.fullmatch(text)
    if call is None:
        raise SpecError(f"cannot read the prior '{text}'. Write it like beta(8, 5).")
    kind = call[1].lower()
    if kind not in ARGUMENTS:
        raise SpecError(f"unknown prior '{call[1]}'. {suggest_choice(kind, ARGUMENTS)}")
    arguments = _parse_arguments(kind, call[2])
    if kind == "gamma":
        arguments = _normalize_gamma(arguments)
    names = ARGUMENTS[kind]
    if set(arguments) != set(names):
        raise SpecError(f"a {kind} prior takes two arguments, {names[0]} and {names[1]}.")
    density = Density(kind, arguments[names[0]], arguments[names[1]])
    if kind == "uniform":
        if density.first >= density.second:
            raise SpecError("a uniform prior needs lower < upper.")
    else:
        for name in names if kind in ("gamma", "beta") else names[1:]:
            if not 0 < arguments[name] < math.inf:
                raise SpecError(f"the {kind} prior's {name} must be a positive number.")
    return density


def serialize_prior(prior: Prior) -> Any:
    """Return `prior` as the YAML value that `parse_prior` reads."""
    if isinstance(prior, TailPrior):
        return prior.model_dump(mode="json", exclude_defaults=True)
    if isinstance(prior, Spike):
        return {"spike": prior.spike, "weight": prior.weight, "slab": str(prior.slab)}
    return str(prior) if isinstance(prior, Density) else prior


def _parse_number(raw: Any, expected: str) -> float:
    try:
        number = math.nan if isinstance(raw, bool) else float(raw)
    except TypeError, ValueError, OverflowError:
        number = math.nan
    if not math.isfinite(number):
        raise SpecError(f"{expected}, not {raw!r}.")
    return number


def _parse_arguments(kind: str, text: str) -> dict[str, float]:
    arguments: dict[str, float] = {}
    for position, argument in enumerate(text.split(",")):
        name, _, value = (part.strip() for part in argument.rpartition("="))
        if not name and kind == "gamma" and position == 1:
            raise SpecError(
                "a gamma prior names its second argument, because the papers differ. Write "
                f"gamma(shape=..., scale={value}), or use rate= or mean=."
            )
        name = name.lower() or ARGUMENTS[kind][min(position, 1)]
        name = _SYNONYMS.get(kind, {}).get(name, name)
        if name in arguments:
            raise SpecError(f"the {kind} prior is given its {name} twice.")
        arguments[name] = _parse_number(value, f"the {kind} prior's {name} is a number")
    return arguments


def _normalize_gamma(arguments: dict[str, float]) -> dict[str, float]:
    others = set(arguments) - {"shape"}
    if "shape" not in arguments or len(others) != 1 or not others <= {"scale", "rate", "mean"}:
        raise SpecError("a gamma prior takes shape and one of scale, rate or mean.")
    (name,) = others
    shape, value = arguments["shape"], arguments[name]
    if shape <= 0 or value <= 0:
        raise SpecError(f"the gamma prior's shape and {name} must be positive.")
    scale = {"scale": value, "rate": 1 / value, "mean": value / shape}[name]
    return {"shape": shape, "scale": scale}


def _parse_spike(raw: dict[Any, Any]) -> Spike:
    keys = ("spike", "weight", "slab")
    for key in raw:
        if key not in keys:
            raise SpecError(
                f"unknown key '{key}' in a spike prior. {suggest_choice(str(key), keys)}"
            )
    if "spike" not in raw or "slab" not in raw:
        raise SpecError('write a point mass as {spike: 0, weight: 0.5, slab: "beta(1, 5)"}.')
    weight = _parse_number(raw.get("weight", 0.5), "the spike's weight is a number")
    if not 0 < weight < 1:
        raise SpecError("the spike's weight must lie strictly between 0 and 1.")
    spike = _parse_number(raw["spike"], "the spike is a number")
    return Spike(spike, weight, parse_density(str(raw["slab"])))


def _validate_prior(raw: Any, info: ValidationInfo) -> Prior:
    """Parse `raw`, passing the context to a `TailPrior`, whose paths are relative to the spec."""
    if isinstance(raw, dict) and raw.keys() & TailPrior.model_fields.keys():
        return TailPrior.model_validate(raw, context=info.context)
    return parse_prior(raw)


PriorField = Annotated[
    Prior,
    PlainValidator(_validate_prior),
    PlainSerializer(serialize_prior),
    WithJsonSchema({"type": ["number", "string", "object"]}),
]
