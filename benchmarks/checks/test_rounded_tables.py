"""The sampling distribution of a rounded table's misfit statistic."""

import numpy as np
import pytest

from incomeabc.data.types import Brackets
from incomeabc.methods.parametric.grouped_data import build_likelihood_groups
from tests.models.likelihoods.test_rounded_tables import (
    BOUNDS,
    N,
    compute_log_likelihood,
    make_deciles,
    round_to_step,
)


def build_brackets(incomes, shares=0.0, means=None, bounds=True):
    # With fixed bounds, the rounding errors of the means would be correlated across tables.
    limits = BOUNDS * np.random.default_rng(int(incomes[0])).uniform(0.8, 1.25)
    bracket_index = np.searchsorted(limits, incomes)
    share = round_to_step(np.bincount(bracket_index) / N, shares)
    if means is not None:
        means = round_to_step(
            np.bincount(bracket_index, incomes) / np.bincount(bracket_index), means
        )
    edges = np.r_[0, limits, np.inf] if bounds else None
    return Brackets(share / share.sum(), edges, means, n=N, counted=False)


@pytest.mark.parametrize(
    ("likelihood", "publish", "steps"),
    [
        ("gaussian", make_deciles, {"shares": 0.001, "thresholds": 0}),
        ("gaussian", make_deciles, {"shares": 0.001, "thresholds": 100}),
        ("gaussian", make_deciles, {"means": 100, "thresholds": 0}),
        ("gaussian", make_deciles, {"thresholds": 100}),
        ("gaussian", make_deciles, {"means": 100}),
        ("order-statistics", make_deciles, {"thresholds": 500}),
        ("multinomial", build_brackets, {"shares": 0.01}),
        ("gaussian", build_brackets, {"means": 100}),
        ("gaussian", build_brackets, {"means": 500, "bounds": False}),
    ],
    ids=lambda value: getattr(value, "__name__", str(value)),
)
def test_at_the_truth_a_rounded_tables_misfit_is_chi_square(likelihood, publish, steps):
    rng, ratios = np.random.default_rng(1), []
    for _ in range(60):
        # Populations differ, so that their rounding errors do too.
        mu, sigma = 9.6 + rng.uniform(-0.2, 0.2), rng.uniform(0.55, 0.7)
        table = build_likelihood_groups(publish(rng.lognormal(mu, sigma, N), **steps), likelihood)
        term = table.build_likelihood(heavy_top=False)
        compute_log_likelihood(term, mu=mu, sigma=sigma)
        ratios.append(term.context.chi_square / term.observations)
    assert abs(np.mean(ratios) - 1) < 3.5 * np.sqrt(2 / term.observations / 60)
