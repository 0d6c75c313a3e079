"""Search for the candidate specs that load a file, in descending order of support."""

import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from incomeabc.autodetect import long_tables, named_groups, records, surveys, wide_tables
from incomeabc.autodetect.candidate_spec import CandidateSpec, SpecKeys, format_in_condition
from incomeabc.autodetect.profile import TableProfile
from incomeabc.autodetect.table_keys import list_statistics
from incomeabc.autodetect.trial import TrialResult, try_candidate
from incomeabc.data.sources.registry import SOURCES
from incomeabc.errors import InputError, suggest_choice
from incomeabc.io.files import find_files, open_sheet
from incomeabc.io.table_discovery import DetectedTable, find_tables
from incomeabc.spec.files import ReadOptions
from incomeabc.spec.load import load_spec

_MAX_TRIALS, _MAX_RESULTS = 30, 8  # for each table
_ERROR_TITLE = re.compile(r"(?i)relative standard|standard error|margins? of error")
_MAX_LISTED = 24  # shared among the tables of a file
_MIN_SUPPORT_MARGIN = 0.5  # a closer alternative is offered to the user


class SearchResult(NamedTuple):
    path: Path
    trials: list[TrialResult]
    failed_tables: list[DetectedTable]  # tables that no candidate loads

    @property
    def is_unambiguous(self) -> bool:
        return len(self.trials) == 1 and not self.trials[0].candidate.warnings


def find_candidates(datafile: Path, options: SpecKeys) -> SearchResult:
    """Search `datafile` with read `options`, such as `sheet`. Raise InputError if none loads."""
    path = find_files([datafile])[0]
    read_options = _validate_options(datafile, options)
    options = read_options.model_dump(mode="json", exclude_defaults=True)
    if published := _try_publishers(datafile, path, options):
        return SearchResult(path, [published], [])
    tables = find_tables(path, read_options)
    trials, failed_tables, errors = [], [], []
    for table in tables:
        try:
            table_trials = _run_trials(datafile, path, options | table.options, len(tables))
        except InputError as error:
            errors.append(error)
            failed_tables.append(table)
            continue
        title = table.title if len(tables) > 1 else ""
        for trial in table_trials:
            reason = "its title speaks of errors"
            candidate = trial.candidate.add_warning(reason, _ERROR_TITLE.search(title))
            trials.append(replace(trial, candidate=candidate, table=title))
    if not trials and len(tables) == 1:
        raise errors[0]
    if not trials:
        table_list = "".join(f"\n  {describe_table(table)}" for table in tables)
        raise InputError(
            f"cannot tell what {path.name} holds. Name one of its tables with the reading options, "
            f"such as --sheet and --rows, to see why:{table_list}"
        )
    sheets = {table.options.get("sheet") for table in failed_tables}
    if len(trials) == 1 and trials[0].candidate.keys.get("sheet") in sheets:
        candidate = trials[0].candidate.add_warning("another table beside it may be the one meant")
        trials = [replace(trials[0], candidate=candidate)]
    # A file's tables are different data, so support is not compared across them.
    trials.sort(key=lambda trial: bool(trial.candidate.warnings))
    return SearchResult(path, trials, failed_tables)


def _validate_options(datafile: Path, options: SpecKeys) -> ReadOptions:
    for key in options.keys() - ReadOptions.model_fields.keys():
        advice = suggest_choice(key, ReadOptions.model_fields)
        raise InputError(f"'{key}' is no reading option. {advice}")
    values = {key: value for key, value in options.items() if value is not None}
    # Use the spec loader for its error messages, with a placeholder income.
    data = load_spec({"data": {"path": datafile.absolute(), "income": 1, **values}}).spec.data
    return ReadOptions.model_validate({key: getattr(data, key) for key in values})


def describe_table(table: DetectedTable) -> str:
    keys = ", ".join(f"{key}: {value}" for key, value in table.options.items())
    return f"{table.title or 'Untitled'} ({keys})"


def _try_publishers(datafile: Path, path: Path, options: SpecKeys) -> TrialResult | None:
    try:
        sheet = open_sheet(path, ReadOptions.model_validate(options))
    except InputError:
        return None  # such as a workbook of several sheets
    for name, source in SOURCES.items():
        if source.matches(sheet):
            candidate = CandidateSpec(options | {"source": name}, description=source.description)
            try:
                return try_candidate(candidate, datafile, None)
            except InputError:
                if name != "gpinter":  # the column names p and thr may be coincidental
                    raise
    return None


def _iter_candidates(profile: TableProfile) -> Iterator[CandidateSpec]:
    if survey_candidates := list(surveys.iter_survey_candidates(profile)):
        yield from survey_candidates
        return
    yield from _iter_table_candidates(profile)
    for name in profile.texts[:8]:
        statistic_names = list_statistics(profile, name)
        for statistic in statistic_names if 3 * len(statistic_names) <= profile.height else ():
            for candidate in _iter_table_candidates(profile.select_statistic(name, statistic)):
                conditions = [format_in_condition(name, [statistic]), candidate.keys.get("filter")]
                yield candidate + CandidateSpec({"filter": " AND ".join(filter(None, conditions))})
    yield from records.iter_record_candidates(profile)


def _iter_table_candidates(profile: TableProfile) -> Iterator[CandidateSpec]:
    yield from named_groups.iter_named_candidates(profile)
    yield from wide_tables.iter_wide_candidates(profile)
    yield from long_tables.iter_long_candidates(profile)


def _run_trials(
    datafile: Path, path: Path, options: SpecKeys, table_count: int
) -> list[TrialResult]:
    """Return the best warning-free candidate and close alternatives, or else all that load."""
    read_options = ReadOptions.model_validate(options)
    profile = TableProfile(open_sheet(path, read_options), read_options)
    if "header_row" not in options and profile.sheet.text and profile.is_headerless():
        return _run_trials(datafile, path, options | {"header_row": 0}, table_count)
    proposed = sorted(_iter_candidates(profile), key=_get_sort_key)
    if table_count > 1:  # exclude a workbook's notes and tables of contents
        proposed = [item for item in proposed if item.support > 0]
    trials: list[TrialResult] = []
    errors = list(profile.errors)
    max_count = max(2, min(_MAX_RESULTS, _MAX_LISTED // table_count))
    for candidate in proposed[:_MAX_TRIALS]:
        certain_support = [item.candidate.support for item in trials if not item.candidate.warnings]
        if len(trials) == max_count or (
            certain_support and candidate.support <= max(certain_support) - _MIN_SUPPORT_MARGIN
        ):
            break
        try:
            trial = try_candidate(_merge_options(candidate, options), datafile, profile)
        except InputError as error:
            errors.append(error)
            continue
        duplicates = [index for index, item in enumerate(trials) if item.is_equivalent(trial)]
        if not duplicates:
            trials.append(trial)
        elif _is_more_informative(trial, trials[duplicates[0]]):
            trials[duplicates[0]] = trial
    if not trials:
        raise _build_search_error(profile, errors)
    trials.sort(key=lambda item: _get_sort_key(item.candidate))
    if best := next((item for item in trials if not item.candidate.warnings), None):
        if "overall_mean" in best.candidate.keys:  # drop uncertain ones that ignore it
            trials = [
                item
                for item in trials
                if "overall_mean" in item.candidate.keys or not item.candidate.warnings
            ]
        min_support = best.candidate.support - _MIN_SUPPORT_MARGIN
        trials = [item for item in trials if item.candidate.support > min_support]
    return trials


def _get_sort_key(candidate: CandidateSpec) -> tuple[float, int]:
    return -candidate.support, len(candidate.warnings)


def _is_more_informative(new: TrialResult, old: TrialResult) -> bool:
    """Return whether `new`, unlike `old`, has a mean income, and has no warnings."""
    return old.preview.mean is None and new.preview.mean is not None and not new.candidate.warnings


def _merge_options(candidate: CandidateSpec, options: SpecKeys) -> CandidateSpec:
    lists = {
        key: list(dict.fromkeys([*options[key], *candidate.keys.get(key, ())]))
        for key in ("missing", "fill_down")
        if key in options
    }
    return replace(candidate, keys=options | candidate.keys | lists)


def _build_search_error(profile: TableProfile, errors: list[InputError]) -> InputError:
    sheet = profile.sheet
    if profile.errors:
        return profile.errors[0]
    sheet.read(sheet.columns[:1])  # raises if the file is damaged
    reason = ""
    if errors:
        reason = f" The likeliest reading fails: {getattr(errors[0], 'message', errors[0])}"
    return InputError(
        f"cannot tell what {sheet.path.name} holds from its columns: "
        f"{', '.join(sheet.columns[:12])}{', ...' if len(sheet.columns) > 12 else ''}. Write a "
        "spec whose `data` has `path` and one of `income` (records), `mean` or `income_share` "
        f"(groups), or `count` (brackets).{reason}"
    )
