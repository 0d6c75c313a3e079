"""A quantity's summary row and valid range, from draws or from an estimate and its error."""

import functools
import math
import re
from collections.abc import Container, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
lazy from scipy.special import ndtri

from incomeabc.diagnostics.diagnostic import Diagnostic, make_diagnostic
from incomeabc.numerics.arrays import Floats
from incomeabc.numerics.diagnostics import (
    IntervalKind,
    compute_chain_ess,
    compute_interval,
    compute_kish_ess,
    compute_quantiles,
    compute_rhat,
    compute_row_intervals,
    compute_row_quantiles,
)

Range = tuple[float, float]

REAL: Range = (-math.inf, math.inf)
_POSITIVE: Range = (0.0, math.inf)
_FRACTION: Range = (0.0, 1.0)

_AFFIXES = re.compile(r"^(sample|observed)_|_(without_prior|given_bulk)$")
_NUMBER = r"(\d+(?:\.\d+)?)"
# A pattern, the range when no income is negative, and the range when some may be.
_RANGES: list[tuple[str, Range, Range]] = [
    (r"theil|mld|ge_.+|watts", _POSITIVE, _POSITIVE),
    (r"atkinson_.+|headcount|arpr", _FRACTION, _FRACTION),
    (r"gini|gini_(bulk|between)|poverty_(gap|severity)", _FRACTION, _POSITIVE),
    (r"tail_income_share", _FRACTION, _POSITIVE),
    (r"mean|median|quantile_.+", _POSITIVE, REAL),
    (r"palma", (0.25, math.inf), (0.25, math.inf)),
    # Parameters.
    (r"[abpqh]|alpha|beta|lambda|sigma(\[.+)?|gpd_(sigma|zeta)|slope\d+", _POSITIVE, _POSITIVE),
    (r"[ct]|p_bar\d*|delta|rho|share_below|gini_tail|parting_rank", _FRACTION, _FRACTION),
]
# A measure may be missing from this share of the draws and still be reported from the others.
MAX_MISSING_SHARE = 0.005
# Draws are too heavy-tailed to average when their sd exceeds _MAX_SD_RATIO times that of a
# normal with the same central 95%, or their tail shape exceeds _MAX_TAIL_SHAPE (the variance
# is infinite from 0.5). The shape is used only if that 95% is wider than _MIN_WIDTH times the
# median, since it is overestimated for any narrow, skewed distribution.
_MAX_SD_RATIO, _MAX_TAIL_SHAPE, _MIN_WIDTH = 2.0, 0.6, 1 / 3
_MIN_TAIL_DRAWS = 90  # needed to estimate a tail's shape
_TOLERANCE = 1e-9
_CENTRAL_RANKS = (0.025, 0.5, 0.975)
_NORMAL_WIDTH = 2 * 1.959963984540054  # of a normal's central 95%, in standard deviations
_MEDIAN_CODE = "measures.posterior_median_reported"
# The kind of measure, which determines why it may not exist, by the first matching pattern.
_MEASURE_KINDS = {
    r"(\w+_)?p[\d.]+_p[\d.]+": "percentile_ratio",
    r"(\w+_)?(s[\d.]+_s[\d.]+|palma)": "share_ratio",
    r".*": "integral",
}


@functools.lru_cache(maxsize=4096)
def get_valid_range(name: str, losses: bool = True) -> Range:
    """Return the range of the quantity `name`, or the real line if it is unknown.

    With `losses`, a Gini or a top share can exceed 1, and a share can be negative.
    """
    name = _AFFIXES.sub("", name)
    for pattern, without_losses, with_losses in _RANGES:
        if re.fullmatch(pattern, name):
            return with_losses if losses else without_losses
    minimum, maximum = (-math.inf, math.inf) if losses else _FRACTION
    # The richest hold at least their share of the population, and the poorest at most theirs.
    if match := re.fullmatch(f"top{_NUMBER}_share", name):
        return float(match[1]) / 100, maximum
    if match := re.fullmatch(f"bottom{_NUMBER}_share", name):
        return minimum, float(match[1]) / 100
    if match := re.fullmatch(f"lorenz_{_NUMBER}", name):
        return minimum, float(match[1])
    if match := re.fullmatch(r"decile(\d+)_share", name):
        return (0.1, maximum) if match[1] == "10" else (minimum, maximum)
    if match := re.fullmatch(f"s{_NUMBER}_s{_NUMBER}", name):
        return (100 - float(match[1])) / float(match[2]), math.inf
    if match := re.fullmatch(f"p{_NUMBER}_p{_NUMBER}", name):
        return (1.0, math.inf) if float(match[1]) >= float(match[2]) else (minimum, 1.0)
    return REAL


def can_have_losses(defined: Container[str]) -> bool:
    """Return True if `defined` has none of the measures that a negative income makes undefined."""
    return not any(name in defined for name in ("sample_theil", "theil", "mld"))


class Quantity(NamedTuple):
    """One row of the summary. A cell that does not apply is None."""

    name: str
    estimate: float | None
    sd: float | None = None
    lower: float | None = None
    upper: float | None = None
    ess: float | None = None
    rhat: float | None = None


class MedianQuantity(Quantity):
    """A row whose estimate is the posterior median."""


class Intervals(NamedTuple):
    level: float = 0.95
    kind: IntervalKind = "hpd"


DEFAULT_INTERVALS = Intervals()


def summarize_draws(
    name: str,
    chains: Floats,
    weights: Floats | None = None,
    intervals: Intervals = DEFAULT_INTERVALS,
    independent: bool = False,
    *,
    limits: Range | None = None,
) -> Quantity:
    """Return the posterior mean, or a `MedianQuantity` where the mean would mislead.

    `chains` has a row per chain; `weights` follow the pooled draws. The interval is clipped to
    `limits`, by default the widest range that `name` allows.
    """
    is_finite = np.isfinite(chains)
    if weights is None and independent and is_finite.all():
        return summarize_independent([name], chains.reshape(1, -1), intervals, [limits])[0]
    if np.average(~is_finite.ravel(), weights=weights) > MAX_MISSING_SHARE:
        return Quantity(name, None)
    draws = chains[is_finite]
    finite_weights = None if weights is None else weights[is_finite.ravel()]
    if np.ptp(draws) == 0:
        return Quantity(name, float(draws[0]))
    mean = float(np.average(draws, weights=finite_weights))
    sd = float(np.sqrt(np.average((draws - mean) ** 2, weights=finite_weights)))
    if finite_weights is not None or independent:
        ess = draws.size if finite_weights is None else compute_kish_ess(finite_weights)
        row = Quantity(name, mean, sd, ess=ess)
    else:
        filled = np.where(is_finite, chains, mean)
        row = Quantity(name, mean, sd, ess=compute_chain_ess(filled), rhat=compute_rhat(filled))
    default_bounds = bounds = compute_interval(draws, finite_weights, kind=intervals.kind)
    if intervals.level != DEFAULT_INTERVALS.level:
        bounds = compute_interval(draws, finite_weights, *intervals)
    central = compute_quantiles(draws, finite_weights, _CENTRAL_RANKS).tolist()
    return _finalize_row(row, draws, finite_weights, central, default_bounds, bounds, limits)


def summarize_independent(
    names: Sequence[str], draws: Floats, intervals: Intervals, limits: Sequence[Range | None]
) -> list[Quantity]:
    """Vectorise `summarize_draws` over rows of independent `draws`, one for each of `names`."""
    ordered, count = np.sort(draws, axis=1), draws.shape[1]
    with np.errstate(invalid="ignore"):  # rows that are not finite are done alone, below
        means = draws.sum(axis=1) / count
        sds = np.sqrt(np.square(draws - means[:, None]).sum(axis=1) / count)
        default_bounds = bounds = compute_row_intervals(
            ordered, DEFAULT_INTERVALS.level, intervals.kind
        )
        if intervals.level != DEFAULT_INTERVALS.level:
            bounds = compute_row_intervals(ordered, *intervals)
    central = compute_row_quantiles(ordered, _CENTRAL_RANKS).tolist()
    extremes = ordered[:, 0].tolist(), ordered[:, -1].tolist()
    rows = []
    columns = zip(names, limits, means.tolist(), sds.tolist(), *extremes, strict=True)
    for index, (name, row_limits, mean, sd, minimum, maximum) in enumerate(columns):
        if not (math.isfinite(minimum) and math.isfinite(maximum)):
            chains = draws[index][None]
            row = summarize_draws(name, chains, None, intervals, True, limits=row_limits)
        elif minimum == maximum:
            row = Quantity(name, minimum)
        else:
            row = Quantity(name, mean, sd, None, None, count)
            summaries = central[index], default_bounds[index], bounds[index]
            row = _finalize_row(row, ordered[index], None, *summaries, row_limits)
        rows.append(row)
    return rows


def _finalize_row(
    row: Quantity,
    draws: Floats,
    weights: Floats | None,
    central: Iterable[float],
    default_bounds: Range,
    bounds: Range,
    limits: Range | None,
) -> Quantity:
    """Add `bounds` to `row`, and replace its mean by the median where that is more reliable.

    The choice uses `default_bounds`, so it does not depend on the requested level.
    """
    if row.name.startswith("pr_"):
        return row  # the draws are indicators, and their mean is the probability
    mean, sd, (low, median, high) = row.estimate, row.sd, central
    assert mean is not None and sd is not None
    spread = (high - low) / _NORMAL_WIDTH
    is_wide = high - low > _MIN_WIDTH * abs(median)
    if not _is_bounded(row.name) and (
        sd > _MAX_SD_RATIO * spread > 0
        or (is_wide and _estimate_tail_shape(draws, weights, median) > _MAX_TAIL_SHAPE)
    ):
        row = MedianQuantity(row.name, median, spread or sd, *row[3:])
    elif not default_bounds[0] <= mean <= default_bounds[1]:
        row = MedianQuantity(row.name, median, *row[2:])
    return attach_interval(row, bounds, limits)


def _is_bounded(name: str) -> bool:
    minimum, maximum = get_valid_range(name, False)
    return math.isfinite(maximum - minimum)


def _estimate_tail_shape(draws: Floats, weights: Floats | None, median: float) -> float:
    """Return Hill's (1975) estimate for distances from `median`. From 1, the mean is infinite."""
    is_off_median = draws != median  # exclude a point mass at the median
    distances = np.abs(draws[is_off_median] - median)
    size: float = distances.size
    if weights is not None:
        weights = weights[is_off_median]
        size = compute_kish_ess(weights) if weights.any() else 0
    if size < _MIN_TAIL_DRAWS:
        return 0.0
    # The farthest 3√n draws, as in Vehtari et al. (2024), but enough for a correlated chain.
    tail_share = min(max(3 / math.sqrt(size), 0.03), 0.15)
    start = compute_quantiles(distances, weights, [1 - tail_share])[0]
    is_tail = distances >= start
    logs = np.log(distances[is_tail] / start)
    if weights is None:
        return float(logs.sum() / logs.size)
    return float(np.average(logs, weights=weights[is_tail]))


def build_normal_quantity(
    name: str,
    estimate: float,
    sd: float | None,
    level: float = 0.95,
    *,
    limits: Range | None = None,
) -> Quantity:
    """Return `estimate` with its asymptotic interval at `level`, clipped to `limits`."""
    if not np.isfinite(estimate):
        return Quantity(name, None)
    if sd is None or not np.isfinite(sd):
        return Quantity(name, float(estimate))
    half = float(ndtri((1 + level) / 2) * sd)
    row = Quantity(name, float(estimate), float(sd))
    return attach_interval(row, (estimate - half, estimate + half), limits)


def attach_interval(row: Quantity, bounds: Range, limits: Range | None = None) -> Quantity:
    """Return `row` with `bounds`, clipped to `limits` and extended to contain its estimate.

    Neither step reduces the interval's coverage.
    """
    name, estimate, sd, _, _, ess, ratio = row
    assert estimate is not None
    minimum, maximum = limits or get_valid_range(name)
    if not minimum - _TOLERANCE <= estimate <= maximum + _TOLERANCE:
        minimum, maximum = REAL  # the name means something else here
    lower, upper = min(max(bounds[0], minimum), estimate), max(min(bounds[1], maximum), estimate)
    return type(row)(name, estimate, sd, float(lower), float(upper), ess, ratio)


def replace_estimate(row: Quantity, estimate: float, limits: Range | None = None) -> Quantity:
    """Return `row` with `estimate`, which was computed without its draws."""
    if not math.isfinite(estimate):
        return Quantity(row.name, None)
    row = Quantity(row.name, float(estimate), *row[2:])
    if row.lower is None or row.upper is None:
        return row
    return attach_interval(row, (row.lower, row.upper), limits)


def has_normal_interval(row: Quantity, level: float = 0.95) -> bool:
    """Return whether `row` has the normal interval at `level`, possibly clipped to its range."""
    if row.estimate is None or row.sd is None or row.lower is None or row.upper is None:
        return False
    half = ndtri((1 + level) / 2) * row.sd
    cuts = (0.0, *get_valid_range(row.name, losses=False))
    sides = (row.lower, row.estimate - row.lower), (row.upper, row.upper - row.estimate)
    return row.ess is None and all(
        math.isclose(distance, half, rel_tol=1e-9, abs_tol=1e-12 * abs(end))
        or (distance < half and end in cuts)
        for end, distance in sides
    )


def format_median_notes(rows: Iterable[Quantity]) -> list[Diagnostic]:
    """List the estimates that are medians. Stored rows lose their type, so this note records it."""
    names = [row.name for row in rows if isinstance(row, MedianQuantity)]
    return [make_diagnostic(_MEDIAN_CODE, names)] if names else []


def is_about_draws(note: Diagnostic) -> bool:
    """Return whether `note` came from `format_median_notes` or `format_missing_note`."""
    is_missing = note.code.startswith("measures.") and note.code.endswith("_undefined")
    return is_missing or note.code == _MEDIAN_CODE


def format_missing_note(name: str, share: float = 1.0) -> Diagnostic:
    """Explain why the measure `name` is undefined in this `share` of the draws."""
    kind = next(kind for pattern, kind in _MEASURE_KINDS.items() if re.fullmatch(pattern, name))
    if share > 1 - 1e-9:
        return make_diagnostic(f"measures.{kind}_undefined", [name])
    frequency = "often" if share > MAX_MISSING_SHARE else "rarely"
    code = f"measures.{kind}_{frequency}_undefined"
    return make_diagnostic(code, [name], draw_share=float(share))


def compute_delta_error(values: Floats, step_sizes: Sequence[float] | float) -> float:
    """Return a standard error by central differences.

    `values` holds the estimate, the values one step forward on each principal axis of the
    parameters' error, then those one step backward. `step_sizes` are in standard errors.
    """
    forward, backward = np.split(values[1:], 2)
    return float(np.linalg.norm((forward - backward) / (2 * np.asarray(step_sizes))))


def apply_delta_method(
    columns: Mapping[str, Floats],
    step_sizes: Sequence[float] | float | None,
    extra_covariance: Floats | None = None,
    *,
    losses: bool = False,
    domains: Mapping[str, Range] | None = None,
) -> list[Quantity]:
    """Return a row for each of `columns`, which are laid out as for `compute_delta_error`.

    Rows have no errors if `step_sizes` is None. `extra_covariance` is an independent error.
    """
    extra_sds = np.zeros(len(columns))
    if extra_covariance is not None:
        extra_sds = np.sqrt(np.abs(extra_covariance.diagonal()))
    rows = []
    for (name, values), extra_sd in zip(columns.items(), extra_sds, strict=True):
        sd = None
        if step_sizes is not None:
            sd = float(np.hypot(compute_delta_error(values, step_sizes), extra_sd))
        limits = (domains or {}).get(name) or get_valid_range(name, losses)
        rows.append(build_normal_quantity(name, values[0], sd or None, limits=limits))
    return rows
