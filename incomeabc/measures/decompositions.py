"""Decompositions of inequality by subgroup, by source, and before and after taxes."""

from collections.abc import Iterator, Mapping
from functools import partial

import numpy as np

from incomeabc.data.types import Categories
from incomeabc.measures.direct import (
    Ranking,
    Statistic,
    SurveyStatistics,
    combine_statistics,
    sum_statistics,
)
from incomeabc.numerics.arrays import Bools, Floats

_ENTROPY_POWERS = {"mld": 0.0, "theil": 1.0}


def decompose_by_subgroup(
    survey: SurveyStatistics, categories: Categories, name: str
) -> dict[str, Statistic]:
    """Return the components of `name`, such as `theil_within`. Empty if it has none."""
    family, _, number = name.partition("_")
    if name == "gini":
        parts = _decompose_gini(survey, categories)
    elif name in _ENTROPY_POWERS or family == "ge":
        power = float(number) if number else _ENTROPY_POWERS[name]
        parts = _decompose_entropy(survey, categories, power)
    elif family == "atkinson":
        parts = _decompose_atkinson(survey, categories, 1 - float(number))
    else:
        parts = {}
    return {f"{name}_{part}": statistic for part, statistic in parts.items()}


def decompose_by_source(
    survey: SurveyStatistics, sources: Mapping[str, Floats]
) -> Iterator[dict[str, Statistic]]:
    """G = Σ share·Gini·correlation over the sources (Lerman and Yitzhaki 1985).

    The marginal effect is the Gini's elasticity: the source's contribution less its share.
    """
    income = survey.records.income
    ranking, mean = Ranking(income), survey.estimate_mean(income)
    total_concentration = survey.estimate_concentration(income, ranking)
    for name, amounts in sources.items():
        source_mean = survey.estimate_mean(amounts)
        part = survey.estimate_concentration(amounts, ranking)
        absolute_gini = survey.estimate_concentration(amounts, Ranking(amounts))
        yield {
            f"income_share_{name}": source_mean / mean,
            f"gini_of_{name}": absolute_gini / source_mean,
            f"gini_correlation_{name}": part / absolute_gini,
            f"gini_contribution_{name}": part / total_concentration,
            f"gini_elasticity_{name}": part / total_concentration - source_mean / mean,
        }


def decompose_redistribution(survey: SurveyStatistics, before: Floats) -> dict[str, Statistic]:
    """The fall in the Gini is Reynolds and Smolensky's (1977) index less reranking.

    With t the net tax rate, that index is t/(1 − t) times Kakwani's (1977).
    """
    after, ranking = survey.records.income, Ranking(before)

    def compute_concentration(amounts: Floats, order: Ranking = ranking) -> Statistic:
        return survey.estimate_concentration(amounts, order) / survey.estimate_mean(amounts)

    gini_before = compute_concentration(before)
    gini_after = compute_concentration(after, Ranking(after))
    concentration_after = compute_concentration(after)
    return {
        "gini_before": gini_before,
        "redistribution": gini_before - gini_after,
        "reynolds_smolensky": gini_before - concentration_after,
        "reranking": gini_after - concentration_after,
        "kakwani": compute_concentration(before - after) - gini_before,
        "net_tax_rate": survey.estimate_mean(before - after) / survey.estimate_mean(before),
    }


def _iter_masks(categories: Categories) -> Iterator[Bools]:
    return (categories.codes == code for code in range(len(categories.labels)))


def _iter_subgroup_totals(
    survey: SurveyStatistics, categories: Categories, values: Floats
) -> Iterator[tuple[Statistic, Statistic]]:
    """Yield each subgroup's population share, and its part of the mean of `values`."""
    for mask in _iter_masks(categories):
        yield survey.estimate_mean(1.0 * mask), survey.estimate_mean(values * mask)


def _compute_entropy_term(ratio: Floats, power: float) -> Floats:
    """Return the function of `ratio` = y/μ whose mean is the generalised entropy."""
    if power == 0:
        return -np.log(ratio)
    if power == 1:
        return np.where(ratio == 0, 0.0, ratio * np.log(ratio))
    return (ratio**power - 1) / (power * (power - 1))


@np.errstate(all="ignore")
def _decompose_entropy(
    survey: SurveyStatistics, categories: Categories, power: float
) -> dict[str, Statistic]:
    """Decompose so that `between` sets each income to its subgroup's mean (Shorrocks 1980)."""
    income = survey.records.income / (survey.share @ survey.records.income)
    mean = survey.estimate_mean(income)

    def compute_total(terms: Floats, mean: Floats) -> Floats:
        return (terms - _compute_entropy_term(mean, power)) / mean**power

    def compute_group_term(share: Floats, amount: Floats, mean: Floats) -> Floats:
        return share * _compute_entropy_term(amount / share / mean, power)

    between = sum_statistics(
        combine_statistics(compute_group_term, share, amount, mean)
        for share, amount in _iter_subgroup_totals(survey, categories, income)
    )
    mean_term = survey.estimate_mean(_compute_entropy_term(income, power))
    entropy = combine_statistics(compute_total, mean_term, mean)
    return {"within": entropy - between, "between": between, "between_share": between / entropy}


@np.errstate(all="ignore")
def _decompose_atkinson(
    survey: SurveyStatistics, categories: Categories, power: float
) -> dict[str, Statistic]:
    """1 − A = (1 − within)(1 − between), by the subgroups' equally distributed equivalent incomes
    (Blackorby, Donaldson and Auersperg 1981)."""
    income = survey.records.income / (survey.share @ survey.records.income)
    utility = income**power if power else np.log(income)

    def invert_utility(mean_utility: Floats) -> Floats:
        return mean_utility ** (1 / power) if power else np.exp(mean_utility)

    def compute_group_term(share: Floats, utility_sum: Floats) -> Floats:
        return share * invert_utility(utility_sum / share)

    equalised = sum_statistics(
        combine_statistics(compute_group_term, share, utility_sum)
        for share, utility_sum in _iter_subgroup_totals(survey, categories, utility)
    )
    equivalent_income = combine_statistics(invert_utility, survey.estimate_mean(utility))
    shortfall = partial(combine_statistics, lambda part, reference: 1 - part / reference)
    return {
        "within": shortfall(equalised, survey.estimate_mean(income)),
        "between": shortfall(equivalent_income, equalised),
    }


def _decompose_gini(survey: SurveyStatistics, categories: Categories) -> dict[str, Statistic]:
    """Decompose with a residual `overlap`, zero if subgroups' ranges are disjoint (Pyatt 1976)."""
    income, codes = survey.records.income, categories.codes
    ranking, mean = Ranking(income), survey.estimate_mean(income)
    means = np.bincount(codes, survey.share * income) / np.bincount(codes, survey.share)
    within = sum_statistics(
        survey.estimate_concentration(income, ranking, mask) for mask in _iter_masks(categories)
    )
    between = survey.estimate_concentration(income, Ranking(means[codes]))
    overall = survey.estimate_concentration(income, ranking)
    return {
        "within": within / mean,
        "between": between / mean,
        "overlap": (overall - within - between) / mean,
        "between_share": between / overall,
    }
