"""Reweighting and replacing, and Vermeulen's pooled tail, against closed forms."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from scipy import stats

import incomeabc
from incomeabc.data.types import RichList, TaxTable
from incomeabc.errors import UnitError
from incomeabc.measures.catalogue import parse_measure
from incomeabc.methods.common.export import build_sorted_sample
from incomeabc.methods.reference.bfm import reweight_and_replace
from incomeabc.methods.reference.splice import interpolate_brackets
from incomeabc.methods.reference.vermeulen import estimate_tail_index, fit_pooled_tail

# The population is Pareto above 1, so its Gini is 1/(2α − 1).
ALPHA, N = 2.0, 20_000
GINI, MEAN, TOP1 = 1 / 3, 2.0, 0.1
RANKS = np.r_[np.arange(80, 100) / 100, 0.995, 0.999]
MEASURES = [parse_measure(name) for name in ("gini", "mean", "top1_share", "top0.01_share")]
QUIET = {"jobs": 1, "quiet": True}


def quantile(ranks):
    return (1 - ranks) ** (-1 / ALPHA)


def compute_bracket_means(ranks):
    return np.diff(MEAN * (1 - ranks) ** (1 - 1 / ALPHA), append=0) / -np.diff(ranks, append=1)


def make_tax_table(ranks=RANKS, present_columns=("lower", "mean")):
    means = compute_bracket_means(ranks)
    columns = {"lower": quantile(ranks), "mean": means}
    columns["share"] = means * np.diff(ranks, append=1) / MEAN
    columns = {
        k: v if k in present_columns else np.full(ranks.size, np.nan) for k, v in columns.items()
    }
    return TaxTable(ranks, **columns, trusted_from=ranks[0], sd=0.01)


def make_respondent_incomes(onset=0.9, n=N):
    """Return `n` incomes, with response probability proportional to 1/income above `onset`."""
    grid = np.geomspace(1, 1e4, 200_001)
    cumulative_weight = np.cumsum(np.minimum(quantile(onset) / grid, 1) * grid**-ALPHA)
    return np.interp((np.arange(n) + 0.5) / n, cumulative_weight / cumulative_weight[-1], grid)


def compute_measures(distribution):
    return {
        name: values[0] for name, values in distribution.compute_measures(MEASURES, None).items()
    }


@pytest.mark.parametrize("present_columns", [("lower", "mean"), ("lower",), ("mean",)])
def test_interpolation_recovers_pareto_from_its_table(present_columns):
    brackets = make_tax_table(np.array([0.0, 0.5, 0.9, 0.99]), present_columns)
    curve = interpolate_brackets(brackets.ranks, brackets.lower, brackets.mean)
    ranks = np.array([0.2, 0.7, 0.95, 0.9999])
    np.testing.assert_allclose(curve.quantile(ranks)[0], quantile(ranks), rtol=0.001)


@pytest.mark.parametrize("present_columns", [("lower", "mean"), ("lower",), ("mean",), ("share",)])
def test_merging_corrects_nonresponse_above_onset(present_columns):
    merged = reweight_and_replace(
        make_respondent_incomes(), np.ones(N), make_tax_table(present_columns=present_columns)
    )
    assert merged.status == "observed" and merged.rank <= 0.91
    result = compute_measures(merged.splice.to_distribution())
    assert [*result.values()] == pytest.approx([GINI, MEAN, TOP1, 0.01], rel=0.002)


def test_a_merging_point_below_the_table_is_extrapolated():
    merged = reweight_and_replace(make_respondent_incomes(onset=0.6), np.ones(N), make_tax_table())
    assert merged.status == "extrapolated" and merged.rank == pytest.approx(0.6, abs=0.05)
    merged_at_table = reweight_and_replace(
        make_respondent_incomes(onset=0.6), np.ones(N), make_tax_table(), 0.8
    )
    assert merged_at_table.rank == 0.8
    errors = [
        abs(compute_measures(result.splice.to_distribution())["mean"] - MEAN)
        for result in (merged, merged_at_table)
    ]
    # Some error remains, since the method compares a bracket's θ at its lowest income.
    assert errors[0] < errors[1] / 2


def test_the_ratio_and_the_trusted_rank_apply():
    true = make_tax_table()
    distortion = np.where(RANKS < 0.85, 0.5, 1.0) / 0.8
    adjusted = replace(true, lower=true.lower * distortion, mean=true.mean * distortion)
    adjusted = replace(adjusted, ratio=0.8, trusted_from=0.85)
    merged = reweight_and_replace(make_respondent_incomes(), np.ones(N), adjusted)
    assert compute_measures(merged.splice.to_distribution())["gini"] == pytest.approx(
        GINI, abs=0.0005
    )


def test_equal_weight_regression_uses_rank_minus_half():
    amounts = np.random.default_rng(1).pareto(1.5, 200) + 1
    line = stats.linregress(np.log(amounts), np.log(stats.rankdata(-amounts) - 0.5))
    assert estimate_tail_index(amounts, np.full(200, 7.0)) == pytest.approx(-line.slope)


def make_rich_list(population=1e7):
    return RichList(quantile(1 - (np.arange(100) + 0.5) / population), population, 0.2)


def test_a_list_restores_a_pareto_tail():
    income = quantile((np.arange(N - 10) + 0.5) / N)
    tail = fit_pooled_tail(income, np.ones(income.size), make_rich_list(), 3.0)
    assert tail.alpha == pytest.approx(ALPHA, rel=0.03)
    assert compute_measures(tail.splice.to_distribution())["top1_share"] == pytest.approx(
        TOP1, rel=0.05
    )


@pytest.mark.parametrize(
    ("threshold", "scale", "message"),
    [(1e4, 1, "0 of 20,000 records"), (3, 1e-6, "whole list lies below"), (3, 1e6, "infinite")],
)
def test_unfittable_tail_reports_cause(threshold, scale, message):
    rich = replace(make_rich_list(), amounts=make_rich_list().amounts * scale)
    with pytest.raises(UnitError, match=message):
        fit_pooled_tail(make_respondent_incomes(), np.ones(N), rich, threshold)


@pytest.fixture
def external_specs(tmp_path):
    brackets = make_tax_table()
    pl.DataFrame({"p": RANKS, "t": brackets.lower, "m": brackets.mean}).write_csv(
        tmp_path / "t.csv"
    )
    pl.DataFrame({"worth": make_rich_list().amounts}).write_csv(tmp_path / "list.csv")
    tax = {"path": tmp_path / "t.csv", "lower_rank": "p", "lower": "t", "mean": "m"}
    rich = {"path": tmp_path / "list.csv", "amount": "worth", "population": 1e7}
    return {"bfmcorr": {"table": tax}, "vermeulen": {"rich_list": rich}}


def fit_reference_method(external_specs, method, data, frame, directory=None, **extra_sections):
    spec = {
        "data": data,
        "outside": external_specs[method],
        "sampler": {"method": method},
        **extra_sections,
    }
    return incomeabc.fit(spec, directory, data=frame, **QUIET)


@pytest.mark.parametrize("method", ["bfmcorr", "vermeulen"])
def test_stored_run_has_point_estimates_and_distribution_but_no_records(
    external_specs, method, tmp_path
):
    income = make_respondent_incomes(n=3000)
    fit_reference_method(external_specs, method, {"income": "y"}, {"y": income}, tmp_path / "run")
    run = incomeabc.load_run(tmp_path / "run")
    (result,), distribution = run.fits, run.distribution()
    assert result.quantities["gini"].lower is None and "no interval" in result.result.notes[0]
    assert result.get_estimate("gini") > result.get_estimate("observed_gini") + 0.02
    assert 1 - distribution.lorenz(0.99) == pytest.approx(
        result.get_estimate("top1_share"), abs=1e-4
    )
    assert np.isnan(distribution.measure("top2_share", interval=True).lower)
    assert np.isnan(distribution.quantile(0.5, interval=True).upper)
    assert not np.isin(distribution.batch.incomes, income).sum() > 1  # the threshold may be one
    assert not (tmp_path / "run" / "exports").exists()
    assert b"95%" not in incomeabc.summarize(run.folder, layout="percentiles")
    page = incomeabc.write_report(run.folder, output=tmp_path / "report.html").read_text()
    assert "A Pareto tail is a straight line" in page and "its pointwise 95% band" not in page


@pytest.mark.parametrize("keys", [{"mean": "m", "lower": "t"}, {"mean": "m"}, {"lower": "t"}])
def test_grouped_table_matches_records(external_specs, keys):
    groups = make_respondent_incomes().reshape(50, -1)
    frame = {"m": groups.mean(axis=1), "t": np.r_[0, groups[1:, 0]]}
    (result,) = fit_reference_method(
        external_specs, "bfmcorr", {"kind": "groups", **keys}, frame
    ).fits
    assert result.get_estimate("gini") == pytest.approx(GINI, abs=0.002)


def test_imputations_are_averaged(external_specs):
    income, data = make_respondent_incomes(n=2000), {"income": "y"}
    frame = pl.DataFrame({"y": np.r_[income, income**0.9], "m": np.repeat([1, 2], 2000)})
    combined = fit_reference_method(
        external_specs, "bfmcorr", data | {"imputation": "m"}, frame
    ).fits[0]
    separate_fits = [
        fit_reference_method(external_specs, "bfmcorr", data, frame.filter(m=m)).fits[0]
        for m in (1, 2)
    ]
    assert combined.get_estimate("gini") == pytest.approx(
        np.mean([separate_fit.get_estimate("gini") for separate_fit in separate_fits])
    )


@pytest.mark.parametrize("method", ["bfmcorr", "vermeulen"])
def test_exported_records_match_fit_measures_and_survey_margins(external_specs, method, tmp_path):
    income = make_respondent_incomes(n=3000)
    frame = pl.DataFrame({"y": income, "city": np.random.default_rng(2).random(3000) < income / 4})
    measures = {"corrected_microdata": True, "corrected_margins": "city", "extra": "top0.01_share"}
    (result,) = fit_reference_method(
        external_specs, method, {"income": "y"}, frame, tmp_path / "r", measures=measures
    ).fits
    records = pl.read_parquet(next((tmp_path / "r" / "exports").rglob("*.parquet")))
    exported = build_sorted_sample(
        *records["corrected_income", "corrected_weight"].to_numpy().T
    ).compute_measures(MEASURES)
    for name, tolerance in zip(exported, (0.001, 1e-6, 0.001, 0.03), strict=True):
        assert exported[name] == pytest.approx(result.get_estimate(name), rel=tolerance)
    assert records.filter("city")["corrected_weight"].sum() == pytest.approx(frame["city"].sum())


def test_each_method_requires_its_source_and_rejects_models(external_specs):
    spec = {"data": {"income": "y"}, "sampler": {"method": "bfm"}}
    with pytest.raises(incomeabc.InputError, match=r"outside\.table"):
        incomeabc.fit(spec, data={"y": make_respondent_incomes(n=100)}, **QUIET)
    spec |= {"outside": external_specs["bfmcorr"], "model": {"misreporting": "lpu"}}
    with pytest.raises(incomeabc.InputError, match="fits no model"):
        incomeabc.fit(spec, data={"y": make_respondent_incomes(n=100)}, **QUIET)
