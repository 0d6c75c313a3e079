import io
import json

import numpy as np
import polars as pl
import pytest
from scipy.special import ndtr, ndtri

import incomeabc
from incomeabc.data.sources.wid import read_wid
from incomeabc.distributions.ensemble import SampledEnsemble
from incomeabc.distributions.fitted import FittedDistribution
from incomeabc.distributions.tabulated import TabulatedDraws

SIGMA = 0.8


def make_distribution(draws):
    return FittedDistribution(lambda: SampledEnsemble(draws))


def fit_lognormal_deciles(directory, by=("country", "year"), scale=True, **sections):
    shares = np.diff(ndtr(ndtri(np.arange(11) / 10) - SIGMA))
    rows = [
        {"country": "NA", "year": year, "share": share, "mean": mean}
        for year, mean in ((2010, 100.0), (2020, 300.0))
        for share in shares
    ]
    pl.DataFrame(rows).write_csv(directory / "deciles.csv")
    data = {"path": str(directory / "deciles.csv"), "by": list(by), "income_share": "share"}
    data |= {"overall_mean": "mean", "n": 5000} if scale else {}
    return incomeabc.fit({"data": data, **sections}, out=directory / "run", jobs=1, quiet=True)


def test_pareto_matches_closed_forms_at_all_127_ranks():
    alphas = np.array([1.8, 2.0, 2.2])
    pareto = TabulatedDraws([0.0, 1e-15], [10.0, 10.0], tail_index=alphas)
    table = make_distribution(pareto).percentiles(interval=True)
    ranks, alphas = table["rank"].to_numpy(), alphas[:, None]
    assert ranks.size == 127
    assert ranks[[1, 99, 100, 108, 117, 126]].tolist() == [
        0.01,
        0.99,
        0.991,
        0.999,
        0.9999,
        0.99999,
    ]
    thresholds, ratios = 10 * (1 - ranks) ** (-1 / alphas), alphas / (alphas - 1)
    tops = (1 - ranks) ** (1 - 1 / alphas)
    shares = -np.diff(tops, append=0.0)
    expected = {
        "threshold": thresholds,
        "top_mean": ratios * thresholds,
        "bracket_mean": 10 * ratios * shares / np.diff(ranks, append=1.0),
        "top_share": tops,
        "bracket_share": shares,
        "inverted_pareto": np.where(ranks > 0, ratios, np.nan),
    }
    for name, draws in expected.items():
        np.testing.assert_allclose(table[name].to_numpy(), draws.mean(axis=0), rtol=1e-7)
    bounds = table.select("inverted_pareto_lower", "inverted_pareto_upper").row(-1)
    assert 2.2 / 1.2 - 1e-6 < bounds[0] < 2 < bounds[1] < 1.8 / 0.8 + 1e-6


def test_zeros_and_losses_have_no_pareto_coefficient_and_top_shares_above_one():
    table = make_distribution(TabulatedDraws([0, 0.1, 0.3, 1], [-2.0, 0, 0, 2])).percentiles()
    assert table["inverted_pareto"].is_null().to_list() == [True] * 31 + [False] * 96
    assert table["top_share"][20] == pytest.approx(0.7 / 0.6)
    assert table["bracket_mean"][0] == pytest.approx(-1.9)


def test_lognormal_percentile_layout_matches_closed_forms(tmp_path):
    exact = {"model": {"distribution": "lognormal"}, "sampler": {"method": "qml"}}
    fit_lognormal_deciles(tmp_path, **exact)
    content = incomeabc.summarize(
        tmp_path / "run", layout="percentiles", format="json", only={"year": "2010"}
    )
    table = pl.DataFrame(json.loads(content))[1:]
    z = ndtri(table["rank"].to_numpy())
    thresholds, tops = 100 * np.exp(SIGMA * z - SIGMA**2 / 2), ndtr(SIGMA - z)
    np.testing.assert_allclose(table["threshold"], thresholds, rtol=0.005)
    np.testing.assert_allclose(table["top_share"], tops, rtol=0.005)
    np.testing.assert_allclose(table["inverted_pareto"], 100 * tops / ndtr(-z) / thresholds, 0.005)
    lower, upper = table["top_share_lower", "top_share_upper"].to_numpy().T
    assert ((lower < tops) & (tops < upper)).all()
    assert table["percentile"][-2:].to_list() == ["p99.998p99.999", "p99.999p100"]


def test_wid_layout_round_trips_through_fit(tmp_path):
    run, file = fit_lognormal_deciles(tmp_path), tmp_path / "wid.csv"
    incomeabc.summarize(tmp_path / "run", layout="wid", output=file)
    assert file.read_text().startswith("country;variable;percentile;year;value;age;pop;lower;upper")
    values = {row[:4]: row[4] for row in read_wid(file).iter_rows()}
    assert len(values) == 2 * (3 * 253 + 126)
    assert values["NA", "aincom", "p0p100", 2020] == pytest.approx(300)
    assert values["NA", "sincom", "p90p100", 2010] == pytest.approx(ndtr(SIGMA - ndtri(0.9)))
    spec = {"data": {"path": str(file), "source": "wid"}}
    refit = incomeabc.fit(spec, out=tmp_path / "again", jobs=1, quiet=True)
    for name in ("mean", "gini", "top1_share"):
        first, second = (
            source_run.distribution(year=2020).measure(name) for source_run in (run, refit)
        )
        assert second == pytest.approx(first, rel=1e-3)


def test_wid_layout_separates_models_and_omits_amounts_for_share_fits(tmp_path):
    fit_lognormal_deciles(tmp_path, ["year"], False, model={"distribution": ["gb2", "dagum"]})
    content = incomeabc.summarize(tmp_path / "run", layout="wid", format="csv")
    table = pl.read_csv(io.BytesIO(content), separator=";")
    assert {"gb2", "dagum"} <= set(table["country"])
    assert set(table["variable"]) == {"sincom", "bincom"}
    assert not table.select("country", "variable", "percentile", "year").is_duplicated().any()
