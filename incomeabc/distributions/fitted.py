"""`FittedDistribution`: a fit's curves and measures, as estimates, intervals or draws."""

import html
import math
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from numpy.typing import ArrayLike

from incomeabc.distributions.curves import (
    AMOUNT_STATISTICS,
    STANDARD_RANKS,
    CurveEstimator,
    CurveName,
)
from incomeabc.distributions.draws import DistributionDraws
from incomeabc.distributions.ensemble import (
    ScalarDraws,
    ScaledEnsemble,
    compute_missing_share,
    recompute_row,
    scale_measures,
    select_thinned_indices,
)
from incomeabc.distributions.measure_source import MeasureSource
from incomeabc.errors import InputError, SpecError
from incomeabc.measures.catalogue import parse_measure
from incomeabc.measures.summary import (
    Intervals,
    Quantity,
    format_missing_note,
    has_normal_interval,
)
from incomeabc.numerics.arrays import Floats

_DISPLAYED_MEASURES = ("mean", "median", "gini", "top10_share", "top1_share", "headcount")


def _iter_display_rows(rows: Mapping[str, Quantity]) -> Iterator[tuple[str, str, str]]:
    for name in _DISPLAYED_MEASURES:
        if (row := rows.get(name)) and row.estimate is not None:
            style = ",.4f" if abs(row.estimate) < 10 else ",.1f"
            bounds = "" if row.lower is None else f"[{row.lower:{style}}; {row.upper:{style}}]"
            yield name, f"{row.estimate:{style}}", bounds


class Estimate(NamedTuple):
    """Numbers, or arrays in the shape of the points.

    Attributes:
        estimate: The fit's estimate.
        lower, upper: The interval's bounds, which are NaN where a fit has none.
    """

    estimate: Any
    lower: Any
    upper: Any


@dataclass(frozen=True, eq=False, repr=False)
class FittedDistribution(MeasureSource):
    """The distribution of incomes that one fit gives, with its uncertainty.

    `Run.distribution` makes one. Each curve and measure comes in three forms: the estimate; with
    `interval=True`, or a level such as `interval=0.9`, an `Estimate` that adds pointwise bounds;
    and with `draws=True` a row per draw. Draws are equally likely, and a row is the same
    distribution in every call.

    Attributes:
        title: The unit and the model.
        has_scale: False for a fit of shares alone, whose incomes are multiples of the mean.
        poverty_line: The line that the fit was made with, if any.

    Example:
        >>> d = run.distribution(country="Peru")
        >>> gini = d.measure("gini", interval=True)
        >>> round(gini.estimate, 2), gini.lower < gini.estimate < gini.upper
        (0.44, True)
    """

    max_draws: int = 2000

    def quantile(
        self, ranks: ArrayLike, *, interval: bool | float = False, draws: bool = False
    ) -> Any:
        """The income below which each share of people lies.

        Args:
            ranks: A number or an array, from 0 to 1.
            interval: True or a level, for an `Estimate` with bounds.
            draws: True for a row per draw.

        Example:
            >>> d = run.distribution(country="Peru")
            >>> d.quantile([0.5, 0.99], draws=True).shape
            (500, 2)
        """
        self._warn_if_relative()
        intervals = self._resolve_intervals(interval, draws)
        return self._evaluate_curve("quantile", _parse_ranks(ranks), intervals, draws)

    def cdf(
        self, incomes: ArrayLike, *, interval: bool | float = False, draws: bool = False
    ) -> Any:
        """The share of people at or below each income.

        Args:
            incomes: A number or an array, in the data's currency.
            interval: True or a level, for an `Estimate` with bounds.
            draws: True for a row per draw.

        Example:
            >>> d = run.distribution(country="Peru")
            >>> round(d.cdf(d.quantile(0.25)), 2)
            0.25
        """
        self._warn_if_relative()
        intervals = self._resolve_intervals(interval, draws)
        return self._evaluate_curve("cdf", _parse_numbers(incomes, "incomes"), intervals, draws)

    def pdf(
        self, incomes: ArrayLike, *, interval: bool | float = False, draws: bool = False
    ) -> Any:
        """The density at each income. An atom, such as those with no income, shows only in `cdf`.

        Args:
            incomes: A number or an array, in the data's currency.
            interval: True or a level, for an `Estimate` with bounds.
            draws: True for a row per draw.

        Example:
            >>> run.distribution(country="Peru").pdf([-10, 200]).round(3).tolist()
            [0.0, 0.002]
        """
        self._warn_if_relative()
        intervals = self._resolve_intervals(interval, draws)
        return self._evaluate_curve("pdf", _parse_numbers(incomes, "incomes"), intervals, draws)

    def lorenz(
        self, ranks: ArrayLike, *, interval: bool | float = False, draws: bool = False
    ) -> Any:
        """The share of all income that the people below each rank hold.

        Args:
            ranks: A number or an array, from 0 to 1.
            interval: True or a level, for an `Estimate` with bounds.
            draws: True for a row per draw.

        Example:
            >>> run.distribution(country="Peru").lorenz([0, 0.5, 1]).round(2).tolist()
            [0.0, 0.21, 1.0]
        """
        intervals = self._resolve_intervals(interval, draws)
        return self._evaluate_curve("lorenz", _parse_ranks(ranks), intervals, draws)

    def percentiles(self, *, interval: bool | float = False) -> pl.DataFrame:
        """The 127 generalised percentiles of the World Inequality Database, a row for each.

        After the lower `rank` come `threshold`, `bracket_mean`, `top_mean`, `bracket_share`,
        `top_share` and `inverted_pareto`, which is the top's mean over its threshold. A figure
        that does not exist is null, as are the amounts of a fit of shares alone.

        Args:
            interval: True or a level, for columns such as `top_share_lower` and `top_share_upper`.

        Example:
            >>> table = run.distribution(country="Peru").percentiles()
            >>> table.height, table["rank"][-1], round(table["top_share"][50], 2)
            (127, 0.99999, 0.79)
        """
        columns = {"rank": STANDARD_RANKS}
        intervals = self._resolve_intervals(interval, False)
        for name, rows in self._curve_estimator.estimate_percentiles(intervals).items():
            values = rows if self.has_scale or name not in AMOUNT_STATISTICS else rows * np.nan
            columns |= dict(zip((name, f"{name}_lower", f"{name}_upper"), values, strict=False))
        return pl.DataFrame(columns).fill_nan(None)

    def measure(
        self,
        name: str,
        *,
        poverty_line: float | None = None,
        interval: bool | float = False,
        draws: bool = False,
    ) -> Any:
        """Any measure, with the estimate and interval that `Run.summary` gives it.

        One that does not exist is NaN, with a warning. One that the fit cannot give raises
        InputError.

        Args:
            name: Such as `gini`, `top1_share` or `atkinson_0.25`.
            poverty_line: In the data's currency; by default the fit's own.
            interval: True or a level, for an `Estimate` with bounds.
            draws: True for a value per draw.

        Example:
            >>> d = run.distribution(country="Peru")
            >>> round(d.measure("headcount", poverty_line=100), 2)
            0.12
        """
        intervals = self._resolve_intervals(interval, draws)
        line = poverty_line or self.poverty_line
        if poverty_line is not None and not 0 < poverty_line < math.inf:
            raise InputError(f"the poverty line must be a positive amount, not {poverty_line:g}.")
        try:
            measure = parse_measure(name)
        except SpecError as error:
            raise InputError(error.message) from None
        if draws and self._is_applicable(measure, line) and self.batch.can_compute(measure):
            return self.batch.compute_measures([measure], line)[name]
        row = self.rows[name] if self.has_row(measure, line) and not draws else None
        source: ScalarDraws | Quantity | None = row
        is_ready = row and (intervals in (None, self.intervals) or row.lower is None)
        if row is None or not (is_ready or has_normal_interval(row)):
            source = self.estimate_measures([measure], line).get(name)
        if source is None:
            reason = self.explain_unavailable(measure, line)
            raise InputError(f"{self.title} gives no {name}: {reason}.")
        if draws and isinstance(source, ScalarDraws):
            values = source.values.ravel()
            return values[select_thinned_indices(values.size, self.max_draws, source.weights)]
        if row is None or not is_ready:
            row = recompute_row(name, row, source, intervals or self.intervals, self.rows)
        if share := compute_missing_share(source):
            warnings.warn(format_missing_note(name, share), stacklevel=2)
        cells = np.array([row.estimate, row.lower, row.upper], dtype=float).tolist()
        return Estimate(*cells) if intervals else cells[0]

    def sample(self, size: int, seed: int | None = None, *, draws: bool = False) -> Floats:
        """Random incomes. They follow `cdf`, and so mix the draws.

        Args:
            size: How many.
            seed: The same seed gives the same incomes.
            draws: True for a row of that size from each draw.

        Example:
            >>> run.distribution(country="Peru").sample(1000, seed=1).shape
            (1000,)
        """
        if not isinstance(size, int | np.integer) or size < 0:
            raise InputError(f"`size` must be a non-negative integer, not {size!r}.")
        self._warn_if_relative()
        rng = np.random.default_rng(seed)
        if draws:
            return self.batch.quantile(rng.random((len(self.batch), size)))
        count = len(self.centre)
        incomes = self.centre.quantile(rng.random((count, -(-size // count))))
        return rng.choice(incomes.ravel(), size, replace=False)

    def with_draws(self, most: int) -> FittedDistribution:
        """The same distribution, with its curves computed from at most so many draws.

        Args:
            most: 2,000 at first. Fewer are quicker, and more have less Monte Carlo error.

        Example:
            >>> run.distribution(country="Peru").with_draws(50).cdf([100], draws=True).shape
            (50, 1)
        """
        if not isinstance(most, int | np.integer) or most < 1:
            raise InputError(f"the number of draws must be a positive integer, not {most!r}.")
        return replace(self, load=lambda: self.ensemble, max_draws=most)

    def scaled(self, factor: float) -> FittedDistribution:
        """The distribution with every income, and its poverty line, multiplied by a factor.

        Args:
            factor: Such as one over a PPP or a price index.

        Example:
            >>> d = run.distribution(country="Peru")
            >>> round(d.scaled(12).measure("mean") / d.measure("mean"))
            12
        """
        if not 0 < factor < math.inf:
            raise InputError(f"incomes can be scaled by a positive factor, not by {factor:g}.")
        if not self.has_scale:
            raise InputError(f"{self.title} uses shares alone, and has no amounts to convert.")
        if factor == 1:
            return self
        return replace(
            self,
            load=lambda: ScaledEnsemble(self.ensemble, factor),
            poverty_line=self.poverty_line and self.poverty_line * factor,
            rows=scale_measures(self.rows, factor),
            stored_draws=scale_measures(self.stored_draws, factor),
        )

    @property
    def batch(self) -> DistributionDraws:
        """The equally weighted draws."""
        return self._curve_estimator.draws

    @property
    def centre(self) -> DistributionDraws:
        """The draws whose mean is the estimate of a curve."""
        return self._curve_estimator.central_draws

    def __repr__(self) -> str:
        rows = _iter_display_rows(self.rows)
        lines = ["  {:<12} {:>10} {}".format(*cells).rstrip() for cells in rows]
        return "\n".join([f"FittedDistribution of {self.title}", *lines])

    def _repr_html_(self) -> str:
        rows = [("", "estimate", "95% interval"), *_iter_display_rows(self.rows)]
        body = "".join("<tr><th>{}</th><td>{}</td><td>{}</td></tr>".format(*row) for row in rows)
        return f"<table><caption>{html.escape(self.title)}</caption>{body}</table>"

    def _resolve_intervals(self, interval: bool | float, draws: bool) -> Intervals | None:
        """Return the requested intervals, if any. Warn if they or the draws are unreliable."""
        warning = self._draws_warning if draws else interval and self.ensemble.interval_warning
        if warning:
            warnings.warn(f"{self.title}: {warning}", stacklevel=3)
        if interval is False:
            return None
        if draws:
            raise InputError("ask for an `interval` or for `draws`, not both.")
        if interval is not True and not 0 < interval < 1:
            raise InputError(f"`interval` is True or a level such as 0.9, not {interval}.")
        return self.intervals if interval is True else self.intervals._replace(level=interval)

    def _evaluate_curve(
        self, curve: CurveName, points: Floats, intervals: Intervals | None, draws: bool
    ) -> Any:
        if draws:
            values = getattr(self.batch, curve)(points.ravel())
            return values.reshape(len(values), *points.shape)
        rows = self._curve_estimator.estimate_curve(curve, points.ravel(), intervals)
        shaped = [row.reshape(points.shape) if points.ndim else row.item() for row in rows]
        return Estimate(*shaped) if intervals else shaped[0]

    @cached_property
    def _curve_estimator(self) -> CurveEstimator:
        return CurveEstimator(self.ensemble, self.max_draws)

    @cached_property
    def _draws_warning(self) -> str:
        return self.ensemble.check_draws(self.batch)

    def _warn_if_relative(self) -> None:
        if not self.has_scale:
            message = "the fit uses shares alone, so incomes are multiples of the survey's mean."
            warnings.warn(f"{self.title}: {message}", stacklevel=3)


def _parse_numbers(values: ArrayLike, parameter: str) -> Floats:
    try:
        numbers = np.asarray(values, dtype=float)
    except TypeError, ValueError:
        raise InputError(f"{parameter} must be a number or an array of numbers.") from None
    if np.isnan(numbers).any():
        raise InputError(f"some {parameter} are missing (NaN). Leave them out.")
    return numbers


def _parse_ranks(values: ArrayLike) -> Floats:
    ranks = _parse_numbers(values, "ranks")
    if invalid := ranks[(ranks < 0) | (ranks > 1)][:1].tolist():
        raise InputError(f"a rank is a fraction from 0 to 1, such as 0.99, not {invalid[0]:g}.")
    return ranks
