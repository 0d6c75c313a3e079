"""Human-readable headings, titles, digits and notes, and single-figure output."""

import numpy as np
import pytest
from typer.testing import CliRunner

import incomeabc
from incomeabc.cli import app
from incomeabc.measures.summary import Quantity
from incomeabc.report.table import Column, Row, Table, format_heading, format_quantity_name
from incomeabc.report.tables import render_tables
from tests.report.synthetic_fits import make_fit

INCOMES = np.r_[0, np.random.default_rng(1).lognormal(10, 0.7, 399)]


@pytest.fixture(scope="module")
def records(tmp_path_factory):
    spec = {"name": "own", "data": {"income": "y", "filter": "y >= 0"}}
    run = incomeabc.fit(spec, data={"y": INCOMES}, quiet=True)
    return run.save(tmp_path_factory.mktemp("people") / "own")


def render_summary(run, **options):
    return " ".join(incomeabc.summarize(run.folder, **options).decode().split())


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("sample_theil_within", "sample Theil within"),
        ("ge_-1_between_share", "GE(-1), share between"),
        ("top0.1_share", "top 0.1% share"),
        ("missing_share", "missing_share"),
        ("sample_size", "sample_size"),
    ],
)
def test_only_measure_names_get_display_names(name, expected):
    assert format_quantity_name(name) == format_heading(name).replace("\n", " ") == expected


def test_markdown_uses_display_names_and_csv_uses_identifiers(records):
    assert "Palma ratio" in render_summary(records, quantities=["palma"], format="markdown")
    assert ",palma," in render_summary(
        records, quantities=["palma"], layout="measures", format="csv"
    )


def test_title_names_family_only_for_parameters(records):
    assert "interval] (own) " in render_summary(records, layout="measures")
    assert "interval] (own, gb2) " in render_summary(records, layout="parameters")
    assert set(records.summary()["model"]) == {"gb2"}


def test_filter_note_appears_only_with_arpr(records, capsys):
    assert (
        "data.filter" not in render_summary(records, quantities=["gini"]) + capsys.readouterr().err
    )
    assert "data.filter" in render_summary(records, quantities=["arpr"])
    render_summary(records, format="csv")
    assert "data.filter" in capsys.readouterr().err


def test_an_atkinson_index_of_one_is_explained(records):
    def fit_table(poorest):
        means = {"m": [poorest, 120.0, 170, 230, 410]}
        return incomeabc.fit({"data": {"mean": "m"}}, data=means, quiet=True)

    has_note = [
        "exactly 1" in " ".join(run.messages())
        for run in (records, fit_table(0.0), fit_table(70.0))
    ]
    assert has_note == [True, True, False]


def test_column_alignment_adds_at_most_one_decimal():
    widths = {"fine": 0.004, "near": 0.04, "far": 0.4}
    fits = [
        make_fit([Quantity("gini", 0.51234, None, 0.51234 - width, 0.51234 + width)], unit=unit)
        for unit, width in widths.items()
    ]
    text = render_tables(fits, "measures", "markdown").decode()
    assert all(cell in text for cell in ("0.5123 [0.5083;", "0.5123 [0.4723;", "0.512 [0.112;"))


@pytest.mark.parametrize(("extension", "signature"), [("png", b"\x89PNG"), ("svg", b"<?xml")])
def test_report_command_writes_single_figure(stored, tmp_path, extension, signature):
    path = tmp_path / f"fit.{extension}"
    arguments = ["--figure", "fit", "--only", "country=Peru", "--output", str(path)]
    assert CliRunner().invoke(app, ["report", str(stored("qml").folder), *arguments]).exit_code == 0
    assert path.read_bytes().startswith(signature) and list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"figure": "waves"}, "It has: units. One fit, such as .* has: fit, "),
        ({"figure": "fit"}, "as in --only country=Ethiopia"),
        ({"figure": "units", "output": "units.html"}, "one of .pdf"),
        ({"figure": "units", "figure_format": "png"}, "Leave out"),
    ],
)
def test_invalid_figure_request_lists_alternatives(stored, options, message):
    with pytest.raises(incomeabc.InputError, match=message):
        incomeabc.write_report(stored("qml").folder, **options)


def test_probability_has_more_digits_near_zero_and_one():
    rows = [Row({}, {}, [probability], "ok") for probability in (0.6988, 0.0471, 0.0031, 1.0)]
    table = Table("", [Column("pr_rise", probability=True)], rows)
    assert [table.format_cell(row, 0)[0] for row in rows] == ["0.70", "0.047", "0.0031", ">0.9999"]
