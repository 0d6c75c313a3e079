"""The default missing-rich correction, on a population that no built-in family describes."""

from dataclasses import replace
from functools import cache

import numpy as np
import polars as pl
import pytest
from scipy import special

import incomeabc
from incomeabc.data.types import Design, Microdata
from incomeabc.errors import UnitError
from incomeabc.measures.sample import Sample
from incomeabc.methods.common import table_fit
from tests.fitting import InProcessFit, to_brackets, to_groups

LPU = {"misreporting": "lpu", "nonresponse": "truncation"}
FLEXIBLE = {"misreporting": "flexible", "nonresponse": "flexible"}
FAST_SAMPLER = {"ess": 200}
N = 10_000
LOGITS = np.linspace(-14, 25, 4000)
# The slope of log income oscillates in the body of the distribution, as in real data.
SLOPES = 0.4 * np.exp(0.15 * np.cos(1.4 * LOGITS - 0.7) * special.expit(5 - LOGITS))
LOG_INCOMES = np.cumsum(SLOPES) * (LOGITS[1] - LOGITS[0]) + 4.3


def quantile(ranks):
    return np.exp(np.interp(special.logit(ranks), LOGITS, LOG_INCOMES))


POPULATION = Sample(np.exp(LOG_INCOMES), special.expit(LOGITS) * special.expit(-LOGITS))
GINI, MEAN = POPULATION.gini, POPULATION.mean
TOP1_SHARE = float(1 - POPULATION.compute_income_below(np.array(0.99)) / MEAN)


@cache
def simulate_survey(case, seed=1):
    rng = np.random.default_rng(seed)
    income = quantile(rng.random(2 * N) * (0.995 if case == "lpu" else 1))
    if case == "lpu":
        income -= 0.2 * np.maximum(income - quantile(0.7), 0)
    if case == "gradual":
        ratio = np.maximum(income / quantile(0.9), 1)
        income = (income * ratio**-0.15)[rng.random(2 * N) < ratio**-0.5]
    return Microdata(np.sort(income[:N]), np.ones(N))


def fit_corrected(data, model, seed=1, values=None, sources=None, **statistics):
    external = {name: {"value": value, "sd": sd} for name, (value, sd) in statistics.items()}
    values = {f"outside.{n}.{k}": v for n, parts in external.items() for k, v in parts.items()} | (
        values or {}
    )
    return InProcessFit(
        data, seed, values, sources, model=model, outside=external, sampler=FAST_SAMPLER
    )


def is_covered(fitted, name="gini", truth=GINI):
    return fitted.rows[name].lower < truth < fitted.rows[name].upper


def test_nonparametric_shape_is_not_attributed_to_missing_rich():
    fitted = fit_corrected(simulate_survey("clean"), LPU)
    assert fitted.result.method == "anchored" and not fitted.result.warnings
    assert is_covered(fitted) and 0 < fitted["gini_correction"] < 0.013
    assert fitted["pr_misreporting"] < 0.7 and fitted["pr_nonresponse"] < 0.5
    assert abs(
        fitted["observed_gini"] - fitted["sample_gini"]
    ) < 4 * fitted.compute_monte_carlo_error("observed_gini")
    # The prior implies a positive correction, and the survey's shape reduces it.
    assert 0.01 < fitted["gini_correction_from_prior"] < 0.06
    assert fitted["gini_correction_from_survey"] < 0


def test_truncation_is_detected_and_corrected():
    fitted = fit_corrected(simulate_survey("lpu"), LPU)
    assert fitted["pr_nonresponse"] > 0.99 and is_covered(fitted, "t", 0.995) and is_covered(fitted)
    assert abs(fitted["gini"] - GINI) < (GINI - fitted["sample_gini"]) / 2


def convert_records(kind, records):
    if kind == "records":
        return records
    if kind == "brackets":
        return to_brackets(records, np.array([8, 12, 16, 20, 25, 30, 40, 60]) * 1e3)
    deciles = to_groups(records, 10)
    return deciles if kind == "deciles" else replace(deciles, n=None)


@pytest.mark.parametrize(
    ("kind", "case", "statistic"),
    [("records", "lpu", "top1_share"), ("brackets", "gradual", "mean")],
)
def test_one_external_statistic_identifies_flexible_correction(kind, case, statistic):
    truth = {"mean": (MEAN, 0.01 * MEAN), "top1_share": (TOP1_SHARE, 0.03 * TOP1_SHARE)}[statistic]
    fitted = fit_corrected(
        convert_records(kind, simulate_survey(case)), FLEXIBLE, **{statistic: truth}
    )
    assert not fitted.result.warnings and is_covered(fitted)
    assert fitted.rows["gini"].sd < 0.015 < GINI - fitted["observed_gini"]
    assert abs(fitted[statistic] - truth[0]) < truth[1]
    parts = [
        fitted[f"gini_correction_from_{s}"] for s in ("prior", "survey", f"outside_{statistic}")
    ]
    assert sum(parts) == pytest.approx(fitted["gini"] - fitted["observed_gini"])


def test_fixed_mechanisms_invert_per_record_and_preserve_losses():
    income = np.r_[
        -quantile(np.linspace(0.5, 0.1, 100)), np.zeros(900), simulate_survey("clean").income
    ]
    weight = np.random.default_rng(2).lognormal(0, 0.4, income.size)
    priors = {"p_bar": 0.8, "delta": 0.25}
    fitted = InProcessFit(Microdata(income, weight), model={"misreporting": "lpu"}, priors=priors)
    start = Sample(income, weight).quantile(np.array(0.8))
    exact = Sample(income + np.maximum(income - start, 0) / 3, weight)
    assert fitted["gini"] == pytest.approx(exact.gini, abs=1e-3)
    assert fitted["mean"] == pytest.approx(exact.mean, rel=2e-3)
    at_zero = fitted.outputs[0].population.cdf(np.array([-1e-9, 0.0])).mean(axis=0)
    assert at_zero == pytest.approx(np.cumsum(weight)[[99, 999]] / weight.sum(), abs=1e-3)


def test_clustering_widens_interval():
    """Each household appears four times, and the clusters identify the copies."""
    income, indices = np.repeat(simulate_survey("clean").income[::4], 4), np.arange(N)
    design = Design(np.ones(N), 0 * indices, indices // 4, indices)
    unclustered, clustered = (
        fit_corrected(Microdata(income, np.ones(N), design=sample_design), LPU)
        for sample_design in (None, design)
    )
    ratio = clustered.rows["median"].sd / unclustered.rows["median"].sd
    assert ratio == pytest.approx(2, rel=0.15)


@pytest.mark.parametrize("kind", ["records", "deciles", "counts"])
def test_top_coded_incomes_are_recovered(kind):
    cap = float(quantile(0.96))
    capped = replace(
        simulate_survey("clean"), income=np.minimum(simulate_survey("clean").income, cap)
    )
    counts = to_brackets(capped, np.array([8, 12, 16, 20, 25, 30, 40, 60]) * 1e3, means=False)
    data = counts if kind == "counts" else convert_records(kind, capped)
    model = {"misreporting": "top-coding", "top_code": cap}
    fitted = fit_corrected(data, model, values={"model.top_code": cap})
    assert is_covered(fitted) and not fitted.result.warnings
    assert fitted["observed_gini"] == pytest.approx(Sample(capped.income, capped.weight).gini, 0.02)
    assert fitted["gini_correction"] > 0.02


def test_model_list_has_probabilities_and_stored_fit_has_both_distributions(tmp_path):
    spec = {"data": {"income": "y"}, "model": {"nonresponse": ["none", "truncation"]}}
    frame = {"y": simulate_survey("lpu").income}
    incomeabc.fit(spec | {"sampler": FAST_SAMPLER}, tmp_path, data=frame, jobs=1, quiet=True)
    run = incomeabc.load_run(tmp_path)
    rows = {fit.model: fit.quantities for fit in run.fits}
    assert rows["gb2+truncation"]["model_probability"].estimate > 0.99
    assert rows["gb2"]["gini_correction"].estimate == pytest.approx(0, abs=2e-4)
    true, reported = (run.distribution(model="gb2+truncation", reported=k) for k in (False, True))
    ranks = [0.1, 0.5, 0.9, 0.99]
    np.testing.assert_allclose(reported.quantile(ranks), np.quantile(frame["y"], ranks), rtol=0.005)
    assert true.quantile([0.999])[0] > frame["y"].max()
    table = incomeabc.summarize(tmp_path, layout="table2", format="csv").decode()
    assert "t (%)" in table and "α" in table


def test_flexible_forms_need_the_anchored_correction():
    spec = {"data": {"income": "y"}, "model": FLEXIBLE, "sampler": {"likelihood": "gaussian"}}
    with pytest.raises(incomeabc.InputError, match="flexible"):
        incomeabc.check(spec, data={"y": simulate_survey("clean").income})


def fit_frame(frame, data=None, **spec):
    spec |= {"data": {"income": "y"} | (data or {}), "sampler": {"ess": 100}}
    return incomeabc.fit(spec, data=frame, jobs=1, quiet=True).fits


def has_note(fit, text):
    return any(text in note for note in fit.result.notes)


def test_replaced_tail_respects_min_tail_index():
    spec = {"model": {"misreporting": "pareto-replacing"}, "sampler": FAST_SAMPLER}
    fixed = {"p_bar": 0.95, "gpd_sigma": 3e4}
    with pytest.raises(UnitError, match="min_tail_index"):  # the mean would be infinite
        InProcessFit(simulate_survey("clean"), priors=fixed | {"gpd_zeta": 1.1}, **spec)
    fitted = InProcessFit(
        simulate_survey("clean"), priors=fixed | {"gpd_zeta": "uniform(0.1, 1.5)"}, **spec
    )
    assert fitted["gpd_zeta"] == pytest.approx((0.1 + 1 / 1.3) / 2, abs=0.03)


def test_missing_external_statistic_is_noted_and_excludes_pareto_replacing():
    unit = np.arange(N) % 2
    fits = fit_frame(
        {"y": simulate_survey("clean").income, "unit": unit, "m": np.where(unit, MEAN, np.nan)},
        {"by": ["unit"]},
        model={"misreporting": ["lpu", "pareto-replacing"]},
        outside={"mean": {"value": "m", "sd": 0.02 * MEAN}},
    )
    without_mean, with_mean = (fit for fit in fits if fit.model == "gb2+pareto-replacing")
    assert has_note(without_mean, "no value for the outside mean") and not has_note(
        with_mean, "no value for"
    )
    assert (
        without_mean.get_estimate("model_probability")
        == 0
        < with_mean.get_estimate("model_probability")
    )


def test_keys_without_effect_on_correction_are_noted():
    model = LPU | {"distribution": ["lognormal", "gb2"]}
    first = fit_frame({"y": simulate_survey("clean").income}, {"groups": 10}, model=model)[0]
    assert has_note(first, "`data.groups` does not change it") and has_note(
        first, "scores no family"
    )


def test_descriptive_family_prior_causes_no_warning():
    model = LPU | {"distribution": "lognormal"}
    fitted = InProcessFit(
        simulate_survey("clean"),
        model=model,
        priors={"sigma": "uniform(2, 3)"},
        sampler=FAST_SAMPLER,
    )
    assert is_covered(fitted) and not fitted.result.warnings


def test_grouped_fit_warnings_propagate_to_correction(monkeypatch):
    find_mode = table_fit.find_mode
    monkeypatch.setattr(table_fit, "find_mode", lambda *a: find_mode(*a)._replace(converged=False))
    bounds = np.array([8, 12, 16, 20, 25, 30, 40, 60]) * 1e3
    result = fit_corrected(to_brackets(simulate_survey("clean"), bounds, means=False), LPU).result
    assert "grouped.not_smooth" in [warning.code for warning in result.warnings]
    assert "grouped.top_group_inferred" in [note.code for note in result.notes]


def test_regional_rates_accept_zeros_and_losses(tmp_path):
    rng, region = np.random.default_rng(3), np.repeat(np.arange(30), 1000)
    income = rng.lognormal(np.linspace(-0.4, 0.4, 30)[region], 0.6)
    responds = rng.random(income.size) < special.expit(1.0 - 1.2 * np.log(income))
    income[::50], income[1::100], responds[::50], responds[1::100] = 0.0, -0.2, True, True
    rates = {"region": np.arange(30), "response_rate": np.bincount(region, responds) / 1000}
    pl.DataFrame(rates).write_csv(tmp_path / "rates.csv")
    model = {"nonresponse": "logistic", "regional_response": {"path": tmp_path / "rates.csv"}}
    frame = {"y": income[responds], "area": region[responds]}
    (fit,) = fit_frame(frame, {"region": "area", "suspect_values": "keep"}, model=model)
    for name, truth in (("gamma1", 1.2), ("mean", income.mean())):
        assert abs(fit.get_estimate(name) - truth) < 3 * fit.quantities[name].sd < 0.3
