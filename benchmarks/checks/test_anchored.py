"""The anchored correction on more kinds of data, and on Spain."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest

import incomeabc
from tests.fitting import to_groups
from tests.methods import test_anchored as fast_tests
from tests.methods.test_anchored import (
    FAST_SAMPLER,
    FLEXIBLE,
    LPU,
    MEAN,
    fit_corrected,
    is_covered,
    simulate_survey,
)


@pytest.mark.parametrize(
    ("kind", "case", "figure"),
    [
        ("records", "gradual", "mean"),
        ("deciles", "lpu", "mean"),
        ("deciles without n", "gradual", "top1_share"),
    ],
)
def test_external_statistic_identifies_unknown_form(kind, case, figure):
    fast_tests.test_one_external_statistic_identifies_flexible_correction(kind, case, figure)


def test_correction_components_match_separate_fits():
    survey_only = fit_corrected(simulate_survey("gradual"), FLEXIBLE)
    with_mean = fit_corrected(
        simulate_survey("gradual"), FLEXIBLE, seed=2, mean=(1.2 * MEAN, 0.01 * MEAN)
    )
    before = with_mean["gini_correction_from_prior"] + with_mean["gini_correction_from_survey"]
    assert abs(before - survey_only["gini_correction"]) < 6 * survey_only.compute_monte_carlo_error(
        "gini_correction"
    )
    assert with_mean["gini_correction_from_outside_mean"] > 0.02


def test_results_are_scale_invariant():
    model, data = {"misreporting": "lpu", "nonresponse": "logistic"}, simulate_survey("gradual")
    euros, cents = (fit_corrected(replace(data, income=data.income * k), model) for k in (1, 100))
    assert abs(cents["gini"] - euros["gini"]) < 4 * euros.compute_monte_carlo_error("gini")
    assert cents["median"] == pytest.approx(100 * euros["median"], rel=0.01)


@pytest.mark.parametrize(
    "model",
    [
        {"misreporting": "piecewise-linear", "nonresponse": "income-proportional"},
        {"misreporting": "pareto-replacing", "nonresponse": "logistic"},
    ],
    ids=lambda model: model["misreporting"],
)
def test_other_forms_match_external_statistic(model):
    fitted = fit_corrected(
        to_groups(simulate_survey("gradual"), 20), model, mean=(MEAN, 0.02 * MEAN)
    )
    assert fitted.result.converged and is_covered(fitted, "mean", MEAN)
    assert fitted["gini_correction"] > 0.01


def test_spain_corrections_are_small_and_stable(reference_data, tmp_path):
    directory = reference_data / "silc"
    keys = {"left_on": ["HB010", "HB030"], "right_on": ["DB010", "DB030"]}
    data = {
        "path": directory / "esudb*h.csv.gz",
        "join": [{"path": directory / "esudb*d.csv.gz"} | keys],
    }
    data |= {"by": ["HB010"], "income": "HY020 / HX240", "weight": "DB090 * HX040"}
    run = incomeabc.fit(
        {"data": data, "model": LPU, "sampler": FAST_SAMPLER}, tmp_path, jobs=1, quiet=True
    )
    rows = run.summary().pivot("quantity", index="HB010", values="estimate")
    assert {fit.status for fit in run.fits} == {"ok"} and rows["pr_misreporting"].max() < 0.95
    for fit in run.fits:
        observed, sample = fit.quantities["observed_gini"], fit.quantities["sample_gini"]
        assert abs(observed.estimate - sample.estimate) < 4 * observed.sd / np.sqrt(observed.ess)
        assert observed.sd > 0.9 * sample.sd  # the modelled far tail adds to it
    assert "says almost nothing about under-reporting" in " ".join(run.fits[-1].result.notes)
    assert rows.select(pl.col("gini_correction").is_between(0.002, 0.02).all()).item()
