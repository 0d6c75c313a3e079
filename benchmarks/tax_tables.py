"""Compare the anchored correction with reweighting and replacing, on a survey with a tax table.

    python benchmarks/tax_tables.py [TRIAL ...] [--every N] [--jobs N]

The populations, samples and held-out priors are those of `missing_rich.py`. The table gives the
thresholds and means of the top ten percentiles. A trial takes about 5 CPU minutes.
"""

import argparse
import time
from typing import NamedTuple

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

from incomeabc.data.types import Microdata, TaxTable, Unit
from incomeabc.measures.catalogue import parse_measure
from incomeabc.methods.anchored.estimator import AnchoredEstimator
from incomeabc.methods.reference.bfm import reweight_and_replace
from incomeabc.spec.root import Spec

TOP_DECILE = np.arange(90, 100) / 100


class TaxTableTrial(NamedTuple):
    ranks: np.ndarray = TOP_DECILE
    sd: float = 0.01  # the sd given in the spec
    common_sd: float = 0.0  # of one error shared by all the amounts
    bracket_sd: float = 0.0  # of each bracket's independent error


TRIALS = {
    "true": TaxTableTrial(),
    "perturbed": TaxTableTrial(sd=0.05, common_sd=0.05),
    "jagged": TaxTableTrial(np.array([0.9, 0.95, 0.99, 0.999]), sd=0.05, bracket_sd=0.05),
    "top1": TaxTableTrial(np.array([0.99, 0.995, 0.999, 0.9999])),
}


def run_trial(trial: TaxTableTrial, shape: EmpiricalShape, case: str, prior, seed: int) -> dict:
    rng, truth = np.random.default_rng([seed, CASES.index(case)]), shape.population.truth
    income = shape.population.simulate_survey(case, N, rng)
    errors = np.exp(
        trial.common_sd * rng.normal() + trial.bracket_sd * rng.normal(size=trial.ranks.size)
    )
    lower, mean = (amounts * errors for amounts in shape.population.to_brackets(trial.ranks))
    table = TaxTable(trial.ranks, lower, mean, np.nan * mean, trial.ranks[0], trial.sd)
    spec = Spec(model=FLEXIBLE, sampler={"ess": 200})
    unit, start = Unit({}, Microdata(income, np.ones(N)), tax_table=table), time.process_time()
    result = run_estimator(AnchoredEstimator(spec, unit, prior), seed)
    seconds, rows = time.process_time() - start, {row.name: row for row in result.quantities}
    reference = reweight_and_replace(income, np.ones(N), table).splice.to_distribution()
    gini, top = rows["gini"], rows["top1_share"]
    return {
        "case": case,
        "kind": "tax-based" if shape.kind == "tax" else "surveys",
        "untried": shape.country not in TUNING_COUNTRIES,
        "peer": abs(
            reference.compute_measures([parse_measure("gini")], None)["gini"][0] - truth["gini"]
        ),
        "error": abs(gini.estimate - truth["gini"]),
        "bias": gini.estimate - truth["gini"],
        "covered": gini.lower <= truth["gini"] <= gini.upper,
        "width": gini.upper - gini.lower,
        "top 1% covered": top.lower <= truth["top1_share"] <= top.upper,
        "parting": rows["parting_rank"].estimate,
        "warned": bool(result.warnings),
        "CPU s": seconds,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("trials", nargs="*", default=list(TRIALS), help=", ".join(TRIALS))
    parser.add_argument("--every", type=int, default=1, help="use every Nth population")
    parser.add_argument("--tried", action="store_true", help="only TUNING_COUNTRIES")
    parser.add_argument("--jobs", type=int, default=1)
    arguments, priors = parser.parse_args(), fit_held_out_priors()
    selected = [
        (seed, shape)
        for seed, shape in enumerate(select_populations())
        if shape.country in TUNING_COUNTRIES or not arguments.tried
    ]
    for trial in arguments.trials:
        fits = Parallel(arguments.jobs)(
            delayed(run_trial)(TRIALS[trial], shape, case, priors[shape.country], seed)
            for case in CASES
            for seed, shape in selected[:: arguments.every]
        )
        print_table(trial, fits, [pl.exclude("untried").mean()])


if __name__ == "__main__":
    main()
