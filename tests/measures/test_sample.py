from itertools import pairwise

import numpy as np
import polars as pl
import pytest
from scipy import optimize

from incomeabc.data.types import Groups, Microdata
from incomeabc.errors import SpecError
from incomeabc.measures.bounds import compute_gini_lower_bound, compute_gini_upper_bound
from incomeabc.measures.catalogue import parse_measure, select_measures
from incomeabc.measures.sample import Sample, group_records

ALL_MEASURES = select_measures(
    ["deciles", "ge_2", "ge_-1", "atkinson_2", "quantile_0.3"], has_line=True
)


def test_ten_equal_incomes():
    actual = Sample(np.full(10, 5.0), np.ones(10)).compute_measures(ALL_MEASURES, 4.0)
    assert actual["top10_share"] == pytest.approx(0.1)
    assert actual["top1_share"] == pytest.approx(0.01)
    assert (actual["s80_s20"], actual["p90_p10"]) == pytest.approx((1, 1))
    assert [actual[name] for name in ("gini", "theil", "headcount")] == pytest.approx([0] * 3)


def test_weights_equal_repeated_records_at_any_scale():
    rng = np.random.default_rng(1)
    income, weight = np.sort(rng.lognormal(size=60)), rng.integers(1, 5, 60)
    repeated = np.repeat(income, weight)
    expected = Sample(repeated, np.ones(repeated.size)).compute_measures(ALL_MEASURES, 0.7)
    for scale in (1e-7, 1.0, 313.7):
        assert Sample(income, weight * scale).compute_measures(ALL_MEASURES, 0.7) == pytest.approx(
            expected
        )
    mean_difference = np.abs(repeated[:, None] - repeated).mean()
    assert expected["gini"] == pytest.approx(mean_difference / (2 * repeated.mean()))
    assert expected["ge_2"] == pytest.approx(repeated.var() / repeated.mean() ** 2 / 2)
    assert expected["watts"] == pytest.approx(np.log(np.maximum(0.7 / repeated, 1)).mean())


def test_a_boundary_record_is_split_between_groups():
    groups = group_records(
        Microdata(np.array([1.0, 2.0, 6.0]), np.ones(3)), np.array([0.5, 1.0]), 3
    )
    np.testing.assert_allclose(groups.means, [2 / 1.5, 7 / 1.5])


def test_a_zero_income_has_no_log_deviation():
    actual = Sample(np.array([0.0, 1.0]), np.ones(2)).compute_measures(
        select_measures(has_line=False)
    )
    assert np.isnan(actual["mld"])
    assert actual["theil"] == pytest.approx(np.log(2))


def test_a_negative_income_has_no_atkinson_index():
    actual = Sample(np.array([-1.0, 2.0, 5.0]), np.ones(3)).compute_measures(ALL_MEASURES, 1.0)
    assert np.isnan(actual["atkinson_2"])
    assert actual["ge_2"] == pytest.approx(0.75)


@pytest.mark.parametrize("name", ["gnii", "top100_share", "quantile_2", "decile11_share"])
def test_unknown_measures_are_rejected(name):
    with pytest.raises(SpecError, match=name):
        parse_measure(name)


def test_the_reference_values(reference_data):
    records = pl.read_csv(reference_data / "reference/laeken_eusilc.csv", infer_schema_length=None)
    records = records.sort("eqIncome")
    sample = Sample(records["eqIncome"].to_numpy(), records["rb050"].to_numpy())
    values = pl.read_csv(reference_data / "reference/laeken_eusilc_values.csv")
    expected = dict(values.filter(design="weights_only").select("measure", "estimate").iter_rows())
    expected["gini"] = values.filter(measure="gini", design="point_only")["estimate"][0]
    expected |= dict(
        zip(
            ("headcount", "poverty_gap", "poverty_severity"),
            (expected[f"fgt{k}_z10000"] for k in range(3)),
            strict=True,
        )
    )
    names = ["mean", "gini", "theil", "mld", "arpr", "headcount", "poverty_gap", "poverty_severity"]
    names += [name for name in expected if name.startswith(("atkinson", "quantile", "lorenz"))]
    expected["s80_s20"] = values.filter(
        pl.col("measure").str.contains("s80"), pl.col("tool").str.contains("interp")
    )["estimate"][0]
    names.append("s80_s20")
    actual = sample.compute_measures([parse_measure(name) for name in names], 10_000)
    assert actual == pytest.approx({name: expected[name] for name in names}, rel=1e-6)


def test_gastwirth_bounds_equal_extreme_distribution_ginis():
    share, means = np.array([0.2, 0.3, 0.4, 0.1]), np.array([1.0, 3.0, 5.0, 14.0])
    table = {"population_share": share, "income_share": share * means / (share @ means)}
    table["overall_mean"] = share @ means

    def compute_extreme_gini(inner):
        edges = np.r_[0.0, inner, 1e9]
        high = (means - edges[:-1]) / np.maximum(np.diff(edges), 1e-300)
        weights = np.column_stack([share * (1 - high), share * high]).ravel()
        return Sample(np.repeat(edges, 2)[1:-1], weights).gini

    thresholds = np.array([2.0, 4.0, 8.0])
    assert compute_gini_lower_bound(Groups(**table)) == pytest.approx(Sample(means, share).gini)
    assert compute_gini_upper_bound(Groups(**table, upper=thresholds)) == pytest.approx(
        compute_extreme_gini(thresholds)
    )
    limits = list(pairwise(means))
    optimum = optimize.minimize(
        lambda z: -compute_extreme_gini(z), thresholds, bounds=limits, method="SLSQP", tol=1e-14
    )
    assert compute_gini_upper_bound(Groups(**table)) == pytest.approx(-optimum.fun, abs=1e-6)
