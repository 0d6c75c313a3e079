from contextlib import suppress
from math import inf

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from incomeabc.data.grouped.labels import parse_label_bounds
from incomeabc.errors import UnitError


@pytest.mark.parametrize(
    ("label", "bounds"),
    [
        ("Under $5,000", (-inf, 5000)),
        ("$5,000 to  $9,999", (5000, 9999)),
        ("250 000 and over", (250_000, inf)),
        ("$1 under $5,000", (1, 5000)),
        ("$200,000 or more (1)", (200_000, inf)),
        ("300 & above", (300, inf)),
        ("30 – 40", (30, 40)),
        ("1.000 bis unter 2.500 €", (1000, 2500)),
        ("1.000,50-2.000,50", (1000.5, 2000.5)),
        ("0.5-1.250", (0.5, 1.25)),
        ("10-20k", (10_000, 20_000)),
        ("£500k to £1.5 million", (500_000, 1_500_000)),
        ("Rs. 1,50,000+", (150_000, inf)),
        ("[0,5000)", (0, 5000)),
        ("[100,500)", (100, 500)),
        ("Not over 500", (-inf, 500)),
        ("up to 500", (-inf, 500)),
        ("-500 to 0", (-500, 0)),
        ("No adjusted gross income", (-inf, 0)),
    ],
)
def test_labels(label, bounds):
    assert parse_label_bounds([label]) == [bounds]


@pytest.mark.parametrize("label", ["Total", "5000", "20-10", "10-20%", "1-2-3", "2018 top 10", ""])
def test_label_without_clear_bounds_is_rejected(label):
    with pytest.raises(UnitError, match="cannot read bounds"):
        parse_label_bounds([label])


TOKENS = [*"0159.,- $+<[)km²٣", "000", " to ", "under", " over", "9" * 190, "inf", "no "]
labels = st.lists(st.sampled_from(TOKENS), max_size=9).map("".join)


@settings(derandomize=True, max_examples=500, deadline=None, database=None)
@given(st.lists(labels, max_size=2), st.sampled_from([None, ".", ","]))
def test_any_text_gives_ordered_bounds_or_unit_error(texts, decimal):
    with suppress(UnitError):
        assert all(lower <= upper for lower, upper in parse_label_bounds(texts, decimal))
