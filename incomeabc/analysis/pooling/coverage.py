"""Diagnostics of a pool: its population coverage, and evidence of mixed currencies or periods."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

from incomeabc.analysis.pooling.double_counting import detect_double_counting
from incomeabc.analysis.pooling.members import (
    TOTAL_LABEL,
    Member,
    diagnose_members,
    iter_exclusions,
    join_names,
    sum_population,
)
from incomeabc.analysis.pooling.plan import PoolPlan
from incomeabc.analysis.pooling.streaming import PoolMixture
from incomeabc.analysis.selection import group_by
from incomeabc.diagnostics.diagnostic import Diagnostic, make_diagnostic
from incomeabc.measures.summary import Quantity

# Real means in one currency span about 200 to 1 across the world, with no wide gap among them.
_MAX_MEAN_RATIO, _MAX_ADJACENT_MEAN_RATIO = 500.0, 15.0
NAMES = ("units", "population", "coverage", "failed_share", "absent_share", "lined_up_share")


def find_mixed_currencies(members: Sequence[Member], plan: PoolPlan) -> list[Diagnostic]:
    """Return a message if the means or the publisher of `members` indicate several currencies."""
    means = sorted((member.surveys[0].typical_income, member.name) for member in members)
    if len(means) < 2:
        return []
    has_prices = any(member.entry and member.entry.prices for member in members)
    has_local_currencies = plan.source == "wid" or plan.currency == "NAC"
    has_one_currency = plan.source in ("pip", "us-census") or plan.currency in ("EUR", "PPS")
    low, high = max(pairwise(means), key=lambda pair: pair[1][0] / pair[0][0])
    if means[-1][0] > _MAX_MEAN_RATIO * means[0][0]:
        low, high = means[0], means[-1]
    elif has_prices or has_one_currency:
        return []
    elif high[0] <= _MAX_ADJACENT_MEAN_RATIO * low[0]:
        return [make_diagnostic("pooling.local_currencies")] if has_local_currencies else []
    code, ratio = "pooling.extreme_mean_ratio", high[0] / low[0]
    return [make_diagnostic(code, high_unit=high[1], low_unit=low[1], ratio=ratio)]


def compute_coverage_rows(pool: PoolMixture, plan: PoolPlan) -> list[Quantity]:
    """Return shares of the known population; `lined_up_share` is of the pooled population."""
    fitted, total = pool.fitted, sum_population(pool.members)
    failed = [member for member in pool.members if not (member.surveys or member.is_absent)]
    absent = [member for member in pool.members if member.is_absent]
    shares = [
        sum_population(group) / total if total else None for group in (fitted, failed, absent)
    ]
    values = [float(len(fitted)), sum_population(fitted), *shares]
    if plan.spec.reference and fitted:
        projected = [member for member in fitted if member.basis != "survey"]
        values.append(sum_population(projected) / sum_population(fitted))
    return list(map(Quantity, NAMES, values, strict=False))


def iter_warnings(pool: PoolMixture, plan: PoolPlan) -> Iterator[Diagnostic]:
    """Yield the warnings on `pool`, except that of `find_mixed_currencies`."""
    fitted, levels = pool.fitted, list(plan.spec.levels)
    yield from iter_exclusions(pool.members)
    if with_warnings := [m for m in fitted if any(s.fit.status == "warning" for s in m.surveys)]:
        yield diagnose_members("pooling.unit_warnings", with_warnings, fitted)
    if pool.exact_members:
        yield diagnose_members("pooling.unit_errors_missing", pool.exact_members, fitted)
    for warning, members in pool.warnings.items():
        yield diagnose_members("pooling.unit_draws_unreliable", members, fitted, diagnostic=warning)
    dropped = [entry for entry in plan.dropped if pool.label in entry[0].list_pools(levels)]
    for code, entries in group_by(dropped, lambda entry: entry[1]).items():
        yield make_diagnostic(code, units=join_names(member for member, _ in entries))
    yield from plan.label_warnings
    yield from detect_double_counting(fitted, plan.wave_column, plan.source)
    for level in levels if pool.label == TOTAL_LABEL else ():
        if unlabelled := [member for member in pool.members if level not in member.labels]:
            yield diagnose_members("pooling.level_missing", unlabelled, pool.members, level=level)


def iter_notes(pool: PoolMixture, plan: PoolPlan) -> Iterator[Diagnostic]:
    fitted = pool.fitted
    fits = [survey.fit for member in fitted for survey in member.surveys]
    if plan.spec.population is None and any(
        member.population == member.surveys[0].fit.population for member in fitted
    ):
        yield make_diagnostic("pooling.population_from_weights")
    if any(member.basis != "survey" for member in fitted):
        yield make_diagnostic("pooling.surveys_projected")
    if any(fit.members or fit.get_estimate("rank") for fit in fits):
        yield make_diagnostic("pooling.multiple_models")
    if len({bool(fit.has_mechanism) for fit in fits}) > 1:
        yield make_diagnostic("pooling.partial_correction")
