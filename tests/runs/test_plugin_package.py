"""A third-party plugin package, discovered through its entry point by the CLI and its workers."""

import io
import os
import subprocess
import sys

import numpy as np
import polars as pl
import pytest

import incomeabc
from incomeabc.spec import plugins

MODULE = """
import incomeabc

def lomax(rank, alpha, b):
    return b * ((1 - rank) ** (-1 / alpha) - 1)

incomeabc.register_family(
    "lomax", lomax, scale="b", priors={"alpha": "lognormal(1.2, 0.7)", "b": "lognormal(1, 1.5)"}
)
"""
SPEC = """
data: {path: incomes.csv, income: y, by: [area]}
model: {distribution: [lomax, weibull]}
sampler: {method: qml}
"""


def test_a_family_from_an_installed_package(tmp_path, project):
    site = tmp_path / "site"
    (site / "own-1.dist-info").mkdir(parents=True)
    (site / "own-1.dist-info/METADATA").write_text("Name: own\nVersion: 1\n")
    (site / "own-1.dist-info/entry_points.txt").write_text("[incomeabc.plugins]\nown = own_models")
    (site / "own_models.py").write_text(MODULE)
    incomes = 1000 * np.random.default_rng(1).pareto(4.0, 8000)
    pl.DataFrame({"y": incomes, "area": ["A", "B"] * 4000}).write_csv(tmp_path / "incomes.csv")
    (tmp_path / "spec.yaml").write_text(SPEC)

    def run_command(*arguments, path=(site, project)):
        env = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, path))}
        call = [sys.executable, "-B", "-m", "incomeabc", *arguments]
        return subprocess.run(call, cwd=tmp_path, env=env, capture_output=True, text=True)

    fitted = run_command("fit", "spec.yaml", "--out", "run", "--jobs", "2")
    assert fitted.returncode == 0, fitted.stderr
    assert "plugin" not in fitted.stderr

    opened = run_command("summarize", "run", "--layout", "tidy", "--format", "csv", path=[project])
    assert "`distribution: lomax`, from own_models, is missing" in opened.stderr
    rows = pl.read_csv(io.StringIO(opened.stdout)).filter(model="lomax")
    ginis = rows.filter(quantity="gini")
    assert ginis.height == 2 and ((ginis["estimate"] - 4 / 7).abs() < 3.5 * ginis["sd"]).all()
    assert rows.filter(quantity="rank")["estimate"].to_list() == [1, 1]

    (site / "own_models.py").write_text(MODULE.replace("return b *", "return 2 * b *"))
    refit = run_command("fit", "spec.yaml", "--out", "run")
    assert refit.returncode == 2 and "plugin.distribution.lomax" in refit.stderr

    (site / "own_models.py").write_text("1 / 0")
    broken = run_command("check", "spec.yaml")
    assert broken.returncode == 2 and "own_models.py" in broken.stderr
    assert "ZeroDivisionError" in broken.stderr


def test_mechanism_registered_in_script_is_available_to_workers(tmp_path, monkeypatch):
    monkeypatch.setattr(plugins, "_registered", {})

    def compute_response(income, rank, drop):
        if income.max() > 1e30:
            raise OverflowError("too rich for me")
        return 1 - drop * rank**8

    incomeabc.register_nonresponse("fading", compute_response, priors={"drop": "beta(2, 2)"})
    rng = np.random.default_rng(2)
    incomes = np.sort(rng.lognormal(9, 0.6, 20_000))
    incomes = incomes[rng.random(20_000) < 1 - 0.8 * np.linspace(0, 1, 20_000) ** 8]
    frame = {"y": np.r_[incomes, 1e25 * incomes], "area": np.repeat(["A", "B"], incomes.size)}
    spec = {
        "data": {"income": "y", "by": ["area"], "groups": 20},
        "model": {"distribution": "lognormal", "nonresponse": "fading"},
        "priors": {"drop": 0.8},
        "sampler": {"method": "qml"},
    }
    run = incomeabc.fit(spec, tmp_path, data=frame, jobs=2, quiet=True)
    sigma = run.summary().filter(quantity="sigma").row(0, named=True)
    assert np.log(incomes).std() < 0.57 and sigma["estimate"] == pytest.approx(0.6, abs=0.012)
    (failed,) = run.failed
    assert (
        "in compute_response" in failed.reason and "OverflowError: too rich for me" in failed.reason
    )
