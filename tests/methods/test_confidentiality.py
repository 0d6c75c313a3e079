"""A run stores no record's values, and none can be recovered by subtracting its rows."""

import json

import numpy as np
import polars as pl
import pytest

import incomeabc

TAX_TABLE = {"p": [0.9, 0.95, 0.99], "t": [60e3, 85e3, 170e3], "m": [70e3, 115e3, 300e3]}
EXTERNAL_SPEC = {"table": {"lower_rank": "p", "lower": "t", "mean": "m"}}
METHODS = {
    "default": {},
    "direct": {"sampler": {"method": "direct"}},
    "anchored": {"sampler": {"ess": 100}, "outside": EXTERNAL_SPEC},
    "bfm": {"sampler": {"method": "bfm"}, "outside": EXTERNAL_SPEC},
}


def iter_stored_numbers(run_directory):
    for path in run_directory.rglob("*.json"):
        numbers = []
        json.loads(path.read_text(), parse_float=lambda text, to=numbers: to.append(float(text)))
        yield np.array(numbers)
    for path in run_directory.rglob("*.parquet"):
        for column in pl.read_parquet(path):
            values = column.explode() if column.dtype == pl.List else column
            if values.dtype.is_float():
                yield values.to_numpy()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("size", "lowest"), [(41, []), (300, [-1234.5678, 0, 0, 0, 0])])
def test_only_median_may_equal_record_value(tmp_path, method, size, lowest):
    rng = np.random.default_rng(size)
    income = np.r_[lowest, rng.lognormal(10, 0.8, size)]
    weight = rng.uniform(50, 150, income.size)
    spec = {"data": {"income": "y", "weight": "w"}, **METHODS[method]}
    external = {"table": TAX_TABLE} if "outside" in spec else None
    run = incomeabc.fit(
        spec, tmp_path, data={"y": income, "w": weight}, outside=external, quiet=True
    )
    medians = [run.fits[0].get_estimate(name) for name in ("median", "sample_median")]
    assert all(medians)
    record_values = np.setdiff1d(np.r_[income, weight, weight / weight.sum()], [0.0, *medians])
    stored = np.concatenate([v for v in iter_stored_numbers(tmp_path) if v.dtype == np.float64])
    assert stored.size > 50
    assert not np.isin(
        np.round(np.log(np.abs(record_values)), 10),
        np.round(np.log(np.abs(stored[stored != 0])), 10),
    ).any()


def fit_subgroups(weight=None, **labels):
    size = len(next(iter(labels.values())))
    data = {"y": np.random.default_rng(1).lognormal(10, 0.7, size), **labels}
    data["w"] = np.ones(size) if weight is None else weight
    spec = {"income": "y", "weight": "w", "subgroups": list(labels)}
    run = incomeabc.fit({"data": spec, "sampler": {"method": "direct"}}, data=data, quiet=True)
    return run.summary(), data


def get_empty_subgroups(summary):
    return set(summary.filter(pl.col("estimate").is_null(), quantity="mean")["subgroup"])


@pytest.mark.parametrize(
    ("sizes", "expected"),
    [
        ((1, 50), "ab"),
        ((1, 50, 20), "ac"),
        ((1, 1, 30, 20), "abd"),
        ((1, 2, 30), "ab"),
        ((3, 9), ""),
    ],
)
def test_a_complementary_subgroup_is_suppressed(sizes, expected):
    summary, _ = fit_subgroups(g=np.repeat([*"abcd"][: len(sizes)], sizes))
    assert get_empty_subgroups(summary) == {f"g={label}" for label in expected}


def test_the_complement_lies_within_the_same_larger_subgroup():
    county = np.repeat(["n1", "n2", "s1", "s2"], [1, 40, 5, 30])
    summary, _ = fit_subgroups(state=[name[0] for name in county], county=county)
    assert get_empty_subgroups(summary) == {"county=n1", "county=n2"}


def test_subgroup_dominated_by_one_weight_is_suppressed():
    weight = np.r_[0.001, 0.001, np.ones(61)]
    summary, _ = fit_subgroups(weight, g=np.repeat([*"abc"], [3, 20, 40]))
    assert get_empty_subgroups(summary) == {"g=a", "g=b"}


def test_decompositions_merge_the_suppressed_subgroups():
    summary, data = fit_subgroups(g=np.repeat([*"abc"], [1, 20, 50]))
    means, shares = (
        np.array([data["y"][:21].mean(), data["y"][21:].mean()]),
        np.array([21, 50]) / 71,
    )
    expected = np.log(shares @ means) - shares @ np.log(means)
    assert summary.filter(quantity="mld_between")["estimate"].item() == pytest.approx(expected)


@pytest.mark.parametrize("incomes", [[54.321] * 3, [0.0, 0.0, 0.0, 54.321]])
def test_subgroup_revealing_one_income_is_suppressed(incomes):
    data = {"y": [*incomes, *range(1, 61)], "g": ["a"] * len(incomes) + ["b"] * 20 + ["c"] * 40}
    spec = {"data": {"income": "y", "subgroups": "g"}, "sampler": {"method": "direct"}}
    summary = incomeabc.fit(spec, data=data, quiet=True).summary()
    assert get_empty_subgroups(summary) == {"g=a", "g=b"}
