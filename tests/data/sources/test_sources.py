import numpy as np
import pytest

from incomeabc.errors import InputError, SpecError

SPAIN_CUT_OFFS = [6104, 8549, 10572, 12647, 14785, 17064, 19943, 23666, 29767]


def test_silc_person_weights_match_eurostat_cut_offs(reference_data, unit, gini):
    path = reference_data / "silc/esudb18h.csv.gz"
    data = unit(path, source="eu-silc", weighting="persons", nonpositive="keep").data
    ranks = np.cumsum(data.weight) / data.weight.sum()
    assert data.income[ranks.searchsorted(np.arange(1, 10) / 10)].round().tolist() == SPAIN_CUT_OFFS
    assert gini(data.income, data.weight) == pytest.approx(0.33187, abs=5e-6)


def test_silc_matches_households_within_country_and_year(load, tmp_path, bits):
    for country, scale in (("NO", 1), ("EL", 10)):
        (tmp_path / f"UDB_c{country}18H.csv").write_text(
            f"HB010,HB020,HB030,HY020,HX050,HX040\n2018,{country},1,30,1.5,2\n"
            f"2018,{country},2,10,1,1\n"
        )
        (tmp_path / f"UDB_c{country}18D.csv").write_text(
            f"DB010,DB020,DB030,DB090\n2018,{country},2,{2 * scale}\n2018,{country},1,{scale}\n"
        )
    dataset = load(tmp_path / "UDB_c*H.csv", source="eu-silc")
    assert [unit.data.weight.tolist() for unit in dataset.units] == [[20, 20], [2, 2]]
    assert dataset.units[1].key == {"country": "NO", "wave": "2018"}
    assert dataset.units[1].data.income.tolist() == [10, 20]
    assert bits(load(tmp_path / "UDB_c*.csv", source="eu-silc")) == bits(dataset)
    (tmp_path / "UDB_cNO18D.csv").unlink()
    with pytest.raises(SpecError, match="no D file beside UDB_cNO18H"):
        load(tmp_path / "UDB_c*H.csv", source="eu-silc")


def test_eurostat_bulk_file(reference_data, load):
    units = load(reference_data / "eurostat/ilc_di01.tsv", source="eurostat", currency="EUR").units
    assert [unit.error for unit in units if unit.error] == []
    spain = next(unit.data for unit in units if unit.key == {"geo": "ES", "year": "2018"})
    assert spain.ranks[8:] == pytest.approx([0.9, 0.94, 0.95, 0.96, 0.97, 0.98, 0.99, 1])
    assert spain.income_share[[0, -1]] * 99.9 == pytest.approx([2.2, 4.4])
    assert (spain.upper[:9].tolist(), spain.upper[-1]) == (SPAIN_CUT_OFFS, 54362)
    assert (spain.overall_mean, spain.rounding) == (None, 0.001)


QUINTILES = list(enumerate(["7.0", "12.5", "17.5", "23.5", "39.5"], 1))
EUROSTAT_LAYOUTS = {
    "old": "quantile,indic_il,currency,geo\\time\t2019 \t2018 \n"
    + "".join(f"QU{k},SHARE,EUR,NO\t: c\t{share} b\n" for k, share in QUINTILES),
    "new": "freq,quant_inc,statinfo,unit,geo\\TIME_PERIOD\t2018 \t2019 \n"
    + "".join(f"A,QU{k},SHARE,EUR,NO\t{share} b\t: @C\n" for k, share in QUINTILES),
    "sdmx": "DATAFLOW,freq,quant_inc,statinfo,unit,geo,TIME_PERIOD,OBS_VALUE,OBS_FLAG\n"
    + "".join(f"ESTAT:ILC_DI01(1.0),A,QU{k},SHARE,EUR,NO,2018,{s},b\n" for k, s in QUINTILES),
}


@pytest.mark.parametrize("layout", EUROSTAT_LAYOUTS)
def test_eurostat_layouts_and_flags(unit, layout):
    text = EUROSTAT_LAYOUTS[layout]
    norway = unit(text, source="eurostat")
    assert norway.key == {"geo": "NO", "year": "2018"}
    assert norway.data.income_share == pytest.approx([0.07, 0.125, 0.175, 0.235, 0.395])
    assert "break in the series" in norway.notes[0]
    assert "is missing" in unit(text.replace("17.5", ":"), source="eurostat").error


@pytest.mark.parametrize(("top", "groups"), [(4.4, 16), (9.4, 10)])
def test_eurostat_percentiles_require_consistency_with_top_decile(unit, top, groups):
    deciles = [2.2, 4.4, 5.6, 6.8, 8.1, 9.4, 10.9, 12.8, 15.6, 24.2]
    shares = {f"D{k}": share for k, share in enumerate(deciles, 1)}
    shares |= {f"P{k}": share for k, share in enumerate([2.1, 2.2, 2.4, 2.6, 2.9, top], 95)}
    lines = [f"{name},SHARE,EUR,XX\t{share}" for name, share in shares.items()]
    data = unit(
        "\n".join(["quantile,indic_il,currency,geo\\time\t2018", *lines]), source="eurostat"
    ).data
    assert len(data.income_share) == groups
    assert data.income_share[9:].sum() == pytest.approx(0.242)


def test_pip(reference_data, load):
    units = load(reference_data / "pip/pip.csv", source="pip").units
    assert (len(units), sum(unit.error is not None for unit in units)) == (1038, 4)
    assert list(units[0].key.values()) == ["AGO", "2000", "national", "consumption"]
    assert units[0].data.overall_mean == 7.374365426841021


def test_census_workbook(reference_data, load, gini):
    units = load(reference_data / "us/hinc06_2018.xls", source="us-census").units
    assert [unit.error for unit in units] == [None] * 9
    data = units[0].data
    assert (units[0].key, data.overall_mean) == ({"population": "All Races"}, 90_021)
    assert data.bounds.tolist() == [*range(0, 200_001, 5000), 250_000, np.inf]
    # With 42 brackets, little inequality lies within them.
    assert 0.476 < gini(data.means, data.count) < 0.486


def test_census_acs(unit):
    labels = ["", "!!Less than $10,000", "!!$10,000 to $14,999", "!!$15,000 or more"]
    header = ",".join(f'"Estimate!!Total:{x}","Margin of Error!!Total:{x}"' for x in labels)
    codes = ",".join(f"B19001_00{k}E,B19001_00{k}M" for k in range(1, 5))
    text = f"GEO_ID,NAME,{codes},\nGeography,Name,{header},\n05US01,Town,60,1,10,1,20,1,30,1,\n"
    town = unit(text, source="us-census")
    assert (town.key["geo_id"], town.data.count.tolist()) == ("05US01", [10, 20, 30])
    assert town.data.bounds.tolist() == [0, 10_000, 15_000, np.inf]
    with pytest.raises(InputError, match="sum to 60, but its total is 90"):
        unit(text.replace(",60,", ",90,"), source="us-census")


@pytest.mark.parametrize(
    ("column", "values"),
    [
        ("bracketsh", (0.45, 0.35)),
        ("bracketavg", (112.5, 350)),
        ("topsh", (0.8, 0.35)),
        ("topavg", (160, 350)),
        ("b", (2, 1.75)),
    ],
)
def test_tabulations_of_ranks_and_thresholds(unit, column, values):
    text = f"year,average,p,thr,{column}\n2010,100,0.5,80,{values[0]}\n,,0.9,200,{values[1]}\n"
    data = unit(text, source="gpinter").data
    assert data.means == pytest.approx([40, 112.5, 350])
    assert (data.population_share.tolist(), data.upper.tolist()) == ([0.5, 0.4, 0.1], [80, 200])


def test_wrong_source_and_unsupported_keys_are_rejected(load):
    with pytest.raises(SpecError, match="is not a table of the World Bank"):
        load("a,b\n1,2\n", source="pip")
    with pytest.raises(SpecError, match="is for `source: eurostat`"):
        load("a,b\n1,2\n", source="pip", currency="EUR")
