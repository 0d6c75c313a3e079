"""The details of a result, which tables and figures read.

Every field has a default, so a method sets only those that apply. The field names are the
keys in the run format, and tests/storage/test_format.py fails if one changes.
"""

from typing import Any, Self

from pydantic import BaseModel, ConfigDict, Field

from incomeabc.numerics.diagnostics import IntervalKind
from incomeabc.spec.priors import Density, Prior, parse_prior
lazy from incomeabc.models.parametric import Model

CORRECTION_SUFFIX = "_correction"  # names a measure's difference from the survey's value


def _make_dict_field() -> Any:
    """Return a dict field with a factory, since pydantic would deep-copy a `{}` default."""
    return Field(default_factory=dict)


class StoredRecord(BaseModel):
    model_config = ConfigDict(
        frozen=True, defer_build=True, validate_by_name=True, serialize_by_alias=True
    )


class ModelSettings(StoredRecord):
    """The arguments of a parametric `Model`."""

    family_name: str = "gb2"
    misreporting_name: str = "none"
    nonresponse_name: str = "none"
    segments: int = 1
    min_tail_index: float = 0.0
    has_precision: bool = False

    def build_model(self) -> Model:
        return Model(
            family_name=self.family_name,
            misreporting_name=self.misreporting_name,
            nonresponse_name=self.nonresponse_name,
            segments=self.segments,
            min_tail_index=self.min_tail_index,
            has_precision=self.has_precision,
        )


class ParameterCovariances(StoredRecord):
    """The estimates' covariance under independent sampling, and under the survey's design."""

    names: list[str]
    model: list[list[float]]
    design: list[list[float]]
    freedom: float  # the design's degrees of freedom


class GroupedData(StoredRecord):
    """The data as groups. Individual records are always aggregated."""

    population_share: list[float]
    income_share: list[float] | None = None
    upper: list[float | None] | None = None
    overall_mean: float | None = None
    kind: str | None = None  # of the data before grouping
    n: float | None = None


class GroupMeans(StoredRecord):
    population_share: list[float]
    mean: list[float]


class SurvivalCurve(StoredRecord):
    """The share above each income: in the sample, and fitted with its 95% band."""

    income: list[float]
    sample: list[float]
    fitted: list[float]
    lower: list[float]
    upper: list[float]


class ThresholdPosterior(StoredRecord):
    """The posterior of a Pareto tail's threshold, as a histogram."""

    h: list[float]
    probability: list[float]
    prior: list[float] | None = None  # uniform if not given


class DensityCurve(StoredRecord):
    points: list[float]
    density: list[float]


class TruncatedDensities(StoredRecord):
    """The incomes below the 95th percentile: their histogram, and densities fitted to them."""

    edges: list[float]
    histogram: list[float]
    fitted: dict[str, DensityCurve]


class BracketFrequencies(StoredRecord):
    """A component's owners by bracket, in the sample and as the model expects them."""

    edges: list[float]  # between the brackets
    observed: list[float]
    expected: list[float]


class GammaPrior(StoredRecord):
    shape: float
    rate: float
    known: float | None = None  # the value, if it is fixed
    minimum: float = 0.0  # the gamma is truncated below this


class MissingRich(StoredRecord):
    """The missing people and income that a correction estimates, averaged over its draws."""

    people: float  # the population share, relative to the highest response rate
    income: float  # the share of the population's income that would go unreported
    logits: list[float]  # of the rank
    curves: dict[str, list[list[float]]]  # by mechanism: the mean, and its 95% band


class SampleOverlap(StoredRecord):
    """The overlap with the sample of unit `key`, which `mean` identifies."""

    key: dict[str, str]
    mean: float | None
    link: str  # `cluster` or `record`
    correlations: dict[str, float]  # of the errors, by measure


class SharesAbove(StoredRecord):
    income: list[float]
    above: list[float | None]  # the share of the population with a higher income


class TaxBrackets(StoredRecord):
    """As in `TaxTable`, but with amounts in the survey's concept of income."""

    ranks: list[float]
    lower: list[float | None]
    mean: list[float | None]
    share: list[float | None]
    trusted_from: float
    survey_above: list[float | None] = []  # the survey's share above each threshold
    survey_size: float | None = None  # effective


class ExternalSources(StoredRecord):
    survey: SharesAbove | None = None
    table: TaxBrackets | None = None
    rich_list: SharesAbove | None = None


class FitDetails(StoredRecord):
    approach: str = ""  # the kind of model, which selects its methods paragraph
    likelihood: str | None = None
    statistic_count: int | None = None  # of the data that the likelihood scores
    has_external_statistics: bool | None = None
    model: ModelSettings | None = None
    covariances: ParameterCovariances | None = None
    origin: str | None = None  # of a table: `survey` or `register`
    generations: tuple[dict[str, Any], ...] = ()  # of ABC-SMC
    evidence_curve: list[tuple[float, float]] | None = None  # ABC's log evidence by tolerance
    gaps: list[float] | None = None  # ABC's distance from the data, by statistic
    poverty_line: float | None = None
    has_scale: bool = True  # or else the fit knows shares alone
    intervals: IntervalKind = "hpd"
    has_intervals: bool = True  # or else its method gives point estimates alone
    asymptotic: bool = False  # intervals come from standard errors, and not from draws
    mechanisms: tuple[str, ...] = ()  # of the missing rich: `misreporting`, `nonresponse`
    missing: MissingRich | None = None
    exact_family: bool = False  # the parameters alone give the distribution
    keeps_data: bool = False  # every draw reproduces the data's own figures
    parameters: tuple[str, ...] = ()
    descriptive: tuple[str, ...] = ()  # parameters that only describe the draws, and had no prior
    resampled: bool = False  # the chains are parts of one resample, so their order means nothing
    priors: dict[str, Any] = _make_dict_field()  # as a spec would write them
    alpha_prior: GammaPrior | None = None
    b_unit: float = 1
    data: GroupedData | None = None
    predicted_shares: list[float | None] | None = None
    groups: GroupMeans | None = None  # of the records below a Pareto tail, and in it
    bulk: str | None = None  # the density below a Pareto tail
    bulk_error: bool | None = None  # intervals include the bulk's sampling error
    tail: str | None = None
    continuous: bool | None = None  # the density is continuous at the threshold
    pareto_plot: SurvivalCurve | None = None
    threshold: ThresholdPosterior | None = None
    truncated: TruncatedDensities | None = None
    gini_densities: dict[str, DensityCurve] = _make_dict_field()  # by kind of Pareto tail
    outside: ExternalSources | None = None
    households: int | None = None  # of censored data
    portfolios: dict[str, int] = _make_dict_field()  # households by the components that they own
    extrapolated_share: float | None = None
    answers: dict[str, dict[str, int]] = _make_dict_field()  # by component and kind of answer
    bracket_counts: dict[str, BracketFrequencies] = _make_dict_field()  # by component
    model_probabilities: dict[str, float] = _make_dict_field()  # of an average
    keeps_records: bool = False  # so the names of subgroups' and splits' rows have no `sample_`
    subgroups: dict[str, list[list[Any]]] = _make_dict_field()  # each row's cells, by label
    sources: tuple[str, ...] = ()
    splits: tuple[str, ...] = ()  # the result's rows that are decompositions
    is_reranked: bool = False  # the result's shares of income follow `rank_by`
    overlaps: tuple[SampleOverlap, ...] = ()

    def replace_fields(self, **changes: Any) -> Self:
        """Return a copy with `changes`, which are validated and so may be JSON values."""
        return self.model_validate(vars(self) | changes)

    def get_prior(self, name: str) -> tuple[Prior | None, float]:
        """Return the proper prior of `name` or None, and the scale from it to the parameter."""
        if name in self.priors:
            return parse_prior(self.priors[name]), self.b_unit if name == "b" else 1.0
        if name == "alpha" and self.alpha_prior and self.alpha_prior.rate:
            return Density("gamma", self.alpha_prior.shape, 1 / self.alpha_prior.rate), 1.0
        return None, 1.0
