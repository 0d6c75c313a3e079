from dataclasses import replace

import numpy as np
import pytest
from scipy.special import ndtr, ndtri

import incomeabc
from incomeabc.analysis.model_comparison import compare_models
from incomeabc.data.types import Brackets, Groups, Microdata
from incomeabc.distributions.tabulated import TabulatedDraws
from incomeabc.errors import SpecError, UnitError
from incomeabc.measures.catalogue import parse_measure
from incomeabc.measures.integrals import RequiredIntegrals
from incomeabc.measures.sample import Sample, group_records
from incomeabc.measures.summary import MedianQuantity
from incomeabc.methods.common.table_fit import check_top_group_mean
from tests.methods.grouped_gp.tables import BOUNDS, TENTHS, SinghMaddala, TableFit

TYPICAL = SinghMaddala(2.5, 1.4)
EDGES = np.arange(1, 10) / 10
DECILES = {"measures": {"extra": ["deciles"]}}
RANKS = np.linspace(0.001, 0.999, 101)


def get_decile_shares(fit):
    return np.array([fit[f"decile{k}_share"] for k in range(1, 11)])


def assert_valid_fit(fit):
    assert not fit.result.warnings
    assert np.diff(fit.compute_quantiles(RANKS), axis=1).min() >= -1e-9
    assert fit.draws["gini"].is_between(0, 1).all()


def test_piecewise_integrals_match_a_fine_sample():
    ranks, incomes = np.array([0, 0.3, 0.3, 0.6, 0.9, 1]), np.array([4.0, 5, 6, 7, 9, 12])
    required = RequiredIntegrals((0.2, 0.5), (0.5, 2.0), relative_poverty=True)
    integrals = TabulatedDraws(ranks, incomes).compute_integrals(required, 8.0)
    fine = np.interp((np.arange(100_000) + 0.5) / 100_000, ranks, incomes)
    expected = Sample(fine, np.ones(fine.size)).compute_integrals(required, 8.0)
    for name, value in vars(expected).items():
        actual = getattr(integrals, name)
        if isinstance(value, dict):
            actual, value = list(actual.values()), list(value.values())
        np.testing.assert_allclose(actual, value, rtol=2e-5, atol=2e-5, err_msg=name)


@pytest.mark.parametrize("reference", [TYPICAL, SinghMaddala(1.6, 3.0), SinghMaddala(2.0, 0.8)])
def test_exact_deciles_match_closed_forms_even_with_infinite_variance(reference):
    fit = TableFit(reference.to_groups(), line=30.0)
    truths = {
        "gini": reference.gini,
        "top1_share": 1 - reference.lorenz(0.99),
        "headcount": reference.cdf(30.0),
        "median": reference.quantile(0.5),
    }
    assert all(fit.is_covered(name, value) for name, value in truths.items())
    assert fit["gini"] == pytest.approx(reference.gini, abs=5e-4)
    assert fit["pr_within_bounds"] == 1
    assert_valid_fit(fit)


def test_draws_preserve_shares_mean_and_thresholds():
    incomes = np.sort(TYPICAL.quantile(np.random.default_rng(1).uniform(size=500)))
    upper = Sample(incomes, np.ones(500)).quantile(EDGES)
    data = group_records(Microdata(incomes, np.ones(500)), np.r_[EDGES, 1], 500)
    fit = TableFit(replace(data, upper=upper, n=None), **DECILES)
    shares = fit.draws.select(f"decile{k}_share" for k in range(1, 11)).to_numpy()
    assert np.abs(shares - data.income_share).max() < 1e-9
    assert np.abs(fit.compute_quantiles(EDGES) / upper - 1).max() < 1e-9
    assert fit["mean"] == pytest.approx(incomes.mean(), rel=1e-9)
    assert fit.rows["mean"].lower is None


def test_n_adds_sampling_error_without_changing_estimates():
    reference, rng = SinghMaddala(2.0, 3.0), np.random.default_rng(2)
    without_n, with_n = TableFit(reference.to_groups()), TableFit(reference.to_groups(n=2000))
    samples = np.sort(reference.quantile(rng.uniform(size=(500, 2000))))
    ginis = [Sample(incomes, np.ones(2000)).gini for incomes in samples]
    # Each standard deviation has a Monte Carlo error of about 3%.
    assert with_n.rows["gini"].sd == pytest.approx(np.std(ginis), rel=0.15)
    assert with_n.rows["mean"].sd == pytest.approx(samples.mean(axis=1).std(), rel=0.15)
    for name in ("gini", "mean", "top10_share", "theil"):
        assert with_n[name] == pytest.approx(without_n[name], rel=1e-9)
    assert "survey's own value" in without_n.result.notes[0]
    assert "survey's own value" not in with_n.result.notes[0]


def test_intervals_cover_sample_gini_under_misspecification():
    rng, hits = np.random.default_rng(3), 0
    for seed in range(30):
        incomes = np.sort(np.r_[rng.lognormal(3, 0.4, 2000), rng.lognormal(4, 0.6, 1000)])
        data = group_records(Microdata(incomes, np.ones(3000)), np.r_[EDGES, 1], 3000)
        fit = TableFit(replace(data, n=None), seed=seed, sampler={"J": 200})
        hits += fit.is_covered("gini", Sample(incomes, np.ones(3000)).gini)
    assert hits >= 25  # missed 0.3% of the time by true 95% intervals


def test_thresholds_and_shares_identify_mean():
    fit = TableFit(replace(TYPICAL.to_groups(upper=TYPICAL.quantile(EDGES)), overall_mean=None))
    assert fit.is_covered("mean", TYPICAL.mean)
    assert fit.rows["mean"].sd < 0.003 * TYPICAL.mean
    assert "mean" not in TableFit(replace(TYPICAL.to_groups(), overall_mean=None)).rows


def test_top_share_is_preserved_and_narrows_gini_interval():
    ranks = np.r_[0, EDGES, 0.99, 1]
    fit = TableFit(Groups(np.diff(ranks), np.diff(TYPICAL.lorenz(ranks))))
    assert fit["top1_share"] == pytest.approx(1 - TYPICAL.lorenz(0.99), rel=1e-8)
    assert fit.rows["gini"].sd < TableFit(TYPICAL.to_groups()).rows["gini"].sd / 2


def test_rounding_widens_the_interval_and_keeps_the_published_shares():
    exact = TYPICAL.to_groups()
    shares = exact.income_share.round(3) / exact.income_share.round(3).sum()
    fit = TableFit(replace(exact, income_share=shares, rounding=0.001), **DECILES)
    np.testing.assert_allclose(get_decile_shares(fit), shares, atol=1e-9)
    assert fit.rows["decile5_share"].sd == pytest.approx(0.001 / 12**0.5, rel=0.2)
    assert fit.rows["gini"].sd > TableFit(exact).rows["gini"].sd


@pytest.mark.parametrize(
    ("percent", "moved"),
    [
        ([0, 4, 6, 7, 8, 9, 10, 12, 16, 28], 0),
        ([-1.5, 4.5, 6, 7, 8, 9, 10, 12, 16, 29], 0),
        ([-2, 0, 1, 2, 4, 6, 8, 11, 17, 53], 0),
        ([3, 5, 7, 8.1, 8, 9, 9, 12, 15, 23.9], 0.1),
    ],
)
def test_zero_negative_tied_and_decreasing_shares(percent, moved):
    shares = np.array(percent) / 100
    fit = TableFit(Groups(TENTHS, shares, 100.0, rounding=0.001), line=40.0, **DECILES)
    np.testing.assert_allclose(get_decile_shares(fit), shares, atol=moved / 100 + 1e-9)
    assert 0 < fit["gini"] - fit["gini_lower_bound"] < 0.03
    assert (fit["mld"] is None) == (percent[0] <= 0)
    assert_valid_fit(fit)


@pytest.mark.parametrize("mean", [None, TYPICAL.mean])
def test_bracket_counts_give_the_closed_forms(mean):
    counts = np.diff(TYPICAL.cdf(BOUNDS)) * 1e6
    fit = TableFit(Brackets(counts, BOUNDS, overall_mean=mean), line=25.0)
    assert fit.is_covered("gini", TYPICAL.gini)
    assert fit["gini"] == pytest.approx(TYPICAL.gini, abs=0.001 if mean else 0.005)
    assert fit["mean"] == pytest.approx(TYPICAL.mean, rel=1e-9 if mean else 0.01)
    assert fit["headcount"] == pytest.approx(TYPICAL.cdf(25.0), abs=1e-9)


@pytest.mark.parametrize("mean", [None, 55.0])
def test_empty_brackets_have_zero_mass(mean):
    counts = np.array([0, 4, 9, 0, 14, 20, 16, 12, 0, 9, 6, 2, 0.0])
    fit = TableFit(Brackets(counts, BOUNDS, overall_mean=mean))
    assert not np.histogram(fit.compute_quantiles(RANKS), BOUNDS)[0][counts == 0].any()
    assert mean is None or fit["mean"] == pytest.approx(mean, rel=1e-9)
    assert_valid_fit(fit)


def test_heaping_raises_top_share_given_mean():
    incomes = TYPICAL.quantile(np.random.default_rng(4).uniform(size=3000))
    data = Brackets(np.histogram(incomes, BOUNDS)[0] * 1.0, BOUNDS, overall_mean=incomes.mean())
    without_heaping = TableFit(data, model={"heaping": False})
    assert without_heaping.is_covered("gini", Sample(np.sort(incomes), np.ones(3000)).gini)
    assert TableFit(data)["top1_share"] > without_heaping["top1_share"]


def test_an_impossible_mean_is_ignored_with_a_warning():
    fit = TableFit(Brackets(np.diff(TYPICAL.cdf(BOUNDS)), BOUNDS, overall_mean=30.0))
    assert "ignored" in fit.result.warnings[0]
    assert fit.is_covered("mean", TYPICAL.mean)


def test_a_thousand_groups_are_merged_without_loss():
    fit = TableFit(TYPICAL.to_groups(1000), sampler={"J": 100})
    assert fit["gini"] == pytest.approx(TYPICAL.gini, abs=2e-5)
    assert fit["top1_share"] == pytest.approx(1 - TYPICAL.lorenz(0.99), rel=1e-8)


def test_moment_above_tail_index_is_null():
    extra = {"measures": {"extra": ["ge_2"]}}
    assert TableFit(SinghMaddala(2.0, 0.8).to_groups(), **extra)["ge_2"] is None
    assert TableFit(SinghMaddala(2.0, 3.0).to_groups(), **extra)["ge_2"] > 0


def test_a_named_family_reports_its_parameters_and_keeps_fixed_ones():
    fit = TableFit(TYPICAL.to_groups(), model={"distribution": "singh-maddala"})
    assert [fit[name] for name in "abq"] == pytest.approx([2.5, 50, 1.4], rel=0.05)
    assert TableFit(TYPICAL.to_groups(), priors={"p": 1.0}).rows["p"][1:3] == (1.0, None)


@pytest.mark.parametrize("true", ["singh-maddala", "lognormal"])
def test_the_true_family_ranks_first(true):
    lognormal = Groups(TENTHS, np.diff(ndtr(ndtri(np.r_[0, EDGES, 1]) - 0.6)), 50.0)
    data = lognormal if true == "lognormal" else TYPICAL.to_groups()
    fits = {n: TableFit(data, model={"distribution": n}) for n in ("singh-maddala", "lognormal")}
    results = {name: fit.result for name, fit in fits.items()}
    compared = compare_models(results, lambda name: [fits[name].draws])
    assert {row.name: row.estimate for row in compared[true].quantities}["rank"] == 1
    assert "average" in compared


def test_a_stored_fit_gives_other_measures_and_lines():
    data, measures = TYPICAL.to_groups(n=3000), [parse_measure(n) for n in ("headcount", "ge_0.5")]
    first, second = TableFit(data), TableFit(data, line=20.0, measures={"extra": ["ge_0.5"]})
    for name, actual in first.distribution.estimate_measures(measures, 20.0).items():
        np.testing.assert_allclose(actual.values[0], second.draws[name], rtol=1e-9)


@pytest.mark.parametrize(
    ("sections", "reason"),
    [
        ({"model": {"misreporting": "lpu"}}, "missing rich"),
        ({"sampler": {"method": "abc-am"}}, "draws directly"),
        ({"priors": {"p": {"spike": 1, "weight": 0.5, "slab": "uniform(0.5, 2)"}}}, "point mass"),
        ({"model": {"distribution": "world-bank"}, "priors": {"a": 2.0}}, "least squares"),
    ],
)
def test_incompatible_spec_error_states_reason(sections, reason):
    with pytest.raises(SpecError, match=reason):
        TableFit(TYPICAL.to_groups(), **sections)


def test_draw_count_is_clamped_to_minimum_with_note():
    fit = TableFit(TYPICAL.to_groups(), sampler={"J": 3})
    assert fit.draws.height == 100
    assert any("in place of J" in note for note in fit.result.notes)


def test_three_groups_need_a_smaller_family():
    with pytest.raises(UnitError, match="too few"):
        TableFit(TYPICAL.to_groups(3))
    assert TableFit(TYPICAL.to_groups(3), model={"distribution": "fisk"})["gini"] > 0


@pytest.mark.parametrize(
    ("source", "file", "rows", "gini", "tolerance"),
    [
        ("eurostat", "eurostat/ilc_di01.tsv", "geo = 'ES' AND year = 2018", 0.332, 0.003),
        ("us-census", "us/hinc06_2018.xls", "population = 'All Races'", 0.486, 0.005),
    ],
)
def test_published_ginis(reference_data, tmp_path, source, file, rows, gini, tolerance):
    spec = {"data": {"source": source, "path": str(reference_data / file), "filter": rows}}
    row = incomeabc.fit(spec, tmp_path, jobs=1, quiet=True).summary().filter(quantity="gini")
    assert row["estimate"].item() == pytest.approx(gini, abs=tolerance)
    assert row["status"].item() == "ok"


def test_negligible_sd_of_mean_does_not_warn():
    assert not check_top_group_mean([MedianQuantity("mean", 41_576.9, 2e-11)], "mean")
    assert check_top_group_mean([MedianQuantity("mean", 41_576.9, 9000.0)], "mean")
