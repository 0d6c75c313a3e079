"""The `outside` section: external statistics, a tax table and a rich list.

They reach a fit only through its unit's `TaxTable` and `RichList`, which are what is fingerprinted.
"""

import re
from typing import Annotated, Any, ClassVar, Literal, NamedTuple, Self

from pydantic import (
    BeforeValidator,
    Field,
    TypeAdapter,
    ValidationInfo,
    WrapValidator,
    model_validator,
)

from incomeabc.errors import SpecError
from incomeabc.spec.base import InputPath, OneOrMore, Section, T, Value
from incomeabc.spec.files import FileSpec, Name, normalize_columns

INCOME_KEYS = ("mean", "total", "share", "top_mean", "top_share")
BRACKET_KEYS = ("lower_rank", "count", "lower", "upper", *INCOME_KEYS)
_Positive = Annotated[float, Field(gt=0)] | str
_Relative = Annotated[float, Field(gt=0, lt=1)] | str
_Columns = Annotated[dict[str, Name | None], BeforeValidator(normalize_columns)]
_TOP_SHARE = re.compile(r"top(\d{1,2}(?:\.\d{1,6})?)_share")


class ExternalFileSpec(FileSpec):
    entry_name: ClassVar[str]  # under `outside`

    path: OneOrMore[InputPath] = ()
    """A file, a glob or a list of them, relative to the spec. Required, unless a frame is passed
    [from Python](../how-to/outside.md#from-python)."""
    by: _Columns = Field(default_factory=dict)
    """This file's column for a name in `data.by`, or `null` if it serves all that name's values.
    Default: the column of that name, or of the name that it has in the survey."""
    filter: str | None = None
    """A condition that the rows in use meet."""
    population: _Positive | None = None
    """How many units of the survey's kind there are in all. Default: the sum of its weights."""
    scale: _Positive = 1.0
    """Multiplies every amount, such as 1e6 for a file in millions."""

    @classmethod
    def format_key(cls, *parts: str) -> str:
        """Return the dotted key of this section, followed by `parts`."""
        return ".".join(("outside", cls.entry_name, *parts))


class TaxTableSpec(ExternalFileSpec):
    entry_name: ClassVar[str] = "table"

    lower_rank: Value | None = None
    """The share of the whole population below each bracket, as a fraction or percent."""
    count: Value | None = None
    """The number in each bracket. With `population` it gives the ranks."""
    lower: Value | None = None
    """Each bracket's threshold."""
    upper: Value | None = None
    """Each bracket's upper bound, blank for the open top."""
    label: Name | None = None
    """The column that gives the bounds in words, such as `$5,000 under $10,000`."""
    mean: Value | None = None
    """Each bracket's mean income."""
    total: Value | None = None
    """Each bracket's total income."""
    share: Value | None = None
    """Each bracket's share of all income, as a fraction or percent."""
    top_mean: Value | None = None
    """The mean income of everyone from each bracket up."""
    top_share: Value | None = None
    """Their share of all income."""
    cumulative: Literal["from-top"] | None = None
    """`from-top`: `count`, `total` and `share` are of everyone from each bracket up."""
    overall_mean: _Positive | None = None
    """The whole population's mean income by this source, which turns shares into amounts."""
    source: Literal["wid"] | None = None
    """`wid`: a WID bulk file or web export, which needs none of the keys above."""
    variable: str | None = None
    """`wid`: the series, such as `sptinc992j`, if the file has several."""
    prices: Literal["current", "constant"] | None = None
    """`wid`: read thresholds and averages, at each year's `current` prices or at WID's `constant`
    ones. Default: shares alone, which suit any currency."""
    trusted_from: Annotated[float, Field(ge=0, lt=100)] | str | None = None
    """The rank from which the table is used. Default: its first bracket from 0.8 up."""
    sd: _Relative = 0.01
    """The relative standard error of the table's figures."""
    ratio: _Positive = 1.0
    """The survey's income concept over the table's, such as 0.8 for net over gross."""
    ratio_sd: Annotated[float, Field(ge=0, lt=1)] | str = 0.0
    """The relative standard error of `ratio`."""

    @model_validator(mode="after")
    def _validate_bracket_keys(self) -> Self:
        present = [key for key in (*BRACKET_KEYS, "label") if getattr(self, key) is not None]
        if self.source or self.variable or self.prices or not present:
            for key in present:
                raise SpecError("a WID file needs no such key. Remove it.", key)
            # The section is frozen, but it is still under construction here.
            self.__dict__["source"] = "wid"
            return self
        if not {"lower_rank", "count"} & {*present}:
            raise SpecError("place the brackets with `lower_rank`, or with `count`.")
        if {*present} <= {"lower_rank", "count"}:
            raise SpecError("give the brackets' `lower`, `label`, `mean`, `total` or `share`.")
        for exclusive_keys in (INCOME_KEYS, ("label", "lower"), ("label", "upper")):
            if len(conflicting := [key for key in exclusive_keys if key in present]) > 1:
                raise SpecError(
                    f"give `{conflicting[0]}` or `{conflicting[1]}`, not both.", conflicting[1]
                )
        if self.overall_mean is not None and not {"share", "top_share"} & {*present}:
            message = "this key is for `share` or `top_share`. A mean to meet is `outside.mean`."
            raise SpecError(message, "overall_mean")
        if self.cumulative and "mean" in present:
            raise SpecError("with `cumulative`, give `top_mean` or `total`.", "mean")
        return self


class RichListSpec(ExternalFileSpec):
    entry_name: ClassVar[str] = "rich_list"

    amount: Value
    """Each entry's fortune or income."""
    sd: _Relative = 0.2
    """The relative standard error of one amount."""


class ExternalStatistic(Section):
    value: Value
    """The figure, in the survey's currency and income concept, or as a fraction."""
    sd: Value
    """Its standard error, doubts about comparability included."""


class AmountStatistic(NamedTuple):
    is_total: bool  # over the population, or else a mean per household
    component: str | None  # of censored data; None for their sum


def parse_amount_statistic(name: str) -> AmountStatistic | None:
    """Parse a `name` such as `mean`, `total` or `total_home`. Return None for any other."""
    kind, separator, component = name.partition("_")
    if kind not in ("mean", "total") or (separator and not component):
        return None
    return AmountStatistic(kind == "total", component or None)


def parse_lower_rank(name: str) -> float:
    """Return the lowest rank of the group that the statistic `name` describes."""
    if name == "mean":
        return 0.0
    match = _TOP_SHARE.fullmatch(name)
    if not match or float(match[1]) == 0:
        raise ValueError(
            f"'{name}' is no outside figure. Use mean, or a share like top1_share. Files go under "
            "`table` and `rich_list`."
        )
    return 1 - float(match[1]) / 100


def validate_statistic_names(statistics: dict[str, T]) -> dict[str, T]:
    for name in statistics:
        parse_lower_rank(name)
    return statistics


class _ExternalFiles(Section):
    table: TaxTableSpec | None = None
    rich_list: RichListSpec | None = None


_STATISTICS_ADAPTER: TypeAdapter[dict[str, ExternalStatistic]] = TypeAdapter(
    Annotated[dict[str, ExternalStatistic], Field(max_length=16)]
)


def _validate_entries(raw: Any, handler: Any, info: ValidationInfo) -> Any:
    """Validate each entry as the type that its name selects, so that errors refer to that type."""
    if not isinstance(raw, dict):
        return handler(raw)
    statistics = {
        name: entry for name, entry in raw.items() if name not in _ExternalFiles.model_fields
    }
    file_entries = {
        name: entry for name, entry in raw.items() if name in _ExternalFiles.model_fields
    }
    files = _ExternalFiles.model_validate(file_entries, context=info.context)
    validate_statistic_names(
        {name: entry for name, entry in statistics.items() if not parse_amount_statistic(str(name))}
    )
    validated = _STATISTICS_ADAPTER.validate_python(statistics)
    return validated | {name: entry for name, entry in files if entry}


ExternalSection = Annotated[
    dict[str, ExternalStatistic | TaxTableSpec | RichListSpec], WrapValidator(_validate_entries)
]
