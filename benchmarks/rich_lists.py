"""Compare the anchored correction with Vermeulen's Pareto tail, on a survey with a rich list.

Usage: `python benchmarks/rich_lists.py [--every N] [--jobs N]`

The tax-based shapes of `missing_rich.py` represent populations of 20 million. The list has the
richest 400, with errors of 20% in their amounts, and an omission rate that increases with list
position. It takes about 2 CPU minutes.
"""

import argparse

import numpy as np
import polars as pl
from joblib import Parallel, delayed
from missing_rich import (
    FLEXIBLE,
    TUNING_COUNTRIES,
    N,
    fit_held_out_priors,
    print_table,
    run_estimator,
    select_populations,
)
from real_shapes import CASES, EmpiricalShape

from incomeabc.data.types import Microdata, RichList, Unit
from incomeabc.measures.catalogue import parse_measure
from incomeabc.measures.sample import Sample
from incomeabc.methods.anchored.estimator import AnchoredEstimator
from incomeabc.methods.reference.vermeulen import fit_pooled_tail
from incomeabc.spec.root import Spec

POPULATION_SIZE, LIST_SIZE, AMOUNT_SD, MAX_OMISSION_RATE = 2e7, 400, 0.2, 0.3
TOP1 = parse_measure("top1_share")


def run_trial(shape: EmpiricalShape, case: str, prior, seed: int) -> dict:
    rng, population = np.random.default_rng([seed, CASES.index(case)]), shape.population
    records = Microdata(population.simulate_survey(case, N, rng), np.ones(N))
    richest = population.quantile(1 - rng.exponential(size=LIST_SIZE).cumsum() / POPULATION_SIZE)
    listed = richest[rng.random(LIST_SIZE) > np.linspace(0, MAX_OMISSION_RATE, LIST_SIZE)]
    amounts = np.sort(listed * np.exp(AMOUNT_SD * rng.normal(size=listed.size)))[::-1]
    rich, truth = RichList(amounts, POPULATION_SIZE, AMOUNT_SD), population.truth[TOP1.name]
    spec = Spec(model=FLEXIBLE, sampler={"ess": 200})
    result = run_estimator(AnchoredEstimator(spec, Unit({}, records, rich_list=rich), prior), seed)
    share = next(row for row in result.quantities if row.name == TOP1.name)
    reference = fit_pooled_tail(
        records.income, records.weight, rich, np.quantile(records.income, 0.95)
    )
    sample_share = Sample(records.income, records.weight).compute_measures([TOP1])[TOP1.name]
    return {
        "case": case,
        "kind": "tax-based",
        "untried": shape.country not in TUNING_COUNTRIES,
        "uncorrected": abs(sample_share - truth),
        "peer": abs(
            reference.splice.to_distribution().compute_measures([TOP1], None)[TOP1.name][0] - truth
        ),
        "error": abs(share.estimate - truth),
        "bias": share.estimate - truth,
        "covered": share.lower <= truth <= share.upper,
        "width": share.upper - share.lower,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--every", type=int, default=1, help="use every Nth population")
    parser.add_argument("--jobs", type=int, default=1)
    arguments, priors = parser.parse_args(), fit_held_out_priors()
    shapes = [
        (seed, shape) for seed, shape in enumerate(select_populations()) if shape.kind == "tax"
    ]
    fits = Parallel(arguments.jobs)(
        delayed(run_trial)(shape, case, priors[shape.country], seed)
        for case in CASES
        for seed, shape in shapes[:: arguments.every]
    )
    print_table("The top 1% share", fits, [pl.exclude("untried").mean()])


if __name__ == "__main__":
    main()
