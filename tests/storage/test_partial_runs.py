import json
import shutil
from pathlib import Path

import polars as pl
import pytest

import incomeabc

STORED = Path(__file__).parent / "format-1"


def test_a_run_in_the_first_format_still_opens():
    run = incomeabc.load_run(STORED)
    with pytest.warns(UserWarning, match="missing 1 of 2 fits.*country=Iraq"):
        summary, draws = run.summary(), run.draws()
    assert summary.equals(pl.read_csv(STORED / "summary.csv", schema=summary.schema))
    assert draws["chain"].to_list() == [1] * 40 + [2] * 40
    (gini,) = summary.filter(quantity="gini")["estimate"]
    assert draws["gini"].mean() == pytest.approx(gini, rel=1e-12)
    assert "Peru" in incomeabc.summarize(STORED, layout="table2").decode()


def test_a_run_with_a_pack_still_opens_and_gives_the_same_draws():
    directory = STORED.with_name("format-2")
    run = incomeabc.load_run(directory)
    with pytest.warns(UserWarning, match="missing 1 of 2 fits.*country=Iraq"):
        summary, draws = run.summary(), run.draws()
    assert summary.equals(pl.read_csv(directory / "summary.csv", schema=summary.schema))
    for name in ("gini", "top10_share"):
        (stored,) = summary.filter(quantity=name)["estimate"]
        assert draws[name].mean() == pytest.approx(stored, rel=1e-7)


def test_continued_run_reads_old_and_new_packs(tmp_path):
    directory = shutil.copytree(STORED.with_name("format-2"), tmp_path / "run")
    old_draws = incomeabc.load_run(directory).fits[1].read_chains()
    (old_pack,) = directory.glob("packs/*.parquet")
    old_content = old_pack.read_bytes()
    incomeabc.fit(STORED.with_name("stored_packs.yaml"), directory, jobs=1, quiet=True)
    assert json.loads((directory / "manifest.json").read_text())["format_version"] == 3
    assert not old_pack.exists()  # merged with the new pack
    merged = incomeabc.load_run(directory)
    old_pack.with_name("9" + old_pack.name[1:]).write_bytes(old_content)  # the latest name wins
    mixed = incomeabc.load_run(directory)
    assert not mixed.missing and mixed.summary(["gini", "ge_2"]).equals(
        merged.summary(["gini", "ge_2"])
    )
    for run in (merged, mixed):
        assert run.fits[1].read_chains()[0].equals(old_draws[0])
