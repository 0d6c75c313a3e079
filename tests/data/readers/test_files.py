"""The sample data, saved in common file formats and dialects, load identically."""

import bz2
import csv
import gzip
import io
import lzma
import re
import sys
import zipfile

import numpy as np
import polars as pl
import pyreadstat
import pytest
import xlsxwriter

from incomeabc.errors import InputError
from incomeabc.io import archives
from incomeabc.io.files import read_table

DECILE_KEYS = {"by": "country", "mean": ["mean1", "...", "mean10"], "n": "n"}
RECORD_KEYS = {"by": ["country", "area"], "income": "income", "weight": "weight"}


def make_records():
    rng = np.random.default_rng(1)
    rows = [["country", "area", "income", "weight"]]
    for index in range(40):
        income = "" if index == 7 else f"{rng.lognormal(10, 2):.2f}"
        rows.append([["NA", "Perú"][index % 2], "007", income, f"{rng.uniform(500, 5000):.1f}"])
    return rows


@pytest.fixture(params=["deciles", "records"])
def sample(request, project):
    if request.param == "records":
        return make_records(), RECORD_KEYS
    text = (project / "data_samples/povcalnet_deciles.csv").read_text()
    return list(csv.reader(text.splitlines())), DECILE_KEYS


def format_csv(rows, delimiter=",", line_terminator="\n", **dialect):
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, lineterminator=line_terminator, **dialect).writerows(rows)
    return text.getvalue()


def format_amounts(rows, format_cell):
    """Apply `format_cell` to the cells that have decimals."""
    return [[format_cell(c) if re.fullmatch(r"\d+\.\d+", c) else c for c in row] for row in rows]


def format_number(cell, thousands, decimal):
    integer_part, fraction = cell.split(".")
    return f"{int(integer_part):,}".replace(",", thousands) + decimal + fraction


def format_with_missing_marker(rows, marker):
    return format_csv([[cell or marker for cell in row] for row in rows])


def add_non_data_rows(rows, pad):
    def make_text_row(text):
        return [text] + [""] * (len(rows[0]) - 1) * pad

    total = ["Total", *["9"] * (len(rows[0]) - 1)]
    notes = [
        make_text_row(""),
        make_text_row("Source: a survey, 2018"),
        make_text_row("1 Figures may not add up exactly."),
    ]
    return [
        make_text_row("Income by country, 2018"),
        make_text_row(""),
        *rows[:3],
        make_text_row(""),
        *rows[3:],
        total,
        *notes,
    ]


def make_zip(members):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in members.items():
            archive.writestr(name, text)
    return content.getvalue()


def make_workbook(sheets, corner=(0, 0)):
    content = io.BytesIO()
    with xlsxwriter.Workbook(content, {"in_memory": True}) as book:
        for name, rows in sheets.items():
            sheet = book.add_worksheet(name)
            for index, row in enumerate(rows):
                cells = [float(c) if re.fullmatch(r"([1-9]\d*|0)(\.\d+)?", c) else c for c in row]
                sheet.write_row(corner[0] + index, corner[1], cells)
    return content.getvalue()


FORMS = {
    "semicolons": lambda rows: format_csv(rows, ";"),
    "tabs": lambda rows: format_csv(rows, "\t"),
    "declared delimiter": lambda rows: "sep=|\n" + format_csv(rows, "|"),
    "crlf": lambda rows: format_csv(rows, line_terminator="\r\n"),
    "cr": lambda rows: format_csv(rows, line_terminator="\r"),
    "quoted": lambda rows: format_csv(rows, quoting=csv.QUOTE_ALL),
    "padded": lambda rows: format_csv([[f"  {cell} " for cell in row] for row in rows]),
    "padded quotes": lambda rows: format_csv(rows, quoting=csv.QUOTE_ALL).replace('","', '", "'),
    "trailing delimiters": lambda rows: format_csv([rows[0], *([*row, ""] for row in rows[1:])]),
    "loose names": lambda rows: format_csv([[f" {name.upper()} " for name in rows[0]], *rows[1:]]),
    "reversed": lambda rows: format_csv([row[::-1] for row in [rows[0], *rows[:0:-1]]]),
    "repeated header": lambda rows: format_csv([*rows[:3], rows[0], *rows[3:]]),
    "decomposed accents": lambda rows: (
        format_csv(rows).replace("ú", "u\u0301").replace(" ", "\xa0")
    ),
    "decimal commas": lambda rows: format_csv(
        format_amounts(rows, lambda c: format_number(c, "", ",")), ";"
    ),
    "quoted decimal commas": lambda rows: format_csv(
        format_amounts(rows, lambda c: format_number(c, "", ","))
    ),
    "dollars": lambda rows: format_csv(
        format_amounts(rows, lambda c: "$" + format_number(c, ",", "."))
    ),
    "euros": lambda rows: format_csv(
        format_amounts(rows, lambda c: format_number(c, ".", ",") + " €"), ";"
    ),
    "thin spaces": lambda rows: format_csv(
        format_amounts(rows, lambda c: format_number(c, "\u202f", ",")), "\t"
    ),
    "apostrophes": lambda rows: format_csv(
        format_amounts(rows, lambda c: format_number(c, "'", ".")), ";"
    ),
    "percent signs": lambda rows: format_csv(format_amounts(rows, lambda c: c + "%")),
    "titles and notes": lambda rows: format_csv(add_non_data_rows(rows, pad=False)),
    "padded titles and notes": lambda rows: format_csv(add_non_data_rows(rows, pad=True), ";"),
    "gzip": lambda rows: gzip.compress(format_csv(rows).encode()),
    "bzip2": lambda rows: bz2.compress(format_csv(rows).encode(), 5),
    "xz": lambda rows: lzma.compress(format_csv(rows).encode()),
    "zip": lambda rows: make_zip({"a/t.csv": format_csv(rows), "__MACOSX/._t.csv": "x"}),
    "xlsx": lambda rows: make_workbook({"data": rows}),
    "xlsx report": lambda rows: make_workbook(
        {"about": [["Read me"]], "data": add_non_data_rows(rows, pad=False)}, corner=(2, 3)
    ),
}
for marker in ("NA", ".", "..", ":"):
    FORMS[f"missing as {marker}"] = lambda rows, marker=marker: format_with_missing_marker(
        rows, marker
    )
for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252"):
    FORMS[encoding] = lambda rows, encoding=encoding: format_csv(rows).encode(encoding)


@pytest.mark.parametrize("form", FORMS)
def test_text_and_workbook_forms(load, bits, sample, form):
    rows, keys = sample
    assert bits(load(FORMS[form](rows), **keys)) == bits(load(format_csv(rows), **keys))


WRITERS = {
    "t.parquet": lambda frame, path: frame.write_parquet(path),
    "t.dta": pyreadstat.write_dta,
    "t.sav": pyreadstat.write_sav,
    "t.xpt": pyreadstat.write_xport,
}


@pytest.mark.parametrize("name", WRITERS)
def test_typed_formats(load, bits, sample, tmp_path, name):
    rows, keys = sample
    text_columns = {"area": pl.String} if "area" in rows[0] else {}
    WRITERS[name](
        pl.read_csv(format_csv(rows).encode(), schema_overrides=text_columns), tmp_path / name
    )
    compressed_path = tmp_path / f"{name}.gz"
    compressed_path.write_bytes(gzip.compress((tmp_path / name).read_bytes()))
    expected = bits(load(format_csv(rows), **keys))
    assert bits(load(tmp_path / name, **keys)) == bits(load(compressed_path, **keys)) == expected


def test_plain_csv_is_read_correctly(load):
    rows = make_records()
    namibia, peru = load(format_csv(rows), **RECORD_KEYS).units
    assert (namibia.key, peru.key["country"]) == ({"country": "NA", "area": "007"}, "Perú")
    assert namibia.data.income.tolist() == sorted(float(row[2]) for row in rows[1::2])


def test_row_numbers_match_spreadsheet(unit):
    rows = [["Title"], [], ["y", "w"], ["1", "1"], [], ["2", "-1"]]
    assert "row 6 of" in unit(format_csv(rows), income="y", weight="w").error
    assert "row 8 of" in unit(make_workbook({"s": rows}, (2, 1)), income="y", weight="w").error


def test_workbook_preserves_full_precision(unit):
    rows = [["y"], ["0.1234567890123456"], ["0.000000000001"]]
    assert unit(make_workbook({"s": rows}), income="y").data.income.tolist() == [
        1e-12,
        0.1234567890123456,
    ]


TWO_RECORDS = [["y"], ["1"], ["2"]]


@pytest.mark.parametrize(
    ("content", "expected_message", "remedy", "incomes"),
    [
        ("k;y\na;1.234\nb;12.500\n", "Set `decimal", {"decimal": ","}, [1234, 12500]),
        ("k;y\na;1,234\nb;12,500\n", "Set `decimal", {"decimal": ","}, [1.234, 12.5]),
        ("y\n1,5\n2,5\n", "`delimiter`", {"delimiter": ";"}, [1.5, 2.5]),
        ("k,y\na,1\nb,2\nc,*\n", "`missing`", {"missing": ["*", 999]}, [1, 2]),
        (make_zip({"a.csv": "y\n1\n2", "b.csv": "y\n3"}), "`sheet`", {"sheet": "a.csv"}, [1, 2]),
        (
            make_workbook({"2017": TWO_RECORDS[:2], "2018": TWO_RECORDS}),
            "`sheet`",
            {"sheet": 2018},
            [1, 2],
        ),
    ],
    ids=["points", "commas", "one column", "marker", "zip", "workbook"],
)
def test_ambiguous_file_error_names_resolving_key(unit, content, expected_message, remedy, incomes):
    try:
        message = unit(content, income="y").error
    except InputError as error:
        message = str(error)
    assert expected_message in message
    assert unit(content, income="y", **remedy).data.income.tolist() == incomes


def test_detected_encoding_is_accepted_for_numbers_but_not_keys(unit):
    content = "k,y\nМосква,1\nМосква,2\n".encode("cp1251")
    assert unit(content, income="y").data.income.tolist() == [1, 2]
    with pytest.raises(InputError, match="`encoding"):
        unit(content, income="y", by="k")
    assert unit(content, income="y", by="k", encoding="cp1251").key == {"k": "Москва"}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-32"])
def test_byte_order_mark_overrides_encoding_key(unit, encoding):
    content = "y,k\n1,España\n2,España\n".encode(encoding)
    assert unit(content, income="y", by="k", encoding="cp1252").key == {"k": "España"}


def test_mixed_encodings_are_accepted_for_numbers_but_not_keys(unit):
    content = "k,y\nPerú,1\n".encode("cp1252") + "Perú,2\n".encode() * 2
    assert unit(content, income="y").data.income.tolist() == [1, 2, 2]
    with pytest.raises(InputError, match="save all of it as UTF-8"):
        unit(content, income="y", by="k")


@pytest.mark.parametrize(
    ("label", "encoding", "ascii_row_count"),
    [
        ("Under £5 000", "cp1252", 0),
        ("über 500 €", "cp1252", 0),
        ("Plzeň", "cp1250", 0),
        ("Perú", "utf-8", 100_000),
    ],
)
def test_encoding_is_detected(tmp_path, label, encoding, ascii_row_count):
    path = tmp_path / "table.csv"
    path.write_text("region,income\n" + "a,1\n" * ascii_row_count + f"{label},2\n", encoding)
    assert read_table(path)["region"][-1] == label


def test_codes_for_missing_numbers_match_by_value(unit):
    result = unit("y\n1\n2\n9999.0\n", income="y", missing=9999)
    assert result.data.income.tolist() == [1, 2]


def test_last_row_with_blanks_is_not_footnote(load):
    units = load("c,a,b\nA,1,2\n\nUnited Kingdom,,\n", by="c", mean=["a", "b"]).units
    assert "is missing" in units[1].error


@pytest.mark.parametrize(
    ("content", "expected_message"),
    [
        ("k,y\na,1\nb,1,200\nc,3\n", "row 3 has 3 cells"),
        ("k,y,w\na,1,1\nb,2,1\nc,3", "row 4 has 2 cells"),
        ('y,k\n1,a\n2,"b\n3,c\n4,d\n', "quote on line 3"),
        ("y,y\n1,2\n", "2 columns named 'y'"),
        ("k,y\n", "no rows"),
        ("\n \n", "is empty"),
        ("<!DOCTYPE html><html>", "web page"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "not a text file"),
        (gzip.compress(b"y\n1\n2\n")[:-6], "damaged"),
        (b"PAR1 and no more", "as Parquet"),
        (b"\xd0\xcf\x11\xe0 and no more", "as an Excel workbook"),
        (make_workbook({"s": TWO_RECORDS})[:-50], "damaged"),
        (make_workbook({"s": []}), "is empty"),
    ],
    ids=lambda value: value if isinstance(value, str) else "bytes",
)
def test_malformed_file_is_rejected(load, content, expected_message):
    with pytest.raises(InputError, match=expected_message):
        load(content, income="y")


def test_size_limits(load, monkeypatch):
    monkeypatch.setattr(archives, "FREE_BYTES", 1 << 20)
    rows = "y\n" + "1\n" * (3 << 20)
    for content in (gzip.compress(rows.encode()), make_zip({"t.csv": rows})):
        with pytest.raises(InputError, match="200 times its size"):
            load(content, income="y")
    content = io.BytesIO()
    with xlsxwriter.Workbook(content, {"in_memory": True}) as book:
        sheet = book.add_worksheet()
        sheet.write(0, 0, "y")
        sheet.write(9_999, 16_000, 1)
    with pytest.raises(InputError, match="100,000,000 cells"):
        load(content.getvalue(), income="y")


def test_stata_error_names_missing_extra(load, tmp_path, monkeypatch):
    (tmp_path / "t.dta").write_bytes(b"nonsense")
    with pytest.raises(InputError, match="cannot read"):
        load(tmp_path / "t.dta", income="y")
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(InputError, match=r"incomeabc\[stata\]"):
        load(tmp_path / "t.dta", income="y")


def test_read_auxiliary_table(tmp_path):
    path = tmp_path / "rates.csv"
    path.write_text("Rates\nRegion;Rate\n01;0,5\nNA;:\n")
    expected = {"region": ["01", "NA"], "rate": [0.5, None]}
    assert read_table(path, ["region"], ["rate"]).to_dict(as_series=False) == expected
    assert read_table(path).columns == ["Region", "Rate"]
    with pytest.raises(InputError, match="Did you mean 'Rate'"):
        read_table(path, numbers=["rat"])
