"""The 127 generalised percentiles: a row for each, or in the World Inequality Database's layout."""

import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import polars as pl

from incomeabc.distributions.curves import AMOUNT_STATISTICS, PERCENTILE_STATISTICS, STANDARD_RANKS
from incomeabc.distributions.ensemble import NoDistributionError
from incomeabc.measures.summary import Quantity
from incomeabc.report.table import Cell, Column, Row, Table, build_row, to_interval_cell
from incomeabc.results.fit import Fit, add_interval_suffix

_PERCENTS = [f"{100 * rank:g}" for rank in (*STANDARD_RANKS, 1)]
_BRACKETS = [f"p{low}p{high}" for low, high in pairwise(_PERCENTS)]
_TOPS = [f"p{low}p100" for low in _PERCENTS[:-1]]
# By the first letter of a WID variable: the statistic for a bracket and for a top group.
_WID_STATISTICS = {
    "t": ("threshold", "threshold"),
    "a": ("bracket_mean", "top_mean"),
    "s": ("bracket_share", "top_share"),
    "b": (None, "inverted_pareto"),
}
_WID_COLUMNS = (
    *(Column(name, text=True) for name in ("country", "variable", "percentile", "year")),
    Column("value", decimals=4),
    *(Column(name, text=True) for name in ("age", "pop")),
    *(Column(name, decimals=4) for name in ("lower", "upper")),
)
_WID_CODE = re.compile(r"[a-z]([a-z]{5}([0-9]{3})([a-z]))")  # such as sptinc992j
_DATE = re.compile("year|wave", re.IGNORECASE)
_EXTRAPOLATION_NOTE = (
    "Brackets finer than the data, such as the top 0.01% of a survey, rest on the model alone."
)
_NO_SCALE_NOTE = "A fit of shares alone has no thresholds or means."
_NO_YEAR_NOTE = "The year is 0 where no `by` column named as a year or a wave holds a whole number."


class _WidName(NamedTuple):
    country: str
    year: str
    series: str = "incom"  # a variable's code, less its first letter
    age: str | None = None
    pop: str | None = None


def tabulate_percentiles(fits: Sequence[Fit]) -> Table:
    frames, notes = _compute_percentiles(fits)
    columns = [Column("percentile", text=True), Column("rank", decimals=5)]
    columns += [
        Column(name, name.replace("_", "\n"), 0 if name in AMOUNT_STATISTICS else 4)
        for name in PERCENTILE_STATISTICS
    ]
    rows = []
    for fit, frame in frames:
        for bracket, row in zip(_BRACKETS, frame.iter_rows(named=True), strict=True):
            cells = [to_interval_cell(_extract_quantity(row, n)) for n in PERCENTILE_STATISTICS]
            rows.append(build_row(fit, [bracket, row["rank"], *cells]))
    table = Table.from_fits(add_interval_suffix("Percentiles", fits), columns, rows, fits)
    return replace(table, notes=notes)


def tabulate_wid(fits: Sequence[Fit]) -> Table:
    frames, notes = _compute_percentiles(fits)
    varying = [name for name in ("run", "model") if len({getattr(f, name) for f in fits}) > 1]
    rows = []
    for fit, frame in frames:
        name = _build_wid_name(fit, varying)
        notes += [_NO_YEAR_NOTE] * (name.year == "0")
        for letter, group, quantity in _iter_wid_values(frame):
            if quantity.estimate is not None:
                cells: list[Cell] = [name.country, letter + name.series, group, name.year]
                cells += [quantity.estimate, name.age, name.pop, quantity.lower, quantity.upper]
                rows.append(Row({}, {}, cells, fit.status))
    title = add_interval_suffix("Percentiles in WID's layout,", fits)
    notes = list(dict.fromkeys(notes))
    return Table(title, _WID_COLUMNS, rows, notes=notes, has_status=False, separator=";")


def _compute_percentiles(fits: Sequence[Fit]) -> tuple[list[tuple[Fit, pl.DataFrame]], list[str]]:
    """Return each finished fit's percentiles, and notes on omissions and warnings."""
    frames, notes = [], [_EXTRAPOLATION_NOTE]
    for fit in (fit for fit in fits if fit.result):
        distribution = replace(fit.load_distribution(), intervals=fit.intervals)
        try:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", UserWarning)
                frames.append((fit, distribution.percentiles(interval=True)))
        except NoDistributionError as error:
            notes.append(f"Left out, since {error}")
            continue
        notes += [str(warning.message) for warning in caught if warning.category is UserWarning]
        notes += [_NO_SCALE_NOTE] * (not distribution.has_scale)
    return frames, list(dict.fromkeys(notes))


def _build_wid_name(fit: Fit, varying: Sequence[str]) -> _WidName:
    """Build the WID identifiers. Other labels go in `country`, since WID has no field for them."""
    key = dict(fit.key)
    dates = (name for name in key if _DATE.search(name) and key[name].isdecimal())
    year = key.pop(next(dates, ""), "0")
    series: Sequence[str] = ()
    if code := _WID_CODE.fullmatch(key.get("variable", "")):
        series = code.groups()
        del key["variable"]
    labels = [*key.values(), *(getattr(fit, name) for name in varying)]
    return _WidName("-".join(labels) or fit.run, year, *series)


def _iter_wid_values(frame: pl.DataFrame) -> Iterator[tuple[str, str, Quantity]]:
    """Yield each variable's first letter, percentile group and quantity."""
    for letter, (bracket_name, top_name) in _WID_STATISTICS.items():
        for bracket, top, row in zip(_BRACKETS, _TOPS, frame.iter_rows(named=True), strict=True):
            if bracket_name and bracket != top:
                yield letter, bracket, _extract_quantity(row, bracket_name)
            yield letter, top, _extract_quantity(row, top_name)


def _extract_quantity(row: Mapping[str, Any], name: str) -> Quantity:
    return Quantity(name, row[name], lower=row[f"{name}_lower"], upper=row[f"{name}_upper"])
