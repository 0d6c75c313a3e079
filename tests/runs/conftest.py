import pytest

import incomeabc
from incomeabc.execution.executor import InlineExecutor
from incomeabc.execution.options import RunOptions
from incomeabc.runs import fitting
from tests.runs.deciles import SPEC
from tests.runs.toy import ToyFactory, make_toy_dataset, make_toy_spec
from tests.runs.tracts import write_tracts


@pytest.fixture
def run_directory(tmp_path):
    return tmp_path / "run [1]"


@pytest.fixture
def fit_in_workers(run_directory):
    """Return a function that fits toy units, given as names or `Unit` objects."""

    def fit(*units, spec=None, toy=None, into=run_directory, **options):
        options = RunOptions(**{"quiet": True} | options)
        return fitting.run_batch(
            spec or make_toy_spec(), make_toy_dataset(*units), into, options, toy or ToyFactory()
        )

    return fit


@pytest.fixture
def in_process(monkeypatch):
    """Run tasks inline, avoiding the start-up time of worker processes."""
    monkeypatch.setattr(fitting, "_create_local_executor", lambda *_: InlineExecutor())


@pytest.fixture
def fit(fit_in_workers, in_process):
    return fit_in_workers


@pytest.fixture(scope="session")
def unbroken(tmp_path_factory):
    """The real batch, fitted by two worker processes."""
    run = incomeabc.fit(SPEC, tmp_path_factory.mktemp("unbroken"), jobs=2, quiet=True)
    assert run.exit_status() == 0
    return run


@pytest.fixture(scope="session")
def tracts(tmp_path_factory):
    """A run with one directory per fit, the reference for packed storage."""
    directory = tmp_path_factory.mktemp("tracts")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(fitting, "_create_local_executor", lambda *_: InlineExecutor())
        run = incomeabc.fit(
            write_tracts(directory, storage="folders"), directory / "run", quiet=True
        )
    assert run.exit_status() == 0
    return run


@pytest.fixture
def logged(tmp_path):
    return ToyFactory(log=tmp_path / "steps.log")
