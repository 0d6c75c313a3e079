"""Runs fitted to frames: their temporary directory, saving, and resuming."""

import copy
import gc
import json
import os
import signal
import subprocess
import sys
import tempfile

import polars as pl
import pytest

import incomeabc
from incomeabc.execution.dispatch import Dispatcher
from tests.runs.deciles import DECILES, SPEC

PERU = pl.read_csv(DECILES).filter(country="Peru")
RICHER = PERU.with_columns(pl.col("mean10") * 1.5)
ONE_CHAIN = SPEC | {"sampler": SPEC["sampler"] | {"chains": 1}}


@pytest.fixture(autouse=True)
def list_leftover_files(tmp_path_factory, monkeypatch):
    """Return a function that lists the working and temporary directory after garbage collection."""
    directory = tmp_path_factory.mktemp("here")
    monkeypatch.chdir(directory)
    monkeypatch.setattr(tempfile, "tempdir", str(directory))
    return lambda: (gc.collect(), list(directory.iterdir()))[1]


def fit_frame(data, **options):
    return incomeabc.fit(ONE_CHAIN, data=data, quiet=True, **options)


def test_frame_and_file_give_same_draws(tmp_path):
    from_file = incomeabc.fit(ONE_CHAIN, tmp_path, only={"country": "Peru"}, quiet=True)
    assert (
        fit_frame(PERU)
        .fits[0]
        .outputs()[0]
        .chains[0]
        .equals(from_file.selected[0].outputs()[0].chains[0])
    )


def test_temporary_runs_are_distinct_and_deleted_with_last_reference(list_leftover_files):
    first, second = fit_frame(PERU), fit_frame(RICHER)
    assert first.draws()["gini"].mean() < second.draws()["gini"].mean()
    copied = copy.deepcopy(first.fits[0])
    del first, second
    assert len(list_leftover_files()) == 1 and copied.outputs()[0].chains[0].height == 500
    del copied
    assert not list_leftover_files()


def test_interrupted_temporary_run_is_deleted_with_message(list_leftover_files, monkeypatch):
    monkeypatch.setattr(Dispatcher, "run_tasks", lambda _: signal.raise_signal(signal.SIGINT))
    with pytest.raises(KeyboardInterrupt, match="Nothing is kept"):
        fit_frame(PERU)
    assert not list_leftover_files()


def test_parallel_run_cleans_up_at_exit_and_works_without_pandas(
    tmp_path, tmp_path_factory, project
):
    code = (
        "import incomeabc, polars as pl\n"
        f"data = pl.read_csv({str(DECILES)!r}).head(1).to_dict(as_series=False)\n"
        f"run = incomeabc.fit({SPEC}, data=data, jobs=2); print(run.draws().height)"
    )
    stub_directory = tmp_path_factory.mktemp("without")
    for name in ("pandas", "xarray"):  # the second cannot be installed without the first
        (stub_directory / f"{name}.py").write_text("raise ModuleNotFoundError")
    env = os.environ | {
        "TMPDIR": str(tmp_path),
        "PYTHONPATH": f"{stub_directory}{os.pathsep}{project}",
    }
    stdout = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, env=env)
    assert int(stdout) == 1000 and not list(tmp_path.iterdir())


def test_a_saved_run_opens_and_resumes(tmp_path, list_leftover_files):
    run = fit_frame(PERU)
    summary, draws = run.summary(), run.draws()
    saved = run.save(tmp_path)
    del run
    assert not list_leftover_files() and saved.draws().equals(draws)
    assert incomeabc.load_run(tmp_path).summary().equals(summary)
    tidy = incomeabc.summarize(tmp_path, layout="tidy", format="csv")
    assert (tmp_path / "summary.csv").read_bytes() == tidy
    (chain,) = tmp_path.rglob("chain-1.parquet")
    mtime = chain.stat().st_mtime_ns
    assert fit_frame(PERU, out=tmp_path).draws().equals(draws) and chain.stat().st_mtime_ns == mtime
    with pytest.raises(incomeabc.InputError, match="data of country=Peru"):
        fit_frame(RICHER, out=tmp_path)


def test_saving_replaces_another_run_only_by_force(tmp_path):
    first, second, directory = fit_frame(PERU), fit_frame(RICHER), tmp_path / "run"
    first.save(directory).save(directory)
    first.save(directory)
    with pytest.raises(incomeabc.InputError, match="holds another run"):
        second.save(directory)
    assert incomeabc.load_run(directory).draws().equals(first.draws())
    assert second.save(directory, force=True).draws().equals(second.draws())
    assert len(list(directory.rglob("result.json"))) == 1
    (tmp_path / "summary.csv").write_text("mine")
    for target in (tmp_path, tmp_path / "summary.csv"):
        with pytest.raises(incomeabc.InputError):
            first.save(target, force=True)
    assert (tmp_path / "summary.csv").read_text() == "mine"


def test_save_rebases_manifest_input_paths(tmp_path):
    PERU.select("country", "n").write_csv(sizes := tmp_path / "sizes.csv")
    run = fit_frame(PERU.drop("n"), set=[f"data.join={{path: '{sizes}', 'on': country}}"])
    run.save(tmp_path / "deep" / "run")
    manifest = json.loads((tmp_path / "deep/run/manifest.json").read_text())
    assert (
        manifest["spec"]["data"]["join"][0]["path"] == [*manifest["inputs"]] == ["../../sizes.csv"]
    )
