import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

from incomeabc.measures.catalogue import parse_measure, select_measures
from incomeabc.measures.sample import Sample
from incomeabc.models.families import FAMILIES
from incomeabc.models.parametric import Model
from tests import reference

RANKS = np.array([1e-7, 1e-3, 0.1, 0.37, 0.5, 0.9, 0.999, 1 - 1e-7])
deterministic = settings(derandomize=True, deadline=None, max_examples=60, database=None)


def make_log_uniform_strategy(low, high):
    return st.floats(np.log(low), np.log(high)).map(np.exp).map(float)


def build_distribution(name, **values):
    model = Model(name)
    return model.bind_parameters(model.build_thetas(values)[0])


def compute_measures(name, names, line=None, **values):
    model = Model(name)
    results = model.compute_measures(
        model.build_thetas(values), [parse_measure(n) for n in names], line
    )
    return {key: value[0] for key, value in results.items()}


def test_every_family_has_a_reference():
    assert set(FAMILIES) == set(reference.EXAMPLES)


@pytest.mark.parametrize("name", FAMILIES)
def test_quantiles_ranks_and_densities(name):
    values = reference.EXAMPLES[name]
    actual, expected = build_distribution(name, **values), reference.make_family(name, **values)
    ranks = RANKS[1:-1]
    incomes = actual.quantile(ranks)
    np.testing.assert_allclose(
        special.logit(expected.cdf(incomes)), special.logit(ranks), atol=1e-6
    )
    np.testing.assert_allclose(actual.cdf(incomes), expected.cdf(incomes), rtol=1e-8)
    np.testing.assert_allclose(actual.pdf(incomes), expected.pdf(incomes), rtol=1e-7)


@pytest.mark.parametrize("name", FAMILIES)
def test_every_measure_matches_a_large_sample(name):
    model, extra = Model(name), ["deciles", "ge_-0.5", "atkinson_1.5", "quantile_0.2", "lorenz_0.3"]
    theta, selected = (
        model.build_thetas(reference.EXAMPLES[name]),
        select_measures(extra, has_line=True),
    )
    rng = np.random.default_rng(1)
    samples = [np.sort(model.family.sample(rng, theta[0], 20_000)) for _ in range(20)]
    results = [Sample(y, np.ones(y.size)).compute_measures(selected, 70.0) for y in samples]
    for measure, exact in model.compute_measures(theta, selected, 70.0).items():
        estimates = [result[measure] for result in results]
        assert abs(np.mean(estimates) - exact[0]) < 5 * stats.sem(estimates), measure


@deterministic
@given(
    p=make_log_uniform_strategy(0.1, 100),
    q=make_log_uniform_strategy(0.1, 100),
    tail=make_log_uniform_strategy(1.05, 12),
)
def test_gb2_entropies_over_wide_shapes(p, q, tail):
    a = max(tail / q, 0.6 / p, 0.2)

    def compute_log_moment(k):
        return float(mpmath.log(mpmath.beta(p + k / a, q - k / a) / mpmath.beta(p, q)))

    expected = {
        "mean": np.exp(compute_log_moment(1)),
        "mld": compute_log_moment(1) - (special.digamma(p) - special.digamma(q)) / a,
        "theil": (special.digamma(p + 1 / a) - special.digamma(q - 1 / a)) / a
        - compute_log_moment(1),
        "atkinson_1.5": 1 - np.exp(-2 * compute_log_moment(-0.5) - compute_log_moment(1)),
    }
    assert compute_measures("gb2", expected, a=a, b=1.0, p=p, q=q) == pytest.approx(
        expected, rel=1e-6
    )


@deterministic
@given(
    shape=make_log_uniform_strategy(0.1, 100),
    a=make_log_uniform_strategy(1.05, 12),
    sigma=make_log_uniform_strategy(0.05, 3),
)
def test_ginis_match_their_closed_forms(shape, a, sigma):
    gamma, big = mpmath.gamma, max(a / shape, 0.2)
    expected = {
        "dagum": gamma(shape) * gamma(2 * shape + 1 / a) / gamma(2 * shape) / gamma(shape + 1 / a)
        - 1,
        "singh-maddala": 1
        - gamma(shape) * gamma(2 * shape - 1 / big) / gamma(shape - 1 / big) / gamma(2 * shape),
        "gamma": gamma(shape + 0.5) / gamma(shape + 1) / mpmath.sqrt(mpmath.pi),
        "weibull": 1 - 2 ** (-sigma),
        "lognormal": mpmath.erf(sigma / 2),
    }
    values = {
        "dagum": {"a": a, "b": 1.0, "p": shape},
        "singh-maddala": {"a": big, "b": 1.0, "q": shape},
        "gamma": {"b": 1.0, "p": shape},
        "weibull": {"a": 1 / sigma, "b": 1.0},
        "lognormal": {"mu": 0.0, "sigma": sigma},
    }
    for name, gini in expected.items():
        actual = compute_measures(name, ["gini"], **values[name])["gini"]
        assert actual == pytest.approx(float(gini), abs=1e-6), name


@deterministic
@given(
    sigma=make_log_uniform_strategy(0.02, 2),
    alpha=make_log_uniform_strategy(1.05, 50),
    beta=make_log_uniform_strategy(0.6, 50),
)
def test_dpln_moments_over_wide_shapes(sigma, alpha, beta):
    def compute_moment(k):
        return alpha * beta / (alpha - k) / (beta + k) * np.exp((k * sigma) ** 2 / 2)

    expected = {
        "mean": compute_moment(1),
        "mld": np.log(compute_moment(1)) - 1 / alpha + 1 / beta,
        "atkinson_0.5": 1 - compute_moment(0.5) ** 2 / compute_moment(1),
    }
    actual = compute_measures("dpln", expected, mu=0.0, sigma=sigma, alpha=alpha, beta=beta)
    assert actual == pytest.approx(expected, rel=1e-6, abs=1e-7)


def test_measures_that_need_an_infinite_moment_do_not_exist():
    names = ["mean", "gini", "theil", "top10_share", "median", "p90_p10", "ge_2", "atkinson_2"]
    heavy = compute_measures("gb2", names, a=1.5, b=1.0, p=1.0, q=0.6)
    assert [name for name in names if np.isfinite(heavy[name])] == ["median", "p90_p10"]
    lighter = compute_measures("gb2", names, a=1.5, b=1.0, p=0.5, q=1.2)
    assert [name for name in names if np.isnan(lighter[name])] == ["ge_2"]
    # The harmonic mean is zero, which puts this index at its upper limit.
    assert lighter["atkinson_2"] == 1


def test_relative_measures_are_scale_invariant():
    chosen = select_measures(["ge_2", "atkinson_2"], has_line=True)
    names, shape = [measure.name for measure in chosen], {"a": 3.0, "p": 0.8, "q": 1.1}
    euros = compute_measures("gb2", names, 9e3, b=17e3, **shape)
    millions = compute_measures("gb2", names, 9e-3, b=17e-3, **shape)
    for measure in chosen:
        factor = 1e6 if measure.in_currency else 1
        assert euros[measure.name] == pytest.approx(factor * millions[measure.name], rel=1e-8)
