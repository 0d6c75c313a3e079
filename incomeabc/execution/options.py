"""Execution options and unit selection for a job. None of them affects results."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

from incomeabc.errors import InputError, suggest_choice

# `["country=ES", "wave=2018"]` or `{"country": ["ES", "PT"], "wave": 2018}`.
UnitFilter = Sequence[str] | Mapping[str, object]


class _Keyed(Protocol):
    @property
    def key(self) -> Mapping[str, str]: ...


class _Units[U: _Keyed](Protocol):
    """A dataset, or a manifest."""

    @property
    def by(self) -> Sequence[str]: ...

    @property
    def units(self) -> Sequence[U]: ...


@dataclass(frozen=True)
class RunOptions:
    jobs: int | None = None
    only: UnitFilter = ()
    shard: str | tuple[int, int] | None = None
    scheduler: str | None = None
    force: bool = False
    quiet: bool = False
    checkpoint_seconds: float = 30.0

    def __post_init__(self) -> None:
        if self.jobs is not None and self.jobs < 1:
            raise InputError(f"--jobs must be at least 1, not {self.jobs}.")
        if not self.checkpoint_seconds >= 0:
            raise InputError("--checkpoint-seconds must be zero or more.")
        if self.scheduler is not None and not self.scheduler.strip():
            raise InputError("--scheduler is empty. An address looks like tcp://host:8786.")
        # Reject invalid arguments before the data are read.
        _parse_shard(self.shard)
        parse_unit_filter(self.only)

    def select_units[U: _Keyed](self, dataset: _Units[U]) -> list[U]:
        """Return the units that match `only` and `shard`, sharded round-robin in key order."""
        requested = parse_unit_filter(self.only)
        for column, values in requested.items():
            if column not in dataset.by:
                hint = (
                    suggest_choice(column, dataset.by) if dataset.by else "The spec has no data.by."
                )
                raise InputError(f"--only: '{column}' is not a `by` column. {hint}")
            present = dict.fromkeys(unit.key[column] for unit in dataset.units)
            for value in values:
                if value not in present:
                    hint = suggest_choice(value, present)
                    raise InputError(f"--only: no unit has {column}={value}. {hint}")
        units = [
            unit
            for unit in dataset.units
            if all(unit.key[column] in values for column, values in requested.items())
        ]
        if not units:
            raise InputError("--only: no unit has all of these values together.")
        index, count = _parse_shard(self.shard)
        return units[index - 1 :: count]


def _parse_shard(shard: str | tuple[int, int] | None) -> tuple[int, int]:
    if shard is None:
        return 1, 1
    text = shard if isinstance(shard, str) else "/".join(map(str, shard))
    match = re.fullmatch(r"\s*(\d{1,9})\s*/\s*(\d{1,9})\s*", text)
    if not match or not 1 <= int(match[1]) <= int(match[2]):
        raise InputError(f"--shard takes I/N with I from 1 to N, such as 2/8, not '{text}'.")
    return int(match[1]), int(match[2])


def parse_unit_filter(only: UnitFilter) -> dict[str, list[str]]:
    requested: dict[str, list[str]] = {}
    if isinstance(only, Mapping):
        for column, item in only.items():
            values = item if isinstance(item, Iterable) and not isinstance(item, str) else [item]
            requested[column] = [str(value) for value in values]
        return requested
    for condition in [only] if isinstance(only, str) else only:
        column, equals, value = condition.partition("=")
        if not equals:
            raise InputError(f"--only takes COLUMN=VALUE, such as country=ES, not '{condition}'.")
        requested.setdefault(column.strip(), []).append(value.strip())
    return requested
