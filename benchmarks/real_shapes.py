"""Real distributions as complete populations, for evaluating methods under misspecification.

Survey shapes are PovcalNet's 100-point Lorenz curves. Tax-based shapes are registers' percentiles
with positive income. The files are in the directory INCOMEABC_REFERENCE_DATA.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import fastexcel
import numpy as np
import polars as pl
from reference_data import get_reference_directory
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import make_smoothing_spline
from scipy.special import expit, logit

LOGITS = np.linspace(-12.0, 30.0, 4201)
CASES = ("clean", "lpu", "gradual")
_SMOOTHING_PENALTY = (
    0.02  # of the spline through log incomes, which removes a survey's sampling noise
)
_MAX_TAIL_SLOPE = 0.8  # the largest slope of a Pareto top, which is a tail index of 1.25


@dataclass(frozen=True)
class EmpiricalShape:
    """A table of groups with positive incomes, poorest first."""

    name: str
    country: str
    kind: str  # "income" or "consumption" for a survey, or "tax"
    share: np.ndarray  # of the population
    mean: np.ndarray
    n: float = np.inf

    @property
    def edges(self) -> np.ndarray:
        return np.r_[0.0, np.cumsum(self.share)[:-1], 1.0]

    @property
    def midpoint_logits(self) -> np.ndarray:
        """The logit of each group's middle rank."""
        return logit(self.edges[1:] - self.share / 2)

    @cached_property
    def population(self) -> ShapePopulation:
        """Log income smoothed against the logit of the rank, with the top group a Pareto."""
        midpoints, logs, start = (
            self.midpoint_logits[:-1],
            np.log(self.mean[:-1]),
            logit(self.edges[-2]),
        )
        spline = make_smoothing_spline(midpoints, logs, lam=_SMOOTHING_PENALTY)
        clipped = np.clip(LOGITS, midpoints[0], midpoints[-1])
        smooth = spline(clipped) + np.maximum(spline(clipped, 1), 0.05) * (LOGITS - clipped)
        threshold = np.interp(start, LOGITS, smooth)
        slope = np.clip(1 - np.exp(threshold) / self.mean[-1], 0.05, _MAX_TAIL_SLOPE)
        depth = np.logaddexp(0, LOGITS) - np.logaddexp(0, start)
        logs = np.where(depth > 0, threshold + slope * depth, smooth)
        return ShapePopulation(
            np.maximum.accumulate(logs) - np.interp(0.0, LOGITS, logs) + np.log(2e4)
        )


@dataclass(frozen=True)
class ShapePopulation:
    log_income: np.ndarray  # at LOGITS

    def quantile(self, ranks):
        return np.exp(np.interp(logit(ranks), LOGITS, self.log_income))

    @cached_property
    def truth(self) -> dict[str, float]:
        ranks, income = expit(LOGITS), np.exp(self.log_income)
        mass = ranks * expit(-LOGITS)
        mass /= mass.sum()
        mean = mass @ income
        below = (np.cumsum(mass * income) - mass * income / 2) / mean
        return {
            "mean": mean,
            "gini": mass @ (income * (2 * ranks - 1)) / mean,
            "top1_share": 1 - np.interp(logit(0.99), LOGITS, below),
            "top10_share": 1 - np.interp(logit(0.9), LOGITS, below),
            "theil": mass @ (income * np.log(income / mean)) / mean,
        }

    def to_brackets(self, ranks) -> tuple[np.ndarray, np.ndarray]:
        """Return the thresholds and means of the brackets that start at `ranks`."""
        amounts = np.exp(self.log_income) * expit(LOGITS) * expit(-LOGITS)
        income_above = -cumulative_trapezoid(amounts[::-1], LOGITS[::-1], initial=0)[::-1]
        above = np.exp(np.interp(logit(ranks), LOGITS[:-1], np.log(income_above[:-1])))
        return self.quantile(ranks), np.diff(above, append=0.0) / -np.diff(ranks, append=1.0)

    def simulate_survey(self, case: str, n: int, rng: np.random.Generator) -> np.ndarray:
        """Return the sorted reported incomes of `n` respondents under `case`, one of CASES."""
        if case == "clean":
            return np.sort(self.quantile(rng.random(n)))
        if case == "lpu":
            income = np.sort(self.quantile(0.995 * rng.random(n)))
            return income - 0.2 * np.maximum(income - self.quantile(0.7), 0.0)
        income = self.quantile(rng.random(2 * n))
        ratio = np.maximum(income / self.quantile(0.9), 1.0)
        return np.sort((income * ratio**-0.15)[rng.random(2 * n) < ratio**-0.5][:n])


def load_survey_shapes() -> list[EmpiricalShape]:
    shapes = []
    table = pl.read_parquet(get_reference_directory() / "pip/povcalnet_lorenz.parquet")
    for (name, country, welfare, n), rows in table.group_by(
        "id", "country", "welfare", "n_obs", maintain_order=True
    ):
        share, amount = (np.diff(rows[column].to_numpy(), prepend=0.0) for column in ("p", "L"))
        # A top group of 2% or more leaves too much of the tail unobserved.
        if share.min() > 0 and share[-1] < 0.02:
            shapes.append(_build_shape(name, country, welfare.lower(), share, amount, n or 5000))
    return shapes


def load_register_shapes() -> list[EmpiricalShape]:
    return [
        _build_shape(name, name[:3], "tax", share, amount)
        for name, share, amount in _iter_registers()
    ]


def load_wid_shapes() -> list[EmpiricalShape]:
    """The World Inequality Database's Brazil and Slovenia, which correct surveys by tax data."""
    shapes = []
    for code, country in (("BR", "BRA"), ("SI", "SVN")):
        table = pl.read_csv(get_reference_directory() / f"wid/WID_data_{code}.csv", separator=";")
        ends = pl.col("percentile").str.extract_groups(r"p(?<low>[\d.]+)p(?<high>[\d.]+)")
        table = table.filter(pl.col("variable").str.contains("^a(pt|fi|di)inc")).with_columns(ends)
        table = table.unnest("percentile").cast({"low": float, "high": float})
        tops = table.filter(pl.col("high") == 100).sort("variable", "year", "low")
        for (variable, year), rows in tops.group_by("variable", "year", maintain_order=True):
            above = np.r_[1 - rows["low"].to_numpy() / 100, 0.0]
            amount = -np.diff(above * np.r_[rows["value"].to_numpy(), 0.0])
            name = f"{country}_{variable[1:6]}_{year}"
            shapes.append(_build_shape(name, country, "tax", -np.diff(above), amount))
    return shapes


def _iter_registers() -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    directory = get_reference_directory() / "registers"
    us = pl.read_parquet(directory / "us_gpercentiles.parquet").sort("income", "year", "p")
    for (income, year), rows in us.group_by("income", "year", maintain_order=True):
        share = np.diff(rows["p"].to_numpy(), append=1.0)
        yield f"USA_{income}_{year}", share, rows["share"].to_numpy()
    uruguay = fastexcel.read_excel(directory / "uruguay_tax_2009_2016.xlsx")
    for year in uruguay.sheet_names:
        count, mean = uruguay.load_sheet(year).to_polars()["N", "bracketavg"].to_numpy().T
        yield f"URY_{year}", count, count * mean
    colombia = fastexcel.read_excel(directory / "colombia_dian_2019.xlsx")
    cells = colombia.load_sheet(0, header_row=None).to_polars()[:, [0, 1, 4]]
    _, count, total = cells.cast(pl.Float64, strict=False).drop_nulls().to_numpy().T
    # Thousandths are merged into percentiles, except for the top ten.
    starts = np.r_[0 : count.size - 10 : 10, count.size - 10 : count.size]
    yield "COL_2019", np.add.reduceat(count, starts), np.add.reduceat(total, starts)
    korea = (directory / "korea_nts_wage_quantiles_cp949.csv").read_text("cp949").splitlines()
    count, total = np.array([line.split(",")[1:3] for line in korea[:0:-1]], dtype=float).T
    yield "KOR_wages", count, total


def _build_shape(name, country, kind, share, amount, n=np.inf) -> EmpiricalShape:
    first = np.flatnonzero(np.r_[True, ~(amount > 0)])[-1]
    share, amount = share[first:], amount[first:]
    return EmpiricalShape(name, country, kind, share / share.sum(), np.sort(amount / share), n)
