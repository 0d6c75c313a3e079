"""Formatting of fits' statuses, notes, warnings and failures, with similar messages merged."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from incomeabc.diagnostics.diagnostic import Diagnostic, MessageFormatter, find_matching_template
from incomeabc.results.fit import Fit, describe_key, format_labels
from incomeabc.text import format_count, join_truncated

NOTE, WARNING, FAILED = "note", "warning", "failed"
_ALL_MESSAGES_HINT = "`incomeabc summarize RUN --layout messages` lists them all."
_MAX_PER_KIND = 25
_MAX_SIMILAR_FAILURES = 8
_MAX_LABELS, _MAX_NOTE_LABELS, _MAX_GROUP_LABELS = 5, 3, 20
_MAX_MERGED_NAMES = 40
_NUMBER = re.compile(r"(?<![\w.-])-?\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]?\d+)?(?!\w)")
_CODE_SPAN = re.compile(r"`[^`]*`")
_QUANTITY_AFFIXES = re.compile(
    r"^(sample|observed)_|_(within|between|overlap|correction).*|-?[\d.]+"
)

RawMessage = tuple[str, int, str]  # the kind, the index of the fit or unit, and the text
# By descending severity: the advice, and the text that follows a count of fits.
_STATUS_TEXTS = {
    "failed": ("Failed, so there is no result", "failed"),
    "missing": ("Not fitted yet", "not fitted yet"),
    "unconverged": ("Do not use: the method did not converge", "not converged"),
    "warning": ("Use with care", "to be used with care"),
    "ok": ("No warning", "with no warning"),
}


class Message(NamedTuple):
    """One line of output, which may stand for the similar messages of many fits."""

    kind: str
    location: str  # empty if it concerns the entire run, or the only unit, which has no key
    text: str
    quantities: Collection[str] = ()  # as in `Diagnostic`
    run: str = ""  # set if the output covers several runs

    def __str__(self) -> str:
        return ": ".join(filter(None, (self.run, self.kind, self.location, self.text)))


def format_fit_messages(fits: Sequence[Fit], notes: bool = True) -> list[str]:
    return list(map(str, merge_fit_messages(fits, notes)))


def merge_fit_messages(
    fits: Sequence[Fit], notes: bool = True, data_notes: Iterable[Diagnostic] = ()
) -> list[Message]:
    """Return one run's failures, warnings, `data_notes` and fits' notes, in that order."""
    general = [Message(NOTE, "", note, note.quantities) for note in data_notes if notes]
    merged = group_messages(iter_raw_messages(fits, notes), _make_labeller(fits), len(fits))
    return sort_messages([*general, *merged])


def collect_messages(fits: Sequence[Fit]) -> list[Message]:
    """Group the messages of `fits`, which may span runs, with the labels that tables use."""
    labels = format_labels(fits) if len(fits) > 1 else [describe_key({})]
    return group_messages(iter_raw_messages(fits), labels.__getitem__, len(fits))


def iter_raw_messages(fits: Sequence[Fit], notes: bool = True) -> Iterator[RawMessage]:
    for index, fit in enumerate(fits):
        if fit.reason is not None:
            yield FAILED, index, fit.reason
        result = fit.result
        for text in (*result.warnings, *fit.request_warnings) if result else fit.request_warnings:
            yield WARNING, index, text
        for text in result.notes if result and notes else ():
            yield NOTE, index, text


def describe_missing_fits(fits: Sequence[Fit], corrupt_files: Sequence[Path] = ()) -> str:
    """Describe the missing fits of one run, which `corrupt_files` may have held."""
    get_label = _make_labeller(fits)
    missing = [get_label(index) for index, fit in enumerate(fits) if fit.status == "missing"]
    summary = f"{fits[0].run} is missing {len(missing)} of {format_count(len(fits), 'fit')}"
    if not corrupt_files:
        return (
            f"{summary}, not finished yet: {join_truncated(missing, 10)}. Run `fit` to complete it."
        )
    return (
        f"{summary}: {join_truncated(missing, 10)}. These files are corrupt: "
        f"{join_truncated([str(path) for path in corrupt_files], 3)}. Restore them from a backup, "
        "or run `fit` to compute their fits again."
    )


def group_messages(
    raw_messages: Iterable[RawMessage],
    get_label: Callable[[int], str],
    total: int,
    hint: str = _ALL_MESSAGES_HINT,
) -> list[Message]:
    """Merge `raw_messages` and sort them by severity. `hint` says how to list any omitted ones."""
    kinds: dict[str, dict[str, set[int]]] = defaultdict(lambda: defaultdict(set))
    for kind, index, text in raw_messages:
        kinds[kind][text].add(index)
    messages = []
    for kind in sorted(kinds, key=lambda kind: (kind == NOTE, kind == WARNING)):
        merged = list(_merge_similar(kind, kinds[kind], hint))
        if len(merged) > _MAX_PER_KIND:
            merged.sort(key=lambda item: -len(item.indices))
            others = merged[_MAX_PER_KIND - 1 :]
            all_indices = set().union(*(item.indices for item in others))
            overflow = _MergedText(f"{len(others):,} more messages. {hint}", all_indices)
            merged[_MAX_PER_KIND - 1 :] = [overflow]
        messages += [
            Message(kind, _format_location(kind, indices, get_label, total), text, quantities)
            for text, indices, quantities in merged
        ]
    return messages


def sort_messages(messages: Iterable[Message]) -> list[Message]:
    """Deduplicate `messages`, and move notes to the end."""
    return sorted(dict.fromkeys(messages), key=lambda message: message.kind == NOTE)


def filter_relevant_messages(
    messages: Iterable[Message], displayed: Collection[str] | None
) -> list[Message]:
    """Drop notes on kinds of measure that are not in `displayed`. All top shares are one kind."""
    if displayed is None:
        return list(messages)
    displayed_kinds = _to_measure_kinds(displayed)
    return [
        message
        for message in messages
        if message.kind != NOTE
        or not message.quantities
        or displayed_kinds & _to_measure_kinds(message.quantities)
    ]


def _to_measure_kinds(quantities: Iterable[str]) -> set[str]:
    return {_QUANTITY_AFFIXES.sub("", name) for name in quantities}


class _MergedText(NamedTuple):
    text: str
    indices: set[int]
    quantities: tuple[str, ...] = ()


def _merge_similar(kind: str, by_text: Mapping[str, set[int]], hint: str) -> Iterator[_MergedText]:
    similar: dict[Hashable, dict[str, set[int]]] = defaultdict(dict)
    for text, indices in by_text.items():
        similar[_build_similarity_key(text)][text] = indices
    for variants in similar.values():
        if kind in (NOTE, WARNING):
            yield _merge_variants(variants)
            continue
        # A failure's numbers locate it in the file, so they are not merged into a range.
        failures = [_MergedText(*item) for item in variants.items()]
        yield from failures[:_MAX_SIMILAR_FAILURES]
        if others := failures[_MAX_SIMILAR_FAILURES:]:
            yield _MergedText(f"likewise. {hint}", set().union(*(item.indices for item in others)))


def _build_similarity_key(text: str) -> Hashable:
    """Return a key that is equal for messages that differ only in numbers and list parameters.

    Code spans must be identical, since a range is not a valid setting.
    """
    code_spans = tuple(_CODE_SPAN.findall(text))
    if not (isinstance(text, Diagnostic) and find_matching_template(text)):
        return code_spans, _NUMBER.sub("0", text)
    fixed_values = (
        (name, _NUMBER.sub("0", str(value)))
        for name, value in text.parameters.items()
        if isinstance(value, str) or (isinstance(value, float) and not math.isfinite(value))
    )
    return code_spans, text.code, frozenset(fixed_values)


def _merge_variants(variants: Mapping[str, set[int]]) -> _MergedText:
    """Merge messages that have one similarity key. `variants` maps each to its fits' indices."""
    diagnostics = [text for text in variants if isinstance(text, Diagnostic)]
    if diagnostics and (template := find_matching_template(diagnostics[0])):
        text = _render_merged(template, diagnostics, list(variants.values()))
    else:
        text = _merge_numbers(list(variants))
    name_lists = [diagnostic.quantities for diagnostic in diagnostics]
    quantities = dict.fromkeys(name for names in name_lists for name in names if all(name_lists))
    return _MergedText(text, set().union(*variants.values()), tuple(quantities))


def _render_merged(
    template: str, diagnostics: Sequence[Diagnostic], index_sets: Sequence[set[int]]
) -> str:
    """Render `template` with the ranges and joint lists of the parameters of `diagnostics`."""
    formatter, text = MessageFormatter(), ""
    for literal, name, format_spec, _ in formatter.parse(template):
        text += literal
        if name is None:
            continue
        values = [diagnostic.arguments[name] for diagnostic in diagnostics]
        fields = [formatter.format_field(value, format_spec or "") for value in values]
        lists = [value for value in values if isinstance(value, list | tuple)]
        is_joint_list = lists and len(set(fields)) > 1
        text += _merge_name_lists(lists, index_sets) if is_joint_list else _merge_numbers(fields)
    return text


def _merge_numbers(texts: Sequence[str]) -> str:
    """Replace each number of `texts` by its range. The longest wording keeps a noun's plural."""
    ranges = map(_format_range, zip(*map(_NUMBER.findall, texts), strict=True))
    longest = max(texts, key=lambda text: len(_NUMBER.sub("", text)))
    return _NUMBER.sub(lambda _: next(ranges), longest)


def _format_range(numbers: Sequence[str]) -> str:
    ordered = sorted(set(numbers), key=lambda number: float(number.replace(",", "")))
    low, high = ordered[0], ordered[-1]
    if low == high:
        return low
    return f"({low} to {high})" if low.startswith("-") else f"{low}–{high}"


def _merge_name_lists(lists: Sequence[Sequence[str]], index_sets: Sequence[set[int]]) -> str:
    indices_by_name: dict[str, set[int]] = defaultdict(set)
    for names, indices in zip(lists, index_sets, strict=True):
        for name in names:
            indices_by_name[name] |= indices
    fit_count = len(set().union(*index_sets))
    is_common = all(len(indices) == fit_count for indices in indices_by_name.values())
    omitted_count = len(indices_by_name) - _MAX_MERGED_NAMES
    listed = [*indices_by_name][:_MAX_MERGED_NAMES]
    listed += [f"and {omitted_count:,} more"] if omitted_count > 0 else []
    return f"{'each' if is_common else 'one or more'} of {', '.join(listed)}"


def _format_location(
    kind: str, indices: set[int], get_label: Callable[[int], str], total: int
) -> str:
    if len(indices) == total > 1:
        return "all"
    if total == 1 and get_label(0) == describe_key({}):
        return ""
    if kind == NOTE and len(indices) > _MAX_NOTE_LABELS:
        return f"{len(indices):,} of {total:,}"
    more = [f"and {len(indices) - _MAX_LABELS:,} more"] * (len(indices) > _MAX_LABELS)
    return "; ".join([*map(get_label, sorted(indices)[:_MAX_LABELS]), *more])


def _make_labeller(fits: Sequence[Fit]) -> Callable[[int], str]:
    several_models = len({fit.model for fit in fits}) > 1
    return lambda index: describe_key(fits[index].key) + f", {fits[index].model}" * several_models


class StatusGroup(NamedTuple):
    kind: str
    advice: str
    labels: str  # the names of the first few


def classify_fit(fit: Fit) -> str:
    return "unconverged" if fit.result and not fit.result.converged else fit.status


def group_by_problem(fits: Sequence[Fit]) -> list[StatusGroup]:
    """Return a group for each status other than `ok`, by descending severity."""
    labels: dict[str, list[str]] = {kind: [] for kind in _STATUS_TEXTS}
    for label, fit in zip(format_labels(fits), fits, strict=True):
        labels[classify_fit(fit)].append(label)
    return [
        StatusGroup(kind, _STATUS_TEXTS[kind][0], join_truncated(names, _MAX_GROUP_LABELS))
        for kind, names in labels.items()
        if names and kind != "ok"
    ]


def format_status_counts(fits: Sequence[Fit], noun: str = "fit") -> str:
    counts = Counter(map(classify_fit, fits))
    parts = [
        f"{counts[kind]:,} {text}" for kind, (_, text) in _STATUS_TEXTS.items() if counts[kind]
    ]
    return f"{format_count(len(fits), noun)}: {', '.join(parts)}."
