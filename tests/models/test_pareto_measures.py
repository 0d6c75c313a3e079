"""The spliced distribution's measures and the classical estimates, against independent
computations.
"""

import numpy as np
import pytest
from scipy import integrate, optimize, special, stats

from incomeabc.distributions.spliced import SplicedIntegrals
from incomeabc.errors import UnitError
from incomeabc.measures.catalogue import (
    collect_required_integrals,
    evaluate_measures,
    select_measures,
)
from incomeabc.measures.sample import Sample
from incomeabc.methods.pareto_tail import qml
from incomeabc.models.pareto import Tail, compute_gamma_divergence


def build_tail(*values):
    return Tail(*np.array(values, dtype=float)[:, None])


@pytest.mark.parametrize(("alpha", "beta"), [(1.3, 0.2), (1.75, 5.0), (3.0, 2.0), (80.0, 90.0)])
def test_tail_moments(alpha, beta):
    h, tail = 2.0, build_tail(alpha, beta, 2.0)

    def compute_expectation(g):
        def evaluate_integrand(t):
            return g(h + beta * np.expm1(t / alpha)) * np.exp(-t)

        return integrate.quad(
            evaluate_integrand, 0, 300, points=[1, 10, 50], epsabs=0, epsrel=1e-10
        )[0]

    assert tail.mean == pytest.approx(stats.lomax(alpha, h, beta).mean())
    assert tail.compute_mean_log() == pytest.approx(compute_expectation(np.log), rel=1e-7)
    assert tail.compute_mean_y_log() == pytest.approx(
        compute_expectation(lambda y: y * np.log(y)), rel=1e-7
    )
    assert tail.compute_moment(0.5) == pytest.approx(compute_expectation(np.sqrt), rel=1e-7)
    assert tail.compute_moment(-1.0) == pytest.approx(compute_expectation(np.reciprocal), rel=1e-7)
    top, bottom = special.beta(2 * alpha - 1, 2), special.beta(alpha - 1, 2)
    published = 1 - (h + 2 * alpha * beta * top) / (h + alpha * beta * bottom)
    assert tail.gini == pytest.approx(published)


@pytest.mark.parametrize("line", [0.8, 4.0])
@pytest.mark.parametrize("rho", [0.3, 0.93])
def test_measures_match_finely_discretized_population(rho, line):
    rng = np.random.default_rng(1)
    income, weight = np.sort(rng.lognormal(0, 0.6, 300)), rng.uniform(1, 5, 300)
    low, measures = income <= 2, select_measures(["deciles", "ge_2", "atkinson_2"], has_line=True)
    share = np.array([weight[low].sum() / weight.sum()])
    model = SplicedIntegrals(
        Sample(income, weight), share, np.array([rho]), build_tail(3.5, 3.0, 2.0)
    )
    actual = evaluate_measures(
        measures, model.compute_integrals(collect_required_integrals(measures), line)
    )
    depth = np.linspace(0, 6, 300_001) ** 2
    upper = stats.lomax(3.5, 2.0, 3.0).isf(np.exp(-(depth[1:] + depth[:-1]) / 2))
    weights = np.append(rho * weight[low] / weight[low].sum(), (rho - 1) * np.diff(np.exp(-depth)))
    expected = Sample(np.append(income[low], upper), weights).compute_measures(measures, line)
    assert {name: value[0] for name, value in actual.items()} == pytest.approx(expected, rel=5e-5)


def test_measures_that_need_a_mean_do_not_exist_without_one():
    sample, measures = Sample(np.arange(1.0, 11), np.ones(10)), select_measures(has_line=False)
    model = SplicedIntegrals(sample, np.array([0.8]), np.array([0.8]), build_tail(0.9, 5.0, 8.5))
    actual = evaluate_measures(
        measures, model.compute_integrals(collect_required_integrals(measures), None)
    )
    assert {name for name in actual if np.isfinite(actual[name])} == {"median", "p90_p10", "arpr"}


def test_gamma_divergence():
    first, second = stats.gamma(30, scale=1 / 9), stats.gamma(50, scale=1 / 21)
    expected = first.expect(lambda x: first.logpdf(x) - second.logpdf(x))
    assert compute_gamma_divergence((30, 9), (50, 21)) == pytest.approx(expected)


def test_classical_estimates_maximise_the_weighted_likelihood():
    rng = np.random.default_rng(1)
    excess, weight = stats.lomax(3, scale=7).rvs(800, random_state=rng), rng.uniform(1, 4, 800)
    best = optimize.minimize(
        lambda theta: -weight @ stats.lomax.logpdf(excess, theta[0], scale=theta[1]),
        [3.0, 7.0],
        method="Nelder-Mead",
        options={"xatol": 1e-7},
    )
    beta = qml.estimate_ml_beta(excess, weight)
    alpha = qml.estimate_alpha(beta, excess, weight)
    assert [alpha, beta] == pytest.approx(best.x, rel=1e-5)

    perturbed = weight + 1e-3 * (np.arange(800) == excess.argmax())
    new_beta = qml.estimate_ml_beta(excess, perturbed)
    derivatives = (
        np.log([qml.estimate_alpha(new_beta, excess, perturbed) / alpha, new_beta / beta]) / 1e-3
    )
    influences = qml.compute_influence(alpha, beta, excess, weight, has_beta=True)
    assert influences[excess.argmax()] == pytest.approx(derivatives, rel=1e-3)


def test_moment_estimate_and_light_tails():
    ranks = (np.arange(100_000) + 0.5) / 100_000
    excess, weight = stats.lomax(8, scale=7).ppf(ranks), np.ones(ranks.size)
    assert qml.estimate_moment_beta(excess, weight) == pytest.approx(7, rel=0.01)
    assert qml.estimate_moment_beta(ranks, weight) is None
    with pytest.raises(UnitError, match="no heavier than an exponential"):
        qml.estimate_ml_beta(ranks, weight)
