"""The layouts and figures that compare units, from stored runs."""

import io

import numpy as np
import polars as pl
import pytest

import incomeabc
from incomeabc.measures.summary import Quantity
from incomeabc.report.tables import build_tables
from incomeabc.results.fit import Fit
from incomeabc.results.records import FitResult
from incomeabc.results.request import SummaryRequest
from tests.report.synthetic_fits import make_diagnostics

RANKS = [0.1, 0.5, 0.9]


def read_layout(run, layout, **options):
    return pl.read_csv(
        io.BytesIO(incomeabc.summarize(run.folder, layout=layout, format="csv", **options))
    )


@pytest.fixture(scope="module")
def records():
    """A panel, and a third wave whose one record cannot be fitted."""
    rng = np.random.default_rng(1)
    first = rng.lognormal(0, 0.5, 3000)
    second = 1.2 * first**1.2 * rng.lognormal(0, 0.1, 3000)
    years = [2010] * 3000 + [2015] * 3000 + [2020]
    ids = np.r_[np.arange(3000), np.arange(3000), 0]
    return pl.DataFrame({"y": np.r_[first, second, -1.0], "year": years, "id": ids})


@pytest.fixture(scope="module")
def panel(records, tmp_path_factory):
    spec = {"data": {"income": "y", "by": ["year"], "id": "id"}, "measures": {"poverty_line": 0.7}}
    spec["sampler"] = {"method": "direct"}
    return incomeabc.fit(spec, tmp_path_factory.mktemp("panel"), data=records, quiet=True)


def test_incidence_matches_records_and_notes_assumptions(panel, records, capsys):
    result = read_layout(panel, "incidence", ranks="0.1,0.5,0.9")
    first, second = (records.filter(year=year)["y"].to_numpy() for year in (2010, 2015))
    ratios = np.append(
        np.quantile(second, RANKS) / np.quantile(first, RANKS), second.mean() / first.mean()
    )
    assert result["growth"][:4].to_numpy() == pytest.approx(ratios - 1, abs=0.01)
    assert result["annual_growth"][:4].to_numpy() == pytest.approx(ratios**0.2 - 1, abs=0.002)
    assert result.select("to", "growth", "status").row(-1) == (2020, None, "failed")
    stderr = capsys.readouterr().err
    assert "not deflated" in stderr and "share records" in stderr and "too wide" in stderr


def test_poverty_decomposition_sums_to_summary_change(panel):
    options = {"change": "year=2010", "quantities": ["poverty_gap"], "poverty_line": 0.9}
    parts = dict(
        read_layout(panel, "poverty-change", **options).select("part", "estimate").rows()[:6]
    )
    change = read_layout(panel, None, **options)["change"][0]
    assert parts["shapley_growth"] + parts["shapley_redistribution"] == pytest.approx(change)
    assert parts["growth"] < 0 < parts["redistribution"]


def test_dominance_states_its_ranks(panel):
    upper = read_layout(panel, "dominance", ranks="0.5:0.9").row(0, named=True)
    assert (upper["lowest_rank"], upper["highest_rank"], upper["pr_to_dominates"]) == (0.5, 0.9, 1)
    full_range = read_layout(panel, "dominance", ranks="0.01:0.99")
    assert full_range["pr_neither"][0] > 0.9 and full_range["pr_from_dominates"][2] > 0.9


def test_annual_rate_requires_years_and_growth_requires_scale(tmp_path, capsys):
    shares = [7.1, 12.3, 16.9, 22.9, 40.8]
    data = {"c": np.repeat(list("ABC"), 5), "s": shares * 3, "m": np.repeat([10, 20, np.nan], 5)}
    keys = {"income_share": "s", "overall_mean": "m", "by": ["c"], "n": 5000}
    run = incomeabc.fit({"data": keys}, tmp_path, data=data, quiet=True)
    result = read_layout(run, "incidence", change="c", ranks="0.5")
    assert result["growth"].to_list() == pytest.approx([1, 1, None], abs=0.01)
    assert "annual_growth" not in result.columns and "shares alone" in capsys.readouterr().err
    with pytest.raises(incomeabc.InputError, match="--change"):
        read_layout(run, "dominance")
    with pytest.raises(incomeabc.InputError, match="--poverty-line"):
        read_layout(run, "poverty-change", change="c")

    gini, fit = run.plot("measures", c="A").axes[0], run.fits[0]
    histogram, span = gini.patches
    bounds = [fit.get_estimate(f"gini_{end}_bound") for end in ("lower", "upper")]
    assert [span.get_x(), span.get_x() + span.get_width()] == pytest.approx(bounds)
    heights, edges, _ = histogram.get_data()
    assert heights @ np.diff(edges) == pytest.approx(0.99, abs=0.005)
    centre = np.average(edges[:-1] + np.diff(edges) / 2, weights=heights)
    assert centre == pytest.approx(fit.get_estimate("gini"), abs=0.001)


def test_incidence_plot_shows_annual_curve(panel):
    line = panel.plot("incidence").axes[0].lines[1]
    median = read_layout(panel, "incidence", ranks="0.5")["annual_growth"][0]
    assert np.interp(50, *line.get_data()) == pytest.approx(median)


def test_rank_ranges_include_both_endpoints():
    assert SummaryRequest.parse_options((), 0.95, None, None, "0.1:0.35:0.1").ranks == (
        0.1,
        0.2,
        0.3,
        0.35,
    )
    assert len(SummaryRequest.parse_options((), 0.95, None, None, "0.05:0.95").ranks) == 91


@pytest.mark.parametrize(
    "ranks", ["", "5:95", "0:1", "0.9:0.1", "0.9:0.1:-0.1", "0.1:0.9:0", "0.1:0.9:1e-9", "a", "nan"]
)
def test_invalid_ranks_are_rejected(ranks):
    with pytest.raises(incomeabc.InputError, match="--ranks"):
        SummaryRequest.parse_options((), 0.95, None, None, ranks)


def test_spain_agrees_with_the_records_quantiles(reference_data, tmp_path):
    def list_files(part):
        return [reference_data / f"silc/esudb{year}{part}.csv.gz" for year in ("08", "14")]

    join = {"path": list_files("d"), "left_on": ["HB010", "HB030"], "right_on": ["DB010", "DB030"]}
    data = {"path": list_files("h"), "join": [join], "by": {"year": "HB010"}}
    data |= {"income": "vhRentaa / HX240", "weight": "DB090 * HX040"}
    run = incomeabc.fit({"data": data, "sampler": {"method": "direct"}}, tmp_path, quiet=True)
    result = read_layout(run, "incidence", ranks="0.1,0.5,0.9")[:3]
    # A stored distribution is smoothed within cells of about half a percent of the people.
    gaps = result["growth"] - pl.Series([-0.184, -0.050, -0.022])
    standard_errors = (result["upper"] - result["lower"]) / 3.92
    assert (gaps.abs() < 0.2 * standard_errors).all()


def test_comparison_layouts_report_same_status():
    warned = FitResult("am", [Quantity("gini", 0.3)], make_diagnostics(["doubtful"]))
    fits = [Fit("run", "gb2", {"wave": "1"}, warned), Fit("run", "gb2", {"wave": "2"}, reason="no")]
    for layout in (None, "sensitivity", "dominance"):
        assert build_tables(fits, layout, "wave")[0].rows[0].status == "failed"


def test_prices_deflate_amounts_and_adjust_poverty_line(tmp_path, capsys):
    incomes = np.random.default_rng(1).lognormal(0, 0.5, 500)
    data = {"y": np.outer([2, 3, 4], incomes).ravel(), "year": np.repeat([2010, 2011, 2012], 500)}
    data["cpi"] = np.repeat([2, 3, np.nan], 500)
    spec = {"data": {"income": "y", "by": ["year"]}, "sampler": {"method": "direct"}}
    spec |= {"pool": {"prices": "cpi"}, "measures": {"poverty_line": 1.5}}
    run = incomeabc.fit(spec, tmp_path, data=data, quiet=True)
    assert read_layout(run, "incidence", ranks="0.5")["growth"].to_list() == pytest.approx(
        [0, 0, None]
    )
    stderr = capsys.readouterr().err
    assert "divided by" in stderr and "not deflated" not in stderr and "has no prices" in stderr
    for line, lines in ((None, (1.5, 2.25)), (1.0, (2, 3))):
        split = read_layout(run, "poverty-change", poverty_line=line)[:6]
        assert split.select("from_line", "to_line").row(0) == lines
        assert split["estimate"].to_list() == pytest.approx([0] * 6, abs=0.01)


def test_pools_are_compared_at_constant_prices(tmp_path):
    # Every real income rises by half, while one country's prices double.
    means = np.array([2.0, 4, 6, 9, 20])
    data = {"c": np.repeat(list("AABB"), 5), "year": np.repeat([2010, 2020] * 2, 5)}
    data |= {"m": np.outer([1, 3, 2, 3], means).ravel(), "cpi": np.repeat([1, 2, 1, 1], 5)}
    spec = {"data": {"mean": "m", "by": ["c", "year"], "n": 5000}}
    spec["pool"] = {"population": 1e6, "prices": "cpi", "poverty_line": 5}
    run = incomeabc.fit(spec, tmp_path, data=data, quiet=True)
    curve = read_layout(run, "incidence", pool=True, ranks="0.2,0.5,0.8")
    assert curve["growth"].to_list() == pytest.approx([0.5] * 4, abs=0.01)
    parts = dict(read_layout(run, "poverty-change", pool=True).select("part", "estimate").rows())
    assert parts["growth"] == pytest.approx(parts["change"], abs=0.005) and parts["change"] < -0.1


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", ["list", "rich", "pareto", "wealth"])
def test_each_method_supports_comparison_with_scaled_distribution(stored, name):
    before = stored(name).fits[-1].load_distribution().with_draws(100)
    after, line = before.scaled(1.5), before.quantile(0.4)
    curve = incomeabc.growth_incidence(before, after, [0.3, 0.9])
    assert curve.growth == pytest.approx(0.5) and (curve.band_lower < 0.5).all()
    for measure in ("headcount", "poverty_gap"):
        split = incomeabc.poverty_change(before, after, measure, poverty_line=line)
        assert split.growth.estimate == pytest.approx(split.change.estimate, rel=0.02)
    lorenz = incomeabc.dominance(before, after).lorenz
    assert lorenz.after == pytest.approx(lorenz.before, abs=0.05)
