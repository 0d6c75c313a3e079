"""Tables as published, with rounded values or a top code."""

import numpy as np
import pytest
from scipy import stats

from incomeabc.data.types import Brackets, Groups, Microdata
from incomeabc.methods.parametric.grouped_data import build_likelihood_groups, merge_top_coded
from incomeabc.models.compiled_model import SAMPLING_PRECISION
from incomeabc.models.likelihoods.micro import build_micro_likelihood
from incomeabc.models.likelihoods.posterior import Posterior
from incomeabc.models.parametric import Model
from incomeabc.models.space import ParameterSpace
from incomeabc.numerics.hooks import evaluate_target
from tests.fitting import InProcessFit

TRUTH, N = {"mu": 9.6, "sigma": 0.6}, 50_000
TRUE_DISTRIBUTION = stats.lognorm(0.6, scale=np.exp(9.6))
BOUNDS = np.array([5000.0, 8000, 11_000, 15_000, 20_000, 28_000, 40_000])


def compute_log_likelihood(likelihood, model=None, **values):
    space = ParameterSpace(model or Model("lognormal"), TRUTH | values)
    posterior = Posterior(space, SAMPLING_PRECISION, likelihood)
    return evaluate_target(posterior.target, np.empty((1, 0)))[1][0]


def round_to_step(values, step):
    return np.round(values / step) * step if step else values


def make_deciles(incomes, shares=0.0, means=0.0, thresholds=None):
    table = np.sort(incomes).reshape(10, -1)
    group_means = round_to_step(table.mean(axis=1), means)
    share = round_to_step(group_means / group_means.sum(), shares)
    upper = None if thresholds is None else round_to_step(table[:-1, -1], thresholds)
    return Groups(np.full(10, 0.1), share / share.sum(), group_means.mean(), upper, N, shares)


@pytest.mark.parametrize("thresholds", [0, 500])
def test_intervals_from_a_rounded_table_have_the_right_width(thresholds):
    rng, errors, rejected = np.random.default_rng(2), [], 0
    for _ in range(30):
        mu = 9.6 + rng.uniform(-0.2, 0.2)
        sigma = rng.uniform(0.55, 0.7)
        data = make_deciles(rng.lognormal(mu, sigma, N), shares=0.001, thresholds=thresholds)
        fitted = InProcessFit(data, model={"distribution": "lognormal"}, sampler={"method": "qml"})
        errors.append((fitted["sigma"] - sigma) / fitted.rows["sigma"].sd)
        rejected += fitted["chi_square_p"] < 0.05
    assert rejected <= 5
    assert 0.001 < stats.chi2.cdf(np.sum(np.square(errors)), 30) < 0.999


@pytest.mark.parametrize("top_code", np.linspace(41_000, 80_000, 14))
def test_records_and_brackets_at_a_top_code(top_code):
    model, values = Model("lognormal", "top-coding"), {"top_code": float(top_code)}
    incomes = np.sort(np.minimum(TRUE_DISTRIBUTION.rvs(3000, random_state=3), top_code))
    terms = np.where(
        incomes < top_code, TRUE_DISTRIBUTION.logpdf(incomes), TRUE_DISTRIBUTION.logsf(top_code)
    )
    actual = compute_log_likelihood(
        build_micro_likelihood(Microdata(incomes, np.ones(3000)), top_code), model, **values
    )
    assert actual == pytest.approx(terms.sum(), abs=1e-4)

    edges = np.r_[0, BOUNDS, top_code, np.inf]
    counts, shares = np.histogram(incomes, edges)[0] * 1.0, np.diff(TRUE_DISTRIBUTION.cdf(edges))

    def merge_top_two(parts):
        return np.append(parts[:-2], parts[-2:].sum())

    for published_bounds, table_counts, table_shares in (
        (edges, counts, shares),
        (np.r_[0, BOUNDS, top_code + 1, np.inf], counts, shares),  # "60,001 and over"
        (
            edges[:-1],
            merge_top_two(counts),
            merge_top_two(shares),
        ),  # the last bracket ends at the code
    ):
        table = merge_top_coded(
            build_likelihood_groups(Brackets(table_counts, published_bounds), "multinomial"),
            top_code,
        )
        expected = stats.multinomial.logpmf(table_counts, 3000, table_shares)
        assert compute_log_likelihood(
            table.build_likelihood(False), model, **values
        ) == pytest.approx(expected, abs=1e-4)
