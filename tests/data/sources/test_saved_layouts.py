"""Publishers' tables as saved by client packages, suppressed values, and EU-SILC's HY025."""

import pytest

SHARES = dict(zip(("Q1", "Q2", "Q3", "Q4"), (10, 20, 25, 45), strict=True))
DIMENSIONS = "quantile,indic_il,currency,geo"
EUROSTAT = {
    "R": (f"{DIMENSIONS},TIME_PERIOD,values", "{},SHARE,EUR,PT,2020-01-01,{}"),
    "R, older": (f'"",{DIMENSIONS},time,flags,values', '"7",{},SHARE,EUR,PT,2020,NA,{}'),
    "Python": (f",{DIMENSIONS}\\TIME_PERIOD,2019,2020", "0,{},SHARE,EUR,PT,,{}"),
    "Python, flags": (f"{DIMENSIONS}\\time,2020_value,2020_flag", "{},SHARE,EUR,PT,{},"),
}


@pytest.mark.parametrize(("header", "row"), EUROSTAT.values(), ids=EUROSTAT)
def test_eurostat_client_package_layouts(unit, header, row):
    text = "\n".join([header, *(row.format(*pair) for pair in SHARES.items())])
    result = unit(text, source="eurostat")
    assert result.key == {"geo": "PT", "year": "2020"}
    assert result.data.income_share == pytest.approx([0.1, 0.2, 0.25, 0.45])
    assert not any("flags" in note for note in result.notes)


def test_suppressed_value_fails_only_its_unit(load):
    text = (
        "GEO_ID,NAME,T,A,B\n"
        "Geography,Name,Estimate!!Total:,Estimate!!Total:!!Less than $50,"
        "Estimate!!Total:!!$50 or more\n"
        "1,Open,9,4,5\n2,Part,9,-666666666,5\n3,None,-999999999,-999999999,-999999999\n"
    )
    first, *others = load(text, source="us-census").units
    assert first.data.count.tolist() == [4, 5]
    assert ["withheld" in unit.error for unit in others] == [True, True]


def test_silc_income_applies_nonresponse_inflation_factor(tmp_path, load):
    key = "HB010,HB020,HB030,HY020,HX050,DB090"
    old = f"{key},HY025\n2010,PT,1,100,2,1,1.5\n2010,PT,2,60,1,1,\n2010,PT,3,90,1,1,0\n"
    (tmp_path / "a.csv").write_text(old)
    (tmp_path / "b.csv").write_text(f"{key}\n2022,PT,1,100,2,1\n2022,PT,2,60,1,1\n")
    units = load(tmp_path / "?.csv", source="eu-silc", weighting="households").units
    assert [unit.data.income.tolist() for unit in units] == [[60, 75, 90], [50, 60]]
