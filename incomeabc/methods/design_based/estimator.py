"""Estimates and errors are the weighted sample's. Draws of its distribution give the intervals."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl

from incomeabc.data.types import Microdata, Unit
from incomeabc.diagnostics.diagnostic import Diagnostic, make_diagnostic
from incomeabc.distributions.tabulated import TabulatedDraws
from incomeabc.measures.catalogue import Measure
from incomeabc.measures.summary import (
    Intervals,
    Quantity,
    Range,
    get_valid_range,
    replace_estimate,
    summarize_draws,
)
from incomeabc.methods.common.context import FitContext
from incomeabc.methods.common.protocol import Progress, ProgressGenerator, State
from incomeabc.methods.common.record_draws import SurveySampler
from incomeabc.methods.common.sample_rows import select_record_measures
from incomeabc.methods.common.summaries import OBSERVED_NAMES, copy_observed_rows
from incomeabc.numerics.arrays import Floats
from incomeabc.results.details import FitDetails
from incomeabc.results.posterior import QuantilePosterior
from incomeabc.results.records import FitResult, TaskOutput
from incomeabc.spec.root import Spec

# Lazy, because `method: direct` needs no compiled kernel.
lazy from incomeabc.methods.common.model_spec import build_model
lazy from incomeabc.methods.common.nearest_family import fit_nearest_family

_MIN_DRAW_COUNT = 1000
_INTERVALS = Intervals(kind="equal-tailed")  # the shortest would truncate the skewed side
_MAX_INTERVAL_WIDTH = 1.3 * 3.92  # standard errors; a normal 95% interval spans 3.92
_CHAIN_KEYS = {"J", "J0", "chains", "particles", "top_group"}


class _RecordsContext(FitContext):
    data: Microdata

    def __init__(self, spec: Spec, unit: Unit, approach: str) -> None:
        super().__init__(spec, unit, approach)
        self.measures = select_record_measures(spec, self.data, self.line)

    @cached_property
    def estimates(self) -> dict[str, Quantity]:
        """The sample's rows, named without the prefix `sample_`."""
        rows = {row.name.removeprefix("sample_"): row for row in self.sample_summary[0]}
        return {name: row._replace(name=name) for name, row in rows.items()}

    @property
    def is_line_missing(self) -> bool:
        return self.spec.measures.poverty_line is not None and "headcount" not in self.estimates

    def draw_distributions(
        self, draw_count: int, rng: np.random.Generator
    ) -> tuple[TabulatedDraws, TabulatedDraws]:
        """Return the estimate of the population's distribution, and `draw_count` draws of it."""
        survey = SurveySampler(self.data)
        centre = TabulatedDraws(*survey.tabulate_estimate())
        return centre, TabulatedDraws(*survey.draw_tables(draw_count, rng))

    def _build_details(self) -> FitDetails:
        return FitDetails(intervals=_INTERVALS.kind, keeps_data=True, data=self.data_description)


class _DirectContext(_RecordsContext):
    def _list_caveats(self) -> list[Diagnostic]:
        notes = [make_diagnostic("survey.normal_intervals")]
        if self.data.rank_by is not None:
            notes.append(make_diagnostic("survey.reranked_shares"))
        if self.is_line_missing:
            notes.append(make_diagnostic("fit.no_poverty_line"))
        return notes


class DirectEstimator:
    """The weighted sample's measures, with normal intervals from the design."""

    task_count = 1

    def __init__(self, spec: Spec, unit: Unit) -> None:
        self._context = _DirectContext(spec, unit, "direct")

    def run_task(
        self, index: int, seed: np.random.SeedSequence, checkpoint: State | None
    ) -> ProgressGenerator[TaskOutput]:
        """Draw distributions for curves, plots and measures requested later. No row uses them."""
        yield Progress(0.0)
        rng = np.random.default_rng(seed)
        centre, draws = self._context.draw_distributions(_MIN_DRAW_COUNT, rng)
        return TaskOutput([], population=draws, centre=centre)

    def summarize_outputs(self, outputs: Sequence[TaskOutput]) -> FitResult:
        rows = list(self._context.estimates.values())
        details = FitDetails(asymptotic=True)
        return self._context.build_result("direct", rows, QuantilePosterior(), details=details)


class DesignBasedEstimator:
    """The weighted sample's measures, with intervals from draws, and the nearest family."""

    task_count = 1

    def __init__(self, spec: Spec, unit: Unit) -> None:
        self._context = context = _RecordsContext(spec, unit, "records")
        self._spec, self._records = spec, context.data
        self._has_losses = any(records.income[0] < 0 for records in context.data.list_imputations())

    def run_task(
        self, index: int, seed: np.random.SeedSequence, checkpoint: State | None
    ) -> ProgressGenerator[TaskOutput]:
        yield Progress(0.0)
        spec, rng = self._spec, np.random.default_rng(seed)
        draw_count = max(spec.sampler.ess, _MIN_DRAW_COUNT)
        centre, draws = self._context.draw_distributions(draw_count, rng)
        yield Progress(0.5)
        family = fit_nearest_family(
            centre, draws, build_model(spec), spec.priors, spec.model.b_unit, rng
        )
        columns = (family.draws if family else {}) | self._compute_measure_draws(centre, draws)
        columns |= {f"observed_{name}": columns[name] for name in OBSERVED_NAMES if name in columns}
        info = {
            "point": family.point if family else {},
            "log_evidence": family and family.log_evidence,
            "family": family.details if family else {},
        }
        chain = pl.DataFrame({"iteration": np.arange(len(draws)) + 1} | columns)
        return TaskOutput([chain], info, population=draws, centre=centre)

    def summarize_outputs(self, outputs: Sequence[TaskOutput]) -> FitResult:
        chain, info = outputs[0].chains[0], outputs[0].info
        domains = {p.name: p.domain for p in build_model(self._spec).parameters}
        rows = [
            _summarize_around(chain, name, value, domains[name])
            for name, value in info["point"].items()
        ]
        measures = [self._summarize_measure(chain, item.name) for item in self._context.measures]
        rows += measures + copy_observed_rows(measures)
        if info["point"]:
            rows.append(Quantity("log_evidence", info["log_evidence"]))
        notes = [*self._iter_family_notes(chain, info), *self._iter_notes(measures, chain)]
        details = FitDetails(
            likelihood="records", keeps_records=True, resampled=True, **info["family"]
        )
        return self._context.build_result(
            "records", rows, QuantilePosterior(), notes, details=details
        )

    def _compute_measure_draws(
        self, centre: TabulatedDraws, draws: TabulatedDraws
    ) -> dict[str, Floats]:
        """Return measures of `draws` less the binning error, as from a heap at the poverty line."""
        measures = list(filter(self._is_income_measure, self._context.measures))
        columns, at_centre = (
            table.compute_measures(measures, self._context.line) for table in (draws, centre)
        )
        for measure in measures:
            sample = self._context.estimates[measure.name].estimate
            if sample is None:
                columns[measure.name][:] = np.nan
            elif not _is_tail_dependent(measure, centre):
                columns[measure.name] += np.nan_to_num(sample - at_centre[measure.name][0])
        return columns

    def _is_income_measure(self, measure: Measure) -> bool:
        """Return whether `measure` needs neither per-record poverty lines nor `rank_by`."""
        if measure.is_share:
            return self._records.rank_by is None
        return self._context.line is not None or not measure.needs_line

    def _summarize_measure(self, chain: pl.DataFrame, name: str) -> Quantity:
        sample = self._context.estimates[name]
        if sample.estimate is None or name not in chain.columns:
            return sample
        limits = get_valid_range(name, self._has_losses)
        row = _summarize_around(chain, name, sample.estimate, limits)
        return sample if row.lower is None else row._replace(sd=sample.sd or row.sd)

    def _iter_family_notes(
        self, chain: pl.DataFrame, info: Mapping[str, Any]
    ) -> Iterator[Diagnostic]:
        family = self._spec.model.distribution[0]
        code = "survey.nearest_family" if info["point"] else "survey.no_nearest_family"
        yield make_diagnostic(code, family=family)
        if not info["point"].keys() <= set(chain.columns):
            yield make_diagnostic("survey.nearest_family_at_limit", family=family)

    def _iter_notes(self, rows: Sequence[Quantity], chain: pl.DataFrame) -> Iterator[Diagnostic]:
        normal_names = [row.name for row in rows if row.sd and not row.ess]
        if names := [name for name in normal_names if _has_nan_draws(chain, name)]:
            yield make_diagnostic("survey.possibly_infinite", names)
        if any(row.estimate is None for row in rows) and self._records.income[0] <= 0:
            yield make_diagnostic("fit.nonpositive_incomes")
        if names := [row.name for row in rows if _has_wide_interval(row)]:
            yield make_diagnostic("survey.wide_intervals", names)
        if self._records.rank_by is not None:
            yield make_diagnostic("survey.reranked_shares")
        if self._context.is_line_missing:
            yield make_diagnostic("fit.no_poverty_line")
        if keys := self._spec.sampler.model_dump(exclude_defaults=True, include=_CHAIN_KEYS):
            yield make_diagnostic("survey.unused_chain_keys", keys=list(keys))


def _summarize_around(chain: pl.DataFrame, name: str, estimate: float, within: Range) -> Quantity:
    if name not in chain.columns:
        return Quantity(name, estimate)
    draws = chain[name].to_numpy()[None]
    row = summarize_draws(name, draws, None, _INTERVALS, independent=True, limits=within)
    return replace_estimate(row, estimate, within)


def _has_nan_draws(chain: pl.DataFrame, name: str) -> bool:
    return name in chain.columns and chain[name].is_nan().any()


def _has_wide_interval(row: Quantity) -> bool:
    if not row.sd or row.lower is None or row.upper is None:
        return False
    return row.upper - row.lower > _MAX_INTERVAL_WIDTH * row.sd


def _is_tail_dependent(measure: Measure, centre: TabulatedDraws) -> bool:
    """Return whether `measure` depends on the tail's shape, where the model replaces the sample."""
    required, start = measure.required_integrals, centre.ranks[0, -1]
    uses_tail = max(required.ranks, default=0.0) > start or max(required.powers, default=0.0) > 0
    return centre.tail_index is not None and (uses_tail or measure.name in ("theil", "ge_1"))
