"""Censored surveys that need long or repeated chains."""

import numpy as np
import polars as pl
import pytest

import incomeabc
from incomeabc.methods.censored import simulation
from incomeabc.report.layouts.published import build_wealth_table2
from incomeabc.spec.load import load_spec
from tests.censored_surveys import fit_unit, get_rows_by_name, load_survey
from tests.methods import test_censored as fast_tests
from tests.methods.test_censored import BOUNDS, INCOME, SHORT_SAMPLER, simulate_incomes

shipped = fast_tests.example_spec


def test_example_survey_end_to_end(shipped, project, tmp_path):
    settings = ["sampler.J=400", "sampler.J0=200", "sampler.chains=2", "model.imputations=2"]
    run = incomeabc.fit(shipped, tmp_path, jobs=1, set=settings, quiet=True)
    source = load_spec(project / "configs" / "wealth_survey_simulate.yaml").spec
    true, quantities = (
        simulation.compute_truth(source, source.simulate.units[0]),
        run.fits[0].quantities,
    )
    for name in ("mean", "median", "gini"):
        assert quantities[name].estimate == pytest.approx(true[name], abs=3.5 * quantities[name].sd)
    table = build_wealth_table2(run.fits).frame()
    assert table.height == 17 and table["quantity"][13] == "Gini"
    assert table["prediction"][13] == quantities["gini"].estimate
    assert table["upper"][13] == pytest.approx(np.quantile(run.draws()["gini"], 0.975), abs=1e-3)

    imputed = pl.read_parquet(tmp_path / "exports" / "**" / "*.parquet")
    assert imputed["imputation"].value_counts(sort=False)["count"].to_list() == [2000] * 4
    survey = pl.read_csv(project / "data_samples" / "synthetic_wealth.csv.gz")
    joined = imputed.cast({"household": pl.Int64}).join(survey, on="household")
    assert (joined["row"] == joined["household"] + 1).all()
    assert (joined["home"] <= joined["home_upper"]).all()
    assert (joined["total"] >= joined["total_lower"] - 1e-6).all()


def test_results_are_scale_invariant(tmp_path):
    cents = {"components": {"income": {"bracket": "q", "bounds": [128 * b for b in BOUNDS]}}}
    first, second = (
        get_rows_by_name(
            fit_unit(*load_survey(tmp_path, simulate_incomes(), data, sampler=SHORT_SAMPLER))[0]
        )
        for data in (INCOME, cents)
    )
    assert second["gini"][1:5] == pytest.approx(first["gini"][1:5], rel=1e-6)
    assert second["mean"].estimate == pytest.approx(128 * first["mean"].estimate, rel=1e-6)


def test_nonignorable_selection_warns(tmp_path):
    columns = simulate_incomes()
    columns["w"] = columns["w"] * np.exp(-columns["x"])
    for covariates, expected in (([], True), (["x"], False)):
        data = INCOME | {"weight": "w", "covariates": covariates}
        result = fit_unit(*load_survey(tmp_path, columns, data, sampler=SHORT_SAMPLER))[0]
        assert any("not ignorable" in warning for warning in result.warnings) == expected


def test_unstable_open_top_bracket_warns_unless_capped(tmp_path):
    columns = {"q": np.repeat([1, 2, 3, 4, 5], [10, 1, 1, 1, 10])}
    for constraints, expected in (({}, True), ({"cap": {"upper": 1e6}}, False)):
        data = INCOME | {"constraints": constraints}
        result = fit_unit(*load_survey(tmp_path, columns, data, sampler={"J": 1000}))[0]
        assert any("Cap the total" in warning for warning in result.warnings) == expected
