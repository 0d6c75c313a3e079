import io
import json
import re
import shutil
import subprocess
import zipfile

import polars as pl
import pytest
from markdown_it import MarkdownIt

import incomeabc
from incomeabc.measures.summary import Quantity
from incomeabc.report.tables import FORMATS, LAYOUTS, render_tables, render_with_notes
from tests.report.synthetic_fits import SPECIAL_CHARACTER_NAMES, make_fit

GINI = Quantity("gini", 0.312345678, 0.01, 0.29, 0.33)
FITS = [make_fit([GINI], run="=r_1", country=name) for name in SPECIAL_CHARACTER_NAMES]
READERS = {
    "json": lambda content: pl.DataFrame(json.loads(content)),
    "parquet": lambda content: pl.read_parquet(io.BytesIO(content)),
    "excel": lambda content: pl.read_excel(io.BytesIO(content)),
}


@pytest.mark.parametrize("format", READERS)
def test_machine_formats_keep_verbatim_text_and_numeric_intervals(format):
    frame = READERS[format](render_tables(FITS, "measures", format))
    assert frame["country"].to_list() == SPECIAL_CHARACTER_NAMES
    assert frame.select("gini", "gini_lower", "gini_upper").row(0) == (0.312345678, 0.29, 0.33)


def test_workbook_contains_no_formula_or_link():
    fits = [*FITS, make_fit([GINI], country="https://a.invalid"), make_fit([GINI], country="{=1}")]
    with zipfile.ZipFile(io.BytesIO(render_tables(fits, None, "xlsx"))) as book:
        sheets = b"".join(book.read(name) for name in book.namelist() if "worksheets/" in name)
    assert b"<v>" in sheets and not re.search(rb"<f[ >]|<hyperlink", sheets)


def test_markdown_renders_text_verbatim():
    tokens = MarkdownIt("gfm-like", {"linkify": False}).parse(
        render_tables(FITS, None, "md").decode()
    )
    cells = [token.children for token in tokens if token.type == "inline"][3:]
    assert {part.type for cell in cells for part in cell} == {"text"}
    assert [
        "".join(part.content for part in cell) for cell in cells[::2]
    ] == SPECIAL_CHARACTER_NAMES


def test_digits_round_every_format():
    for format in ("table", "csv", "json", "markdown", "latex"):
        text = render_with_notes(FITS[:1], None, format, digits=2).content.decode()
        assert "0.31" in text and "0.312" not in text


def test_every_panel_of_a_wide_terminal_table_names_its_rows():
    row = Quantity("a_rather_long_name_of_a_quantity", *[123456.7] * 4, 1000, 1.0)
    panels = render_tables([make_fit([row], country="x" * 38)], "tidy").decode().split("\n\n")
    assert len(panels) > 1 and all(row.name in panel for panel in panels)


def test_table7_has_the_papers_layout_and_its_qml_column_for_peru(stored):
    fits = [*stored("qml").fits, *stored("mh").fits]
    table = pl.read_csv(render_tables(fits, "table7", "csv"), infer_schema=False)
    assert table.columns[-3:] == ["Iraq QML", "Peru Bayes", "Peru QML"]
    assert " ".join(table["quantity"]) == "a b p q Gini HC s1 emp ŝ1 s10 emp ŝ10 acc-ratio"
    published = ["0.4375 (0.0026)", "0.0418 (0.0010)", "0.0156", "0.0156", "0.3269", "0.3241", None]
    assert table["Peru QML"][4:].to_list() == published
    assert re.fullmatch(r"0\.04\d\d \(0\.00\d\d\) \[<0\.0001\]", table["Peru Bayes"][5])


@pytest.mark.parametrize(
    ("name", "titles"),
    [
        ("qml", ["Inequality", "Parameters"]),
        ("list", ["Models"]),
        ("rich", ["Inequality", "Parameters", "Reported"]),
        ("pareto", ["Inequality", "The"]),
        ("wealth", ["Inequality", "Posterior"]),
    ],
)
def test_default_tables_depend_on_method(stored, name, titles):
    text = stored(name).render().decode()
    assert [re.match(r"\w+", table)[0] for table in text.split("\n\n")] == titles
    assert max(map(len, text.splitlines())) <= 100 and ("β/1000" in text) == (name == "rich")


def test_the_help_and_the_manual_name_every_layout_and_format(project):
    manual = (project / "docs/reference/results.md").read_text()
    options = (project / "incomeabc" / "cli_options.py").read_text()
    assert all(f"`{name}`" in manual and name in options for name in [*LAYOUTS, *FORMATS])


@pytest.mark.skipif(not all(map(shutil.which, ["pdflatex", "pdftotext"])), reason="needs TeX")
def test_latex_compiles_within_page_and_renders_text_verbatim(stored, tmp_path):
    directories = [
        stored(name).folder for name in ("qml", "mh", "rich", "list", "pareto", "wealth")
    ]
    tables = [
        render_tables(FITS, None, "latex"),
        render_tables(FITS * 8, "tidy", "latex"),
        incomeabc.summarize(*directories[:2], layout="table7", format="latex"),
        incomeabc.summarize(directories[0], change="country", format="latex"),
        *(incomeabc.summarize(directory, format="latex") for directory in directories),
    ]
    preamble = rb"\documentclass{article}\usepackage{booktabs,graphicx,longtable}\begin{document}"
    body = b"\\clearpage\n".join(tables)
    (tmp_path / "t.tex").write_bytes(b"\n".join([preamble, body, rb"\end{document}"]))
    command = ["pdflatex", "-halt-on-error", "-no-shell-escape", "t.tex"]
    process = subprocess.run(command, cwd=tmp_path, capture_output=True, stdin=subprocess.DEVNULL)
    assert process.returncode == 0 and b"Overfull" not in process.stdout, process.stdout[-1500:]
    text = subprocess.check_output(["pdftotext", "-layout", "t.pdf", "-"], cwd=tmp_path).decode()
    # The default font draws an underscore as a rule, which reads back as a space.
    assert all(part in text for part in ("=1+1", "<b>", "[red]", "A & B", "5% #1", "*a|b--c*"))
