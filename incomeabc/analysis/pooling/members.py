"""A pool's member: its population, its regions, and the surveys that represent it."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

from incomeabc.analysis.selection import group_by
from incomeabc.data.types import PopulationEntry
from incomeabc.diagnostics.diagnostic import Diagnostic, make_diagnostic
from incomeabc.results.fit import Fit, describe_key
from incomeabc.text import join_truncated

TOTAL_LABEL = "all"
LineupBasis = Literal["survey", "interpolated", "extrapolated"]


class PopulationTable:
    def __init__(self, entries: Iterable[PopulationEntry]) -> None:
        self._entries = {frozenset(entry.key.items()): entry for entry in entries}
        self._columns = dict.fromkeys(tuple(entry.key) for entry in self.entries)

    @property
    def entries(self) -> list[PopulationEntry]:
        return list(self._entries.values())

    def find_entry(self, key: Mapping[str, str]) -> PopulationEntry | None:
        """Return the entry whose key columns all match `key`, or None."""
        parts = (
            frozenset((name, key.get(name, "")) for name in columns) for columns in self._columns
        )
        return next((self._entries[part] for part in parts if part in self._entries), None)


class MemberSurvey(NamedTuple):
    fit: Fit
    prices: float = 1.0  # what its amounts are divided by
    growth: float = 1.0  # from its year to the reference year
    share: float = 1.0  # of the member, where two surveys are blended

    @property
    def factor(self) -> float:
        return self.growth / self.prices

    @property
    def typical_income(self) -> float:
        """Its mean in the pool's amounts, or its median where it has no mean."""
        fit = self.fit
        candidates = (fit.get_estimate("mean"), fit.get_estimate("median"))
        return self.factor * abs(next(filter(None, candidates), 0.0))


class Exclusion(NamedTuple):
    """Why a member is left out of its pools."""

    code: str  # of the diagnostic
    error: str = ""  # the error message, for `pooling.unit_error`


@dataclass(frozen=True, eq=False)
class Member:
    key: Mapping[str, str]
    labels: Mapping[str, str]  # its key, its run, and its values of `levels` and `within`
    population: float | None
    surveys: Sequence[MemberSurvey] = ()
    exclusion: Exclusion | None = None  # set if it has data, and its fit cannot be used
    entry: PopulationEntry | None = None
    basis: LineupBasis = "survey"
    year_distance: float = 0.0  # from its nearest survey

    @property
    def name(self) -> str:
        return describe_key(self.key)

    @property
    def is_absent(self) -> bool:
        return not self.surveys and not self.exclusion

    def list_pools(self, levels: Sequence[str]) -> list[str]:
        return [
            TOTAL_LABEL,
            *(f"{name}={self.labels[name]}" for name in levels if name in self.labels),
        ]


def build_member(
    fit: Fit, key: Mapping[str, str], entry: PopulationEntry | None, needs_entry: bool
) -> Member:
    """Build the member for `fit`. With `needs_entry`, exclude it unless it has an `entry`."""
    exclusion, population = None, entry.population if entry else None
    if needs_entry and not entry:
        exclusion = Exclusion("pooling.population_row_missing")
    elif entry and entry.fault:
        exclusion = Exclusion("pooling.unit_error", entry.fault)
    elif population is None:
        population = fit.population
    survey = MemberSurvey(fit, (entry and entry.prices) or 1.0)
    if fit.result is None:
        exclusion = Exclusion("pooling.fit_failed" if fit.reason else "pooling.fit_unfinished")
    elif not (fit.members[0][1] if fit.members else fit).details.has_scale:
        exclusion = Exclusion("pooling.scale_missing")
    elif not survey.typical_income:
        exclusion = Exclusion("pooling.mean_missing")
    elif population is None and not exclusion:
        exclusion = Exclusion("pooling.population_missing")
    labels = {"run": fit.run, **key, **(entry.labels if entry else {})}
    return Member(key, labels, population, () if exclusion else [survey], exclusion, entry)


def sum_population(members: Sequence[Member]) -> float:
    return sum(member.population or 0.0 for member in members)


def join_names(members: Iterable[Member], limit: int = 5) -> str:
    return join_truncated([member.name for member in members], limit)


def diagnose_members(
    code: str, subset: Sequence[Member], members: Sequence[Member], **parameters: Any
) -> Diagnostic:
    """Create the diagnostic `code` with the count, population share and names of `subset`."""
    unknown_count = sum(member.population is None for member in subset)
    share = "an unknown share"
    if unknown_count < len(subset):
        percent = 100 * sum_population(subset) / sum_population(members)
        share = f"{'over ' if unknown_count else ''}{percent:.3g}%"
    units = join_names(sorted(subset, key=lambda member: -(member.population or 0)), 3)
    return make_diagnostic(code, count=len(subset), share=share, units=units, **parameters)


def iter_exclusions(members: Sequence[Member]) -> Iterator[Diagnostic]:
    """Yield a warning for each cause that leaves some of `members` out, with absence last."""
    excluded = [member for member in members if not member.surveys and member.population != 0]
    groups = group_by(excluded, lambda member: member.exclusion)
    for exclusion in filter(None, groups):
        parameters = {"error": exclusion.error} if exclusion.error else {}
        yield diagnose_members(exclusion.code, groups[exclusion], members, **parameters)
    if None in groups:
        yield diagnose_members("pooling.units_absent", groups[None], members)
