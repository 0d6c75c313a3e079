"""Pooling of stored runs into regions and a total, under their `pool` section."""

import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import polars as pl
lazy from matplotlib.figure import Figure

from incomeabc.analysis.pooling.members import TOTAL_LABEL, PopulationTable
from incomeabc.analysis.pooling.plan import plan_pools
from incomeabc.analysis.pooling.pools import PoolFit, build_pool_fits
from incomeabc.analysis.selection import filter_fits, require_single_fit
from incomeabc.data.types import PopulationEntry
from incomeabc.distributions.fitted import FittedDistribution
from incomeabc.errors import InputError, suggest_choice
from incomeabc.execution.options import UnitFilter, parse_unit_filter
from incomeabc.report.layouts.pools import tabulate_pool_units
from incomeabc.report.messages import WARNING, merge_fit_messages
from incomeabc.report.tables import build_tables, render_tables
from incomeabc.results.fit import Fit
from incomeabc.results.request import SummaryRequest
from incomeabc.runs.discovery import select_fits
from incomeabc.runs.run import Run
from incomeabc.spec.files import FileSpec
from incomeabc.spec.load import load_spec
from incomeabc.spec.pool import PoolSpec
lazy from incomeabc.data.population_table import read_population_table
lazy from incomeabc.report.figures.canvas import apply_style
lazy from incomeabc.report.figures.pools import POOL_FIGURES

# These keys may differ between runs. Runs that are pooled must agree on all others.
_PER_RUN_KEYS = (*FileSpec.model_fields, "population", "prices")


def resolve_pool_spec(
    runs: Sequence[Run], populations: Any, keys: Mapping[str, Any], overrides: Sequence[str]
) -> tuple[PoolSpec, list[PopulationEntry], bool]:
    """Return the section, its population table, and whether that lists every unit to pool.

    `populations` is a file or a frame. `keys` and `overrides` replace the keys of `runs`.
    """
    if invalid := next((item for item in overrides if not item.strip().startswith("pool.")), None):
        raise InputError(f"here --set changes only keys of `pool`, and not {invalid}.")
    stored = [item for run in runs if (item := _get_stored_section(run))]
    section, frame = dict(stored[0]) if stored else {}, None
    if populations is not None:
        section = {key: value for key, value in section.items() if key not in _PER_RUN_KEYS}
        # `prices` stays required, since dropping it silently would mix currencies.
        section["prices"] = next(filter(None, (item["prices"] for item in stored)), None)
        if isinstance(populations, str | os.PathLike):
            section["path"] = os.fspath(populations)
        else:
            frame = populations
    loaded = load_spec({"pool": section | dict(keys)}, overrides)
    spec = loaded.spec.pool or PoolSpec()
    stored_specs = [PoolSpec.model_validate(item) for item in stored]
    _require_agreement(stored_specs, spec)
    by = dict.fromkeys(column for run in runs for column in run.manifest.by)
    unread_key = _find_unread_key(next(iter(stored_specs), PoolSpec()), spec, [*by, "run"])
    if populations is not None or (unread_key and spec.path):
        with loaded.locate_errors():
            return spec, read_population_table(spec, by, frame), True
    if unread_key:
        raise InputError(
            f"the run has not read `pool.{unread_key}` as given here. Put it in the spec and run "
            "`fit` again, which fits nothing anew; or give --populations a file with that column."
        )
    paths = {item.path for item in stored_specs}
    is_frame = len(stored_specs) == len(runs) and len(paths) == 1 and all(paths)
    entries = [
        entry if is_frame else replace(entry, key={"run": run.name, **entry.key})
        for run in runs
        for entry in run.manifest.population_table
    ]
    return spec, entries, is_frame


def _get_stored_section(run: Run) -> dict[str, Any] | None:
    if (section := run.manifest.spec.get("pool")) is None:
        return None
    return {**section, "path": [str(run.folder / path) for path in section["path"]]}


def _require_agreement(stored: Sequence[PoolSpec], spec: PoolSpec) -> None:
    for name in (name for name in PoolSpec.model_fields if name not in _PER_RUN_KEYS):
        values = [getattr(item, name) for item in stored]
        if any(item != values[0] for item in values) and getattr(spec, name) == values[0]:
            raise InputError(f"the runs differ in `pool.{name}`. Make their specs agree.")


def _find_unread_key(before: PoolSpec, spec: PoolSpec, by: Sequence[str]) -> str:
    """Return the first key of `spec` that needs a column that the runs did not store, or ""."""
    changed = {
        "path": spec.path != before.path,
        "population": spec.population != before.population
        and (isinstance(spec.population, str) or bool(spec.path)),
        "prices": spec.prices != before.prices,
        "reference.mean": spec.reference is not None
        and spec.reference.mean != (before.reference and before.reference.mean),
    }
    for name, column in spec.labels.items():
        section = "levels" if name in spec.levels else "within"
        changed[f"{section}.{name}"] = name not in by and before.labels.get(name) != column
    return next((key for key, is_new in changed.items() if is_new), "")


class Pools:
    """The pools of some runs: one for all the units and one for each region, in each year.

    `incomeabc.pool` makes them. The examples use the `pools` of that function's example.
    """

    def __init__(
        self,
        runs: Sequence[Run],
        only: UnitFilter = (),
        populations: Any = None,
        keys: Mapping[str, Any] | None = None,
        overrides: Sequence[str] = (),
    ) -> None:
        self._runs = runs  # keeps the temporary directories of unsaved runs alive
        requested = dict(parse_unit_filter(only))
        self._pool_filter = {"pool": requested.pop("pool")} if "pool" in requested else {}
        fits = select_fits(runs, requested)
        selected_runs = [run for run in runs if run.selected]
        spec, entries, is_frame = resolve_pool_spec(
            selected_runs, populations, keys or {}, overrides
        )
        population_table = PopulationTable(
            entry
            for entry in entries
            if all(entry.key[name] in requested[name] for name in requested.keys() & entry.key)
        )
        self._plans = plan_pools(fits, spec, population_table, is_frame)

    @cached_property
    def fits(self) -> list[PoolFit]:
        return self._compute_fits(SummaryRequest())

    def fits_for(self, request: SummaryRequest) -> list[PoolFit]:
        return self.fits if request == SummaryRequest() else self._compute_fits(request)

    def summary(
        self,
        quantities: Sequence[str] = (),
        *,
        level: float = SummaryRequest.level,
        interval: str | None = None,
        poverty_line: float | None = None,
    ) -> pl.DataFrame:
        """One row per pool and quantity, as `summarize --pool` prints them.

        Args:
            quantities: Any measures or splits, such as `ge_2_between`; by default the usual ones.
            level: The intervals' probability.
            interval: `equal-tailed`, the default, or `hpd`.
            poverty_line: One line for all, in the pool's amounts.

        Example:
            >>> pools.summary(["gini", "theil_between"])["quantity"].to_list()
            ['gini', 'theil_between']
        """
        request = SummaryRequest.parse_options(quantities, level, interval, poverty_line)
        fits = self.fits_for(request)
        _emit_warnings(fits)
        return build_tables(fits, "tidy")[0].frame()

    def units(
        self, *, level: float = SummaryRequest.level, poverty_line: float | None = None
    ) -> pl.DataFrame:
        """Each unit's shares of the poor and of the top, and the ranks of its percentiles.

        Args:
            level, poverty_line: As for `summary`.

        Example:
            >>> pools.units().height
            4
        """
        fits = self.fits_for(SummaryRequest.parse_options((), level, None, poverty_line))
        _emit_warnings(fits)
        return tabulate_pool_units(fits).frame(split=True)

    def distribution(self, pool: str = TOTAL_LABEL, **key: object) -> FittedDistribution:
        """One pool's distribution. Its warnings are raised again.

        Args:
            pool: `all`, or a label such as `region=south`.
            **key: The values of `within`, such as `year=2018`, and perhaps one of a level.

        Example:
            >>> pools.distribution().lorenz(0.5) < 0.5
            True
        """
        for level in key.keys() & self._plans[0].spec.levels.keys():
            pool = f"{level}={key.pop(level)}"
        requested = parse_unit_filter({**key, "pool": pool})
        fit = require_single_fit(filter_fits(self.fits, requested, "the pools"))
        _emit_warnings([fit])
        return fit.load_distribution()

    def plot(self, figure: str = "densities") -> Figure:
        """One of the report's figures, as a matplotlib figure.

        Args:
            figure: `densities`, stacked by region, or `split`, within and between units.

        Example:
            >>> pools.plot().savefig("densities.pdf")
        """
        if figure not in POOL_FIGURES:
            raise InputError(f"unknown figure '{figure}'. {suggest_choice(figure, POOL_FIGURES)}")
        with apply_style():
            if plot := POOL_FIGURES[figure](self.fits):
                return plot.figure
        raise InputError(f"these pools have no {figure} figure, since they lack its measures.")

    def __repr__(self) -> str:
        return render_tables(self.fits, "pools").decode()

    def _compute_fits(self, request: SummaryRequest) -> list[PoolFit]:
        return filter_fits(build_pool_fits(self._plans, request), self._pool_filter, "--only")


def _emit_warnings(fits: Sequence[Fit]) -> None:
    for message in merge_fit_messages(fits, notes=False):
        unlabelled = message._replace(kind="") if message.kind == WARNING else message
        warnings.warn(str(unlabelled), stacklevel=3)
