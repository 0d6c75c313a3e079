"""Input that would otherwise be misread with no message."""

import numpy as np
import polars as pl
import pytest

from incomeabc.errors import InputError, SpecError

REGIONS = "region,period,y\n" + "".join(
    f"{region},Month,{y}\n" for y, region in enumerate(["North", "Côte", "South"] * 4, 1)
)
INCOME = np.round(np.random.default_rng(1).lognormal(10, 0.7, 200), 2)


@pytest.mark.parametrize(
    ("keys", "advice"),
    [
        ({"filter": "region <> 'north'"}, "Did you mean 'North'"),
        ({"filter": "y > 0 AND region NOT IN ('North', 'Cote')"}, "Did you mean 'Côte'"),
        ({"filter": "'Atlantis' <> region"}, "Choose from"),
        ({"filter": "region NOT LIKE 'nor%'"}, "Did you mean 'North'"),
        ({"income": "IF(period = 'month', 12 * y, y)"}, "Did you mean 'Month'"),
    ],
)
def test_text_literal_matching_no_cell_is_rejected(load, keys, advice):
    keys = {"income": "y"} | keys
    with pytest.raises(SpecError, match=f"matches no cell. {advice}"):
        load(REGIONS, **keys)
    assert "matches no cell" in load(REGIONS, suspect_values="keep", **keys).notes[0]


def test_an_absent_category_may_be_recoded_or_excluded_by_a_pattern(unit):
    keys = {"income": "IF(period = 'Week', 52 * y, y)", "filter": "region NOT LIKE '%x%'"}
    keys["filter"] += " AND COALESCE(region, 'none') <> 'none'"
    assert unit(REGIONS, **keys).data.income.size == 12


def test_central_european_text_is_decoded(unit):
    rows = "".join(f"{name};{y}\n" for y in (1, 2, 3) for name in ("Łódzkie", "Śląskie"))
    content = f"region;y\n{rows}".encode("cp1250")
    assert unit(content, income="y", filter="region <> 'Śląskie'").data.income.size == 3


@pytest.mark.parametrize("last_row", [3, 15])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_quoted_cell_spanning_rows_is_rejected(load, last_row, line_end):
    jobs = {2: '"Chief', last_row: 'Chief"'}
    rows = [f"{row},{jobs.get(row, 'clerk')},{100 + row}" for row in range(20)]
    with pytest.raises(InputError, match=f'"Chief,102 on line 4 .* on line {last_row + 2},'):
        load(line_end.join(["id,job,y", *rows]), income="y")


def test_a_cell_of_several_lines_is_read(unit):
    rows = [f'{row},"12 High St, Flat 4\nLeeds, UK",{100 + row}' for row in range(20)]
    assert unit("\n".join(["id,address,y", *rows]), income="y").data.income.size == 20


@pytest.mark.parametrize("names", [("hh", "copy"), ("key", "implicate")])
def test_stacked_imputations_are_detected_despite_filter(unit, names):
    id_name, number_name = names
    columns = {id_name: np.tile(range(40), 5), number_name: np.repeat(range(5), 40), "y": INCOME}
    text = pl.DataFrame(columns).head(-1).write_csv()
    (message,) = unit(text, income="y", filter="y > 9000").suspect_values
    assert "`data.imputation" in message
    assert not unit(text, income="y", filter=f"{number_name} = 1").suspect_values


@pytest.mark.parametrize(
    "template", ["IF({} BETWEEN 1 AND 2, 1, 2)", "MOD({}, 2)", "NULLIF({}, 2)", "({} IN (1, 2))"]
)
def test_exponentially_expanding_expression_is_rejected(load, template):
    expression = "y"
    for _ in range(19):
        expression = template.format(expression)
    with pytest.raises(SpecError, match="expands to more than 5,000 nodes"):
        load(REGIONS, income=expression)


def test_household_member_numbers_are_not_imputations(unit):
    columns = {"SERIAL": np.repeat(range(100), 2), "PERNUM": [1, 2] * 100, "y": INCOME}
    assert not unit(pl.DataFrame(columns).write_csv(), income="y").suspect_values
