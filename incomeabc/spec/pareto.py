"""The keys of the Pareto-tail model, and its prior on α from external information."""

from typing import Annotated, Literal, Self

from pydantic import AliasChoices, Field, field_validator, model_validator

from incomeabc.errors import SpecError
from incomeabc.spec.base import InputPath, OneOrMore, Section, Value

Rank = Annotated[float, Field(gt=0, lt=1)]

# The keys of `Unit.values` that hold the prior's mean and the two top shares.
PRIOR_MEAN = "priors.alpha.mean"
PRIOR_SHARES = ("priors.alpha.shares.0", "priors.alpha.shares.1")
# The published model's choices.
PUBLISHED_DEFAULTS = {"bulk": "bernstein", "sample_size": "records"}


class ParetoKeys(Section):
    """The keys under ``model`` that `distribution: bulk-pareto` reads."""

    bulk: Literal["smooth", "bernstein", "lognormal"] | None = None
    """`bulk-pareto`: the density below the threshold. Default: `smooth`; the published `bernstein`
    for `gibbs`, or with a `bernstein_degree`."""
    bernstein_degree: int = Field(15, ge=2, le=30)
    """`bulk-pareto`: the degree of the Bernstein bulk."""
    tail: Literal["pareto2", "pareto1"] = "pareto2"
    """`bulk-pareto`: the distribution above the threshold."""
    threshold_range: tuple[Rank, Rank] | None = None
    """`bulk-pareto`: the ranks between which the threshold lies. Default: 0.65 to 0.995."""
    threshold_rank: Rank | None = None
    """`bulk-pareto`: fixes the threshold at this rank. `priors.h` fixes it at an income."""
    continuous: bool = False
    """`bulk-pareto`: make the density continuous at the threshold."""
    sample_size: Literal["records", "effective"] | None = None
    """`bulk-pareto`: the weights sum to the number of records, or to their effective size.
    Default: `effective` with the smooth bulk."""
    bulk_error: bool | None = None
    """`bulk-pareto`: measures include the bulk's sampling error. Default: unless `gibbs` runs."""

    @field_validator("threshold_range")
    @classmethod
    def _validate_threshold_range(
        cls, ranks: tuple[float, float] | None
    ) -> tuple[float, float] | None:
        if ranks is not None and ranks[0] >= ranks[1]:
            raise ValueError("give the lower rank first. To fix the threshold, use threshold_rank")
        return ranks


class TailPrior(Section):
    """A gamma prior on α with shape ν0, whose mean may differ from unit to unit."""

    mean: Value | None = None
    """The prior's mean: a number or a column."""
    shares: tuple[Value, Value] | None = None
    """The income shares of the two `top` groups, as fractions: numbers or columns."""
    wid: OneOrMore[InputPath] | None = None
    """WID bulk files or web exports from which to take those shares. A glob is allowed."""
    nu0: float = Field(100.0, gt=0, validation_alias=AliasChoices("nu0", "ν0"))
    """The prior's shape. It counts for as much as this many records in the tail."""
    top: tuple[Rank, Rank] = (0.05, 0.01)
    """The population shares of the two top groups, the wider one first."""
    variable: str = "sdiinc"
    """`wid`: six letters, or a full code such as `sptinc992j` when the file has several."""
    country: str = "country"
    """`wid`: the `by` column that holds the country's code, or the code itself."""
    year: int | str | None = None
    """`wid`: the `by` column that holds the year, or the year. Default: `wave` or `year`."""
    lag: int = Field(0, ge=0, le=20)
    """`wid`: years by which incomes precede the survey; 1 in most of EU-SILC."""

    @model_validator(mode="after")
    def _validate_source(self) -> Self:
        if [self.mean, self.shares, self.wid].count(None) != 2:
            raise SpecError("give this prior exactly one of `mean`, `shares` and `wid`.")
        if self.top[0] <= self.top[1]:
            raise SpecError("`top` names the wider group first, as in [0.05, 0.01].")
        for key in ("variable", "country", "year", "lag"):
            if self.wid is None and getattr(self, key) != TailPrior.model_fields[key].default:
                raise SpecError(f"`{key}` chooses rows of a WID file. Add `wid`, or remove it.")
        return self

    def get_unit_values(self) -> dict[str, Value]:
        """Return the keys of this prior that are read per unit from the data."""
        if self.shares is not None:
            return dict(zip(PRIOR_SHARES, self.shares, strict=True))
        return {} if self.mean is None else {PRIOR_MEAN: self.mean}
