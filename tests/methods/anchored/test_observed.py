"""Tax tables and rich lists as measurements, against a Pareto distribution's closed forms."""

import json

import numpy as np
import pytest
from scipy import stats

from incomeabc.data.types import RichList, TaxTable
from incomeabc.distributions.tabulated import TabulatedDraws
from incomeabc.methods.common.external_likelihood import (
    MEAN,
    SHARE,
    THRESHOLD,
    ExternalObservations,
    compute_normal_log_density,
)

ALPHA, POPULATION_SIZE = 1.6, 1e7


def make_pareto(scales=(1.0,)):
    return TabulatedDraws(np.zeros(2), np.outer(scales, [1, 1]), np.full(len(scales), ALPHA))


def compute_mean_between(above, beyond):
    power = 1 - 1 / ALPHA
    return (above**power - beyond**power) / power / (above - beyond)


def make_tax_table(ranks, by_share=False, **overrides):
    above = 1 - np.asarray(ranks)
    beyond = np.r_[above[1:], 0]
    mean, missing = compute_mean_between(above, beyond), np.full(above.size, np.nan)
    share = mean * (above - beyond) / compute_mean_between(1.0, 0.0)
    columns = (missing, missing, share) if by_share else (above ** (-1 / ALPHA), mean, missing)
    return TaxTable(1 - above, *columns, **({"trusted_from": 0.0, "sd": 0.01} | overrides))


@pytest.mark.parametrize("by_share", [False, True])
def test_distribution_predicts_its_exact_table_at_any_resolution(by_share):
    table = make_tax_table(np.r_[np.arange(700, 1000) / 1000, 0.9999], by_share, trusted_from=0.8)
    observed = ExternalObservations.from_sources(table, None)
    assert observed.above.max() == pytest.approx(0.2) and observed.values.size < 30
    assert set(observed.kind) == ({SHARE} if by_share else {THRESHOLD, MEAN})
    np.testing.assert_allclose(
        observed.predict_entries(make_pareto())[0], observed.values, atol=1e-8
    )


def test_likelihood_is_normal_density_after_json_round_trip():
    observed = ExternalObservations.from_sources(make_tax_table([0.9, 0.99, 0.999]), None)
    stored = ExternalObservations.from_json(json.loads(json.dumps(observed.to_json())))
    distribution = stats.multivariate_normal(cov=observed.covariance)
    expected = distribution.logpdf(np.outer(np.log([1.0, 1.02]), np.ones(6)))
    actual = compute_normal_log_density(
        stored.predict_entries(make_pareto([1.0, 1.02])) - stored.values, stored.covariance
    )
    np.testing.assert_allclose(actual, expected, rtol=1e-6)
    np.testing.assert_allclose(np.sqrt(observed.covariance.diagonal()), 0.01)


def test_ratio_shifts_amounts_but_not_shares():
    for by_share, shift, added_variance in ((False, np.log(0.8), 0.05**2), (True, 0.0, 0.0)):
        baseline, with_ratio = (
            ExternalObservations.from_sources(make_tax_table([0.9, 0.99], by_share, **keys), None)
            for keys in ({}, {"ratio": 0.8, "ratio_sd": 0.05})
        )
        np.testing.assert_allclose(with_ratio.values - baseline.values, shift, atol=1e-12)
        np.testing.assert_allclose(
            with_ratio.covariance - baseline.covariance, added_variance, atol=1e-12
        )


@pytest.mark.parametrize("chosen_by_true_amounts", [False, True])
@pytest.mark.parametrize("max_omission_rate", [0.0, 0.6])
def test_rich_list_is_unbiased_under_noise_and_incomplete_lower_end(
    chosen_by_true_amounts, max_omission_rate
):
    rng, log_errors = np.random.default_rng(1), []
    for _ in range(60):
        true = (rng.exponential(size=2000).cumsum() / POPULATION_SIZE) ** (-1 / ALPHA)
        amounts = true * np.exp(0.2 * rng.normal(size=true.size))
        listed = (amounts if chosen_by_true_amounts else np.sort(amounts)[::-1])[:400]
        listed = np.sort(listed[rng.random(400) > np.linspace(0, max_omission_rate, 400)])[::-1]
        observed = ExternalObservations.from_sources(None, RichList(listed, POPULATION_SIZE, 0.2))
        log_errors.append(
            (observed.values - np.log(compute_mean_between(observed.above, observed.beyond)))[-1]
        )
    # Half of the assumed common error of the list's amounts.
    assert abs(np.mean(log_errors)) < 0.05
    assert np.std(log_errors) < np.sqrt(observed.covariance[-1, -1])


@pytest.mark.parametrize("amounts", [[5e8], [9e8, 2e8, 2e8], [1e9] * 30])
def test_short_or_tied_rich_list_gives_valid_measurements(amounts):
    observed = ExternalObservations.from_sources(
        None, RichList(np.array(amounts), POPULATION_SIZE, 0.2)
    )
    assert np.isfinite(observed.values).all()
    assert np.linalg.eigvalsh(observed.covariance).min() > 0
