"""Each likelihood against the paper's formula, written out with scipy."""

import numpy as np
import pytest
from scipy import optimize, special, stats

from incomeabc.data.types import Groups, Microdata
from incomeabc.models.compiled_model import RESULT_PRECISION
from incomeabc.models.likelihoods.brackets import build_bounded_likelihood, build_profile_likelihood
from incomeabc.models.likelihoods.fixed_shares import (
    build_dirichlet_likelihood,
    build_external_likelihood,
    build_means_likelihood,
)
from incomeabc.models.likelihoods.micro import build_micro_likelihood
from incomeabc.models.likelihoods.posterior import Posterior
from incomeabc.models.parametric import Model
from incomeabc.models.space import ParameterSpace
from incomeabc.numerics.hooks import evaluate_target
from tests.reference import EXAMPLES, MECHANISMS, GeneralisedBeta, ReferenceSurvey

A, B, P, Q = EXAMPLES["gb2"].values()
TRUE_DISTRIBUTION, N = GeneralisedBeta(A, B, P, Q), 2000
INCOMES = np.sort(TRUE_DISTRIBUTION.ppf(np.random.default_rng(1).random(N)))
COUNTS = np.array([200.0, 400, 600, 500, 200, 100])
ENDS = np.cumsum(COUNTS).astype(int)
BOUNDS, MEANS = INCOMES[ENDS[:-1] - 1], np.add.reduceat(INCOMES, np.r_[0, ENDS[:-1]]) / COUNTS
GROUPS = Groups(COUNTS / N, COUNTS * MEANS / INCOMES.sum(), INCOMES.mean())


def compute_log_likelihood(likelihood, model=None, **values):
    posterior = Posterior(
        ParameterSpace(model or Model(), EXAMPLES["gb2"] | values), RESULT_PRECISION, likelihood
    )
    return evaluate_target(posterior.target, np.empty((1, 0)))[1][0]


def compute_partial_moments(bounds, k):
    """Return E[y^`k`] within each group, from the moment distribution."""
    z = np.r_[0, special.expit(A * np.log(bounds / B)), 1]
    total = B**k * special.beta(P + k / A, Q - k / A) / special.beta(P, Q)
    return total * np.diff(special.betainc(P + k / A, Q - k / A, z))


def compute_group_moments(bounds):
    share, first, second = (compute_partial_moments(bounds, k) for k in range(3))
    return share, first / share, second / share - (first / share) ** 2


def compute_equation_17(bounds):
    share, mean, variance = compute_group_moments(bounds)
    normals = stats.norm.logpdf(MEANS, mean, np.sqrt(variance / COUNTS)).sum()
    return stats.multinomial.logpmf(COUNTS, N, share / share.sum()) + normals


def test_equation_14_with_the_full_covariance_matrix():
    edges = np.r_[0, TRUE_DISTRIBUTION.ppf(GROUPS.ranks[:-1]), np.inf]
    share, mean, variance = compute_group_moments(edges[1:-1])
    # Income clipped to group i, given that it lies in group k, has this mean.
    clipped = np.array([np.clip(mean, edges[i], edges[i + 1]) for i in range(6)])
    centred = clipped - (clipped @ share)[:, None]
    psi = ((centred * share) @ centred.T + np.diag(share * variance)) / np.outer(share, share)
    likelihood = build_means_likelihood(GROUPS, N, heavy_top=False)
    expected = stats.multivariate_normal(mean, psi / N).logpdf(MEANS)
    assert compute_log_likelihood(likelihood) == pytest.approx(expected, abs=1e-5)
    gap = MEANS - mean
    assert likelihood.context.chi_square == pytest.approx(
        N * gap @ np.linalg.solve(psi, gap), abs=1e-5
    )


def test_order_statistics_and_equation_13():
    share, mean, variance = compute_group_moments(BOUNDS)
    between = COUNTS - [1, 1, 1, 1, 1, 0]
    order = special.gammaln(N + 1) - special.gammaln(between + 1).sum()
    order += between @ np.log(share) + np.log(TRUE_DISTRIBUTION.pdf(BOUNDS)).sum()
    assert compute_log_likelihood(
        build_bounded_likelihood(BOUNDS, COUNTS, shares_fixed=True)
    ) == pytest.approx(order, abs=1e-6)
    centre = (between * mean + np.r_[BOUNDS, 0]) / COUNTS
    normals = stats.norm.logpdf(MEANS, centre, np.sqrt(between * variance) / COUNTS).sum()
    actual = compute_log_likelihood(
        build_bounded_likelihood(BOUNDS, COUNTS, shares_fixed=True, means=MEANS)
    )
    assert actual == pytest.approx(order + normals, abs=1e-5)


def test_the_multinomial_with_and_without_means():
    share, mean, variance = compute_group_moments(BOUNDS)
    counts = stats.multinomial.logpmf(COUNTS, N, share / share.sum())
    overall = stats.norm.logpdf(150, COUNTS @ mean / N, np.sqrt(COUNTS @ variance) / N)
    for options, expected in (
        ({}, counts),
        ({"overall_mean": 150.0}, counts + overall),
        ({"means": MEANS}, compute_equation_17(BOUNDS)),
    ):
        actual = compute_log_likelihood(
            build_bounded_likelihood(BOUNDS, COUNTS, shares_fixed=False, **options)
        )
        assert actual == pytest.approx(expected, abs=1e-5)


def test_unknown_bounds_are_maximised_out():
    best = optimize.minimize(lambda z: -compute_equation_17(z), BOUNDS, method="Powell", tol=1e-12)
    assert compute_log_likelihood(build_profile_likelihood(COUNTS, MEANS)) == pytest.approx(
        -best.fun, abs=1e-5
    )


def test_dirichlet():
    income = compute_partial_moments(TRUE_DISTRIBUTION.ppf(GROUPS.ranks[:-1]), 1)
    expected = stats.dirichlet(900 * income / income.sum()).logpdf(GROUPS.income_share)
    actual = compute_log_likelihood(
        build_dirichlet_likelihood(GROUPS), Model(has_precision=True), **{"lambda": 900.0}
    )
    assert actual == pytest.approx(expected, abs=1e-6)


def test_weighted_records_with_a_top_code():
    weight = np.random.default_rng(2).lognormal(5, 0.5, N)
    records = Microdata(np.minimum(INCOMES, 330.0), weight)
    terms = np.log(
        np.where(INCOMES < 330, TRUE_DISTRIBUTION.pdf(INCOMES), 1 - TRUE_DISTRIBUTION.cdf(330.0))
    )
    actual = compute_log_likelihood(
        build_micro_likelihood(records, 330.0), Model("gb2", "top-coding"), top_code=330.0
    )
    assert actual == pytest.approx(
        records.effective_size * np.average(terms, weights=weight), rel=1e-6
    )


def test_a_record_above_the_truncation_point_is_impossible():
    model, values = Model("gb2", "lpu", "truncation"), MECHANISMS["lpu"] | MECHANISMS["truncation"]
    survey, incomes = (
        ReferenceSurvey("lpu", "truncation", EXAMPLES["gb2"] | values),
        np.array([40.0, 250.0]),
    )
    actual = compute_log_likelihood(
        build_micro_likelihood(Microdata(incomes, np.ones(2))), model, **values
    )
    assert actual == pytest.approx(sum(np.log(survey.pdf(y)) for y in incomes), abs=1e-4)
    assert (
        compute_log_likelihood(
            build_micro_likelihood(Microdata(incomes * 3, np.ones(2))), model, **values
        )
        == -np.inf
    )


def test_external_statistics_apply_to_population():
    income = compute_partial_moments(TRUE_DISTRIBUTION.ppf(np.array([0.99])), 1)
    expected = stats.norm.logpdf([160, 0.07], [income.sum(), income[1] / income.sum()], [5, 0.01])
    likelihood = build_external_likelihood({0.0: (160.0, 5.0), 0.99: (0.07, 0.01)})
    actual = compute_log_likelihood(likelihood, Model("gb2", "lpu"), **MECHANISMS["lpu"])
    assert actual == pytest.approx(expected.sum(), abs=1e-5)
