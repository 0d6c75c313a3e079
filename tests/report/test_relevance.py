"""A table's titles and notes refer only to the quantities that it contains."""

import numpy as np
import pytest

import incomeabc
from incomeabc.diagnostics.diagnostic import make_diagnostic
from incomeabc.measures.summary import MedianQuantity, format_median_notes, format_missing_note
from incomeabc.report.messages import NOTE, WARNING, Message, filter_relevant_messages


@pytest.fixture(scope="module")
def survey(tmp_path_factory):
    incomes = np.random.default_rng(1).lognormal(10, 0.7, 400)
    data = {"y": np.r_[0, 0, incomes[2:]], "area": np.arange(400) % 2}
    spec = {"data": {"income": "y", "by": "area"}, "pool": {"draws": 40}}
    return incomeabc.fit(spec, tmp_path_factory.mktemp("survey"), data=data, quiet=True).folder


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"quantities": ["gini"]}, []),
        ({"quantities": ["mld", "atkinson_2"]}, ["sample_mld", "Atkinson"]),
        ({}, ["sample_top1_share"]),
        ({"pool": True, "quantities": ["mld_within"]}, ["sample_mld", "Left empty"]),
        ({"format": "csv"}, ["sample_mld", "Atkinson", "sample_top1_share"]),
    ],
)
def test_measure_notes_appear_only_with_their_measures(survey, capsys, options, expected):
    incomeabc.summarize(survey, **options)
    notes = capsys.readouterr().err
    phrases = ("sample_mld", "Atkinson", "sample_top1_share", "Left empty")
    assert [phrase for phrase in phrases if phrase in notes] == expected
    assert "with zero income" in notes


def test_warnings_and_fit_level_notes_are_never_filtered():
    (median,) = format_median_notes([MedianQuantity("theil", 0.3), MedianQuantity("ge_2", 0.9)])
    missing, general = format_missing_note("ge_2", 0.2), make_diagnostic("run.absent_unit")
    measure_notes = [Message(NOTE, "all", note, note.quantities) for note in (median, missing)]
    general_messages = [
        Message(WARNING, "", missing, missing.quantities),
        Message(NOTE, "", general, general.quantities),
    ]
    assert (
        filter_relevant_messages(measure_notes + general_messages, {"mean", "median"})
        == general_messages
    )
    assert (
        filter_relevant_messages(measure_notes + general_messages, {"ge_2"})
        == measure_notes + general_messages
    )


@pytest.mark.parametrize(
    "options",
    [{}, {"layout": "pool-split"}, {"layout": "pool-units"}, {"quantities": ["coverage"]}],
)
def test_a_pool_of_records_names_no_family(survey, options):
    assert b"gb2" not in incomeabc.summarize(survey, pool=True, **options)
    assert b"gb2" in incomeabc.summarize(survey, pool=True, format="csv")
