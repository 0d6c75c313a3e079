from functools import cache

import pytest

import incomeabc

_PERU = ["data.filter=country = 'Peru'", "measures.poverty_line=57.79"]
_ONE_WAVE = ["data.filter=HB020 = 'XA' AND HB010 = 2011"]
_SMC = "sampler={method: abc-smc, particles: 150, tolerances: [0.1, 0.05]}"
_FIXED_TAIL = "model={distribution: bulk-pareto, threshold_rank: 0.9}"
_FLEXIBLE = "model={misreporting: flexible, nonresponse: flexible}"
_RUNS = {
    "robust": ("deciles", ["measures.poverty_line=57.79"]),
    "world-bank": ("deciles", ["model.distribution=world-bank", *_PERU]),
    "average": ("deciles", ["model.distribution=[gb2, singh-maddala]", "sampler.J=200", *_PERU]),
    "qml": ("deciles", ["sampler.method=qml", *_PERU]),
    "auto": ("deciles", ["sampler.likelihood=gaussian", "model.distribution=dagum", *_PERU]),
    "am": ("deciles", ["sampler={method: am, J: 1500, chains: 2}", *_PERU]),
    "independence-mh": ("deciles", ["sampler={method: independence-mh, J: 600}", *_PERU]),
    "abc-smc": ("deciles", [_SMC, "model.distribution=dagum", *_PERU]),
    "abc-am": ("synthetic_silc", ["sampler={method: abc-am, tau: 200, J: 600}", *_ONE_WAVE]),
    "records": ("pareto_tail", ["sampler={}", "priors={}", "model={}", *_ONE_WAVE]),
    "direct": ("pareto_tail", ["sampler={method: direct}", "priors={}", "model={}", *_ONE_WAVE]),
    "anchored": ("pareto_tail", ["sampler={ess: 100}", "priors={}", _FLEXIBLE, *_ONE_WAVE]),
    "anchored-table": ("deciles", ["sampler.ess=100", _FLEXIBLE, *_PERU]),
    "pareto-gibbs": ("pareto_tail", ["sampler={method: gibbs, J: 300, J0: 50}", *_ONE_WAVE]),
    "pareto-auto": ("pareto_tail", ["sampler={J: 1500}", "model.bulk=lognormal", *_ONE_WAVE]),
    "pareto-qml": ("pareto_tail", ["sampler={method: qml}", "priors={}", _FIXED_TAIL, *_ONE_WAVE]),
    "censored": ("wealth_survey", ["sampler={J: 210, J0: 10, chains: 2}"]),
}


@pytest.fixture(params=_RUNS)
def method(request):
    return request.param


@pytest.fixture(scope="session")
def fitted(project, tmp_path_factory):
    """A function that runs a short fit by name on first use and loads it from disk."""
    directory = tmp_path_factory.mktemp("distributions")

    @cache
    def get_run(name):
        spec, keys = _RUNS[name]
        incomeabc.fit(
            project / f"configs/{spec}.yaml", directory / name, set=keys, jobs=1, quiet=True
        )
        return incomeabc.load_run(directory / name)

    return get_run
