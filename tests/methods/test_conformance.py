"""The behaviour that every registered method must have."""

import contextlib
import io
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
import yaml
from polars.testing import assert_frame_equal

import incomeabc
from incomeabc.methods import registry
from incomeabc.spec.load import load_spec
from tests.fitting import run_to_completion

FIXTURES = Path(__file__).parents[1] / "storage" / "fixtures"
SPECS = yaml.safe_load((FIXTURES / "specs.yaml").read_text())["specs"]


class Case(NamedTuple):
    spec_name: str  # in specs.yaml
    overrides: tuple[str, ...] = ()
    is_random: bool = True
    min_checkpoint_count: int = 0  # so that a chain is resumed part of the way through


CASES = [
    Case("records_default"),
    Case("direct_waves", ("data.filter=year = 2010",)),
    Case("table_brackets"),
    Case("lorenz_curves", ("model.distribution=world-bank",), is_random=False),
    Case("anchored_mechanisms", ("model.misreporting=lpu",)),
    Case(
        "tempered_smc",
        ("model.nonresponse=truncation", "sampler.J=25000", "sampler.ess=2000"),
        min_checkpoint_count=2,
    ),
    Case("qml_families", ("model.distribution=fisk",), is_random=False),
    Case("independence_mh", ("sampler.J=45000",), min_checkpoint_count=2),
    Case("am_two_chains", ("sampler.J=45000", "sampler.chains=1"), min_checkpoint_count=2),
    Case("gmm", is_random=False),
    Case("abc_am", ("sampler.J=12000", "sampler.distance=glc"), min_checkpoint_count=2),
    Case("abc_smc", ("sampler.distance=glc",), min_checkpoint_count=2),
    Case("pareto_grid", min_checkpoint_count=2),
    Case("pareto_gibbs", ("sampler.J=600",), min_checkpoint_count=3),
    Case("pareto_qml", is_random=False),
    Case("bfm", is_random=False),
    Case("vermeulen", is_random=False),
    Case("censored_flexible", ("sampler.J=240",), min_checkpoint_count=2),
    Case("censored_lognormal", ("sampler.J=240",), min_checkpoint_count=2),
]
parametrize_cases = pytest.mark.parametrize("case", CASES, ids=lambda case: case.spec_name)


@cache
def load_case(case):
    with contextlib.chdir(FIXTURES):
        return load_spec(SPECS[case.spec_name], case.overrides).spec


def create_estimator(case):
    with contextlib.chdir(FIXTURES):
        (unit,) = registry.load_units(load_case(case)).units
    return registry.make_estimator(load_case(case), unit)


def start_task(case, seed, checkpoint=None):
    return create_estimator(case).run_task(0, np.random.SeedSequence(seed), checkpoint)


def serialize_output(output):
    frames = {**dict(enumerate(output.chains)), **output.pack_tables(), **output.exports}
    return repr(output.info), {name: frame.write_json() for name, frame in frames.items()}


def round_trip_checkpoint(state):
    file = io.BytesIO()
    np.savez(file, **state)
    file.seek(0)
    return dict(np.load(file))


@pytest.mark.parametrize("method", registry.METHODS, ids=lambda method: method.name)
def test_every_registered_method_has_a_case(method):
    specs = [spec for spec in map(load_case, CASES) if registry.require_method(spec) is method]
    assert specs


def test_every_sampler_method_has_a_case():
    declared = {name for method in registry.METHODS for name in method.capabilities.methods}
    assert {load_case(case).sampler.method for case in CASES} == declared


@parametrize_cases
def test_output_depends_on_seed_and_not_on_resuming(case):
    expected = serialize_output(run_to_completion(start_task(case, 1)))
    assert serialize_output(run_to_completion(start_task(case, 1))) == expected
    assert (serialize_output(run_to_completion(start_task(case, 2))) != expected) == case.is_random
    checkpoints = [
        round_trip_checkpoint(step.state()) for step in start_task(case, 1) if step.state
    ]
    count = len(checkpoints)
    assert count >= case.min_checkpoint_count
    for index in {0, count // 2, count - 1} if checkpoints else ():
        resumed = run_to_completion(start_task(case, 1, checkpoints[index]))
        assert serialize_output(resumed) == expected, f"checkpoint {index} of {count}"


@parametrize_cases
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_stored_fit_reads_back_with_its_distribution(case, tmp_path, monkeypatch):
    monkeypatch.chdir(FIXTURES)
    fitted = incomeabc.fit(SPECS[case.spec_name], tmp_path, set=case.overrides, jobs=1, quiet=True)
    stored = incomeabc.load_run(tmp_path)
    assert not stored.failed
    assert_frame_equal(stored.summary(), fitted.summary(), check_exact=True)
    rows = {row.name: row for row in stored.fits[0].result.quantities}
    distribution, ranks = stored.distribution(), np.array([0.1, 0.5, 0.9])
    quantiles, shares = distribution.quantile(ranks), distribution.lorenz(ranks)
    assert (np.diff(quantiles) > 0).all()
    assert (np.diff(shares) > 0).all() and (shares < ranks).all()
    np.testing.assert_allclose(distribution.cdf(quantiles), ranks, atol=0.02)
    # A stored distribution may merge ten records, which is 1/24 of the fixture's survey.
    lower, upper = distribution.quantile(0.5 + np.array([-1, 1]) / 24)
    assert lower < rows["median"].estimate < upper
    top_share = rows["top10_share"]
    assert 1 - shares[2] == pytest.approx(top_share.estimate, rel=0.01, abs=top_share.sd or 0.0)
