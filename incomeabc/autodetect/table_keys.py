"""Detection of the columns that identify a long table's units and groups."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import combinations, pairwise
from typing import NamedTuple

import numpy as np
import polars as pl

from incomeabc.autodetect.candidate_spec import CandidateSpec
from incomeabc.autodetect.profile import COMMON_GROUP_COUNTS, TableProfile, detect_hints
from incomeabc.data.grouped.labels import parse_label_bounds
from incomeabc.errors import UnitError
from incomeabc.numerics.arrays import Floats, Ints

_NUMBERED = re.compile(r"(\D*?)([0-9]+(?:[.,][0-9]+)?)(?:st|nd|rd|th|er|e|º|°|\.)?(\D*)")
_RANGE = re.compile(r"\D*?([0-9.]+) ?%? ?(?:p|[-–]|to) ?p?([0-9.]+)\D*")
MAX_GROUP_ROWS = 1200  # a longer unit is treated as records
_MAX_SPLITS, _SAMPLED_UNIT_COUNT = 25, 5
_MAX_UNHINTED_COLUMNS = 20  # in a wider file, codes without hints are survey answers


class LabelSequence(NamedTuple):
    """Labels with one pattern, such as D1 to D10, in a column that may also hold others."""

    rows: Ints  # in the order of their numbers
    numbers: Floats
    prefix: str = ""


def parse_bracket_edges(labels: Sequence[str]) -> Floats | None:
    """Return the bounds of `labels`, or None if they do not parse or are years."""
    try:
        edges = np.array(parse_label_bounds(labels))
    except UnitError:
        return None
    return None if ((edges >= 1900) & (edges <= 2100)).all() else edges


def is_bracket_set(labels: Sequence[str]) -> bool:
    """Return whether most `labels` have adjacent bounds, unlike codes such as AGO_2_2000."""
    bounds = sorted(
        tuple(edges[0]) for label in labels if (edges := parse_bracket_edges([label])) is not None
    )
    is_adjacent = [0 <= high[0] - low[1] <= 1 for low, high in pairwise(bounds)]
    return sum(is_adjacent) >= max(1, len(labels) / 2)


def find_bracket_warnings(name_hints: frozenset[str], edges: Floats, title: str) -> tuple[str, ...]:
    """Return a warning if `edges` may be brackets of age or another non-income variable."""
    finite = edges[np.isfinite(edges) & (edges > 0)]
    is_age_range = finite.size > 2 and finite.min() >= 14 and 55 <= finite.max() <= 100
    if "money" not in name_hints and (is_age_range or name_hints & {"age", "other"}):
        return (f"the brackets of {title} may be of age or the like, and not of income",)
    return ()


def parse_percentile_ranges(labels: Sequence[str]) -> Floats | None:
    """Parse percentile labels such as 0-10 to 90-100, or return None."""
    matches = [_RANGE.fullmatch(label) for label in labels]
    try:
        ends = np.array([[float(match[1]), float(match[2])] for match in matches if match])
    except ValueError:
        return None
    return ends if all(matches) and ends.min() <= 1 and ends.max() == 100 else None


def iter_label_sequences(labels: Sequence[str]) -> Iterator[LabelSequence]:
    by_pattern: dict[tuple[str, str], dict[int, float]] = defaultdict(dict)
    for index, label in enumerate(labels):
        # Strip a parenthesised suffix, as in 10th (P10) or 1 (poorest).
        if match := _NUMBERED.fullmatch(re.sub(r"(?<=\S) ?\(.*\)$", "", label)):
            by_pattern[match[1], match[3]][index] = float(match[2].replace(",", "."))
    unnumbered = sorted(set(range(len(labels))).difference(*by_pattern.values()))
    has_one_pattern, count = len(by_pattern) == 1, len(labels)
    has_named_ends = unnumbered == [0, count - 1] and count in COMMON_GROUP_COUNTS
    has_named_end = len(unnumbered) == 1 and count in COMMON_GROUP_COUNTS[1:]
    for (prefix, _), numbers in by_pattern.items():
        if has_one_pattern and (has_named_ends or has_named_end):
            break  # Poorest, 2, 3, 4, Richest; or Q1 to Q4 and Top
        if len(set(numbers.values())) == len(numbers) > 2:
            rows = sorted(numbers, key=numbers.__getitem__)
            yield LabelSequence(np.array(rows), np.array(sorted(numbers.values())), prefix)
    words = [index for index, label in enumerate(labels) if "quintile" in detect_hints(label)]
    if len(labels) > 5 and len(words) >= 5 and words[0] in unnumbered:
        yield LabelSequence(np.array(words[:5]), np.arange(1.0, 6))


def iter_unit_splits(profile: TableProfile) -> Iterator[tuple[CandidateSpec, list[Ints]]]:
    """Yield each `by` that gives table-sized units, with the row indices of a few units."""
    keys = [name for name in profile.list_key_columns() if _can_identify_units(profile, name)]
    codes = {name: profile.get_codes(name).forward_fill() for name in keys}
    varying = [name for name in keys if codes[name].n_unique() > 1]
    # A column that is constant in the first rows may vary in later ones.
    maybe_varying = [name for name in keys if name not in varying and not profile.is_complete]
    frame = pl.DataFrame([codes[name].rank("dense") for name in varying]).with_row_index("\0at")
    signatures: set[bytes] = set()
    for subset in _iter_key_subsets(profile, varying):
        if not subset:
            if profile.is_complete and profile.height <= MAX_GROUP_ROWS:
                yield CandidateSpec({"by": []}), [np.arange(profile.height)]
            continue
        units = frame.group_by(subset, maintain_order=True).agg("\0at")["\0at"]
        sizes = units.list.len().to_numpy()
        median_size = np.median(sizes)
        is_regular = median_size >= 8 or np.mean(sizes == median_size) > 0.6
        is_table = 3 <= median_size <= MAX_GROUP_ROWS and is_regular
        signature = sizes.tobytes() + units.list.first().to_numpy().tobytes()
        if not is_table or signature in signatures:
            continue
        signatures.add(signature)
        by = [*maybe_varying, *subset]
        fill_columns = [name for name in by if profile.get_codes(name).has_nulls()]
        last = len(units) - (1 if profile.is_complete else 2)
        sampled = np.unique(np.linspace(0, last, _SAMPLED_UNIT_COUNT).astype(int)).tolist()
        split = CandidateSpec({"by": by, "fill_down": fill_columns})
        yield warn_if_statistics(split, profile), [units[index].to_numpy() for index in sampled]
        if len(signatures) == _MAX_SPLITS:
            return


def list_statistics(profile: TableProfile, name: str) -> list[str]:
    """Return the values of column `name` if they name statistics, such as Mean and Median."""
    kinds = {"mean", "median", "share", "count", "upper", "threshold"}
    levels = profile.get_codes(name).drop_nulls().unique(maintain_order=True)
    level_hints = {detect_hints(level) & kinds for level in levels} if len(levels) <= 12 else set()
    is_varied = len(level_hints) > 1 and any(hint_set - {"count"} for hint_set in level_hints)
    return levels.to_list() if is_varied and not is_bracket_set(levels.to_list()) else []


def warn_if_statistics(candidate: CandidateSpec, profile: TableProfile) -> CandidateSpec:
    for name in candidate.keys["by"]:
        if list_statistics(profile, name):
            reason = f"{name} may list different statistics, of which a `filter` should keep one"
            candidate = candidate.add_warning(reason, penalty=1)
    return candidate


def _iter_key_subsets(profile: TableProfile, keys: list[str]) -> Iterator[tuple[str, ...]]:
    """Yield subsets of `keys`, smallest first. Numeric columns without hints come last."""
    hinted = [name for name in keys if "unit" in profile.get_hints(name)]
    # Two years of one country can look like one table, so try all hinted columns together.
    if hinted:
        yield tuple(hinted)
    preferred = {*hinted, *profile.texts, *profile.find_columns("id")}
    names = [name for name in keys if name in preferred]
    yield ()
    for candidates in (names, keys if len(profile.names) <= _MAX_UNHINTED_COLUMNS else []):
        for size in range(1, 5):
            yield from combinations(candidates, size)


def _can_identify_units(profile: TableProfile, name: str) -> bool:
    codes = profile.get_codes(name)
    levels = codes.drop_nulls().unique(maintain_order=True)
    if not 0 < len(levels) <= profile.height / 3 or codes[0] is None:
        return False
    if "unit" in profile.get_hints(name):
        return True
    is_banded = name in profile.texts and is_bracket_set(levels.head(50).to_list())
    return not is_banded and not profile.get_hints(name) & {"lower", "upper", "threshold"}


def add_unit_statistics(
    candidate: CandidateSpec, profile: TableProfile, constant_columns: list[str]
) -> Iterator[CandidateSpec]:
    """Yield `candidate` with the sample size and mean found among `constant_columns`.

    Also yield it without the mean and with a warning, in case the groups contradict that mean.
    """
    sizes = [name for name in constant_columns if "n" in profile.get_hints(name)]
    if sizes and sizes[0] not in str(candidate.keys.get("mean")).split(" / "):
        candidate += CandidateSpec({"n": sizes[0]})
    means = [name for name in constant_columns if "mean" in profile.get_hints(name)]
    means = [name for name in means if not profile.get_hints(name) & {"age", "other"}]
    if len(means) != 1:
        yield candidate
        return
    yield candidate.add_keys(overall_mean=means[0])
    yield candidate.add_warning(
        f"it takes no account of the file's own mean, {means[0]}", penalty=2
    )
