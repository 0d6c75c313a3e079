import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import stats
from typer.testing import CliRunner

import incomeabc
from incomeabc import cli
from incomeabc.autodetect.search import find_candidates
from incomeabc.data.load import load_dataset
from incomeabc.errors import InputError
from incomeabc.spec.load import load_spec

RNG = np.random.default_rng(5)
INCOMES = RNG.lognormal(10, 0.7, 400).round()
WEIGHTS = RNG.uniform(50, 900, 400).round(2)
DECILES = [21, 34, 43, 52, 61, 72, 85, 103, 133, 246]
TWO_INCOMES = {"farm_income": INCOMES, "shop_income": RNG.lognormal(9, 1, 400).round()}


@pytest.fixture
def write_table(tmp_path):
    def write_file(table):
        path = tmp_path / "t.csv"
        text = table if isinstance(table, str) else pl.DataFrame(table).write_csv()
        path.write_text(text, encoding="utf-8")
        return path

    return write_file


def format_lines(header, *rows):
    return "\n".join([header, *(",".join(map(str, row)) for row in rows)])


UNAMBIGUOUS_CASES = {
    "a top group past the run": (
        "q1,q2,q3,q4,richest\n80,150,210,300,560",
        {"mean": ["q1", "q2", "q3", "q4", "richest"]},
    ),
    "a constant is no count": (
        "count,band,split\n90,Under 500,50\n90,500 to 900,35\n90,900 or more,15",
        {"population_share": "split"},
    ),
    "totals in thousands": (
        "a,b,c\n0,400,2.4\n10,700,10.5\n20,300,9.6\n50,40,3.6",
        {"lower": "a", "count": "b", "mean": "1000 * c / b"},
    ),
    "deciles before quintiles": (
        format_lines(
            "group,share",
            *((f"Q{k}", share) for k, share in enumerate([8, 13, 17, 23, 39], 1)),
            *((f"D{k}", share) for k, share in enumerate([3, 5, 6, 7, 8, 9, 11, 12, 15, 24], 1)),
        ),
        {"filter": "group IN (" + ", ".join(f"'D{k}'" for k in range(1, 11)) + ")"},
    ),
    "percentiles in columns": (
        "p10,p25,p50,p75,p90\n900,1500,2300,3400,5100",
        {"lower_rank": [0.1, 0.25, 0.5, 0.75, 0.9]},
    ),
    "named groups among other series": (
        "series,2019\nGini index,36\nTop 10%,30\nBottom 50%,25\nMiddle 40%,45\nTop 1%,8",
        {"filter": "series IN ('Bottom 50%', 'Middle 40%', 'Top 10%', 'Top 1%')"},
    ),
    "named groups in columns": (
        "area,top1,top10,middle40,bottom50\nA,8,30,45,25\nB,12,40,42,18",
        {"by": ["area"], "income_share": ["bottom50", "middle40", "top10", "top1"]},
    ),
    "deciles before a few named groups": (
        format_lines(
            "bottom40_share,top10_share," + ",".join(f"d{k}" for k in range(1, 11)),
            [21, 24, 3, 5, 6, 7, 8, 9, 11, 12, 15, 24],
        ),
        {"income_share": [f"d{k}" for k in range(1, 11)]},
    ),
    "statistics in one column": (
        format_lines(
            "figure,decile,value",
            *(
                (name, k, x - less)
                for name, less in [("Median", 1), ("Mean", 0)]
                for k, x in enumerate(DECILES, 1)
            ),
        ),
        {"filter": "figure IN ('Mean')", "mean": "value"},
    ),
    "medians of deciles": (
        format_lines("decile,median", *enumerate(DECILES, 1)),
        {"lower_rank": "(decile - 0.5) / 10", "lower": "median"},
    ),
    "no header": (
        "Under 500,50\n500 to 900,35\n900 to 2000,20\n2000 or more,5",
        {"header_row": 0, "label": "column 1", "count": "column 2"},
    ),
    "a name given once": (
        format_lines(
            "area,decile,mean",
            *((area * (k == 1), k, x) for area in "AB" for k, x in enumerate(DECILES, 1)),
        ),
        {"by": ["area"], "fill_down": ["area"], "mean": "mean"},
    ),
    "a weight whose name holds other words": (
        {"hh_income": INCOMES, "survey_weight": WEIGHTS},
        {"weight": "survey_weight"},
    ),
    "records of bands": (
        {"answer": RNG.choice(["Under 500", "500 to 900", "900 or more", "Refused"], 400)},
        {"band": "answer"},
    ),
    "imputations": (
        {"imputation": np.repeat([1, 2], 200), "income": INCOMES},
        {"imputation": "imputation"},
    ),
    "IPUMS": (
        {
            "YEAR": 2015,
            "PERNUM": [1, 2] * 200,
            "HHWT": WEIGHTS,
            "HHINCOME": [9999999.0, *INCOMES[1:]],
        },
        {"filter": "HHINCOME < 9999997 AND PERNUM = 1", "weight": "HHWT"},
    ),
    "ACS PUMS": (
        {"ADJINC": 1001264, "PINCP": INCOMES, "PWGTP": WEIGHTS}
        | {f"PWGTP{k}": WEIGHTS * RNG.choice([0.3, 1, 1.7], 400) for k in range(1, 81)},
        {
            "income": "PINCP * ADJINC / 1000000",
            "replicates": {"columns": "PWGTP*", "method": "acs"},
        },
    ),
    "LIS": (
        {"hid": range(400), "dhi": INCOMES, "nhhmem": [1, 4] * 200, "hwgt": WEIGHTS},
        {"equivalence": {"scale": "square-root", "size": "nhhmem", "weighting": "persons"}},
    ),
    "SCF": (
        {
            "Y1": [10 * h + k for h in range(80) for k in range(1, 6)],
            "WGT": WEIGHTS,
            "ASSET": INCOMES,
        },
        {"imputation": "MOD(Y1, 10)", "weight": "WGT"},
    ),
}
AMBIGUOUS_CASES = {
    "bands of age": "band,people\n15-24,50\n25-44,90\n45-64,80\n65 and over,40",
    "another Gini in the file": "gini,q1,q2,q3,q4,q5\n0.55,80,150,210,300,560",
    "another total in the file": "band,count\nUnder 500,50\n500 to 900,35\n900+,25\nTotal,160",
    "codes": {"income": RNG.integers(1, 9, 400)},
    "logarithms": {"income": np.log(INCOMES)},
    "a column that may be a weight": {"income": INCOMES, "v7": 1e7 / INCOMES},
    "quartile means or quintile cuts": "k,v\n1,110\n2,190\n3,280\n4,430",
    "regions by their mean": "region,income\nN,110\nE,190\nS,280\nW,430\nC,700",
    "two incomes": TWO_INCOMES,
    "limits beside a top 5%": "Lowest,Second,Third,Fourth,Top 5 percent\n280,535,865,1425,2700",
    "a body's weight": {"income": INCOMES, "height": 170, "weight": 50 + WEIGHTS / 20},
    "named groups that may be no shares": "group,x\nBottom 50%,12\nTop 10%,60",
    "percentages that fall short": "mean,percent of persons,p\n20,20,.25\n45,40,.75\n90,20,1",
}


@pytest.mark.parametrize(("table", "keys"), UNAMBIGUOUS_CASES.values(), ids=UNAMBIGUOUS_CASES)
def test_unambiguous_table_gives_expected_keys(write_table, table, keys):
    search_result = find_candidates(write_table(table), {})
    assert search_result.is_unambiguous
    assert {key: search_result.trials[0].candidate.keys.get(key) for key in keys} == keys


@pytest.mark.parametrize("table", AMBIGUOUS_CASES.values(), ids=AMBIGUOUS_CASES)
def test_ambiguous_table_gives_non_runnable_spec(write_table, tmp_path, table):
    spec = incomeabc.init(write_table(table), tmp_path / "t.yaml")
    with pytest.raises(InputError, match="remove the # before the keys of one"):
        incomeabc.check(spec)


def test_years_in_adjacent_columns_are_not_mixed(write_table):
    table = "from,n 2010,mean 2010,n 2020,mean 2020\n0,50,6,30,7\n10,40,14,45,15\n20,20,45,35,50"
    candidate_keys = [
        item.candidate.keys for item in find_candidates(write_table(table), {}).trials
    ]
    assert {(item["count"], item["mean"]) for item in candidate_keys} == {
        (f"n {year}", f"mean {year}") for year in (2010, 2020)
    }


@pytest.mark.parametrize(
    ("table", "family"),
    [
        ("band,count\nUnder 500,50\n500 to 900,35\n900+,15", "fisk"),
        ("band,count\nUnder 500,50\n500 to 900,35\n900 to 2000,15\n2000+,2", "singh-maddala"),
        ("group,share\nBottom 50%,25\nMiddle 40%,45\nTop 10%,30", "singh-maddala"),
        ("group,share\nBottom 50%,25\nMiddle 40%,45\nTop 10%,30\nTop 1%,8", "gb2"),
    ],
)
def test_short_table_gets_identifiable_family(write_table, tmp_path, table, family):
    spec = incomeabc.init(write_table(table), tmp_path / "t.yaml")
    assert load_spec(spec).spec.model.distribution == (family,)
    assert not incomeabc.fit(spec, tmp_path / "run", jobs=1).failed


def test_labels_name_the_income_and_the_weight(tmp_path):
    frame = pd.DataFrame({"v1": WEIGHTS, "v2": INCOMES, "v3": RNG.integers(1, 4, 400)})
    labels = {"v1": "Hochrechnungsfaktor", "v2": "Haushaltseinkommen"}
    frame.to_stata(tmp_path / "t.dta", write_index=False, variable_labels=labels)
    data = load_spec(incomeabc.init(tmp_path / "t.dta", tmp_path / "t.yaml")).spec.data
    assert (data.income, data.weight) == ("v2", "v1")


def test_candidate_is_selected_by_number_callback_or_uncommenting(write_table, tmp_path):
    data, spec = write_table(TWO_INCOMES), tmp_path / "t.yaml"
    first, second = incomeabc.init(data, spec).read_text().split("## Reading 2")
    spec.write_text(f"{first}## {second.replace('  # kind', '  kind').replace('  # inc', '  inc')}")
    assert load_spec(spec).spec.data.income == "shop_income"
    for selector in (
        2,
        lambda descriptions: 1 + ["shop" in item for item in descriptions].index(True),
    ):
        incomeabc.init(data, spec, force=True, reading=selector)
        assert load_spec(spec).spec.data.income == "shop_income"
    with pytest.raises(InputError, match=r"(?s)no reading 3.*2\. records"):
        incomeabc.init(data, spec, force=True, reading=3)


def test_stacked_tables_are_listed_and_selected_by_row_range(write_table, tmp_path):
    table = "band,count\nUnder 500,{}\n500 to 900,35\n900+,15\n"
    data = write_table(f"Men\n{table.format(50)}\nWomen\n{table.format(70)}")
    arguments = ["init", str(data), "--output", str(tmp_path / "t.yaml"), "--force"]
    assert CliRunner().invoke(cli.app, arguments).exit_code == 0
    assert "Women: counts in brackets" in (tmp_path / "t.yaml").read_text()
    assert (
        CliRunner().invoke(cli.app, [*arguments, "--header-row", "8", "--rows", "9-11"]).exit_code
        == 0
    )
    assert load_spec(tmp_path / "t.yaml").spec.data.rows == (9, 11)
    with pytest.raises(InputError, match="Did you mean 'sheet'"):
        incomeabc.init(data, tmp_path / "u.yaml", shet="a")


@pytest.mark.parametrize("special_text", ["\x1b[31m", "\x7f", "\x85x", "\\", "\u2028x", "\"'"])
def test_special_characters_give_valid_yaml(write_table, tmp_path, special_text):
    name = f"income {special_text}"
    data = write_table(
        {"country": [f"A{special_text}"] * 200 + [f"B{special_text}"] * 200, name: INCOMES}
    )
    spec = incomeabc.init(data, tmp_path / "t.yaml")
    assert incomeabc.check(spec).ok
    assert spec.read_text(encoding="utf-8").replace("\n", "").isprintable()


def tabulate_lognormal(ranks):
    """Return `ranks` with the lognormal threshold, top share and top mean at each."""
    p, distribution = np.array(ranks), stats.lognorm(0.9, scale=20_000)
    share = stats.norm.sf(stats.norm.ppf(p) - 0.9)
    return p, distribution.ppf(p).round(), share, (distribution.mean() * share / (1 - p)).round()


@pytest.mark.parametrize("name", ["topshare", "x", "Anteil"])
@pytest.mark.parametrize("scale", [1, 100])
@pytest.mark.parametrize("ranks", [(0.5, 0.9, 0.99), (0, 0.5, 0.9), (0.9, 0.95, 0.99, 0.999)])
def test_top_shares_are_read_under_any_name(write_table, ranks, scale, name):
    p, threshold, share, _ = tabulate_lognormal(ranks)
    path = write_table({"rank": scale * p, "threshold": threshold, name: scale * share})
    keys = find_candidates(path, {}).trials[0].candidate.keys
    (unit,) = load_dataset(load_spec({"data": {"path": path, **keys}}).spec).units
    assert unit.data.income_share[-2:] == pytest.approx([share[-2] - share[-1], share[-1]])


def test_top_bracket_shares_are_not_read_as_cumulative(write_table):
    p, threshold, share, _ = tabulate_lognormal((0.5, 0.9, 0.99))
    table = {"p": p, "threshold": threshold, "share": -np.diff(share, append=0)}
    (keys,) = (item.candidate.keys for item in find_candidates(write_table(table), {}).trials)
    assert (keys["income_share"], keys.get("cumulative")) == ("share", None)


def test_unused_columns_are_listed(write_table, tmp_path):
    table = {"hh income": INCOMES, "weight": WEIGHTS, "age": RNG.integers(18, 90, 400)}
    assert "not used: age." in incomeabc.init(write_table(table), tmp_path / "t.yaml").read_text()
    p, threshold, _, above = tabulate_lognormal((0.5, 0.9, 0.99))
    search_result = find_candidates(
        write_table({"p": p, "threshold": threshold, "top_average": above}), {}
    )
    assert not search_result.is_unambiguous
