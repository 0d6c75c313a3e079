from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from incomeabc.errors import SpecError, UnitError
from tests.fitting import InProcessFit, simulate_records, to_groups
from tests.reference import EXAMPLES

N, GROUPS, DRAWS = 200, 5, 200_000
TABLE = to_groups(simulate_records({"a": 3.0, "b": 1.0}, N, "fisk"), GROUPS)
FISK = {"model": {"distribution": "fisk"}, "priors": {"a": "gamma(shape=6, scale=0.5)", "b": 1}}
SMC = {"method": "abc-smc", "particles": 2000}


@pytest.fixture(scope="module")
def prior_simulations():
    """Prior draws of `a` with a finite mean, and group incomes simulated in NumPy."""
    rng = np.random.default_rng(1)
    a = rng.gamma(6, 0.5, DRAWS)
    a = a[a > 1]
    odds = np.sort(rng.logistic(size=(a.size, N)).astype(np.float32))
    return a, np.exp(odds / a[:, None]).reshape(a.size, GROUPS, -1).sum(axis=2) / N


def assert_same_posterior(fitted, values, weights):
    mean = np.average(values, weights=weights)
    sd = np.sqrt(np.average((values - mean) ** 2, weights=weights))
    error = np.hypot(
        fitted.compute_monte_carlo_error("a"), sd * np.sqrt((weights**2).sum()) / weights.sum()
    )
    assert abs(fitted["a"] - mean) < 4 * error < 0.25 * sd
    assert abs(fitted.rows["a"].sd - sd) < 4 * error


@pytest.mark.parametrize("settings", [{"M": 1}])
def test_abc_am_recovers_the_kernel_posterior(prior_simulations, settings):
    a, incomes = prior_simulations
    distance = np.abs(incomes - TABLE.means / GROUPS).sum(axis=1)
    sampler = {"method": "abc-am", "tau": 0.06, "J": 60_000, "J0": 2000} | settings
    kernel = np.exp(-0.5 * (distance / 0.06) ** 2) * (a > 2)
    assert_same_posterior(InProcessFit(TABLE, sampler=sampler, **FISK), a, kernel)


@pytest.mark.parametrize("shares", [None, [1, 4]])
def test_abc_smc_matches_rejection_in_posterior_and_evidence(prior_simulations, shares):
    a, incomes = prior_simulations
    distances = np.abs(
        incomes.cumsum(axis=1) / incomes.sum(axis=1)[:, None] - TABLE.income_share.cumsum()
    )
    accepted = 1.0 * (distances[:, np.array(shares or [1, 2, 3, 4]) - 1].max(axis=1) < 0.012)
    sampler = SMC | {"tolerances": [0.1, 0.04, 0.012], "shares": shares}
    fitted = InProcessFit(TABLE, sampler=sampler, **FISK)
    assert_same_posterior(fitted, a, accepted)
    error = np.sqrt(1 / accepted.sum() + 1 / fitted.rows["a"].ess)
    assert abs(fitted["log_evidence"] - np.log(accepted.mean())) < 4 * error
    stored = fitted.outputs[0].tables["generations"].group_by("tolerance").sum().sort("tolerance")
    assert stored["tolerance"].to_list() == [0.012, 0.04, 0.1]
    assert stored["weight"].to_list() == pytest.approx([1, 1, 1])
    assert "b" not in fitted.rows and 0 < fitted["pr_within_bounds"] < 1


def test_an_unreachable_tolerance_keeps_the_last_population():
    fitted = InProcessFit(TABLE, sampler=SMC | {"tolerances": [0.1, 0.02, 1e-7]}, **FISK)
    assert fitted["tolerance"] == 0.02 and not fitted.result.converged
    assert "cannot be reached" in fitted.result.warnings[0]
    with pytest.raises(UnitError, match="first tolerance"):
        InProcessFit(TABLE, sampler=SMC | {"tolerances": [1e-7]}, **FISK)


@pytest.mark.parametrize("currency", [1e7])
def test_abc_am_starts_in_any_currency_with_no_tuning(currency):
    table = to_groups(simulate_records(EXAMPLES["gb2"], 10_000, "gb2"), 20)
    table = replace(table, overall_mean=table.overall_mean * currency)
    fitted = InProcessFit(table, sampler={"method": "abc-am", "J": 8000})
    assert fitted.is_near_truth("gini", 0.34795) and fitted.rows["gini"].sd < 0.015
    assert fitted.is_near_truth("mean", 150.538 * currency)


def test_prior_in_wrong_unit_warns():
    table = replace(TABLE, overall_mean=200.0)
    priors = {"b": "gamma(shape=5, scale=2)"}
    sampler = {"method": "abc-am", "tau": 5, "J": 3000}
    fitted = InProcessFit(table, model={"distribution": "fisk"}, priors=priors, sampler=sampler)
    assert any("b_unit" in warning for warning in fitted.result.warnings)


def test_unconverged_chain_warning_gives_advice():
    fitted = InProcessFit(TABLE, sampler={"method": "abc-am", "tau": 0.002, "J": 2000}, **FISK)
    assert not fitted.result.converged and "Raise `sampler.tau`" in fitted.result.warnings[0]


def test_the_plain_simulator_can_be_chosen():
    sampler = {"method": "abc-smc", "particles": 100, "tolerances": [0.1, 0.03]}
    fast, slow = (
        InProcessFit(TABLE, sampler=sampler | {"simulator": s}, **FISK) for s in ("fast", "plain")
    )
    assert (
        0
        < abs(fast["a"] - slow["a"])
        < stats.norm.isf(1e-4)
        * np.hypot(fast.compute_monte_carlo_error("a"), slow.compute_monte_carlo_error("a"))
    )


@pytest.mark.parametrize(
    ("covariance", "message"),
    [
        ([0.1, 0.1, 0.1], "2 free parameters: a, b"),
        ([[1, 2], [2, 1]], "not positive definite"),
        ([[1, 0.1], [0, 1]], "not symmetric"),
        ({"alpha": -1}, "not positive definite"),
        ({"z": 1}, "no parameter 'z'"),
    ],
)
def test_invalid_initial_covariance_is_rejected(covariance, message):
    with pytest.raises(SpecError, match=message):
        InProcessFit(
            TABLE, model={"distribution": "fisk"}, sampler={"method": "abc-am", "Σ0": covariance}
        )
