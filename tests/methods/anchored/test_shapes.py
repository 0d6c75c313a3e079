import numpy as np
import pytest
from scipy import special, stats

from incomeabc.data.types import Microdata
from incomeabc.distributions.tabulated import TabulatedDraws
from incomeabc.methods.anchored.shapes import compute_record_evidence, load_shape_prior
from incomeabc.methods.common.record_draws import draw_survey_tables
from incomeabc.samplers.importance import ImportanceSample
from incomeabc.samplers.weights import normalize_weights


def test_conditioning_matches_gaussian_process():
    prior, rng, draws = load_shape_prior().tabulate_on_grid(5.0), np.random.default_rng(1), 20_000
    observed_indices, new_indices = np.arange(10, 400, 40), np.array([380, 500])
    states, noise = (
        rng.normal(-0.8, 0.2, observed_indices.size),
        rng.uniform(0.001, 0.05, observed_indices.size),
    )
    mean, basis, tax = prior.mean[1], 1.3 * prior.basis[1], np.ones(draws, dtype=int)
    rows = (np.tile(array, (draws, 1)) for array in (prior.knots[observed_indices], states, noise))
    normals = rng.standard_normal((draws, prior.rank))
    conditional = prior.condition_on_states(tax, np.full(draws, 1.3), *rows, normals)
    covariance = basis[observed_indices] @ basis[observed_indices].T + np.diag(
        noise + prior.cell_sd**2
    )
    exact = stats.multivariate_normal(mean[observed_indices], covariance).logpdf(states)
    assert conditional.log_density == pytest.approx(exact)
    gain = basis[new_indices] @ basis[observed_indices].T @ np.linalg.inv(covariance)
    samples = prior.compute_states(
        tax, np.tile(prior.knots[new_indices], (draws, 1)), conditional.coefficients
    )
    assert samples.mean(axis=0) == pytest.approx(
        mean[new_indices] + gain @ (states - mean[observed_indices]), abs=0.01
    )
    posterior_covariance = (
        basis[new_indices] @ basis[new_indices].T
        - gain @ basis[observed_indices] @ basis[new_indices].T
    )
    np.testing.assert_allclose(np.cov(samples.T), posterior_covariance, rtol=0.06)


def compute_evidence(income, rng):
    records = Microdata(np.sort(income), np.ones(income.size))
    survey = TabulatedDraws(*draw_survey_tables(records, 50, rng))
    return compute_record_evidence(records.income, records.weight, survey, np.inf)


def test_state_noise_matches_sampling_variance():
    """A Fisk's state is −log a everywhere, with or without zeros below it."""
    rng, z_scores = np.random.default_rng(2), []
    for _ in range(40):
        evidence = compute_evidence(
            np.r_[np.zeros(500), stats.fisk(3).rvs(3000, random_state=rng)], rng
        )
        z_scores += list((evidence.cells.states[0] + np.log(3)) / np.sqrt(evidence.noise))
    assert abs(np.mean(z_scores)) < 0.15 and 0.8 < np.std(z_scores) < 1.05


def test_heaping_is_absorbed_as_noise():
    rng = np.random.default_rng(3)
    income = stats.fisk(3).ppf((np.arange(10_000) + 0.5) / 10_000)
    heaped = np.where((income > 0.95) & (income < 1.2), 0.95, income)
    evidence = compute_evidence(heaped, rng)
    assert (np.abs(evidence.cells.states[0] + np.log(3)) < 2.5 * np.sqrt(evidence.noise)).all()


def test_importance_sampling_finds_a_narrow_posterior_and_its_evidence():
    def log_likelihood(points):
        return stats.norm.logpdf(points[:, 0] + points[:, 1], 5.0, 0.02)

    rng = np.random.default_rng(4)
    sample = ImportanceSample(rng.standard_normal((1000, 4)))
    for _ in range(7):
        sample.add_points(log_likelihood(sample.points), 1500, rng)
    log_weights = sample.compute_log_weights(log_likelihood(sample.points))
    exact = stats.norm.logpdf(5.0, 0.0, np.sqrt(2 + 0.02**2))
    assert special.logsumexp(log_weights) == pytest.approx(exact, abs=0.06)
    weights = normalize_weights(log_weights)
    assert weights @ sample.points == pytest.approx([2.5, 2.5, 0, 0], abs=0.07)
    assert np.cov(sample.points[:, 0], aweights=weights) == pytest.approx(0.5, rel=0.1)
