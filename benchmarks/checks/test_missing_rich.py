"""Parameter recovery from large samples, with named mechanisms and a correctly specified family."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from scipy import special

import incomeabc
from tests.fitting import InProcessFit, simulate_records, to_brackets, to_groups
from tests.methods import test_missing_rich as fast_tests
from tests.methods.test_missing_rich import FAST_SAMPLER, FISK, FISK_GINI, simulate_survey


@pytest.mark.parametrize(
    ("pair", "identified"),
    [
        (("piecewise-linear", "none"), ["p_bar2", "slope2"]),
        (("top-coding", "none"), []),
        (("none", "income-proportional"), ["t", "gamma1"]),
        (("none", "logistic"), ["gamma1"]),
    ],
)
def test_fit_recovers_identified_parameters(pair, identified):
    fast_tests.test_fit_recovers_identified_parameters(pair, identified)


def test_pareto_replacing_is_identified_only_by_external_statistics():
    data, model = simulate_survey("pareto-replacing")
    survey_only = InProcessFit(data, model=model, priors={"p_bar": 0.9}, sampler=FAST_SAMPLER)
    assert survey_only.is_near_truth("a", FISK["a"]) and survey_only["prior_shift_gpd_zeta"] < 0.1
    assert any("says nothing" in note for note in survey_only.result.notes)
    values = {"outside.top1_share.value": 0.12, "outside.top1_share.sd": 0.002}
    external = {"top1_share": {"value": 0.12, "sd": 0.002}}
    with_external = InProcessFit(
        data,
        values=values,
        model=model,
        outside=external,
        priors={"p_bar": 0.9},
        sampler=FAST_SAMPLER,
    )
    assert with_external["top1_share"] == pytest.approx(0.12, abs=0.001)
    assert with_external.rows["top1_share"].sd < 0.1 * survey_only.rows["top1_share"].sd


def test_clean_data_are_not_corrected_at_any_scale():
    data, model = simulate_survey()
    model |= {"misreporting": "lpu", "nonresponse": "truncation"}
    euros = InProcessFit(data, model=model, sampler=FAST_SAMPLER)
    assert euros["pr_misreporting"] < 0.3 and euros["pr_nonresponse"] < 0.3
    assert euros.is_near_truth("gini", FISK_GINI)
    thousands = InProcessFit(
        replace(data, income=data.income / 1000), model=model, sampler=FAST_SAMPLER
    )
    assert abs(thousands["gini"] - euros["gini"]) < 4 * np.sqrt(
        2
    ) * euros.compute_monte_carlo_error("gini")


@pytest.mark.parametrize(
    ("distort", "message"),
    [(lambda y: np.maximum(y, 40.0), "heap of equal incomes")],
    ids=["a floor"],
)
def test_heaping_is_not_attributed_to_missing_rich(distort, message):
    fast_tests.test_heaping_is_not_attributed_to_missing_rich(distort, message)


def test_weights_reduce_effective_sample_size():
    data, model = simulate_survey()
    weighted = replace(data, weight=np.random.default_rng(2).lognormal(0, 1, data.income.size))
    widths = [
        InProcessFit(d, model=model, sampler=FAST_SAMPLER).rows["a"].sd for d in (data, weighted)
    ]
    assert widths[1] / widths[0] == pytest.approx(
        np.sqrt(20_000 / weighted.effective_size), rel=0.15
    )


@pytest.mark.parametrize("form", ["groups", "brackets"])
def test_fit_converges_with_infinite_variance(form):
    sample = simulate_records({"a": 1.6, "b": 1.0}, 10_000, "fisk")
    data = (
        to_groups(sample, 10) if form == "groups" else to_brackets(sample, np.geomspace(0.2, 9, 8))
    )
    fitted = InProcessFit(data, model={"distribution": "fisk"}, sampler=FAST_SAMPLER)
    assert (
        fitted.result.converged
        and fitted.is_near_truth("gini", 1 / 1.6)
        and fitted.rows["gini"].sd < 0.01
    )


@pytest.mark.parametrize("method", ["qml", "am", "independence-mh"])
@pytest.mark.parametrize("likelihood", ["micro"])
def test_other_methods_accept_mechanism(method, likelihood):
    fast_tests.test_other_methods_support_mechanisms(method, likelihood)


def test_model_list_yields_probabilities_and_average(tmp_path):
    data, _ = simulate_survey("lpu")
    table = to_groups(data, 20)
    pl.DataFrame({"mean": table.means}).write_csv(tmp_path / "groups.csv")
    spec = {
        "data": {"path": tmp_path / "groups.csv", "kind": "groups", "mean": "mean", "n": 20_000},
        "model": {"distribution": ["fisk", "dagum"], "misreporting": ["none", "lpu"]},
        "priors": {"delta": "beta(2, 5)"},
        "sampler": {"ess": 200, "likelihood": "gaussian"},
    }
    fits = {f.model: f.quantities for f in incomeabc.fit(spec, tmp_path / "run", jobs=1).fits}
    average = fits.pop("average")
    probabilities = special.softmax([rows["log_evidence"].estimate for rows in fits.values()])
    assert [rows["model_probability"].estimate for rows in fits.values()] == pytest.approx(
        probabilities
    )
    assert fits["fisk+lpu"]["rank"].estimate == 1 and average["pr_misreporting"].estimate > 0.99
    ginis = [rows["gini"].estimate for rows in fits.values()]
    assert average["gini"].estimate == pytest.approx(probabilities @ ginis, abs=1e-6)


def test_regional_rates_estimate_the_response_and_correct_the_records(tmp_path):
    rng = np.random.default_rng(3)
    region = np.repeat(np.arange(30), 3000)
    income = rng.lognormal(np.linspace(-0.4, 0.4, 30)[region], 0.6)
    responds = rng.random(income.size) < special.expit(1.0 - 1.2 * np.log(income))
    pl.DataFrame({"y": income, "area": region}).with_row_index("home").filter(responds).write_csv(
        tmp_path / "survey.csv"
    )
    rates = {"region": np.arange(30), "response_rate": np.bincount(region, responds) / 3000}
    pl.DataFrame(rates).write_csv(tmp_path / "rates.csv")
    model = {"distribution": "lognormal", "nonresponse": "logistic"}
    spec = {
        "data": {"path": tmp_path / "survey.csv", "income": "y", "region": "area", "id": "home"},
        "model": model | {"regional_response": {"path": tmp_path / "rates.csv"}},
        "sampler": FAST_SAMPLER,
        "measures": {"corrected_microdata": True},
    }
    quantities = incomeabc.fit(spec, tmp_path / "run").fits[0].quantities
    assert abs(quantities["gamma1"].estimate - 1.2) < 3.5 * quantities["gamma1"].sd < 0.25
    assert abs(quantities["mean"].estimate - income.mean()) < 3.5 * quantities["mean"].sd < 0.1
    (export,) = (tmp_path / "run" / "exports").rglob("*.parquet")
    corrected = pl.read_parquet(export)
    np.testing.assert_array_equal(corrected["income"], income[corrected["home"].cast(int)])
    mean = np.average(corrected["corrected_income"], weights=corrected["corrected_weight"])
    assert abs(mean - income.mean()) < 0.2 * (income.mean() - income[responds].mean())


def test_spain_seeds_agree_despite_narrow_mode(reference_data, tmp_path):
    directory = reference_data / "silc"
    join = {"path": directory / "esudb18d.csv.gz", "left_on": "HB030", "right_on": "DB030"}
    data = {"path": directory / "esudb18h.csv.gz", "join": [join], "income": "HY020 / HX240"}
    spec = {
        "data": data | {"filter": "HY020 / HX240 >= 1", "weight": "DB090"},
        "model": {"misreporting": "lpu", "nonresponse": "truncation"},
        "priors": {"p_bar": "beta(8, 5)"},
        "sampler": {"likelihood": "gaussian"},
    }
    fits = [
        incomeabc.fit(spec | {"seed": s}, tmp_path / str(s), quiet=True).fits[0] for s in (1, 2)
    ]
    assert fits[0].quantities["sample_gini"].estimate == pytest.approx(0.328053, abs=5e-7)
    first, second = (fit.quantities["gini"] for fit in fits)
    assert abs(first.estimate - second.estimate) < 4 * first.sd * np.sqrt(
        1 / first.ess + 1 / second.ess
    )
    assert all("minimum pension" in " ".join(fit.result.warnings) for fit in fits)
