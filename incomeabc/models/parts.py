"""The description of a family or mechanism: its parameters, kernels and array form.

Arrays have a row per draw. `values` holds a column of draws for each parameter, ranks are the
population's, and `quantile` gives a column of true incomes from a column of ranks.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from incomeabc.numerics.arrays import Floats
from incomeabc.spec.priors import Density, Prior, Spike

_SECANT_STEPS = 4

Values = Mapping[str, Floats]
QuantileFunction = Callable[[Floats], Floats]
IncomeMap = Callable[[Values, Floats, Floats, QuantileFunction], Floats]  # of incomes and ranks
ShareMap = Callable[[Values, Floats], Floats]  # of the share of people above a point
POSITIVE = (0.0, math.inf)
FRACTION = (0.0, 1.0)
REAL = (-math.inf, math.inf)
# The rank at which misreporting starts. A kink in the bottom third of real data indicates an income
# floor, such as a minimum pension, and is uninformative about the top.
ONSET_PRIOR = Density("uniform", 0.35, 0.99)


@dataclass(frozen=True)
class MechanismMaps:
    """A mechanism's array functions. With none set, the mechanism is the identity.

    Misreporting sets `report`, `restore` or both, or else `replace`. Non-response sets `response`,
    or else both share maps.
    """

    report: IncomeMap | None = None  # true incomes to reported ones
    restore: IncomeMap | None = None  # reported incomes to true ones
    replace: IncomeMap | None = None  # the same, with true incomes independent of reported
    response: IncomeMap | None = None  # true incomes to probabilities of responding
    to_population: ShareMap | None = None  # from the share of respondents above
    to_respondents: ShareMap | None = None

    def to_reported(
        self, values: Values, true: Floats, ranks: Floats, quantile: QuantileFunction
    ) -> Floats:
        return _apply_map(self.report, self.restore, values, true, ranks, quantile)

    def to_true(
        self, values: Values, reported: Floats, ranks: Floats, quantile: QuantileFunction
    ) -> Floats:
        return _apply_map(self.restore, self.report, values, reported, ranks, quantile)


def _apply_map(
    direct: IncomeMap | None,
    inverse: IncomeMap | None,
    values: Values,
    incomes: Floats,
    ranks: Floats,
    quantile: QuantileFunction,
) -> Floats:
    """Apply `direct`, or else invert `inverse`. Non-positive `incomes` are unchanged."""
    if direct:
        result = direct(values, incomes, ranks, quantile)
    elif inverse:
        positive = np.where(incomes > 0, incomes, incomes.max())
        result = _invert_map(lambda trial: inverse(values, trial, ranks, quantile), positive)
    else:
        return incomes
    return np.where(incomes > 0, result, incomes)


def _invert_map(function: Callable[[Floats], Floats], target: Floats) -> Floats:
    """Solve the increasing `function` for `target`, by secant steps in logs."""

    def compute_error(shift: Floats) -> Floats:
        return np.log(function(target * np.exp(shift)) / target)

    shift, rate = np.zeros_like(target), np.ones_like(target)
    error = compute_error(shift)
    for _ in range(_SECANT_STEPS):
        step = -error / np.clip(rate, 0.05, 20.0)
        shift, previous = shift + step, error
        error = compute_error(shift)
        np.divide(error - previous, step, out=rate, where=np.abs(step) > 1e-12)
    return target * np.exp(shift - error / np.clip(rate, 0.05, 20.0))


@dataclass(frozen=True)
class Parameter:
    name: str
    slot: int  # its index in the compiled model's `theta`
    domain: tuple[float, float]
    # For one in currency, the default prior is that of the parameter over the data's median.
    default: Prior
    currency: Literal["no", "amount", "log"] = "no"
    closed: tuple[float, ...] = ()  # the ends of the domain at which it may be fixed
    neutral: float | None = None  # the value at which it has no effect on the data
    is_kink: bool = False  # it locates a kink, so the likelihood may be multimodal
    aliases: tuple[str, ...] = ()


@dataclass(frozen=True, kw_only=True)
class _Pluggable:
    """A plugin's values of the compiled model's fields of the same names. Zero if built in."""

    callback: int = 0
    kink_slot: int = 0


@dataclass(frozen=True)
class DistributionFamily(_Pluggable):
    name: str
    parameters: tuple[Parameter, ...]
    setup: Any
    latent: Any
    # (generator, theta, size) to true incomes, with no table: the reference for the kernels.
    sample: Callable[..., Any]
    fixed_slots: Mapping[int, float] = frozendict()  # slots that a special case fixes


@dataclass(frozen=True)
class Mechanism(_Pluggable):
    name: str
    parameters: tuple[Parameter, ...] = ()
    setup: Any = None
    report: Any = None  # misreporting: the family's incomes to reported ones
    replace: Any = None  # misreporting: the family's incomes to true ones
    to_population: Any = None  # non-response: respondents' odds to population logits
    # Non-response: (model, population logits, true incomes) to probabilities of responding.
    response: Callable[..., Any] | None = None
    additive: bool = False  # active if any parameter is non-neutral, instead of all
    caveat_code: str = ""  # of a diagnostic that is added to every result
    form: MechanismMaps = MechanismMaps()  # the mechanism independent of any family

    def is_active(self, thetas: np.ndarray) -> np.ndarray:
        """Return, for each row of `thetas`, whether the mechanism changes the data."""
        differs = [thetas[:, p.slot] != p.neutral for p in self.parameters if p.neutral is not None]
        return np.any(differs, axis=0) if self.additive else np.all(differs, axis=0)


def make_lognormal(median: float, log_sd: float) -> Density:
    """Return a lognormal prior with this `median` and the log standard deviation `log_sd`."""
    return Density("lognormal", math.log(median), log_sd)


def make_spike_parameter(
    name: str, slot: int, domain: tuple[float, float], neutral: float, slab: Density
) -> Parameter:
    """Return a parameter whose default prior has half its mass at `neutral`, an end of `domain`."""
    prior = Spike(neutral, 0.5, slab)
    return Parameter(name, slot, domain, prior, closed=(neutral,), neutral=neutral)
