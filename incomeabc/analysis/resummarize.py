"""Stored fits and their subgroups, summarised under another interval or with new measures."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from incomeabc.analysis.posterior import QuantityDraws, load_draws, to_measure_name
from incomeabc.analysis.selection import group_by
from incomeabc.diagnostics.diagnostic import Diagnostic, make_diagnostic
from incomeabc.distributions.ensemble import compute_missing_share, recompute_row
from incomeabc.errors import InputError, SpecError, suggest_choice
from incomeabc.measures.catalogue import (
    DEFAULT_NAMES,
    POVERTY_NAMES,
    UnknownMeasureError,
    find_measure,
    parse_measure,
    select_measures,
)
from incomeabc.measures.summary import (
    Quantity,
    format_median_notes,
    format_missing_note,
    has_normal_interval,
)
from incomeabc.results.details import FitDetails
from incomeabc.results.fit import Fit, transform_fits
from incomeabc.results.records import FitResult, QuantityRole
from incomeabc.results.request import SummaryRequest

SUBGROUP = "subgroup"
_DECILES = "deciles"


def expand_subgroups(fits: Sequence[Fit]) -> list[Fit]:
    """Return each fit followed by its subgroups, whose keys include `subgroup`."""
    return [item for fit in fits for item in (fit, *build_subgroup_fits(fit).values())]


def build_subgroup_fits(fit: Fit) -> dict[str, Fit]:
    """Return subgroups by a label such as `region=south`.

    If there are several subgroup columns, each column's decompositions are also included under its
    name.
    """
    if fit.subgroup_fits is not None:
        return dict(fit.subgroup_fits)
    if not fit.metadata.has_subgroups:
        return {}
    return {
        label: _build_subgroup_fit(fit, label, rows)
        for label, rows in fit.details.subgroups.items()
    }


def list_subgroup_quantities(fits: Sequence[Fit]) -> dict[str, None]:
    return dict.fromkeys(
        row[0]
        for fit in fits
        if fit.metadata.has_subgroups
        for rows in fit.details.subgroups.values()
        for row in rows
    )


def find_sample_row(fit: Fit, name: str) -> Quantity | None:
    """Return the row `name` computed from the records, which a model prefixes with `sample_`."""
    rows: Mapping[str, Quantity] = fit.quantities
    candidates = [rows.get(name), rows.get(f"sample_{name}")]
    if not fit.details.keeps_records:
        candidates.reverse()
    return next(filter(None, candidates), None)


def _build_subgroup_fit(parent: Fit, label: str, rows: Sequence[Sequence[object]]) -> Fit:
    result = parent.require_result()
    details = FitDetails(asymptotic=True, poverty_line=parent.stored_line)
    quantities = [Quantity._make(row) for row in rows]
    result = FitResult(result.method, quantities, result.warnings, result.converged, details)
    run, model, key = parent.run, parent.model, {**parent.key, SUBGROUP: label}
    return Fit(run, model, key, result, spec=parent.spec, is_subgroup=True, spell=parent.spell)


def recompute_summaries(fits: Sequence[Fit], request: SummaryRequest) -> list[Fit]:
    request = replace(request, quantities=expand_deciles(request.quantities))
    for name in request.quantities:
        _validate_quantity(name, fits)
    return transform_fits(fits, lambda fit: _recompute_summary(fit, request))


def expand_deciles(names: Sequence[str]) -> tuple[str, ...]:
    """Replace `deciles` in `names` by the ten shares, and drop duplicates."""
    shares = [m.name for m in select_measures([_DECILES], has_line=False)[len(DEFAULT_NAMES) :]]
    expanded = (item for name in names for item in (shares if name == _DECILES else [name]))
    return tuple(dict.fromkeys(expanded))


def _validate_quantity(name: str, fits: Sequence[Fit]) -> None:
    try:
        parse_measure(to_measure_name(name))
    except SpecError as error:
        if any(name in fit.quantities for fit in fits) or name in list_subgroup_quantities(fits):
            return
        if not isinstance(error, UnknownMeasureError):
            raise InputError(f"--quantity: {error.message}") from None
        stored = dict.fromkeys(row for fit in fits for row in fit.quantities)
        stored |= list_subgroup_quantities(fits)
        hint = suggest_choice(name, [*DEFAULT_NAMES, *POVERTY_NAMES, _DECILES, *stored])
        raise InputError(f"--quantity: no fit has '{name}', and it is no measure. {hint}") from None


def _recompute_summary(stored: Fit, request: SummaryRequest) -> Fit:
    fit = replace(stored, request=request)
    if stored.result is None:
        return fit
    has_new_line = fit.poverty_line != fit.stored_line
    intervals, has_new_intervals = fit.intervals, fit.intervals != stored.intervals
    added = POVERTY_NAMES if request.poverty_line else ()
    names = request.quantities or tuple(dict.fromkeys([*stored.quantities, *added]))
    rows = {
        name: row
        for name, row in stored.quantities.items()
        if not (has_new_line and _is_line_dependent(name))
    }
    absent = [name for name in names if name not in rows]
    # Subgroup-only quantities, such as population shares, need no warning in the parent.
    for name in [name for name in list_subgroup_quantities([stored]) if name in absent]:
        if not find_measure(name.removeprefix("sample_")):
            rows[name] = Quantity(name, None)
            absent.remove(name)
    bounded = [row for name in names if (row := rows.get(name)) and row.lower is not None]
    needing_draws = [
        row.name for row in bounded if has_new_intervals and not has_normal_interval(row)
    ]
    draws, reasons, caveats = QuantityDraws({}, {}, [])
    if (absent or needing_draws) and not stored.is_subgroup:
        draws, reasons, caveats = load_draws(stored, [*absent, *needing_draws], fit.poverty_line)

    codes: dict[str, str] = {}  # of the warning on each empty row
    notes = [
        note for note in stored.result.notes if not (has_new_line and _is_poverty_line_note(note))
    ]
    for row in bounded if has_new_intervals else ():
        rows[row.name] = recompute_row(
            row.name, row, draws.get(row.name), intervals, fit.quantities
        )
        if rows[row.name].lower is None:
            codes[row.name] = "summary.draws_not_stored"
    for name in absent:
        new_row = recompute_row(name, None, draws.get(name), intervals, fit.quantities)
        rows[name] = new_row._replace(ess=None) if fit.members else new_row
        if name not in draws:
            codes[name] = _choose_absence_code(name, stored.result)
        elif share := compute_missing_share(draws[name]):
            notes.append(format_missing_note(name, share))
    notes += [*format_median_notes(rows[name] for name in absent), *dict.fromkeys(caveats)]
    # Rows that were not requested lose their interval, which has the old level.
    for name in rows.keys() - names if has_new_intervals else ():
        rows[name] = rows[name]._replace(lower=None, upper=None)
    warnings = [
        make_diagnostic("summary.measure_unavailable", group, reason=reason)
        if reason
        else make_diagnostic(code, group)
        for (code, reason), group in group_by(codes, lambda n: (codes[n], reasons.get(n))).items()
    ]
    new_measures = [name for name in absent if name in draws]
    if stored.metadata.has_subgroups and new_measures:
        warnings.append(make_diagnostic("summary.subgroup_records_not_stored", new_measures))
    diagnostics = [*stored.result.warnings, *notes]
    result = replace(stored.result, quantities=list(rows.values()), diagnostics=diagnostics)
    subgroups = {
        label: _recompute_summary(subgroup, request)
        for label, subgroup in build_subgroup_fits(stored).items()
    }
    return replace(fit, result=result, subgroup_fits=subgroups, request_warnings=warnings)


def _is_line_dependent(name: str) -> bool:
    """Return whether `name` involves a poverty measure, as `nse_headcount` does."""
    return "[" not in name and any(f"_{poverty}_" in f"_{name}_" for poverty in POVERTY_NAMES)


def _is_poverty_line_note(note: Diagnostic) -> bool:
    if note.quantities:
        return all(map(_is_line_dependent, note.quantities))
    return note.code in ("fit.no_poverty_line", "data.record_poverty_lines")


def _choose_absence_code(name: str, result: FitResult) -> str:
    """Return the code that explains why `result` lacks `name`, if its distribution does not."""
    if result.get_role(name) is QuantityRole.SAMPLE:
        return "summary.sample_not_stored"
    if _is_line_dependent(name):
        return "summary.quantity_missing_at_line"
    return "summary.quantity_missing"
