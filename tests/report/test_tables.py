import csv
import io
from pathlib import Path

import polars as pl
import pytest
from rich.cells import cell_len

from incomeabc.analysis.posterior import build_draws_frame
from incomeabc.errors import InputError
from incomeabc.measures.summary import Quantity
from incomeabc.report.tables import infer_format, render_tables
from incomeabc.results.details import FitDetails
from incomeabc.results.fit import Fit
from incomeabc.results.records import FitResult, TaskOutput
from tests.report.synthetic_fits import make_diagnostics

# Silva (2023), Table 2, Austria 2005, with synthetic measures and diagnostics.
ROWS = [
    Quantity("a", 4.4926, 0.5, 3.4804, 5.4754, 412.3, 1.004),
    Quantity("b", 17449.1, 500, 16464.2, 18374.7, 37.2, 1.021),
    Quantity("p", 0.7689, 0.1, 0.5323, 1.0381),
    Quantity("q", 0.6995, 0.1, 0.4948, 0.887),
    Quantity("p_bar", 0.6481, 0.1, 0.5588, 0.7402),
    Quantity("delta", 0.1394, 0.1, 0.0604, 0.219),
    Quantity("t", 0.999212, 0.1, 0.998606, 0.999774),
    Quantity("mean", 21500.5, 200, 21100, 21900),
    Quantity("gini", 0.1 + 0.2, 0.01, 0.28, 0.32),
    Quantity("observed_mean", 20011.0, 90, 19900, 20100),
    Quantity("observed_gini", 0.2621, 0.003, 0.25, 0.27),
    Quantity("sample_mean", 20099.0),
    Quantity("sample_gini", 0.2634),
    Quantity("acceptance_rate", 0.0123),
]


def make_fit(key=None, run="silc", b_unit=1000, rows=ROWS, outputs=list, warnings=(), **fields):
    model = {"misreporting_name": "lpu"}
    details = FitDetails(model=model, mechanisms=["misreporting"], exact_family=True, b_unit=b_unit)
    result = FitResult("abc-am", rows, make_diagnostics(warnings), details=details, **fields)
    return Fit(run, "gb2", key or {"country": "AT", "wave": "2005"}, result, outputs=outputs)


def read_rows(fits, layout=None):
    return list(csv.DictReader(io.StringIO(render_tables(fits, layout, "csv").decode())))


def test_tidy_has_full_precision_empty_cells_and_a_row_for_a_failure():
    failed = Fit("silc", "gb2", {"country": "NO", "wave": "007"}, reason="too few")
    missing = Fit("silc", "gb2", {"country": "ES", "wave": "2005"})
    lines = render_tables([make_fit(), failed, missing], format="csv").decode().splitlines()
    assert lines[0] == "run,model,country,wave,quantity,estimate,sd,lower,upper,ess,rhat,status"
    assert lines[9] == "silc,gb2,AT,2005,gini,0.30000000000000004,0.01,0.28,0.32,,,ok"
    assert lines[-1] == "silc,gb2,NO,007,,,,,,,,failed"
    assert render_tables([missing], format="csv").decode().splitlines() == lines[:1]


def test_table2_matches_published_cells():
    (row,) = read_rows([make_fit()], "table2")
    assert list(row)[4:-1] == ["α", "β/1000", "p", "q", "p̄", "δ", "t (%)"]
    assert row["β/1000"] == "17.4491 [16.4642;18.3747]"
    assert row["t (%)"] == "99.9212 [99.8606;99.9774]"


def test_table2_never_mixes_units_of_b():
    rows = read_rows([make_fit(), make_fit(run="other", b_unit=1)], "table2")
    assert rows[0]["β"] == rows[1]["β"] == "17449.1 [16464.2;18374.7]"


@pytest.mark.parametrize("layout", [None, "table2", "tidy"])
@pytest.mark.parametrize("country", ["AT", "Bosnia and Herzegovina, urban areas " * 4, "日本" * 30])
def test_terminal_table_fits_width_without_truncating_numbers(layout, country):
    text = render_tables([make_fit({"country": country, "wave": "2005"})], layout).decode()
    assert max(map(cell_len, text.splitlines())) <= 100
    assert "4.49" in text and ("0.9992" if layout == "tidy" else "99.921") in text


def test_default_view_starts_with_gini_and_ends_with_worst_diagnostics():
    text = render_tables([make_fit(warnings=["run longer"])]).decode()
    measures, parameters, checks = (x.split() for x in text.splitlines() if x.startswith("AT"))
    assert measures[2:] == ["0.300", "0.2634", "21500"]  # the sample's Gini is second
    assert len(parameters) == 2 + 7
    assert checks[4:] == ["0.2621", "0.2634", "0.0123", "37", "1.0210", "warning"]
    assert "\nwarning " in text


def test_user_text_is_rendered_verbatim():
    fits = [make_fit({"country": name}) for name in ("[red]A[/]", ":smile:", 'x,"y"', "\x1b[2J")]
    text = render_tables(fits).decode()
    assert "[red]A[/]" in text and ":smile:" in text and "\x1b" not in text
    assert [row["country"] for row in read_rows(fits, "table2")] == [f.key["country"] for f in fits]


def test_by_column_name_collisions_are_prefixed():
    key = {"model": "M", "by_model": "B", "status": "S", "p": "P", "chain": "C"}
    fit = make_fit(key, outputs=lambda: [TaskOutput([pl.DataFrame({"p": [0.5]})])])
    row = read_rows([fit])[0]
    assert [row[name] for name in ("model", "by_by_model", "by_model")] == ["gb2", "M", "B"]
    assert [row[name] for name in ("status", "by_status", "p")] == ["ok", "S", "P"]
    assert read_rows([fit], "table2")[0]["by_p"] == "P"
    draw = build_draws_frame([fit]).row(0, named=True)
    assert [draw[name] for name in ("p", "by_p", "chain", "by_chain")] == [0.5, "P", 1, "C"]


def test_runs_with_other_by_columns_share_a_table():
    rows = read_rows([make_fit(), make_fit({"region": "north"}, run="other")], "overview")
    assert [(row["country"], row["region"]) for row in rows] == [("AT", ""), ("", "north")]


def test_unknown_names_get_a_suggestion():
    with pytest.raises(InputError, match="Did you mean 'table2'"):
        render_tables([], "tabel2")
    with pytest.raises(InputError, match="--format"):
        infer_format(Path("results.doc"))
    assert infer_format(Path("results.CSV")) == "csv"
