"""Packed storage gives the same results and guarantees as one directory per fit."""

import copy
import dataclasses
import json
import os
import pickle
import shutil
import signal
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import polars as pl
import pytest

from incomeabc.data.types import Unit
from incomeabc.errors import InputError
from incomeabc.execution import batch, processes, scheduler
from incomeabc.execution.interrupts import Interrupted
from incomeabc.runs.discovery import open_run
from incomeabc.storage import packs
from incomeabc.storage.pack_rows import encode_result
from tests.report.synthetic_fits import make_diagnostics
from tests.runs.toy import STEPS, ToyFactory, make_toy_spec, make_toy_unit, wait_until

NAMES = [f"{number:02}" for number in range(30)]
PACKED, UNPACKED = make_toy_spec(storage="packs"), make_toy_spec(storage="folders")


def list_pack_files(directory):
    return sorted(directory.glob("packs/*.parquet"))


def count_stored_rows(directory):
    return sum(pl.read_parquet(path.read_bytes()).height for path in list_pack_files(directory))


def list_started_units(toy):
    """The units whose chains began, in that order."""
    return [line.split()[0] for line in toy.read_steps() if line.endswith(" 1")]


def assert_same_results(run, other):
    assert run.summary().equals(other.summary()) and run.draws().equals(other.draws())


@pytest.mark.parametrize(
    ("count", "spec", "directory_count"),
    [
        (20, make_toy_spec(), 20),
        (21, make_toy_spec(), 0),
        (21, make_toy_spec(2), 21),
        (21, make_toy_spec(sampler={"method": "am", "chains": 1}), 21),
        (21, UNPACKED, 21),
        (2, make_toy_spec(2, storage="packs"), 0),
    ],
)
def test_only_fast_fits_of_large_run_are_packed(fit, run_directory, count, spec, directory_count):
    assert fit(*NAMES[:count], spec=spec).exit_status() == 0
    assert len(list(run_directory.glob("units/*/*/chain-1.parquet"))) == directory_count
    assert count_stored_rows(run_directory) == count - directory_count


def test_packed_fit_matches_directory_storage(fit, run_directory, tmp_path):
    units = (
        "A",
        make_toy_unit(
            "B", notes=make_diagnostics(notes=["a note"]), warnings=make_diagnostics(["odd"])
        ),
        "C",
    )
    toy = ToyFactory({"A": "diverge", "C": "raise"})
    packed = fit(*units, spec=make_toy_spec(2, storage="packs"), toy=toy)
    unpacked = fit(*units, spec=make_toy_spec(2), toy=toy, into=tmp_path / "plain")
    assert_same_results(packed, unpacked)
    assert (run_directory / "summary.csv").read_text() == unpacked.summary().write_csv()
    assert packed.render() == unpacked.render() and packed.messages() == unpacked.messages()
    actual, expected = packed.fits[1], unpacked.fits[1]
    assert actual.outputs()[1].tables["steps"].equals(expected.outputs()[1].tables["steps"])
    for variant in (actual, copy.deepcopy(actual), pickle.loads(pickle.dumps(actual))):
        assert json.dumps(encode_result(variant.result)) == json.dumps(
            encode_result(expected.result)
        )
        assert variant.read_chains()[0].equals(expected.read_chains()[0])


def test_run_exceeding_pack_threshold_mixes_storage_formats(fit, logged, run_directory, tmp_path):
    fit(*NAMES[:3], toy=ToyFactory({"01": "raise", "02": "refuse"}), checkpoint_seconds=0)
    run = fit(*NAMES, toy=logged)
    assert list_started_units(logged) == NAMES[2:]  # the first is complete, and the second resumes
    assert len(list(run_directory.glob("units/*"))) == 2 and count_stored_rows(run_directory) == 28
    assert_same_results(run, fit(*NAMES, spec=UNPACKED, into=tmp_path / "plain"))


@pytest.mark.parametrize("groups", [20, 1])
def test_packed_failures_are_isolated_and_retried(fit, logged, run_directory, groups, monkeypatch):
    monkeypatch.setattr(batch, "_MIN_GROUP_COUNT", groups)
    toy = ToyFactory({"00": "refuse", "11": "raise", "12": "conclude", "13": "dawdle"})
    unusable = Unit({"country": "x"}, None, error="negative weight")
    fit(*NAMES, unusable, spec=make_toy_spec(time_limit=0.3), toy=toy)
    assert [failed.reason for failed in open_run(run_directory).failed] == [
        "too few records",
        "unexpected ValueError: a bug",
        "unexpected ZeroDivisionError: no draws",
        "the time limit of 0.3 s was reached. Raise time_limit.",
        "negative weight",
    ]
    assert fit(*NAMES, "x", toy=logged).exit_status() == 0
    assert list_started_units(logged) == ["00", "11", "12", "13", "x"]
    assert count_stored_rows(run_directory) == 31 and not (run_directory / "units").exists()


def test_worker_crash_or_hang_fails_only_its_fit(fit_in_workers, logged, monkeypatch):
    toy = dataclasses.replace(logged, faults={"03": "die", "05": "hang"})

    def get_grace_seconds(work):
        is_hanging = work.fits[0].unit.key["country"] == "05" and "05" in list_started_units(toy)
        return 0 if is_hanging else 240

    monkeypatch.setattr(processes, "_get_grace_seconds", get_grace_seconds)
    monkeypatch.setattr(scheduler, "_BATCH_SECONDS", 1e6)
    run = fit_in_workers(
        *NAMES[:7], spec=make_toy_spec(storage="packs", time_limit=2), toy=toy, jobs=1
    )
    died, hung = run.failed
    assert (died.key["country"], hung.key["country"]) == ("03", "05") and not run.missing
    assert "SIGKILL" in died.reason and "time limit" in hung.reason
    assert list_started_units(toy).count("03") == 2  # in a batch, then retried individually


def test_shard_packs_are_compacted_and_open_runs_remain_readable(
    fit, run_directory, tmp_path, monkeypatch
):
    monkeypatch.setattr(packs, "_MAX_PINNED_BYTES", 0)
    monkeypatch.setattr(packs, "MAX_PACK_FITS", 12)
    first, *_, last = (fit(*NAMES, shard=(shard, 6)) for shard in range(1, 7))
    full = list_pack_files(run_directory)[:2]
    fit(*NAMES, "more")
    assert list_pack_files(run_directory)[:-1] == full
    unsharded = fit(*NAMES, into=tmp_path / "whole")
    assert_same_results(last, unsharded)
    assert first.fits[6].read_chains()[0].equals(unsharded.fits[6].read_chains()[0])


def test_signal_preserves_completed_fits(fit, logged, run_directory, tmp_path):
    def send_signal():
        os.kill(os.getpid(), signal.SIGTERM)
        wait_until(lambda: not list(run_directory.glob(".jobs/*/token")))
        threading.Event().wait(0.06)  # until the batch next polls for cancellation

    with pytest.raises(Interrupted):
        fit(*NAMES, toy=ToyFactory({"05": send_signal}))
    assert_same_results(fit(*NAMES, toy=logged), fit(*NAMES, into=tmp_path / "unbroken"))
    assert list_started_units(logged) == NAMES[5:]


def test_concurrent_jobs_run_each_packed_fit_once(fit, logged):
    reached, release = threading.Event(), threading.Event()
    toy = dataclasses.replace(logged, faults={"00": lambda: (reached.set(), release.wait(240))})
    with ThreadPoolExecutor(2) as threads:
        first = threads.submit(fit, *NAMES, toy=toy)
        reached.wait(240)
        try:
            second = threads.submit(fit, *NAMES, toy=toy)
            wait_until(lambda: f"29 0 {STEPS}" in logged.read_steps())
            assert not second.done()
        finally:
            release.set()
    assert_same_results(first.result(), second.result())
    assert sorted(list_started_units(logged)) == NAMES


@pytest.mark.parametrize("corruption", ["flip", "empty", "delete"])
def test_corrupt_pack_is_rejected_and_regenerated(
    fit, logged, run_directory, monkeypatch, corruption
):
    monkeypatch.setattr(packs, "MAX_PACK_FITS", 10)
    monkeypatch.setattr(packs, "_MAX_PINNED_BYTES", 0)  # as in a run too large to hold
    draws, opened = fit(*NAMES).draws(), open_run(run_directory)
    path = list_pack_files(run_directory)[1]
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content if corruption == "flip" else b"")
    if corruption == "delete":
        path.unlink()
    with pytest.raises(InputError, match="missing or damaged"):
        opened.draws()
    assert len(open_run(run_directory).missing) == 10
    assert fit(*NAMES, toy=logged).draws().equals(draws)
    assert list_started_units(logged) == NAMES[10:20] and not path.exists()


def test_force_is_staged_then_deletes_old_fits_and_exports(fit, run_directory, tmp_path):
    toy, reseeded = ToyFactory({"00": "export"}), make_toy_spec(seed=2)
    old = fit(*NAMES, toy=toy).summary()
    (export,) = run_directory.glob("exports/*/*/*")
    (user_file := run_directory / "packs" / "mine.parquet").write_text("mine")
    fit(*NAMES, spec=reseeded, toy=toy, force=True, shard="1/2")
    assert (run_directory / "summary.csv").read_text() == old.write_csv()
    run = fit(*NAMES, spec=reseeded, toy=toy, force=True, shard="2/2")
    assert_same_results(run, fit(*NAMES, spec=reseeded, into=tmp_path / "fresh"))
    assert user_file.read_text() == "mine"
    user_file.unlink()
    assert count_stored_rows(run_directory) == 30
    assert not export.exists() and len(list(run_directory.glob("exports/*/*/*"))) == 1


def test_changed_spec_is_rejected_and_deleted_manifest_is_rebuilt(fit, logged, run_directory):
    fit(*NAMES)
    with pytest.raises(InputError, match="seed: 1 -> 2"):
        fit(*NAMES, spec=make_toy_spec(seed=2))
    (run_directory / "manifest.json").unlink()
    assert fit(*NAMES, toy=logged).exit_status() == 0 and not list_started_units(logged)


def test_a_packed_run_can_be_saved_and_moved(fit, tmp_path):
    run = fit(*NAMES, toy=ToyFactory({"00": "export", "01": "raise"}))
    fit("other", spec=PACKED, into=tmp_path / "copy")
    run.save(tmp_path / "copy", force=True)
    moved = (tmp_path / "copy").rename(tmp_path / "moved")
    assert_same_results(open_run(moved), run)
    assert count_stored_rows(moved) == 30 and len(list(moved.glob("exports/*/*/*"))) == 1


def test_open_run_remains_readable_after_force_and_deletion(fit, run_directory):
    draws, opened = fit(*NAMES).draws(), open_run(run_directory)
    forced = fit(*NAMES, spec=make_toy_spec(seed=77), force=True)
    shutil.rmtree(run_directory)
    assert opened.draws().equals(draws) and not forced.draws().equals(draws)
    assert opened.fits[0].result.details.households == 4


def test_an_opened_run_is_read_from_any_working_directory(fit, run_directory, monkeypatch):
    monkeypatch.setattr(packs, "_MAX_PINNED_BYTES", 0)
    draws = fit(*NAMES).draws()
    monkeypatch.chdir(run_directory)
    opened = open_run(Path())
    monkeypatch.chdir(run_directory.parent)
    assert opened.draws().equals(draws)
