"""Real batches, terminated by external signals as a job scheduler would."""

import os
import signal
import subprocess
import sys
from contextlib import contextmanager, suppress

import psutil
import pytest

import incomeabc
from tests.runs.deciles import SPEC, write_spec
from tests.runs.toy import wait_until
from tests.runs.tracts import assert_same_tracts, write_tracts

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")


@contextmanager
def start_fit_command(project, spec, directory, *options):
    arguments = [sys.executable, "-m", "incomeabc", "fit", spec, "--out", directory, *options]
    with subprocess.Popen(
        arguments, cwd=project, stderr=subprocess.PIPE, text=True, start_new_session=True
    ) as job:
        try:
            yield job
        finally:
            if job.poll() is None:
                os.killpg(job.pid, signal.SIGKILL)


def stop_job_when(job, condition):
    """Suspend the job at a moment when the condition holds, and return its child processes."""

    def try_suspend():
        assert job.poll() is None, job.stderr.read()
        if condition():
            os.killpg(job.pid, signal.SIGSTOP)
            if condition():
                return True
            os.killpg(job.pid, signal.SIGCONT)
        return False

    wait_until(try_suspend)
    return psutil.Process(job.pid).children(recursive=True)


def has_no_live_process(processes):
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            if process.status() != psutil.STATUS_ZOMBIE:
                return False
    return True


def test_resume_after_sigkill_reproduces_uninterrupted_draws(
    project, tmp_path, unbroken, in_process
):
    spec, directory = write_spec(tmp_path), tmp_path / "run"
    kill_points = [
        ("manifest.json", os.killpg),
        ("units/*/*/checkpoint-*.npz", os.killpg),
        ("units/*/*/result.json", os.kill),  # only the parent: its workers must detect that
    ]
    for pattern, kill in kill_points:
        with start_fit_command(
            project, spec, directory, "--jobs", "1", "--checkpoint-seconds", "0"
        ) as job:
            children = stop_job_when(job, lambda pattern=pattern: any(directory.glob(pattern)))
            if kill is os.kill:
                os.killpg(job.pid, signal.SIGCONT)  # else the OS kills the stopped orphans
            kill(job.pid, signal.SIGKILL)
            job.wait()
            wait_until(lambda children=children: has_no_live_process(children))
        assert incomeabc.load_run(directory).missing
    resumed = incomeabc.fit(spec, directory, quiet=True)
    assert resumed.draws().equals(unbroken.draws())
    assert resumed.summary().equals(unbroken.summary())
    assert not [*directory.rglob("*.tmp"), *directory.rglob("*.npz"), *directory.glob(".jobs/*")]


@pytest.mark.filterwarnings("ignore:tracts is missing")
def test_packed_run_resumes_after_sigkill_and_sigterm(project, tmp_path, tracts, in_process):
    spec, directory = write_tracts(tmp_path, 3000), tmp_path / "run"
    missing_counts = [3000]
    for number, jobs in ((signal.SIGKILL, "2"), (signal.SIGTERM, "1")):
        before = set(directory.glob("packs/*.parquet"))
        with start_fit_command(project, spec, directory, "--jobs", jobs) as job:
            children = stop_job_when(
                job, lambda old=before: {*directory.glob("packs/*.parquet")} - old
            )
            os.killpg(job.pid, signal.SIGCONT)
            os.kill(job.pid, number)
            job.wait()
            wait_until(lambda children=children: has_no_live_process(children))
        run = incomeabc.load_run(directory)
        assert not run.failed and 0 < len(run.missing) < missing_counts[-1]
        missing_counts.append(len(run.missing))
    incomeabc.fit(spec, directory, only={"tract": range(24)}, quiet=True)
    assert_same_tracts(directory, tracts)
    assert not [*directory.rglob("*.tmp"), *directory.glob(".jobs/*")]


def test_sigterm_to_process_group_checkpoints_and_stops_workers(project, tmp_path):
    long_sampler = SPEC["sampler"] | {"J": 5_000_000}
    spec, directory = write_spec(tmp_path, sampler=long_sampler), tmp_path / "run"
    with start_fit_command(
        project, spec, directory, "--jobs", "1", "--checkpoint-seconds", "9999"
    ) as job:

        def has_progress():
            return any(path.read_text() > "0.0000" for path in directory.glob(".jobs/*/progress-*"))

        children = stop_job_when(job, has_progress)
        os.killpg(job.pid, signal.SIGCONT)
        os.killpg(job.pid, signal.SIGTERM)
        stderr = job.communicate()[1]
    assert job.returncode == 143
    assert stderr.splitlines()[-1].startswith("stopped by SIGTERM") and "Traceback" not in stderr
    assert len(list(directory.rglob("checkpoint-1.npz"))) == 1
    assert children and wait_until(lambda: has_no_live_process(children))
    assert not incomeabc.load_run(directory).failed


def test_ctrl_c_while_a_worker_starts_prints_no_traceback(project, tmp_path):
    with start_fit_command(project, write_spec(tmp_path), tmp_path / "run", "--jobs", "1") as job:

        def is_worker_importing():
            with suppress(psutil.Error):
                return any(
                    "popen_loky" in " ".join(child.cmdline()) and child.cpu_times().user > 0.1
                    for child in psutil.Process(job.pid).children()
                )

        stop_job_when(job, is_worker_importing)
        os.killpg(job.pid, signal.SIGINT)
        os.killpg(job.pid, signal.SIGCONT)
        lines = job.communicate()[1].splitlines()
    assert job.returncode == 130
    assert len(lines) == 2 and lines[1].startswith("stopped by SIGINT")
