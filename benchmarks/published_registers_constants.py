"""Tune the register prior's hyperparameters, on all countries and leaving out each in turn.

Usage: `python benchmarks/published_registers_constants.py [OUTPUT.json]`

The objective is the mean absolute error of the top 5% and 0.1% shares, plus a weighted log score
that calibrates the intervals. Each search starts from the same round values, with a normal prior
centred on them, since six countries identify the hyperparameters weakly.
"""

import json
import sys
from collections import Counter
from functools import cache
from pathlib import Path

import numpy as np
from published_registers import TABULATIONS, load_registers
from scipy import optimize, stats

from incomeabc.data.types import Unit
from incomeabc.methods.grouped_gp.estimator import GroupedGpEstimator
from incomeabc.models.grouped_gp.conditioning import compute_top_window
from incomeabc.models.grouped_gp.discrepancy import REGISTER
from incomeabc.spec.root import Spec
from incomeabc.spec.sampler import SamplerSpec

EVALUATED_RANKS = (0.95, 0.999)  # the ranks of the evaluated top shares
FORM_WEIGHTS = {"four-ranks": 1.0, "brackets": 0.25, "top-only": 0.25, "means-only": 0.25}
# The starting values: those searched on a log scale, and the others with their prior spreads.
POSITIVE_STARTS = {
    "body_sd": 0.3,
    "top_sd": 0.3,
    "length_scale": 2.5,
    "top_width": 0.6,
}
SIGNED_STARTS = {
    "top_start": (3.5, 1.0),
    "bottom_start": (-1.0, 1.5),
    "base_top_shift": (0.3, 0.3),
    "roughness_mean": (-5.0, 1.5),
}
LOG_PRIOR_SD, ROUNDING_ERROR = 0.6, 5e-5  # the latter is relative, of a published share
STEPS, DIFFERENCE_STEP, MAX_STEP = 2, 0.2, 0.7
LOG_SCORE_WEIGHT = 0.25
# Held-out countries need wider intervals than training countries.
ROUGHNESS_MARGIN = 2.5
TUNED_NAMES = (*POSITIVE_STARTS, *SIGNED_STARTS, "open_top_mean", "open_top_sd")
SPEC = Spec(sampler=SamplerSpec(J=100))


def build_hyperparameters(x):
    """Build hyperparameters `x` prior standard deviations from the starting values.

    `pareto_weight` is 0, so that only the process is tuned.
    """
    offsets = dict(zip([*POSITIVE_STARTS, *SIGNED_STARTS], x.tolist(), strict=True))
    return REGISTER._replace(
        pareto_weight=0.0,
        **{
            name: start * np.exp(LOG_PRIOR_SD * offsets[name])
            for name, start in POSITIVE_STARTS.items()
        },
        **{name: start + spread * offsets[name] for name, (start, spread) in SIGNED_STARTS.items()},
    )


class TabulationTrial:
    """One tabulation of one register, and the weights of the top shares that it omits."""

    def __init__(self, register, form, weight=1.0):
        self.estimator = GroupedGpEstimator(SPEC, Unit({}, TABULATIONS[form](register)))
        indices = register.find_nearest_indices(EVALUATED_RANKS)
        self.ranks, self.truths = register.ranks[indices], register.top_shares[indices]
        is_omitted = np.abs(self.ranks[:, None] - self.estimator.table.ranks).min(axis=1) > 1e-6
        self.weights = is_omitted * FORM_WEIGHTS[form] * weight
        self.errors = cache(self._compute_errors)  # every search has the same starting point

    def _compute_errors(self, hyperparameters):
        """The errors of the log shares, and the logs of their standard deviations."""
        draws = self.estimator.fit_table(0, hyperparameters)[2].survey
        logs = np.log((1 - draws.lorenz(self.ranks)) / self.truths)
        return logs.mean(axis=0), np.log(np.hypot(logs.std(axis=0), ROUNDING_ERROR))


def tune_hyperparameters(sample, by_name):
    """Minimise the loss by successive linearisation of the errors and their log scales."""
    trials = [trial for register in sample for trial in by_name[register.name]]
    weights = np.array([trial.weights for trial in trials])

    def compute_errors(x):
        return np.stack([trial.errors(build_hyperparameters(x)) for trial in trials], axis=1)

    def sum_by_form(values):
        return values.reshape(len(sample), -1).sum(axis=0)

    def compute_loss(step, x, current, slopes):
        error, log_sd = current + slopes @ step
        scale = np.exp(log_sd) / stats.t.std(REGISTER.degrees_of_freedom)
        log_score = (
            weights * stats.t.logpdf(error, REGISTER.degrees_of_freedom, scale=scale)
        ).sum()
        # The negative log-likelihood of a Laplace distribution with a scale per form and rank.
        counts, sums = sum_by_form(weights), sum_by_form(weights * np.hypot(error, ROUNDING_ERROR))
        error_loss = counts[counts > 0] @ np.log(sums[counts > 0])
        return (x + step) @ (x + step) / 2 + error_loss - LOG_SCORE_WEIGHT * log_score

    x = np.zeros(len(POSITIVE_STARTS) + len(SIGNED_STARTS))
    for _ in range(STEPS):
        current = compute_errors(x)
        slopes = (
            np.stack(
                [compute_errors(x + DIFFERENCE_STEP * basis) - current for basis in np.eye(x.size)],
                -1,
            )
            / DIFFERENCE_STEP
        )
        bounds = [(-MAX_STEP, MAX_STEP)] * x.size
        x = x + optimize.minimize(compute_loss, 0 * x, (x, current, slopes), bounds=bounds).x
    best = calibrate_open_top(build_hyperparameters(x), sample)
    roughness = best.roughness_mean + ROUGHNESS_MARGIN
    return best._replace(roughness_mean=roughness, pareto_weight=REGISTER.pareto_weight)


def calibrate_open_top(hyperparameters, sample):
    """Set the prior for an unobserved top to the mean of the observed tops, and twice their sd."""
    fits = [
        TabulationTrial(register, "four-ranks").estimator.fit_table(0, hyperparameters)[2]
        for register in sample
    ]
    tops = np.concatenate([compute_top_window(draws.grid) @ draws.states for draws in fits])
    return hyperparameters._replace(open_top_mean=tops.mean(), open_top_sd=2 * tops.std())


def tune_leave_one_out():
    """Return hyperparameters tuned without each country, and under `none` those tuned on all."""
    sample, by_country = load_registers(max_years=2), {}
    # A series has weight sqrt(number of years), divided among its sampled years.
    years, used = (
        Counter(entry.series for entry in entries) for entries in (load_registers(), sample)
    )
    by_name = {
        entry.name: [
            TabulationTrial(entry, form, years[entry.series] ** 0.5 / used[entry.series])
            for form in FORM_WEIGHTS
        ]
        for entry in sample
    }
    for country in ("none", *dict.fromkeys(register.country for register in sample)):
        by_country[country] = tune_hyperparameters(
            [entry for entry in sample if entry.country != country], by_name
        )
        print(f"Constants chosen, leaving out {country}", file=sys.stderr, flush=True)
    return by_country


def main():
    by_country = tune_leave_one_out()
    print(f"{'left out:':18}{'(source)':>9}", *(f"{country:>8}" for country in by_country))
    tuned = {
        country: {name: getattr(values, name) for name in TUNED_NAMES}
        for country, values in by_country.items()
    }
    for name in TUNED_NAMES:
        cells = (f"{values[name]:8.3f}" for values in tuned.values())
        print(f"{name:18}{getattr(REGISTER, name):9.3f}", *cells)
    for output in sys.argv[1:2]:
        Path(output).write_text(json.dumps(tuned))


if __name__ == "__main__":
    main()
