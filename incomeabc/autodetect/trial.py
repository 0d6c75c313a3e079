"""Trial of a candidate spec: loading it, checks against the file's statistics, unused columns."""

import re
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from pathlib import Path

import numpy as np
import polars as pl

from incomeabc.autodetect.candidate_spec import CandidateSpec, format_column
from incomeabc.autodetect.profile import TableProfile
from incomeabc.data.inputs import iter_strings
from incomeabc.data.load import load_dataset
from incomeabc.data.types import Brackets, Groups, Microdata, Unit, UnitData
from incomeabc.errors import InputError
from incomeabc.numerics.arrays import Floats
from incomeabc.spec.load import load_spec
from incomeabc.text import format_count

_MAX_LISTED_COLUMNS = 12
DEFAULT_FAMILY = "gb2"
_SMALLER_FAMILIES = {1: "fisk", 2: "singh-maddala"}  # by their number of shape parameters
_MAX_COMPARED_UNITS = 50
_TAIL_INDEX_RANGE = (2.2, 10)  # for the preview only
_PLAUSIBLE_GINI_RANGE = (0.1, 0.93)


def _report_unused_columns(candidate: CandidateSpec, profile: TableProfile) -> CandidateSpec:
    texts = set(iter_strings(candidate.keys))
    unused = [name for name in profile.numbers if not _is_used(name, texts)]
    if not unused:
        return candidate
    overflow = len(unused) - _MAX_LISTED_COLUMNS
    suffix = f", and {overflow:,} more" if overflow > 0 else ""
    name_list = ", ".join(unused[:_MAX_LISTED_COLUMNS]) + suffix
    note = f"Columns of numbers that are not used: {name_list}."
    # Thresholds say little about the top, so ignoring top statistics needs confirmation.
    top_columns = [name for name in unused if "above" in profile.get_hints(name)]
    if top_columns and not candidate.keys.keys() & {"income", "mean", "income_share"}:
        reason = f"it leaves out {top_columns[0]}, which may give the top's incomes"
        candidate = candidate.add_warning(reason)
    return candidate + CandidateSpec(notes=(note,))


def _is_used(name: str, texts: set[str]) -> bool:
    """Return whether `texts` use `name` directly, in an expression, or by a glob (`wgtp*`)."""
    if name in texts:
        return True
    quoted = format_column(name)
    return any(
        (quoted in text and re.search(rf"(?<!\w){re.escape(quoted)}(?!\w)", text))
        or ("*" in text and fnmatchcase(name, text))
        for text in texts
    )


@dataclass(frozen=True)
class UnitPreview:
    """Summary statistics of a unit. A table's Gini excludes within-group inequality."""

    size: str
    mean: float | None
    gini: float
    is_approximate: bool  # from bounds alone

    def __str__(self) -> str:
        about = "about " * self.is_approximate
        digits = ",.0f" if abs(self.mean or 0) >= 1000 else ".4g"
        mean = "" if self.mean is None else f"mean {about}{self.mean:{digits}}, "
        between = "" if self.is_approximate or "record" in self.size else " between them"
        return f"{self.size}, {mean}Gini {about}{self.gini:.{2 if about else 3}f}{between}"


@dataclass(frozen=True)
class TrialResult:
    candidate: CandidateSpec
    unit_count: int
    first_label: str  # of the unit that `preview` describes
    preview: UnitPreview
    family: str  # the most flexible one that the data identify
    table: str = ""  # its title, in a file of several

    def __str__(self) -> str:
        if self.unit_count == 1:
            return f"1 unit of {self.preview}"
        return f"{format_count(self.unit_count, 'unit')}; {self.first_label} has {self.preview}"

    def is_equivalent(self, other: TrialResult) -> bool:
        """Return whether `other` has equal units and imputations, and a similar mean and Gini."""
        preview, other_preview = self.preview, other.preview
        is_table = "record" not in preview.size
        same_mean = (
            preview.mean is None
            or other_preview.mean is None
            or abs(preview.mean - other_preview.mean) <= 0.005 * abs(preview.mean)
        )
        keys, other_keys = self.candidate.keys, other.candidate.keys
        same_imputation = keys.get("imputation") == other_keys.get("imputation")
        same_gini = abs(preview.gini - other_preview.gini) < (0.003 if is_table else 0.001)
        return self.unit_count == other.unit_count and same_mean and same_imputation and same_gini


def try_candidate(
    candidate: CandidateSpec, path: Path, profile: TableProfile | None
) -> TrialResult:
    """Load `path` with `candidate`. Raise InputError if that fails."""
    keys = {key: value for key, value in candidate.keys.items() if value not in (None, "", [], {})}
    spec = load_spec({"data": {"path": path.absolute(), **keys}}).spec
    assert spec.data is not None
    keys = {"kind": spec.data.kind} | keys
    if spec.data.kind == "micro":
        # Zeros and losses stay, as in the default fit.
        data = spec.data.model_copy(update={"nonpositive": "keep"})
        spec = spec.model_copy(update={"data": data})
    units = load_dataset(spec).units
    failed, loaded = [unit for unit in units if unit.error], [unit for unit in units if unit.data]
    if len(failed) > len(loaded) and not ("source" in keys and loaded):
        raise InputError(str(failed[0].error))
    compared = loaded[:_MAX_COMPARED_UNITS]
    previews = {unit.label: _compute_preview(unit.data) for unit in compared if unit.data}
    candidate = replace(candidate, keys=keys)
    if profile is not None:
        candidate = _check_plausibility(candidate, loaded, previews, profile)
        candidate = _report_unused_columns(candidate, profile)
        # A table's unit usually fails because `by` merges or splits units wrongly.
        if "income" not in keys and len(failed) > len(units) / 4:
            reason = f"{len(failed)} of its units cannot be read so"
            candidate = candidate.add_warning(reason, penalty=1)
    notes = [f"{len(failed)} will fail, such as {u.label}: {u.error}" for u in failed[:1]]
    notes += [f"`fit` will stop here: {text}" for u in loaded for text in u.suspect_values][:1]
    notes += [f"Warning: {text}" for unit in loaded for text in unit.warnings][:1]
    shape_counts = [_count_shape_statistics(unit.data) for unit in loaded if unit.data]
    shape_count = int(np.median(shape_counts))
    notes += ["The table has too few figures to fit any distribution."] * (shape_count == 0)
    candidate += CandidateSpec(notes=tuple(notes))
    family = _SMALLER_FAMILIES.get(shape_count, DEFAULT_FAMILY)
    return TrialResult(candidate, len(units), loaded[0].label, previews[loaded[0].label], family)


def _count_shape_statistics(data: UnitData) -> int:
    """Count the independent statistics in `data`, less one for the income level."""
    if isinstance(data, Microdata):
        return data.income.size
    assert isinstance(data, Groups | Brackets)
    if isinstance(data, Groups):
        bounds, has_amounts = data.upper, data.income_share is not None
        has_mean = data.overall_mean is not None
    else:
        bounds = None if data.bounds is None else data.bounds[1:-1]
        has_amounts = data.means is not None
        has_mean = has_amounts or data.overall_mean is not None
    levels = has_mean + (0 if bounds is None else int(np.isfinite(bounds).sum()))
    return has_amounts * (data.population_share.size - 1) + max(levels - 1, 0)


def _check_plausibility(
    candidate: CandidateSpec,
    units: list[Unit],
    previews: dict[str, UnitPreview],
    profile: TableProfile,
) -> CandidateSpec:
    gini = float(np.median([preview.gini for preview in previews.values()]))
    is_plausible = _PLAUSIBLE_GINI_RANGE[0] < gini < _PLAUSIBLE_GINI_RANGE[1]
    if not is_plausible and profile.height > 4 * len(units):
        reason = f"a Gini of {gini:.2f} is hardly one of incomes"
        candidate = candidate.add_warning(reason, penalty=1)
    is_equal = not candidate.keys.keys() & {"count", "population_share", "lower_rank"}
    sizes = {len(unit.data.population_share) for unit in units if isinstance(unit.data, Groups)}
    if is_equal and len(sizes) > 1 and "income_share" not in candidate.keys:
        candidate = candidate.add_warning("its units differ in their number of groups")
    gini_columns = [name for name in profile.find_columns("gini") if name in profile.numbers]
    if len(gini_columns) != 1:
        return candidate
    published = _get_unit_values(profile, gini_columns[0], candidate.keys.get("by", []))
    gaps = [
        (published[label] / 100 if published[label] > 1 else published[label]) - preview.gini
        for label, preview in previews.items()
        if label in published
    ]
    # Inequality within the groups can only add to that between them.
    below, above = (0.06, 0.08) if next(iter(previews.values())).is_approximate else (0.015, 0.06)
    reason = f"its Gini is far from the file's own, in {gini_columns[0]}"
    return candidate.add_warning(reason, gaps and not -below < np.median(gaps) < above, penalty=3)


def _get_unit_values(profile: TableProfile, name: str, by: list[str]) -> dict[str, float]:
    """Map each unit's label to its first value in the column `name`."""
    values = pl.Series("\0value", profile.numbers[name], nan_to_null=True)
    frame = pl.DataFrame([*(profile.get_codes(column) for column in by), values]).drop_nulls()
    frame = frame.unique(by, keep="first") if by else frame.head(1)
    return {Unit(dict(zip(by, row, strict=False)), None).label: row[-1] for row in frame.rows()}


def _compute_preview(data: UnitData) -> UnitPreview:
    if isinstance(data, Microdata):
        parts = data.list_imputations()
        statistics = [_compute_mean_and_gini(part.income, part.weight) for part in parts]
        mean, gini = np.mean(statistics, axis=0).tolist()
        return UnitPreview(format_count(len(data.income), "record"), mean, gini, False)
    assert isinstance(data, Groups | Brackets)
    shares = data.population_share
    size = format_count(len(shares), "group" if isinstance(data, Groups) else "bracket")
    if isinstance(data, Groups) and data.income_share is not None:
        _, gini = _compute_mean_and_gini(data.means, shares)
        return UnitPreview(size, data.overall_mean, gini, False)
    if isinstance(data, Brackets) and data.means is not None:
        return UnitPreview(size, *_compute_mean_and_gini(np.nan_to_num(data.means), shares), False)
    edges = data.bounds if isinstance(data, Brackets) else np.r_[0.0, data.upper, np.inf]
    assert edges is not None
    mean, gini = _compute_mean_and_gini(_estimate_group_means(edges, shares), shares)
    return UnitPreview(size, data.overall_mean or mean, gini, True)


def _estimate_group_means(edges: Floats, shares: Floats) -> Floats:
    """Return midpoints, and for the top group the mean of a Pareto fit to the last two bounds."""
    means = (np.maximum(edges[:-1], 0) + edges[1:]) / 2
    with np.errstate(all="ignore"):
        alpha = np.log1p(shares[-2] / shares[-1]) / np.log(edges[-2] / edges[-3])
    alpha = np.clip(np.nan_to_num(alpha), *_TAIL_INDEX_RANGE)
    means[-1] = min(means[-1], edges[-2] * alpha / (alpha - 1))
    return np.nan_to_num(means)


def _compute_mean_and_gini(incomes: Floats, weights: Floats) -> tuple[float, float]:
    """Return the weighted mean and Gini of `incomes`, which must be sorted."""
    shares = weights / weights.sum()
    mean = float(shares @ incomes)
    return mean, float(shares * incomes @ (2 * np.cumsum(shares) - shares - 1)) / (mean or np.nan)
