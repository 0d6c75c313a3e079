"""Edge cases of tax tables and rich lists."""

from dataclasses import replace

import pytest

from incomeabc.errors import UnitError
from incomeabc.methods.anchored.serialization import load_correction
from tests.fitting import to_groups
from tests.methods import test_anchored_sources as fast_tests
from tests.methods.test_anchored import (
    MEAN,
    TOP1_SHARE,
    is_covered,
    simulate_survey,
)
from tests.methods.test_anchored_sources import (
    AMOUNTS,
    MISSING,
    RICH_LIST,
    TABLE,
    fit_with_sources,
    fit_with_table,
)


@pytest.mark.parametrize("case", ["gradual"])
def test_tax_table_recovers_population_and_is_matched(case):
    fast_tests.test_fit_with_table_recovers_population_and_matches_table(case)


def test_ratio_sd_widens_interval_and_external_mean_narrows_it():
    gross = replace(TABLE, lower=TABLE.lower / 0.75, mean=TABLE.mean / 0.75)
    table = replace(gross, ratio=0.8, ratio_sd=0.07)
    table_only, with_mean = (
        fit_with_sources(simulate_survey("lpu"), mean, tax_table=table) for mean in (None, MEAN)
    )
    assert (
        is_covered(table_only)
        and is_covered(with_mean)
        and abs(with_mean["outside_gap_mean"]) < 0.02 * MEAN
    )
    assert table_only.rows["gini"].sd > 1.5 * max(
        fitted.rows["gini"].sd for fitted in (with_mean, fit_with_table("lpu"))
    )


def test_deciles_accept_tax_table_of_shares_or_amounts():
    deciles = to_groups(simulate_survey("gradual"), 10)
    shares = replace(TABLE, lower=MISSING, mean=MISSING, share=AMOUNTS / MEAN)
    no_mean = replace(deciles, overall_mean=None)
    for fitted in (
        fit_with_sources(deciles, tax_table=TABLE),
        fit_with_sources(no_mean, tax_table=shares),
    ):
        assert is_covered(fitted) and abs(fitted["top1_share"] - TOP1_SHARE) < 0.03 * TOP1_SHARE
    with pytest.raises(UnitError, match="overall_mean"):
        fit_with_sources(no_mean, tax_table=TABLE)


def test_tax_table_and_rich_list_are_jointly_matched_and_stored():
    fitted = fit_with_sources(simulate_survey("gradual"), tax_table=TABLE, rich_list=RICH_LIST)
    assert is_covered(fitted) and is_covered(fitted, "outside_gap_rich_list", 0.0)
    assert is_covered(fitted, "outside_gap_table", 0.0)
    stored = load_correction(fitted.result, fitted.outputs[0])
    assert stored.sources == ["table_and_rich_list"] and stored.shapes.weight.size == 3


@pytest.mark.parametrize(("factor", "message"), [(30, "far richer"), (0.05, "far poorer")])
def test_inconsistent_rich_list_warns(factor, message):
    fitted = fit_with_sources(
        simulate_survey("clean"), rich_list=replace(RICH_LIST, amounts=factor * RICH_LIST.amounts)
    )
    assert any(f"`outside.rich_list` is {message}" in warning for warning in fitted.result.warnings)
