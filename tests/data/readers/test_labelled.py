"""Value labels of Stata, SPSS and R files: non-response codes and income bands."""

import sys

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import rdata

from incomeabc.errors import InputError, SpecError
from incomeabc.io.files import open_sheet

AMOUNTS = [1000.0 * k for k in range(1, 21)]
BANDS = {1: "[1] Under 500", 2: "500 to 999", 3: "1,000 to 1,999", 4: "2,000+", 9: "Отказ"}


@pytest.fixture
def write_survey(tmp_path):
    def write_file(labels, name="survey.sav", **columns):
        write = pyreadstat.write_sav if name.endswith(".sav") else pyreadstat.write_dta
        write(
            pd.DataFrame(columns),
            str(tmp_path / name),
            column_labels={"y": "Net income"},
            variable_value_labels={"y": labels},
        )
        return tmp_path / name

    return write_file


@pytest.mark.parametrize(
    ("code", "label", "is_missing"),
    [
        (9999999, "Refused", True),
        (7777, "Don't know", True),
        (9998, "Не знаю", True),
        (-3, "Ei tietoa", True),
        (500000, "回答なし", True),
        (0, "Not applicable", False),
        (99999, "Top code", False),
        (50000, "50 000 и более", False),
        (21000, "Верхняя граница", False),
        (-999, "Net loss", False),
    ],
)
def test_labelled_codes_are_missing_and_labelled_amounts_stay(
    write_survey, load, code, label, is_missing
):
    path = write_survey({code: label}, y=[*AMOUNTS, code])
    dataset = load(path, income="y", nonpositive="keep")
    assert (code not in dataset.units[0].data.income) == is_missing
    assert any(label in note for note in dataset.notes) == is_missing


def test_comparisons_use_raw_codes_and_labels_can_be_ignored(write_survey, unit):
    path = write_survey({-1: "Not applicable", -2: "Refused"}, "survey.dta", y=[5, 7, -1, -2])
    assert open_sheet(path).variable_labels == {"y": "Net income"}
    keys = {"nonpositive": "keep"}
    assert unit(path, income="IF(y = -1, 0, y)", **keys).data.income.tolist() == [0, 5, 7]
    assert not unit(path, income="y", filter="y IS NOT NULL").warnings
    assert unit(path, income="y", value_labels="ignore", **keys).data.income[0] == -2


def test_scale_endpoint_labels_are_not_missing_codes(write_survey, unit):
    path = write_survey({1: "Poorest", 10: "Richest"}, y=list(range(1, 11)))
    assert unit(path, income="y").data.income.size == 10


def test_records_of_band_codes_become_brackets(write_survey, unit):
    path = write_survey(BANDS, y=[1, 1, 2, 4, 9, np.nan], w=[1, 2, 3, 4, 5, 5])
    result = unit(path, band="y", weight="w")
    assert result.data.bounds.tolist() == [0, 500, 1000, 2000, np.inf]
    assert result.data.count.tolist() == [3, 3, 0, 4]
    assert result.data.n == pytest.approx(10**2 / 30)
    assert "50.0% of the weight" in result.warnings[0]
    assert not unit(path, band="y", weight="w", filter="y < 9").warnings
    with pytest.raises(SpecError, match="Write `band: y`"):
        unit(path, income="y")


def test_stacked_waves_use_separate_bands(write_survey, load, tmp_path):
    write_survey({1: "Under 5", 2: "5 or more"}, "a.sav", y=[1, 2, 2], wave=[1] * 3)
    write_survey({1: "Under 8", 2: "8 or more"}, "b.sav", y=[1, 1, 2], wave=[2] * 3)
    units = load(tmp_path / "*.sav", band="y", by="wave").units
    assert [unit.data.bounds[1] for unit in units] == [5, 8]


def test_text_bands_and_unparsable_band(unit):
    text = "y\nUnder 10\n20 to 29\n30 or more\nRefused\n20 to 29\n"
    data = unit(text, band="y").data
    assert (data.bounds.tolist(), data.count.tolist()) == ([0, 10, 20, 30, np.inf], [1, 0, 2, 1])
    assert "cannot read bounds from '77'" in unit(text + "77\n", band="y").error
    assert unit(text + "77\n", band="y", missing=77).data.n == 4


@pytest.mark.parametrize("keys", [{"band": "y", "count": "y"}, {"count": "y", "weight": "y"}])
def test_band_and_table_keys_are_mutually_exclusive(load, keys):
    with pytest.raises(SpecError, match="`band`"):
        load("y\n1\n", lower="y", **keys)


@pytest.fixture
def frame():
    return pd.DataFrame(
        {
            "y": [3.5, 1.0, np.nan, 2.0, 4.0],
            "w": pd.array([1, 2, 3, 4, None], dtype="Int32"),
            "area": pd.Categorical(["é", "é", "é", "é", None]),
        }
    )


def test_r_files(tmp_path, frame, unit, load):
    rdata.write_rds(tmp_path / "one.rds", frame)
    rdata.write_rda(tmp_path / "two.RData", {"a": frame.head(2), "b": frame}, compression="xz")
    keys = {"income": "y", "weight": "w", "filter": "area = 'é' AND w IS NOT NULL"}
    for result in (
        unit(tmp_path / "one.rds", **keys),
        unit(tmp_path / "two.RData", sheet="b", **keys),
    ):
        assert (result.data.income.tolist(), result.data.weight.tolist()) == (
            [1, 2, 3.5],
            [2, 4, 1],
        )
    with pytest.raises(InputError, match="with `sheet`"):
        load(tmp_path / "two.RData", income="y")


def test_a_list_of_r_frames_is_stacked(tmp_path, frame, load):
    rdata.write_rds(tmp_path / "list.rds", [frame, frame.assign(y=frame["y"] * 2)])
    units = load(tmp_path / "list.rds", income="y", by="list_element").units
    assert [unit.data.income[-1] for unit in units] == [4, 8]


def test_unreadable_r_files(tmp_path, frame, load, monkeypatch):
    path = tmp_path / "bad.rds"
    rdata.write_rds(path, np.arange(3.0))
    with pytest.raises(InputError, match="holds no data frame"):
        load(path, income="y")
    rdata.write_rds(path, frame, compression=None)
    path.write_bytes(path.read_bytes()[:60])
    with pytest.raises(InputError, match="damaged"):
        load(path, income="y")
    monkeypatch.setitem(sys.modules, "rdata", None)
    with pytest.raises(InputError, match=r"incomeabc\[r\]"):
        load(path, income="y")


def test_the_labels_and_dates_of_r_columns(tmp_path):
    """The file is in R's text format: a labelled `y` of 5 and 999, and a Date `t`."""

    def encode_strings(*texts):
        return f"16 {len(texts)} " + " ".join(f"262153 {len(text)} {text}" for text in texts)

    def encode_attributes(**values):
        pairs = (f"1026 1 262153 {len(name)} {name} {value}" for name, value in values.items())
        return " ".join(pairs) + " 254"

    codes = f"526 1 999 {encode_attributes(names=encode_strings('Refused'))}"
    column_attributes = {
        "labels": codes,
        "label": encode_strings("Pay"),
        "class": encode_strings("haven_labelled", "double"),
    }
    columns = (
        f"782 2 5 999 {encode_attributes(**column_attributes)} 782 2 0 NA "
        f"{encode_attributes(**{'class': encode_strings('Date')})}"
    )
    table = {
        "names": encode_strings("y", "t"),
        "class": encode_strings("data.frame"),
        "row.names": "13 2 1 2",
    }
    text = f"A 2 262400 131840 787 2 {columns} {encode_attributes(**table)} "
    (tmp_path / "text.rds").write_text(text.replace(" ", "\n"))
    sheet = open_sheet(tmp_path / "text.rds")
    assert (sheet.variable_labels, sheet.value_labels) == ({"y": "Pay"}, {"y": {999: "Refused"}})
    assert sheet.read(["y", "t"])["t"].cast(str).to_list() == ["1970-01-01", None]
