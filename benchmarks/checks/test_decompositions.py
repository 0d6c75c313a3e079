"""Errors of the decompositions against repeated samples."""

import numpy as np
import pytest

from incomeabc.data.types import Microdata
from incomeabc.measures.catalogue import parse_measure
from incomeabc.measures.direct import DomainEstimator, SurveyStatistics, compute_direct_estimates


def test_rank_based_errors_match_sd_over_samples():
    """Covers a subgroup's rate at the national line, and a top share ranked by `rank_by`."""

    rng, results, top = np.random.default_rng(2), [], [parse_measure("top20_share")]
    for _ in range(500):
        is_south = rng.random(1000) < 0.7
        logs = rng.normal(-0.5 * is_south, 0.5)
        income, is_south = np.exp(np.sort(logs)), is_south[np.argsort(logs)]
        key = income * rng.lognormal(0, 0.4, 1000)
        records = Microdata(income, np.ones(1000), rank_by=key)
        south = DomainEstimator(SurveyStatistics(records), top, None).estimate_domain(
            np.flatnonzero(is_south)
        )
        results.append([south["arpr"], compute_direct_estimates(records, top, None)["top20_share"]])
    estimates, variances = np.transpose(results, (2, 0, 1))
    assert np.sqrt(variances.mean(axis=0)) == pytest.approx(estimates.std(axis=0), rel=0.1)
    assert estimates[-1, 0] == pytest.approx(np.mean(income[is_south] < 0.6 * np.median(income)))
    assert estimates[-1, 1] == pytest.approx(income[np.argsort(key)][800:].sum() / income.sum())
