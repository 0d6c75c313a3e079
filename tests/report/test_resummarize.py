from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from scipy import stats

import incomeabc
from incomeabc.diagnostics.diagnostic import make_diagnostic
from incomeabc.measures.summary import Quantity, format_missing_note
from incomeabc.report.tables import apply_request, render_tables
from incomeabc.results.request import SummaryRequest
from tests.report.synthetic_fits import make_fit

pytestmark = pytest.mark.filterwarnings("ignore:.*left empty")
RANKS = (np.arange(20_000) + 0.5) / 20_000


def get_row(frame, name, **filters):
    return frame.filter(quantity=name, **filters).row(0, named=True)


def test_weighted_draws_give_weighted_intervals():
    # Uniform draws weighted by 2x have the distribution function x².
    fit = make_fit(draws={"gini": RANKS, "weight": RANKS})
    for kind, expected in {"equal-tailed": (0.1**0.5, 0.9**0.5), "hpd": (0.2**0.5, 1)}.items():
        (result,) = apply_request([fit], SummaryRequest(level=0.8, interval=kind))
        assert result.quantities["gini"][3:5] == pytest.approx(expected, abs=2e-4)
        assert result.quantities["gini"][:3] == fit.quantities["gini"][:3]


def test_an_interval_without_draws_is_never_kept_under_another_level():
    fit = make_fit([Quantity("odd", 1.0, 0.1, 0.9, 1.3), Quantity("pr_misreporting", 0.4)])
    (result,) = apply_request([fit], SummaryRequest(level=0.5))
    assert list(result.quantities.values()) == [
        ("odd", 1.0, 0.1, *[None] * 4),
        fit.result.quantities[1],
    ]
    assert "odd left empty" in result.request_warnings[0]
    assert "50%" in render_tables([result], "tidy").decode()


def test_new_poverty_line_drops_only_the_notes_on_the_old_line():
    line_notes = [make_diagnostic("data.record_poverty_lines"), format_missing_note("watts")]
    other_notes = [make_diagnostic("run.absent_unit"), format_missing_note("theil")]
    fit = make_fit([Quantity("gini", 0.3)])
    fit = replace(fit, result=fit.result.add_diagnostics([*line_notes, *other_notes]))
    (same_line,) = apply_request([fit], SummaryRequest(("gini",)))
    (new_line,) = apply_request([fit], SummaryRequest(("gini",), poverty_line=100))
    assert same_line.result.notes == [*line_notes, *other_notes]
    assert new_line.result.notes == other_notes


def test_new_poverty_line_matches_gb2_cdf_per_draw(stored):
    run = stored("mh")
    a, b, p, q = run.draws().select("a", "b", "p", "q").to_numpy().T
    headcounts = stats.betaprime.cdf((100 / b) ** a, p, q)
    summary = run.summary(level=0.9, interval="equal-tailed", poverty_line=100)
    result = get_row(summary, "headcount")
    assert (result["estimate"], result["sd"]) == pytest.approx(
        (headcounts.mean(), headcounts.std()), rel=1e-5
    )
    bounds = np.quantile(headcounts, [0.05, 0.95], method="inverted_cdf")
    assert (result["lower"], result["upper"]) == pytest.approx(bounds, rel=1e-4)
    assert get_row(run.summary(), "nse_headcount")["estimate"] > 0
    assert get_row(summary, "nse_headcount")["estimate"] is None


def test_qml_resummary_matches_refit_with_normal_intervals(stored, project, tmp_path):
    keys = ["sampler.method=qml", "measures={poverty_line: 90, extra: [atkinson_2]}"]
    refit = incomeabc.fit(project / "configs/deciles.yaml", tmp_path, set=keys, jobs=1, quiet=True)
    result = stored("qml").summary(["headcount,atkinson_2", "gini"], level=0.8, poverty_line=90)
    joined = result.join(refit.summary(), on=["country", "quantity"])
    assert joined.height == 12
    np.testing.assert_allclose(joined["estimate"], joined["estimate_right"], rtol=1e-6)
    np.testing.assert_allclose(joined["sd"], joined["sd_right"], rtol=1e-4)
    bounds = stats.norm.interval(0.8, joined["estimate"], joined["sd"])
    np.testing.assert_allclose(joined.select("lower", "upper").to_numpy().T, bounds)


def test_a_model_average_mixes_its_models_draws(stored):
    run = stored("list")
    probabilities = run.summary().filter(quantity="model_probability")
    summary = run.summary(["gini", "lorenz_0.25"], level=0.5, interval="equal-tailed")
    new = summary.filter(quantity="lorenz_0.25")["estimate"]
    assert 0.01 < probabilities["estimate"][0] < 0.99
    assert new[2] == pytest.approx(new[:2].dot(probabilities["estimate"]), rel=1e-9)
    upper = get_row(summary, "gini", model="average")["upper"]
    below = [(run.draws(model)["gini"] <= upper).mean() for model in probabilities["model"]]
    assert np.dot(below, probabilities["estimate"]) == pytest.approx(0.75, abs=0.005)


def test_unavailable_quantity_is_empty_with_reason(stored):
    assert get_row(stored("wealth").summary(), "headcount")["estimate"] > 0
    with pytest.warns(UserWarning, match="watts.*measures.poverty_line"):
        summary = stored("wealth").summary(poverty_line=20_000)
    assert summary.filter(pl.col("quantity").str.contains("watts"))["estimate"].count() == 0
    with pytest.warns(UserWarning, match="sample_headcount.*come from the data"):
        summary = stored("rich").summary(poverty_line=20_000)
    assert get_row(summary, "sample_headcount")["estimate"] is None
    assert get_row(summary, "pr_misreporting")["lower"] is None
    with pytest.warns(UserWarning, match="shares alone"):
        assert stored("smc").summary(["mean"])["estimate"].to_list() == [None]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["qml", "mh", "list", "smc", "rich", "pareto", "wealth"])
def test_every_stored_interval_is_recomputed_from_the_right_draws(stored, name):
    before = stored(name).summary().select("lower", "upper").to_numpy()
    same, half = (
        stored(name).summary(level=level).select("lower", "upper").to_numpy()
        for level in (0.95 - 1e-10, 0.5)
    )
    np.testing.assert_allclose(same, before, rtol=1e-4)
    assert not (np.diff(half) > np.diff(before)).any() and (np.diff(half) < np.diff(before)).any()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"quantities": ["gni"]}, "Did you mean 'gini'"),
        ({"quantities": ["top100_share"]}, "outside the distribution"),
        ({"level": 90}, "such as 0.9"),
        ({"interval": "central"}, "equal-tailed"),
        ({"poverty_line": float("nan")}, "positive"),
        ({"digits": -1}, "--digits"),
        ({"layout": "table7", "quantities": ["gini"]}, "its own quantities"),
        ({"layout": "table1"}, "nothing that table1 shows"),
        ({"only": ["country=Pero"]}, "Did you mean 'Peru'"),
        ({"change": "wave"}, "not a `by` column"),
    ],
)
def test_invalid_option_is_rejected_without_output(stored, tmp_path, options, message):
    with pytest.raises(incomeabc.InputError, match=message):
        incomeabc.summarize(stored("qml").folder, output=tmp_path / "t.csv", **options)
    assert not any(tmp_path.iterdir())
