"""The `data` section: which files to read, what their columns mean, and the survey's design."""

import re
from itertools import pairwise
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import BeforeValidator, Field, NonNegativeFloat, field_validator, model_validator

from incomeabc.errors import SpecError, suggest_choice
from incomeabc.spec.base import InputPath, OneOrMore, Section, Value
from incomeabc.spec.censored import MAX_COMPONENTS, ComponentSpec, ConstraintSpec
from incomeabc.spec.files import FileSpec, JoinSpec, Name, normalize_columns

MAX_REPLICATES = 5000
Scheme = Literal["acs", "cps", "sdr", "jackknife", "jk1", "jk2", "brr", "fay", "bootstrap", "scf"]
MAX_GROUPS = 10_000
# The population share that each key's income share belongs to.
TOP_SHARES = {"top10_share": 0.1, "top5_share": 0.05, "top1_share": 0.01, "top01_share": 0.001}


class ReplicatesSpec(Section):
    columns: OneOrMore[Name] = Field(min_length=1, max_length=MAX_REPLICATES)
    """The R replicate weights, as a list or a pattern such as `"wgtp*"`. They may lie in a joined
    file."""
    method: Scheme | None = None
    """It sets the scale: 4/R for successive differences (`acs`, `cps`, `sdr`), (R − 1)/R for the
    delete-one `jackknife` (`jk1`), 1 for the paired one (`jk2`), 1/R for `brr`, 1/(R(1 − rho)²)
    for `fay`, and 1/(R − 1) for `bootstrap` and `scf`."""
    scale: NonNegativeFloat | tuple[NonNegativeFloat, ...] | None = None
    """In place of `method`, what multiplies each replicate's squared deviation: one number, or one
    for each, as a stratified jackknife needs."""
    rho: float | None = Field(None, ge=0, lt=1)
    """`fay`: the factor on the weights of the half left out, often 0.5."""
    centre: Literal["estimate", "mean"] | None = None
    """Deviations are from the full sample's estimate, or from the replicates' own mean. Default:
    the mean for `bootstrap` and `scf`, and otherwise the estimate."""
    multiplicity: OneOrMore[Name] = Field((), max_length=MAX_REPLICATES)
    """How often each record is in each replicate, such as the SCF's `"mm*"`. Blanks are zeros."""
    times: Value | None = None
    """What multiplies every replicate: the weight, if they are only factors; or the household's
    size, if `weight` has been multiplied by that."""

    @model_validator(mode="after")
    def _validate_scheme(self) -> Self:
        if (self.method is None) == (self.scale is None):
            raise SpecError("give `method` or `scale`. The survey's guide says which it uses.")
        if (self.method == "fay") != (self.rho is not None):
            raise SpecError("`method: fay` needs `rho`, which no other method takes.", "rho")
        if self.method == "scf" and not self.multiplicity:
            raise SpecError('`method: scf` needs its multiplicities: "mm*".', "multiplicity")
        return self


class EquivalenceSpec(Section):
    scale: Literal["square-root", "modified-oecd", "oecd", "per-head"]
    """Income is divided by the root of the size; by 1 for the first adult, 0.5 for each other and
    0.3 for each child; by the same with 0.7 and 0.5; or by the size."""
    size: Value
    """The number of people in the household."""
    children: Value | None = None
    """Those of them under 14, for the OECD's scales."""
    weighting: Literal["as-given", "persons"] = "as-given"
    """`persons` multiplies the weight and its replicates by the size, for a row per household."""

    @model_validator(mode="after")
    def _validate_children(self) -> Self:
        if self.scale.endswith("oecd") != (self.children is not None):
            raise SpecError("the OECD's scales need `children`, and no other does.", "children")
        return self


class KindKeys(NamedTuple):
    one_of: tuple[str, ...]  # at least one of these is needed
    optional: tuple[str, ...]


_DESIGN_KEYS = ("strata", "cluster", "calibration", "fpc", "lonely_cluster")
_RECORD_KEYS = ("weight", "groups", "nonpositive", "missing_income", "id", "region", "frequency")
_SURVEY_KEYS = ("replicates", "imputation", "equivalence", "coding")
_DECOMPOSITION_KEYS = ("subgroups", "sources", "rank_by", "income_before")
_TABLE_KEYS = ("mean", "lower", "upper", "label", "overall_mean", "n", "cumulative")
# In the order in which a kind is inferred from the keys.
KIND_KEYS = {
    "micro": KindKeys(
        ("income",), (*_RECORD_KEYS, *_DESIGN_KEYS, *_SURVEY_KEYS, *_DECOMPOSITION_KEYS)
    ),
    "censored": KindKeys(
        ("components",),
        (
            "weight",
            "id",
            "constraints",
            "contradictions",
            "covariates",
            "categorical",
            *_DESIGN_KEYS,
        ),
    ),
    "brackets": KindKeys(("count", "population_share", "band"), (*_TABLE_KEYS, "weight")),
    "groups": KindKeys(
        ("mean", "income_share", "upper", "lower", "label"),
        ("population_share", "count", "lower_rank", *_TABLE_KEYS, *TOP_SHARES),
    ),
}

Source = Literal["eu-silc", "eurostat", "pip", "wid", "us-census", "gpinter"]
_SOURCE_KINDS = {"eu-silc": "micro", "us-census": "brackets"}  # the others hold groups
_SOURCE_KEYS = {"weighting": "eu-silc", "currency": "eurostat"}


def _expand_ellipsis(value: Any) -> Any:
    """Return `value` as a list, with ``d1, ..., d10`` expanded to all ten names."""
    items = list(value) if isinstance(value, list | tuple) else [value]
    while (index := next((i for i, x in enumerate(items) if x in ("...", "…")), None)) is not None:
        ends = [str(item) for item in items[max(index - 1, 0) : index + 2]]
        match = re.fullmatch(r"(.*?)(\d{1,4})(\D*)\n.+\n\1(\d{1,4})\3", "\n".join(ends))
        if match is None or int(match[2]) >= int(match[4]) or len(items) > MAX_GROUPS:
            raise ValueError("`...` goes between two numbered columns, as in [d1, ..., d10]")
        numbers = range(int(match[2]) + 1, int(match[4]))
        items[index : index + 1] = [f"{match[1]}{k:0{len(match[2])}}{match[3]}" for k in numbers]
    return [] if value is None else items


# One value for a table with a row per group, or a list for a table with a row per unit.
PerGroup = Annotated[
    tuple[Value, ...], Field(max_length=MAX_GROUPS), BeforeValidator(_expand_ellipsis)
]


class DataSpec(FileSpec):
    path: OneOrMore[InputPath] = ()
    """A file, a glob or a list of them, relative to the spec. Several files are stacked. Required,
    unless a frame is passed [from Python](../how-to/library.md)."""
    kind: Literal["micro", "groups", "brackets", "censored"] | None = None
    """Records, groups with fixed shares, brackets with fixed bounds, or records whose amounts are
    bracketed. Default: from the keys."""
    source: Source | None = None
    """A publisher's layout, which sets the other keys. Any that you give take precedence."""
    weighting: Literal["households", "persons"] | None = None
    """`eu-silc`: each household counts once per member, as at Eurostat (the default), or once."""
    currency: Literal["EUR", "NAC", "PPS"] | None = None
    """`eurostat`: also read the thresholds, in euros, national currency or purchasing power."""
    join: OneOrMore[JoinSpec] = ()
    """Further files whose columns are added to each row."""
    by: dict[str, Name] = Field(default_factory=dict)
    """The columns whose values make a unit: a list, or a mapping from new names to columns."""
    filter: str | None = None
    """A condition that the rows in use meet, such as `age >= 18 AND country = 'ES'`."""
    suspect_values: Literal["fail", "keep"] = "fail"
    """A [detected fault](data.md#suspect-values), such as a missing-value code, a top code or
    repeated ids, fails its unit; or is fitted as it stands, with a warning."""
    spell: Name | None = None
    """What labels each run of comparable waves. No change is computed between waves whose labels
    differ. Default: PIP's `comparable_spell`, or Eurostat's flags for a break."""
    welfare_type: Name | None = None
    """`income` or `consumption`, for a line-up of pools: a column, or text as in `"'income'"`.
    Default: the column `welfare_type`, or a `by` value."""

    income: Value | None = None
    """`micro`: each record's income."""
    weight: Value | None = None
    """`micro`, `censored`, `band`: each record's survey weight. Default: equal weights."""
    groups: int | tuple[float, ...] | None = None
    """`micro`: a count of equal groups, or a list of cumulative ranks, for grouped methods."""
    nonpositive: Literal["drop", "keep", "fail"] | None = None
    """`micro`: zero and negative incomes are left out and reported, kept, or fail their unit.
    Default: kept by the default method for records and by `direct`, and left out by those
    that fit a model."""
    missing_income: Literal["drop", "fail"] = "drop"
    """`micro`: missing incomes are left out and reported, or fail their unit."""
    id: OneOrMore[Name] = ()
    """`micro`, `censored`: columns that identify a record. A repeat fails its unit."""
    strata: Name | None = None
    """`micro`, `censored`: the stratum in which each record was sampled."""
    cluster: Name | None = None
    """`micro`, `censored`: the primary sampling unit, within its stratum."""
    calibration: OneOrMore[Name] = ()
    """`micro`, `censored`: what the weights were calibrated to. Text counts as categories."""
    fpc: Value | None = None
    """`micro`, `censored`: the stratum's sampling fraction or, if above 1, its population of
    clusters."""
    lonely_cluster: Literal["fail", "certainty", "centre", "average"] = "fail"
    """`micro`, `censored`: the variance of a stratum with one cluster: an error, zero, taken
    about the overall mean, or the average of the other strata."""
    region: Name | None = None
    """`micro`: each record's region, for models of response rates by region."""
    frequency: Value | None = None
    """`micro`: in a frequency table, how many sampled records each row stands for."""
    replicates: ReplicatesSpec | None = None
    """`micro`: replicate weights, which give the errors in place of strata and clusters."""
    imputation: Value | None = None
    """`micro`: the column that numbers the imputations, in a file with a copy of each record for
    each."""
    equivalence: EquivalenceSpec | None = None
    """`micro`: a scale that divides `income`, `sources` and `income_before`."""
    coding: Literal["lis", "lis-median"] | None = None
    """`micro`: top and bottom coding before any scale. `lis` keeps log income within three
    interquartile ranges of its quartiles. `lis-median`, the older rule, keeps income below ten
    medians and above 1% of the equivalised mean."""
    subgroups: dict[str, Name] = Field(default_factory=dict)
    """`micro`: columns that split one survey into domains, where `by` makes separate surveys: a
    list, or a mapping from names to expressions."""
    sources: dict[str, Value] = Field(default_factory=dict, max_length=100)
    """`micro`: the parts that add up to `income`, in the same forms. They split the Gini."""
    rank_by: Value | None = None
    """`micro`: what orders the records for shares of income, if not the income itself."""
    income_before: Value | None = None
    """`micro`: income before taxes and transfers, from which redistribution is measured."""

    components: dict[Name, ComponentSpec] = Field(default_factory=dict, max_length=MAX_COMPONENTS)
    """`censored`: by name, the amounts that add up to the total whose inequality is measured."""
    constraints: dict[Name, ConstraintSpec] = Field(default_factory=dict)
    """`censored`: by name, bounds on sums of components, such as a bracket on the total."""
    contradictions: Literal["stop", "drop", "relax"] = "stop"
    """`censored`: a household whose answers cannot all hold fails its unit, is left out, or loses
    the constraints in conflict, the later ones first."""
    covariates: OneOrMore[Name] = ()
    """`censored`: predictors of every component's log amount. Text counts as categories."""
    categorical: OneOrMore[Name] = ()
    """`censored`: such predictors whose numbers are codes for categories."""

    mean: PerGroup = ()
    """`groups`, `brackets`: each group's mean income."""
    income_share: PerGroup = ()
    """`groups`: each group's share of income, as a fraction or percent, cumulative or not."""
    population_share: PerGroup = ()
    """`groups`, `brackets`: each group's share of people, in the same forms. Default: equal."""
    count: PerGroup = ()
    """`groups`, `brackets`: the number in each group, on any scale."""
    lower_rank: PerGroup = ()
    """`groups`: the share of people below each group, as in tabulations of thresholds."""
    lower: PerGroup = ()
    """`groups`, `brackets`: each group's lower bound."""
    upper: PerGroup = ()
    """`groups`, `brackets`: each group's upper bound; blank or left off for an open top."""
    label: Name | None = None
    """`groups`, `brackets`: the column that names each row's group, such as `D1`, or gives its
    bounds, such as `$5,000 to $9,999`. With a row per unit, `header` reads the column names."""
    band: Name | None = None
    """`brackets`: in a file of records, the column that names each one's income band, in words or
    by labelled codes. The records are counted, with their `weight`."""
    cumulative: bool | Literal["from-top"] | None = None
    """`groups`, `brackets`: whether shares and counts are running totals from the bottom, or
    `from-top`. Default: shares that reach 1 or 100 run from the bottom, and counts do not run."""
    overall_mean: Value | None = None
    """`groups`, `brackets`: the unit's mean income."""
    n: Value | None = None
    """`groups`, `brackets`: the survey's sample size."""
    top10_share: Value | None = None
    """`groups`: the income share of the richest 10%, which splits the top group."""
    top5_share: Value | None = None
    """`groups`: the same for the richest 5%."""
    top1_share: Value | None = None
    """`groups`: the same for the richest 1%."""
    top01_share: Value | None = None
    """`groups`: the same for the richest 0.1%."""

    @field_validator("by", "subgroups", "sources", mode="before")
    @classmethod
    def _normalize_columns(cls, value: Any) -> Any:
        return normalize_columns(value)

    @field_validator("groups")
    @classmethod
    def _validate_ranks(cls, groups: int | tuple[float, ...] | None) -> Any:
        if isinstance(groups, tuple):
            groups = groups if groups[-1:] == (1.0,) else (*groups, 1.0)
            if any(low >= high for low, high in pairwise((0.0, *groups))):
                raise ValueError("ranks must rise from above 0 to at most 1, as in [0.5, 0.9, 1]")
        count = len(groups) if isinstance(groups, tuple) else groups
        if count is not None and not 2 <= count <= MAX_GROUPS:
            raise ValueError(f"there must be from 2 to {MAX_GROUPS:,} groups, not {count:,}")
        return groups

    @model_validator(mode="after")
    def _validate_kind_keys(self) -> Self:
        kind = self.kind or self._infer_kind()
        keys = KIND_KEYS[kind]
        self._check_source(kind)
        for other, (one_of, optional) in KIND_KEYS.items():
            for key in (*one_of, *optional):
                if self.is_set(key) and key not in (*keys.one_of, *keys.optional):
                    raise SpecError(f"this key is for `kind: {other}`, not `kind: {kind}`.", key)
        if self.source is None and not any(map(self.is_set, keys.one_of)):
            raise SpecError(f"`kind: {kind}` needs `{'` or `'.join(keys.one_of)}`.")
        for exclusive_keys in (
            ("population_share", "count", "lower_rank"),
            ("mean", "income_share"),
        ):
            present = [key for key in exclusive_keys if self.is_set(key)]
            if len(present) > 1:
                advice = " The unit's own mean is `overall_mean`." if "mean" in present else ""
                raise SpecError(
                    f"give `{present[0]}` or `{present[1]}`, not both.{advice}", present[0]
                )
        has_location = (
            self.lower or self.upper or self.label or self.mean or self.source or self.band
        )
        if kind == "brackets" and not has_location:
            raise SpecError("brackets need bounds (`lower`, `upper` or `label`) or a `mean` each.")
        # The section is frozen, but it is still under construction here.
        self.__dict__["kind"] = kind
        return self

    @model_validator(mode="after")
    def _validate_band_keys(self) -> Self:
        if self.kind == "brackets" and not self.band and self.weight is not None:
            raise SpecError(
                "a table of brackets has `count`. Records of bands have `band`.", "weight"
            )
        for key in ("count", "population_share", "mean", "lower", "upper", "label", "cumulative"):
            if self.band and self.is_set(key):
                raise SpecError("this key is for a table, but `band` is for records.", key)
        return self

    @model_validator(mode="after")
    def _validate_constraint_terms(self) -> Self:
        for name, constraint in self.constraints.items():
            for term in constraint.sum or ():
                if term not in self.components:
                    message = (
                        f"there is no component '{term}'. {suggest_choice(term, self.components)}"
                    )
                    raise SpecError(message, f"constraints.{name}.sum")
        return self

    @model_validator(mode="after")
    def _validate_design(self) -> Self:
        for key in ("calibration", "fpc"):
            if self.replicates and self.is_set(key):
                raise SpecError("replicate weights allow for this already. Remove it.", key)
        if self.subgroups and "subgroup" in self.by:
            raise SpecError("the results have a `subgroup` column already. Rename this one.", "by")
        if self.frequency is not None and self.id:
            raise SpecError("a row of a frequency table is many records, with no `id`.", "id")
        return self

    def is_set(self, key: str) -> bool:
        """Return whether `key` differs from its default."""
        default = type(self).model_fields[key].get_default(call_default_factory=True)
        return bool(getattr(self, key) != default)

    def _check_source(self, kind: str) -> None:
        for key, source in _SOURCE_KEYS.items():
            if self.is_set(key) and self.source != source:
                raise SpecError(f"this key is for `source: {source}`.", key)
        if self.source and kind != self._infer_kind():
            raise SpecError(f"`source: {self.source}` holds `{self._infer_kind()}`.", "kind")
        if self.weighting and self.weight is not None:
            raise SpecError("give `weighting` or `weight`, not both.", "weighting")

    def _infer_kind(self) -> str:
        if self.source is not None:
            return _SOURCE_KINDS.get(self.source, "groups")
        if self.income is not None:
            return "micro"
        if self.components:
            return "censored"
        if self.band or (self.count and not self.income_share):
            return "brackets"
        if any(map(self.is_set, KIND_KEYS["groups"].one_of)):
            return "groups"
        raise SpecError(
            "say what the file holds: `income` for records, `mean` or `income_share` for groups, "
            "or `count` for brackets. `incomeabc init DATAFILE` suggests them; if it "
            "listed readings in this spec, remove the # before the keys of one."
        )
