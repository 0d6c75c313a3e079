"""Tune and cross-validate the hyperparameters of a survey's lower tail and unobserved upper tail.

Usage: `python benchmarks/published_ends_constants.py [END]... [--every N]`

They act through the skewness of the draws, which the normal approximation of
`published_tables_constants.py` omits. So each table is sampled at the current hyperparameters, and
again with each one perturbed by a step. Estimates and interval bounds are linearised in the
hyperparameters. The search is bounded to one step, so rerun it if it ends on a bound. Each fold of
regions is then predicted with hyperparameters tuned on the other folds.
"""

import argparse
from typing import NamedTuple

import numpy as np
from published_cuts import TableCase, compute_estimates, iter_povcalnet_counts
from published_surveys import CASES, FOLDS, assign_fold
from scipy import optimize

from incomeabc.models.grouped_gp.discrepancy import SURVEY
from incomeabc.spec.root import Spec

# For each tail: the hyperparameters with their step sizes, the measures evaluated in each case, and
# the penalty, in percent of error, per point of undercoverage. The penalty is low for the lower
# tail, where the publisher's treatment of zeros biases many true values down.
TAILS = {
    "bottom": (
        {
            "bottom_sd": 0.5,
            "bottom_shift": 0.3,
            "bottom_start": 0.3,
            "floor_mean": 0.007,
            "no_floor_probability": 0.08,
        },
        {"deciles": ["mld", "headcount"], "top-shares": ["headcount"]},
        5.0,
    ),
    "top": (
        {"top_shrinkage": 0.25, "top_target": 0.2, "far_top_shift": 0.3, "unknown_top_sd": 0.2},
        {"counts": ["gini"], "povcalnet-counts": ["gini"]},
        20.0,
    ),
}
NOMINAL_MISS_RATE = 0.05


class LinearizedMeasure(NamedTuple):
    """One measure in one case, with a row per table."""

    start: np.ndarray  # the estimate and its bounds, minus the true value
    slopes: np.ndarray  # of `start`, per step of each hyperparameter
    fold: np.ndarray

    def compute_errors(self, steps):
        """Return the error, the interval width, and the true value's distance outside it."""
        error, lower, upper = (self.start + self.slopes @ steps).T
        return np.array([error, upper - lower, np.maximum(lower, -upper).clip(0)])

    def compute_loss(self, steps, penalty, excluded_fold):
        """Combine the absolute error, the interval score and the undercoverage."""
        error, width, miss = self.compute_errors(steps)[:, self.fold != excluded_fold]
        interval_score, undercoverage = (
            np.mean(width + 2 / NOMINAL_MISS_RATE * miss),
            max(np.mean(miss > 0) - NOMINAL_MISS_RATE, 0),
        )
        return np.log(np.abs(error).mean() * interval_score) + penalty * undercoverage


def load_tables(case):
    if case not in CASES:
        return Spec(model={"heaping": False}), list(iter_povcalnet_counts())
    spec, units = CASES[case].load_units()
    published = CASES[case].load_true_values([dict(unit.key) for unit in units])
    return spec, list(map(TableCase, units, published.iter_rows(named=True), strict=True))


def iter_linearized_measures(case, names, steps, stride):
    spec, tables = load_tables(case)
    tables = tables[::stride]
    perturbed = [SURVEY._replace(**{k: getattr(SURVEY, k) + step}) for k, step in steps.items()]
    results = np.stack(
        [
            compute_estimates(spec, tables, names, hyperparameters)
            for hyperparameters in (SURVEY, *perturbed)
        ],
        axis=-1,
    )
    folds = np.array([assign_fold(table.truth["place"]) for table in tables])
    for k, name in enumerate(names):
        truth = np.array([table.truth[name] for table in tables], dtype=float)
        values = results[:, k] - truth[:, None, None]
        is_finite = np.isfinite(values).all(axis=(1, 2))
        start, slopes = values[is_finite, :, 0], values[is_finite, :, 1:] - values[is_finite, :, :1]
        yield f"{case:18}{name:12}", LinearizedMeasure(start, slopes, folds[is_finite])


def minimize_loss(measures, size, penalty, excluded_fold=None):
    """Minimise the total loss by differential evolution, since coverage is not differentiable."""

    def compute_total_loss(steps):
        return sum(measure.compute_loss(steps, penalty, excluded_fold) for measure in measures)

    return optimize.differential_evolution(
        compute_total_loss, [(-1, 1)] * size, tol=1e-4, polish=False, rng=0
    ).x


def tune_tail(tail, stride):
    steps, cases, penalty = TAILS[tail]
    measures = dict(
        measure
        for case, names in cases.items()
        for measure in iter_linearized_measures(case, names, steps, stride)
    )
    optimum = minimize_loss(measures.values(), len(steps), penalty)
    by_fold = np.array(
        [minimize_loss(measures.values(), len(steps), penalty, fold) for fold in range(FOLDS)]
    )
    print(f"\n{tail:42}{'mean error':>12}{'mean |error|':>14}{'covered':>9}")
    for label, measure in measures.items():
        held_out = np.choose(measure.fold, [measure.compute_errors(offsets) for offsets in by_fold])
        rows = {
            "in source": measure.compute_errors(0 * optimum),
            "chosen": measure.compute_errors(optimum),
            "held out": held_out,
        }
        for title, (error, _, miss) in rows.items():
            cells = f"{error.mean():+12.5f}{np.abs(error).mean():14.5f}{np.mean(miss == 0):9.1%}"
            print(f"{label}{title:12}{cells}")
    print(f"{'':18}{'in source':>10}{'chosen':>10}   range over the folds")
    offset_table = np.c_[0 * optimum, optimum, by_fold.min(axis=0), by_fold.max(axis=0)]
    for (name, step), offsets in zip(steps.items(), offset_table, strict=True):
        values = getattr(SURVEY, name) + step * offsets
        print("{:18}{:10.3f}{:10.3f}{:10.3f} to {:.3f}".format(name, *values), flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("ends", nargs="*", help=f"any of {', '.join(TAILS)}; default: both")
    parser.add_argument("--every", type=int, default=1, help="use only every so many tables")
    arguments = parser.parse_args()
    for tail in arguments.ends or TAILS:
        tune_tail(tail, arguments.every)


if __name__ == "__main__":
    main()
