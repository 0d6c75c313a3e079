"""No output overwrites a spec, an input, or a run directory's own file."""

import json
import shutil
from pathlib import Path

import pytest

import incomeabc

SPEC = {
    "data": {"path": "survey.csv", "by": "area", "income": "y"},
    "sampler": {"method": "direct"},
    "pool": {"path": "people*.csv", "draws": 40},
    "storage": "folders",
}
SIMULATION = {"priors": {"a": 3, "b": 10, "p": 1, "q": 1}, "simulate": {"n": 20}}


def read_tree():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.fixture(scope="module")
def template(tmp_path_factory):
    directory = tmp_path_factory.mktemp("template")
    (directory / "survey.csv").write_text("area,y\n" + "".join(f"a,{y}\n" for y in range(1, 30)))
    (directory / "people.csv").write_text("area,population\na,100\n")
    (directory / "spec.json").write_text(json.dumps(SPEC))
    incomeabc.fit(directory / "spec.json", directory / "runs/survey", quiet=True)
    return directory


@pytest.fixture(autouse=True)
def _project_directory(template, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(template, tmp_path / "project"))


def assert_write_rejected(call, role):
    before = read_tree()
    with pytest.raises(incomeabc.InputError, match=role):
        call()
    assert read_tree() == before


@pytest.mark.parametrize(
    ("pattern", "role"),
    [
        ("survey.csv", "an input of the run"),
        ("people.csv", "an input of the run"),
        ("spec.json", "a spec"),
        ("runs/survey/summary.csv", "a file of the run"),
        ("runs/survey/manifest.json", "a file of the run"),
        ("runs/survey/units/*/*/result.json", "a file of the run"),
        ("runs/survey/units/*/*/table-1-centre.parquet", "a file of the run"),
    ],
)
def test_summarize_rejects_protected_output(pattern, role):
    (path,) = Path().glob(pattern)
    assert_write_rejected(lambda: incomeabc.summarize("runs/survey", output=path, level=0.9), role)


def test_an_input_is_protected_through_a_link_and_after_the_run_moves():
    Path("link.html").symlink_to("survey.csv")
    assert_write_rejected(
        lambda: incomeabc.write_report("runs/survey", output="link.html"), "an input"
    )
    shutil.move("runs/survey", "moved")
    assert_write_rejected(lambda: incomeabc.summarize("moved", output="survey.csv"), "an input")


@pytest.mark.parametrize("keys", [{"populations": "other.csv"}, {"set": ["pool.path=other.csv"]}])
def test_populations_argument_is_protected(keys):
    shutil.copy("people.csv", "other.csv")
    assert_write_rejected(
        lambda: incomeabc.summarize("runs/survey", output="other.csv", **keys), "input"
    )


@pytest.mark.parametrize("name", ["survey.csv", "runs/survey/summary.csv"])
def test_simulate_rejects_files_of_existing_run(name):
    assert_write_rejected(lambda: incomeabc.simulate(SIMULATION, name), "of the run in")


def test_run_summary_never_overwrites_input():
    Path("out/units").mkdir(parents=True)
    shutil.copy("survey.csv", "out/summary.csv")
    spec = {"data": {"path": "out/summary.csv", "income": "y"}}
    assert_write_rejected(lambda: incomeabc.fit(spec, "out", quiet=True), "is an input")


@pytest.mark.parametrize("name", ["table.csv", "runs/survey/table.json", "table.md"])
def test_an_earlier_output_is_replaced(name):
    first = incomeabc.summarize("runs/survey", output=name)
    second = incomeabc.summarize("runs/survey", output=name, quantities=["gini"])
    assert Path(name).read_bytes() == second != first


def test_the_input_of_a_run_in_the_working_directory_is_protected():
    Path("runs/survey").rename("results")
    assert_write_rejected(
        lambda: incomeabc.simulate(SIMULATION, "survey.csv"), "an input of the run"
    )


def test_a_glob_under_a_directory_named_with_brackets_is_protected():
    Path("waves[1]").mkdir()
    output = Path("waves[1]/other.csv")
    output.write_text("area,population\na,200\n")
    keys = {"populations": "waves[1]/*.csv", "output": output}
    assert_write_rejected(
        lambda: incomeabc.summarize("runs/survey", **keys), "an input of this call"
    )
