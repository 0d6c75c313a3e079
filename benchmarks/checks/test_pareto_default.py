"""A fit with an external statistic, compared with the reweighted draws of a long chain."""

import numpy as np
import pytest
from scipy import stats

from tests.methods import test_pareto_default as fast_tests
from tests.methods.test_pareto import fit_unit
from tests.methods.test_pareto_default import add_external_share

unit = fast_tests.unit


def test_compatible_external_statistic_matches_reweighted_draws(unit):
    survey_draws = fit_unit(unit, "sampler.J=40000")[2].chains[0]
    weights = stats.norm.pdf(survey_draws["top1_share"], 0.062, 0.003)
    rows, result, output = fit_unit(*add_external_share(unit, 0.062, 0.003))
    for name in ("alpha", "rho", "gini", "mean", "top1_share"):
        mean = np.average(survey_draws[name], weights=weights)
        # Mean absolute deviation, because a few extreme thresholds dominate the sd.
        spread = np.average(abs(survey_draws[name] - mean), weights=weights)
        assert abs(rows[name].estimate - mean) < 0.1 * spread, name
        assert abs(output.chains[0][name] - mean).mean() == pytest.approx(spread, rel=0.06), name
    assert not result.warnings
