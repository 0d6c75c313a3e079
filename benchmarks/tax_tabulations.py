"""Compare the default method with generalised Pareto interpolation, on tabulated tax registers.

Usage: `python benchmarks/tax_tabulations.py [FORM]... [--years N] [--constants FILE] [--surveys]`

Each country is predicted with hyperparameters tuned without it. Tuning takes some minutes, unless
--constants names the file that `published_registers_constants.py` wrote. Errors are mean absolute
errors, in percent of the true share. The last row weights the series equally. --surveys tabulates
household surveys in the same ways, to show the cost of misclassifying one as a register.
"""

import argparse
import json
from collections import defaultdict
from pathlib import Path

import numpy as np
from published_peers import interpolate_pareto_top_shares
from published_registers import TABULATIONS, load_registers
from published_registers_constants import tune_leave_one_out

from incomeabc.data.types import Unit
from incomeabc.methods.common.tables import to_groups
from incomeabc.methods.grouped_gp.estimator import GroupedGpEstimator
from incomeabc.models.grouped_gp.discrepancy import REGISTER, SURVEY
from incomeabc.spec.root import Spec

RANKS = {"top 5%": 0.95, "top 0.1%": 0.999}
SURVEY_RANKS = {"top 25%": 0.75, "top 5%": 0.95}  # their curves end at the top 1%
METHODS = ("gpinter", "survey", "auto", "register")


def evaluate_register(register, form, target_ranks, hyperparameters):
    """Return each method's errors, whether the intervals cover, and the probability that the table
    is a register.
    """
    table, indices = (
        TABULATIONS[form](register),
        register.find_nearest_indices(list(target_ranks.values())),
    )
    ranks, truths = register.ranks[indices], register.top_shares[indices]
    groups, estimator = (
        to_groups(table, effective=False),
        GroupedGpEstimator(Spec(), Unit({}, table)),
    )
    errors, covered = [np.full(ranks.size, np.nan)], []
    if groups.upper is not None and groups.income_share is not None:
        errors = [interpolate_pareto_top_shares(groups, ranks) / truths - 1]
    *_, auto, probability = estimator.fit_origin_mixture(1, hyperparameters)
    for draws in (
        estimator.fit_table(1, SURVEY)[2],
        auto,
        estimator.fit_table(1, hyperparameters)[2],
    ):
        relative_errors = (1 - draws.survey.lorenz(ranks)) / truths - 1
        low, high = np.quantile(relative_errors, [0.025, 0.975], axis=0)
        errors.append(relative_errors.mean(axis=0))
        covered.append((low < 1e-9) & (high > -1e-9))
    return np.r_[100 * np.vstack([np.abs(errors), covered]).T.ravel(), probability]


def print_row(label, values):
    decimals = [3] * 4 + [0] * 3 + [2] * 4 + [0] * 3 + [2]
    print(
        f"{label:12}", *(f"{v:8.{d}f}" for v, d in zip(values, decimals, strict=True)), flush=True
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("forms", nargs="*", help=f"any of {', '.join(TABULATIONS)}; default: all")
    parser.add_argument("--years", type=int, help="at most so many of each series")
    parser.add_argument("--constants", type=Path)
    parser.add_argument("--in-sample", action="store_true", help="use the constants in the source")
    parser.add_argument("--surveys", action="store_true")
    arguments = parser.parse_args()
    if arguments.in_sample or arguments.surveys:
        by_country = {"none": REGISTER}
    elif arguments.constants:
        by_country = {
            k: REGISTER._replace(**v)
            for k, v in json.loads(arguments.constants.read_text()).items()
        }
    else:
        by_country = tune_leave_one_out()
    sample = load_registers(arguments.years, arguments.surveys)
    target_ranks = SURVEY_RANKS if arguments.surveys else RANKS
    for form in arguments.forms or TABULATIONS:
        print(f"\n{form:16}", *(f"{f'{name}: error':36}{'covered':26}" for name in target_ranks))
        headings = [*METHODS, *METHODS[1:]] * len(target_ranks)
        print(f"{'':12}", *(f"{heading:>8}" for heading in [*headings, "chance"]))
        by_series = defaultdict(list)
        for register in sample:
            hyperparameters = by_country.get(register.country, by_country["none"])
            by_series[register.series].append(
                evaluate_register(register, form, target_ranks, hyperparameters)
            )
        means = {series: np.mean(rows, axis=0) for series, rows in by_series.items()}
        for series, row in (means | {"all": np.mean(list(means.values()), axis=0)}).items():
            print_row(series, row)


if __name__ == "__main__":
    main()
