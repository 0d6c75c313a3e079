import math

import polars as pl
import pytest

from incomeabc.analysis.model_comparison import compare_models
from incomeabc.measures.summary import Quantity
from incomeabc.results.details import FitDetails
from incomeabc.results.records import FitResult
from tests.report.synthetic_fits import make_diagnostics


def test_average_notes_why_measure_is_empty():
    evidence = {"light": math.log(0.8), "heavy": math.log(0.2)}
    draws = {
        "light": pl.DataFrame({"mean": [1.0, 2.0], "median": [1.0, 2.0]}),
        "heavy": pl.DataFrame({"mean": [3.0, math.inf], "median": [3.0, 4.0]}),
    }
    results = {
        label: FitResult("auto", [Quantity("log_evidence", value)])
        for label, value in evidence.items()
    }
    average = compare_models(results, lambda label: [draws[label]])["average"]
    estimates = {row.name: row.estimate for row in average.quantities}
    assert estimates == {"mean": None, "median": pytest.approx(0.8 * 1.5 + 0.2 * 3.5)}
    assert [note.split(",")[0] for note in average.notes[1:]] == [
        "mean does not exist in 10.00% of the draws"
    ]


def compare_results(results):
    draws = pl.DataFrame({"gini": [0.3, 0.4]})
    return compare_models(results, lambda label: [draws])


def test_average_includes_member_notes_and_warnings():
    rows = [Quantity("log_evidence", 0.0)]
    first = FitResult(
        "auto", rows, make_diagnostics(["Use fewer groups."], ["Shared.", "Its prior drives it."])
    )
    average = compare_results(
        {"first": first, "second": FitResult("auto", rows, make_diagnostics(notes=["Shared."]))}
    )["average"]
    assert average.notes[1:] == ["Shared.", "From first: Its prior drives it."]
    assert "Use fewer groups." in average.warnings[0]


def test_abc_evidence_is_reported_at_common_tolerance():
    def make_result(slope, last):
        """Build a result whose acceptance probability at tolerance ε is `slope`·ε."""
        curve = [(tolerance, math.log(slope * tolerance)) for tolerance in (0.1, last, last / 3)]
        details = {"generations": [{"tolerance": last}], "evidence_curve": curve}
        return FitResult(
            "abc-smc", [Quantity("log_evidence", curve[1][1])], details=FitDetails(**details)
        )

    results = compare_results(
        {"best": make_result(2, 0.01), "next": make_result(1, 0.02), "far": make_result(1, 0.09)}
    )
    log_evidence = [results[label].quantities[0].estimate for label in ("best", "next", "far")]
    assert log_evidence == [pytest.approx(math.log(0.02)), pytest.approx(math.log(0.01)), None]
    assert "left empty" in results["far"].notes[0]
