"""The `Fit` record, from which all tables and plots are built."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, cast

import polars as pl

from incomeabc.data.types import PopulationEntry
from incomeabc.diagnostics.diagnostic import Diagnostic
from incomeabc.distributions.fitted import FittedDistribution
from incomeabc.errors import InputError
from incomeabc.measures.summary import Intervals, Quantity
from incomeabc.numerics.diagnostics import IntervalKind
from incomeabc.results.deferred import (
    MAX_CACHED_FITS,
    DeferredResult,
    ResultMetadata,
    bounded_cached_property,
    iter_frame_slices,
)
from incomeabc.results.details import FitDetails
from incomeabc.results.distribution import build_distribution, build_model_average
from incomeabc.results.posterior import SeededPosterior
from incomeabc.results.records import FitResult, TaskOutput, list_chains
from incomeabc.results.request import SummaryRequest

Status = Literal["ok", "warning", "failed", "missing"]
_DEFAULT_REQUEST = SummaryRequest()


@dataclass(frozen=True)
class Fit:
    """One model on one unit: finished, failed with a reason, or else still missing."""

    run: str
    model: str
    key: Mapping[str, str]
    result: FitResult | None = None
    reason: str | None = None
    # Reads each task's chains, tables and info from disk. A model average has none.
    outputs: Callable[[], Sequence[TaskOutput]] = field(default=list, repr=False, compare=False)
    spec: Mapping[str, Any] = field(default_factory=dict, repr=False)  # the run's, resolved
    # For a model average, the likely models' probabilities and fits.
    members: Sequence[tuple[float, Fit]] = field(default=(), repr=False, compare=False)
    request: SummaryRequest = _DEFAULT_REQUEST  # what the result was summarised under
    request_warnings: Sequence[Diagnostic] = ()  # why parts of `request` are empty
    subgroup_fits: Mapping[str, Fit] | None = field(default=None, repr=False)  # resummarised
    is_subgroup: bool = False  # it then has rows, and no distribution
    population: float | None = None  # the sum of the unit's weights or counts
    pool_entry: PopulationEntry | None = None  # from the spec's `pool`, with its `prices`
    spell: str | None = None  # waves are comparable only if they share it
    welfare_type: str | None = None  # such as `income` or `consumption`

    @property
    def status(self) -> Status:
        if self.result is None:
            return "missing" if self.reason is None else "failed"
        return "warning" if self.result.warnings or not self.result.converged else "ok"

    @property
    def unit_id(self) -> frozenset[tuple[str, str]]:
        return frozenset(self.key.items())

    @bounded_cached_property
    def quantities(self) -> dict[str, Quantity]:
        return {row.name: row for row in self.result.quantities} if self.result else {}

    @property
    def details(self) -> FitDetails:
        return self.result.details if self.result else FitDetails()

    @property
    def is_seeded(self) -> bool:
        """Whether the draws are regenerated from a seed, as in any default fit of a table."""
        return self.result is not None and isinstance(self.result.posterior, SeededPosterior)

    @property
    def metadata(self) -> ResultMetadata:
        """The subset of `details` that is available without reading the details."""
        if isinstance(self.result, DeferredResult):
            return self.result.metadata
        return ResultMetadata.from_details(self.details)

    @property
    def stored_line(self) -> float | None:
        """The poverty line that the fit was made with."""
        return self.members[0][1].stored_line if self.members else self.details.poverty_line

    @property
    def poverty_line(self) -> float | None:
        return self.request.poverty_line or self.stored_line

    @property
    def intervals(self) -> Intervals:
        kind = self.request.interval or self.metadata.intervals
        return Intervals(self.request.level, cast(IntervalKind, kind))

    @property
    def interval_kind(self) -> str:
        metadata = self.metadata
        return "asymptotic" if metadata.asymptotic else self.request.interval or metadata.intervals

    @property
    def has_mechanism(self) -> bool:
        """Whether the model corrects for misreporting or non-response."""
        return bool(self.details.mechanisms) or any(fit.has_mechanism for _, fit in self.members)

    @property
    def measured_by(self) -> str | None:
        """The model's name, without a descriptive family that affects no measure."""
        if self.result is None:
            return None
        is_nonparametric = self.result.method in ("records", "anchored") and self.is_microdata
        return self.model.partition("+")[2] if is_nonparametric else self.model

    @property
    def is_microdata(self) -> bool:
        return bool((self.spec.get("data") or {}).get("kind") == "micro")

    @property
    def title(self) -> str:
        return f"{describe_key(self.key) if self.key else self.run}, {self.model}"

    def require_result(self) -> FitResult:
        if self.result is None:
            raise InputError(f"{self.title} has no result: {self.reason or 'it is not finished.'}")
        return self.result

    def load_distribution(
        self, reported: bool = False, outputs: Sequence[TaskOutput] | None = None
    ) -> FittedDistribution:
        """Return the fitted distribution. Pass `outputs` to avoid reading them again."""
        result, title = self.require_result(), self.title + ", as reported" * reported
        if self.members:
            members = [(weight, fit.load_distribution(reported)) for weight, fit in self.members]
            return build_model_average(result, members, reported=reported, title=title)
        return build_distribution(result, outputs or self.outputs(), reported=reported, title=title)

    def get_estimate(self, name: str) -> float | None:
        return self.quantities[name].estimate if name in self.quantities else None

    def read_chains(self) -> list[pl.DataFrame]:
        return list_chains(self.outputs())


def transform_fits(fits: Sequence[Fit], transform: Callable[[Fit], Fit]) -> list[Fit]:
    """Apply `transform` to each fit's quantities and diagnostics. Deferred results stay so."""
    transformed = []
    for start in range(0, len(fits), MAX_CACHED_FITS):
        pairs = [(fit.result, transform(fit)) for fit in fits[start : start + MAX_CACHED_FITS]]
        deferred = [fit for stored, fit in pairs if isinstance(stored, DeferredResult)]
        spans = iter_frame_slices([fit.require_result().quantities for fit in deferred])
        for stored, fit in pairs:
            if isinstance(stored, DeferredResult):
                result = stored.replace_rows(next(spans), fit.require_result().diagnostics)
                fit = replace(fit, result=result)
            transformed.append(fit)
    return transformed


def describe_key(key: Mapping[str, str]) -> str:
    return ", ".join(f"{name}={value}" for name, value in key.items()) or "all rows"


def format_labels(fits: Sequence[Fit]) -> list[str]:
    """Return each fit's key values, with its run and model if those vary among `fits`."""
    has_runs, has_models = (
        len({getattr(fit, name) for fit in fits}) > 1 for name in ("run", "model")
    )
    parts = [[*fit.key.values(), *[fit.run] * has_runs, *[fit.model] * has_models] for fit in fits]
    return [", ".join(items) or fit.run for items, fit in zip(parts, fits, strict=True)]


def describe_intervals(fits: Sequence[Fit]) -> str:
    """Return a phrase such as '95% HPD interval', omitting the kind if `fits` differ in it."""
    finished = [fit for fit in fits if fit.result]
    kinds = {fit.interval_kind.replace("hpd", "HPD") for fit in finished}
    level = (finished[0].request if finished else SummaryRequest()).level
    return f"{100 * level:.10g}% {f'{kinds.pop()} ' if len(kinds) == 1 else ''}interval"


def add_interval_suffix(title: str, fits: Sequence[Fit]) -> str:
    """Append the intervals' level and kind to `title`, unless no fit has intervals."""
    if fits and all(fit.result and not fit.details.has_intervals for fit in fits):
        return title.removesuffix(",")
    return f"{title} with {describe_intervals(fits)}s"


def choose_key_headings(by: Sequence[str], reserved: Sequence[str]) -> dict[str, str]:
    """Map each `by` column to its name, or to `by_<name>` if that is in `reserved`."""
    used = {*by, *reserved}
    names = {}
    for column in by:
        name = column
        if column in reserved:
            while name in used:
                name = f"by_{name}"
            used.add(name)
        names[column] = name
    return names
