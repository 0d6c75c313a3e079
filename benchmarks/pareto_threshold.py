"""The default Pareto-tail fit against known truths, with no prior given.

    python benchmarks/pareto_threshold.py [planted] [shapes] [tables] [--samples 60]

`planted` joins a Pareto II to four bulks. `shapes` samples the real shapes of the countries that
`pareto_prior.py` holds out, and `tables` adds each shape's true tax table. Every sample has 10,000
records with unequal weights.
"""

import argparse
from collections.abc import Iterator

import numpy as np
import polars as pl
from pareto_prior import split_shapes
from real_shapes import LOGITS, ShapePopulation
from scipy import stats
from scipy.special import expit

import incomeabc

RECORDS = 10_000
# A bulk, ρ, α, and the density just above the threshold over that just below it.
DESIGNS = {
    "lognormal (the study's)": (stats.lognorm(0.5, scale=np.exp(9.7)), 0.9, 3.0, 0.588),
    "Singh-Maddala": (stats.burr12(2.2, 1.8, scale=3e4), 0.8, 2.5, 1.4),
    "gamma": (stats.gamma(2.5, scale=1e4), 0.96, 2.0, 0.6),
    "Weibull, no jump": (stats.weibull_min(2, scale=3e4), 0.85, 2.5, 1.0),
}
TABLE_RANKS = np.array([0.9, 0.95, 0.98, 0.99, 0.995, 0.999, 0.9999])
EVALUATED_MEASURES = ("gini", "top1_share", "top10_share")
Cases = Iterator[tuple[str, list[ShapePopulation], dict[str, float]]]


def iter_synthetic_cases(samples: int) -> Cases:
    for name, (bulk, rho, alpha, jump) in DESIGNS.items():
        h = bulk.ppf(rho)
        tail = stats.lomax(alpha, h, alpha * (1 - rho) / bulk.pdf(h) / jump)
        above = expit(-LOGITS) / (1 - rho)
        income = np.where(above < 1, tail.isf(above), bulk.ppf(expit(LOGITS)))
        yield name, [ShapePopulation(np.log(income))] * samples, {"rho": rho}


def iter_shape_cases(samples: int) -> Cases:
    for name, held_out_shapes in zip(
        ("survey shapes", "tax shapes"), split_shapes(held_out=True), strict=True
    ):
        indices = np.linspace(0, len(held_out_shapes) - 1, samples).round().astype(int)
        yield name, [held_out_shapes[index].population for index in indices], {}


def build_tax_table(population: ShapePopulation) -> pl.DataFrame:
    thresholds, means = population.to_brackets(TABLE_RANKS)
    return pl.DataFrame({"p": TABLE_RANKS, "y": thresholds, "mean": means})


def fit_samples(populations: list[ShapePopulation], with_tables: bool) -> pl.DataFrame:
    rng, surveys = np.random.default_rng(21), []
    for number, population in enumerate(populations):
        income, weight = (
            population.simulate_survey("clean", RECORDS, rng),
            rng.lognormal(0, 0.4, RECORDS),
        )
        surveys.append(pl.DataFrame({"sample": number, "y": income, "w": weight}))
    spec = {
        "data": {"income": "y", "weight": "w", "by": ["sample"]},
        "model": {"distribution": "bulk-pareto"},
        "sampler": {"J": 2500, "ess": 400},
    }
    frames = {}
    if with_tables:
        tables = (
            build_tax_table(population).with_columns(sample=index)
            for index, population in enumerate(populations)
        )
        frames["table"] = pl.concat(tables)
        keys = {"lower_rank": "p", "lower": "y", "mean": "mean", "trusted_from": 0.9}
        spec["outside"] = {"table": keys}
    return incomeabc.fit(
        spec, data=pl.concat(surveys), outside=frames, jobs=1, quiet=True
    ).summary()


def print_metrics(summary: pl.DataFrame, truths: list[dict[str, float]], names: list[str]) -> None:
    warned = summary.filter(pl.col("status") != "ok")["sample"].n_unique()
    print(f"  {warned} of {len(truths)} warned or failed")
    for name in names:
        rows = summary.filter(quantity=name).drop_nulls("estimate")
        true = np.array(
            [truths[int(index)][name.removeprefix("sample_")] for index in rows["sample"]]
        )
        estimate, lower, upper = rows.select("estimate", "lower", "upper").to_numpy().T
        print(
            f"  {name:20}bias {np.mean(estimate - true):+.4f}",
            f"RMSE {np.sqrt(np.mean((estimate - true) ** 2)):.4f}",
            f"covers {np.mean((lower <= true) & (true <= upper)):.0%}",
            f"width {np.mean(upper - lower):.4f}",
            f"empty {len(truths) - rows.height}",
            sep="  ",
            flush=True,
        )


def main() -> None:
    parts = {
        "planted": iter_synthetic_cases,
        "shapes": iter_shape_cases,
        "tables": iter_shape_cases,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=", ".join(parts))
    parser.add_argument("--samples", type=int, default=60)
    options = parser.parse_args()
    if unknown := set(options.parts) - set(parts):
        parser.error(f"unknown part {unknown.pop()}")
    for part in options.parts or parts:
        for name, populations, true_parameters in parts[part](options.samples):
            print(f"{part}: {name}")
            summary = fit_samples(populations, part == "tables")
            names = [*true_parameters, *EVALUATED_MEASURES, "sample_gini", "sample_top1_share"]
            print_metrics(
                summary, [population.truth | true_parameters for population in populations], names
            )


if __name__ == "__main__":
    main()
