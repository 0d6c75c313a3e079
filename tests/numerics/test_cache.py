"""Kernel cache tests. Each runs a copy of the `numerics` package in new processes."""

import os
import shutil
import subprocess
import sys

import pytest

from incomeabc.numerics import cache

CALLEE = """from incomeabc.numerics.jit import inner
@inner
def answer():
    return {}
"""
CALLER = """from incomeabc.callee import answer
from incomeabc.numerics.jit import kernel
@kernel
def ask():
    return answer()
"""
CALL_KERNEL = "from incomeabc.caller import ask; print(ask())"
UPGRADE = (
    f"import time; time.sleep(0.05); open('incomeabc/callee.py', 'w').write({CALLEE.format(22)!r})"
)


@pytest.fixture
def start(tmp_path, project):
    package = tmp_path / "incomeabc"
    shutil.copytree(project / "incomeabc" / "numerics", package / "numerics")
    for name in ("__init__.py", "errors.py", "version.py"):
        shutil.copy(project / "incomeabc" / name, package)
    (package / "caller.py").write_text(CALLER)
    (package / "callee.py").write_text(CALLEE.format(1))
    (tmp_path / "tmp").mkdir()

    def run(directory=tmp_path / "cache", copies=1, program=CALL_KERNEL):
        environment = {"INCOMEABC_CACHE_DIR": str(directory), "TMPDIR": str(tmp_path / "tmp")}
        command = [sys.executable, "-B", "-c", program]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        processes = [
            subprocess.Popen(command, cwd=tmp_path, env=os.environ | environment, **pipes)
            for _ in range(copies)
        ]
        outputs = [process.communicate() for process in processes]
        return {out.strip() for out, _ in outputs}, any("Compiling" in err for _, err in outputs)

    return run


def test_cache_handles_concurrency_corruption_and_upgrade(start, tmp_path):
    assert start(copies=3) == ({"1"}, True)
    assert start() == ({"1"}, False)
    for entry in (tmp_path / "cache").iterdir():
        entry.write_bytes(entry.read_bytes()[:-100])
    assert start() == ({"1"}, True)
    (tmp_path / "incomeabc" / "callee.py").write_text(CALLEE.format(2))
    assert start() == ({"2"}, True)


def test_unwritable_cache_falls_back_to_private_directory(start, tmp_path):
    # Not even root can create a directory under a regular file.
    (tmp_path / "home").touch()
    assert start(tmp_path / "home" / "cache") == ({"1"}, True)
    assert start(tmp_path / "home" / "cache") == ({"1"}, False)
    (fallback,) = (tmp_path / "tmp").iterdir()
    fallback.chmod(0o777)
    assert start(tmp_path / "home" / "cache") == ({"1"}, True)


@pytest.mark.parametrize("imported", ["callee", "caller"])
def test_upgrade_during_job_leaves_no_stale_entry(start, imported):
    assert start(program=f"import incomeabc.{imported}; {UPGRADE}; {CALL_KERNEL}")[0] == {"1"}
    assert start()[0] == {"22"}


def test_a_constant_changed_before_its_kernel_is_imported_leaves_no_stale_entry(start, tmp_path):
    (tmp_path / "incomeabc" / "limits.py").write_text("LIMIT = 1")
    uses_limit = "from incomeabc.limits import LIMIT\n" + CALLEE.format("LIMIT")
    (tmp_path / "incomeabc" / "callee.py").write_text(uses_limit)
    edit = "import time; time.sleep(0.05); open('incomeabc/limits.py', 'w').write('LIMIT = 22')"
    assert start(program=f"import incomeabc.limits; {edit}; {CALL_KERNEL}")[0] == {"1"}
    assert start()[0] == {"22"}


@pytest.mark.parametrize(
    "statement",
    [
        "from incomeabc.inner.limits import LIMIT",
        "from incomeabc.inner import limits as bounds",
        "from incomeabc.inner import (  # (see below)\n    other,\n    limits,\n)",
        "from incomeabc.inner import other, \\\n    limits",
        "lazy from incomeabc.inner.limits import LIMIT",
        "import incomeabc.inner.limits",
        "import math, incomeabc.inner.limits as bounds",
        "import math; from incomeabc.inner import limits",
        "if True:\n    from incomeabc.inner.limits import LIMIT",
        "from . import limits",
        "from .limits import LIMIT",
        "from ..inner.limits import LIMIT",
    ],
)
def test_import_scan_finds_every_import_form(statement, tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "_PACKAGE", tmp_path / "incomeabc")
    directory = tmp_path / "incomeabc" / "inner"
    directory.mkdir(parents=True)
    for name in ("limits.py", "unused.py"):
        (directory / name).touch()
    (directory / "kernels.py").write_text(statement)
    assert cache._scan_source(directory / "kernels.py")[1] == {directory / "limits.py"}
