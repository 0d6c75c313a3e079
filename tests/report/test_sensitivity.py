"""The Gini under assumed missing people and income, and the views of an anchored correction."""

import io
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from scipy.special import expit

import incomeabc
from incomeabc.analysis.sensitivity import (
    ReportedInequality,
    compute_reported_inequality,
    estimate_missing_shares,
)
from incomeabc.distributions.tabulated import TabulatedDraws
from incomeabc.measures.sample import Sample
from incomeabc.report.gallery import FigureRenderer
from incomeabc.report.tables import render_tables, render_with_notes
from incomeabc.results.fit import Fit
from incomeabc.results.posterior import QuantilePosterior
from incomeabc.results.records import FitResult, TaskOutput
from tests.fitting import InProcessFit, to_groups
from tests.methods.test_anchored import FAST_SAMPLER, LPU, quantile, simulate_survey

SIZE = 20_000
RANKS = np.arange(SIZE + 1) / SIZE
FIXED_PRIORS = {"p_bar": 0.7, "delta": 0.2, "t": 0.99}


def compute_node_incomes(power):
    return quantile(np.clip(RANKS, 1e-5, 1 - 1e-5)) ** power - 3000  # with some losses


def make_tabulated_fit(power, **key):
    outputs = [
        TaskOutput(
            [], population=TabulatedDraws(RANKS, np.tile(compute_node_incomes(power), (2, 1)))
        )
    ]
    result = FitResult("direct", [], posterior=QuantilePosterior())
    return Fit("run", "model", key, result, outputs=lambda: outputs)


def fit_data(data, **spec):
    fitted = InProcessFit(data, sampler=FAST_SAMPLER | spec.pop("sampler", {}), **spec)
    return Fit("run", "model", {}, fitted.result, outputs=lambda: fitted.outputs)


def compute_brute_force_gini(power, missing_population_share, missing_income_share):
    income, weight = (
        (compute_node_incomes(power)[:-1] + compute_node_incomes(power)[1:]) / 2,
        np.ones(SIZE),
    )
    top = slice(SIZE - SIZE // 100, None)
    weight[top] += 100 * missing_population_share / (1 - missing_population_share)
    income[top] *= 1 + missing_income_share / (1 - missing_income_share) * (weight @ income) / (
        weight[top] @ income[top]
    )
    return Sample(income, weight).gini


def read_layout(fits, layout, change=None):
    return pl.read_json(io.BytesIO(render_with_notes(fits, layout, "json", change).content))


def test_sensitivity_table_matches_brute_force():
    table = read_layout([make_tabulated_fit(1.0)], "sensitivity")
    assert table.height == 5 and "own_income_percent" not in table.columns
    for row in table.iter_rows(named=True):
        for percent in (0, 2, 20):
            exact = compute_brute_force_gini(
                1.0, row["missing_people_percent"] / 100, percent / 100
            )
            assert row[f"gini_at_{percent}_percent"] == pytest.approx(exact, abs=2e-5)


def test_missing_income_matches_atkinson_formula_within_top_group_size():
    reported = compute_reported_inequality(make_tabulated_fit(1.0))
    for share in (0.05, 0.3):
        atkinson = reported.gini * (1 - share) + share
        assert 0 < atkinson - reported.compute_gini(0, share) < 0.01 * share


def test_change_reverses_at_reported_shares():
    fits = [
        make_tabulated_fit(power, wave=str(index)) for index, power in enumerate([1.0, 1.05, 1.02])
    ]
    rise, fall = read_layout(fits, "sensitivity", "wave").iter_rows(named=True)
    assert (rise["reverses_if_missing_in"], fall["reverses_if_missing_in"]) == ("0", "2")
    assert rise["reported_change"] > 0 > fall["reported_change"]
    for row, power in ((rise, 1.0), (fall, 1.02)):
        for shares in ((row["people_percent"] / 100, 0), (0, row["income_percent"] / 100)):
            exact = compute_brute_force_gini(1.05, 0, 0)
            assert compute_brute_force_gini(power, *shares) == pytest.approx(exact, abs=2e-5)
    assert read_layout(fits, "sensitivity", "wave=0")["to"].to_list() == ["1", "2"]
    assert ReportedInequality(0.3, 0.05, 0.2).find_required_shares(0.9)[0] is None


def test_a_fit_with_no_distribution_has_empty_cells_and_a_reason():
    no_distribution = Fit("run", "model", {"wave": "1"}, FitResult("direct", []))
    text = render_tables(
        [make_tabulated_fit(1.0, wave="0"), no_distribution], "sensitivity"
    ).decode()
    assert "no reported distribution" in " ".join(text.split())


@pytest.mark.parametrize("likelihood", ["anchored", "gaussian"])
def test_implied_missing_shares_match_mechanisms(likelihood):
    data, sampler = to_groups(simulate_survey("lpu"), 20), {"likelihood": likelihood}
    fit = fit_data(data, model=LPU, priors=FIXED_PRIORS, sampler=sampler)
    population = fit.load_distribution()
    above_onset = (
        1 - population.lorenz(0.7) - 0.3 * population.quantile(0.7) / fit.get_estimate("mean")
    )
    implied = estimate_missing_shares(fit)
    assert implied.people == pytest.approx(0.01, rel=0.03)
    assert implied.income == pytest.approx(0.2 * above_onset, rel=0.03)
    marked = read_layout([fit], "sensitivity").row(-1, named=True)
    assert marked["own_income_percent"] == pytest.approx(100 * implied.income)
    assert estimate_missing_shares(
        replace(fit, members=[(0.5, fit), (0.5, make_tabulated_fit(1.0))])
    ) == pytest.approx(np.array(implied) / 2)


def test_stored_curves_match_mechanism_formulas():
    model = {"misreporting": "lpu", "nonresponse": "income-proportional"}
    fit = fit_data(
        simulate_survey("gradual"), model=model, priors=FIXED_PRIORS | {"t": 0.9, "gamma1": 0.5}
    )
    missing = fit.details.missing
    ranks = expit(np.array(missing.logits[:48]))
    true, (onset, start) = (fit.load_distribution().quantile(at) for at in (ranks, [0.7, 0.9]))
    reported, response_probability = (missing.curves[kind][0][:48] for kind in model)
    np.testing.assert_allclose(reported, 1 - 0.2 * np.maximum(1 - onset / true, 0), atol=0.01)
    np.testing.assert_allclose(response_probability, np.maximum(true / start, 1) ** -0.5, atol=0.01)


def test_anchored_fit_reports_decomposition_and_relevant_figures():
    fit = fit_data(simulate_survey("lpu"), model=LPU)
    for row in read_layout([fit], "correction").iter_rows(named=True):
        assert row["from_prior"] + row["from_survey"] == pytest.approx(row["correction"])
        assert row["observed"] + row["correction"] == pytest.approx(row["corrected"])
        assert row["corrected"] == fit.get_estimate(row["quantity"])
    assert "The Gini's correction" in render_tables([fit]).decode()
    gallery = FigureRenderer("svg")
    gallery.render_fit("x", fit)
    assert list(gallery.files) == [
        f"x-{name}.svg" for name in ("fit", "mechanisms", "sensitivity", "measures", "posterior")
    ]
    assert b">delta<" in gallery.files["x-posterior.svg"]
    assert b">q<" not in gallery.files["x-posterior.svg"]
    with pytest.raises(incomeabc.InputError, match="nothing that correction shows"):
        render_tables([make_tabulated_fit(1.0)], "correction")


def test_a_pareto_tail_counts_as_missing_income(stored):
    (fit,) = stored("pareto").fits
    assert compute_reported_inequality(fit).gini == pytest.approx(
        fit.get_estimate("sample_gini"), abs=0.002
    )
    missing_income_share = 1 - fit.get_estimate("sample_mean") / fit.get_estimate("mean")
    assert estimate_missing_shares(fit) == pytest.approx((0, missing_income_share), abs=1e-4)
