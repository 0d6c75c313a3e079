"""Candidate specs for survey records: income, weight, missing-value codes and imputations."""

import re
from collections.abc import Iterator

import numpy as np

from incomeabc.autodetect.candidate_spec import CandidateSpec, format_column
from incomeabc.autodetect.profile import BOUND_HINTS, TableProfile, is_integral, is_year_column
from incomeabc.autodetect.table_keys import MAX_GROUP_ROWS, find_bracket_warnings, is_bracket_set
from incomeabc.data.grouped.labels import is_band_coding, parse_band_bounds
from incomeabc.data.heaps import ValueCounts, find_missing_codes
from incomeabc.io.cells import strip_code_prefix
from incomeabc.io.statistical import ELEMENT
from incomeabc.numerics.arrays import Floats

_MAX_INCOMES, _MAX_WEIGHTS = 8, 3
_MIN_RECORD_COUNT, _MAX_SHORT_ROWS = 30, 130
_NON_AMOUNT_HINTS = {"id", "unit", "age", "imputation", "cluster", "strata", "gini"}
_NON_INCOME_HINTS = {"share", "count", "mean", "median", "quantile", "other", *BOUND_HINTS}


def iter_record_candidates(profile: TableProfile) -> Iterator[CandidateSpec]:
    replicates = _find_replicate_columns(profile)
    names = [name for name in profile.numbers if name not in replicates]
    incomes = [(name, item) for name in names for item in _iter_income_candidates(profile, name)]
    for name in profile.names:
        incomes += [(name, item) for item in _iter_band_candidates(profile, name)]
    incomes.sort(key=lambda pair: -pair[1].support)
    if not incomes:
        return
    structures = list(_iter_structures(profile))
    for name, income in incomes[:_MAX_INCOMES]:
        other_names = [item for item in names if item != name]
        if "band" in income.keys:
            weight = next(_iter_weight_candidates(profile, other_names))
            if "frequency" not in weight.keys:
                base = CandidateSpec({"kind": "brackets", "by": structures[0].keys["by"]})
                yield base + income + weight
            continue
        income += _propose_missing_codes(profile, name) + _propose_design_keys(profile, replicates)
        income += _list_alternative_incomes(profile, name)
        base = CandidateSpec({"kind": "micro"}, description="records")
        prefix = _get_name_prefix(name)
        for structure in structures:
            available = [item for item in other_names if item not in structure.keys["by"]]
            for weight in _iter_weight_candidates(profile, available):
                candidate = base + structure + income + weight
                is_paired = prefix == _get_name_prefix(weight.keys.get("weight", "")) != ""
                yield _warn_if_grouped(candidate.add_support(0.5 * is_paired), profile, name)


def _get_name_prefix(name: str) -> str:
    """Return the prefix of `name`, which may identify one of a file's surveys or levels."""
    parts = re.split(r"[\W_]", name.casefold())
    return parts[0] if len(parts) > 1 else ""


def _list_alternative_incomes(profile: TableProfile, income: str) -> CandidateSpec:
    names = [
        key for key in profile.find_columns("money") if key != income and key in profile.numbers
    ]
    name_list = ", ".join(names[:8]) + ", ..." * (len(names) > 8)
    return CandidateSpec(notes=(f"`income` could also name: {name_list}.",) if names else ())


def _drop_nonfinite(values: Floats) -> Floats:
    return values[np.isfinite(values)]


def _is_serial(values: Floats) -> bool:
    """Return whether `values` are integers that densely fill their range, like identifiers."""
    distinct = np.unique(values)
    is_dense = np.ptp(distinct) < 1.5 * distinct.size
    is_varied = distinct.size > 120 or distinct.size == values.size
    return is_integral(values) and distinct.size > 2 and bool(is_dense and is_varied)


def _iter_income_candidates(profile: TableProfile, name: str) -> Iterator[CandidateSpec]:
    values, name_hints = _drop_nonfinite(profile.numbers[name]), profile.get_hints(name)
    distinct, has_money_hint = np.unique(values), "money" in name_hints
    is_banded = is_band_coding(profile.sheet.value_labels.get(name, {}))
    if distinct.size < 2 or distinct[-1] <= 0 or is_year_column(values) or is_banded:
        return
    is_code = is_integral(values) and np.quantile(values, 0.8) < 100 and distinct.size <= 100
    is_code = (is_code and values.size > 4) or _is_serial(values)
    has_other_role = name_hints & {"weight", *_NON_AMOUNT_HINTS}
    if not has_money_hint and (is_code or values.size < 5 or has_other_role):
        return
    candidate = CandidateSpec({"income": name}, 1)
    if has_money_hint:
        # Prefer total income to a component such as rental_income.
        is_total_name = re.fullmatch(r"[^\W_]{1,9}", name) or "all_sources" in name_hints
        bonus = (0.5 + 0.5 * bool(is_total_name)) * ("income" in name_hints)
        candidate = candidate.add_support(
            1 + bonus + 0.5 * ({"income", "all_sources"} <= name_hints)
        )
    if (
        name_hints & {"weight", "id", *_NON_INCOME_HINTS}
        and not {"income", "all_sources"} <= name_hints
    ):
        candidate = candidate.add_warning(f"the name of {name} suggests something else", penalty=1)
    if is_code or (distinct.size < 15 and values.size > 100):
        candidate = candidate.add_warning(
            f"{name} looks like codes or counts, not money", penalty=2
        )
    if np.mean(values == 0) > 0.5:
        candidate = candidate.add_warning(f"{name} is zero in most rows", penalty=1)
    if not has_money_hint:
        skew = np.mean(values) > 1.02 * np.median(values)
        candidate = candidate.add_warning(f"{name} is not skewed as incomes are", not skew)
        is_uncertain = len(profile.names) > 4 or values.size <= _MAX_SHORT_ROWS
        candidate = candidate.add_warning(f"no name says that {name} is the income", is_uncertain)
    spread = np.std(values)
    is_symmetric = np.mean((values - values.mean()) ** 3) < spread**3
    if distinct[-1] < 25 and not is_integral(values) and ("log" in name_hints or is_symmetric):
        keys, support = {"income": f"EXP({format_column(name)})"}, candidate.support - 0.25
        exponentiated = CandidateSpec(keys, support, description="records, in logarithms")
        is_uncertain = "log" not in name_hints or "10" in name
        yield exponentiated.add_warning(f"{name} may be no natural logarithm", is_uncertain)
        candidate = candidate.add_warning(f"{name} looks like a logarithm", penalty=1)
    yield candidate


def _iter_band_candidates(profile: TableProfile, name: str) -> Iterator[CandidateSpec]:
    """Yield a candidate if the column `name` holds income bands, as text or labelled codes."""
    value_labels = profile.sheet.value_labels.get(name, {})
    max_band_count = min(60, profile.height / 4)
    if value_labels and is_band_coding(value_labels):
        labels = [strip_code_prefix(label, code) for code, label in value_labels.items()]
    elif name in profile.texts and 2 < profile.get_codes(name).n_unique() <= max_band_count:
        labels = profile.get_codes(name).drop_nulls().unique().to_list()
    else:
        return
    bands, name_hints = parse_band_bounds(labels), profile.get_hints(name)
    if len(bands) > 2 and is_bracket_set(list(bands)):
        warnings = find_bracket_warnings(name_hints, np.array(list(bands.values())), name)
        support = 1.5 + ("money" in name_hints) - 2 * len(warnings)
        candidate = CandidateSpec({"band": name}, support, warnings, "records of bands")
        # In a grouped table of many units, all bands are equally frequent.
        is_even = name in profile.texts and profile.get_codes(name).unique_counts().n_unique() == 1
        yield candidate.add_warning("the rows may be groups, and not records", is_even)


def _propose_missing_codes(profile: TableProfile, name: str) -> CandidateSpec:
    """Propose `missing` for codes outside the range of incomes. The loader reports the others."""
    value_counts = ValueCounts.from_values(profile.read_numbers(name))
    codes = find_missing_codes(value_counts)
    highest = value_counts.values[~np.isin(value_counts.values, codes)].max()
    outlying = [code for code in codes if code < 0 or code > 1.25 * highest]
    missing = [int(code) if code % 1 == 0 else code for code in outlying]
    candidate = CandidateSpec({"missing": missing})
    inner = [code for code in codes if code not in outlying and code < highest]
    return candidate.add_warning(f"{name} is heaped at what may be a code for no answer", inner)


def _iter_weight_candidates(profile: TableProfile, names: list[str]) -> Iterator[CandidateSpec]:
    certain, uncertain = [], []
    for name in names:
        values, name_hints = _drop_nonfinite(profile.numbers[name]), profile.get_hints(name)
        if np.mean(values < 0) > 0.01 or np.mean(values > 0) < 0.5:
            continue
        is_flag = np.isin(values, (0, 1)).all()
        if "frequency" in name_hints and is_integral(values) and len(names) <= 3:
            certain.append(CandidateSpec({"frequency": name}, 1))
        elif "weight" in name_hints and not is_flag:
            # A name may match both, as in factor income, or a weight for the income module.
            candidate = CandidateSpec({"weight": name}, 1)
            if _is_body_weight(profile, name, values):
                uncertain.append(candidate.add_warning(f"{name} may be a body's weight", penalty=1))
            elif "money" not in name_hints:
                certain.append(candidate)
            elif values.min() > 0:
                uncertain.append(candidate.add_warning(f"{name} may be money, and no weight"))
        elif (
            not name_hints & {"money", "other", *BOUND_HINTS, *_NON_AMOUNT_HINTS}
            and values.min() > 0
            and np.ptp(values) > 0
        ):
            is_small = is_integral(values) and values.max() <= 120
            is_frequency = len(names) == 1 and _has_distinct_rows(profile, name)
            is_complete = values.size > 0.95 * profile.height
            is_index = is_year_column(values) or _is_serial(values)
            if is_complete and not is_index and (is_frequency or not is_small):
                candidate = CandidateSpec({"weight": name})
                uncertain.append(candidate.add_warning(f"no name says that {name} is a weight"))
    yield from certain[:_MAX_WEIGHTS] or [CandidateSpec(), *uncertain[:_MAX_WEIGHTS]]


def _is_body_weight(profile: TableProfile, name: str, values: Floats) -> bool:
    """Return whether `values` look like kilograms or pounds, in a file of body measurements."""
    has_generic_name = re.match(r"(?i)(body.?)?(weight|gewicht|peso|poids)(.?(kg|lbs?))?$", name)
    return bool(has_generic_name and profile.find_columns("body") and 40 < np.median(values) < 220)


def _has_distinct_rows(profile: TableProfile, count: str) -> bool:
    """Return whether a column other than `count` is unique, as in a frequency table."""
    others = [values for name, values in profile.numbers.items() if name != count]
    is_code = profile.numbers[count].max() <= 12 and "count" not in profile.get_hints(count)
    return not is_code and any(np.unique(values).size == profile.height for values in others)


def _iter_structures(profile: TableProfile) -> Iterator[CandidateSpec]:
    """Yield candidates for `by` (stacked surveys) and `imputation` (copies of one survey)."""
    by = [
        name
        for name in profile.find_columns("unit")
        if not profile.get_hints(name) & {"biography", "money", "weight", "age", "id"}
        and not profile.get_codes(name).has_nulls()
        and profile.get_codes(name).n_unique() <= max(2, profile.height / 10)
    ]
    base = CandidateSpec({"by": by})
    for name in profile.find_columns("imputation"):
        counts = profile.get_codes(name, all_rows=True).value_counts(name="\0rows")["\0rows"]
        if 2 <= len(counts) <= 200 and counts.n_unique() == 1:
            if "0" in profile.get_codes(name, all_rows=True):  # the data before imputation
                base += CandidateSpec({"filter": f"{format_column(name)} > 0"})
            yield base + _propose_imputation(name)
            return
    if ELEMENT in profile.names:  # an R list of data frames
        yield CandidateSpec({"by": [*by, ELEMENT]})
        yield base + _propose_imputation(ELEMENT)
        return
    yield base
    for name in [name for name in profile.numbers if name not in by][:12]:
        values = profile.numbers[name]
        levels, sizes = np.unique(values, return_counts=True)
        if not 2 <= levels.size <= 20 or sizes.min() < _MIN_RECORD_COUNT:
            continue
        reason = f"{name} may not tell surveys apart"
        as_units = CandidateSpec({"by": [*by, name]}).add_warning(reason)
        if np.ptp(sizes) == 0 and _has_copies(profile, values, levels):
            yield as_units
            if not is_year_column(values):
                reason = f"{name} may not number imputations"
                yield base + _propose_imputation(name).add_warning(reason)
        elif is_year_column(values) and not by and "biography" not in profile.get_hints(name):
            yield as_units


def _propose_imputation(name: str) -> CandidateSpec:
    return CandidateSpec({"imputation": name}, description="records, with imputations")


def _has_copies(profile: TableProfile, copy_numbers: Floats, levels: Floats) -> bool:
    """Return whether some column identifies the same records in the first two copies."""
    for values in list(profile.numbers.values())[:12]:
        first, second = (np.sort(values[copy_numbers == level]) for level in levels[:2])
        if np.array_equal(first, second) and (np.diff(first) > 0).all():
            return True
    return False


def _find_replicate_columns(profile: TableProfile) -> list[str]:
    runs: dict[str, list[str]] = {}
    for name in profile.numbers:
        if match := re.fullmatch(r"(.*(?:w|rep|peso|pond).*?)[0-9]+", name, re.IGNORECASE):
            runs.setdefault(match[1], []).append(name)
    return next((run for run in runs.values() if len(run) >= 16), [])


def _propose_design_keys(profile: TableProfile, replicates: list[str]) -> CandidateSpec:
    """Propose design keys as optional, since only the survey's documentation can confirm them."""
    optional_keys = {
        key: (format_column(name), "if this is the survey's design, which changes the errors")
        for key in ("strata", "cluster")
        for name in profile.find_columns(key)[:1]
        if name.isidentifier()
    }
    if replicates and replicates[0].isidentifier():
        pattern = replicates[0].rstrip("0123456789")
        value = f'{{columns: "{pattern}*", method: jackknife}}'
        optional_keys["replicates"] = (value, "the survey's guide names the method")
    return CandidateSpec(optional_keys=optional_keys)


def _warn_if_grouped(candidate: CandidateSpec, profile: TableProfile, name: str) -> CandidateSpec:
    """Penalise `candidate` if the column `name` is short, and sorted or beside ranks."""
    by = candidate.keys["by"]
    unit_count = max((profile.get_codes(column).n_unique() for column in by), default=1)
    rows_per_unit = profile.height / unit_count
    if not 2 < rows_per_unit <= MAX_GROUP_ROWS:
        return candidate
    steps = np.sign(np.diff(_drop_nonfinite(profile.numbers[name])))
    min_sorted_share = 0.79 if steps.size > 11 or unit_count > 1 else 0.99
    is_sorted = max(np.mean(steps >= 0), np.mean(steps <= 0)) > min_sorted_share
    has_ranks = any(profile.get_hints(key) & {"quantile", *BOUND_HINTS} for key in profile.names)
    if is_sorted and (rows_per_unit <= _MAX_SHORT_ROWS or has_ranks):
        return candidate.add_warning(
            f"{name} is short and sorted, as a table's column is", penalty=3
        )
    counts = (profile.numbers.keys() - {name}) & set(profile.find_columns("count"))
    has_counts = any(np.nanmax(profile.numbers[column]) > 50 for column in counts)
    is_weighted = candidate.keys.keys() & {"weight", "frequency"} and not candidate.warnings
    if rows_per_unit <= _MAX_SHORT_ROWS and not is_weighted and (has_ranks or has_counts):
        return candidate.add_warning("the rows may be groups, and not records", penalty=1)
    reason = f"{rows_per_unit:.0f} rows are few for a sample"
    return candidate.add_warning(reason, rows_per_unit < _MIN_RECORD_COUNT, penalty=1)
