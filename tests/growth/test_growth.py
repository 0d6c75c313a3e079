"""Two distributions compared, against the lognormal's closed forms and brute force."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit

import incomeabc
from incomeabc import InputError, dominance, growth_incidence, poverty_change
from incomeabc.distributions.ensemble import SampledEnsemble
from incomeabc.distributions.tabulated import TabulatedDraws

NODES = np.r_[0.0, expit(np.linspace(-13, 13, 800)), 1.0]
Z_SCORES = stats.norm.ppf(np.clip(NODES, 1e-7, 1 - 1e-7))
# Ascending for every distribution, which simulates perfectly correlated chains.
NOISE = stats.norm.ppf((np.arange(400) + 0.5) / 400)
TINY_NOISE = 1e-6 * NOISE[::40]
RANKS = np.array([0.1, 0.5, 0.9])


def make_tabulated(ranks, incomes, **options):
    return incomeabc.FittedDistribution(
        lambda: SampledEnsemble(TabulatedDraws(ranks, incomes)), **options
    )


def make_lognormal(mu, sigma, **options):
    mu, sigma = (np.reshape(parameter, (-1, 1)) for parameter in (mu, sigma))
    return make_tabulated(NODES, np.exp(mu + sigma * Z_SCORES), **options)


def test_lognormal_growth_incidence_with_prices_and_annualization():
    before, after = make_lognormal(TINY_NOISE, 0.5), make_lognormal(0.3 + TINY_NOISE, 0.7)
    curve = growth_incidence(before, after, RANKS, prices=1.1)
    ratios = np.exp(0.3 + 0.2 * stats.norm.ppf(RANKS)) / 1.1
    assert curve.growth == pytest.approx(ratios - 1, abs=2e-4)
    assert curve.mean.estimate == pytest.approx(np.exp(0.3 + (0.49 - 0.25) / 2) / 1.1 - 1, abs=2e-4)
    assert curve.annualised(4).growth == pytest.approx(ratios**0.25 - 1, abs=1e-4)


def test_draws_are_paired_independently_of_order():
    both = make_lognormal(0.03 * NOISE, 0.5), make_lognormal(0.04 * NOISE, 0.5)
    curve = growth_incidence(*both, RANKS, level=0.9)
    # Three Monte Carlo errors of a 5% quantile from 4,000 pairs.
    exact = np.tile(stats.norm.interval(0.9, 0, 0.05), (3, 1)).T
    assert np.log1p([curve.lower, curve.upper]) == pytest.approx(exact, abs=0.005)


def test_simultaneous_band_matches_sidak_for_independent_ranks():
    rng, ranks = np.random.default_rng(1), np.arange(11) / 10
    before, after = (
        make_tabulated(ranks, np.exp(np.arange(11) + 0.01 * rng.standard_normal((2000, 11))))
        for _ in range(2)
    )
    curve = growth_incidence(before, after, ranks[1:-1])
    half_width = np.log((1 + curve.band_upper) / (1 + curve.band_lower)) / 2 / (0.01 * 2**0.5)
    assert half_width.mean() == pytest.approx(stats.norm.ppf((1 + 0.95 ** (1 / 9)) / 2), abs=0.08)


def test_nonpositive_incomes_have_undefined_growth_but_defined_dominance():
    ranks, scale = np.array([0, 0.1, 0.3, 1]), np.exp(TINY_NOISE)[:, None]
    before = make_tabulated(ranks, scale * [-5, 0, 0, 70])
    after = make_tabulated(ranks, scale * [-4, 0, 0, 140])
    with pytest.warns(UserWarning, match="Zeros and losses"):
        curve = growth_incidence(before, after, [0.05, 0.2, 0.5])
    assert np.isnan(np.array(curve[1:6])[:, :2]).all()
    assert np.array(curve[1:6])[:, 2] == pytest.approx(1.0, abs=1e-4)
    assert dominance(before, after).first_order == (1, 0, 0)


def compute_poverty(name, mean, sigma, line):
    z_score = np.log(line / mean) / sigma + sigma / 2
    headcount = stats.norm.cdf(z_score)
    return (
        headcount
        if name == "headcount"
        else headcount - mean / line * stats.norm.cdf(z_score - sigma)
    )


def compute_exact_decomposition(name, first, second):
    start, end = compute_poverty(name, first, 0.5, 0.8), compute_poverty(name, second, 0.8, 0.8)
    growth_only, redistribution_only = (
        compute_poverty(name, second, 0.5, 0.8),
        compute_poverty(name, first, 0.8, 0.8),
    )
    shapley = (
        (growth_only - start + end - redistribution_only) / 2,
        (redistribution_only - start + end - growth_only) / 2,
    )
    residual = end - growth_only - redistribution_only + start
    return np.array(
        [end - start, growth_only - start, redistribution_only - start, residual, *shapley]
    )


@pytest.mark.parametrize("name", ["headcount", "poverty_gap"])
def test_poverty_decomposition_matches_closed_form(name):
    before = make_lognormal(0.02 * NOISE - 0.125, 0.5)
    after = make_lognormal(np.log(1.4 * 2) + 0.03 * NOISE - 0.32, 0.8)
    result = np.array(poverty_change(before, after, name, poverty_line=0.8, prices=2))
    assert result[:, 0] == pytest.approx(compute_exact_decomposition(name, 1.0, 1.4), abs=4e-4)
    all_pairs = compute_exact_decomposition(
        name,
        np.exp(0.02 * NOISE)[:, None] + 0 * NOISE,
        1.4 * np.exp(0.03 * NOISE) + 0 * NOISE[:, None],
    )
    bounds = np.quantile(all_pairs, [0.025, 0.975], axis=(1, 2)).T
    assert (np.abs(result[:, 1:] - bounds) < 0.04 * np.diff(bounds) + 1e-4).all()


def test_price_indexed_poverty_lines_deflate_incomes():
    before = make_lognormal(TINY_NOISE, 0.5, poverty_line=0.8)
    after = make_lognormal(np.log(2) + TINY_NOISE, 0.5, poverty_line=1.6)
    with pytest.warns(UserWarning, match="lines differ"):
        assert np.array(poverty_change(before, after)) == pytest.approx(0, abs=1e-5)


def test_incomes_at_poverty_line_are_not_poor():
    ranks, ones = np.array([0, 0.2, 0.5, 1]), np.ones((2, 1))
    before, after = (
        make_tabulated(ranks, ones * [0, 1, 1, 5]),
        make_tabulated(ranks, ones * [0, 2, 2, 10]),
    )
    split = poverty_change(before, after, poverty_line=1)
    assert (*split.growth, *split.redistribution) == pytest.approx([-0.1] * 3 + [0] * 3, abs=1e-6)


def test_dominance_probabilities_depend_on_rank_range():
    before, after = make_lognormal(0.06 * NOISE, 0.5), make_lognormal(0.15 + 0.08 * NOISE, 0.6)
    for min_rank in (0.02, 0.3):
        result = dominance(before, after, np.linspace(min_rank, 0.9, 20))
        # The log quantiles' gap is a line in the normal score, so the two ends decide.
        low, high = 1.5 + stats.norm.ppf([min_rank, 0.9])
        exact = stats.norm.cdf(low), stats.norm.sf(high)
        assert result.first_order == pytest.approx([*exact, 1 - sum(exact)], abs=0.02)
        assert result.lorenz == (0, 1, 0)
        partial = [
            stats.norm.cdf(stats.norm.ppf(min_rank) - s) * np.exp(s**2 / 2) for s in (0.5, 0.6)
        ]
        exact = stats.norm.cdf(1.5 + np.log(partial[1] / partial[0]) / 0.1)
        assert result.generalised_lorenz.after == pytest.approx(exact, abs=0.02)
    assert dominance(before, after, prices=3).first_order == (0, 1, 0)


def test_shares_alone_allow_only_lorenz_dominance():
    before, after = (
        make_lognormal(TINY_NOISE, 0.6, has_scale=False, title="A"),
        make_lognormal(TINY_NOISE, 0.5),
    )
    for compare in (growth_incidence, poverty_change):
        with pytest.raises(InputError, match="A was fitted to shares alone"):
            compare(before, after)
    with pytest.warns(UserWarning, match="only Lorenz"):
        result = dominance(before, after)
    assert result.lorenz.after == 1 and np.isnan(result[:2]).all()


def test_negative_mean_gives_nan_decomposition_and_lorenz_dominance():
    indebted = make_tabulated([0, 0.5, 1], np.exp(TINY_NOISE)[:, None] * [-50, 1, 2])
    with pytest.warns(UserWarning, match="mean is infinite or not positive"):
        split = poverty_change(indebted, make_lognormal(TINY_NOISE, 0.5), poverty_line=1)
        result = dominance(indebted, make_lognormal(TINY_NOISE, 0.5))
    assert np.isnan(split[1:]).all() and np.isnan(result.lorenz).all()
    assert split.change.estimate == pytest.approx(0, abs=1e-4)


def test_an_estimate_without_errors_gives_no_bounds_and_no_probability():
    both = make_lognormal(0, 0.5), make_lognormal(1 + TINY_NOISE, 0.5)
    with pytest.warns(UserWarning, match="has no errors"):
        curve, result = growth_incidence(*both), dominance(*both)
    assert curve.growth == pytest.approx(np.e - 1)
    assert np.isnan(curve[2:6]).all() and np.isnan(result).all()


@pytest.mark.parametrize(
    ("compare", "options", "message"),
    [
        (growth_incidence, {"ranks": [10, 50]}, "strictly between"),
        (dominance, {"ranks": [0.5, np.nan]}, "strictly between"),
        (dominance, {"prices": 0}, "positive ratio"),
        (growth_incidence, {"level": 95}, "fraction"),
        (poverty_change, {}, "no poverty line"),
        (poverty_change, {"poverty_line": -1}, "positive amount"),
        (poverty_change, {"poverty_line": 0}, "positive amount"),
        (poverty_change, {"measure": "gini", "poverty_line": 1}, "no measure of poverty"),
    ],
)
def test_invalid_arguments_are_rejected(compare, options, message):
    with pytest.raises(InputError, match=message):
        compare(make_lognormal(TINY_NOISE, 0.5), make_lognormal(TINY_NOISE, 0.5), **options)
