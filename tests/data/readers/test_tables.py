"""Detection, selection and reading of tables in statistical offices' layouts."""

import numpy as np
import pytest
import xlsxwriter

from incomeabc.errors import InputError, SpecError
from incomeabc.io.files import open_sheet
from incomeabc.io.table_discovery import find_tables
from incomeabc.spec.files import ReadOptions

BLOCK = """Table 2. Returns by size
Size,Wages,,Pensions,
,Number,Amount,Number,Amount
,1,2,3,4
"All returns, total",9,140,6,70
Under 10,5,30,4,20
10 or more,4,110,2,50
"Taxable returns, total",5,107,3,56
Under 10,2,17,1,6
10 or more,3,90,2,50
Source: made up
"""
SECTIONS = {
    "under one header": "group,mean\nNorth\nlow,1\nhigh,3\n\nSouth,\nlow,2\nhigh,8\n",
    "above each header": (
        "North\nIn euros\ngroup,mean\nlow,1\nhigh,3\nSouth\nIn euros\ngroup,mean\nlow,2\nhigh,8\n"
    ),
}


@pytest.fixture
def detect_tables(tmp_path):
    def detect_in_text(text):
        (tmp_path / "found.csv").write_text(text)
        return find_tables(tmp_path / "found.csv")

    return detect_in_text


def test_stacked_tables_under_a_header_block_are_each_selected(detect_tables, unit):
    tables = detect_tables(BLOCK)
    assert [table.title.split(": ")[-1] for table in tables] == [
        "All returns, total",
        "Taxable returns, total",
    ]
    keys = {"label": "Size", "count": "Wages Number", "mean": '"Wages Amount" / "Wages Number"'}
    means = [unit(BLOCK, **table.options, **keys).data.means.tolist() for table in tables]
    assert means == [[6, 27.5], [8.5, 30]]
    assert [(table.row_count, table.column_count) for table in tables] == [(2, 5), (2, 5)]


@pytest.mark.parametrize(
    "text",
    [
        "income\n1\n2\n3\n",
        "name,year,income\nAda,2018,NA\nBo,2018,5\nCy,NA,NA\n\nDi,2019,7\n",
        "decile,2018,2019\nD1,3,4\nD2,5,6\nTotal,8,10\n",
        "area,group,share\nAll,1,30\nAll,2,70\nUrban,1,40\nUrban,2,60\n",
        "group,year,share\n1,2018,30\n2,2018,70\nTotal,2018,100\n1,2019,40\n2,2019,60\n",
        "a,b\n1,2\n3,4\na,b\n5,6\n7,8\n",
    ],
)
def test_plain_file_is_one_table_without_options(detect_tables, text):
    assert [table.options for table in detect_tables(text)] == [{}]


@pytest.mark.parametrize("text", SECTIONS.values(), ids=SECTIONS)
def test_section_heading_becomes_column(detect_tables, load, text):
    options = detect_tables(text)[0].options
    units = load(text, **options, by=options["headings"], mean="mean").units
    assert {unit.key["heading"]: unit.data.overall_mean for unit in units} == {
        "North": 2,
        "South": 5,
    }


def test_rows_use_nearest_header_in_any_column_order(unit):
    text = "lower,count\n0,5\n10,6\n\ncount,lower,note\n7,0,a\n8,20,b\n"
    assert unit(text, rows="6-7", lower="lower", count="count").data.count.tolist() == [7, 8]


def test_a_page_break_repeats_the_title_and_the_header_block(detect_tables, unit):
    top = "Incomes\nLower,Households,\n,Number,Mean\n"
    text = f"{top}0,5,4\n10,6,15\n{top}20,7,25\n30,1,50\n"
    (table,) = detect_tables(text)
    data = unit(text, **table.options, lower="Lower", count="Households Number").data
    assert data.count.tolist() == [5, 6, 7, 1]


def test_cell_range_is_relative_to_worksheet_origin(tmp_path, unit):
    path = tmp_path / "book.xlsx"
    with xlsxwriter.Workbook(path) as book:
        book.add_worksheet("Empty")
        sheet = book.add_worksheet("Two")
        for corner, column in {"C3": [1, 2, 3], "E3": [4, 6, 11], "F3": [1, 1, 2]}.items():
            sheet.write_column(corner, ["n" if corner == "F3" else "mean", *column])
    assert unit(path, sheet="Two", cells="E3:F5", mean="mean").data.overall_mean == 5
    assert [table.options["sheet"] for table in find_tables(path)] == ["Two"]
    with pytest.raises(InputError, match="Correct `cells`"):
        open_sheet(path, ReadOptions(sheet="Two", cells="H1:K9"))


@pytest.mark.parametrize(
    "keys", [{"rows": [5, 2]}, {"rows": 3}, {"header_row": -1}, {"cells": "C3"}, {"cells": "C3:A9"}]
)
def test_malformed_range_is_rejected(load, keys):
    with pytest.raises(SpecError, match=r"expected .* as in"):
        load("mean\n1\n2\n", mean="mean", **keys)


def test_out_of_range_rows_are_rejected(load):
    with pytest.raises(InputError, match="no data in rows 8 to 9"):
        load("mean\n1\n2\n", mean="mean", rows=[8, 9])


def test_groups_listed_richest_first(unit):
    numbered = unit("group,share\n1,50\n2,30\n3,20\n", label="group", income_share="share")
    wide = unit("a,b,c\n50,30,20\n", income_share=["a", "b", "c"])
    for result in (numbered, wide):
        assert result.data.income_share == pytest.approx([0.2, 0.3, 0.5])
        assert "The groups are listed richest first." in result.notes
    # If the open bound is omitted, the assignment of bounds to groups is ambiguous.
    assert unit("a,b,c,d\n40,30,20,10\n", income_share=list("abcd"), upper=[9, 5, 2]).error


def test_classes_of_losses_and_of_no_income(unit):
    text = "size,n,mean\nNegative income,2,{}\nNo income,3,0\n$1-99,5,50\n$100 or more,4,400\n"
    keys = {"label": "size", "count": "n", "mean": "mean"}
    small_loss, large_loss = (unit(text.format(loss), **keys).data for loss in (-25, -500))
    assert (small_loss.bounds.tolist(), small_loss.means.tolist()) == ([0, 100, np.inf], [20, 400])
    assert large_loss.bounds.tolist() == [-np.inf, 0, 100, np.inf]
    assert large_loss.means.tolist() == [-200, 50, 400]


def test_space_thousands_separator_determines_decimal_mark(unit):
    data = unit("id;income\n1;684,795\n2;1 134,749\n", income="income").data
    assert data.income.tolist() == [684.795, 1134.749]


def test_full_width_digits_parse_but_superscripts_do_not(unit):
    assert unit("y\n\uff11\uff12\uff0e\uff15\n3\n", income="y").data.income.tolist() == [3, 12.5]
    assert "not a number" in unit("y\n12\u00b9\n3\n4\n", income="y").error


def test_the_irs_workbook_gives_its_published_total(unit, reference_data):
    path = reference_data / "us/19in14ar.xlsx"
    data = unit(
        path,
        **find_tables(path)[0].options,
        label="Size of adjusted gross income",
        count="Number of returns",
        mean='1000 * "Adjusted gross income less deficit" / "Number of returns"',
    ).data
    assert data.count @ data.means == pytest.approx(11_966_873_976e3)
