"""Detection of double counting: aggregates listed with their parts, and duplicate units."""

import re
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from incomeabc.analysis.pooling.members import Member, join_names, sum_population
from incomeabc.analysis.selection import group_by
from incomeabc.diagnostics.diagnostic import Diagnostic, make_diagnostic
from incomeabc.errors import InputError
from incomeabc.text import join_truncated

LocationKey = frozenset[tuple[str, str]]
DroppedMember = tuple[Member, str]  # with the code of its diagnostic

_AREA = re.compile(r"[\W_]*(?<![a-z])(urban|rural)(?![a-z])[\W_]*", re.I)
_WELFARE = ("consumption", "income")  # the World Bank prefers the first
_TOTALS = ("national", "total", "all")
_AGGREGATES = {
    None: re.compile(r"(?i:world)|WLD|(EU|EA|NMS)-?\d\d.*"),
    "eurostat": re.compile(r"EU|EA|EEA.*|EFTA"),
    "wid": re.compile(r"(WO|Q[B-Z]|X[A-JL-Z]|O[A-L])(-MER|-PPP)?"),
}
_WID_PART = re.compile(r"([A-Z]{2})-[A-Z]{2,3}")
# The nation, states, counties, tracts and block groups, whose codes extend one another.
_CENSUS_AREA = re.compile(r"(?:010|040|050|140|150)\w{4}US(\d*)")
_CENSUS_DIGITS = (11, 5, 2, 0)
_POPULATION_TOLERANCE = 0.02  # relative; closer populations may be the same


def remove_double_counting(
    members: Sequence[Member], source: str | None
) -> tuple[list[Member], list[DroppedMember]]:
    """Return the retained `members` in order, and the others with reasons. Raise on duplicates."""
    _reject_duplicates(members, source)
    dropped: list[DroppedMember] = []
    aggregates = {member for member in members if _is_aggregate(member, source)}
    if len(aggregates) < len(members):
        dropped += [(unit, "pooling.aggregate_dropped") for unit in members if unit in aggregates]
        members = [member for member in members if member not in aggregates]
    by_location = {}
    for location, alternatives in group_by(members, _get_location).items():
        by_location[location] = best = min(alternatives, key=_get_preference_key)
        code = "pooling.alternative_survey_dropped"
        dropped += [(member, code) for member in alternatives if member is not best]
    parts = group_by(by_location.values(), lambda member: _find_parent(member, by_location, source))
    selected = [
        unit for member in parts.get(None, ()) for unit in _select_cover(member, parts, dropped)
    ]
    order = {_get_location(member): index for index, member in enumerate(members)}
    selected.sort(key=lambda member: order[_get_location(member)])
    return selected, [(member, code) for member, code in dropped if member.surveys]


def detect_double_counting(
    members: Sequence[Member], waves: str | None, source: str | None
) -> Iterator[Diagnostic]:
    """Yield warnings on possible double counting that the source layout does not confirm."""
    if len(members) > 2 and (aggregate := _find_sum_of_others(members)):
        yield make_diagnostic("pooling.suspected_aggregate", unit=aggregate.name)
    if sum(_is_aggregate(member, source) for member in members) > 1:
        yield make_diagnostic("pooling.overlapping_aggregates")
    if _find_duplicates(members, lambda member: _get_location(member, waves)):
        yield make_diagnostic("pooling.multiple_waves", column=str(waves))
    for group in _find_duplicates(members, _compute_fingerprint):
        yield make_diagnostic("pooling.identical_units", units=join_names(group))


def reject_shared_rows(members: Sequence[Member]) -> None:
    """Raise if two `members` take their population from the same row of the file."""
    with_rows = [unit for unit in members if unit.surveys and unit.entry and unit.entry.population]
    if groups := _find_duplicates(with_rows, lambda member: id(member.entry)):
        raise InputError(
            f"{join_names(groups[0])} take their population from one row of the file. Give it a "
            "column that tells them apart, or keep one with --only."
        )


def get_area_key(member: Member, waves: str | None) -> LocationKey:
    """Return the location of `member` without its wave, urban/rural part or welfare measure."""
    return frozenset(_strip_area(_get_location(member, waves)))


def _reject_duplicates(members: Sequence[Member], source: str | None) -> None:
    ignored = "variable" if source == "wid" else None

    def get_identity(member: Member) -> Hashable:
        return frozenset(item for item in member.key.items() if item[0] != ignored)

    if groups := _find_duplicates([member for member in members if member.surveys], get_identity):
        names = join_truncated([f"{member.name} of {member.labels['run']}" for member in groups[0]])
        raise InputError(
            f"the same people would be counted twice: {names}. Keep one with --only. If they "
            "are different places, give --populations a file with a `run` column."
        )


def _find_sum_of_others(members: Sequence[Member]) -> Member | None:
    sizes = np.array([(unit.population, unit.surveys[0].typical_income) for unit in members])
    sizes[:, 1] *= sizes[:, 0]
    is_half = (np.abs(2 * sizes / sizes.sum(axis=0) - 1) < _POPULATION_TOLERANCE / 4).all(axis=1)
    return members[int(is_half.argmax())] if is_half.any() else None


def _select_cover(
    parent: Member, parts: Mapping[LocationKey | None, list[Member]], dropped: list[DroppedMember]
) -> list[Member]:
    """Return the parts of `parent` if they add up to it, as they are finer, or else `parent`."""
    children = [
        unit
        for part in parts.get(_get_location(parent), ())
        for unit in _select_cover(part, parts, dropped)
    ]
    if not children:
        return [parent]
    fitted = sum_population([part for part in children if part.surveys])
    population = parent.population or 0.0
    if parent.surveys:
        is_older = max(part.year_distance for part in children) > parent.year_distance
        if is_older or abs(fitted - population) > _POPULATION_TOLERANCE * population:
            dropped += [(part, "pooling.part_dropped") for part in children]
            return [parent]
        dropped.append((parent, "pooling.parent_dropped"))
        return children
    remainder = population - sum_population(children)
    if remainder > _POPULATION_TOLERANCE * population:
        children.append(replace(parent, population=remainder))
    return children


def _find_parent(
    member: Member, by_location: Mapping[LocationKey, Member], source: str | None
) -> LocationKey | None:
    """Return the key of the smallest unit in `by_location` that contains `member`."""
    location = _get_location(member)
    candidates = [frozenset(_strip_area(location))]
    for name, value in location:
        others = location - {(name, value)}
        if name == "census":
            candidates += [frozenset({(name, value[:size])}) for size in _CENSUS_DIGITS]
        elif source == "wid" and (part := _WID_PART.fullmatch(value)):
            candidates.append(others | {(name, part[1])})
        else:
            candidates.append(others)  # a total has no value in this column
    return next((key for key in candidates if key != location and key in by_location), None)


def _get_location(member: Member, waves: str | None = None) -> LocationKey:
    """Return the items of `member.key` that distinguish one population from another."""
    for value in member.key.values():
        if area := _CENSUS_AREA.fullmatch(value):
            return frozenset({("census", area[1])})
    return frozenset(
        (name, value)
        for name, value in member.key.items()
        if name != waves and value.lower() not in (*_WELFARE, *_TOTALS)
    )


def _strip_area(location: LocationKey) -> Iterable[tuple[str, str]]:
    return ((name, rest) for name, value in location if (rest := _AREA.sub("", value)))


def _get_preference_key(member: Member) -> tuple[bool, float, bool]:
    is_income = _WELFARE[1] in map(str.lower, member.key.values())
    return not member.surveys, member.year_distance, is_income


def _is_aggregate(member: Member, source: str | None) -> bool:
    patterns = [_AGGREGATES[key] for key in {None, source} if key in _AGGREGATES]
    return any(pattern.fullmatch(value) for pattern in patterns for value in member.key.values())


def _compute_fingerprint(member: Member) -> Hashable:
    statistics = [member.surveys[0].fit.get_estimate(f"sample_{name}") for name in ("mean", "gini")]
    return (member.population, *statistics) if all(statistics) else member


def _find_duplicates(
    members: Iterable[Member], get_key: Callable[[Member], Hashable]
) -> list[list[Member]]:
    return [group for group in group_by(members, get_key).values() if len(group) > 1]
