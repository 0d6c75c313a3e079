"""The commented spec that ``incomeabc init`` writes for a data file."""

import os
import re
import textwrap
from collections.abc import Callable
from pathlib import Path
from typing import Any

from incomeabc.autodetect.candidate_spec import SpecKeys
from incomeabc.autodetect.search import SearchResult, describe_table, find_candidates
from incomeabc.autodetect.trial import DEFAULT_FAMILY, TrialResult
from incomeabc.errors import InputError
from incomeabc.spec.document import parse_yaml

# Maps the candidates' descriptions to the 1-based number of one, or None for no choice.
Chooser = Callable[[list[str]], int | None]

UNDECIDED = "# Choose a reading."
_SUMMARY_OMITTED_KEYS = ("kind", "header_row", "replicates", "fill_down")
_COMMENTS = {
    "path": "relative to this spec; a glob or a list stacks several files",
    "source": "sets the other keys; any that you add take precedence",
    "by": "each value of these columns is fitted on its own",
    "income": "a column, or an expression of columns",
    "weight": "the survey weight",
    "frequency": "how many sampled records each row stands for",
    "imputation": "numbers the copies of each record",
    "band": "the band that each record names",
    "missing": "codes for no answer",
    "filter": "the rows in use",
    "lower_rank": "the share of people below each group",
    "mean": "each group's mean income",
    "income_share": "each group's share of income",
    "population_share": "each group's share of people",
    "cumulative": "shares and counts are running totals",
    "count": "the number in each group",
    "lower": "lower bounds",
    "upper": "upper bounds",
    "label": "what names each group, or gives its bounds",
    "overall_mean": "the unit's mean income",
    "n": "the survey's sample size",
}
# Optional keys by source or kind, written as comments.
_OPTIONAL_KEYS = {
    "eu-silc": {"weighting": ("households", "count each once; Eurostat counts every member")},
    "eurostat": {
        "filter": ("geo = 'ES' AND year >= 2015", "choose units"),
        "currency": ("EUR", "also use the thresholds"),
    },
    "pip": {"filter": ("country_code = 'BRA' AND reporting_year >= 2015", "choose units")},
    "wid": {"filter": ("variable = 'sptinc992j' AND year >= 2015", "choose units")},
    "micro": {
        "weight": ("COLUMN", "none was found, so all records count alike"),
        "nonpositive": ("drop", "the default method keeps zero and negative incomes"),
        "groups": ("100", "centiles, for methods that fit grouped data"),
    },
    "groups": {"n": ("10000", "the survey's sample size, which adds sampling error")},
    "brackets": {"n": ("10000", "the survey's sample size, which adds sampling error")},
}
_FURTHER_KEYS = """\
  # misreporting: flexible       # correct for under-reported high incomes
  # nonresponse: flexible        # correct for rich households that did not respond
# measures:
#   poverty_line: 8000           # in the data's currency
"""


def generate_spec(
    datafile: Path,
    spec_directory: Path,
    options: SpecKeys | None = None,
    choice: int | Chooser | None = None,
) -> str:
    """Return the text of a spec that loads `datafile`. Raise InputError if no candidate does.

    If the file is ambiguous and `choice` selects no candidate, the spec lists the candidates as
    comments and cannot be run.
    """
    result = find_candidates(datafile, options or {})
    trials, path = result.trials, _format_relative_path(datafile, spec_directory)
    if not isinstance(choice, int) and result.is_unambiguous:
        choice = 1
    elif callable(choice):
        choice = choice(list(map(_summarize_trial, trials)))
    if choice is None:
        lines = _format_ambiguous_spec(result, path)
    elif 1 <= choice <= len(trials):
        lines = _format_chosen_spec(result, trials[choice - 1], path)
    else:
        summaries = "".join(
            f"\n  {number}. {_summarize_trial(trial)}" for number, trial in enumerate(trials, 1)
        )
        raise InputError(f"there is no reading {choice} of {result.path.name}. It has:{summaries}")
    families = {trial.family for trial in (trials if choice is None else [trials[choice - 1]])}
    family = families.pop() if len(families) == 1 else DEFAULT_FAMILY
    comment = f"the table has too few figures for {DEFAULT_FAMILY}" * (family != DEFAULT_FAMILY)
    lines += ["model:", _format_line(f"distribution: {family}", comment), _FURTHER_KEYS]
    return "\n".join(lines)


def _format_relative_path(datafile: Path, directory: Path) -> str:
    path = datafile.absolute().parent.resolve() / datafile.name
    try:
        return Path(os.path.relpath(path, directory.resolve())).as_posix()
    except ValueError:  # on another Windows drive
        return path.as_posix()


def _summarize_trial(trial: TrialResult) -> str:
    keys = trial.candidate.keys
    roles = ", ".join(
        f"{key}: {_format_abridged(value)}"
        for key, value in keys.items()
        if key not in _SUMMARY_OMITTED_KEYS
    )
    table = f"{trial.table}: " if trial.table else ""
    warnings = f" But {'; '.join(trial.candidate.warnings)}." if trial.candidate.warnings else ""
    return _escape_unprintable(
        f"{table}{trial.candidate.description} ({roles}). It gives {trial}.{warnings}"
    )


def _format_abridged(value: Any) -> str:
    if isinstance(value, list) and len(value) > 4:
        return f"[{_format_yaml(value[0])}, ..., {_format_yaml(value[-1])}]"
    return _format_yaml(value)


def _format_chosen_spec(result: SearchResult, trial: TrialResult, path: str) -> list[str]:
    keys, name = trial.candidate.keys, result.path.name
    table = f" ({trial.table})" if trial.table else ""
    lines = _format_comment(
        f"{name}{table} is read as {trial.candidate.description}. That gives {trial}. `incomeabc "
        "check` shows what is read, and `incomeabc fit` fits it.",
        *(f"Mind that {warning}." for warning in trial.candidate.warnings),
        *trial.candidate.notes,
        *_describe_failed_tables(result),
    )
    lines += ["data:", *_format_keys({"path": path} | keys)]
    optional_keys = (
        _OPTIONAL_KEYS.get(keys.get("source", ""), {})
        | _OPTIONAL_KEYS[keys["kind"]]
        | trial.candidate.optional_keys
    )
    for key, (value, comment) in optional_keys.items():
        if (
            key not in keys
            and not (key == "n" and "band" in keys)
            and not (key == "weight" and keys.keys() & {"source", "frequency"})
        ):
            lines.append(_format_line(f"# {key}: {value}", comment))
    return lines


def _format_ambiguous_spec(result: SearchResult, path: str) -> list[str]:
    advice = [
        f"The values in {result.path.name} do not settle how to read it, so this spec will not "
        "run yet. Remove the # before the keys of one reading, or run `incomeabc init` again with "
        "`--force --reading N`."
    ]
    if any(item.table for item in result.trials):
        advice.append("A table may have more readings: name it with --sheet and --rows to see.")
    lines = [UNDECIDED, *_format_comment(*advice, *_describe_failed_tables(result))]
    lines += ["data:", *_format_keys({"path": path})]
    for number, trial in enumerate(result.trials, 1):
        summary_lines = textwrap.wrap(f"Reading {number}: {_summarize_trial(trial)}", 92)
        lines += ["", *(f"  ## {line}" for line in summary_lines)]
        keys = trial.candidate.keys
        lines += [f"  # {key}: {_format_yaml(value)}" for key, value in keys.items()]
    return [*lines, ""]


def _describe_failed_tables(result: SearchResult) -> list[str]:
    table_list = "; ".join(map(describe_table, result.failed_tables))
    return [f"No reading was found for its other tables: {table_list}."] if table_list else []


def _format_comment(*paragraphs: str) -> list[str]:
    return [
        f"# {line}"
        for paragraph in paragraphs
        for line in textwrap.wrap(_escape_unprintable(paragraph), 96)
    ]


def _format_keys(keys: SpecKeys) -> list[str]:
    return [
        _format_line(f"{key}: {_format_yaml(value)}", _COMMENTS.get(key))
        for key, value in keys.items()
    ]


def _format_line(text: str, comment: str | None) -> str:
    return f"  {text:<30} # {comment}" if comment else f"  {text}"


def _escape_unprintable(text: str) -> str:
    """Escape control characters, which YAML forbids even in comments and terminals execute."""
    return "".join(char if char.isprintable() else _escape_character(char) for char in text)


def _escape_character(character: str) -> str:
    code = ord(character)
    return f"\\u{code:04x}" if code <= 0xFFFF else f"\\U{code:08x}"


def _format_yaml(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key}: {_format_yaml(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_format_yaml, value))}]"
    if not isinstance(value, str):
        return f"{value:.15g}" if isinstance(value, float) else str(value).lower()
    is_plain = re.fullmatch(r"[\w./][\w./-]*", value) and not value.startswith("...")
    if is_plain and parse_yaml(value, "").value == value:
        return value
    if '"' in value and "'" not in value and value.isprintable():
        return f"'{value}'"
    return '"' + _escape_unprintable(value.replace("\\", "\\\\").replace('"', '\\"')) + '"'
