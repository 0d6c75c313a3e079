"""The correction for the missing rich, on real shapes that it did not assume.

    python benchmarks/missing_rich.py [TRIAL ...] [--every N] [--jobs N]

Each population gives one sample of 10,000 in each case of `real_shapes.CASES`. The prior on shapes
is refitted without the population's country. External statistics are true, with an sd of 1% for
the mean and 3% for the top share. `sampler.ess` is 200. A trial takes 3 to 12 CPU minutes.
"""

import argparse
from collections import defaultdict
from functools import cache

import numpy as np
import polars as pl
from joblib import Parallel, delayed
from missing_rich_shapes import ShapeTrainingSet
from real_shapes import (
    CASES,
    EmpiricalShape,
    load_register_shapes,
    load_survey_shapes,
    load_wid_shapes,
)
from threadpoolctl import threadpool_limits

from incomeabc.data.types import Groups, Microdata, Unit
from incomeabc.measures.sample import Sample
from incomeabc.methods.anchored.estimator import AnchoredEstimator
from incomeabc.methods.registry import make_estimator
from incomeabc.spec.root import Spec

N = 10_000
REGISTERS = ("USA", "URY", "COL", "KOR")
# The manually set constants were tuned on these countries only.
TUNING_COUNTRIES = {
    "ARG",
    "BRA",
    "CYP",
    "ECU",
    "FRA",
    "GBR",
    "HND",
    "HUN",
    "LVA",
    "NIC",
    "NOR",
    "PHL",
}
TUNING_COUNTRIES |= {"SVN", "USA", "URY"}
EXTERNAL_SD = {"mean": 0.01, "top1_share": 0.03}
LPU = {"misreporting": "lpu", "nonresponse": "truncation"}
FLEXIBLE = {"misreporting": "flexible", "nonresponse": "flexible"}
TRIALS = {  # the model, the external statistic, and whether the data are deciles
    "exact": (LPU, None, False),
    "lpu": (LPU, None, False),
    "flexible": (FLEXIBLE, None, False),
    "mean": (FLEXIBLE, "mean", False),
    "top1": (FLEXIBLE, "top1_share", False),
    "deciles": (FLEXIBLE, None, True),
    "deciles-mean": (FLEXIBLE, "mean", True),
    "deciles-top1": (FLEXIBLE, "top1_share", True),
}


@cache
def select_populations() -> list[EmpiricalShape]:
    """Select up to three waves of each country's income surveys, and evenly spaced tax-based
    shapes.
    """
    series = defaultdict(list)
    for shape in load_survey_shapes() + load_register_shapes() + load_wid_shapes():
        if shape.kind != "consumption":
            series[shape.country, shape.kind].append(shape)
    chosen = []
    for (country, kind), waves in series.items():
        count = min(3 if kind == "income" else 14 if country == "USA" else 7, len(waves))
        chosen += [waves[(2 * k + 1) * len(waves) // (2 * count)] for k in range(count)]
    return chosen


def fit_held_out_priors() -> dict:
    """Return a prior for each country.

    Each of four folds excludes one register and a quarter of the other countries.
    """
    others = sorted({shape.country for shape in select_populations()} - set(REGISTERS))
    priors = {}
    for index, register in enumerate(REGISTERS):
        fold = frozenset([register, *others[index :: len(REGISTERS)]])
        priors |= dict.fromkeys(fold, ShapeTrainingSet(fold).fit_prior())
    return priors


def run_estimator(estimator, seed: int):
    with threadpool_limits(1):
        steps = estimator.run_task(0, np.random.SeedSequence(seed), None)
        try:
            while True:
                next(steps)
        except StopIteration as stop:
            return estimator.summarize_outputs([stop.value])


def run_trial(trial: str, shape: EmpiricalShape, case: str, prior, seed: int) -> dict:
    model, statistic, deciles = TRIALS[trial]
    truth = shape.population.truth
    income = shape.population.simulate_survey(
        case, N, np.random.default_rng([seed, CASES.index(case)])
    )
    data = Microdata(income, np.ones(N))
    if deciles:
        totals = income.reshape(10, -1).sum(axis=1)
        data = Groups(np.full(10, 0.1), totals / totals.sum(), income.mean(), n=N)
    external, values = {}, {}
    if statistic:
        external[statistic] = {
            "value": truth[statistic],
            "sd": truth[statistic] * EXTERNAL_SD[statistic],
        }
        values = {
            f"outside.{statistic}.{part}": value for part, value in external[statistic].items()
        }
    sampler = {"ess": 200} | ({"likelihood": "gaussian"} if trial == "exact" else {})
    spec, unit = Spec(model=model, outside=external, sampler=sampler), Unit({}, data, values=values)
    estimator = (
        make_estimator(spec, unit) if trial == "exact" else AnchoredEstimator(spec, unit, prior)
    )
    result = run_estimator(estimator, seed)
    rows = {row.name: row for row in result.quantities}
    gini = rows["gini"]
    return {
        "case": case,
        "kind": "tax-based" if shape.kind == "tax" else "surveys",
        "untried": shape.country not in TUNING_COUNTRIES,
        "uncorrected": abs(Sample(income, np.ones(N)).gini - truth["gini"]),
        "bias": gini.estimate - truth["gini"],
        "covered": gini.lower <= truth["gini"] <= gini.upper,
        "width": gini.upper - gini.lower,
        "sure": rows["pr_misreporting"].estimate > 0.95,
        "warned": bool(result.warnings),
    }


METRICS = [
    pl.col("uncorrected").mean(),
    pl.col("bias").abs().mean().alias("error"),
    pl.col("bias", "covered").mean(),
    pl.col("width").median(),
    pl.col("sure").mean().alias("pr_misreporting > 0.95"),
    pl.col("warned").mean(),
]


def print_table(title: str, rows: list[dict], metrics: list[pl.Expr]) -> None:
    """Print `metrics` by kind of population and by case."""
    fits = pl.DataFrame(rows)
    parts = [
        fits.with_columns(kind=pl.lit("all")),
        fits,
        fits.filter("untried").with_columns(kind=pl.lit("untried countries")),
    ]
    by_case = pl.concat(parts)
    combined = pl.concat([by_case, by_case.with_columns(case=pl.lit("(all cases)"))])
    table = combined.group_by("kind", "case", maintain_order=True).agg(
        pl.len().alias("fits"), *metrics
    )
    pl.Config(tbl_rows=-1, tbl_cols=-1, tbl_width_chars=150, float_precision=4)
    pl.Config(tbl_formatting="ASCII_MARKDOWN", tbl_hide_column_data_types=True)
    print(f"\n{title}\n{table.sort('kind', maintain_order=True)}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("trials", nargs="*", default=list(TRIALS), help=", ".join(TRIALS))
    parser.add_argument("--every", type=int, default=1, help="use every Nth population")
    parser.add_argument("--jobs", type=int, default=1)
    arguments, priors = parser.parse_args(), fit_held_out_priors()
    for trial in arguments.trials:
        fits = Parallel(arguments.jobs)(
            delayed(run_trial)(trial, shape, case, priors[shape.country], seed)
            for case in CASES
            for seed, shape in list(enumerate(select_populations()))[:: arguments.every]
        )
        print_table(trial, fits, METRICS)


if __name__ == "__main__":
    main()
