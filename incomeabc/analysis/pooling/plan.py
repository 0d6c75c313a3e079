"""Resolution of stored fits and a `pool` section into the members of each pool."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from incomeabc.analysis.pooling.double_counting import (
    DroppedMember,
    get_area_key,
    reject_shared_rows,
    remove_double_counting,
)
from incomeabc.analysis.pooling.lineup import build_lineup
from incomeabc.analysis.pooling.members import (
    Member,
    PopulationTable,
    build_member,
    iter_exclusions,
)
from incomeabc.analysis.selection import (
    find_wave_column,
    get_nested,
    group_by,
    group_by_unit,
    select_best_fits,
)
from incomeabc.diagnostics.diagnostic import Diagnostic, make_diagnostic
from incomeabc.errors import InputError, suggest_choice
from incomeabc.results.fit import Fit
from incomeabc.spec.pool import PoolSpec
from incomeabc.text import find_similar_labels, join_truncated, to_decimal_key

OVERRIDE_ADVICE = "If the data are right as they stand, set `pool.suspect_values: keep`."


@dataclass(frozen=True)
class PoolPlan:
    """The units of one value of `within`, under one model."""

    spec: PoolSpec
    run: str
    model: str
    measured_by: str  # as `Fit.measured_by`
    key: Mapping[str, str]
    members: Sequence[Member]
    dropped: Sequence[DroppedMember]  # to avoid double counting
    wave_column: str | None  # the `by` column of years
    run_spec: Mapping[str, Any]
    label_warnings: Sequence[Diagnostic] = ()  # on labels that differ only in case

    @property
    def source(self) -> str | None:
        """The publisher's layout."""
        return get_nested(self.run_spec, "data.source")

    @property
    def currency(self) -> str | None:
        return get_nested(self.run_spec, "data.currency")


def plan_pools(
    fits: Sequence[Fit], spec: PoolSpec, population_table: PopulationTable, is_frame: bool
) -> list[PoolPlan]:
    """Plan the pools. If `is_frame`, `population_table` also lists units that have no fit."""
    waves = find_wave_column(fits, spec.reference.across if spec.reference else None)
    if spec.reference and waves is None:
        raise InputError("name the `by` column of the surveys' years in `pool.reference.across`.")
    within = [*filter(None, [waves])] if spec.within is None else list(spec.within)
    if spec.reference and waves and waves not in within:
        within.append(waves)
    run, run_spec = join_truncated([fit.run for fit in fits], 3), fits[0].spec
    source = get_nested(run_spec, "data.source")
    plans = []
    for unit_fits in _select_unit_fits(fits):
        members = _build_members(unit_fits, spec, population_table, is_frame, waves)
        if spec.reference and waves:
            members = build_lineup(members, population_table, spec.reference, waves)
        _require_columns(members, [*spec.levels, *within])
        similar = list(_detect_similar_labels(members, [*spec.levels, *within]))
        if similar and spec.suspect_values == "fail":
            raise InputError(f"{similar[0]} {OVERRIDE_ADVICE}")
        groups = _group_by_labels(members, within)
        model = _get_common_name({fit.model for fit in unit_fits if fit.result})
        measured_by = _get_common_name({fit.measured_by or "" for fit in unit_fits if fit.result})
        across_waves = _group_by_labels(members, [name for name in within if name != waves])
        for values, present in groups.items():
            key = dict(zip(within, values, strict=True))
            if is_frame:
                absent = list(_iter_unfitted_members(population_table, key, present))
            else:
                others = across_waves[tuple(v for name, v in key.items() if name != waves)]
                absent = _find_absent_members(others, present, waves) if waves in key else []
            retained, dropped = remove_double_counting([*present, *absent], source)
            reject_shared_rows(retained)
            plan = PoolPlan(
                spec, run, model, measured_by, key, retained, dropped, waves, run_spec, similar
            )
            plans.append(plan)
    if not any(member.surveys for plan in plans for member in plan.members):
        raise InputError(" ".join(["no unit can be pooled.", *iter_exclusions(plans[0].members)]))
    return plans


def _get_common_name(names: set[str]) -> str:
    return names.pop() if len(names) == 1 else "pooled"


def _select_unit_fits(fits: Sequence[Fit]) -> list[list[Fit]]:
    """Select each unit's model average or best model. Unranked models get separate lists."""
    units = group_by_unit(select_best_fits(fits, averages=True))
    if all(sum(bool(fit.result) for fit in group) < 2 for group in units):
        return [[max(group, key=lambda fit: bool(fit.result)) for group in units]]
    models = dict.fromkeys(fit.model for fit in fits if not fit.members)
    return [[fit for fit in fits if fit.model == model] for model in models]


def _build_members(
    fits: Sequence[Fit],
    spec: PoolSpec,
    population_table: PopulationTable,
    is_frame: bool,
    waves: str | None,
) -> list[Member]:
    has_runs, members = len({fit.run for fit in fits}) > 1, []
    for fit in fits:
        entry = population_table.find_entry({"run": fit.run, **fit.key})
        # The run identifies the location if no `by` column does, or if the file has `run`.
        has_run_column = is_frame and entry and "run" in entry.key
        is_run_location = not fit.key.keys() - {waves} or has_run_column
        key = {"run": fit.run, **fit.key} if has_runs and is_run_location else fit.key
        has_file = is_frame or bool(get_nested(fit.spec, "pool.path"))
        if isinstance(spec.population, float):
            fit = replace(fit, population=spec.population)
            entry = entry if is_frame else entry and replace(entry, population=None)
        members.append(build_member(fit, key, entry, has_file))
    return members


def _require_columns(members: Sequence[Member], columns: Sequence[str]) -> None:
    available = dict.fromkeys(name for member in members for name in member.labels)
    for column in columns:
        if column not in available:
            hint = suggest_choice(column, available)
            raise InputError(f"no unit has a value of '{column}'. {hint}")


def _detect_similar_labels(
    members: Sequence[Member], columns: Sequence[str]
) -> Iterator[Diagnostic]:
    for column in columns:
        labels = (member.labels[column] for member in members if column in member.labels)
        if pair := find_similar_labels(labels):
            yield make_diagnostic(
                "pooling.similar_labels", first=pair[0], second=pair[1], column=column
            )


def _group_by_labels(
    members: Sequence[Member], columns: Sequence[str]
) -> dict[tuple[str, ...], list[Member]]:
    groups = group_by(members, lambda m: tuple(m.labels.get(name, "") for name in columns))
    return dict(sorted(groups.items(), key=lambda item: list(map(to_decimal_key, item[0]))))


def _iter_unfitted_members(
    population_table: PopulationTable, key: Mapping[str, str], present: Sequence[Member]
) -> Iterator[Member]:
    used = {id(member.entry) for member in present}
    for entry in population_table.entries:
        labels = {**key, **entry.key, **entry.labels}
        if id(entry) not in used and key.items() <= labels.items():
            yield Member(entry.key, labels, entry.population, entry=entry)


def _find_absent_members(
    members: Sequence[Member], present: Sequence[Member], waves: str | None
) -> list[Member]:
    """Return the areas that have data only in other waves, with the nearest wave's population."""
    assert waves is not None
    order = sorted({member.labels.get(waves, "") for member in members}, key=to_decimal_key)
    indices = {wave: index for index, wave in enumerate(order)}
    wave = present[0].labels.get(waves, "")
    present_areas = {get_area_key(member, waves) for member in present}
    nearest: dict[object, str | None] = {}
    absent = []
    for member in sorted(
        members, key=lambda m: abs(indices[m.labels.get(waves, "")] - indices[wave])
    ):
        area, member_wave = get_area_key(member, waves), member.labels.get(waves)
        if area not in present_areas and nearest.setdefault(area, member_wave) == member_wave:
            key, labels = {**member.key, waves: wave}, {**member.labels, waves: wave}
            absent.append(Member(key, labels, member.population))
    return absent
