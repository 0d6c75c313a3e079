"""The corrected records of the anchored correction."""

import numpy as np
import polars as pl
import pytest

import incomeabc
from incomeabc.data.types import Microdata, TaxTable, Unit
from incomeabc.measures.catalogue import parse_measure
from incomeabc.methods.common.export import build_sorted_sample, compute_export_gini
from incomeabc.methods.registry import make_estimator
from incomeabc.spec.root import Spec
from tests.fitting import InProcessFit, run_to_completion
from tests.methods.test_anchored import (
    FAST_SAMPLER,
    LPU,
    POPULATION,
    TOP1_SHARE,
    N,
    quantile,
    simulate_survey,
)

WEIGHT = np.random.default_rng(3).lognormal(0, 0.5, N)
CAP = float(quantile(0.96))
MEASURES = [parse_measure(name) for name in ("gini", "mean", "top1_share", "top10_share")]


def fit_and_export(income, model, mean=None, imputation_count=0, weight=WEIGHT, **spec):
    external_mean = {"value": mean, "sd": 0.01 * mean} if mean else {}
    values = {f"outside.mean.{key}": value for key, value in external_mean.items()}
    values |= {"model.top_code": CAP} if "top_code" in model else {}
    spec |= {
        "outside": {"mean": external_mean} if mean else {},
        "model": model,
        "sampler": FAST_SAMPLER,
    }
    measures = {"corrected_microdata": True, "corrected_imputations": imputation_count}
    fitted = InProcessFit(Microdata(income, weight), 1, values, measures=measures, **spec)
    return fitted, fitted.outputs[0].exports["corrected"]


def compute_measures(records):
    columns = (records[f"corrected_{name}"].to_numpy() for name in ("income", "weight"))
    return build_sorted_sample(*columns).compute_measures(MEASURES)


@pytest.mark.parametrize(
    ("misreporting", "nonresponse", "case", "mean"),
    [("lpu", "truncation", "lpu", None), ("flexible", "flexible", "gradual", None)],
)
def test_the_records_give_the_reported_measures(misreporting, nonresponse, case, mean):
    model = {"misreporting": misreporting, "nonresponse": nonresponse}
    fitted, records = fit_and_export(simulate_survey(case).income, model, mean)
    actual = compute_measures(records)
    assert actual["gini"] == pytest.approx(fitted["corrected_microdata_gini"])
    assert abs(actual["gini"] - fitted["gini"]) < 0.001 < fitted["gini_correction"] / 10
    # Low incomes are fixed, so their mean share depends on the harmonic mean of the means.
    harmonic_gap = (fitted.rows["mean"].sd / fitted["mean"]) ** 2
    assert actual["mean"] == pytest.approx(fitted["mean"], rel=0.0005 + harmonic_gap)
    for name in ("top1_share", "top10_share"):
        assert actual[name] == pytest.approx(fitted[name], abs=0.002)


def test_records_match_tax_table_beyond_mechanisms():
    ranks = np.arange(90, 100) / 100
    means = np.diff(POPULATION.compute_income_below(np.r_[ranks, 1.0])) * 100
    table = TaxTable(ranks, quantile(ranks), means, np.full(10, np.nan), 0.9, 0.005)
    measures, priors = {"corrected_microdata": True}, {"p_bar": 0.8, "delta": 0.05, "t": 0.999}
    spec = Spec(model=LPU, priors=priors, sampler=FAST_SAMPLER, measures=measures)
    estimator = make_estimator(spec, Unit({}, simulate_survey("lpu"), tax_table=table))
    output = run_to_completion(estimator.run_task(0, np.random.SeedSequence(1), None))
    actual, draws = compute_measures(output.exports["corrected"]), pl.concat(output.chains)
    assert actual["top1_share"] == pytest.approx(TOP1_SHARE, abs=0.005)
    for name, value in actual.items():
        assert value == pytest.approx(draws[name].mean(), rel=0.002, abs=0.001)


def test_fixed_mechanisms_change_only_affected_records():
    income = np.r_[-500.0, np.zeros(99), simulate_survey("lpu").income[100:]]
    _, records = fit_and_export(income, LPU, priors={"p_bar": 0.8, "delta": 0.25, "t": 0.99})
    original, added = records.partition_by("added")
    start = build_sorted_sample(income, WEIGHT).quantile(np.array(0.8 / 0.99))
    true = original["corrected_income"].to_numpy()
    np.testing.assert_array_equal(true[income <= start], income[income <= start])
    exact = income + np.maximum(income - start, 0) / 3
    np.testing.assert_allclose(true, exact, rtol=0.01)
    np.testing.assert_array_equal(original["corrected_weight"], WEIGHT)
    assert added["corrected_weight"].sum() == pytest.approx(WEIGHT.sum() / 99)
    assert added["corrected_income"].min() > np.quantile(true, 0.995)


def test_only_top_coded_records_are_imputed():
    income = np.minimum(simulate_survey("clean").income, CAP)
    fitted, records = fit_and_export(income, {"misreporting": "top-coding", "top_code": CAP})
    assert not records["added"].any() and (records["corrected_weight"] == WEIGHT).all()
    true = records["corrected_income"].to_numpy()
    np.testing.assert_array_equal(true[income < CAP], income[income < CAP])
    assert np.median(true[income == CAP]) == pytest.approx(quantile(0.98), rel=0.08)
    assert compute_export_gini(records) == pytest.approx(fitted["gini"], abs=0.001)


def test_imputations_keep_ids_and_are_read_back(tmp_path):
    measures = {"corrected_microdata": True, "corrected_imputations": 20}
    spec = {"data": {"income": "y", "id": "home"}, "model": LPU, "sampler": FAST_SAMPLER}
    frame = {"y": simulate_survey("gradual").income[::-1], "home": [f"h{k}" for k in range(N)]}
    options = {"jobs": 1, "quiet": True}
    run = incomeabc.fit(spec | {"measures": measures}, tmp_path / "a", data=frame, **options)
    (path,) = (tmp_path / "a" / "exports").rglob("*.parquet")
    records = pl.read_parquet(path)
    assert records["added"].any() and (records["home"].is_null() == records["added"]).all()
    assert records.filter(home="h0")["income"].to_list() == [frame["y"][0]] * 20
    data = {"path": path, "income": "corrected_income", "weight": "corrected_weight"}
    refit_spec = {"data": data | {"imputation": "imputation"}, "sampler": {"method": "direct"}}
    refit = incomeabc.fit(refit_spec, tmp_path / "b", **options)
    first, second = (source_run.fits[0].quantities["gini"] for source_run in (run, refit))
    assert second.estimate == pytest.approx(run.fits[0].get_estimate("corrected_microdata_gini"))
    assert second.sd == pytest.approx(first.sd, rel=0.3)


@pytest.mark.parametrize(
    ("measures", "sampler"),
    [({}, {}), ({"corrected_microdata": True}, {"likelihood": "gaussian"})],
)
def test_imputations_need_the_export_and_the_anchored_correction(measures, sampler):
    spec = {"data": {"income": "y"}, "model": LPU, "sampler": sampler}
    spec["measures"] = measures | {"corrected_imputations": 5}
    with pytest.raises(incomeabc.InputError, match="corrected_imputations"):
        incomeabc.check(spec, data={"y": simulate_survey("clean").income})
