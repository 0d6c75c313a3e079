import numpy as np
import pytest
from scipy import stats

from incomeabc.errors import InputError
from incomeabc.measures.summary import Quantity, build_normal_quantity
from incomeabc.report.layouts.changes import tabulate_changes
from incomeabc.report.tables import apply_request
from incomeabc.results.fit import Fit
from incomeabc.results.request import SummaryRequest
from tests.report.synthetic_fits import make_fit

RANKS = (np.arange(20_000) + 0.5) / 20_000
NUMERIC_COLUMNS = ["change", "sd", "lower", "upper", "pr_rise"]


def make_normal_fit(estimate, sd=0.01, *extra_rows, **key):
    return make_fit([build_normal_quantity("gini", estimate, sd), *extra_rows], **key)


@pytest.mark.parametrize("draw_flags", [(True, True), (True, False), (False, False)])
def test_normal_difference_is_independent_of_draw_order(draw_flags):
    fits = [
        make_fit(draws={"gini": stats.norm.ppf(RANKS, mean, sd)}, wave=wave)
        if has_draws
        else make_normal_fit(mean, sd, wave=wave)
        for has_draws, (wave, mean, sd) in zip(
            draw_flags, [("1", 0.3, 0.03), ("2", 0.35, 0.04)], strict=True
        )
    ]
    table = tabulate_changes(
        apply_request(fits, SummaryRequest(level=0.9, interval="equal-tailed")), "wave"
    )
    exact = (0.05, 0.05, *stats.norm.interval(0.9, 0.05, 0.05), stats.norm.cdf(1))
    # Three Monte Carlo errors of a 5% quantile from 100,000 pairs.
    assert table.frame().select(NUMERIC_COLUMNS).row(0) == pytest.approx(exact, abs=1e-3)
    assert "independent" in table.notes[0] and "90%" in table.title


def test_change_uses_draw_weights():
    # With densities 1 and 2x on [0, 1], the second is larger with probability 2/3.
    uniform = make_fit(draws={"gini": RANKS}, wave="1")
    weighted = make_fit(draws={"gini": RANKS, "weight": RANKS}, wave="2")
    actual = (
        tabulate_changes([uniform, weighted], "wave").frame().select("change", "pr_rise").row(0)
    )
    assert actual == pytest.approx((1 / 6, 2 / 3), abs=1e-4)


def test_waves_follow_in_numerical_order_within_each_country():
    fits = [
        make_normal_fit(0.3 + int(wave) * slope, country=country, wave=wave)
        for country, slope in (("A", 0.01), ("B", -0.01))
        for wave in ("10", "2", "9")
    ]
    steps = tabulate_changes(fits, "wave").frame()
    assert steps.select("country", "from", "to").rows()[:2] == [("A", "2", "9"), ("A", "9", "10")]
    assert steps["change"].to_list() == pytest.approx([0.07, 0.01, -0.07, -0.01])
    assert tabulate_changes(fits, "wave=9").frame()["change"][:2].to_list() == pytest.approx(
        [-0.07, 0.01]
    )
    assert tabulate_changes(fits, "country").frame()["wave"].to_list() == ["10", "2", "9"]
    with pytest.raises(InputError, match="no unit has wave=3"):
        tabulate_changes(fits, "wave=3")


def test_waves_pair_across_runs_unless_runs_overlap():
    disjoint = [make_normal_fit(0.3, run="x", wave="1"), make_normal_fit(0.4, run="y", wave="2")]
    assert tabulate_changes(disjoint, "wave").frame()["run"].to_list() == ["x to y"]
    overlapping = [
        *disjoint,
        make_normal_fit(0.5, run="x", wave="2"),
        make_normal_fit(0.1, run="y", wave="1"),
    ]
    assert tabulate_changes(overlapping, "wave").frame()["change"].to_list() == pytest.approx(
        [0.2, 0.3]
    )


def test_interval_is_omitted_without_independent_errors():
    failed = Fit("run", "gb2", {"wave": "3"}, reason="too few")
    exact = make_fit([Quantity("gini", 0.5)], wave="2")
    actual = tabulate_changes([make_normal_fit(0.3, wave="1"), exact, failed], "wave").frame()
    assert actual.select(*NUMERIC_COLUMNS, "status").rows() == [
        (0.2, None, None, None, None, "ok"),
        (None, None, None, None, None, "failed"),
    ]
    same_data = [make_normal_fit(0.3, 0.01, Quantity("sample_mean", 7.0), run=run) for run in "xy"]
    table = tabulate_changes(same_data, "run")
    assert table.frame()["sd"][0] is None and "not independent" in table.notes[-1]
