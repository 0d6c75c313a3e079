"""Every sampler on targets whose answers are known, with errors in units of Monte Carlo error."""

import math

import numpy as np
import pytest
from scipy import signal, stats

from incomeabc.numerics import diagnostics
from incomeabc.numerics.hooks import evaluate_target, make_target
from incomeabc.numerics.jit import build_dtype, inner, make_record
from incomeabc.numerics.random import create_stream, draw_normal
from incomeabc.samplers import adaptive, independence
from incomeabc.samplers.optimiser import find_maximum
from incomeabc.samplers.tempering import iter_tempering_stages

# A standard normal prior on two coordinates, and one observation of their sum.
OBSERVED, NOISE = 1.5, 0.5
TOY = build_dtype(simulated=bool, cuts_short=bool, two_modes=bool)
MEAN = OBSERVED / (2 + NOISE**2)
VARIANCE = 1 - 1 / (2 + NOISE**2)


@inner
def compute_log_prior(toy, x):
    return -0.5 * (x[0] ** 2 + x[1] ** 2) - math.log(2 * math.pi)


@inner
def compute_log_likelihood(toy, x, stream, floor):
    if toy.two_modes:
        narrow = math.exp(-0.5 * ((x[0] - 1.5) / 0.02) ** 2) / 0.02
        return math.log(narrow + 3 * math.exp(-0.5 * ((x[0] + 1.5) / 0.1) ** 2) / 0.1 + 1e-300)
    # The noise is split between a simulation and a kernel, as in ABC.
    gap = x[0] + x[1] - OBSERVED + (0.4 * draw_normal(stream) if toy.simulated else 0.0)
    value = -0.5 * (gap / (0.3 if toy.simulated else NOISE)) ** 2
    return -math.inf if toy.cuts_short and value < floor else value


def assert_posterior(draws):
    for values, truth in ((draws[:, 0], MEAN), ((draws[:, 0] - MEAN) ** 2, VARIANCE)):
        error = values.std() / np.sqrt(diagnostics.compute_chain_ess(values[None]))
        assert abs(values.mean() - truth) < 4 * error < 0.06


def run_adaptive_chain(toy, iterations, **settings):
    stream = create_stream(np.random.default_rng(1))
    chain = adaptive.init_chain(
        np.zeros(2), -5.0, -9.0, stream, initial_covariance=np.eye(2), warm_up=500, **settings
    )
    return adaptive.run_chain(
        make_target(compute_log_prior, compute_log_likelihood, toy), chain, iterations
    )[0][500:]


@pytest.mark.parametrize("simulated", [False, True])
@pytest.mark.parametrize("tries", [1, 6])
def test_adaptive_metropolis(simulated, tries):
    assert_posterior(
        run_adaptive_chain(make_record(TOY, simulated=simulated), 150_000, tries=tries)
    )


def test_taking_the_best_candidate_is_not_a_metropolis_step():
    sums = run_adaptive_chain(make_record(TOY), 50_000, tries=10, best_of=True).sum(axis=1)
    assert sums.var() < 0.5 / (1 / 2 + 1 / NOISE**2)


def test_early_rejection_does_not_change_chain():
    complete, early_rejected = (
        run_adaptive_chain(
            make_record(TOY, simulated=True, cuts_short=flag), 5000, tries=10, best_of=True
        )
        for flag in (False, True)
    )
    assert len(np.unique(complete[:, 0])) > 500
    np.testing.assert_array_equal(complete, early_rejected)


def test_independence_sampler():
    toy = make_record(TOY)
    target, centre = (
        make_target(compute_log_prior, compute_log_likelihood, toy),
        np.array([0.3, 0.9]),
    )
    proposal, rng = independence.NormalProposal(centre, 1.1 * np.eye(2)), np.random.default_rng(1)
    for candidate in (proposal, independence.adapt_mixture(target, proposal, rng)):
        state = independence.init_chain(target, candidate, centre)
        assert_posterior(independence.run_chain(target, candidate, state, rng, 60_000)[0])


def test_tempering_weighs_separate_modes_and_gives_the_evidence():
    toy = make_record(TOY, two_modes=True)
    target, shares, evidences = make_target(compute_log_prior, compute_log_likelihood, toy), [], []
    for seed in range(8):
        rng = np.random.default_rng(seed)
        *_, last = iter_tempering_stages(
            target, rng.standard_normal((600, 2)), lambda x: 1 * (x[:, 0] > 0), rng
        )
        shares.append(np.mean(last.particles.positions[:, 0] > 0))
        evidences.append(np.exp(last.log_evidence))
    masses = (
        np.sqrt(2 * np.pi) * np.array([1, 3]) * stats.norm.pdf(1.5, 0, np.hypot(1, [0.02, 0.1]))
    )
    assert abs(np.mean(shares) - masses[0] / masses.sum()) < 4 * stats.sem(shares) < 0.06
    assert abs(np.mean(evidences) - masses.sum()) < 4 * stats.sem(evidences) < 0.3


def test_optimizer_finds_rosenbrock_optimum_and_hessian():
    def evaluate_rosenbrock(x):
        return -(1e4 * (x[:, 1] - x[:, 0] ** 2) ** 2 + 100 * (1 - x[:, 0]) ** 2)

    optimum = find_maximum(evaluate_rosenbrock, np.array([[-1.2, 1.0]]))
    assert optimum.converged
    np.testing.assert_allclose(optimum.position, 1, atol=1e-3)
    hessian = np.array([[80_200, -40_000], [-40_000, 20_000]])
    np.testing.assert_allclose(optimum.axes @ optimum.axes.T, np.linalg.inv(hessian), rtol=0.02)


def test_likelihood_is_not_evaluated_where_prior_is_zero():
    toy = make_record(TOY)
    assert (
        evaluate_target(
            make_target(compute_log_prior, compute_log_likelihood, toy), np.array([[np.inf, 0.0]])
        )[1]
        == -np.inf
    )


@pytest.mark.parametrize("correlation", [0.0, 0.9, 0.995])
def test_ess_and_numerical_error_of_an_autoregression(correlation):
    noise = np.random.default_rng(1).standard_normal((4, 200_000))
    chains = signal.lfilter([1], [1, -correlation], noise)
    ess_per_chain = 200_000 * (1 - correlation) / (1 + correlation)
    assert diagnostics.compute_chain_ess(chains) == pytest.approx(4 * ess_per_chain, rel=0.15)
    errors = [diagnostics.estimate_mcse(chain) for chain in chains]
    assert np.mean(errors) == pytest.approx(chains.std() / np.sqrt(ess_per_chain), rel=0.25)
    assert diagnostics.compute_rhat(chains) < 1.01


def test_diagnostics_flag_constant_or_nonstationary_chain():
    assert diagnostics.compute_chain_ess(np.ones((1, 1000))) is None
    drifting = np.random.default_rng(1).standard_normal((1, 1000)) + np.linspace(0, 3, 1000)
    assert diagnostics.compute_rhat(drifting) > 1.1


def test_intervals_use_weights():
    grid = np.linspace(0, 15, 30_001)
    weights = np.exp(-grid)
    assert diagnostics.compute_interval(grid, weights) == pytest.approx(
        (0, -np.log(0.05)), abs=2e-3
    )
    central = diagnostics.compute_interval(grid, weights, 0.9, "equal-tailed")
    assert central == pytest.approx(stats.expon.ppf([0.05, 0.95]), abs=2e-3)
    draws = stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000)
    assert diagnostics.compute_interval(draws) == pytest.approx((-1.96, 1.96), abs=2e-3)
