import os
import subprocess
import sys
import zipfile

import pytest
import yaml

import incomeabc


def test_wheel_from_sdist_contains_examples_and_template(project, tmp_path):
    pytest.importorskip("hatchling")
    build = [sys.executable, "-m", "build", "--no-isolation", "--outdir", tmp_path, project]
    subprocess.run(build, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
    assert (tmp_path / "site/incomeabc/report/templates/page.html").is_file()
    assert "MIT License" in next(tmp_path.glob("site/*.dist-info/licenses/LICENSE")).read_text()
    assert (tmp_path / "site/incomeabc/bundled").is_dir()
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    command = [sys.executable, "-m", "incomeabc", "examples", "out"]
    subprocess.run(command, cwd=tmp_path, env=environment, check=True, capture_output=True)
    for original in [*project.glob("configs/*"), *project.glob("data_samples/*.*")]:
        copy = tmp_path / "out" / original.relative_to(project)
        assert copy.read_bytes() == original.read_bytes()


def test_copied_examples_run_and_overwrite_edits_only_with_force(tmp_path):
    incomeabc.examples(tmp_path)
    spec, data = tmp_path / "configs/deciles.yaml", tmp_path / "data_samples/synthetic_silc.csv.gz"
    assert incomeabc.check(spec).ok and spec in incomeabc.examples(tmp_path)
    spec.write_text("mine")
    data.unlink()
    with pytest.raises(incomeabc.InputError, match=r"deciles\.yaml.*--force"):
        incomeabc.examples(tmp_path)
    assert spec.read_text() == "mine" and not data.exists()
    incomeabc.examples(tmp_path, force=True)
    assert incomeabc.check(spec).ok and data.exists()


def test_the_citation_names_this_version(project):
    assert (
        yaml.safe_load((project / "CITATION.cff").read_text())["version"] == incomeabc.__version__
    )


def test_the_shell_completes_layouts(project):
    completion_variables = {"COMP_WORDS": "incomeabc summarize --layout pareto-", "COMP_CWORD": "3"}
    env = os.environ | completion_variables | {"_INCOMEABC_COMPLETE": "complete_bash"}
    completions = subprocess.check_output([sys.executable, "-m", "incomeabc"], cwd=project, env=env)
    assert completions.split() == [f"pareto-table{number}".encode() for number in (1, 2, 3, 4)]
