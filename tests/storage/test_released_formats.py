"""Runs that earlier releases stored must open and give the numbers that those releases gave.

Only the documented API is used, so these tests do not depend on the package's internal layout.
"""

import json
import shutil
import subprocess
import sys
from collections import Counter
from dataclasses import dataclass

import pytest

import incomeabc
from tests.storage.fixtures.snapshots import (
    FIXTURE_DIRECTORY,
    NEW_MEASURES,
    SPECS,
    read_draw_checksums,
    read_summary,
)

RELEASES = ("ef0d817", "a746564")  # formats 1 and 2
STORED_TOLERANCE = 1e-9
# For values that kernels compute on reading, whose last digits depend on the processor.
RECOMPUTED_TOLERANCE = 1e-6


@dataclass(frozen=True)
class StoredRun:
    release: str
    spec_name: str
    storage: str

    def __str__(self):
        return f"{self.release}/{self.spec_name}/{self.storage}"

    def extract_to(self, directory):
        run_directory = directory / str(self)
        shutil.unpack_archive(FIXTURE_DIRECTORY / f"{self}.zip", run_directory)
        return run_directory

    def read_expected(self, variant=None):
        path = FIXTURE_DIRECTORY / self.release / self.spec_name / "expected.json"
        variants = json.loads(path.read_text())
        expected = variants["folders"] | variants[variant or self.storage]
        # Where a746564 already read a run differently from ef0d817, its values are expected.
        reread_path = path.with_name("read-by-a746564.json")
        if variant is None and reread_path.exists():
            expected |= json.loads(reread_path.read_text())
        return expected


STORED_RUNS = [
    StoredRun(release, path.parent.name, path.stem)
    for release in RELEASES
    for path in sorted(FIXTURE_DIRECTORY.glob(f"{release}/*/*.zip"))
]
parametrize_runs = pytest.mark.parametrize("stored_run", STORED_RUNS, ids=str)


def apply_tolerance(value, tolerance):
    """Replace each float in the nested lists and dicts of `value` with a `pytest.approx`."""
    if isinstance(value, list):
        return [apply_tolerance(item, tolerance) for item in value]
    if isinstance(value, dict):
        return {key: apply_tolerance(item, tolerance) for key, item in value.items()}
    return pytest.approx(value, rel=tolerance) if isinstance(value, float) else value


def assert_rows_match(actual_rows, expected_rows, tolerance):
    assert actual_rows == apply_tolerance(expected_rows, tolerance)


def drop_diagnostics(rows):
    """Drop `ess` and `rhat`, which rank the draws and so amplify processor-dependent rounding."""
    indices = [index for index, column in enumerate(rows[0]) if column not in ("ess", "rhat")]
    return [[row[index] for index in indices] for row in rows]


def assert_statuses_match(run, expected_fits):
    assert [(fit.model, fit.key, fit.status) for fit in run.fits] == [
        (fit["model"], fit["key"], fit["status"]) for fit in expected_fits
    ]


def hash_files(directory):
    return {path: hash(path.read_bytes()) for path in directory.rglob("*") if path.is_file()}


def run_command(*arguments):
    command = [sys.executable, "-m", "incomeabc", *arguments]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout


def test_no_stored_run_is_missing():
    assert Counter((run.release, run.storage) for run in STORED_RUNS) == {
        ("ef0d817", "folders"): 18,
        ("a746564", "folders"): 31,
        ("a746564", "packs"): 30,
    }


@parametrize_runs
def test_run_opens_with_all_fits_and_draws(stored_run, tmp_path):
    expected = stored_run.read_expected()
    run = incomeabc.load_run(stored_run.extract_to(tmp_path))
    assert_statuses_match(run, expected["fits"])
    assert_rows_match(read_draw_checksums(run), expected["draws"], RECOMPUTED_TOLERANCE)


@parametrize_runs
def test_each_fit_keeps_its_message_counts(stored_run, tmp_path):
    table = incomeabc.summarize(stored_run.extract_to(tmp_path), layout="messages", format="json")
    actual = Counter((row["model"], row.get("year"), row["kind"]) for row in json.loads(table))
    expected = Counter()
    for fit in stored_run.read_expected()["fits"]:
        fit_id = fit["model"], fit["key"].get("year")
        expected[*fit_id, "warning"] = len(fit["warnings"])
        expected[*fit_id, "note"] = len(fit["notes"])
        expected[*fit_id, "failed"] = int(fit["status"] == "failed")
    assert actual == expected


@parametrize_runs
def test_summary_matches_the_release(stored_run, tmp_path):
    summary = read_summary(incomeabc.load_run(stored_run.extract_to(tmp_path)))
    assert_rows_match(summary, stored_run.read_expected()["summary"], STORED_TOLERANCE)


@parametrize_runs
def test_new_measures_match_the_release(stored_run, tmp_path):
    summary = read_summary(incomeabc.load_run(stored_run.extract_to(tmp_path)), NEW_MEASURES)
    expected = stored_run.read_expected()["new_measures"]
    assert_rows_match(drop_diagnostics(summary), drop_diagnostics(expected), RECOMPUTED_TOLERANCE)


@pytest.mark.parametrize(
    ("release", "storage"), [("ef0d817", "folders"), ("a746564", "folders"), ("a746564", "packs")]
)
def test_report_covers_every_run_and_modifies_none(release, storage, tmp_path):
    """benchmarks/checks/test_released_formats.py draws each fit's own figures as well."""
    stored_runs = [run for run in STORED_RUNS if (run.release, run.storage) == (release, storage)]
    run_directories = [run.extract_to(tmp_path) for run in stored_runs]
    file_hashes = hash_files(tmp_path / release)
    report = incomeabc.write_report(*run_directories, output=tmp_path / "report.html", detail=0)
    html = report.read_text()
    assert [run for run in stored_runs if run.spec_name not in html] == []
    assert hash_files(tmp_path / release) == file_hashes


@pytest.mark.parametrize("release", RELEASES)
def test_summarize_command_reads_a_stored_run(release, tmp_path):
    stored_run = StoredRun(release, "table_failed_unit", "folders")
    rows = json.loads(run_command("summarize", stored_run.extract_to(tmp_path), "--format", "json"))
    header, *expected_rows = stored_run.read_expected()["summary"]
    actual_rows = [[row[column] for column in header] for row in rows]
    assert_rows_match(actual_rows, expected_rows, STORED_TOLERANCE)


@pytest.mark.parametrize("release", RELEASES)
def test_fit_continues_an_interrupted_run(release, tmp_path, monkeypatch):
    """The finished fit is kept. Another release's checkpoint is not used: that fit restarts."""
    stored_run = StoredRun(release, "interrupted", "folders")
    run_directory = stored_run.extract_to(tmp_path)
    assert any(run_directory.rglob("checkpoint-*.npz"))
    shutil.copytree(FIXTURE_DIRECTORY / "data", tmp_path / release / "data")
    monkeypatch.chdir(tmp_path / release)
    incomeabc.fit({"name": "interrupted", **SPECS["interrupted"]}, run_directory, quiet=True)

    run = incomeabc.load_run(run_directory)
    expected = stored_run.read_expected("continued")
    assert_statuses_match(run, expected["fits"])
    finished_draws, restarted_draws = read_draw_checksums(run)
    assert_rows_match([finished_draws], expected["draws"][:1], STORED_TOLERANCE)
    summary = read_summary(run)
    finished_rows = [row for row in summary if "2020" not in row]
    assert_rows_match(finished_rows, stored_run.read_expected()["summary"], STORED_TOLERANCE)
    # A seed's draws depend on the processor, so the restarted chain agrees only statistically.
    *labels, checksums = restarted_draws
    *expected_labels, expected_checksums = expected["draws"][1]
    assert labels == expected_labels
    assert checksums["gini"] == pytest.approx(expected_checksums["gini"], abs=0.04)
