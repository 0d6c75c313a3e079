"""Flexible margins, goodness of fit and external statistics, on non-lognormal incomes."""

import numpy as np
import polars as pl
import pytest
from scipy import stats

import incomeabc
from incomeabc.errors import SpecError
from incomeabc.measures.catalogue import select_measures
from incomeabc.measures.sample import Sample
from incomeabc.methods.registry import split_models
from incomeabc.spec.load import load_spec
from tests.censored_surveys import fit_unit, get_rows_by_name, load_survey

BOUNDS = [5_000, 10_000, 20_000, 35_000]
INCOME = {"components": {"y": {"bracket": "q", "bounds": BOUNDS}}}
SHORT_SAMPLER = {"J": 400, "J0": 100}
DAGUM = stats.burr(3.5, 0.4, scale=25_000)  # a heavier bottom and top than a lognormal's


def make_survey(n=1500):
    income = DAGUM.ppf((np.arange(n) + 0.5) / n)
    return {"q": np.searchsorted(BOUNDS, income) + 1, "w": np.full(n, 1000.0), "exact": income}


@pytest.mark.parametrize(
    ("sections", "label"),
    [
        ({}, "flexible"),
        ({"sampler": {"method": "gibbs"}}, "lognormal"),
        ({"model": {"distribution": "lognormal"}}, "lognormal"),
        ({"model": {"portfolio_prior": "jeffreys"}}, "lognormal"),
    ],
)
def test_published_settings_select_lognormal_model(sections, label):
    spec = load_spec({"data": INCOME | {"path": "survey.csv"}, **sections}).spec
    assert list(split_models(spec)) == [f"censored-{label}"]


def test_flexible_margins_cover_truth_when_lognormal_is_rejected(tmp_path):
    columns = make_survey()
    income = columns["exact"]
    true = {"gini": Sample(income, columns["w"]).gini, "mld": np.log(income.mean() / income).mean()}
    flexible = fit_unit(*load_survey(tmp_path, columns, INCOME, sampler=SHORT_SAMPLER))[0]
    lognormal = fit_unit(
        *load_survey(tmp_path, columns, INCOME, sampler=SHORT_SAMPLER | {"method": "gibbs"})
    )[0]
    for name, value in true.items():
        assert (
            get_rows_by_name(flexible)[name].lower < value < get_rows_by_name(flexible)[name].upper
        )
        assert get_rows_by_name(flexible)[name].sd > get_rows_by_name(lognormal)[name].sd
    assert get_rows_by_name(flexible)["chi_square_p[y]"].estimate > 0.05
    assert any("reject the lognormal" in warning for warning in lognormal.warnings)

    quantities, observed = get_rows_by_name(lognormal), np.bincount(columns["q"])[1:]
    distribution = stats.norm(
        quantities["intercept[y|y]"].estimate, quantities["sigma[y|y]"].estimate
    )
    expected = 1500 * np.diff(distribution.cdf(np.log(BOUNDS)), prepend=0, append=1)
    for kind, counts, tolerance in (("observed", observed, 0), ("expected", expected, 0.03)):
        actual = [quantities[f"count_{kind}[y:{lower}]"].estimate for lower in [0, *BOUNDS]]
        assert actual == pytest.approx(counts, rel=tolerance)


@pytest.mark.parametrize(("name", "measure", "factor"), [("total_y", "mean", 1.5e6)])
def test_external_statistic_is_matched_within_its_error(tmp_path, name, measure, factor):
    """Incomes are scaled up within the open top bracket, which leaves the answers unchanged."""
    columns, top = make_survey(), BOUNDS[-1]
    income = columns["exact"] * (columns["exact"] / top).clip(1) ** 0.6
    true = Sample(income, columns["w"]).compute_measures(select_measures(has_line=False))
    external = {name: {"value": factor * true[measure], "sd": factor * true[measure] / 100}}
    data = INCOME | {"weight": "w"}
    quantities = get_rows_by_name(
        fit_unit(*load_survey(tmp_path, columns, data, sampler=SHORT_SAMPLER, outside=external))[0]
    )
    for row in (quantities[measure], quantities[f"outside_fitted_{name}"]):
        scale = 1 if row.name == measure else factor
        assert row.estimate / scale == pytest.approx(true[measure], rel=0.02)
        assert row.sd / scale == pytest.approx(true[measure] / 100, rel=0.5)
    assert quantities["gini"].lower < true["gini"] < quantities["gini"].upper


@pytest.mark.parametrize(("cap", "is_tight"), [(45_000, True), (300_000, False)])
def test_cap_that_truncates_tail_warns(tmp_path, cap, is_tight):
    assert (make_survey()["exact"].max() > cap) == is_tight
    data = INCOME | {"constraints": {"cap": {"upper": cap}}}
    result = fit_unit(*load_survey(tmp_path, make_survey(), data, sampler={"J": 60}))[0]
    assert any("No total may exceed" in warning for warning in result.warnings) == is_tight


def test_exact_amounts_and_external_mean_are_precision_weighted(tmp_path):
    columns = make_survey()
    mean, error = columns["exact"].mean(), stats.sem(columns["exact"])
    external = {"mean": {"value": mean + error, "sd": error}}
    data = {"components": {"y": {"amount": "exact"}}}
    row = get_rows_by_name(
        fit_unit(*load_survey(tmp_path, columns, data, sampler={"J": 20}, outside=external))[0]
    )["mean"]
    assert row.estimate - mean == pytest.approx(error / 2, rel=0.05)
    assert row.sd == pytest.approx(error / np.sqrt(2), rel=0.05)


@pytest.mark.parametrize(
    ("data", "message"), [(INCOME, "'z' is no component"), ({"income": "y"}, "only censored data")]
)
def test_a_total_needs_its_component(data, message):
    external = {"total_z": {"value": 1, "sd": 1}}
    with pytest.raises(SpecError, match=message):
        load_spec({"data": data | {"path": "survey.csv"}, "outside": external})


def test_bracket_counts_are_plotted(tmp_path):
    spec = {"data": INCOME, "sampler": {"J": 60}}
    run = incomeabc.fit(spec, tmp_path, data=pl.DataFrame(make_survey(200)), jobs=1, quiet=True)
    heights = [bar.get_height() for bar in run.plot("brackets").axes[0].patches]
    assert heights == np.bincount(make_survey(200)["q"])[1:].tolist()
