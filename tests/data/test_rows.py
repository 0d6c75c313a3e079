import polars as pl
import pytest

from incomeabc.errors import InputError, SpecError
from incomeabc.io.files import read_table

HOUSEHOLDS = "c,id,y\nA,1,10\nA,2,20\nB,3,30\nB,4,40\nB,5,50\n"


def test_keys_are_text_in_natural_order_from_csv_and_parquet(load, tmp_path, bits):
    codes = ["w10", "NA", "w2", "007", "NO", "no"]
    frame = pl.DataFrame({"c": codes * 2, "year": 2018.0, "y": [1.5] * 6 + [2.5] * 6})
    frame.write_parquet(tmp_path / "t.parquet")
    keys = {"by": ["c", "year"], "income": "y"}
    dataset = load(frame.write_csv(), **keys)
    assert [unit.key["c"] for unit in dataset.units] == ["007", "NA", "NO", "no", "w2", "w10"]
    assert {unit.key["year"] for unit in dataset.units} == {"2018"}
    assert "differ only in case" in dataset.notes[0]
    assert bits(load(tmp_path / "t.parquet", **keys)) == bits(dataset)


def test_globs_and_lists_stack_files_with_separate_dialects(load, tmp_path):
    directory = tmp_path / "waves [final]"
    directory.mkdir()
    (directory / "a.csv").write_text("id,y\n1,1.5\n2,2.5\n")
    (directory / "b.csv").write_text("Y;id\n3,5;3\n")
    dataset = load([directory / "*.csv", directory / "a.csv"], income="y")
    assert dataset.units[0].data.income.tolist() == [1.5, 2.5, 3.5]
    assert dataset.inputs == (directory / "a.csv", directory / "b.csv")
    with pytest.raises(SpecError, match=r"Did you mean 'a\.csv'") as exc_info:
        load(directory / "aa.csv", income="y")
    assert exc_info.value.key == "data.path"


@pytest.fixture
def load_joined(load, tmp_path):
    def load_with_weights(weights, **keys):
        (tmp_path / "w.csv").write_text(f"id,w\n{weights}")
        join_keys = {"path": tmp_path / "w.csv", "on": "id", **keys}
        return load(HOUSEHOLDS, by="c", income="y", weight="w", join=join_keys)

    return load_with_weights


def test_join_matches_by_key_and_reports_unused_rows(load_joined):
    dataset = load_joined("5,5\n4,4\n3,3\n2,2\n1,1\n9,9\n")
    assert [unit.data.weight.tolist() for unit in dataset.units] == [[1, 2], [3, 4, 5]]
    assert dataset.notes == ("w.csv: 1 row joined to nothing.",)


def test_a_join_may_neither_multiply_nor_drop_rows(load_joined):
    valid_unit, invalid_unit = load_joined("1,1\n2,2\n3,3\n4,4\n4,4\n5,5\n").units
    assert valid_unit.error is None
    assert "row 5 of table.csv: id=4 is repeated in w.csv" in invalid_unit.error
    assert (
        "row 6 of table.csv: id=5 has no partner"
        in load_joined("1,1\n2,2\n3,3\n4,4\n").units[1].error
    )
    dropped = load_joined("1,1\n2,2\n3,3\n4,4\n", unmatched="drop")
    assert dropped.units[1].data.income.tolist() == [30, 40]
    assert "1 row with no partner here left out" in dropped.notes[0]
    with pytest.raises(SpecError, match="no row has a match"):
        load_joined("01,1\n02,2\n")


def test_unit_values_are_constant_or_absent(load):
    text = "c,y,line\nA,1,5\nA,2,\nB,1,\nB,2,\nC,1,5\nC,2,6\n"
    sections = {"model": {"misreporting": "top-coding", "top_code": "line * 2"}}
    constant, absent, varying = load(text, sections, by="c", income="y").units
    assert (constant.values, absent.values) == ({"model.top_code": 10}, {})
    assert "row 7 of table.csv: `model.top_code` must be the same" in varying.error


@pytest.mark.parametrize(
    ("keys", "key", "message"),
    [
        ({"weight": "idd"}, "data.weight", "Did you mean 'id'?"),
        ({"by": {"k": "country"}}, "data.by.k", "no column 'country'"),
        ({"filter": "y > 99"}, "data.filter", "none of the 5 rows"),
        ({"filter": 'c = "ES"'}, "data.filter", "single quotes"),
        ({"income": "c"}, "data.income", "holds no numbers"),
    ],
)
def test_spec_error_names_key(load, keys, key, message):
    with pytest.raises(SpecError) as exc_info:
        load(HOUSEHOLDS, **{"income": "y"} | keys)
    assert exc_info.value.key == key
    assert message in exc_info.value.message


def test_blank_key_raises_unless_filled_down(load):
    text = "c,y\nA,1\n,2\nB,3\n,4\n"
    with pytest.raises(InputError, match=r"row 3 of table.csv: c is blank.*`fill_down`"):
        load(text, by="c", income="y")
    units = load(text, by="c", income="y", fill_down="c").units
    assert [unit.data.income.tolist() for unit in units] == [[1, 2], [3, 4]]


def test_a_column_named_by_a_number_must_be_quoted(load, unit):
    with pytest.raises(SpecError, match="quote it"):
        load("id,2018\n1,5\n2,6\n", income=2018)
    assert unit("id,2018\n1,5\n2,6\n", income="2018").data.income.tolist() == [5, 6]


def test_last_data_row_with_asterisk_is_not_footnote(tmp_path):
    path = tmp_path / "table.csv"
    path.write_text("country,low,high\nPeru,1,2\n*Ivory Coast,3,4\n* revised in March,2020\n")
    assert read_table(path, ["country"], ["low"])["country"].to_list() == ["Peru", "*Ivory Coast"]
