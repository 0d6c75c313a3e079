"""The top group's mixture against the means of many simulated groups."""

import numpy as np
import pytest
from scipy import integrate, stats

from incomeabc.data.types import Groups
from incomeabc.models.compiled_model import RESULT_PRECISION
from incomeabc.models.likelihoods.fixed_shares import build_means_likelihood
from incomeabc.models.likelihoods.posterior import Posterior
from incomeabc.models.likelihoods.simulator import draw_groups
from incomeabc.models.parametric import Model
from incomeabc.models.space import ParameterSpace
from incomeabc.numerics.hooks import evaluate_target
from tests.models.likelihoods.test_exact import N
from tests.reference import EXAMPLES


@pytest.mark.parametrize("q", [0.7, 1.0, 4.0], ids=["infinite variance", "huge", "light"])
def test_top_group_mixture_matches_distribution_of_mean(q):
    """Given the other groups, the top mean's rank under the likelihood should be uniform."""
    model, ranks, rng = Model(), np.array([0.5, 0.9, 0.98, 1.0]), np.random.default_rng(3)
    theta, share = model.build_thetas(EXAMPLES["gb2"] | {"q": q})[0], np.diff(ranks, prepend=0)
    likelihood = build_means_likelihood(Groups(share, share, 1.0), N, heavy_top=True)
    posterior = Posterior(
        ParameterSpace(model, EXAMPLES["gb2"] | {"q": q}), RESULT_PRECISION, likelihood
    )
    cdf_values = []
    for _ in range(300):
        means = draw_groups(model, theta, ranks, N, rng) / share
        grid, density = means[2] * (1 + np.geomspace(0.1, 300, 120)), []
        for top in grid:
            likelihood.context["mean"][:4] = *means[:3], top
            density.append(np.exp(evaluate_target(posterior.target, np.empty((1, 0)))[1][0]))
        cumulative = integrate.cumulative_trapezoid(density, grid, initial=0)
        cdf_values.append(np.interp(means[3], grid, cumulative / cumulative[-1]))
    assert stats.kstest(cdf_values, "uniform").pvalue > 1e-3
