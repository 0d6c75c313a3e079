"""Flexible margins with external statistics and rich lists."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from incomeabc.data.types import RichList
from tests.censored_surveys import fit_unit, get_rows_by_name, load_survey
from tests.methods import test_censored_flexible as fast_tests
from tests.methods.test_censored_flexible import (
    BOUNDS,
    DAGUM,
    INCOME,
    SHORT_SAMPLER,
    make_survey,
)


@pytest.mark.parametrize(("name", "measure", "factor"), [("top10_share", "top10_share", 1)])
def test_external_statistic_is_matched_within_its_sd(tmp_path, name, measure, factor):
    fast_tests.test_external_statistic_is_matched_within_its_error(tmp_path, name, measure, factor)


@pytest.mark.parametrize(("factor", "has_conflict"), [(1.0, False), (1.8, True)])
def test_external_mean_conflicting_with_brackets_warns(tmp_path, factor, has_conflict):
    mean = factor * make_survey()["exact"].mean()
    external = {"mean": {"value": mean, "sd": mean / 20}}
    result = fit_unit(
        *load_survey(tmp_path, make_survey(), INCOME, sampler=SHORT_SAMPLER, outside=external)
    )[0]
    assert get_rows_by_name(result)["mean"].estimate == pytest.approx(mean, rel=0.15)
    assert (
        any("at odds with the answers, which" in warning for warning in result.warnings)
        == has_conflict
    )
    assert any("this fit's own measures alone" in note for note in result.notes)


def test_rich_list_determines_tail_weight(tmp_path):
    spec, unit = load_survey(tmp_path, make_survey(), INCOME, sampler=SHORT_SAMPLER)
    shares = []
    for index in (4.0, 2.0):
        ranks = (np.arange(100) + 0.5) / 1e7
        amounts = BOUNDS[-1] * (DAGUM.sf(BOUNDS[-1]) / ranks) ** (1 / index)
        quantities = get_rows_by_name(
            fit_unit(spec, replace(unit, rich_list=RichList(amounts, 1e7, 0.1)))[0]
        )
        assert quantities["outside_rich_list"].estimate == pytest.approx(stats.gmean(amounts))
        shares.append(quantities["top1_share"].estimate)
    assert shares[1] > 1.2 * shares[0]


def test_a_constant_component_only_shifts_the_total(tmp_path):
    data = {"components": INCOME["components"] | {"grant": {"amount": 5}}}
    baseline, shifted = (
        get_rows_by_name(
            fit_unit(*load_survey(tmp_path, make_survey(200), data_spec, sampler=SHORT_SAMPLER))[0]
        )["mean"]
        for data_spec in (INCOME, data)
    )
    assert shifted.estimate - 5 == pytest.approx(baseline.estimate, abs=baseline.sd)
