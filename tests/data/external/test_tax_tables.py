import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import incomeabc
from incomeabc.errors import InputError, SpecError
from incomeabc.methods import registry
from incomeabc.spec.load import load_spec
from incomeabc.storage.identity import describe_unit_data, extract_settings

KEYS = {"lower_rank": "p", "lower": "lower", "mean": "mean"}


@pytest.mark.parametrize("order", [[0, 1, 2, 3], [3, 2, 1, 0], [2, 0, 3, 1]])
@pytest.mark.parametrize(
    "keys",
    [
        KEYS,
        {"lower_rank": "100 * p", "lower": "lower / 1000", "mean": "mean / 1000", "scale": 1000},
        {"count": "count", "lower": "lower", "total": "total"},
        {"count": "count / 2", "population": 500_000, "mean": "mean"},
        {"lower_rank": "p", "total": "total"},
        {"lower_rank": "p", "top_mean": "top_mean"},
        {"lower_rank": "p", "share": "100 * share", "overall_mean": "20000 * EXP(0.32)"},
        {"count": "1e6 * (1 - p)", "total": "1e6 * (1 - p) * top_mean", "cumulative": "from-top"},
    ],
)
def test_every_form_gives_the_same_brackets(joined, population, keys, order):
    truth = population.make_table()
    (unit,) = joined("table", pl.DataFrame(truth)[order], keys)
    assert unit.error is None
    assert_allclose(unit.tax_table.ranks, truth["p"])
    assert_allclose(unit.tax_table.mean, truth["mean"])
    assert_allclose(unit.tax_table.lower, truth["lower"] if "lower" in keys else np.nan)
    assert unit.tax_table.trusted_from == pytest.approx(0.9)


def test_top_shares_and_missing_values_are_preserved(joined, population):
    truth = population.make_table()
    truth["lower"][1] = np.nan
    (unit,) = joined(
        "table", truth, {"lower_rank": "p", "lower": "lower", "top_share": "top_share"}
    )
    assert_allclose(unit.tax_table.share, truth["share"])
    assert_allclose(unit.tax_table.lower, truth["lower"])
    assert np.isnan(unit.tax_table.mean).all()


def test_labels_in_a_stacked_file(tmp_path, population):
    lines = ["Size,Returns", '"$60,000 under $100,000",63000', '"$100,000 or more",22000']
    (tmp_path / "t.csv").write_text("\n".join([*lines, '"$100,000 or more",5']))
    keys = {"path": tmp_path / "t.csv", "label": "Size", "count": "Returns"}

    def load_unit(**overrides):
        spec = {"data": {"income": "y", "weight": "w"}, "outside": {"table": keys | overrides}}
        return registry.load_units(
            load_spec(spec, has_frame=True).spec, population.make_survey()
        ).units[0]

    assert "repeated" in load_unit().error
    assert "richest bracket is missing" in load_unit(rows=[2, 2]).error
    assert_allclose(load_unit(rows=[2, 3]).tax_table.ranks, [0.915, 0.978])
    assert_allclose(load_unit(rows=[2, 3]).tax_table.lower, [60_000, 100_000])


def test_full_table_is_used_from_rank_of_complete_filing(joined, population):
    table = population.make_table(np.arange(100) / 100)
    table["lower"][:85], table["mean"][:85] = np.arange(1, 86), 0.0
    table["lower"][85:87], table["mean"][85:87] = [86, 15_000], [5000, 30_000]
    (unit,) = joined("table", table, {"count": "count", "lower": "lower", "mean": "mean"})
    assert (unit.tax_table.lower[:85] == 0).all()
    assert unit.tax_table.trusted_from == pytest.approx(0.87)
    assert "used from rank 0.87" in " ".join(unit.notes)
    complete = population.make_table(np.arange(100) / 100)
    for specified_rank, expected_rank in ((None, 0.8), (0.5, 0.5), (94.5, 0.95), (0, 0.01)):
        (unit,) = joined("table", complete, KEYS | {"trusted_from": specified_rank})
        assert unit.tax_table.trusted_from == expected_rank


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"scale": 12}, "factor of 12 is likely"),
        ({"scale": "1/52"}, "factor of 52 is likely"),
        ({"scale": 0.001}, "a scale of 1000"),
        ({"scale": 5.5}, "exchange rate"),
        ({"scale": 0.7}, "poorer than the survey"),
        ({"ratio": 0.7}, "poorer than the survey"),
        ({"lower_rank": "1 - p"}, "thresholds fall"),
        ({"mean": "top_mean"}, "outside its bounds"),
        ({"lower": None, "mean": None, "top_share": "0.6 * top_share"}, "poorer than the survey"),
        ({"lower_rank": None, "count": "20 * count"}, "counts 2,000,000"),
        ({"trusted_from": 0.9999}, "last bracket starts at 0.999"),
    ],
)
def test_invalid_table_reports_cause(joined, population, keys, message):
    (unit,) = joined("table", population.make_table(), KEYS | keys)
    assert message in unit.error


@pytest.mark.parametrize("overrides", [{"ratio": 1.43}, {"ratio_sd": 0.15}, {"sd": 0.15}])
def test_stated_uncertainty_or_ratio_permits_lower_table(joined, population, overrides):
    (unit,) = joined("table", population.make_table(), KEYS | {"scale": 0.7} | overrides)
    assert unit.error is None
    assert_allclose(unit.tax_table.mean, 0.7 * population.make_table()["mean"])


@pytest.mark.parametrize("n", [500, 10_000])
def test_sampling_noise_causes_no_error(joined, population, n):
    rng, samples = np.random.default_rng(1), 40
    survey = {
        "y": population.distribution.rvs(n * samples, rng),
        "k": np.repeat(np.arange(samples), n),
    }
    table = pl.DataFrame(population.make_table([*np.arange(90, 100) / 100, 0.995, 0.999]))
    tables = pl.concat(table.with_columns(k=k) for k in range(samples))
    noisy = [tables[name] * rng.lognormal(0, 0.05, tables.height) for name in ("lower", "mean")]
    for frame, keys in ((tables, KEYS), (tables.with_columns(noisy), KEYS | {"sd": 0.05})):
        units = joined("table", frame, keys, survey, by="k", weight=None)
        assert [(unit.error, unit.tax_table.trusted_from) for unit in units] == [(None, 0.9)] * 40


@pytest.fixture
def waves(population):
    survey = pl.DataFrame(population.make_survey()).join(
        pl.DataFrame({"HB010": [1, 2, 3]}), how="cross"
    )
    tables = pl.DataFrame(population.make_table()).join(
        pl.DataFrame({"t": [1.0, 2.0]}), how="cross"
    )
    return {"survey": survey, "by": {"wave": "HB010"}}, tables


@pytest.mark.parametrize(("column", "by"), [("wave", {}), ("HB010", {}), ("t", {"wave": "t"})])
def test_tables_are_joined_to_units_by_key(joined, waves, column, by):
    data, tables = waves
    units = joined("table", tables.rename({"t": column}), KEYS | {"by": by}, **data)
    assert [unit.tax_table is not None for unit in units] == [True, True, False]
    assert "no tax table" in units[2].notes[-1]


def test_file_level_errors_name_spec_keys(joined, waves):
    data, tables = waves
    for keys, message in (
        ({"by": {"wave": "t + 10"}}, "outside.table.by: .* matches no unit"),
        ({"by": {"wav": "t"}}, "Did you mean 'wave'"),
        ({"filter": "t > 5"}, "outside.table.filter"),
        ({"mean": "maen"}, "outside.table.mean: there is no column"),
        ({"total": "total"}, "not both"),
    ):
        with pytest.raises(SpecError, match=message):
            joined("table", tables, KEYS | keys, **data)


@pytest.mark.parametrize("mistyped_key", ["xa", "<b>XA</b>"])
def test_mistyped_key_raises_instead_of_dropping_bracket(joined, population, mistyped_key):
    table, survey = (
        population.make_table() | {"c": ["XA", mistyped_key, "XA", "XA"]},
        population.make_survey(),
    )
    with pytest.raises(InputError, match=rf"row 2 .* has the key {mistyped_key}"):
        joined("table", table, KEYS, survey | {"c": ["XA"] * 2000}, by="c")


def test_outlier_in_top_decile_causes_no_error(joined, population):
    means = population.make_survey()["y"].reshape(10, -1).mean(axis=1)
    means[-1] *= 2
    data = {"income": None, "weight": None, "mean": "m", "n": 2000}
    assert joined("table", population.make_table(), KEYS, {"m": means}, **data)[0].error is None


def test_lower_table_is_rejected_within_top_decile(joined, population):
    survey = {"m": population.make_survey()["y"].reshape(10, -1).mean(axis=1)}
    table, data = population.make_table(np.arange(88, 100) / 100), {"income": None, "weight": None}
    (unit,) = joined("table", table, KEYS | {"scale": 0.7}, survey, mean="m", **data)
    assert "poorer than the survey" in unit.error


def test_table_edit_changes_only_affected_unit(joined, waves):
    data, tables = waves
    edited = tables.with_columns(pl.col("mean") + (pl.col("t") == 2))
    before, after = (
        map(describe_unit_data, joined("table", frame, KEYS | {"by": {"wave": "t"}}, **data))
        for frame in (tables, edited)
    )
    assert [old == new for old, new in zip(before, after, strict=True)] == [True, False, True]
    specs = [{"outside": {"table": KEYS | {"path": name, "mean": name}}} for name in "ab"]
    assert extract_settings(load_spec(specs[0]).spec) == extract_settings(load_spec(specs[1]).spec)


def test_wid_gives_shares_or_amounts_at_current_prices(joined, population):
    truth = population.make_table([0.9, 0.99])
    rows = [("inyixx999i", "p0p100", 0.5)]
    for index, group in enumerate(["p90p100", "p99p100"]):
        rows += [
            ("sptincj992", group, truth["top_share"][index]),
            ("tptincj992", group, 2 * truth["lower"][index]),
            ("aptincj992", group, 2 * truth["top_mean"][index]),
        ]
    frame = pl.DataFrame(rows, ["variable", "percentile", "value"], orient="row")
    frame = frame.with_columns(country=pl.lit("XA"), year=2015)
    (unit,) = joined("table", frame, {})
    assert_allclose(unit.tax_table.share, truth["share"], atol=2e-6)
    (unit,) = joined("table", frame, {"variable": "sptinc992j", "prices": "current"})
    assert_allclose([unit.tax_table.lower, unit.tax_table.mean], [truth["lower"], truth["mean"]])


def test_sources_imply_flexible_forms_and_other_methods_reject_them(population):
    spec = {"data": {"income": "y"}, "outside": {"table": KEYS, "mean": {"value": 3e4, "sd": 1e3}}}
    resolved = load_spec(spec, has_frame=True).spec
    assert resolved.model.misreporting == resolved.model.nonresponse == ("flexible",)
    assert list(resolved.external_statistics) == ["mean"]
    assert load_spec(spec, ["model.misreporting=lpu"], True).spec.model.nonresponse == ("none",)
    frames = {"data": population.make_survey(), "outside": {"table": population.make_table()}}
    assert incomeabc.check(spec, **frames).table.frame()["tax_brackets"].item() == 4
    for change in ("sampler.method=direct", "sampler.likelihood=gaussian"):
        with pytest.raises(SpecError, match=r"outside\.table"):
            incomeabc.check(spec, set=["outside.mean=null", change], **frames)


def test_brazil_years_load_from_one_spec(reference_data):
    path = reference_data / "pairs/brazil_survey_tax.csv"
    shared = {"path": path, "lower_rank": "p"}
    spec = {
        "data": shared | {"by": "year", "lower": "survey_thr", "mean": "survey_bracketavg"},
        "outside": {"table": shared | {"lower": "tax_thr", "mean": "tax_bracketavg"}},
    }
    units = registry.load_units(load_spec(spec).spec).units
    merging = pl.read_csv(path, infer_schema_length=None).unique("year").sort("year")
    used_from = np.array([unit.tax_table.trusted_from for unit in units])
    assert ((used_from >= 0.85) & (used_from < merging["merging_point"].to_numpy())).all()


@pytest.mark.parametrize("max_top_share", [1.06, 1.6])
@pytest.mark.parametrize("scale", [1, 100])
def test_negative_incomes_allow_top_share_above_one(joined, max_top_share, scale):
    table = {"p": [0.3, 0.9, 0.99], "s": scale * np.array([max_top_share, 0.5, 0.2])}
    (unit,) = joined("table", table, {"lower_rank": "p", "top_share": "s", "trusted_from": 0.9})
    assert_allclose(unit.tax_table.share, [max_top_share - 0.5, 0.3, 0.2])
