"""Projection of surveys to a reference year, by the World Bank's rule (PIP handbook, chapter 5).

Every income in a survey is multiplied by one factor. Between two surveys both are projected, and
then mixed with more weight on the nearer.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise

from incomeabc.analysis.pooling.members import Exclusion, Member, MemberSurvey, PopulationTable
from incomeabc.analysis.selection import group_by
from incomeabc.errors import InputError
from incomeabc.spec.pool import ReferenceSpec

_CONSUMPTION_PASSTHROUGH = 0.7


def build_lineup(
    members: Sequence[Member],
    population_table: PopulationTable,
    reference: ReferenceSpec,
    column: str,
) -> list[Member]:
    """Return one member for each series of surveys and each reference year."""
    series = group_by(members, lambda member: frozenset({**member.key, column: ""}.items()))
    year_labels = {entry.key[column] for entry in population_table.entries if column in entry.key}
    accounts = [
        _get_accounts(waves, population_table, column, year_labels) for waves in series.values()
    ]
    return [
        _adjust_to_year(waves, year, population_table, means, reference, column)
        for year in dict.fromkeys(reference.years)
        for waves, means in zip(series.values(), accounts, strict=True)
    ]


def _choose_passthrough(reference: ReferenceSpec, member: Member) -> float:
    if reference.passthrough is not None:
        return reference.passthrough
    return _CONSUMPTION_PASSTHROUGH if _is_consumption(member) else 1.0


def _is_consumption(member: Member) -> bool:
    fit = member.surveys[0].fit
    labels = [fit.welfare_type] if fit.welfare_type else fit.key.values()
    return "consumption" in map(str.casefold, labels)


def _get_accounts(
    series: Sequence[Member], population_table: PopulationTable, column: str, year_labels: set[str]
) -> dict[float, float]:
    """Return `pool.reference.mean` by year, for every year in which `series` has one."""
    means = {}
    for run in dict.fromkeys(member.labels["run"] for member in series):
        for label in sorted(year_labels):
            entry = population_table.find_entry({"run": run, **series[0].key, column: label})
            if entry and entry.reference_mean:
                with suppress(ValueError):
                    means[float(label)] = entry.reference_mean
    return means


def _compute_growth(
    accounts: Mapping[float, float], start: float, end: float, passthrough: float
) -> float | None:
    """Return ∏(1 + passthrough·g) over the years from `start` to `end`, which may be earlier.

    The yearly growth g is constant across a gap in `accounts`. None if a factor is not positive.
    """
    years = sorted(year for year in accounts if min(start, end) <= year <= max(start, end))
    growth = 1.0
    for first, second in pairwise(years):
        yearly_growth = (accounts[second] / accounts[first]) ** (1 / (second - first)) - 1
        if (factor := 1 + passthrough * yearly_growth) <= 0:
            return None
        growth *= factor ** (second - first)
    return growth if start <= end else 1 / growth


def _interpolate_mean(
    first: MemberSurvey, second: MemberSurvey, growths: Sequence[float]
) -> list[float]:
    """Return the factors that carry two surveys to a year between them.

    `growths` are those of the accounts alone. They apply unless the surveys' mean and the accounts,
    before and after that year, all move in one direction. Then both surveys are scaled to the mean
    μ₁ + (μ₂ − μ₁)·(G₁ᵣ − 1)/(G₁₂ − 1).
    """
    means = [(survey.fit.get_estimate("mean") or 0.0) / survey.prices for survey in (first, second)]
    growth_before, growth_after = growths[0], 1 / growths[1]
    changes = (means[1] - means[0], growth_before - 1, growth_after - 1)
    if min(means) <= 0 or not (min(changes) > 0 or max(changes) < 0):
        return list(growths)
    mean = means[0] + changes[0] * (growth_before - 1) / (growth_before * growth_after - 1)
    return [mean / survey_mean for survey_mean in means]


def _parse_year(member: Member, column: str) -> float:
    try:
        return float(member.key[column])
    except KeyError, ValueError:
        message = f"`pool.reference` needs a number in {column}, which {member.name} lacks."
        raise InputError(message) from None


def _adjust_to_year(
    series: Sequence[Member],
    year: float,
    population_table: PopulationTable,
    accounts: Mapping[float, float],
    reference: ReferenceSpec,
    column: str,
) -> Member:
    usable = {_parse_year(member, column): member for member in series if member.surveys}
    if year in usable:
        return usable[year]
    nearest = min(
        usable.values() or series, key=lambda member: abs(_parse_year(member, column) - year)
    )
    key = {**nearest.key, column: f"{year:.10g}"}
    entry = population_table.find_entry({"run": nearest.labels["run"], **key})
    labels = {**nearest.labels, **key, **(entry.labels if entry else {})}
    empty = Member(key, labels, entry.population if entry else None, entry=entry)
    if not usable:
        return replace(empty, exclusion=nearest.exclusion)
    if not (entry and entry.reference_mean and entry.population is not None):
        return replace(empty, exclusion=Exclusion("pooling.reference_year_missing"))
    before = max((survey_year for survey_year in usable if survey_year < year), default=None)
    after = min((survey_year for survey_year in usable if survey_year > year), default=None)
    years = [survey_year for survey_year in (before, after) if survey_year is not None]
    if len({_is_consumption(usable[survey_year]) for survey_year in years}) > 1:
        # Income is never interpolated with consumption, which is preferred at equal distance.
        years.sort(key=lambda survey_year: not _is_consumption(usable[survey_year]))
        years = [min(years, key=lambda survey_year: abs(survey_year - year))]
    passthrough, growths = _choose_passthrough(reference, usable[years[0]]), []
    for survey_year in years:
        survey_entry = usable[survey_year].entry
        if not (survey_entry and survey_entry.reference_mean):
            return replace(empty, exclusion=Exclusion("pooling.reference_mean_missing"))
        means = {**accounts, survey_year: survey_entry.reference_mean, year: entry.reference_mean}
        if (growth := _compute_growth(means, survey_year, year, passthrough)) is None:
            return replace(empty, exclusion=Exclusion("pooling.nonpositive_growth_factor"))
        growths.append(growth)
    surveys, shares = [usable[survey_year].surveys[0] for survey_year in years], [1.0]
    if len(years) > 1:
        growths = _interpolate_mean(surveys[0], surveys[1], growths)
        shares = [1 - abs(survey_year - year) / (years[1] - years[0]) for survey_year in years]
    surveys = [
        survey._replace(growth=growth, share=share)
        for survey, growth, share in zip(surveys, growths, shares, strict=True)
    ]
    return replace(
        empty,
        surveys=surveys,
        basis="interpolated" if len(years) > 1 else "extrapolated",
        year_distance=min(abs(survey_year - year) for survey_year in years),
    )
