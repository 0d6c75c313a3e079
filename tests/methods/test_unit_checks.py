"""Degenerate samples fail with their cause, and never with an internal error."""

import warnings

import numpy as np
import pytest

import incomeabc

INCOME = np.random.default_rng(1).lognormal(10, 0.7, 100)


def fit_unit(columns, keys, **sections):
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        return incomeabc.fit({"data": keys, **sections}, data=columns, quiet=True).fits[0]


@pytest.mark.parametrize(
    ("columns", "keys", "cause"),
    [
        ({"y": [10, 20]}, {"income": "y"}, "only 2 of the records"),
        ({"y": np.r_[5, np.zeros(50)]}, {"income": "y"}, "only 1 of the records"),
        ({"y": INCOME, "w": np.r_[1e6, np.ones(99)]}, {"income": "y", "weight": "w"}, "99.99%"),
        ({"y": np.r_[-0.9 * INCOME.sum(), INCOME]}, {"income": "y"}, "the Gini is"),
        ({"m": [-30, 1, 2, 3, 4, 5, 6, 7, 8, 9]}, {"mean": "m"}, "the Gini is"),
    ],
)
def test_a_degenerate_unit_fails(columns, keys, cause):
    assert cause in fit_unit(columns, keys).reason


def test_a_tiny_sample_is_fitted_with_a_warning():
    fit = fit_unit({"y": [1, 2, 3, 4]}, {"income": "y"})
    assert fit.get_estimate("gini") == pytest.approx(0.25)
    assert "effective sample size is 4" in fit.result.warnings[0]


def test_subgroup_gini_above_one_warns():
    columns = {"y": np.r_[-90, 10, 20, 30, 40, INCOME], "g": ["debtors"] * 5 + ["others"] * 100}
    fit = fit_unit(columns, {"income": "y", "subgroups": "g"}, sampler={"method": "direct"})
    assert "g=debtors" in fit.result.warnings[0]


@pytest.mark.parametrize(("zero_count", "keys"), [(0, {}), (50, {"suspect_values": "keep"})])
def test_equal_incomes_cannot_be_corrected(zero_count, keys):
    columns = {"y": np.r_[np.zeros(zero_count), np.full(100, 5000)]}
    keys = {"income": "y", **keys}
    assert "are equal" in fit_unit(columns, keys, model={"misreporting": "lpu"}).reason


def test_gmm_on_equal_incomes_reports_no_optimum():
    sections = {"model": {"distribution": "lognormal"}, "sampler": {"method": "gmm"}}
    fit = fit_unit({"m": [5.0] * 10}, {"mean": "m", "n": 2000}, **sections)
    assert fit.status != "ok" and "unexpected" not in (fit.reason or "")


def test_a_table_with_one_positive_group_cannot_be_corrected():
    fit = fit_unit({"m": [0] * 9 + [7]}, {"mean": "m"}, model={"misreporting": "lpu"})
    assert "only the top group" in fit.reason


def test_numpy_warnings_do_not_escape_a_fit():
    sections = {"model": {"distribution": "bulk-pareto"}, "sampler": {"J": 300, "ess": 50}}
    nearly_equal = 5000 + 1e-12 * np.random.default_rng(0).lognormal(10, 0.8, 200)
    assert fit_unit({"y": nearly_equal}, {"income": "y"}, **sections).result
