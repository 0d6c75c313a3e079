import contextlib
import doctest
import inspect
import pydoc
import re
import subprocess
import sys

import polars as pl
import pytest

import incomeabc
from incomeabc.spec import plugins
from tests.runs.deciles import SPEC


def test_fit_and_load_run_give_the_same_frames(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    overrides = ["sampler.chains=1", "data.filter=country = 'Peru'"]
    run = incomeabc.fit(SPEC, set=overrides, quiet=True)
    stored = incomeabc.load_run("runs/deciles")
    summary, draws = stored.summary(), stored.draws()
    assert summary.equals(run.summary()) and draws.equals(run.draws(only={"country": "Peru"}))
    assert draws.columns[:3] == ["country", "model", "chain"] and draws.height == 500
    assert summary.filter(quantity="a")["estimate"].item() == pytest.approx(draws["a"].mean())
    with pytest.raises(incomeabc.InputError, match="no fit"):
        run.draws(model="fisk")


def test_check_gives_a_frame_of_the_units():
    units = incomeabc.check(SPEC).table.frame()
    assert units["country"].to_list() == ["Ethiopia", "India Rural", "Iraq", "Peru"]
    assert units["sample_mean"][-1] == pytest.approx(387.81965)


@pytest.mark.parametrize("name", ["x.csv", "x.csv.gz", "x.parquet"])
def test_simulate_writes_what_it_returns(tmp_path, name):
    spec = {"priors": {"a": 3, "b": 10, "p": 1, "q": 1}, "simulate": {"n": 50}}
    frame = incomeabc.simulate(spec, tmp_path / name)
    read = pl.read_parquet if name.endswith("parquet") else pl.read_csv
    assert frame.height == 50 and read(tmp_path / name).equals(frame)


def test_cli_import_loads_no_heavy_library(project):
    code = "import sys, incomeabc.cli; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], cwd=project, text=True).split()
    assert "typer" in loaded
    assert not {"numpy", "polars", "numba", "pydantic", "joblib"} & set(loaded)


@pytest.fixture(scope="module")
def examples_directory(tmp_path_factory):
    """The working directory for docstring examples."""
    with contextlib.chdir(directory := tmp_path_factory.mktemp("examples")):
        incomeabc.examples(".")
        incomeabc.fit("configs/deciles.yaml", quiet=True)
    return directory


FUNCTIONS = {
    name: function
    for owner in (incomeabc, incomeabc.Pools, incomeabc.GrowthIncidence)
    for name, function in inspect.getmembers(owner, inspect.isfunction)
    if not name.startswith("_") and function.__doc__
}


def test_the_api_page_lists_every_public_name(project):
    listed = re.findall(r":: incomeabc\.([\w.]+)", (project / "docs/reference/api.md").read_text())
    assert {*listed, "__version__"} == set(incomeabc.__all__)


@pytest.mark.parametrize("name", sorted(set(incomeabc.__all__) - {"__version__"}))
def test_public_name_has_help_and_signatures(name):
    exported = getattr(incomeabc, name)
    assert name in pydoc.render_doc(exported, renderer=pydoc.plaintext)
    members = [exported] if inspect.isfunction(exported) else vars(exported).values()
    for function in filter(inspect.isfunction, members):
        inspect.signature(function)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_docstring_lists_the_parameters_and_its_example_works(
    name, examples_directory, monkeypatch
):
    monkeypatch.chdir(examples_directory)
    monkeypatch.setattr(plugins, "_registered", {})
    text = inspect.getdoc(FUNCTIONS[name])
    listed = ", ".join(re.findall(r"^    \**([a-z_, ]+):", text, re.M)).split(", ")
    assert set(listed) == set(inspect.signature(FUNCTIONS[name]).parameters) - {"self"}
    run = incomeabc.load_run("runs/deciles")
    names = {"incomeabc": incomeabc, "run": run, "pools": incomeabc.pool(run, population=1)}
    example = doctest.DocTestParser().get_doctest(text, names, name, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed


def test_the_library_page_runs(project, examples_directory, monkeypatch):
    monkeypatch.chdir(examples_directory)
    page = (project / "docs/how-to/library.md").read_text()
    blocks = re.findall(r"```python\n(.*?)```", page, re.S)
    exec("\n".join(blocks), {})
    assert len(incomeabc.load_run("runs/my-deciles").fits) == 4
