"""Corrected records under more mechanisms, and the spread of their imputations."""

import polars as pl
import pytest

from tests.methods import test_anchored_export as fast_tests
from tests.methods.test_anchored import (
    FLEXIBLE,
    MEAN,
    simulate_survey,
)
from tests.methods.test_anchored_export import compute_measures, fit_and_export


@pytest.mark.parametrize(
    ("misreporting", "nonresponse", "case", "mean"),
    [
        ("flexible", "flexible", "lpu", MEAN),
        ("piecewise-linear", "income-proportional", "gradual", None),
        ("pareto-replacing", "logistic", "gradual", MEAN),
    ],
)
def test_exported_records_reproduce_reported_measures(misreporting, nonresponse, case, mean):
    fast_tests.test_the_records_give_the_reported_measures(misreporting, nonresponse, case, mean)


@pytest.mark.parametrize(("mean", "name"), [(None, "gini_correction"), (MEAN, "gini")])
def test_imputation_sd_matches_posterior_sd(mean, name):
    """Imputations do not vary with sampling error, unless an external statistic is informative
    about it.
    """
    fitted, records = fit_and_export(
        simulate_survey("lpu").income, FLEXIBLE, mean, imputation_count=100
    )
    measures = pl.DataFrame(
        [compute_measures(imputation) for imputation in records.partition_by("imputation")]
    )
    assert measures["gini"].mean() == pytest.approx(fitted["gini"], abs=0.002)
    assert measures["gini"].std() == pytest.approx(fitted.rows[name].sd, rel=0.2)
    name = name.replace("gini", "mean")
    assert measures["mean"].std() == pytest.approx(fitted.rows[name].sd, rel=0.25)
