import numpy as np
import polars as pl
import pytest

POPULATION_SHARES = np.array([0.4, 0.3, 0.2, 0.1])
INCOME_SHARES = np.array([0.152, 0.237, 0.279, 0.332])
KEYS = {"population_share": "p", "income_share": "s"}


def format_table(**columns):
    return pl.DataFrame(columns).write_csv(float_precision=6)


def format_wide_table(values, **extra_columns):
    names = [f"d{k}" for k in range(len(values))]
    return format_table(
        **{name: [value] for name, value in zip(names, values, strict=True)}, **extra_columns
    ), names


def test_wide_and_long_layouts_give_identical_data(project, load, bits):
    path = project / "data_samples/povcalnet_deciles.csv"
    dataset = load(path, by="country", mean=["mean1", "...", "mean10"], n="n")
    frame = pl.read_csv(path)
    peru = dataset.units[-1].data
    assert peru.means == pytest.approx(frame.row(1)[2:], rel=1e-14)
    assert (peru.n, peru.ranks[4]) == (28099, 0.5)
    long = frame.unpivot(index=["country", "n"]).sample(fraction=1, shuffle=True, seed=1)
    for label in (None, "variable"):
        long_dataset = load(long.write_csv(), by="country", mean="value", n="n", label=label)
        assert bits(long_dataset) == bits(dataset)


@pytest.mark.parametrize("scale", [1, 100])
@pytest.mark.parametrize(
    "form", ["plain", "cumulative", "with origin", "short", "from-top", "ranks"]
)
def test_share_layouts_give_identical_data(unit, bits, form, scale):
    expected = unit(format_table(p=POPULATION_SHARES, s=INCOME_SHARES), **KEYS)
    assert expected.data.income_share == pytest.approx(INCOME_SHARES)
    assert expected.data.rounding == 0.001
    population, income, keys = POPULATION_SHARES.cumsum(), INCOME_SHARES.cumsum(), dict(KEYS)
    if form == "plain":
        population, income = POPULATION_SHARES, INCOME_SHARES
    elif form == "with origin":
        population, income = np.append(0, population), np.append(0, income)
    elif form == "short":
        population, income, keys["cumulative"] = population[:-1], income[:-1], True
    elif form == "from-top":
        population, income, keys["cumulative"] = (
            POPULATION_SHARES[::-1].cumsum(),
            INCOME_SHARES[::-1].cumsum(),
            form,
        )
    elif form == "ranks":
        population, income, keys = (
            population[:-1],
            INCOME_SHARES[1:],
            {"lower_rank": "p", "income_share": "s"},
        )
    order = np.random.default_rng(3).permutation(len(population))
    text = format_table(p=population[order] * scale, s=income[order] * scale)
    assert bits(unit(text, **keys)) == bits(expected)


def test_rounding_ordering_and_negative_share_are_noted(unit):
    text, names = format_wide_table([-0.3, 15.1, 15.0, 25.2, 45.1])
    result = unit(text, income_share=names)
    assert result.data.income_share * 100.1 == pytest.approx([-0.3, 15.1, 15.0, 25.2, 45.1])
    notes = " ".join(result.notes)
    assert all(message in notes for message in ("sums to 100.1", "out of order", "negative"))
    assert unit("s\n0.1234567891\n0.8765432109\n", income_share="s").data.rounding == 0


@pytest.mark.parametrize("top", [(0.25, 0.1), (25, 10)])
def test_top_shares_split_the_top_group(unit, top):
    text, names = format_wide_table([5, 10, 15, 20, 50], t5=[top[0]], t1=[top[1]])
    data = unit(text, income_share=names, top5_share="t5", top1_share="t1").data
    assert data.population_share[3:] == pytest.approx([0.2, 0.15, 0.04, 0.01])
    assert data.income_share[3:] == pytest.approx([0.2, 0.25, 0.15, 0.1])
    assert "`top5_share` is 5," in unit(text, income_share=names, top5_share=5).error


def test_thresholds_alone_define_equal_groups(unit):
    for data in (
        unit("t\n30\n10\n20\n", upper="t").data,
        unit("a,b,c\n10,20,30\n", upper=["a", "b", "c"]).data,
        unit("k,t\nQ1,10\nQ2,20\nQ3,30\nQ4,\n", upper="t", label="k").data,
    ):
        assert (data.upper.tolist(), data.income_share) == ([10, 20, 30], None)
        assert data.population_share.tolist() == [0.25] * 4


def test_percentile_labels_are_ranks_not_incomes(unit):
    data = unit("g,s\n90-100,35\n0-50,20\n50-90,45\n", income_share="s", label="g").data
    assert (data.population_share.tolist(), data.upper) == ([0.5, 0.4, 0.1], None)


def test_total_rows_are_dropped_but_total_unit_is_kept(load):
    rows = [
        f"{sex},{g},{m}" for sex in ("Men", "Total") for g, m in zip("abc", (1, 2, 6), strict=True)
    ]
    text = "\n".join(["sex,g,m", "Men,Total,3", *rows, "Total,All,3"])
    units = load(text, by="sex", mean="m").units
    assert [unit.data.means.tolist() for unit in units] == [pytest.approx([1, 2, 6])] * 2


def test_stacked_tables_without_by_warn(unit):
    assert (
        "look like 2 tables" in unit(format_table(m=[1, 2, 3, 9, 2, 3, 4, 8]), mean="m").warnings[0]
    )


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        ("s\n10\n20\n50\n", {"income_share": "s"}, "sums to 80"),
        ("k,m\nD1,1\nD2,2\nD2,3\n", {"mean": "m", "label": "k"}, "row 4 of table.csv: the group"),
        ("k,m\nD1,1\nD2,2\nD4,3\n", {"mean": "m", "label": "k"}, "skip a number"),
        ("k,m\nD1,1\nD2,20\nD3,3\n", {"mean": "m", "label": "k"}, "row 4 of table.csv: this group"),
        ("k,m\n1,1\n2,\n3,3\n", {"mean": "m"}, "row 3 of table.csv: `mean` is missing"),
        ("m,u\n5,10\n25,20\n40,\n", {"mean": "m", "upper": "u"}, "row 3 of table.csv: the group's"),
        ("a,b\n1,2\n1,3\n", {"mean": ["a", "b"]}, "row 3 of table.csv repeats the key of row 2"),
        ("a,b\n1,3\n", {"mean": ["a", "b"], "overall_mean": 24}, "means average 2,"),
        ("a,b\n1,3\n", {"mean": ["a", "b"], "n": -1}, "`data.n` must be positive"),
        ("m\n1\n", {"mean": "m"}, "only group"),
        (format_table(t=range(1, 11)), {"upper": "t"}, "would cut 11 equal groups"),
    ],
)
def test_invalid_tables_are_rejected(unit, text, keys, message):
    assert message in unit(text, **keys).error


@pytest.mark.parametrize("scale", [1, 100])
@pytest.mark.parametrize("layout", ["ranks", "equal", "gpinter"])
def test_negative_incomes_allow_top_share_above_one(unit, layout, scale):
    income = np.array([-0.6, 0.1, 0.4, 1.1])
    from_top, ranks = scale * income[::-1].cumsum()[::-1], np.arange(4) / 4
    keys = {"income_share": "s", "cumulative": "from-top"}
    if layout == "ranks":
        result = unit(format_table(p=ranks[1:], s=from_top[1:]), lower_rank="p", **keys)
    elif layout == "equal":
        result = unit(format_table(s=from_top), **keys)
    else:
        text = format_table(p=ranks[1:], thr=[0, 90, 250], topsh=from_top[1:], average=[100] * 3)
        result = unit(text, source="gpinter")
    assert result.data.income_share == pytest.approx(income)


def test_decreasing_lorenz_segment_preserves_order(unit):
    income = np.array([-0.1, -0.02, 0.22, 0.9])
    for cumulative_shares in (income.cumsum(), income.cumsum()[::-1]):
        result = unit(format_table(s=cumulative_shares), income_share="s", cumulative=True)
        assert result.data.income_share == pytest.approx(income)


def test_small_share_of_narrow_top_group_is_read_as_percent(unit):
    result = unit(format_table(p=[99.99, 99.999], s=[0.8, 0.4]), lower_rank="p", income_share="s")
    assert result.data.income_share == pytest.approx([0.988, 0.008, 0.004])
