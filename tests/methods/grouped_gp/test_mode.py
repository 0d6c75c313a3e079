"""The compiled search for a table's mode, against a NumPy reference."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import special, stats

from incomeabc.data.types import Brackets, Unit
from incomeabc.measures.catalogue import select_measures
from incomeabc.methods.grouped_gp.estimator import GroupedGpEstimator
from incomeabc.models.grouped_gp.conditioning import build_observations
from incomeabc.models.grouped_gp.discrepancy import REGISTER, ROUGHNESS, SURVEY, get_discrepancy
from incomeabc.spec.root import Spec
from tests.methods.grouped_gp.tables import BOUNDS, SinghMaddala

REFERENCE = SinghMaddala(2.8, 1.4)
COUNTS = np.diff(REFERENCE.cdf(BOUNDS)) * 5000
TABLES = {
    "deciles": REFERENCE.to_groups(),
    "counts": Brackets(COUNTS, BOUNDS),
    "counts and a mean": Brackets(COUNTS, BOUNDS, None, REFERENCE.mean),
}


def fit_table(name, hyperparameters):
    _, mode, draws = GroupedGpEstimator(Spec(), Unit({}, TABLES[name])).fit_table(
        3, hyperparameters
    )
    return mode, draws, (draws.table, draws.grid, hyperparameters)


@pytest.mark.parametrize("name", TABLES)
def test_the_jacobian_matches_finite_differences(name):
    mode, draws, context = fit_table(name, SURVEY)
    statistics, steps = build_observations(*context), 1e-5 * np.eye(mode.state.size)

    def compute_statistics(states):
        return np.vstack(
            [
                np.log(statistics.sums @ draws.grid.compute_incomes(states)),
                statistics.window @ states,
            ]
        )

    values, jacobian = statistics.linearize_at(mode.state)
    centre = mode.state[:, None]
    np.testing.assert_allclose(values, compute_statistics(centre)[:, 0], atol=1e-12)
    np.testing.assert_allclose(
        jacobian,
        (compute_statistics(centre + steps) - compute_statistics(centre - steps)) / 2e-5,
        atol=1e-5,
    )


@pytest.mark.parametrize("hyperparameters", [SURVEY, REGISTER], ids=["survey", "register"])
@pytest.mark.parametrize("name", TABLES)
def test_roughness_and_evidence_match_dense_normal_densities(name, hyperparameters):
    mode, _, context = fit_table(name, hyperparameters)
    statistics, process = build_observations(*context), get_discrepancy(*context)
    values, jacobian = statistics.linearize_at(mode.state)
    offset = mode.basis @ mode.coordinates + mode.discrepancy - process.compute_mean(mode.roughness)
    innovation = statistics.values - values + jacobian @ offset

    def compute_log_joint(selection):
        priors = [
            mode.basis @ mode.basis.T + process.compute_covariance(value) for value in ROUGHNESS
        ]
        covariances = [
            (jacobian @ value @ jacobian.T + statistics.covariance)[selection, selection]
            for value in priors
        ]
        logs = [
            stats.multivariate_normal(cov=value).logpdf(innovation[selection])
            for value in covariances
        ]
        return hyperparameters.roughness_log_prior + logs

    log_joint = compute_log_joint(slice(None))
    top_log_evidence = (
        special.logsumexp(compute_log_joint(slice(-1, None))) if statistics.window.size else 0.0
    )
    # The search stops at a step under 0.01, so the roughness is only approximately a fixed point.
    assert mode.converged
    assert mode.roughness == pytest.approx(special.softmax(log_joint) @ ROUGHNESS, abs=0.02)
    assert mode.log_evidence == pytest.approx(
        special.logsumexp(log_joint) - top_log_evidence, abs=0.05
    )


@pytest.mark.parametrize("name", TABLES)
def test_single_precision_error_is_below_one_percent_of_sd(name):
    _, single, _ = fit_table(name, SURVEY)
    double = replace(single, hyperparameters=SURVEY._replace(single_precision=False))
    actual, exact = (
        variant.compute_measures(select_measures(has_line=True), 25.0)
        for variant in (single, double)
    )
    assert not np.array_equal(single.states, double.states)
    for measure, draws in exact.items():
        tolerance = 0.01 * draws.std() + 1e-10 * abs(draws.mean())
        assert abs(actual[measure].mean() - draws.mean()) <= tolerance, measure
