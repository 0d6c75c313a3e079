import json

import pytest

from incomeabc.data.types import Unit
from incomeabc.errors import InputError
from incomeabc.runs.discovery import open_run, open_runs
from incomeabc.storage import identity
from tests.runs.toy import STEPS, ToyFactory, make_toy_spec, make_toy_unit


def read_tree(directory):
    return {path: path.read_bytes() for path in directory.rglob("*") if path.is_file()}


def read_estimates(directory):
    return [fit.quantities["a"].estimate for fit in open_run(directory).fits]


@pytest.mark.parametrize(
    ("spec", "unit", "expected"),
    [
        (make_toy_spec(2), "A", "sampler.chains: 1 -> 2"),
        (make_toy_spec(seed=7), "A", "seed: 1 -> 7"),
        (make_toy_spec(priors={"a": 2}), "A", "priors.a: (default) -> 2.0"),
        (make_toy_spec(model={"distribution": "fisk"}), "A", "model: gb2 -> fisk"),
        (make_toy_spec(seed=7), "B", "seed: 1 -> 7"),
        (
            make_toy_spec(),
            make_toy_unit("A", (1.0, 2.0, 4.000000001)),
            "data of country=A: income: 3 values",
        ),
        (
            make_toy_spec(),
            make_toy_unit("A", values={"model.top_code": 9}),
            "model.top_code: none -> 9.0",
        ),
        (make_toy_spec(), Unit({"country": "A"}, None, "bad"), "data of country=A: now unusable"),
    ],
)
def test_changed_spec_or_data_is_rejected_with_diff(fit, run_directory, spec, unit, expected):
    fit("A")
    before = read_tree(run_directory)
    with pytest.raises(InputError, match="--force") as caught:
        fit(unit, spec=spec)
    assert expected in str(caught.value)
    assert read_tree(run_directory) == before


def test_equivalent_spec_does_not_trigger_refit(fit, logged):
    fit("A", spec=make_toy_spec(priors={"a": "gamma(2, rate=2)", "p": 1}), toy=logged)
    priors = {"p": 1.0, "a": "gamma(shape=2,  scale=0.5)"}
    same = make_toy_spec(name="renamed", seed=1, time_limit=99, priors=priors, model={"b_unit": 1})
    assert fit("A", spec=same, toy=logged).name == "renamed"
    assert len(logged.read_steps()) == STEPS


def test_corrected_failed_unit_leaves_no_stale_files(fit, run_directory):
    fit("A", "B", toy=ToyFactory({"B": "raise"}), checkpoint_seconds=0)
    assert fit("A", make_toy_unit("B", (5.0, 6.0))).exit_status() == 0
    assert len(list(run_directory.glob("units/*/*"))) == 2


def test_removed_unit_is_retained_until_force(fit, run_directory):
    fit("A", "B")
    retained = fit("A").fits[1]
    assert retained.key == {"country": "B"} and "no longer hold" in retained.result.notes[0]
    assert fit("A", "B").fits[1].result.notes == []
    fit("A", force=True)
    assert len(open_run(run_directory).fits) == len(list(run_directory.glob("units/*"))) == 1


def test_force_replaces_results_only_when_complete(fit, run_directory, tmp_path, capsys):
    fit("A", "B")
    old, summary = read_estimates(run_directory), (run_directory / "summary.csv").read_bytes()
    fit("A", "B", spec=make_toy_spec(seed=2), force=True, shard="1/2")
    assert "stay in place" in capsys.readouterr().err
    assert (
        read_estimates(run_directory) == old
        and (run_directory / "summary.csv").read_bytes() == summary
    )
    assert "has not finished" in open_run(run_directory).caveats()[0]
    fit("A", "B")  # a job with the old spec, e.g. from cron, must not delete the staged fits
    fit("A", "B", spec=make_toy_spec(seed=2), force=True, shard="2/2")
    fit("A", "B", spec=make_toy_spec(seed=2), into=tmp_path / "fresh")
    assert read_estimates(run_directory) == read_estimates(tmp_path / "fresh") != old
    assert len(list(run_directory.glob("units/*/*"))) == 2 and not open_run(run_directory).caveats()


@pytest.mark.parametrize("change", [{"seed": 2}, {"model": {"distribution": "fisk"}}])
def test_force_keeps_the_old_results_if_a_fitted_unit_now_fails(fit, run_directory, capsys, change):
    fit("A", "B")
    old = read_estimates(run_directory)
    run = fit("A", "B", spec=make_toy_spec(**change), toy=ToyFactory({"B": "raise"}), force=True)
    assert run.exit_status() == 1 and "now fail: country=B" in capsys.readouterr().err
    assert read_estimates(run_directory) == old


def test_force_ignores_previously_failed_unit(fit, run_directory):
    toy = ToyFactory({"B": "raise"})
    fit("A", "B", toy=toy)
    fit("A", "B", spec=make_toy_spec(seed=2), toy=toy, force=True)
    assert open_run(run_directory).manifest.spec["seed"] == 2


def test_force_preserves_user_files(fit, run_directory):
    toy = ToyFactory({"A": "export"})
    fit("A", toy=toy)
    (old,), (exports,) = run_directory.glob("units/*/*"), run_directory.glob("exports/*/*")
    user_files = [
        old / "notes.txt",
        old / "chain-2.parquet",
        exports / "copy.parquet",
        run_directory / "a.R",
    ]
    for path in user_files:
        path.write_text("mine")
    fit("A", spec=make_toy_spec(seed=2), toy=toy, force=True)
    assert {*old.iterdir(), *exports.iterdir()} == set(user_files[:3])
    assert all(path.read_text() == "mine" for path in user_files)


def test_upgrade_discards_checkpoints_and_refits_only_with_force(fit, logged, monkeypatch):
    fit("A", "B", toy=ToyFactory({"B": "raise"}), checkpoint_seconds=0)
    monkeypatch.setattr(identity, "get_release", lambda: "9.0")
    fit("A", "B", toy=logged)
    assert [line[0] for line in logged.read_steps()] == ["B"] * STEPS
    fit("A", "B", toy=logged, force=True)
    assert [line[0] for line in logged.read_steps()] == ["B"] * STEPS + ["A"] * STEPS


@pytest.mark.parametrize("name", ["manifest.json", "summary.csv"])
def test_unrelated_files_are_not_overwritten(fit, run_directory, name):
    run_directory.mkdir()
    (run_directory / name).write_text('{"name": "an app"}')
    with pytest.raises(InputError, match="another directory"):
        fit("A", force=True)
    assert [path.name for path in run_directory.iterdir()] == [name]


def test_output_path_that_is_a_file_is_rejected(fit, run_directory):
    run_directory.write_text("mine")
    with pytest.raises(InputError, match="Nothing was run"):
        fit("A")


@pytest.mark.parametrize(
    ("edit", "message"),
    [({"format_version": 4, "units": 0}, "Upgrade incomeabc"), ({"orphans": ["../.."]}, "damaged")],
)
def test_newer_or_corrupt_manifest_is_rejected(fit, run_directory, edit, message):
    fit("A")
    path = run_directory / "manifest.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | edit))
    with pytest.raises(InputError, match=message):
        open_run(run_directory)
    with pytest.raises(InputError, match=message):
        fit("A", force=True)


def test_a_deleted_manifest_is_rebuilt_without_refitting(fit, run_directory, logged):
    fit("A")
    (run_directory / "manifest.json").unlink()
    assert fit("A", toy=logged).exit_status() == 0 and not logged.read_steps()


def test_runs_are_discovered_recursively_with_unique_names(fit, tmp_path):
    for name in ("one", "deep/two"):
        fit("A", into=tmp_path / name)
    (tmp_path / "manifest.json").write_text("{}")
    runs = open_runs([tmp_path, tmp_path / "one"])
    assert [run.name for run in runs] == [str(tmp_path / name) for name in ("deep/two", "one")]
    assert open_run(tmp_path / "deep").name == "toy"
