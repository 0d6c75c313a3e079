"""The anchored correction with a tax table or a rich list, on a non-parametric population."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from incomeabc.data.types import Microdata, RichList, TaxTable
from tests.fitting import InProcessFit
from tests.methods.test_anchored import (
    FAST_SAMPLER,
    FLEXIBLE,
    GINI,
    MEAN,
    POPULATION,
    TOP1_SHARE,
    fit_corrected,
    is_covered,
    quantile,
    simulate_survey,
)

RANKS = np.array([0.9, 0.92, 0.95, 0.97, 0.99, 0.999])
MISSING = np.full(RANKS.size, np.nan)
AMOUNTS = np.diff(POPULATION.compute_income_below(RANKS), append=MEAN)
TABLE = TaxTable(RANKS, quantile(RANKS), AMOUNTS / np.diff(RANKS, append=1), MISSING, 0.9, 0.01)
POPULATION_SIZE = 1e7
RICH_LIST = RichList(quantile(1 - (np.arange(300) + 0.5) / POPULATION_SIZE), POPULATION_SIZE, 0.1)


def fit_with_sources(data, mean=None, **sources):
    statistics = {"mean": (mean, 0.01 * mean)} if mean else {}
    return fit_corrected(data, FLEXIBLE, sources=sources, **statistics)


@cache
def fit_with_table(case):
    return fit_with_sources(simulate_survey(case), tax_table=TABLE)


@pytest.mark.parametrize("case", ["clean", "lpu"])
def test_fit_with_table_recovers_population_and_matches_table(case):
    fitted = fit_with_table(case)
    assert (
        not fitted.result.warnings
        and is_covered(fitted)
        and is_covered(fitted, "top1_share", TOP1_SHARE)
    )
    assert fitted.rows["gini"].sd < 0.004 and is_covered(fitted, "outside_gap_table", 0.0)
    assert abs(fitted["outside_largest_gap_table"]) < 2 * TABLE.sd
    parts = (fitted[f"gini_correction_from_{k}"] for k in ("prior", "survey", "outside_table"))
    assert sum(parts) == pytest.approx(fitted["gini_correction"])


def test_divergence_rank_of_survey_and_table_is_estimated():
    # Under LPU, 5% of income is hidden at 4/3 of the income where it starts.
    true = np.interp(quantile(0.7) * 4 / 3, quantile(grid := np.linspace(0.7, 0.99, 999)), grid)
    assert is_covered(fit_with_table("lpu"), "parting_rank", true)
    assert (
        fit_with_table("lpu")["parting_rank"] < 0.9 < 0.95 < fit_with_table("clean")["parting_rank"]
    )


def test_zeros_and_debts_are_preserved():
    records = simulate_survey("gradual")
    nonpositive = np.r_[np.linspace(-50, -1, 500), np.zeros(2000)]
    data = Microdata(np.r_[nonpositive, records.income], np.ones(12_500))
    # These are a fifth of the respondents, and nearly so of the population.
    fitted = fit_with_sources(data, tax_table=replace(TABLE, ranks=0.2 + 0.8 * RANKS))
    population = fitted.outputs[0].population
    assert population.cdf(np.array([-1e-9, 0.0])).mean(axis=0) == pytest.approx(
        [0.04, 0.2], abs=0.01
    )
    assert abs(fitted["outside_largest_gap_table"]) < 2 * TABLE.sd


def test_rich_list_restores_truncated_top_and_matches_amounts():
    income = simulate_survey("clean").income
    income = income[income < quantile(0.995)]
    fitted = fit_with_sources(Microdata(income, np.ones(income.size)), rich_list=RICH_LIST)
    assert (
        not fitted.result.warnings
        and is_covered(fitted)
        and is_covered(fitted, "top1_share", TOP1_SHARE)
    )
    assert abs(fitted["gini"] - GINI) < (GINI - fitted["sample_gini"]) / 2
    hundredth = fitted.outputs[0].population.quantile(np.array([1 - 100 / POPULATION_SIZE]))
    assert np.median(hundredth) == pytest.approx(RICH_LIST.amounts[99], rel=RICH_LIST.sd)


def test_a_table_corrects_even_with_no_mechanism():
    model = {"misreporting": "none", "nonresponse": "none"}
    spec = {"model": model, "outside": {"table": {"lower_rank": "p", "lower": "t"}}}
    fitted = InProcessFit(
        simulate_survey("lpu"), sources={"tax_table": TABLE}, sampler=FAST_SAMPLER, **spec
    )
    assert fitted["gini_correction"] > 0.02 and fitted.result.details.mechanisms
    assert not any("of reported incomes" in warning for warning in fitted.result.warnings)
