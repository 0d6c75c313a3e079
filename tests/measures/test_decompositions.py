"""Decompositions and subgroups against their definitions, and errors against a jackknife."""

from functools import cache

import numpy as np
import polars as pl
import pytest

from tests.surveys import (
    compute_concentration,
    compute_jackknife,
    compute_jackknife_weights,
    fit_survey,
    get_estimate_and_sd,
    simulate_clustered_survey,
)

FRAME = simulate_clustered_survey(clusters=80, size=5)
Y, WAGE, TRANSFER, HOUSEHOLD_SIZE = (
    FRAME[name].to_numpy() for name in ("y", "wage", "transfer", "people")
)
SOUTH = FRAME["region"].to_numpy() == "south"
GROUPS = (SOUTH, ~SOUTH)
LINES = 7000.0 * HOUSEHOLD_SIZE


def compute_mean(values, weight):
    return np.average(values, weights=weight)


def replace_by_group_means(weight):
    return np.where(SOUTH, compute_mean(Y, weight * SOUTH), compute_mean(Y, weight * ~SOUTH))


def compute_entropy(values, weight, power):
    ratio = values / compute_mean(values, weight)
    if power in (0, 1):
        return compute_mean(ratio * np.log(ratio) if power else -np.log(ratio), weight)
    return (compute_mean(ratio**power, weight) - 1) / (power**2 - power)


def compute_within(weight, index, power=1, population_power=0):
    population_shares = [weight @ group / weight.sum() for group in GROUPS]
    income_shares = [(weight * Y) @ group / (weight @ Y) for group in GROUPS]
    parts = zip(population_shares, income_shares, GROUPS, strict=True)
    return sum(p**population_power * s**power * index(weight * group) for p, s, group in parts)


def compute_gini(weight, values=Y):
    return compute_concentration(values, values, weight)


def compute_atkinson(weight):
    return 1 - compute_mean(np.sqrt(Y), weight) ** 2 / compute_mean(Y, weight)


def sum_poverty_gaps(weight):
    return weight @ np.maximum(1 - Y / LINES, 0)


POPULATION_DEFINITIONS = {
    "theil_between": lambda w: compute_entropy(replace_by_group_means(w), w, 1),
    "theil_within": lambda w: compute_within(w, lambda weight: compute_entropy(Y, weight, 1)),
    "mld_within": lambda w: compute_within(w, lambda weight: compute_entropy(Y, weight, 0), 0, 1),
    "ge_2_within": lambda w: compute_within(w, lambda weight: compute_entropy(Y, weight, 2), 2, -1),
    "atkinson_0.5_within": lambda w: compute_within(w, compute_atkinson),
    "atkinson_0.5_between": lambda w: (
        1 - (1 - compute_atkinson(w)) / (1 - compute_within(w, compute_atkinson))
    ),
    "gini_within": lambda w: compute_within(w, compute_gini, 1, 1),
    "gini_between": lambda w: compute_gini(w, replace_by_group_means(w)),
    "gini_overlap": lambda w: (
        compute_gini(w)
        - compute_gini(w, replace_by_group_means(w))
        - compute_within(w, compute_gini, 1, 1)
    ),
    "gini_of_transfer": lambda w: compute_gini(w, TRANSFER),
    "gini_contribution_wage": lambda w: (
        compute_concentration(WAGE, Y, w) * (w @ WAGE) / (w @ Y) / compute_gini(w)
    ),
    "gini_elasticity_transfer": lambda w: (
        (compute_gini(w, Y + 1e-7 * TRANSFER) / compute_gini(w) - 1) / 1e-7
    ),
    "redistribution": lambda w: compute_gini(w, WAGE) - compute_gini(w),
    "reynolds_smolensky": lambda w: compute_gini(w, WAGE) - compute_concentration(Y, WAGE, w),
    "kakwani": lambda w: compute_concentration(-TRANSFER, WAGE, w) - compute_gini(w, WAGE),
    "concentration": lambda w: compute_concentration(Y, HOUSEHOLD_SIZE, w),
    "headcount": lambda w: compute_mean(Y < LINES, w),
}
SUBGROUP_DEFINITIONS = {
    "gini": lambda w: compute_gini(w * SOUTH),
    "population_share": lambda w: compute_mean(SOUTH, w),
    "poverty_gap": lambda w: sum_poverty_gaps(w * SOUTH) / (w @ SOUTH),
    "poverty_gap_contribution": lambda w: sum_poverty_gaps(w * SOUTH) / sum_poverty_gaps(w),
}


@cache
def fit_with_design(design):
    frame = FRAME.with_columns(
        **{f"r{k}": w for k, w in enumerate(compute_jackknife_weights(FRAME))}
    )
    keys = {"cluster": "psu", "replicates": {"columns": "r*", "method": "jackknife"}}
    return fit_survey(
        frame,
        {"measures": {"extra": "ge_2", "poverty_line": "7000 * people"}},
        subgroups="region",
        sources=["wage", "transfer"],
        income_before="wage",
        rank_by="people",
        **{design: keys[design]},
    )


@pytest.mark.parametrize(
    ("name", "subgroup"),
    [
        *((name, None) for name in POPULATION_DEFINITIONS),
        *((name, "region=south") for name in SUBGROUP_DEFINITIONS),
    ],
)
def test_estimates_match_definitions_and_errors_match_jackknife(name, subgroup):
    estimate, error = compute_jackknife(
        FRAME, (SUBGROUP_DEFINITIONS if subgroup else POPULATION_DEFINITIONS)[name]
    )
    for design in ("cluster", "replicates"):
        actual = get_estimate_and_sd(fit_with_design(design), name, subgroup)
        assert actual[0] == pytest.approx(estimate, rel=1e-6)
        assert actual[1] == pytest.approx(error, rel=0.05)


@pytest.mark.parametrize("name", ["theil_between", "ge_2_within", "atkinson_0.5_between"])
def test_replicates_recompute_smooth_decompositions(name):
    assert get_estimate_and_sd(fit_with_design("replicates"), name) == pytest.approx(
        compute_jackknife(FRAME, POPULATION_DEFINITIONS[name])
    )


def test_small_subgroups_suppress_incomes_and_errors():
    location = ["alone", *["village"] * 4, *["hamlet"] * 3, *["town"] * (FRAME.height - 8)]
    run = fit_survey(
        FRAME.with_columns(place=pl.Series(location)), cluster="psu", subgroups=["place", "region"]
    )
    assert (
        get_estimate_and_sd(run, "mean", "place=alone")
        == get_estimate_and_sd(run, "mean", "place=hamlet")
        == (None, None)
    )
    assert get_estimate_and_sd(run, "mean", "place=village") == (
        pytest.approx(compute_mean(Y[1:5], FRAME["w"][1:5])),
        None,
    )
    assert get_estimate_and_sd(run, "theil_between", "region")[0] == pytest.approx(
        POPULATION_DEFINITIONS["theil_between"](FRAME["w"].to_numpy())
    )
    messages = " ".join(run.messages())
    assert "left empty: place=alone" in messages and "no errors: place=village" in messages


def test_incomplete_sources_add_remainder():
    run = fit_survey(FRAME, sources=["wage"])
    assert get_estimate_and_sd(run, "gini_of_remainder")[0] == pytest.approx(
        compute_gini(FRAME["w"].to_numpy(), Y - WAGE), rel=1e-6
    )
