"""A real `abc-am` batch gives identical results for every back end and partition."""

import socket
from concurrent.futures import ThreadPoolExecutor

import polars as pl
import pytest

import incomeabc
from incomeabc.execution import cluster
from incomeabc.execution.dispatch import BatchError
from tests.runs.cluster import start_dask_cluster
from tests.runs.deciles import DECILES, SPEC
from tests.runs.toy import ToyFactory, wait_until
from tests.runs.tracts import assert_same_tracts, write_tracts


def assert_same_results(directory, unbroken):
    assert (directory / "summary.csv").read_bytes() == (
        unbroken.folder / "summary.csv"
    ).read_bytes()
    assert incomeabc.load_run(directory).draws().equals(unbroken.draws())


def test_one_worker(run_directory, unbroken):
    incomeabc.fit(SPEC, run_directory, jobs=1, quiet=True)
    assert_same_results(run_directory, unbroken)


def test_results_are_independent_of_shards_and_row_order(
    tmp_path, run_directory, unbroken, in_process
):
    path = tmp_path / "reversed.csv"
    pl.read_csv(DECILES, infer_schema=False).reverse().write_csv(path)
    for shard in ("3/3", "1/3", "2/3"):
        incomeabc.fit(SPEC, run_directory, set=[f"data.path={path}"], shard=shard, quiet=True)
    assert_same_results(run_directory, unbroken)


def test_a_dask_cluster_and_its_failures(tmp_path, run_directory, unbroken, tracts, fit_in_workers):
    pytest.importorskip("distributed")
    with start_dask_cluster(tmp_path, workers=2) as (address, scheduler):
        incomeabc.fit(SPEC, run_directory, scheduler=address, quiet=True)
        assert_same_results(run_directory, unbroken)
        incomeabc.fit(write_tracts(tmp_path), tmp_path / "packed", scheduler=address, quiet=True)
        assert_same_tracts(tmp_path / "packed", tracts)

        toy = ToyFactory({"B": "die", "C": "raise"})
        run = fit_in_workers(*"ABCD", toy=toy, into=tmp_path / "deaths", scheduler=address)
        assert [fit.status for fit in run.fits] == ["ok", "failed", "failed", "ok"]
        assert "Dask worker died" in run.fits[1].reason

        toy = ToyFactory({"A": "dawdle"}, tmp_path / "steps.log")
        with ThreadPoolExecutor(1) as thread:
            job = thread.submit(
                fit_in_workers, "A", toy=toy, into=tmp_path / "lost", scheduler=address
            )
            try:
                wait_until(toy.read_steps)
            finally:
                scheduler.kill()
        with pytest.raises(BatchError, match="scheduler"):
            job.result()


def test_unreachable_scheduler_raises_input_error(run_directory, fit_in_workers, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 0.2)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        with pytest.raises(incomeabc.InputError, match="cannot reach a Dask scheduler"):
            fit_in_workers("A", scheduler=f"tcp://127.0.0.1:{closed.getsockname()[1]}")
    assert not run_directory.exists()
