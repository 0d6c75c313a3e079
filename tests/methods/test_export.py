"""Corrected records keep their other columns, and are raked back to the survey's margins."""

import json

import numpy as np
import polars as pl
import pytest
from scipy import sparse

import incomeabc
from incomeabc.measures.catalogue import parse_measure
from incomeabc.methods.common.export import build_sorted_sample, rake_weights
from tests.methods.test_anchored import FAST_SAMPLER, LPU, N, simulate_survey

MEASURES = [parse_measure(name) for name in ("gini", "mean", "top1_share", "top10_share")]
FIXED_PRIORS = {"p_bar": 0.8, "delta": 0.25, "t": 0.99}
PARAMETRIC_SPEC = {
    "sampler": {"method": "qml"},
    "model": {"distribution": "fisk", "misreporting": "lpu", "nonresponse": "income-proportional"},
    "priors": {"p_bar": 0.8, "delta": 0.25},
}


@pytest.fixture
def households():
    rng = np.random.default_rng(5)
    income = rng.permutation(simulate_survey("lpu").income)
    is_urban = rng.random(N) < income / (income + np.median(income))
    return pl.DataFrame(
        {
            "home": [f"{k:05}" for k in range(N)],
            "y": income,
            "w": rng.uniform(50, 150, N),
            "area": np.where(is_urban, "city", "country"),
            "size": rng.poisson(1 + is_urban) + 1,
            "weight": rng.normal(70, 10, N),
        }
    )


def fit_and_export(directory, frame, data=(), measures=(), **extra_sections):
    spec = {"model": LPU, "priors": FIXED_PRIORS, "sampler": FAST_SAMPLER} | extra_sections
    spec["data"] = {"income": "y", "weight": "w", **dict(data)}
    spec["measures"] = {"corrected_microdata": True, **dict(measures)}
    (result,) = incomeabc.fit(spec, directory, data=frame, jobs=1, quiet=True).fits
    files = sorted((directory / "exports").rglob("*.parquet"))
    return result, pl.concat(map(pl.read_parquet, files)) if files else None


def test_raking_agrees_with_iterative_proportional_fitting():
    cells, rows, columns = np.arange(1.0, 7).reshape(2, 3), np.array([12, 9]), np.array([3, 8, 10])
    variables = np.c_[np.repeat(np.eye(2), 3, axis=0), np.tile(np.eye(3), (2, 1))]
    result = rake_weights(cells.ravel(), sparse.csr_array(variables), np.r_[rows, columns])
    for _ in range(200):
        cells = cells * (rows / cells.sum(axis=1))[:, None]
        cells = cells * columns / cells.sum(axis=0)
    np.testing.assert_allclose(result, cells.ravel(), rtol=1e-7)
    assert (
        rake_weights(cells.ravel(), sparse.csr_array(variables), np.r_[rows, 2 * columns]) is None
    )


def test_columns_stay_aligned_through_stacks_joins_and_filters(households, tmp_path):
    for index, part in enumerate(households.drop("area").iter_slices(N // 2)):
        part.write_csv(tmp_path / f"part{index}.csv")
    households.select("home", "area", size=-pl.col("size")).reverse()[5:].write_csv(
        tmp_path / "j.csv"
    )
    join = [{"path": tmp_path / "j.csv", "on": "home", "unmatched": "drop"}]
    data = {"path": str(tmp_path / "part*.csv"), "join": join, "filter": "area = 'city'"}
    data["missing"] = [3]  # must not be applied to passthrough columns
    _, records = fit_and_export(tmp_path / "run", None, data)
    original, added = records.partition_by("added")
    expected = (
        households[:-5]
        .filter(pl.col("area") == "city")
        .rename({"weight": "weight_source"})
        .sort("y")
    )
    assert original.select(expected.columns).equals(expected)
    assert (original["y"] == original["income"]).all() and (
        original["size"] == -original["size_right"]
    ).all()
    richest = expected.tail(max(added.height, 20))
    assert added["income"].is_null().all() and added["home"].n_unique() > 5
    assert added.join(richest, on=expected.columns, how="anti").is_empty()


@pytest.mark.parametrize("columns", [["area"], []])
def test_only_the_chosen_columns_are_kept(households, columns, tmp_path):
    _, records = fit_and_export(
        tmp_path, households, {"id": "home"}, {"corrected_columns": columns}
    )
    assert set(records.columns) & set(households.columns) == {"home", "weight", *columns}


@pytest.mark.parametrize("extra_sections", [{}, PARAMETRIC_SPEC])
def test_raking_matches_margins_and_preserves_distribution(households, extra_sections, tmp_path):
    measures = {"corrected_margins": ["area", "size > 2"], "corrected_totals": "size"}
    _, records = fit_and_export(tmp_path, households, measures=measures, **extra_sections)
    for value in (pl.lit(1), pl.col("area") == "city", pl.col("size") > 2, pl.col("size")):
        expected = households.select((value * pl.col("w")).sum()).item()
        assert records.select((value * pl.col("corrected_weight")).sum()).item() == pytest.approx(
            expected
        )
    after, before = (
        build_sorted_sample(*records["corrected_income", name].to_numpy().T).compute_measures(
            MEASURES
        )
        for name in ("corrected_weight", "uncalibrated_weight")
    )
    assert after == pytest.approx(before, rel=2e-4)


def test_infeasible_margin_is_named(households, tmp_path):
    low = households["y"].quantile(0.3)
    result, _ = fit_and_export(
        tmp_path, households, measures={"corrected_margins": ["area", f"FLOOR(y / {low})"]}
    )
    assert "margins of FLOOR" in result.reason and "area" not in result.reason


def test_all_survey_imputations_are_exported(households, tmp_path):
    copies = [households.with_columns(pl.col("y") * m, m=m) for m in (1, 2)]
    _, records = fit_and_export(tmp_path, pl.concat(copies), {"imputation": "m", "id": "home"})
    original = records.filter(~pl.col("added"))
    assert original.height == 2 * N and (original["y"] == original["income"]).all()
    assert (records["imputation"].cast(int) == records["m"]).all()


def test_changed_passthrough_column_blocks_resume_unless_untracked(households, tmp_path):
    fit_and_export(tmp_path, households)
    with pytest.raises(incomeabc.InputError, match="carried"):
        fit_and_export(tmp_path, households.with_columns(size=1))
    manifest = json.loads((tmp_path / "manifest.json").read_text())
    (unit,) = manifest["units"]
    unit["data"] = {k: v for k, v in unit["data"].items() if not k.startswith("carried")}
    (tmp_path / "manifest.json").write_text(json.dumps(manifest))
    assert fit_and_export(tmp_path, households)[0].get_estimate("gini")
