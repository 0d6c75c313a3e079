"""Deduplication of messages, and rounding to the precision that intervals support."""

import csv
import io
from dataclasses import replace

import pytest

import incomeabc
from incomeabc.diagnostics.diagnostic import Diagnostic, Severity, make_diagnostic
from incomeabc.execution.progress import LineProgress
from incomeabc.measures.summary import Quantity, format_missing_note
from incomeabc.report.messages import NOTE, WARNING, Message, format_fit_messages, sort_messages
from incomeabc.report.tables import render_preview, render_tables, render_with_notes
from incomeabc.results.fit import Fit
from tests.report.synthetic_fits import make_diagnostics, make_fit

GINI = [Quantity("gini", 0.33194, 0.004, 0.32551, 0.34162)]


def make_fit_with_messages(number, notes=(), warnings=()):
    fit = make_fit(GINI, n=str(number))
    return replace(fit, result=replace(fit.result, diagnostics=make_diagnostics(warnings, notes)))


def make_zero_note(count, weight_share):
    return make_diagnostic("data.zero_incomes_kept", count=count, weight_share=weight_share)


def make_empty_warning(quantities, reason="no tail"):
    return make_diagnostic("summary.measure_unavailable", quantities, reason=reason)


def test_shared_messages_are_merged_and_sorted_by_severity():
    fits = [make_fit_with_messages(n, ["assumed"], ["low"] * (n < 7)) for n in range(9)]
    assert format_fit_messages(fits)[1] == "note: all: assumed"
    assert format_fit_messages([*fits, Fit("run", "gb2", {"n": "9"}, reason="few")]) == [
        "failed: n=9: few",
        "warning: n=0; n=1; n=2; n=3; n=4; and 2 more: low",
        "note: 9 of 10: assumed",
    ]
    note, warning = Message(NOTE, "", "x"), Message(WARNING, "n=1", "note: z", run="b")
    assert list(map(str, sort_messages([note, warning, note]))) == [
        "b: warning: n=1: note: z",
        "note: x",
    ]


@pytest.mark.parametrize(
    ("texts", "expected"),
    [
        (
            [make_zero_note(1, 0.005), make_zero_note(1200, 0.12)],
            ["Kept 1–1,200 rows with zero income (0.50–12.00% of the weight)."],
        ),
        ([make_zero_note(1, 0.005), make_zero_note(1, float("nan"))], None),
        (
            [make_empty_warning(["mld"]), make_empty_warning(["theil", "ge_0.5"])],
            ["one or more of mld, theil, ge_0.5 left empty: no tail."],
        ),
        ([make_empty_warning(["mld"]), make_empty_warning(["mld"], "no mean")], None),
        # Another release's wording of a code is not replaced by the current template.
        (
            [
                Diagnostic(f"Has {n} zeros.", "data.zero_incomes_kept", Severity.NOTE)
                for n in (2, 3)
            ],
            ["Has 2–3 zeros."],
        ),
        (["Off by -3 in 8 groups.", "Off by 2 in 8 groups."], ["Off by (-3 to 2) in 8 groups."]),
        (["Set `J: 10`.", "Set `J: 20`."], None),
        (["Use gb1.", "Use gb2."], None),
        (["It is too high.", "It is too low."], None),
    ],
)
def test_only_numbers_and_lists_of_quantities_are_merged(texts, expected):
    lines = format_fit_messages(
        [make_fit_with_messages(n, warnings=[text]) for n, text in enumerate(texts)]
    )
    assert [line.split(": ", 2)[2] for line in lines] == (expected or texts)


def test_missing_ratio_note_cites_zeros_or_debts():
    notes = [format_missing_note(name) for name in ("theil", "mld", "p90_p10")]
    both, ratio = format_fit_messages([make_fit_with_messages(0, notes)])
    assert "each of theil, mld does not exist" in both
    assert "debts" in ratio and "tail" not in ratio


def test_output_is_truncated_and_messages_layout_is_complete(capsys):
    fits = [
        make_fit_with_messages(n, [f"Left out {n} rows."], [f"Fix `{n}`."] * (n % 10 == 0))
        for n in range(3000)
    ]
    fits += [Fit("run", "gb2", {"n": f"f{n}"}, reason=f"row {n} is blank.") for n in range(500)]
    lines = format_fit_messages(fits)
    assert len(lines) < 40 and lines[0] == "failed: n=f0: row 0 is blank."
    assert "and 487 more: likewise" in lines[8] and "276 more messages" in lines[-2]
    rows = list(csv.DictReader(io.StringIO(render_tables(fits, "messages", "csv").decode())))
    assert len(rows) == 3800 and rows[-1]["message"] == "row 499 is blank."
    assert list(rows[0])[-1] == "message_code" and [
        rows[0]["message_code"],
        rows[-1]["message_code"],
    ] == [
        "legacy.message",
        "",
    ]
    table = render_preview(fits).decode()
    assert table.count("\n") < 50 and "first 20 of 3,500 fits" in table
    progress = LineProgress()
    progress.start_run(3500)
    for _ in fits:
        progress.mark_finished("n", "done")
    assert capsys.readouterr().err.count("\n") == 20


def test_check_lists_the_first_of_many_units():
    data = {"unit": [*range(300)] * 5, "share": sorted([7, 12, 17, 23, 41] * 300)}
    checked = incomeabc.check({"data": {"income_share": "share", "by": "unit"}}, data=data)
    assert b"first 20 of 300 rows" in checked.render() and len(checked.table.rows) == 300


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ((0.33194, 0.32551, 0.34162), "0.332 [0.326;0.342]"),
        ((0.43812, 0.43751, 0.43894), "0.4381 [0.4375;0.4389]"),
        ((16936.6, 16677.5, 17231.6), "16940 [16680;17230]"),
        ((3.21, 1.54, 900.0), "3.2 [1.5;900.0]"),
        ((-0.0001, -0.21, 0.18), "0.00 [-0.21;0.18]"),
        ((0.00003, 0.00001, 0.00006), "3e-05 [1e-05;6e-05]"),
        ((2.5, 1.0, float("inf")), "2.5000 [1.0000;inf]"),
    ],
)
def test_digits_depend_on_interval_width(values, expected):
    fit = make_fit([Quantity("gini", values[0], None, *values[1:])])
    assert expected in render_tables([fit], "measures", "markdown").decode()


def test_csv_paper_layouts_and_explicit_digits_keep_decimals():
    fit = make_fit([*GINI, GINI[0]._replace(name="a")])
    assert b"0.3319 [0.3255;0.3416]" in render_tables([fit], "measures", "csv")
    assert b"0.3319 [0.3255;0.3416]" in render_tables([fit], "table2", "markdown")
    assert b"0.33194 [0.32551;" in render_with_notes([fit], None, "markdown", digits=5).content
