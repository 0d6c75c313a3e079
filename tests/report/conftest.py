from functools import cache

import pytest

import incomeabc
from incomeabc.execution.executor import InlineExecutor
from incomeabc.runs import fitting

_PERU = ["data.filter=country = 'Peru'"]
_LINE = ["measures.poverty_line=57.79"]
_ONE_WAVE = ["data.filter=HB020 = 'XA' AND HB010 = 2011"]
_RUNS = {
    "qml": ("deciles", ["sampler.method=qml", *_LINE]),
    "mh": ("deciles", ["sampler={method: independence-mh, J: 3000}", *_PERU, *_LINE]),
    "list": ("deciles", ["model.distribution=[gb2, singh-maddala]", "sampler.J=200", *_PERU]),
    "smc": (
        "deciles",
        [
            "sampler={method: abc-smc, particles: 150, tolerances: [0.1, 0.05]}",
            "model.distribution=dagum",
            *_PERU,
        ],
    ),
    "rich": ("synthetic_silc", ["sampler={method: abc-am, tau: 200, J: 600}", *_ONE_WAVE]),
    "pareto": ("pareto_tail", ["sampler={method: gibbs, J: 300, J0: 50}", *_ONE_WAVE]),
    "wealth": ("wealth_survey", ["sampler={J: 60, J0: 10}", "measures.poverty_line=9000"]),
}


@pytest.fixture(autouse=True)
def inline(monkeypatch):
    """Run tasks in-process, since a worker would reload the kernels for every run."""
    monkeypatch.setattr(fitting, "_create_local_executor", lambda *_: InlineExecutor())


@pytest.fixture(scope="session")
def stored(project, tmp_path_factory):
    """A function that runs a short fit by name on first use and caches it."""
    directory = tmp_path_factory.mktemp("runs")

    @cache
    def get_run(name):
        spec, keys = _RUNS[name]
        path, keys = project / "configs" / f"{spec}.yaml", [*keys, f"name={name}"]
        return incomeabc.fit(path, directory / name, set=keys, jobs=1, quiet=True)

    return get_run
