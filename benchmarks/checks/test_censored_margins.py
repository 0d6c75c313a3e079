"""A flexible margin's steps against importance sampling."""

import numpy as np
import pytest
from scipy.special import ndtr, ndtri

from incomeabc.measures.design import DesignVariance
from incomeabc.methods.censored.external_likelihood import ExternalAmountStatistics
from incomeabc.methods.censored.gibbs import FlexibleGibbs
from incomeabc.methods.censored.model import WealthModel
from incomeabc.numerics.diagnostics import compute_chain_ess
from tests.censored_surveys import load_survey, make_bracket_keys


@pytest.mark.parametrize("statistics", [{}, {"mean": (5.5, 0.1)}])
def test_margin_matches_importance_sampling(tmp_path, statistics):
    """At fixed regression parameters, prior draws are weighted by their likelihood."""
    lower = np.r_[np.repeat([0.0, 1, 2, 5], [6, 7, 8, 6]), 0.7, 1.5, 3.1]
    upper = np.r_[np.repeat([1.0, 2, 5, np.inf], [6, 7, 8, 6]), 0.7, 1.5, 3.1]
    columns = {"y_lower": lower, "y_upper": np.where(np.isinf(upper), np.nan, upper)}
    data = load_survey(tmp_path, columns, {"components": make_bracket_keys("y")})[1].data
    external = (
        ExternalAmountStatistics(data, DesignVariance(data.weight, None), statistics, None)
        if statistics
        else None
    )
    rng = np.random.default_rng(2)
    gibbs = FlexibleGibbs(WealthModel(data, is_weak=True), rng, external)
    gibbs.chain.means[0], gibbs.chain.precision[0] = 0.7, 1.0
    margin, draws = gibbs.free_margins[0], []
    for _ in range(3000):
        gibbs.draw_amounts()
        draws.append(
            [*margin.compute_latents(np.log([0.3, 2, 20])), np.log(gibbs.compute_totals().mean())]
        )

    tuning, knots = margin.tuning, margin.knots
    covariance = np.linalg.inv(tuning.prior_precision)
    slopes = np.exp(rng.multivariate_normal(tuning.prior_mean, covariance, 6000, method="eigh"))
    nodes = np.r_[-99, knots[1:-1], 99]
    values, weights = [], []
    for slope in slopes:
        line = np.r_[0, np.cumsum(slope * np.diff(nodes))]
        anchor_values = np.interp(tuning.anchors, nodes, line)
        scale = np.ptp(tuning.anchors) / np.ptp(anchor_values)
        line = tuning.anchors[0] + (line - anchor_values[0]) * scale
        ends = np.interp(np.log(np.array([lower, upper]).clip(1e-40, 1e40)), nodes, line) - 0.7
        below, above = ndtr(ends)
        segments = np.searchsorted(knots[1:-1], np.log(lower[-3:]))
        densities = np.exp(-(ends[0, -3:] ** 2) / 2) * slope[segments] * scale
        amounts = np.exp(np.interp(0.7 + ndtri(rng.uniform(below, above)), line, nodes))
        values.append([*np.interp(np.log([0.3, 2, 20]), nodes, line), np.log(amounts.mean())])
        gap = (values[-1][-1] - np.log(5.5)) * gibbs.whitening[0, 0] if statistics else 0.0
        weights.append((above - below)[:-3].prod() * densities.prod() * np.exp(-(gap**2) / 2))
    weights = np.array(weights) / np.sum(weights)
    for actual, expected in zip(np.array(draws).T, np.array(values).T, strict=True):
        mean = weights @ expected
        error = actual.std() * np.sqrt(1 / compute_chain_ess(actual[None]) + weights @ weights)
        assert actual.mean() == pytest.approx(mean, abs=4 * error)
        assert actual.std() == pytest.approx(np.sqrt(weights @ (expected - mean) ** 2), rel=0.2)
