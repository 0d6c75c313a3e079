"""Every measure, by name, as a formula of a distribution's integrals."""

import functools
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from incomeabc.errors import SpecError, suggest_choice
from incomeabc.measures.integrals import Integrals, PovertyMoments, RequiredIntegrals
from incomeabc.numerics.arrays import Floats

DEFAULT_NAMES = (
    "mean",
    "median",
    "gini",
    "theil",
    "mld",
    "atkinson_0.5",
    "atkinson_1",
    "top1_share",
    "top5_share",
    "top10_share",
    "bottom40_share",
    "palma",
    "s80_s20",
    "p90_p10",
    "arpr",
)
POVERTY_NAMES = ("headcount", "poverty_gap", "poverty_severity", "watts")
_SHORTHANDS = {"deciles": tuple(f"decile{k}_share" for k in range(1, 11))}
_EXAMPLES = ("quantile_0.25", "lorenz_0.5", "ge_2", "decile1_share", "deciles")

Formula = Callable[[Integrals], Floats]


class UnknownMeasureError(SpecError):
    """A name matches no measure, as opposed to a measure with an invalid argument."""


@dataclass(frozen=True)
class Measure:
    name: str
    formula: Formula
    required_integrals: RequiredIntegrals = field(default_factory=RequiredIntegrals)
    in_currency: bool = False
    needs_line: bool = False
    is_share: bool = False  # of the income between some ranks, or a ratio of such shares


def select_measures(
    extra: Iterable[str] = (), *, has_line: bool, has_scale: bool = True
) -> list[Measure]:
    """Return the default and `extra` measures, except those that need a missing line or scale."""
    names = [*DEFAULT_NAMES, *POVERTY_NAMES]
    for name in extra:
        names.extend(_SHORTHANDS.get(name, (name,)))
    measures = [parse_measure(name) for name in dict.fromkeys(names)]
    return [
        measure
        for measure in measures
        if (has_line or not measure.needs_line)
        and (has_scale or not (measure.in_currency or measure.needs_line))
    ]


def collect_required_integrals(measures: Iterable[Measure]) -> RequiredIntegrals:
    return RequiredIntegrals.merge_all(measure.required_integrals for measure in measures)


def evaluate_measures(measures: Sequence[Measure], integrals: Integrals) -> dict[str, Floats]:
    """Evaluate `measures` for each draw of `integrals`, with NaN where one is undefined."""
    with np.errstate(all="ignore"):
        values = np.array([measure.formula(integrals) for measure in measures], dtype=float)
    values[np.isinf(values)] = np.nan
    return {measure.name: row for measure, row in zip(measures, values, strict=True)}


@functools.lru_cache(maxsize=1024)
def parse_measure(name: str) -> Measure:
    if name in _FIXED_MEASURES:
        return _FIXED_MEASURES[name]
    for pattern, build in _PATTERNS.items():
        if match := re.fullmatch(pattern.replace("#", r"(\d{1,6}(?:\.\d{1,9})?)"), name):
            return build(name, *(float(number) for number in match.groups()))
    choices = [*DEFAULT_NAMES, *POVERTY_NAMES, *_EXAMPLES]
    hint = suggest_choice(name, choices)
    raise UnknownMeasureError(f"unknown measure '{name}'. {hint}", "measures.extra")


@functools.lru_cache(maxsize=1024)
def find_measure(name: str) -> Measure | None:
    try:
        return parse_measure(name)
    except SpecError:
        return None


def _validate_rank(name: str, rank: float) -> float:
    rank = round(rank, 12)
    if not 0 < rank < 1:
        raise SpecError(f"'{name}' names a rank outside the distribution.", "measures.extra")
    return rank


def _compute_share(integrals: Integrals, lower: float, upper: float) -> Floats:
    below_upper = integrals.divisor if upper == 1 else integrals.income_below[upper]
    income = below_upper - integrals.income_below[lower] if lower else below_upper
    return income / integrals.divisor


def _compute_ratio(top: Floats, bottom: Floats) -> Floats:
    return np.where(bottom > 0, top / bottom, np.nan)


def _build_share(name: str, lower: float, upper: float) -> Measure:
    ranks = tuple(rank for rank in (lower, upper) if 0 < rank < 1)
    return Measure(
        name,
        lambda integrals: _compute_share(integrals, lower, upper),
        RequiredIntegrals(ranks, logs=False),
        is_share=True,
    )


def _build_decile_share(name: str, decile: float) -> Measure:
    _validate_rank(name, (decile - 0.5) / 10)
    return _build_share(name, (decile - 1) / 10, decile / 10)


def _build_share_ratio(name: str, top: float, bottom: float) -> Measure:
    """Build the ratio of income above the percentile `top` to income below `bottom`."""
    high, low = _validate_rank(name, top / 100), _validate_rank(name, bottom / 100)
    return Measure(
        name,
        lambda integrals: _compute_ratio(
            _compute_share(integrals, high, 1.0), _compute_share(integrals, 0.0, low)
        ),
        RequiredIntegrals((low, high), logs=False),
        is_share=True,
    )


def _build_quantile(name: str, rank: float) -> Measure:
    rank = _validate_rank(name, rank)
    return Measure(
        name,
        lambda integrals: integrals.quantile[rank],
        RequiredIntegrals((rank,), logs=False),
        in_currency=True,
    )


def _build_quantile_ratio(name: str, top: float, bottom: float) -> Measure:
    high, low = _validate_rank(name, top / 100), _validate_rank(name, bottom / 100)
    return Measure(
        name,
        lambda integrals: _compute_ratio(integrals.quantile[high], integrals.quantile[low]),
        RequiredIntegrals((low, high), logs=False),
    )


def _compute_theil(integrals: Integrals) -> Floats:
    return integrals.mean_y_log / integrals.divisor - np.log(integrals.divisor)


def _compute_mld(integrals: Integrals) -> Floats:
    return np.log(integrals.divisor) - integrals.mean_log


def _build_entropy(name: str, power: float) -> Measure:
    if power in (0, 1):
        return Measure(name, _compute_theil if power else _compute_mld)
    return Measure(
        name,
        lambda integrals: (
            (integrals.power_mean[power] / integrals.divisor**power - 1) / (power * (power - 1))
        ),
        RequiredIntegrals(powers=(power,), logs=False),
    )


def _build_atkinson(name: str, aversion: float) -> Measure:
    power = 1 - aversion
    if power == 0:
        return Measure(name, lambda integrals: -np.expm1(-_compute_mld(integrals)))
    return Measure(
        name,
        lambda integrals: 1 - integrals.power_mean[power] ** (1 / power) / integrals.divisor,
        RequiredIntegrals(powers=(power,), logs=False),
    )


def _build_poverty_measure(name: str, formula: Callable[[PovertyMoments], Floats]) -> Measure:
    def evaluate_at_line(integrals: Integrals) -> Floats:
        assert integrals.poverty is not None
        return formula(integrals.poverty)

    return Measure(name, evaluate_at_line, RequiredIntegrals(logs=False), needs_line=True)


def _get_gini(integrals: Integrals) -> Floats:
    return integrals.gini + 0.0 * integrals.divisor  # NaN unless the mean is positive and finite


def _get_at_risk_rate(integrals: Integrals) -> Floats:
    assert integrals.at_risk is not None
    return integrals.at_risk


_FIXED_MEASURES = {
    measure.name: measure
    for measure in (
        Measure("mean", lambda integrals: integrals.mean, in_currency=True),
        _build_quantile("median", 0.5),
        Measure("gini", _get_gini, RequiredIntegrals(logs=False)),
        Measure("theil", _compute_theil),
        Measure("mld", _compute_mld),
        _build_share_ratio("palma", 90, 40),
        Measure(
            "arpr", _get_at_risk_rate, RequiredIntegrals((0.5,), relative_poverty=True, logs=False)
        ),
        _build_poverty_measure("headcount", lambda poor: poor.share),
        _build_poverty_measure("poverty_gap", lambda poor: poor.share - poor.ratio),
        _build_poverty_measure(
            "poverty_severity", lambda poor: poor.share - 2 * poor.ratio + poor.squared_ratio
        ),
        _build_poverty_measure("watts", lambda poor: -poor.log_ratio),
    )
}
# '#' stands for a number.
_PATTERNS: dict[str, Callable[..., Measure]] = {
    "quantile_#": _build_quantile,
    "lorenz_#": lambda name, rank: _build_share(name, 0.0, _validate_rank(name, rank)),
    "top#_share": lambda name, percent: _build_share(
        name, _validate_rank(name, 1 - percent / 100), 1.0
    ),
    "bottom#_share": lambda name, percent: _build_share(
        name, 0.0, _validate_rank(name, percent / 100)
    ),
    r"decile(\d{1,2})_share": _build_decile_share,
    "s#_s#": _build_share_ratio,
    "p#_p#": _build_quantile_ratio,
    "ge_#": _build_entropy,
    "ge_-#": lambda name, power: _build_entropy(name, -power),
    "atkinson_#": _build_atkinson,
}


if TYPE_CHECKING:  # tables read this file, and need no spec
    from incomeabc.spec.root import Spec

# Tables with a row per draw: each measure of the completed sample, and its design variance.
COMPLETED, VARIANCE = "completed", "design_variance"
# By quantity, the row's name in the paper.
TABLE2_ROWS = {
    "mean": "Mean",
    "median": "Median",
    "quantile_0.99": "P99",
    "quantile_0.95": "P95",
    "quantile_0.9": "P90",
    "quantile_0.75": "Q3",
    "quantile_0.25": "Q1",
    "quantile_0.1": "P10",
    "p95_p50": "P95/D5",
    "p99_p50": "P99/D5",
    "p75_p25": "Q3/Q1",
    "p90_p10": "D9/D1",
    "p90_p50": "D9/D5",
    "gini": "Gini",
    "theil": "Theil",
    "atkinson_1.5": "Atkinson (ε = 1.5)",
    "atkinson_2": "Atkinson (ε = 2)",
}


def select_wealth_measures(spec: Spec, poverty_line: float | None) -> list[Measure]:
    return select_measures([*TABLE2_ROWS, *spec.measures.extra], has_line=poverty_line is not None)


def get_variance_names(measure: str) -> tuple[str, str]:
    """Return the names of the two variance components of `measure`."""
    return f"{measure}_sampling_variance", f"{measure}_censoring_variance"
