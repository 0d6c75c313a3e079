"""Selection and grouping of fits, by the user's filters and for reports of many units."""

import random
import re
import shlex
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from typing import Any

from incomeabc.errors import InputError, suggest_choice
from incomeabc.results.fit import Fit, format_labels
from incomeabc.text import join_truncated

# A default listing of more than MAX_LISTED_FITS is cut to TRUNCATED_FIT_COUNT.
MAX_LISTED_FITS, TRUNCATED_FIT_COUNT = 250, 20
ALL_FITS_HINT = "`incomeabc summarize RUN` lists them all."
_WAVE_NAMES = ("wave", "year", "period", "round", "date", "time")
_YEAR = re.compile(r"(1[89]|20)\d\d")


def group_by[T, K: Hashable](items: Iterable[T], get_key: Callable[[T], K]) -> dict[K, list[T]]:
    """Group `items` by key, in order of first appearance."""
    groups: dict[K, list[T]] = {}
    for item in items:
        groups.setdefault(get_key(item), []).append(item)
    return groups


def get_nested(mapping: Mapping[str, Any], path: str) -> Any:
    """Return the value at a dotted `path` such as `pool.prices`, or None if there is none."""
    value: Any = mapping
    for name in path.split("."):
        value = value.get(name) if isinstance(value, Mapping) else None
    return value


def group_by_unit(fits: Iterable[Fit]) -> list[list[Fit]]:
    """Return the fits of each unit of each run."""
    return list(group_by(fits, lambda fit: (fit.run, fit.unit_id)).values())


def truncate_fits(fits: Sequence[Fit]) -> Sequence[Fit]:
    """Return `fits`, or if there are too many, the first few units' finished or failed fits."""
    if len(fits) <= MAX_LISTED_FITS:
        return fits
    selected: list[Fit] = []
    for fit in fits:
        if len(selected) >= TRUNCATED_FIT_COUNT and fit.unit_id != selected[-1].unit_id:
            break
        if fit.status != "missing":
            selected.append(fit)
    return selected


def sample_fits(fits: Sequence[Fit], max_count: int) -> Sequence[Fit]:
    """Return a seeded random sample of at most `max_count`. A stride could hit only one wave."""
    if len(fits) <= max_count:
        return fits
    return [fits[index] for index in sorted(random.Random(0).sample(range(len(fits)), max_count))]


def select_best_fits(fits: Sequence[Fit], averages: bool) -> list[Fit]:
    """Select each unit's average if `averages`, else its best model, or all models if unranked."""
    run_models = {(fit.run, fit.model) for fit in fits}
    if len(run_models) == len(dict(run_models)):  # one model a run, so no rows need reading
        return [fit for fit in fits if averages or not fit.members]
    selected = []
    for models in group_by_unit(fits):
        average = [fit for fit in models if fit.members and averages]
        ranked = [fit for fit in models if fit.get_estimate("rank")]
        best = sorted(ranked, key=lambda fit: fit.get_estimate("rank") or 0)[:1]
        selected += average or best or [fit for fit in models if not fit.members]
    return selected


def filter_fits[F: Fit](
    fits: Sequence[F], filters: Mapping[str, Collection[str]], error_prefix: str
) -> list[F]:
    """Return the fits that match one of the values of each column in `filters`."""
    if not filters:
        return list(fits)
    labels = [{"run": fit.run, "model": fit.model, **fit.key} for fit in fits]
    for column, values in filters.items():
        present = dict.fromkeys(label[column] for label in labels if column in label)
        if not present:
            hint = suggest_choice(column, (name for label in labels for name in label))
            raise InputError(f"{error_prefix}: '{column}' is not a `by` column. {hint}")
        for value in values:
            if value not in present:
                raise InputError(
                    f"{error_prefix}: no fit has {column}={value}. {suggest_choice(value, present)}"
                )
    selected = [
        fit
        for fit, label in zip(fits, labels, strict=True)
        if all(label.get(column) in values for column, values in filters.items())
    ]
    if not selected:
        raise InputError(f"{error_prefix}: no fit has all of these values together.")
    return selected


def require_single_fit(fits: Sequence[Fit], option: str = "") -> Fit:
    """Return the only fit, or raise with an example filter using the flag `option` or keywords."""
    if len(fits) > 1:
        first, *rest = ({"run": fit.run, **fit.key} for fit in fits)
        choice = {k: v for k, v in first.items() if any(other.get(k) != v for other in rest)}
        pairs = (choice or {"model": fits[0].model}).items()
        example = ", ".join(f"{column}={value!r}" for column, value in pairs)
        if option:
            example = " ".join(shlex.join([option, "=".join(pair)]) for pair in pairs)
        raise InputError(
            f"there are {len(fits)} such fits: {join_truncated(format_labels(fits))}. Name one, "
            f"as in {example}."
        )
    return fits[0]


def select_detail_fits(fits: Sequence[Fit]) -> list[Fit]:
    """Return the candidates for per-fit figures, with unconverged fits and warnings first."""
    finished = [fit for fit in select_best_fits(fits, averages=False) if fit.result]
    return sorted(finished, key=lambda f: (bool(f.result and f.result.converged), f.status == "ok"))


def find_wave_column(fits: Sequence[Fit], requested: str | None) -> str | None:
    """Return `requested`, or else a `by` column with a time-like name or year values."""
    values: dict[str, set[str]] = {}
    for fit in fits:
        for column, value in fit.key.items():
            values.setdefault(column, set()).add(value)
    if requested is not None and requested not in values:
        hint = suggest_choice(requested, values) if values else "These runs have none."
        raise InputError(f"--across: '{requested}' is not a `by` column. {hint}")
    candidates = (
        column
        for column, distinct in values.items()
        if len(distinct) > 1
        and (column.lower() in _WAVE_NAMES or all(map(_YEAR.fullmatch, distinct)))
    )
    return requested or next(candidates, None)


def has_series_break(before: Fit, after: Fit, column: str) -> bool:
    """Return whether `column` holds waves, and the two fits lie in different `data.spell`s."""
    if None in (before.spell, after.spell) or before.spell == after.spell:
        return False
    return column.lower().endswith(_WAVE_NAMES) or bool(_YEAR.match(after.key.get(column, "")))


def count_years_between(first: str, second: str) -> int | None:
    """Return the absolute difference, or None unless both values are years."""
    are_years = _YEAR.fullmatch(first) and _YEAR.fullmatch(second)
    return abs(int(second) - int(first)) if are_years else None


def group_wave_series(fits: Sequence[Fit], column: str | None) -> dict[str, list[Fit]]:
    """Group the fits of one model that differ only in `column`, keyed by a title."""

    def get_series_key(fit: Fit) -> tuple[str, ...]:
        return fit.model, *(value for name, value in fit.key.items() if name != column)

    groups = group_by((fit for fit in fits if column in fit.key), get_series_key)
    has_models = len({model for model, *_ in groups}) > 1
    series: dict[str, list[Fit]] = {}
    for (model, *others), members in groups.items():
        # Runs that share a wave are alternative fits, not one series.
        has_alternatives = len({fit.unit_id for fit in members}) < len(members)
        for fit in members:
            labels = [*others, *[fit.run] * has_alternatives, *[model] * has_models]
            series.setdefault(", ".join(labels) or fit.run, []).append(fit)
    return {
        title: members
        for title, members in series.items()
        if sum(fit.result is not None for fit in members) > 1
    }
