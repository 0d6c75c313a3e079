import subprocess
import sys
from pathlib import Path

import pytest
from typer.testing import CliRunner

import incomeabc
from incomeabc.cli import app
from incomeabc.numerics import cache

STALE_ENTRY = f"incomeabc.models.compiled_model.prepare-{'0' * 24}.bin"


def test_compile_reaches_every_kernel():
    """If this names a kernel, add a fit that calls it to `runs/compiling.py`."""
    program = Path(__file__).with_name("list_unreached_kernels.py")
    process = subprocess.run([sys.executable, program], capture_output=True, text=True)
    assert process.returncode == 0, process.stderr
    reached, *missed = process.stdout.split()
    assert int(reached) > 100
    assert missed == []


@pytest.fixture
def records(tmp_path, monkeypatch):
    """A spec that needs no kernel, so that nothing is compiled into these tests' caches."""
    monkeypatch.setattr("incomeabc.runs.compiling._run_queries", lambda run: None)
    (tmp_path / "records.csv").write_text("y\n" + "\n".join(map(str, range(1, 50))))
    spec = tmp_path / "spec.yaml"
    spec.write_text("data: {path: records.csv, income: y}\nsampler: {method: direct}")
    return spec


def test_compile_prints_cache_directory_and_prunes_only_with_flag(records, tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "get_directories", lambda: (tmp_path,))
    (tmp_path / STALE_ENTRY).touch()
    stderr = CliRunner().invoke(app, ["compile", str(records)]).stderr
    assert str(tmp_path) in stderr and (tmp_path / STALE_ENTRY).exists()
    stderr = CliRunner().invoke(app, ["compile", str(records), "--prune"]).stderr
    assert "Removed 1 unused file." in stderr
    assert sorted(path.name for path in tmp_path.iterdir()) == ["records.csv", "spec.yaml"]


def test_a_cache_that_cannot_be_written_is_reported(records, tmp_path, monkeypatch):
    blocked = records / "cache"  # not even root can create a directory under a regular file
    monkeypatch.setattr(cache, "get_directories", lambda: (blocked, tmp_path))
    compiled = incomeabc.compile_kernels(records)
    assert compiled.folder == tmp_path and "temporary directory" in compiled.warnings[0]
    monkeypatch.setattr(cache, "get_directories", lambda: (blocked,))
    with pytest.raises(incomeabc.IncomeabcError, match="cannot be written"):
        incomeabc.compile_kernels(records)


def test_a_spec_with_no_unit_to_fit_is_reported(records):
    (warning,) = incomeabc.compile_kernels(records, set=["data.weight=-y"]).warnings
    assert "no unit can be fitted" in warning
