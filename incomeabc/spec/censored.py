"""The keys for censored amounts: components, constraints, the model and its simulation."""

from itertools import pairwise
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, ValidationError, field_validator, model_validator

from incomeabc.errors import SpecError, suggest_choice
from incomeabc.spec.base import OneOrMore, Section, Value
from incomeabc.spec.files import Name

MAX_COMPONENTS = 50


def _validate_ascending(bounds: tuple[float, ...]) -> tuple[float, ...]:
    if any(low >= high for low, high in pairwise((0.0, *bounds))):
        raise ValueError("list only the thresholds between brackets, above 0 and rising")
    return bounds


Thresholds = Annotated[tuple[float, ...], AfterValidator(_validate_ascending)]


class AmountSpec(Section):
    """What is known of an amount. Every key that is given, and not blank, must hold."""

    amount: Value | None = None
    """The exact amount; blank where it is unknown."""
    lower: Value | None = None
    """The least that the amount can be; blank where there is no such bound."""
    upper: Value | None = None
    """The most that the amount can be; blank for an open top."""
    bracket: Name | None = None
    """The number of the bracket chosen, from 1; blank where none was. It needs `bounds`."""
    bounds: Thresholds = ()
    """The thresholds between the numbered brackets. The first and last brackets are open."""

    @model_validator(mode="after")
    def _validate_brackets(self) -> Self:
        if (self.bracket is None) == bool(self.bounds):
            raise SpecError("`bracket` and `bounds` go together: give both or neither.")
        return self


class ComponentSpec(AmountSpec):
    owned: Name | None = None
    """A condition, or a column of 0 and 1. Default: owned unless the amount is known to be 0."""
    negative: Literal["fail", "keep"] = "fail"
    """An exact negative amount fails its unit, or counts in the total and not in the model."""
    covariates: OneOrMore[Name] = ()
    """Predictors of this log amount, besides `data.covariates`. Text counts as categories."""
    categorical: OneOrMore[Name] = ()
    """Predictors of this log amount whose numbers are codes for categories."""


class ConstraintSpec(AmountSpec):
    sum: dict[str, Value] | None = Field(None, min_length=1)
    """The components that add up: a list, or a mapping to coefficients. Default: all of them."""
    when: Name | None = None
    """A condition, or a column of 0 and 1, that switches the constraint on. Blank is off."""

    @field_validator("sum", mode="before")
    @classmethod
    def _expand_coefficients(cls, value: Any) -> Any:
        names = [value] if isinstance(value, str) else value
        return dict.fromkeys(map(str, names), 1.0) if isinstance(names, list | tuple) else names

    @model_validator(mode="after")
    def _require_bound(self) -> Self:
        if all(key is None for key in (self.amount, self.lower, self.upper, self.bracket)):
            raise SpecError("a constraint needs `lower`, `upper`, `amount` or `bracket`.")
        return self


class CensoredKeys(Section):
    """The keys under ``model`` that censored data read."""

    portfolio_prior: Literal["weak", "jeffreys"] = "weak"
    """`censored`: `weak` lets rare portfolios borrow from the others. `jeffreys` is Gautier's
    prior (2.3), which needs many households in every portfolio."""
    imputations: int = Field(0, ge=0, le=1000)
    """`censored`: how many completed copies of the data each chain writes to `exports/`."""


class SimulatedComponent(Section):
    median: float = Field(gt=0)
    """The median amount at a middling income, before any `portfolio_effect`."""
    sigma: float = Field(1.0, gt=0, le=5)
    """The standard deviation of the log amount, given income and portfolio."""
    elasticity: float = Field(0.8, ge=-5, le=5)
    """The slope of the log amount on log income."""
    owned: float = Field(1.0, gt=0, le=1)
    """The share of households that own it. The better-off are likelier to."""
    bounds: Thresholds = ()
    """The thresholds between the brackets on offer. With none, no bracket is asked for."""
    exact: float = Field(0.0, ge=0, le=1)
    """The share of owners who give the exact amount."""
    missing: float = Field(0.0, ge=0, le=1)
    """The share of the other owners who give no bracket either."""
    taxable: float = Field(1.0, ge=0, le=1)
    """The share of the amount that the wealth tax counts."""
    taxable_ceiling: float | None = Field(None, gt=0)
    """The median of a known limit, different for each household, on what the tax counts."""


class SimulatedSurvey(Section):
    components: dict[str, SimulatedComponent] = Field(min_length=1, max_length=MAX_COMPONENTS)
    """The parts of wealth, by name."""
    population: int = Field(200_000, ge=1000, le=10_000_000)
    """Households in the population."""
    correlation: float = Field(0.3, ge=0, lt=1)
    """Between any two log amounts of a household, given income and portfolio."""
    portfolio_effect: float = Field(0.1, ge=-2, le=2)
    """What each further component owned adds to every log amount."""
    cluster_size: int = Field(1, ge=1, le=100)
    """Households in a cluster, all of whom are interviewed. It must divide `n`."""
    oversampling: float = Field(1.0, ge=0, le=3)
    """A cluster's chance of selection grows as this power of its typical income."""
    total_bounds: Thresholds = ()
    """The thresholds between the brackets for total wealth, if that is asked."""
    total_exact: float = Field(0.0, ge=0, le=1)
    """The share of households that give their exact total."""
    tax_threshold: float | None = Field(None, gt=0)
    """A column says whose taxable wealth, less debt, reaches this."""
    debt: float = Field(0.0, ge=0)
    """The mean debt, which is known exactly and only lowers taxable wealth."""

    def apply_parameters(self, parameters: dict[str, float]) -> Self:
        """Return a copy with a unit's `parameters`, such as `correlation` or `home.median`."""
        values = self.model_dump()
        locations = {key: (values, key) for key in values if key != "components"}
        for name, component in values["components"].items():
            locations |= {f"{name}.{key}": (component, key) for key in component}
        for name, value in parameters.items():
            if name not in locations:
                advice = suggest_choice(name, locations)
                raise SpecError(f"unknown parameter '{name}'. {advice}", "simulate.units")
            section, key = locations[name]
            section[key] = value
        try:
            return self.model_validate(values)
        except ValidationError as error:
            detail = error.errors()[0]
            raise SpecError(f"{detail['loc'][-1]}: {detail['msg']}.", "simulate.units") from None

    @model_validator(mode="after")
    def _validate_component_names(self) -> Self:
        if "total" in self.components:
            raise SpecError("`total` names the sum of the components.", "components.total")
        return self


class CensoredSimulateKeys(Section):
    """The keys under ``simulate`` that make a censored survey."""

    censored: SimulatedSurvey | None = None
    """Draw a bracketed wealth survey, with unequal probabilities, from a finite population."""
