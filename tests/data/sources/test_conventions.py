"""Publishers' conventions, against directly computed values."""

import numpy as np
import polars as pl
import pyreadstat
import pytest

import incomeabc

RNG = np.random.default_rng(1)
INCOME = np.round(RNG.lognormal(10, 0.7, 200))
WEIGHT = RNG.integers(50, 150, INCOME.size)
IS_CODED = np.arange(INCOME.size) % 5 == 0


def test_silc_weights_persons_and_uses_available_clusters(unit):
    columns = {
        "HB010": 2018,
        "HB020": "ES",
        "HB030": range(1, 7),
        "HX090": range(1, 7),
        "DB090": 10,
    }
    columns |= {"HX040": [1, 2, 3, 1, 2, 3], "DB060": ["5", "5", "6", "6", "NA", ""]}
    data = unit(pl.DataFrame(columns).write_csv(), source="eu-silc").data
    assert data.weight.tolist() == [10, 20, 30, 10, 20, 30]
    assert data.design.cluster.tolist() == [0, 0, 1, 1, 2, 3]


def test_silc_matches_eurostat_poverty_rate(reference_data, tmp_path):
    data = {"source": "eu-silc", "path": reference_data / "silc/esudb18h.csv.gz"}
    run = incomeabc.fit({"data": data, "sampler": {"method": "direct"}}, tmp_path, quiet=True)
    assert round(run.fits[0].get_estimate("arpr"), 3) == 0.215
    assert round(run.fits[0].get_estimate("gini"), 3) == 0.332


@pytest.mark.parametrize(
    ("column", "weight", "code"), [("PINCP", "PWGTP", -19999), ("HINCP", "WGTP", -60000)]
)
@pytest.mark.parametrize("factor", [1.05, 1_050_000])
def test_census_api_codes_and_price_factor(tmp_path, column, weight, code, factor):
    columns = {column: np.where(IS_CODED, code, INCOME), weight: WEIGHT, "ADJINC": factor}
    pl.DataFrame(columns).write_csv(tmp_path / "pums.csv")
    expected = np.average(INCOME[~IS_CODED], weights=WEIGHT[~IS_CODED])
    explicit_spec = {
        "data": {"path": tmp_path / "pums.csv", "income": f"1.05 * {column}", "weight": weight}
    }
    for spec in (explicit_spec, incomeabc.init(tmp_path / "pums.csv", tmp_path / "pums.yaml")):
        assert incomeabc.check(spec).table.frame()["sample_mean"].item() == pytest.approx(
            1.05 * expected
        )


@pytest.mark.parametrize("weight", ["WGT", "5 * WGT"])
def test_scf_pool_counts_all_households(weight):
    case = np.repeat(np.arange(1, 41), 5)
    data = {
        "YY1": case,
        "Y1": 10 * case + np.tile(range(1, 6), 40),
        "y": INCOME,
        "WGT": 4000 + case,
    }
    keys = {"income": "y", "weight": weight, "imputation": "MOD(Y1, 10)"}
    run = incomeabc.fit({"data": keys, "sampler": {"method": "direct"}}, data=data, quiet=True)
    population = incomeabc.pool(run, draws=40).summary(["population"])["estimate"].item()
    assert population == pytest.approx(data["WGT"].sum())


def test_expressions_receive_spss_user_missing_codes(unit, tmp_path):
    frame = pl.DataFrame(
        {"wage": [-1.0, -9, 30, 40, 50], "other": [5.0, 6, 7, 8, 9], "age": [20.0, 30, 999, 40, 50]}
    )
    missing = {"wage": [{"lo": -9, "hi": -1}], "age": [999]}
    pyreadstat.write_sav(frame, str(path := tmp_path / "survey.sav"), missing_ranges=missing)

    def read_incomes(**keys):
        return unit(path, **keys).data.income.tolist()

    assert read_incomes(income="wage + other") == [37, 48, 59]
    assert read_incomes(income="IF(wage = -1, 0, wage) + other") == [5, 37, 48, 59]
    assert read_incomes(income="IF(wage < 0, 0, wage) + other") == [5, 6, 37, 48, 59]
    assert read_incomes(income="other", filter="age >= 18") == [5, 6, 8, 9]
    assert read_incomes(income="other", filter="age NOT IN (20)") == [6, 8, 9]
    assert read_incomes(income="other", filter="wage IN (-1, -9)") == [5, 6]


def test_lis_median_is_person_weighted(unit):
    text = "y,size\n10,1\n20,1\n30,1\n40,9\n9000,1\n"
    scale = {"scale": "per-head", "size": "size", "weighting": "persons"}
    assert unit(text, income="y", coding="lis-median", equivalence=scale).data.income[-1] == 400


def test_inequality_comparison_treats_census_api_code_as_missing(unit):
    text = pl.DataFrame({"PINCP": np.where(IS_CODED, -19999, INCOME), "PWGTP": WEIGHT}).write_csv()
    for income, expected in (
        ("IF(PINCP < 0, 0, PINCP)", 160),
        ("IF(PINCP = -19999, 0, PINCP)", 200),
    ):
        assert unit(text, income=income, nonpositive="keep").data.income.size == expected
