"""The `simulate` and `study` sections: synthetic data from fixed parameters, and how they are
fitted.
"""

from typing import Annotated, Any, Self

from pydantic import AfterValidator, Field, PositiveFloat, StringConstraints, model_validator

from incomeabc.errors import SpecError
from incomeabc.spec.base import InputPath, OneOrMore, Section
from incomeabc.spec.censored import CensoredSimulateKeys
from incomeabc.spec.external import validate_statistic_names

SampleSize = Annotated[int, Field(ge=2, le=50_000_000)]
# It is used as a directory name, including on case-insensitive file systems.
FitName = Annotated[str, StringConstraints(pattern=r"^[a-z0-9][a-z0-9_-]{0,60}$")]


class PopulationSpec(Section):
    table: InputPath | None = None
    """A spec whose `data` are groups or brackets, which the default method for tables fits."""
    run: InputPath | None = None
    """Or else a run folder."""
    only: dict[str, str | int] = Field(default_factory=dict)
    """The unit, by its `by` columns. A simulated unit's `key` may give some of them instead."""
    model: str | None = None
    """One of the run's models. Default: their average, or else the best."""
    reported: bool = False
    """Take the run's reported incomes, before any correction, as the complete population."""

    @model_validator(mode="after")
    def _validate_source(self) -> Self:
        if (self.table is None) == (self.run is None):
            raise SpecError("give either `table`, a spec file, or `run`, a run directory.")
        return self


class SimulatedUnit(Section):
    key: dict[str, str | int]
    """The columns that name this unit, and their values."""
    n: SampleSize | None = None
    """Respondents in this unit."""
    parameters: dict[str, float] = Field(default_factory=dict)
    """Values that differ from those under `priors`."""
    misreporting: str | None = None
    """This unit's form, in place of `model.misreporting`."""
    nonresponse: str | None = None
    """This unit's form, in place of `model.nonresponse`."""


class SimulateSpec(CensoredSimulateKeys):
    n: SampleSize = 10_000
    """Respondents per unit. Every parameter needs a number under `priors`."""
    population: PopulationSpec | None = None
    """A real distribution to draw from, in place of the model's family."""
    units: tuple[SimulatedUnit, ...] = (SimulatedUnit(key={}),)
    """Several units in one file."""
    groups: int | None = Field(None, ge=2, le=1000)
    """Write a table of this many equal groups instead of records."""
    brackets: tuple[PositiveFloat, ...] | None = Field(None, min_length=1, max_length=999)
    """Write a table of the brackets between these bounds instead of records."""
    income: str = "income"
    """The name of the column of reported incomes."""
    true_income: str | None = None
    """The name of a column of true incomes, if one is wanted."""
    weight: str | None = None
    """The name of a column of lognormal weights, unrelated to income, if one is wanted."""
    weight_spread: float = Field(0.4, ge=0, le=3)
    """The standard deviation of the log weights."""
    digits: int | None = Field(None, ge=0, le=15)
    """Decimals to which incomes and weights are rounded."""


class StudyStatistic(Section):
    """An outside figure, made from its true value."""

    relative_sd: float = Field(gt=0, le=1)
    """The standard error that the fit is told, as a fraction of the figure."""
    bias: float = Field(0.0, gt=-1)
    """The fraction by which the figure is too high in every sample."""
    noise: float = Field(0.0, ge=0, le=1)
    """The sd of a random error in the figure's log, drawn anew for each sample."""


class StudyFit(Section):
    """One way to fit every sample. Each key is the section of that name in a spec for `fit`."""

    simulate: dict[str, Any] = Field(default_factory=dict)
    """Changes to the form in which this fit sees the samples, such as `groups: 10`."""
    data: dict[str, Any] | None = None
    """Without `path` and `by`. Default: the records, the group means, or the whole brackets."""
    model: dict[str, Any] | None = None
    """Default: the spec's own `model`."""
    priors: dict[str, Any] = Field(default_factory=dict)
    """Default: the default priors, never the true values."""
    outside: Annotated[dict[str, StudyStatistic], AfterValidator(validate_statistic_names)] = Field(
        default_factory=dict
    )
    """Figures for the population, by name: `mean`, `top1_share` and so on."""
    sampler: dict[str, Any] = Field(default_factory=dict)
    """Default: `method: auto`."""


class StudySpec(Section):
    samples: int = Field(100, ge=2, le=100_000)
    """Samples from each unit under `simulate`."""
    quantities: OneOrMore[str] = Field(("gini",), min_length=1)
    """The parameters and measures to score."""
    fits: dict[FitName, StudyFit] = Field(
        default_factory=lambda: {"auto": StudyFit()}, min_length=1
    )
    """The methods to compare, by name. All see the same samples."""
