import dataclasses
import errno
import json
import math
import os
import signal
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import polars as pl
import pytest

from incomeabc.analysis import model_comparison
from incomeabc.data.types import Unit
from incomeabc.errors import InputError
from incomeabc.execution import progress
from incomeabc.execution.dispatch import BatchError
from incomeabc.execution.interrupts import Interrupted
from incomeabc.runs.discovery import open_run
from tests.report.synthetic_fits import make_diagnostics
from tests.runs.toy import STEPS, ToyFactory, make_toy_spec, make_toy_unit, wait_until


def get_statuses(run):
    return {fit.key["country"]: fit.status for fit in run.fits}


def test_draws_depend_only_on_seed_key_and_chain(fit, tmp_path):
    combined = fit("AT", "ES", spec=make_toy_spec(2)).draws()
    single = fit("ES", spec=make_toy_spec(1), into=tmp_path / "alone").draws()
    reseeded = fit("ES", spec=make_toy_spec(1, seed=2), into=tmp_path / "reseeded").draws()
    assert combined.filter(country="ES", chain=1).equals(single)
    assert pl.concat([combined, reseeded])["a"].n_unique() == 5 * STEPS


def test_finished_units_are_skipped_and_new_ones_added(fit, logged):
    fit("ES", toy=logged)
    run = fit("AT", "ES", toy=logged)
    assert [line[:2] for line in logged.read_steps()] == ["ES"] * STEPS + ["AT"] * STEPS
    assert get_statuses(run) == {"AT": "ok", "ES": "ok"}


def test_unit_failure_is_isolated_and_retried(fit, run_directory):
    toy = ToyFactory({"B": "raise", "C": "refuse", "D": "conclude"})
    unusable = Unit({"country": "E"}, None, error="negative weight in row 3")
    run = fit("A", "B", "C", "D", unusable, "F", spec=make_toy_spec(2), toy=toy)
    assert run.exit_status() == 1
    assert {fit.key["country"]: fit.reason for fit in open_run(run_directory).fits} == {
        "A": None,
        "B": "unexpected ValueError: a bug",
        "C": "too few records",
        "D": "unexpected ZeroDivisionError: no draws",
        "E": "negative weight in row 3",
        "F": None,
    }
    assert fit(*"ABCDEF", spec=make_toy_spec(2)).exit_status() == 0
    assert not list(run_directory.rglob("failure.json"))


def test_strict_status_requires_convergence_and_failure_takes_precedence(fit):
    run = fit("A", toy=ToyFactory({"A": "diverge"}))
    assert (run.exit_status(), run.exit_status(strict=True)) == (0, 3)
    assert fit("A", "B", toy=ToyFactory({"B": "raise"})).exit_status(strict=True) == 1


def test_shards_cover_each_unit_once(fit, logged, run_directory):
    first = fit(*"ABCDE", toy=logged, shard="1/3")
    assert first.exit_status() == 0
    with pytest.warns(UserWarning, match="missing 3 of 5 fits.*country=B"):
        assert first.summary()["country"].to_list() == ["A", "D"]
    fit(*"ABCDE", toy=logged, shard="3/3")
    last = fit(*"ABCDE", toy=logged, shard=(2, 3))
    assert len(logged.read_steps()) == 5 * STEPS
    assert (run_directory / "summary.csv").read_text() == last.summary().write_csv()
    assert last.summary().height == 5


def test_exit_status_ignores_failures_in_other_shards(fit):
    assert fit("A", "B", toy=ToyFactory({"A": "raise"}), shard="1/2").exit_status() == 1
    assert fit("A", "B", shard="2/2").exit_status() == 0


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_resume_after_signal_reproduces_uninterrupted_chain(
    fit, logged, run_directory, tmp_path, number
):
    def send_signal():
        os.kill(os.getpid(), number)
        wait_until(lambda: not list(run_directory.glob(".jobs/*/token")))

    handler = signal.getsignal(number)
    with pytest.raises(Interrupted, match=number.name):
        fit("A", "B", toy=dataclasses.replace(logged, faults={"A": send_signal}))
    assert signal.getsignal(number) == handler
    assert len(logged.read_steps()) == STEPS // 2 + 1
    resumed = fit("A", "B", toy=logged)
    assert len(logged.read_steps()) == 2 * STEPS
    assert resumed.draws().equals(fit("A", "B", into=tmp_path / "unbroken").draws())
    assert not list(run_directory.rglob("checkpoint*"))


def test_time_limit_writes_checkpoint(fit, logged):
    slow = dataclasses.replace(logged, faults={"A": "dawdle"})
    (failed,) = fit("A", spec=make_toy_spec(time_limit=0.05), toy=slow).failed
    assert "time limit of 0.05 s" in failed.reason
    assert fit("A", toy=logged).exit_status() == 0
    assert len(logged.read_steps()) == STEPS


@pytest.mark.parametrize("pattern", ["checkpoint-2.npz", "chain-1.parquet", "task-1.json"])
def test_corrupt_file_of_unfinished_fit_is_regenerated(fit, run_directory, tmp_path, pattern):
    calls = []

    def fail_second_chain():
        calls.append(None)
        assert len(calls) < 2

    fit("A", spec=make_toy_spec(2), toy=ToyFactory({"A": fail_second_chain}), checkpoint_seconds=0)
    (path,) = run_directory.rglob(pattern)
    path.write_bytes(path.read_bytes()[:40])
    uninterrupted = fit("A", spec=make_toy_spec(2), into=tmp_path / "unbroken")
    assert fit("A", spec=make_toy_spec(2)).draws().equals(uninterrupted.draws())


@pytest.mark.parametrize("name", ["result.json", "task-2.json", "chain-1.parquet"])
def test_empty_file_is_regenerated(fit, run_directory, name):
    run = fit("A", spec=make_toy_spec(2))
    summary, draws = run.summary(), run.draws()
    (path,) = run_directory.rglob(name)
    path.write_bytes(b"")
    if name != "result.json":
        with pytest.raises(InputError, match="missing or damaged"):
            run.draws()
    repaired = fit("A", spec=make_toy_spec(2))
    assert repaired.summary().equals(summary) and repaired.draws().equals(draws)


def test_a_chain_with_a_flipped_bit_is_never_read(fit, run_directory):
    run = fit("A")
    (path,) = run_directory.rglob("chain-1.parquet")
    content = bytearray(path.read_bytes())
    content[content.index(run.draws()["a"].to_numpy()[:1].tobytes())] ^= 1
    path.write_bytes(content)
    with pytest.raises(InputError, match="missing or damaged"):
        run.draws()


@pytest.mark.parametrize(("storage", "min_writes"), [("folders", 6), ("packs", 4)])
def test_enospc_at_any_write_leaves_run_resumable(fit, tmp_path, monkeypatch, storage, min_writes):
    fit = partial(fit, spec=make_toy_spec(storage=storage))
    expected = fit("A", "B").summary()
    for write_limit in range(100):
        directory = tmp_path / f"full after {write_limit}"
        fit("A", into=directory)
        writes = iter(range(write_limit))

        def replace(source, target, writes=writes):
            if next(writes, None) is None:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            os.replace(source, target)  # noqa: PTH105

        with monkeypatch.context() as patch:
            patch.setattr(Path, "replace", replace)
            try:
                fit("A", "B", into=directory, checkpoint_seconds=0)
                break
            except (BatchError, InputError) as error:
                assert "No space left on device" in str(error)
        assert get_statuses(open_run(directory))["A"] == "ok"
        assert not list(directory.rglob("*.tmp"))
        assert fit("A", "B", into=directory).summary().equals(expected)
    assert min_writes <= write_limit < 99


def test_concurrent_jobs_share_tasks_and_both_return_all_fits(fit, logged):
    reached, release = threading.Event(), threading.Event()
    toy = dataclasses.replace(logged, faults={"A": lambda: (reached.set(), release.wait(240))})
    with ThreadPoolExecutor(2) as threads:
        first = threads.submit(fit, "A", "B", toy=toy)
        reached.wait(240)
        try:
            with pytest.raises(InputError, match="seed: 1 -> 2"):
                fit("A", "B", spec=make_toy_spec(seed=2))
            fit("C")  # other data, which must not remove the first job's units
            second = threads.submit(fit, "A", "B", toy=toy)
            wait_until(lambda: f"B 0 {STEPS}" in logged.read_steps())
            assert not second.done()
        finally:
            release.set()
    assert first.result().summary().equals(second.result().summary().head(2))
    assert get_statuses(open_run(first.result().folder)) == dict.fromkeys("ABC", "ok")
    assert len(logged.read_steps()) == 2 * STEPS


def test_unit_keys_map_to_distinct_paths_inside_run_directory(fit, run_directory):
    names = ["../../up", "/abs", "es", "ES", "", "..", "Ελλάδα", "x" * 500, "a\nb", "[red]"]
    run = fit(*names)
    assert run.summary()["country"].to_list() == names
    assert len({path.name.casefold() for path in (run_directory / "units").iterdir()}) == len(names)
    assert list(run_directory.parent.iterdir()) == [run_directory]


def test_records_are_written_only_to_exports(fit, run_directory):
    fit(make_toy_unit("A", income=(1.0, 31415.9265)), toy=ToyFactory({"A": "export"}))
    (export,) = (run_directory / "exports").rglob("*.parquet")
    assert 31415.9265 in pl.read_parquet(export.read_bytes())["income"]
    assert all("31415.9" not in path.read_text() for path in run_directory.rglob("*.json"))
    stored = [
        pl.read_parquet(path.read_bytes()) for path in run_directory.glob("units/*/*/*.parquet")
    ]
    assert sorted(frame.columns for frame in stored) == [["a"], ["step"]]


def test_non_finite_details_round_trip_as_valid_json(fit, run_directory):
    low, unknown = fit("A").fits[0].result.details.gaps
    assert low == -math.inf and math.isnan(unknown)
    (path,) = run_directory.rglob("result.json")
    json.loads(path.read_text(), parse_constant=pytest.fail)


def test_unit_notes_and_warnings_update_without_refit(fit, logged):
    fit("A", toy=logged)
    (updated,) = fit(
        make_toy_unit(
            "A",
            notes=make_diagnostics(notes=["2 rows left out"]),
            warnings=make_diagnostics(["odd"]),
        ),
        toy=logged,
    ).fits
    assert (updated.result.notes, updated.result.warnings) == (["2 rows left out"], ["odd"])
    assert updated.status == "warning" and len(logged.read_steps()) == STEPS


def test_models_are_compared_per_unit_and_incomplete_comparison_warns(fit, monkeypatch):
    def compare(results, chains_of, has_external):
        assert all(chains_of(model)[0].height == STEPS for model in results)
        return {**results, "average": results["gb2"]}

    def make_estimator(spec, unit):
        return ToyFactory({"B": "raise"} if spec.model.distribution == ("fisk",) else {})(
            spec, unit
        )

    monkeypatch.setattr(model_comparison, "compare_models", compare)
    run = fit(
        "A", "B", spec=make_toy_spec(model={"distribution": ["gb2", "fisk"]}), toy=make_estimator
    )
    assert run.summary()["model"].to_list() == ["gb2", "fisk", "average"] * 2
    assert run.summary()["status"].to_list() == [*["ok"] * 3, "warning", "failed", "warning"]
    assert set(run.draws()["model"]) == {"gb2", "fisk"}


def test_non_tty_progress_logs_lines_and_one_compile_notice(
    fit, run_directory, capsys, monkeypatch
):
    from incomeabc.numerics import cache

    lines = []

    def compile_kernels():
        cache.on_compile()
        wait_until(lambda: any("Compiling" in line for line in lines))

    monkeypatch.setattr(progress, "write_stderr", lines.append)
    fit("A", "B", toy=ToyFactory(dict.fromkeys("AB", compile_kernels)), quiet=False)
    assert sum("Compiling" in line for line in lines) == 1
    assert lines[-1].startswith("[2/2, ") and lines[-1].endswith("country=B: done")
    lines.clear()
    fit("A", "B", "C", toy=ToyFactory({"C": lambda: cache.on_compile()}))
    assert not lines and not capsys.readouterr().err
