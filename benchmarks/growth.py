"""Coverage of the incidence curve's bands and of the poverty split, on Spain's real shapes.

    INCOMEABC_REFERENCE_DATA=... python benchmarks/growth.py [PAIRS]

The populations are the persons of the 2008 and 2014 waves, with each income blurred by 1% so that
households are not atoms. Each pair of samples is fitted as records, and as deciles.
"""

import sys
from pathlib import Path

import numpy as np
import polars as pl
from reference_data import get_reference_directory

import incomeabc
from incomeabc.growth.poverty import PovertyChange

YEARS, SIZE, POPULATION, LINE = (2008, 2014), 5000, 2_000_000, 8000.0
RANKS = np.arange(5, 96) / 100


def load_population(directory: Path, year: int, rng: np.random.Generator) -> np.ndarray:
    def read_columns(part: str, *columns: str) -> pl.DataFrame:
        text = pl.read_csv(
            directory / f"silc/esudb{year % 100:02}{part}.csv.gz", infer_schema=False
        )
        return text.select(pl.col(*columns).str.strip_chars().cast(float))

    households = read_columns("h", "HB030", "vhRentaa", "HX240", "HX040")
    joined = households.join(read_columns("d", "DB030", "DB090"), left_on="HB030", right_on="DB030")
    joined = joined.sort("HB030")
    incomes = (joined["vhRentaa"] / joined["HX240"]).to_numpy()
    weights = (joined["DB090"] * joined["HX040"]).to_numpy()
    persons = rng.choice(incomes, POPULATION, p=weights / weights.sum())
    return persons * rng.lognormal(0, 0.01, POPULATION)


def compute_true_decomposition(before: np.ndarray, after: np.ndarray) -> list[float]:
    ratio = after.mean() / before.mean()
    start, grown, end, redistributed = (
        np.mean(incomes < LINE) for incomes in (before, before * ratio, after, after / ratio)
    )
    growth, redistribution = grown - start, redistributed - start
    half = (end - start - growth - redistribution) / 2
    return [end - start, growth, redistribution, 2 * half, growth + half, redistribution + half]


def fit_distribution(sample: np.ndarray, form: str) -> incomeabc.FittedDistribution:
    spec: dict[str, object] = {"measures": {"poverty_line": LINE}}
    if form == "records":
        # `direct` gives the same draws as the default method, without fitting a family.
        spec |= {"data": {"income": "y"}, "sampler": {"method": "direct"}}
    else:
        spec |= {"data": {"mean": "y", "n": SIZE}}
        sample = np.sort(sample).reshape(10, -1).mean(axis=1)
    return incomeabc.fit(spec, data={"y": sample}, quiet=True).distribution()


def main(pairs: int = 200) -> None:
    rng = np.random.default_rng(1)
    directory = get_reference_directory()
    before, after = (load_population(directory, year, rng) for year in YEARS)
    growth = np.quantile(after, RANKS) / np.quantile(before, RANKS) - 1
    parts = compute_true_decomposition(before, after)
    names = ["pointwise", "pointwise, all at once", "simultaneous", *PovertyChange._fields]
    coverage: dict[str, list[list[float]]] = {"records": [], "deciles": []}
    for _ in range(pairs):
        samples = [rng.choice(incomes, SIZE) for incomes in (before, after)]
        for form, rows in coverage.items():
            first, second = (fit_distribution(sample, form) for sample in samples)
            curve = incomeabc.growth_incidence(first, second, RANKS)
            split = incomeabc.poverty_change(first, second)
            pointwise = (curve.lower <= growth) & (growth <= curve.upper)
            band = (curve.band_lower <= growth) & (growth <= curve.band_upper)
            inside = [p.lower <= true <= p.upper for p, true in zip(split, parts, strict=True)]
            rows.append([pointwise.mean(), pointwise.all(), band.all(), *inside])
    print(f"Coverage of 95% bounds in {pairs} pairs of samples of {SIZE:,}")
    for form, rows in coverage.items():
        for name, share in zip(names, np.mean(rows, axis=0), strict=True):
            print(f"{form:8} {name:24} {share:.1%}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
