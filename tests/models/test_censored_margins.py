"""The steps under flexible margins, against scipy and against importance sampling."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtr

from incomeabc.methods.censored.arrays import KNOTS
from incomeabc.methods.censored.cells import allocate_intervals, evaluate_intervals, locate_bounds
from incomeabc.methods.censored.gibbs import Gibbs
from incomeabc.methods.censored.model import WealthModel
from tests.censored_surveys import load_survey

SIGNIFICANCE_LEVEL = 1e-4


def test_the_likelihood_of_intervals_and_its_gradient():
    rng = np.random.default_rng(1)
    knots, latents = np.linspace(-6, 6, KNOTS), np.cumsum(rng.uniform(0.2, 1, KNOTS)) - 6
    cells = allocate_intervals(np.arange(200))
    cells.mean[:], cells.root[:] = rng.normal(0, 2, 200), rng.uniform(0.5, 9, 200)
    cells.bounds[:] = np.exp(np.sort(rng.uniform(-6, 6, (2, 200)), axis=0))
    cells.bounds[0, :20], cells.bounds[1, 10:30] = 0.0, np.inf
    cells.bounds[1, 30:50] = cells.bounds[0, 30:50]
    locate_bounds(cells, knots)

    def compute_expected(latents):
        with np.errstate(divide="ignore"):
            ends = np.interp(np.log(cells.bounds), knots, latents, -np.inf, np.inf)
        a, b = (ends - cells.mean) * cells.root
        inside = np.clip(0.0, a, b)[a < b]
        masses = stats.norm.logpdf(inside) - stats.truncnorm.logpdf(inside, a[a < b], b[a < b])
        return (masses + np.log(2 * np.pi) / 2).sum() - (a[a == b] ** 2).sum() / 2

    gradient = np.empty(KNOTS)
    assert evaluate_intervals(cells, latents, gradient) == pytest.approx(
        compute_expected(latents), abs=1e-5
    )
    steps = 1e-5 * np.eye(KNOTS)
    slopes = [
        (compute_expected(latents + step) - compute_expected(latents - step)) / 2e-5
        for step in steps
    ]
    assert gradient == pytest.approx(slopes, abs=1e-3)


def test_amounts_follow_density_under_exact_total_and_nonlinear_margins(tmp_path):
    data = {"components": {"a": {}, "b": {}}, "constraints": {"total": {"amount": 10}}}
    unit = load_survey(tmp_path, {"x": np.ones(3000), "y": np.ones(3000)}, data)[1]
    gibbs = Gibbs(WealthModel(unit.data, is_weak=True), np.random.default_rng(1))
    knots = np.linspace(-9, 3, KNOTS)
    latents = np.array(
        [np.where(knots < knots[15], 0.5, 2) * (knots - knots[15]), np.exp(knots / 2) + knots / 3]
    )
    gibbs.margins.log_amount[:], gibbs.margins.latent[:] = knots, latents
    gibbs.margins = gibbs.margins._replace(are_flexible=True)
    gibbs.chain.latent[:] = [
        np.interp(np.log(y), knots, z) for y, z in zip(gibbs.chain.amount, latents, strict=True)
    ]
    gibbs.chain.means[0], gibbs.chain.precision[0] = 1.0, np.eye(2)
    for _ in range(100):
        gibbs.draw_amounts()
    edges = np.linspace(1e-3, 10 - 1e-3, 5001)
    first, second = (
        np.abs(np.diff(ndtr(np.interp(np.log(y), knots, z) - 1)))
        for y, z in zip((edges, 10 - edges), latents, strict=True)
    )
    cumulative = np.cumsum(first * second) / (first @ second)
    assert (
        stats.kstest(gibbs.chain.amount[0], lambda y: np.interp(y, edges[1:], cumulative)).pvalue
        > SIGNIFICANCE_LEVEL
    )
