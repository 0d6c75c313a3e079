"""The ``pool`` section: how fitted units are aggregated by region and overall."""

from typing import Any, Literal

from pydantic import Field, field_validator

from incomeabc.spec.base import InputPath, OneOrMore, Section, Value
from incomeabc.spec.files import Name, ReadOptions, normalize_columns


class ReferenceSpec(Section):
    years: OneOrMore[float] = Field(min_length=1, max_length=200)
    """The years to which surveys are carried."""
    mean: Value
    """A real mean in each survey's year and in each of `years`, such as GDP per head."""
    across: Name | None = None
    """The `by` column of the surveys' years. Default: one that holds years."""
    passthrough: float | None = Field(None, ge=0, le=2)
    """The share of that mean's yearly growth that reaches the surveys' incomes. Default: 0.7 where
    `data.welfare_type` is consumption, and otherwise 1."""


class PoolSpec(ReadOptions):
    path: OneOrMore[InputPath] = ()
    """A file with a row per unit, matched on the `by` columns that it has, or on `run`. The keys
    below then name its columns, and a row with no fit counts as absent. Default: the data."""
    population: Value | None = None
    """Each unit's number of people. Default: that file's column `population`, or else the sum of
    the unit's weights or counts."""
    prices: Value | None = None
    """What each unit's amounts are divided by, such as `ppp * cpi`. Default: that file's column
    `prices`, if it has one."""
    levels: dict[str, Name] = Field(default_factory=dict)
    """Columns whose every value gets a pool of its own, such as regions: a list, or a mapping
    from names to expressions."""
    within: dict[str, Name] | None = None
    """Columns across which nothing is pooled. Default: the `by` column of years, if any."""
    poverty_line: float | None = Field(None, gt=0)
    """One line for all, in the amounts that `prices` gives. Default: each unit's own."""
    suspect_values: Literal["fail", "keep"] = "fail"
    """A pool that [seems to mix currencies](pools.md#currencies), or has labels that differ only
    in case, fails; or is computed as it stands, with a warning."""
    reference: ReferenceSpec | None = None
    """Line the surveys up in common years."""
    common_errors: float | None = Field(None, ge=0, le=1)
    """The correlation between units' errors about the tops of tables and about the missing rich.
    Default: [see pooling](../methods/pooling.md#errors-that-units-share)."""
    draws: int | None = Field(None, ge=40, le=10_000)
    """Default: 1,000 for up to 30 units, falling to 120 for 250 or more."""

    @field_validator("levels", "within", mode="before")
    @classmethod
    def _normalize_columns(cls, value: Any, info: Any) -> Any:
        if value is None and info.field_name == "within":
            return None
        if "pool" in (columns := normalize_columns(value)):
            raise ValueError("the results have a `pool` column already. Write {other_name: pool}")
        return columns

    @property
    def labels(self) -> dict[str, str]:
        """The columns that sort units into pools."""
        return {**self.levels, **(self.within or {})}
