import numpy as np
import pytest
from scipy import stats

from incomeabc.measures.catalogue import (
    collect_required_integrals,
    evaluate_measures,
    select_measures,
)
from incomeabc.measures.sample import Sample
from incomeabc.measures.summary import (
    Intervals,
    MedianQuantity,
    build_normal_quantity,
    format_missing_note,
    get_valid_range,
    has_normal_interval,
    is_about_draws,
    summarize_draws,
    summarize_independent,
)
from incomeabc.numerics.diagnostics import estimate_pareto_k


@pytest.mark.parametrize(
    ("distribution", "centre"),
    [
        (stats.pareto(1.0), "median"),
        (stats.cauchy(5.0), "median"),
        (stats.gamma(2.0), "mean"),
        (stats.lognorm(0.5), "mean"),
        (stats.lognorm(0.8, loc=100), "mean"),
    ],
)
@pytest.mark.parametrize("size", [500, 20_000])
def test_only_heavy_tails_give_a_median(distribution, centre, size):
    for seed in range(20):
        draws = distribution.rvs(size, seed)[None]
        row = summarize_draws("x", draws, independent=True)
        assert row.estimate == pytest.approx(getattr(np, centre)(draws), rel=5 / size)


def test_median_uses_weights():
    draws = np.geomspace(1, 1e6, 20_000)
    row = summarize_draws("mean", draws[None], weights=1 / draws)  # a Pareto with α = 1
    assert row.estimate == pytest.approx(2, rel=1e-3)


def test_mean_outside_interval_becomes_median_except_for_probabilities():
    draws = np.append(np.zeros(970), np.ones(30))[None]
    assert summarize_draws("delta", 0.4 * draws, independent=True).estimate == 0
    assert summarize_draws("pr_misreporting", draws, independent=True).estimate == 0.03


def test_clipped_interval_is_recognized_as_normal():
    row = build_normal_quantity("headcount", 0.4, 0.5)
    assert (row.lower, row.upper) == (0, 1) and has_normal_interval(row)
    assert not has_normal_interval(row._replace(upper=0.9))


@pytest.mark.parametrize("shift", [0.0, -0.3])
def test_sample_measures_lie_in_valid_ranges(shift):
    extra = ["deciles", "lorenz_0.3", "ge_2", "p10_p50", "quantile_0.1"]
    measures, rng = select_measures(extra, has_line=True), np.random.default_rng(1)
    for sigma in (1e-3, 0.3, 1.0, 4.0):
        sample = Sample(np.sort(rng.lognormal(0, sigma, 200)) + shift, np.ones(200))
        for name, value in evaluate_measures(
            measures, sample.compute_integrals(collect_required_integrals(measures), 0.8)
        ).items():
            lower, upper = get_valid_range(name, losses=shift < 0)
            assert np.isnan(value) or lower - 1e-12 <= value <= upper + 1e-12, name


@pytest.mark.parametrize("shape", [0.2, 0.9])
def test_pareto_k_finds_a_known_tail(shape):
    ratios = stats.genpareto.rvs(shape, size=100_000, random_state=1)
    assert estimate_pareto_k(np.append(np.log(ratios), -np.inf)) == pytest.approx(shape, abs=0.15)


@pytest.mark.parametrize("intervals", [Intervals(), Intervals(0.8, "equal-tailed")])
def test_batch_summary_matches_equal_weight_summary(intervals):
    rng = np.random.default_rng(5)
    draws = np.array([rng.gamma(3, size=501), rng.pareto(0.8, 501), np.full(501, 2.0)])
    names = ["theil", "mean", "median"]
    batch_rows = summarize_independent(names, draws, intervals, [None] * 3)
    assert [isinstance(row, MedianQuantity) for row in batch_rows] == [False, True, False]
    for name, values, row in zip(names, draws, batch_rows, strict=True):
        assert row == pytest.approx(summarize_draws(name, values[None], np.ones(501), intervals))


@pytest.mark.parametrize(
    ("name", "kind"),
    [("p90_p10", "percentile_ratio"), ("palma", "share_ratio"), ("mld", "integral")],
)
@pytest.mark.parametrize(("share", "frequency"), [(1.0, ""), (0.2, "_often"), (0.001, "_rarely")])
def test_missing_note_has_code_and_quantity(name, kind, share, frequency):
    note = format_missing_note(name, share)
    assert (note.code, note.quantities) == (f"measures.{kind}{frequency}_undefined", (name,))
    assert note.startswith(f"{name} does not exist") and is_about_draws(note)
