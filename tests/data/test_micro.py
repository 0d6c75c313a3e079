import numpy as np
import polars as pl
import pytest

RECORDS = "y,w,age\n30,1,40\n10,2,50\n0,1,30\n-5,1,30\nNA,1,30\n20,0,30\n50,4,10\n"


def test_spain_silc_matches_reference_values(reference_data, unit, gini):
    spain = unit(
        reference_data / "silc/esudb18h.csv.gz",
        join={
            "path": reference_data / "silc/esudb18d.csv.gz",
            "left_on": "HB030",
            "right_on": "DB030",
        },
        by={"country": "HB020", "wave": "HB010"},
        filter="HY020 / HX240 >= 1",
        income="HY020 / HX240",
        weight="DB090",
        groups=100,
    )
    data = spain.data
    assert spain.key == {"country": "ES", "wave": "2018"}
    assert (len(data.income), len(data.design.weight), len(data.ranks)) == (13_270, 13_368, 100)
    assert gini(data.income, data.weight) == pytest.approx(0.328053, abs=5e-7)
    assert np.average(data.income, weights=data.weight) == pytest.approx(17_103.44, abs=0.005)


def test_every_exclusion_is_reported_with_its_weight(unit):
    result = unit(RECORDS, income="y", weight="w", filter="age >= 18")
    assert (result.data.income.tolist(), result.data.weight.tolist()) == ([10, 30], [2, 1])
    assert result.notes == (
        "Left out 1 row by the filter (40.00% of the weight).",
        "Left out 1 row with a missing income (16.67% of the weight).",
        "Left out 1 row with zero income (16.67% of the weight).",
        "Left out 1 row with a negative income (16.67% of the weight).",
        "Left out 1 row with zero weight (0.00% of the weight).",
    )
    assert "50.0% of the weight" in result.warnings[0]
    assert [message.code for message in (*result.notes, *result.warnings)] == [
        "data.filtered_rows_dropped",
        "data.missing_incomes_dropped",
        "data.zero_incomes_dropped",
        "data.negative_incomes_dropped",
        "data.zero_weights_dropped",
        "data.high_nonpositive_share",
    ]
    assert result.notes[0].parameters == {"count": 1, "weight_share": pytest.approx(0.4)}
    design = result.data.design
    assert (design.weight.sum(), design.weight[design.member].tolist()) == (10, [2, 1])


def test_exclusion_policy_keep_and_fail(unit):
    result = unit(RECORDS, income="y", weight="w", nonpositive="keep")
    assert result.data.income.tolist() == [-5, 0, 10, 30, 50]
    assert "row 4 of table.csv (and 1 other" in unit(RECORDS, income="y", nonpositive="fail").error
    assert "row 6 of table.csv" in unit(RECORDS, income="y", missing_income="fail").error


def test_clean_records_have_no_design_ranks_or_notes(unit):
    result = unit("y\n3\n1\n2\n", income="y")
    assert (result.data.design, result.data.ranks, result.notes) == (None, None, ())
    assert unit("y\n3\n1\n2\n", income="y", groups=[0.4, 0.9]).data.ranks.tolist() == [0.4, 0.9, 1]


@pytest.mark.parametrize(
    ("row", "keys", "message"),
    [
        ("B,9,7,-1,1", {}, "row 6 of table.csv: the weight is negative"),
        ("B,9,7,,1", {}, "row 6 of table.csv: the weight is missing"),
        ("B,9,7x,1,1", {}, "row 6 of table.csv: y is '7x', which is not a number"),
        ("B,9,7,1,0", {"income": "y / size"}, "row 6 of table.csv: the income is infinite"),
        ("B,9,7,1,?", {"filter": "size > 0"}, "row 6 of table.csv: size is '?'"),
        ("B,1,7,1,1", {"id": "id"}, "row 4 of table.csv (and 1 other row): the key id is repeated"),
        ("B,9,7,1,", {"strata": "size"}, "row 6 of table.csv: `data.strata` is blank"),
    ],
)
def test_invalid_row_fails_only_its_unit(load, row, keys, message):
    text = f"c,id,y,w,size\nA,1,1,1,1\nA,2,2,1,1\nB,1,3,1,1\nB,2,4,1,1\n{row}\n"
    valid_unit, invalid_unit = load(text, **{"by": "c", "income": "y", "weight": "w"} | keys).units
    assert valid_unit.data.income.tolist() == [1, 2]
    assert invalid_unit.data is None
    assert message in invalid_unit.error


def test_invalid_row_excluded_by_filter_is_ignored(unit):
    assert unit("y,k\n1,a\n2,a\n?,b\n", income="y", filter="k = 'a' AND y > 0").error is None


def test_design_nests_clusters_and_retains_excluded_records(unit):
    text = "y,s,c,N,sex,r\n5,n,1,10,f,u\n1,n,2,10,m,v\n3,s,1,4,f,u\n0,s,1,4,m,u\n"
    keys = {"strata": "s", "cluster": "c", "fpc": "N", "calibration": "sex", "region": "r"}
    data = unit(text, income="y", lonely_cluster="centre", **keys).data
    design = data.design
    assert data.region == ("v", "u", "u")
    assert [design.stratum_names[index] for index in design.stratum] == ["n", "s", "n", "s"]
    assert design.cluster.tolist() == [1, 2, 0, 2]
    assert design.sampling_fraction.tolist() == [2 / 10, 1 / 4]
    assert design.calibration.tolist() == [[0, 1], [1, 0], [1, 0], [0, 1]]
    assert design.lonely == "centre"
    assert "throughout a stratum" in unit(text.replace("2,10", "2,9"), income="y", **keys).error


def test_data_depend_on_neither_row_order_nor_other_units(load, bits):
    rng = np.random.default_rng(1)
    frame = pl.DataFrame({name: rng.integers(0, 5, 600) for name in "uywscrxf"})
    keys = {"by": "u", "income": "y", "weight": "w", "filter": "f > 0", "region": "r"}
    keys |= {"strata": "s", "cluster": "c", "calibration": "x"}
    expected = bits(load(frame.write_csv(), **keys))
    shuffled = frame.sample(fraction=1, shuffle=True, seed=2)
    assert bits(load(shuffled.write_csv(), **keys)) == expected
    assert bits(load(shuffled.filter(u=3).write_csv(), **keys)) == expected[3:4]
