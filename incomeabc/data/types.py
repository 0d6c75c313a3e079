"""A unit's validated data and external sources, in a canonical order independent of the file's."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np
import polars as pl

from incomeabc.diagnostics.diagnostic import Diagnostic
from incomeabc.errors import UnitError
from incomeabc.numerics.arrays import Bools, Floats, Ints
from incomeabc.numerics.diagnostics import compute_kish_ess

RANK_TOLERANCE = 1e-9  # smaller differences are rounding error
# No stored figure summarizes fewer records: the mean and the Gini of two determine both incomes.
MIN_DISCLOSURE_COUNT = 3


@dataclass(frozen=True)
class TaxTable:
    """Brackets in ascending order, the last ending at rank 1. Unreported values are NaN."""

    ranks: Floats  # each bracket's lower rank in the whole population
    lower: Floats  # thresholds
    mean: Floats
    share: Floats  # of all income; only where the table gives no mean
    trusted_from: float  # a rank
    sd: float  # relative
    ratio: float = 1.0  # the survey's income concept over the table's; not applied to the amounts
    ratio_sd: float = 0.0  # relative

    @property
    def population_share(self) -> Floats:
        return np.diff(self.ranks, append=1.0)

    def select_trusted(self) -> TaxTable:
        """Return the brackets that start at or above rank `trusted_from`."""
        is_trusted = self.ranks >= self.trusted_from - RANK_TOLERANCE
        return replace(
            self,
            ranks=self.ranks[is_trusted],
            lower=self.lower[is_trusted],
            mean=self.mean[is_trusted],
            share=self.share[is_trusted],
        )


@dataclass(frozen=True)
class RichList:
    amounts: Floats  # descending
    population: float  # population size, in the survey's units of observation
    sd: float  # the relative error of one amount


@dataclass(frozen=True)
class FeasibleRegion:
    """lower ≤ x ≤ upper and floor ≤ coefficients·x ≤ ceiling, with a row per household.

    A known amount has equal bounds, and any other is positive. An inactive constraint has infinite
    bounds.
    """

    lower: Floats  # households × components
    upper: Floats
    coefficients: Floats  # households × constraints × components
    floor: Floats  # households × constraints
    ceiling: Floats

    @property
    def free(self) -> Bools:
        return self.lower < self.upper

    def select_households(self, households: Ints | Bools) -> Self:
        return type(self)(*(values[households] for values in vars(self).values()))

    def select_constraints(self, constraints: Bools) -> Self:
        """Return a copy in which only the marked `constraints` are active."""
        floor = np.where(constraints, self.floor, -np.inf)
        return replace(self, floor=floor, ceiling=np.where(constraints, self.ceiling, np.inf))

    def evaluate_constraints(self, amounts: Floats) -> Floats:
        return (self.coefficients * amounts[:, None]).sum(2)

    def compute_total_bounds(self) -> tuple[Floats, Floats]:
        """Bound each household's total by its brackets and any constraint on the total."""
        is_total = ((self.coefficients == 1) | (self.upper == 0)[:, None]).all(2)
        totals = self.select_constraints(is_total)
        min_total = np.maximum(self.lower.sum(1), totals.floor.max(1, initial=-np.inf))
        return min_total, np.minimum(self.upper.sum(1), totals.ceiling.min(1, initial=np.inf))

    def compute_sum_range(self, coefficients: Floats) -> tuple[Floats, Floats]:
        """Return the minimum and maximum of `coefficients`·x over the box."""
        with np.errstate(invalid="ignore"):
            ends = np.array([self.lower, self.upper])[:, :, None] * coefficients
        ends[:, coefficients == 0] = 0.0
        return ends.min(0).sum(2), ends.max(0).sum(2)


@dataclass(frozen=True)
class Replicates:
    """The variance of an estimate is Σ scale·(its deviation under each column of weights)²."""

    weight: Floats  # the design's records × replicates; some may be zero or negative
    scale: Floats  # per replicate
    about_mean: bool = False  # deviations are from the replicates' mean, and not the estimate


@dataclass(frozen=True)
class Design:
    """The sampling design of all the unit's records, including those that a filter excluded."""

    weight: Floats
    stratum: Ints  # indices into `stratum_names`
    cluster: Ints  # from 0, distinct across strata
    member: Ints  # the design index of each record in use
    stratum_names: tuple[str, ...] = ("",)
    sampling_fraction: Floats | None = None  # per stratum
    calibration: Floats | None = None  # records × variables, categories as indicators
    lonely: str = "fail"  # the treatment of a stratum with one cluster
    replicates: Replicates | None = None  # if given, they alone determine the variance

    @staticmethod
    def build_independent(weight: Floats) -> Design:
        indices = np.arange(weight.size)
        return Design(weight, np.zeros_like(indices), indices, indices)


@dataclass(frozen=True)
class Categories:
    labels: tuple[str, ...]
    codes: Ints  # per record, an index into `labels`


@dataclass(frozen=True)
class Links:
    """Per-record codes that are comparable across the units of one dataset only."""

    record: Ints | None
    cluster: Ints | None


@dataclass(frozen=True)
class PassthroughColumns:
    """Per-record data that only an export uses."""

    columns: pl.DataFrame = field(compare=False)  # unconverted source columns
    digest: str = ""  # represents `columns` in a fit's identity
    margins: Mapping[str, Categories] = field(default_factory=dict)
    totals: Mapping[str, Floats] = field(default_factory=dict)
    imputation: str | None = None  # the label of these records' imputation


@dataclass(frozen=True)
class Microdata:
    """Records sorted by income, with positive weights.

    With several imputations, these are the first's; `list_imputations` returns all.
    """

    income: Floats
    weight: Floats
    ranks: Floats | None = None  # the cumulative ranks of `data.groups`, ending in 1
    design: Design | None = None  # None: independent draws, and no record left out
    region: tuple[str, ...] | None = None  # per record
    ids: Mapping[str, tuple[str, ...]] | None = None  # per record, when they are to be exported
    subgroups: Mapping[str, Categories] | None = None  # by column
    sources: Mapping[str, Floats] | None = None  # they add up to the income
    lines: Floats | None = None  # each record's poverty line, where they differ
    rank_by: Floats | None = None
    income_before: Floats | None = None
    other_imputations: tuple[Microdata, ...] = ()
    design_effect: float = 1.0  # set by a method that takes the records as independent
    links: Links | None = field(default=None, compare=False)  # not in a fit's identity
    carried: PassthroughColumns | None = None

    def list_imputations(self) -> list[Microdata]:
        """Return each imputation as a separate survey with its design."""
        return [replace(self, other_imputations=()), *self.other_imputations]

    def select_domain(self, records: Ints) -> Microdata:
        """Return this imputation's `records` (ascending indices), keeping the full design."""
        design = self.design or Design.build_independent(self.weight)
        return Microdata(
            self.income[records],
            self.weight[records],
            self.ranks,
            replace(design, member=design.member[records]),
            lines=None if self.lines is None else self.lines[records],
            rank_by=None if self.rank_by is None else self.rank_by[records],
        )

    def list_subgroup_records(self) -> dict[str, Ints]:
        """Map each label, such as `region=south`, to its record indices for `select_domain`."""
        return {
            f"{column}={label}": np.flatnonzero(categories.codes == code)
            for column, categories in (self.subgroups or {}).items()
            for code, label in enumerate(categories.labels)
        }

    @property
    def effective_size(self) -> float:
        """Kish's effective sample size, over the design effect."""
        return compute_kish_ess(self.weight / self.weight.mean()) / self.design_effect


@dataclass(frozen=True)
class Groups:
    """Groups whose population shares were fixed beforehand, poorest first."""

    population_share: Floats  # sums to 1
    income_share: Floats | None  # sums to 1; None when only thresholds are known
    overall_mean: float | None = None
    upper: Floats | None = None  # the K − 1 thresholds; NaN where one is unknown
    n: float | None = None
    rounding: float = 0.0  # the step to which the income shares were rounded, as a fraction
    top: float | None = None  # the last group's upper bound, when it is closed

    @property
    def ranks(self) -> Floats:
        """Cumulative population shares, ending in exactly 1."""
        return np.append(np.cumsum(self.population_share)[:-1], 1.0)

    @property
    def means(self) -> Floats:
        """Group means, relative to the overall mean when that is unknown."""
        assert self.income_share is not None
        return self.income_share / self.population_share * (self.overall_mean or 1.0)


@dataclass(frozen=True)
class Brackets:
    """Brackets whose bounds were fixed beforehand, poorest first. Some may be empty."""

    count: Floats
    bounds: Floats | None  # K + 1 edges; infinite for an open top, or a class of losses
    means: Floats | None = None  # NaN for an empty bracket
    overall_mean: float | None = None
    n: float | None = None  # as given; counts may be population estimates
    counted: bool = True  # False when `count` holds shares, whose total says nothing about n

    @property
    def population_share(self) -> Floats:
        return self.count / self.count.sum()


@dataclass(frozen=True)
class Covariates:
    names: tuple[str, ...]
    values: Floats  # covariates × households; zero for those who do not own the component


@dataclass(frozen=True)
class Censored:
    """Households whose amounts are known only to lie in a region, sorted by portfolio."""

    components: tuple[str, ...]
    weight: Floats
    region: FeasibleRegion
    start: Floats  # households × components: amounts strictly inside the region
    covariates: tuple[Covariates, ...]  # per component
    design: Design | None = None
    labels: Mapping[str, np.ndarray] | None = None  # source rows and `id`, for exports

    @property
    def owned(self) -> Bools:
        return self.region.upper > 0

    @property
    def n(self) -> int:
        return self.weight.size


UnitData = Microdata | Groups | Brackets | Censored
UnitId = frozenset[tuple[str, str]]  # the items of its key


class UnitOverlap(NamedTuple):
    """The overlap of a unit's sample with that of another unit."""

    key: Mapping[str, str]  # the other unit's
    mean: float | None  # its sample mean, used later to verify that its data are unchanged
    link: str  # `cluster` or `record`
    correlations: Mapping[str, float]  # of the two samples' errors, by measure


@dataclass(frozen=True)
class Unit:
    """One value of the `by` columns, with either its data or an error."""

    key: Mapping[str, str]
    data: UnitData | None
    error: str | None = None
    values: Mapping[str, float] = field(default_factory=dict)  # by spec key; absent when missing
    notes: tuple[Diagnostic, ...] = ()  # what was left out or assumed
    warnings: tuple[Diagnostic, ...] = ()  # reasons why the results may be unreliable
    overlaps: tuple[UnitOverlap, ...] = ()  # added just before fitting
    tax_table: TaxTable | None = None
    rich_list: RichList | None = None
    suspect_values: tuple[Diagnostic, ...] = ()  # messages that `data.suspect_values` applies to
    spell: str | None = None  # waves are comparable only if they share it
    welfare_type: str | None = None  # such as `income` or `consumption`
    population_factor: float = 1.0  # turns the sum of its weights into its population

    @property
    def label(self) -> str:
        return ", ".join(f"{name}={value}" for name, value in self.key.items()) or "all rows"

    @property
    def population_size(self) -> float | None:
        """The sum of the weights or counts, or None if there are none."""
        if isinstance(self.data, Microdata | Censored):
            return self.population_factor * float(self.data.weight.sum())
        if isinstance(self.data, Brackets) and self.data.counted:
            return float(self.data.count.sum())
        return None

    @property
    def poverty_line(self) -> float | None:
        """The unit's poverty line. Raises UnitError if it is not positive."""
        line = self.values.get("measures.poverty_line")
        if line is not None and not line > 0:
            raise UnitError(f"the poverty line is {line:g}, and must be positive.")
        return line


@dataclass(frozen=True)
class PopulationEntry:
    """The `pool` section's values for units matching `key`, which the data may lack."""

    key: dict[str, str]  # some or all of the `by` columns
    population: float | None = None
    prices: float | None = None
    reference_mean: float | None = None
    labels: dict[str, str] = field(default_factory=dict)  # of `levels` and `within`
    fault: str | None = None


@dataclass(frozen=True)
class Dataset:
    """Every unit of a spec, sorted by key."""

    by: tuple[str, ...]
    units: tuple[Unit, ...]
    inputs: tuple[Path, ...] = ()  # the files that were read
    notes: tuple[Diagnostic, ...] = ()  # how they were read
    population_table: tuple[PopulationEntry, ...] = ()
