import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy import optimize, stats

from incomeabc.data.load import load_dataset
from incomeabc.errors import SpecError, UnitError
from incomeabc.measures.catalogue import select_measures
from incomeabc.methods.censored import simulation
from incomeabc.methods.common.sample_rows import compute_sample_rows
from incomeabc.methods.registry import make_estimator
from incomeabc.spec.load import load_spec
from tests.censored_surveys import (
    fit_unit,
    get_rows_by_name,
    load_survey,
    make_bracket_keys,
    run_to_completion,
)

BOUNDS = [10_000, 20_000, 35_000, 60_000]
INCOME = {"components": {"income": {"bracket": "q", "bounds": BOUNDS}}}
SHORT_SAMPLER = {"J": 600, "J0": 100}
GIBBS_SAMPLER = SHORT_SAMPLER | {"method": "gibbs"}


def simulate_incomes(n=500):
    rng = np.random.default_rng(5)
    x = rng.normal(size=n)
    y = np.exp(10 + 0.4 * x + rng.normal(0, 0.6, n))
    return {"x": x, "y": y, "q": np.searchsorted(BOUNDS, y) + 1, "w": rng.uniform(1, 3, n)}


@pytest.fixture
def example_spec(project):
    return project / "configs" / "wealth_survey.yaml"


def test_exact_amounts_give_the_design_based_results(tmp_path):
    columns = simulate_incomes() | {"psu": np.arange(500) // 5, "h": np.arange(500) // 100}
    design = {"weight": "w", "strata": "h", "cluster": "psu", "calibration": "x", "fpc": 0.1}
    design["filter"] = "x > -1"
    sections = {"measures": {"poverty_line": 15000}, "sampler": {"J": 4000, "J0": 0}}
    components = {"a": {"amount": "y * 0.25"}, "b": {"amount": "w * 1000"}}
    result = fit_unit(
        *load_survey(tmp_path, columns, design | {"components": components}, **sections)
    )[0]
    micro = load_survey(tmp_path, columns, design | {"income": "y * 0.25 + w * 1000"}, **sections)
    quantities = get_rows_by_name(result)
    assert result.converged and not result.warnings
    for expected in compute_sample_rows(*micro)[0]:
        row = quantities[expected.name.removeprefix("sample_")]
        assert (row.estimate, row.sd) == pytest.approx((expected.estimate, expected.sd), rel=1e-6)
        error = 2.67 * row.sd / np.sqrt(4000)  # of a 2.5% quantile of normal draws
        assert (row.lower, row.upper) == pytest.approx(expected[3:5], abs=4 * error)
        assert quantities[f"{row.name}_censoring_variance"].estimate == 0


def test_one_bracketed_question_agrees_with_interval_regression(tmp_path):
    columns = simulate_incomes(2000)
    quantities = get_rows_by_name(
        fit_unit(
            *load_survey(tmp_path, columns, INCOME | {"covariates": "x"}, sampler=GIBBS_SAMPLER)
        )[0]
    )
    edges, x = np.r_[-np.inf, np.log(BOUNDS), np.inf], columns["x"] - columns["x"].mean()

    def compute_negative_log_likelihood(theta):
        cdf = stats.norm(theta[0] + theta[1] * x, theta[2]).cdf
        return -np.log(cdf(edges[columns["q"]]) - cdf(edges[columns["q"] - 1])).sum()

    best = optimize.minimize(
        compute_negative_log_likelihood, [10, 0.4, 0.6], method="Nelder-Mead"
    ).x
    names = ("intercept[income|income]", "slope[income:x]", "sigma[income|income]")
    for name, expected in zip(names, best, strict=True):
        row = quantities[name]
        assert row.estimate == pytest.approx(expected, abs=4 * row.sd / np.sqrt(row.ess)), name
    parts = [quantities[f"gini_{part}_variance"].estimate for part in ("sampling", "censoring")]
    assert min(parts) > 0 and sum(parts) == pytest.approx(quantities["gini"].sd ** 2)


@pytest.mark.parametrize(
    "model", [[], ["sampler.method=auto", "outside.mean_home={value: 80000, sd: 4000}"]]
)
def test_a_chain_resumes_exactly_from_any_step(example_spec, tmp_path, model):
    settings = ["sampler.J=450", "sampler.J0=250", "model.imputations=4", "data.filter=cluster%8=0"]
    spec = load_spec(example_spec, settings + model).spec
    estimator = make_estimator(spec, load_dataset(spec).units[0])
    uninterrupted = run_to_completion(estimator.run_task(0, np.random.SeedSequence(1), None))
    states = [step.state() for step in estimator.run_task(0, np.random.SeedSequence(1), None)]
    assert len(states) == 3
    for state in states:
        np.savez(tmp_path / "state.npz", **state)
        stored = dict(np.load(tmp_path / "state.npz"))
        resumed = run_to_completion(estimator.run_task(0, np.random.SeedSequence(1), stored))
        assert_frame_equal(resumed.chains[0], uninterrupted.chains[0], check_exact=True)
        for kind in ("tables", "exports"):
            for name, frame in getattr(uninterrupted, kind).items():
                assert_frame_equal(getattr(resumed, kind)[name], frame, check_exact=True)
        assert resumed.info == uninterrupted.info


def test_an_exact_total_on_the_poverty_line_is_never_rounded_below_it(tmp_path):
    columns = {"t": np.repeat([1000.1, 3000.3, 7000.7], 20)}
    columns["a_upper"] = columns["t"] * np.linspace(0.3, 0.9, 60)
    data = {"components": {"a": {"upper": "a_upper"}, "b": {}}}
    data["constraints"] = {"total": {"amount": "t"}}
    sections = {"sampler": SHORT_SAMPLER, "measures": {"poverty_line": 3000.3}}
    result = fit_unit(*load_survey(tmp_path, columns, data, **sections))[0]
    assert (
        get_rows_by_name(result)["headcount"].estimate == pytest.approx(1 / 3) and result.converged
    )


def test_rare_portfolios_collinear_covariates_and_empty_portfolios(tmp_path):
    columns = simulate_incomes()
    zeros = np.zeros(500)
    columns |= {"b_lower": zeros.copy(), "b_upper": zeros.copy(), "has": np.arange(500) > 2}
    columns["b_lower"][[0, 5, 6]], columns["b_upper"][[0, 5, 6]] = 1000, [5000, 9000, np.nan]
    income = INCOME["components"]["income"] | {"owned": "has"}
    columns["q"] = np.where(columns["has"], columns["q"], np.nan)
    data = {
        "components": {"income": income} | make_bracket_keys("b"),
        "covariates": ["x", "2 * x + 1"],
    }
    result, output = fit_unit(*load_survey(tmp_path, columns, data, sampler={"J": 1200}))
    notes, quantities = " ".join(result.notes), get_rows_by_name(result)
    assert "2 * x + 1 (for income)" in notes and "(2 of 4) borrow" in notes
    assert quantities["mld"].estimate is None and "leave mld" in notes
    assert quantities["atkinson_2"].estimate == 1
    assert quantities["median"].estimate == pytest.approx(np.median(columns["y"]), rel=0.1)
    assert not any("b]" in name for name in output.chains[0].columns)
    with pytest.raises(UnitError, match=r"portfolio b \(households: 1\)"):
        fit_unit(*load_survey(tmp_path, columns, data, model={"portfolio_prior": "jeffreys"}))


def test_low_open_top_bracket_warns_with_extrapolated_share(tmp_path):
    columns = simulate_incomes(2000)
    data = {"components": {"y": {"bracket": "LEAST(q, 4)", "bounds": BOUNDS[:3]}}}
    result = fit_unit(*load_survey(tmp_path, columns, data, sampler=GIBBS_SAMPLER))[0]
    y = columns["y"]
    expected = (np.maximum(y - BOUNDS[2], 0) + y * (y < BOUNDS[0])).sum() / y.sum()
    assert result.details.extrapolated_share == pytest.approx(expected, rel=0.15)
    assert any("lognormal tail" in warning for warning in result.warnings)


def test_short_chain_is_not_converged(tmp_path):
    result = fit_unit(*load_survey(tmp_path, simulate_incomes(), INCOME, sampler={"J": 40}))[0]
    assert not result.converged and "Raise `sampler.J`" in result.warnings[0]


def test_single_bound_is_rejected(tmp_path):
    data = {"components": {"income": {"bracket": "LEAST(q, 2)", "bounds": [10_000]}}}
    with pytest.raises(UnitError, match="fewer than two distinct bounds"):
        fit_unit(*load_survey(tmp_path, simulate_incomes(), data))


@pytest.mark.parametrize(
    "sections",
    [
        {"sampler": {"method": "abc-am"}},
        {"sampler": {"tau": 3}},
        {"model": {"misreporting": "lpu"}},
        {"model": {"distribution": "dagum"}},
        {"priors": {"a": 1}},
        {"model": {"imputations": 50}, "sampler": {"J": 20}},
    ],
)
def test_inapplicable_keys_are_rejected(tmp_path, sections):
    with pytest.raises(SpecError):
        load_survey(tmp_path, simulate_incomes(20), INCOME, **sections)


def test_simulated_surveys_are_unbiased_for_a_fixed_population():
    survey = {
        "components": {"a": {"median": 100, "exact": 1}},
        "population": 6000,
        "cluster_size": 3,
    }
    spec = load_spec({"simulate": {"n": 300, "censored": survey}}).spec
    unit = spec.simulate.units[0]
    samples = [simulation.simulate(spec, unit, np.random.default_rng(k)) for k in range(200)]
    means = np.array([(sample["weight"] * sample["a_lower"]).sum() / 6000 for sample in samples])
    true = simulation.compute_truth(spec, unit)["mean"]
    assert means.mean() == pytest.approx(true, abs=4 * means.std() / np.sqrt(200))
    assert np.mean([sample["a_lower"].mean() for sample in samples]) > 1.1 * true
    doubled = unit.model_copy(update={"parameters": {"a.median": 200}})
    assert simulation.compute_truth(spec, doubled)["mean"] == pytest.approx(2 * true)


@pytest.mark.parametrize("design", [{}, {"cluster": "area", "strata": "region"}])
def test_stored_groups_match_estimates_and_errors_without_household_incomes(tmp_path, design):
    rng = np.random.default_rng(3)
    area = np.arange(1500) // 10
    income = np.exp(9 + 0.5 * rng.normal(size=150)[area] + 0.5 * rng.normal(size=1500))
    income[rng.random(1500) < 0.13] = 0.0
    frame = pl.DataFrame({"y": income, "area": area, "region": area % 5, "w": 1 + area % 3})
    data = {"components": {"income": {"lower": "y", "upper": "y"}}, "weight": "w", **design}
    sections = {"sampler": {"J": 510, "J0": 10}, "measures": {"poverty_line": 6000}}
    result, output = fit_unit(*load_survey(tmp_path, frame, data, **sections))
    table, quantities = output.population, get_rows_by_name(result)
    assert not np.isin(table.incomes, income[income > 0]).any()
    zero_share = np.average(income == 0, weights=frame["w"])
    assert table.cdf(np.zeros(1)).mean() == pytest.approx(zero_share, abs=2e-4)
    measure_draws = table.compute_measures(select_measures(has_line=True), 6000)
    for name in ("mean", "gini", "top10_share", "headcount", "poverty_gap"):
        assert measure_draws[name].mean() == pytest.approx(
            quantities[name].estimate, abs=0.2 * quantities[name].sd
        )
        assert measure_draws[name].std() == pytest.approx(quantities[name].sd, rel=0.2), name
