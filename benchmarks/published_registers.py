"""Tax registers at fine ranks, including zeros and losses, and tabulations derived from them.

The files are in the directory INCOMEABC_REFERENCE_DATA. The World Inequality Database built its
Brazil and Slovenia series by generalised Pareto interpolation, so those two favour that method.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import fastexcel
import numpy as np
import polars as pl
from reference_data import get_reference_directory
from scipy.interpolate import CubicSpline

from incomeabc.data.types import Brackets, Groups
from incomeabc.distributions.ensemble import get_evenly_spaced_indices

_BOUNDS = np.array([0.25, 0.5, 0.75, 1, 1.5, 2, 4, 8])  # of fixed brackets, over the mean


class TaxRegister(NamedTuple):
    name: str
    ranks: np.ndarray  # increasing and positive
    thresholds: np.ndarray
    top_shares: np.ndarray
    mean: float

    @property
    def country(self) -> str:
        return self.name[:3]

    @property
    def series(self) -> str:
        """The country and the kind of income."""
        return self.name.rpartition("_")[0]

    def find_nearest_indices(self, ranks) -> np.ndarray:
        return np.abs(self.ranks - np.array(ranks)[:, None]).argmin(axis=1)

    def to_groups(self, ranks) -> Groups:
        """Tabulate thresholds and means at `ranks`, merging groups with zero income."""
        indices = np.unique(self.find_nearest_indices(ranks))
        indices = indices[np.diff(self.thresholds[indices], append=np.inf) > 0]
        shares = -np.diff(np.r_[1.0, self.top_shares[indices], 0.0])
        population_shares = np.diff(np.r_[0.0, self.ranks[indices], 1.0])
        return Groups(population_shares, shares, self.mean, self.thresholds[indices])

    def to_brackets(self) -> Brackets:
        """Tabulate counts and means between bounds near fixed multiples of the mean."""
        groups = self.to_groups(np.interp(_BOUNDS * self.mean, self.thresholds, self.ranks))
        lowest = 0.0 if groups.means[0] >= 0 else -np.inf
        return Brackets(groups.population_share, np.r_[lowest, groups.upper, np.inf], groups.means)


_FOUR_RANKS = (0.1, 0.5, 0.9, 0.99)
TABULATIONS = {
    "four-ranks": lambda register: register.to_groups(_FOUR_RANKS),
    "means-only": lambda register: replace(register.to_groups(_FOUR_RANKS), upper=None),
    "brackets": TaxRegister.to_brackets,
    "counts-and-mean": lambda register: replace(
        register.to_brackets(), means=None, overall_mean=register.mean
    ),
    "top-only": lambda register: register.to_groups((0.9, 0.98, 0.995)),
    "deciles": lambda register: register.to_groups(np.arange(1, 10) / 10),
}


def load_registers(max_years: int | None = None, surveys: bool = False) -> list[TaxRegister]:
    """Load at most `max_years` evenly spaced years of each series.

    With `surveys`, load PovcalNet's curves instead.
    """
    by_series: dict[str, list[TaxRegister]] = {}
    for register in (
        _iter_surveys()
        if surveys
        else (*_iter_us_registers(), *_iter_tax_office_registers(), *_iter_wid_registers())
    ):
        by_series.setdefault(register.series, []).append(register)
    return [
        years[index]
        for years in by_series.values()
        for index in get_evenly_spaced_indices(len(years), min(max_years or len(years), len(years)))
    ]


def _iter_us_registers() -> Iterator[TaxRegister]:
    table = pl.read_parquet(get_reference_directory() / "registers/us_gpercentiles.parquet")
    table = table.filter(pl.col("p") > 0).sort("income", "year", "p")
    for (income, year), rows in table.group_by("income", "year", maintain_order=True):
        columns = rows["p", "threshold", "topshare"].to_numpy().T
        yield TaxRegister(f"USA_{income}_{year}", *columns, rows["average"][0])


def _iter_tax_office_registers() -> Iterator[TaxRegister]:
    directory = get_reference_directory() / "registers"
    uruguay = fastexcel.read_excel(directory / "uruguay_tax_2009_2016.xlsx")
    for year in uruguay.sheet_names:
        ranks, lower, mean = uruguay.load_sheet(year).to_polars()["p", "thr", "bracketavg"]
        count, mean = np.diff(ranks, append=1.0), mean.to_numpy()
        # Cells with zero income have dummy thresholds, as does the first with positive income.
        lower = np.where(np.r_[0.0, mean[:-1]] > 0, lower, 0.0)
        yield _build_register(f"URY_{year}", count, count * mean, lower)
    colombia = fastexcel.read_excel(directory / "colombia_dian_2019.xlsx")
    cells = colombia.load_sheet(0, header_row=None).to_polars()[:, [0, 1, 2, 4]]
    _, count, lower, total = cells.cast(pl.Float64, strict=False).drop_nulls().to_numpy().T
    yield _build_register("COL_2019", count, total, lower)
    korea = (directory / "korea_nts_wage_quantiles_cp949.csv").read_text("cp949").splitlines()
    count, total = np.array([line.split(",")[1:3] for line in korea[:0:-1]], dtype=float).T
    yield _build_register("KOR_wages", count, total)


def _iter_surveys() -> Iterator[TaxRegister]:
    table = pl.read_parquet(get_reference_directory() / "pip/povcalnet_lorenz.parquet")
    for (welfare, name), rows in table.group_by("welfare", "id", maintain_order=True):
        count, total = (np.diff(rows[column].to_numpy(), prepend=0.0) for column in ("p", "L"))
        if count.min() > 0 and count.max() < 0.015 and (np.diff(total / count) > 0).all():
            yield _build_register(f"{welfare}_{name.replace('_', '')}", count, total)


def _iter_wid_registers() -> Iterator[TaxRegister]:
    for code, country in (("BR", "BRA"), ("SI", "SVN")):
        table = pl.read_csv(get_reference_directory() / f"wid/WID_data_{code}.csv", separator=";")
        tops = table.filter(pl.col("variable").str.contains("^[at](pt|fi|di)inc")).select(
            "year",
            "value",
            kind=pl.col("variable").str.head(1),
            concept=pl.col("variable").str.slice(1, 5),
            rank=pl.col("percentile").str.extract(r"p([\d.]+)p100").cast(float) / 100,
        )
        tops = tops.drop_nulls().pivot("kind", values="value").sort("concept", "year", "rank")
        for (concept, year), rows in tops.group_by("concept", "year", maintain_order=True):
            ranks, lower, above = rows["rank", "t", "a"].to_numpy().T
            shares = (1 - ranks) * above / above[0]
            yield TaxRegister(
                f"{country}_{concept}_{year}", ranks[1:], lower[1:], shares[1:], above[0]
            )


def _build_register(name, count, total, lower=None) -> TaxRegister:
    """Build a register from cells.

    If `lower` is None, thresholds come from a spline's slope through the income above each rank.
    """
    if lower is None:
        count_above, income = np.cumsum(count[::-1])[::-1], np.cumsum(total[::-1])[::-1]
        slope = CubicSpline(-np.log(count_above), -np.log(income))(-np.log(count_above), 1)
        means = total / count
        lower = np.clip(slope * income / count_above, np.r_[-np.inf, means[:-1]], means)
    ranks, below = np.cumsum(count)[:-1] / count.sum(), np.cumsum(total)[:-1] / total.sum()
    return TaxRegister(name, ranks, lower[1:], 1 - below, total.sum() / count.sum())
