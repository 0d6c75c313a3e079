"""`init` on the large public files."""

import pytest

from tests.data.autodetect import test_spec_generation as fast_tests

start = fast_tests.detect_spec


@pytest.mark.parametrize(
    ("name", "key", "value"),
    [
        ("surveys/acs2015_washington_repweights.csv.gz", "weight", "WGTP"),
        ("world/wiid_percentiles.parquet", "by", {"country": "country", "year": "year"}),
        ("reference/laeken_eusilc.csv", "income", "eqIncome"),
    ],
)
def test_public_files(reference_data, start, name, key, value):
    fast_tests.test_public_files(reference_data, start, name, key, value)
