"""Fits with synthetic draws, whose summaries are known."""

import polars as pl

from incomeabc.diagnostics.diagnostic import Diagnostic, Severity
from incomeabc.methods.common.summaries import summarize_chains
from incomeabc.results.details import FitDetails
from incomeabc.results.fit import Fit
from incomeabc.results.records import FitResult, TaskOutput

SPECIAL_CHARACTER_NAMES = [
    "=1+1",
    "<b>",
    "[red]",
    "A_&_B",
    "$\\frac{ 5% #1~^",
    "*a|b--c*",
    "<script>x</script>",
]


def make_diagnostics(warnings=(), notes=()):
    """Return `warnings` and `notes` as diagnostics. Plain text gets a code with no template."""
    return [
        text if isinstance(text, Diagnostic) else Diagnostic(text, "legacy.message", severity)
        for severity, texts in ((Severity.WARNING, warnings), (Severity.NOTE, notes))
        for text in texts
    ]


def make_fit(rows=None, draws=None, run="run", model="gb2", details=None, **key):
    chains = [pl.DataFrame(draws)] if draws else []
    result = FitResult(
        "am", rows or summarize_chains(chains)[0], details=FitDetails(**details or {})
    )
    return Fit(run, model, key, result, outputs=lambda: [TaskOutput(chains)])
