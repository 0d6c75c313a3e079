import numpy as np
import polars as pl
import pytest

BOUND_KEYS = {"count": "c", "lower": "lo", "upper": "hi"}
CANONICAL_TABLE = "lo,hi,c\n0,5000,10\n5000,10000,0\n10000,25000,30\n25000,,20\n"
LABEL_KEYS = {"count": "c", "label": "k"}
LABELS = ['"Under $5,000"', '"$5,000 to $9,999"', '"$10,000 to $24,999"', "25 000 and over"]


def make_labelled_table(counts):
    return "\n".join(["k,c", *(f"{k},{c}" for k, c in zip(LABELS, counts, strict=True))])


def test_canonical_table_loads(unit):
    data = unit(CANONICAL_TABLE, **BOUND_KEYS).data
    assert data.bounds.tolist() == [0, 5000, 10_000, 25_000, np.inf]
    assert (data.count.tolist(), data.counted) == ([10, 0, 30, 20], True)


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("lo,hi,c\n25000,,20\n0,4999,10\n10000,24999,30\n5000,9999,0\n", BOUND_KEYS),
        ("lo,hi,c\n,5000,10\n5001,10000,0\n10001,25000,30\n25001,inf,20\n", BOUND_KEYS),
        ("lo,hi,c\n0,4999.99,10\n5000,9999.99,0\n10000,24999.99,30\n25000,,20\n", BOUND_KEYS),
        ("lo,hi,c\n0,0,4\n1,4999,6\n5000,9999,0\n10000,24999,30\n25000,,20\n", BOUND_KEYS),
        ("hi,c\n4999,10\n9999,0\n24999,30\n,20\n", {"count": "c", "upper": "hi"}),
        (CANONICAL_TABLE, {"count": "c", "lower": "lo"}),
        (CANONICAL_TABLE + "Total,,60\n", BOUND_KEYS),
        (make_labelled_table([10, 0, 30, 20]), LABEL_KEYS),
        (make_labelled_table([10, 0, 30, 20]).replace("k,c", "k,c\n....Total,60"), LABEL_KEYS),
        (make_labelled_table([10, 10, 40, 60]), LABEL_KEYS | {"cumulative": True}),
        (make_labelled_table([60, 50, 50, 20]), LABEL_KEYS | {"cumulative": "from-top"}),
        ("a,b,c,d\n10,0,30,20\n", {"count": list("abcd"), "upper": [5000, 10_000, 25_000]}),
        (
            ",".join(LABELS) + "\n10,0,30,20\n",
            {"count": [label.strip('"') for label in LABELS], "label": "header"},
        ),
    ],
)
def test_equivalent_layouts_give_identical_data(unit, bits, text, keys):
    assert bits(unit(text, **keys)) == bits(unit(CANONICAL_TABLE, **BOUND_KEYS))


def test_means_can_replace_bounds(unit):
    data = unit("c,m\n5,30\n10,2\n20,9\n", count="c", mean="m").data
    assert (data.bounds, data.count.tolist(), data.means.tolist()) == (
        None,
        [10, 20, 5],
        [2, 9, 30],
    )


def test_shares_are_not_treated_as_counts(unit):
    text = make_labelled_table([20, 10, 45, 25])
    data = unit(text, kind="brackets", population_share="c", label="k").data
    assert (data.count.tolist(), data.counted) == ([0.2, 0.1, 0.45, 0.25], False)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("5000,10000,0\n", "", "row 3 of table.csv: this group starts at 10000"),
        ("5000,10000", "4000,10000", "may not overlap"),
        ("10000,25000,30", "10000,25000,-30", "row 4 of table.csv: `count` is negative"),
        ("10000,25000,30", "10000,25000,", "row 4 of table.csv: `count` is missing"),
        ("25000,,20", "25000,,20\n25000,,20", "row 6 of table.csv: this group is repeated"),
    ],
)
def test_invalid_brackets_are_rejected(unit, old, new, message):
    assert message in unit(CANONICAL_TABLE.replace(old, new), **BOUND_KEYS).error


def test_means_must_lie_within_bounds(unit):
    error = unit(CANONICAL_TABLE, mean="lo - 1", **BOUND_KEYS).error
    assert "row 2 of table.csv: the group's mean, -1, lies outside its bounds, 0 to 5000" in error
    assert (
        "allow only 13333.3 to inf" in unit(CANONICAL_TABLE, overall_mean=2000, **BOUND_KEYS).error
    )


def test_county_brackets(reference_data, load):
    path = reference_data / "us/county_brackets.parquet"
    keys = {"count": "households", "lower": "bin_min", "upper": "bin_max"}
    units = load(path, by="fips", overall_mean="mean_true", **keys).units
    assert len(units) == 1578
    assert {tuple(unit.data.bounds[[0, 1, -2, -1]]) for unit in units} == {(0, 1e4, 2e5, np.inf)}


def test_datt_tables(reference_data, unit):
    directory = reference_data / "tabulations"
    rural = unit(directory / "datt_rural.csv", population_share="W", mean="X").data
    lorenz = unit(directory / "datt_rural.csv", population_share="P", income_share="L").data
    assert rural.overall_mean == pytest.approx(109.9, abs=0.05)
    published = pl.read_csv(directory / "datt_rural.csv")
    assert rural.income_share == pytest.approx(published["R"].to_numpy(), rel=1e-12)
    assert lorenz.income_share.cumsum() == pytest.approx(published["L"].to_numpy(), rel=1e-12)
    assert lorenz.population_share == pytest.approx(published["W"].to_numpy() / 100, rel=1e-12)
    urban = {"mean": "mean_monthly_pc_exp", "label": "monthly_pc_exp"}
    path = directory / "datt_urban.csv"
    assert "sums to 84.24" in unit(path, population_share="percentage_of_persons", **urban).error
    assert "sums to 84.24" in unit(path, count="percentage_of_persons", **urban).warnings[0]
