"""GMM against a plain scipy computation with dense weights, from the GB2's closed forms."""

import numpy as np
import pytest
from scipy import optimize, special, stats

from incomeabc.data.types import Brackets, Groups
from incomeabc.errors import SpecError
from tests.fitting import InProcessFit, simulate_records, to_brackets, to_groups

# Eckernkemper and Gribisch's setting (ii).
TRUTH = {"a": 1.6, "b": 386.0, "p": 1.2, "q": 1.8}
N = 20_000
GMM = {"sampler": {"method": "gmm"}}


@pytest.fixture(scope="module")
def sample():
    return simulate_records(TRUTH, N, "gb2")


def compute_partial_moments(theta, bounds, order):
    """Return E[y^`order`] over each group."""
    a, b, p, q = theta
    shapes = p + order / a, q - order / a
    total = b**order * special.beta(*shapes) / special.beta(p, q)
    below = special.betainc(*shapes, special.expit(a * np.log(bounds / b)))
    return total * np.diff(below, prepend=0, append=1)


def compute_bracket_moments(theta, bounds):
    """Return all shares but the last, each bracket's income per head, and their covariance."""
    share, first, second = (compute_partial_moments(theta, bounds, order) for order in range(3))
    products = np.block([[np.diag(share), np.diag(first)], [np.diag(first), np.diag(second)]])
    mask = np.arange(2 * share.size) != share.size - 1
    moments = np.r_[share, first][mask]
    return moments, products[np.ix_(mask, mask)] - np.outer(moments, moments)


def compute_lorenz_moments(theta, ranks):
    """Return the generalised Lorenz ordinates and Beach and Davidson's (1983) covariance."""
    a, b, p, q = theta
    z = b * stats.betaprime.ppf(ranks, p, q) ** (1 / a)
    first, second = (compute_partial_moments(theta, z, order).cumsum() for order in (1, 2))
    z, c = np.append(z, 0.0), np.append(ranks, 1.0)
    shortfall = c * z - first
    upper = (
        second[:, None] + np.outer(shortfall, z - shortfall) - np.outer(z * first, np.ones_like(z))
    )
    return first, np.triu(upper) + np.triu(upper, 1).T


def fit_iterated_gmm(observed, moment_function):
    """Return the estimates, their standard errors, and the J statistic."""
    logs = np.log(list(TRUTH.values()))
    for _ in range(12):
        root = np.linalg.cholesky(moment_function(np.exp(logs))[1] / N)
        solution = optimize.least_squares(
            lambda x, root=root: np.linalg.solve(root, observed - moment_function(np.exp(x))[0]),
            logs,
            jac="3-point",
            xtol=1e-12,
            ftol=1e-12,
        )
        logs = solution.x
    errors = np.sqrt(np.linalg.inv(solution.jac.T @ solution.jac).diagonal())
    return np.exp(logs), np.exp(logs) * errors, 2 * solution.cost


@pytest.mark.parametrize("form", ["deciles", "thresholds", "brackets"])
def test_estimates_errors_and_j_match_scipy(sample, form):
    if form == "brackets":
        bounds = np.array([80.0, 150, 220, 300, 400, 550, 800, 1300])
        data = to_brackets(sample, bounds)
        share, totals = data.count / N, data.count / N * data.means
    else:
        data = to_groups(sample, 10, thresholds=form == "thresholds")
        bounds, share, totals = data.upper, data.population_share, data.means / 10
    if bounds is None:
        observed, moment_function = (
            totals.cumsum(),
            lambda x: compute_lorenz_moments(x, share.cumsum()[:-1]),
        )
    else:
        observed, moment_function = (
            np.r_[share[:-1], totals],
            lambda x: compute_bracket_moments(x, bounds),
        )
    estimates, errors, j = fit_iterated_gmm(observed, moment_function)
    fit, df = InProcessFit(data, **GMM), observed.size - 4
    assert fit.result.method == "gmm" and not fit.result.warnings
    assert (np.abs([fit[name] for name in TRUTH] - estimates) < 0.005 * errors).all()
    assert [fit.rows[name].sd for name in TRUTH] == pytest.approx(errors, rel=0.01)
    test = fit["chi_square"], fit["chi_square_df"], fit["chi_square_p"]
    assert test == pytest.approx((j, df, stats.chi2.sf(j, df)), rel=2e-3)
    assert "log_likelihood" not in fit.rows


@pytest.mark.parametrize("overall", [False, True])
def test_counts_give_the_multinomial_estimate(sample, overall):
    # Exactly so without a mean: iterated minimum chi-square solves the likelihood's equations.
    table = to_brackets(sample, np.array([80.0, 150, 220, 300, 400, 550, 800, 1300]), means=False)
    data = Brackets(
        table.count, table.bounds, overall_mean=sample.income.mean() if overall else None
    )
    gmm, qml = (InProcessFit(data, sampler={"method": method}) for method in ("gmm", "qml"))
    assert abs(gmm["gini"] - qml["gini"]) < (0.3 if overall else 0.01) * qml.rows["gini"].sd
    assert gmm["chi_square_df"] == 4 + overall


def test_records_are_grouped_and_j_rejects_a_wrong_family(sample):
    true_family_fit = InProcessFit(sample, **GMM)
    wrong_family_fit = InProcessFit(sample, model={"distribution": "lognormal"}, **GMM)
    assert all(true_family_fit.is_near_truth(name, value) for name, value in TRUTH.items())
    assert true_family_fit["chi_square_p"] > 0.01 and wrong_family_fit["chi_square_p"] < 1e-6


def test_shares_alone_give_the_same_shape(sample):
    table = to_groups(sample, 10)
    shares = Groups(table.population_share, table.income_share, None, n=N)
    assert InProcessFit(shares, **GMM)["gini"] == pytest.approx(
        InProcessFit(table, **GMM)["gini"], abs=1e-5
    )


def test_infinite_variance_tail_is_not_converged():
    heavy = to_groups(simulate_records({"a": 2.0, "b": 1.0, "p": 1.0, "q": 0.7}, N, "gb2"), 10)
    assert not InProcessFit(heavy, **GMM).result.converged


def test_mechanism_is_rejected(sample):
    with pytest.raises(SpecError, match="gmm"):
        InProcessFit(sample, model={"misreporting": "lpu"}, **GMM)
