"""Users' text is never a formula in CSV output."""

import csv
import io
import json

import polars as pl
import pytest

import incomeabc

FORMULAS = ["=1+1", "+A1", "-2+3", "@SUM(A1)", "＝1"]
OTHER_KEYS = ["-5", "a=b"]


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    keys = [key for key in FORMULAS + OTHER_KEYS for _ in range(12)]
    data = {"key": keys, "y": [100 - row for row in range(len(keys))]}
    spec = {"data": {"income": "y", "by": {"@area": "key"}}, "sampler": {"method": "direct"}}
    return incomeabc.fit(spec, tmp_path_factory.mktemp("run"), data=data, quiet=True)


def read_rows(content):
    return list(csv.DictReader(io.StringIO(content.decode())))


def test_keys_and_headers_are_escaped_in_every_csv(run):
    output = incomeabc.summarize(run.folder, format="csv", layout="measures")
    for content in (output, (run.folder / "summary.csv").read_bytes()):
        keys = {row["'@area"] for row in read_rows(content)}
        assert keys == {*(f"'{key}" for key in FORMULAS), *OTHER_KEYS}


def test_numbers_json_and_parquet_stay_exact(run):
    rows = read_rows(incomeabc.summarize(run.folder, format="csv", change="@area"))
    with pytest.warns(UserWarning):
        expected = run.summary(change="@area")["change"]
    assert [float(row["change"]) for row in rows] == expected.to_list() and expected.min() < 0
    as_json = json.loads(incomeabc.summarize(run.folder, format="json"))
    as_parquet = pl.read_parquet(incomeabc.summarize(run.folder, format="parquet"))
    assert {row["@area"] for row in as_json} == set(as_parquet["@area"]) == {*FORMULAS, *OTHER_KEYS}
