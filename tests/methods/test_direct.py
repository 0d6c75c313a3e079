"""`method: direct`, and the rows that all methods for records share with it."""

import subprocess
import sys

import numpy as np
import polars as pl
import pytest

import incomeabc
from incomeabc.report.tables import render_tables
from tests.surveys import (
    compute_concentration,
    compute_jackknife,
    compute_jackknife_weights,
    fit_survey,
    get_estimate_and_sd,
    simulate_clustered_survey,
)

FRAME = simulate_clustered_survey(clusters=60)
FISK = {"model": {"distribution": "fisk"}}


def make_imputations(frame, count=4):
    rng = np.random.default_rng(8)
    noise = rng.lognormal(0, 0.2, (count, frame.height)) * rng.lognormal(0, 0.08, (count, 1))
    return [frame.with_columns(y=pl.col("y") * factors, m=k + 1) for k, factors in enumerate(noise)]


def test_rubin_rules_with_replicates():
    replicates = {f"r{k}": weight for k, weight in enumerate(compute_jackknife_weights(FRAME))}
    copies = make_imputations(FRAME.with_columns(**replicates))
    incomes = [copy["y"].to_numpy() for copy in copies]
    ginis, errors = np.transpose(
        [compute_jackknife(FRAME, lambda w, y=y: compute_concentration(y, y, w)) for y in incomes]
    )
    run = fit_survey(
        pl.concat(copies), imputation="m", replicates={"columns": "r*", "method": "jk1"}
    )
    error = np.sqrt(np.mean(errors**2) + 1.25 * ginis.var(ddof=1))
    assert (
        get_estimate_and_sd(run, "gini")
        == get_estimate_and_sd(run, "sample_gini")
        == pytest.approx((ginis.mean(), error))
    )


@pytest.mark.parametrize(
    ("sections", "method", "prefix"),
    [
        ({}, "auto", ""),
        ({"model": {"distribution": ["fisk", "dagum"]}}, "auto", ""),
        (FISK, "qml", "sample_"),
    ],
)
def test_all_methods_give_identical_decompositions(sections, method, prefix):
    keys = {"cluster": "psu", "subgroups": "region"}
    direct, other = fit_survey(FRAME, **keys), fit_survey(FRAME, sections, method, **keys)
    for name, subgroup in (("theil_between", None), ("arpr", "region=south")):
        rows = other.summary().filter(
            pl.col("subgroup").eq_missing(subgroup), quantity=prefix + name
        )
        assert rows.select("estimate", "sd").rows() == [
            get_estimate_and_sd(direct, name, subgroup)
        ] * len(other.fits)
    text = other.render().decode()
    assert "sample" in text and "region=south" in text and "between" in text


def test_each_decomposition_has_table_and_plot():
    run = fit_survey(FRAME, subgroups="region", sources=["wage", "transfer"], income_before="wage")
    expected_rows = {
        "subgroups": get_estimate_and_sd(run, "gini", "region=south"),
        "poverty": get_estimate_and_sd(run, "arpr_contribution", "region=south"),
        "decomposition": get_estimate_and_sd(run, "gini_overlap"),
        "sources": get_estimate_and_sd(run, "gini_elasticity_transfer"),
        "redistribution": get_estimate_and_sd(run, "kakwani"),
    }
    for name, (estimate, _) in expected_rows.items():
        assert f"{estimate:.4f} [" in render_tables(run.fits, name, "csv").decode()
        collections = [lines for axes in run.plot(name).axes for lines in axes.collections]
        midpoints = [
            segment[:, 0].mean()
            for lines in collections
            for segment in lines.get_segments()
            if len(segment)
        ]
        assert np.isclose(midpoints, estimate).any()
    narrow = run.summary(["gini"], level=0.5).filter(subgroup="region=south")
    assert narrow["upper"][0] - narrow["estimate"][0] == pytest.approx(
        0.6745 * narrow["sd"][0], rel=1e-3
    )


def test_distribution_matches_survey_and_rejects_shares_under_rank_by():
    d = fit_survey(FRAME, rank_by="wage").distribution()
    weight = FRAME["w"].to_numpy()
    assert d.cdf(20_000) == pytest.approx(
        np.average(FRAME["y"] <= 20_000, weights=weight), abs=0.01
    )
    with pytest.raises(incomeabc.InputError, match="records are needed"):
        d.measure("top20_share")


def test_direct_method_does_not_import_numba(tmp_path):
    FRAME.write_csv(tmp_path / "survey.csv")
    spec = {"data": {"path": "survey.csv", "income": "y", "subgroups": "region"}}
    spec["sampler"] = {"method": "direct"}
    code = f"import sys, incomeabc; run = incomeabc.fit({spec}); run.summary(); "
    code += "print(run.exit_status(), 'numba' in sys.modules)"
    process = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True
    )
    assert process.stdout.split()[-2:] == ["0", "False"], process.stderr
