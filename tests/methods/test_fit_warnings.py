"""Warnings for fits that converge but give unreliable estimates."""

import numpy as np
import pytest

from incomeabc.data.load import load_dataset
from incomeabc.data.types import Microdata
from incomeabc.spec.load import load_spec
from tests.fitting import InProcessFit, simulate_records, to_brackets, to_groups

SINGH_MADDALA = {"a": 2.3, "b": 10_000, "q": 2.0}
SAMPLE = simulate_records(SINGH_MADDALA, 10_000, "singh-maddala")
TRUE_FAMILY, LOGNORMAL = {"distribution": "singh-maddala"}, {"distribution": "lognormal"}
QML = {"method": "qml", "likelihood": "gaussian"}
SHORT_SAMPLERS = {
    "qml": QML,
    "auto": {"likelihood": "gaussian", "ess": 50},
    "am": {"method": "am", "likelihood": "gaussian", "J": 1500, "chains": 2},
    "independence-mh": {"method": "independence-mh", "likelihood": "gaussian", "J": 1000},
    "abc-am": {"method": "abc-am", "J": 600, "tau": 100},
    "abc-smc": {"method": "abc-smc", "particles": 100, "simulations": 5000},
}
LIKELIHOOD_METHODS = ["qml", "auto", "am", "independence-mh"]


def has_warning(fitted, text):
    return any(text in warning for warning in fitted.result.warnings)


def load_unit_data(**data):
    return load_dataset(load_spec({"data": data}).spec).units[0].data


def fit_with_external_share(method, value, sd):
    return InProcessFit(
        to_groups(SAMPLE, 10),
        values={"outside.top2_share.value": value, "outside.top2_share.sd": sd},
        outside={"top2_share": {"value": value, "sd": sd}},
        model=TRUE_FAMILY,
        sampler=SHORT_SAMPLERS[method],
    )


@pytest.mark.parametrize("method", LIKELIHOOD_METHODS)
def test_mismatched_external_statistic_is_reported(method):
    sample_share = SAMPLE.income[-200:].sum() / SAMPLE.income.sum()
    mismatched, matched = (
        fit_with_external_share(method, sample_share + gap, 0.02) for gap in (0.08, 0.01)
    )
    assert has_warning(mismatched, "misses the outside top2_share") and not has_warning(
        matched, "outside"
    )
    assert mismatched["outside_fitted_top2_share"] == pytest.approx(sample_share, abs=0.01)
    assert mismatched["outside_gap_top2_share"] == pytest.approx(-0.08, abs=0.01)
    assert mismatched.rows["outside_top2_share"][1:3] == (sample_share + 0.08, 0.02)


@pytest.mark.parametrize("method", SHORT_SAMPLERS)
def test_a_family_that_cannot_match_the_table_warns(method):
    table = to_groups(simulate_records({"a": 4, "b": 10_000, "p": 0.25}, 50_000, "dagum"), 10)
    assert has_warning(
        InProcessFit(table, model=LOGNORMAL, sampler=SHORT_SAMPLERS[method]), "does not describe"
    )


def test_interval_outside_table_gini_bounds_warns():
    table = to_groups(simulate_records({"a": 4.5, "b": 10_000}, 20_000, "fisk"), 40)
    fitted = InProcessFit(table, model=LOGNORMAL, sampler=QML)
    assert 0 < fitted.rows["gini"].lower - fitted["gini_upper_bound"] < 0.005
    assert has_warning(fitted, "outside what the table allows")


def test_count_misfit_warns_only_if_gini_is_affected():
    bounds, sampler = np.arange(2000, 24_000, 2000), {"method": "qml"}
    bimodal = np.sort(np.r_[SAMPLE.income[::10], 12 * SAMPLE.income[::40] ** 0.3 + 15_000])
    bimodal_table = to_brackets(Microdata(bimodal, np.ones(bimodal.size)), bounds, means=False)
    assert has_warning(
        InProcessFit(bimodal_table, model=TRUE_FAMILY, sampler=sampler), "enough to move the Gini"
    )
    large = simulate_records({"a": 2.3, "b": 10_000, "p": 1.1, "q": 2.0}, 400_000, "gb2")
    near_fit = InProcessFit(
        to_brackets(large, bounds, means=False), model=TRUE_FAMILY, sampler=sampler
    )
    assert near_fit["chi_square_p"] < 0.01 and not near_fit.result.warnings


def test_records_with_the_right_gini_and_the_wrong_median_warn():
    rng = np.random.default_rng(1)
    income = np.sort(rng.lognormal(np.where(rng.random(4000) < 0.6, 9, 10), 0.3))
    sampler = {"method": "qml", "likelihood": "micro"}
    fitted = InProcessFit(Microdata(income, np.ones(income.size)), model=LOGNORMAL, sampler=sampler)
    assert abs(fitted["gini"] - fitted["sample_gini"]) < 0.005 + 3 * fitted.rows["gini"].sd
    assert has_warning(fitted, "The fitted median")


def test_pitkin_county_by_qml_warns(reference_data):
    county = load_unit_data(
        path=reference_data / "us/county_brackets.parquet",
        filter="fips = 8097",
        count="households",
        lower="bin_min",
        upper="bin_max",
    )
    assert has_warning(InProcessFit(county, sampler={"method": "qml"}), "enough to move the Gini")


@pytest.mark.parametrize("method", LIKELIHOOD_METHODS)
def test_every_dirichlet_fit_warns_of_its_intervals(method):
    sampler = SHORT_SAMPLERS[method] | {"likelihood": "dirichlet"}
    fitted = InProcessFit(to_groups(SAMPLE, 10), model=TRUE_FAMILY, sampler=sampler)
    assert has_warning(fitted, "Dirichlet intervals")


@pytest.mark.parametrize("method", SHORT_SAMPLERS)
def test_exported_gini_is_reported(method):
    model = TRUE_FAMILY | {"nonresponse": "truncation"}
    truth = SINGH_MADDALA | {"t": 0.97}
    fitted = InProcessFit(
        simulate_records(truth, 1500, "singh-maddala", "none", "truncation", groups=10),
        model=model,
        priors={"t": 0.97},
        sampler=SHORT_SAMPLERS[method],
        measures={"corrected_microdata": True},
    )
    export = fitted.outputs[0].exports["corrected"]
    income, weight = (export[f"corrected_{name}"].to_numpy() for name in ("income", "weight"))
    absolute_differences = weight @ np.abs(income[:, None] - income) @ weight
    expected_gini = absolute_differences / (2 * weight.sum() * (weight @ income))
    assert fitted["corrected_microdata_gini"] == pytest.approx(expected_gini, abs=1e-9)
    assert has_warning(fitted, "The exported records have a Gini")


def test_export_matching_reported_gini_has_no_warning():
    measures = {"corrected_microdata": True}
    fitted = InProcessFit(SAMPLE, model=TRUE_FAMILY, sampler=QML, measures=measures)
    assert fitted["corrected_microdata_gini"] == pytest.approx(fitted["sample_gini"])
    assert not fitted.result.warnings


def test_a_listed_model_that_ignores_the_top_code_warns():
    capped = Microdata(np.minimum(SAMPLE.income, 30_000), SAMPLE.weight)
    fitted = InProcessFit(capped, values={"model.top_code": 30_000}, model=TRUE_FAMILY, sampler=QML)
    assert has_warning(fitted, "top code of 30000 as exact")
