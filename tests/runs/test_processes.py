import os
import subprocess
import sys

import pytest

from incomeabc.execution import processes
from incomeabc.execution.cpus import count_available_cpus
from tests.runs.toy import ToyFactory, make_toy_spec


def test_worker_crash_fails_only_its_unit(fit_in_workers):
    run = fit_in_workers(*"ABCD", toy=ToyFactory({"B": "die", "C": "terminate"}), jobs=2)
    assert [fit.status for fit in run.fits] == ["ok", "failed", "failed", "ok"]
    assert "died with SIGKILL" in run.failed[0].reason and "SIGTERM" in run.failed[1].reason
    for fit in (run.fits[0], run.fits[3]):
        info = fit.outputs()[0].info
        assert info["threads"] == 1
        with pytest.raises(ProcessLookupError):
            os.kill(info["pid"], 0)


def test_a_worker_that_hangs_is_killed_past_the_time_limit(fit_in_workers, logged, monkeypatch):
    toy = ToyFactory({"A": "hang"}, logged.log)
    monkeypatch.setattr(processes, "_get_grace_seconds", lambda _: 0 if toy.read_steps() else 240)
    (failed,) = fit_in_workers("A", spec=make_toy_spec(time_limit=0.5), toy=toy).failed
    assert "time limit" in failed.reason


def test_importing_the_executor_keeps_the_start_method_of_joblib(project):
    code = (
        "import multiprocessing, joblib; before = multiprocessing.get_context('loky');"
        "import incomeabc.execution.processes; assert multiprocessing.get_context('loky') is before"
    )
    subprocess.run([sys.executable, "-c", code], cwd=project, check=True)


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="no CPU affinity here")
def test_default_jobs_follow_the_cpu_affinity():
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(allowed)})
    try:
        assert count_available_cpus() == 1
    finally:
        os.sched_setaffinity(0, allowed)
