"""The Gini if given shares of people and of income were missing from the reported distribution.

Both are put in the top group. It does not overlap the rest, so Alvaredo's (2011) formula is exact.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import brentq
from scipy.special import expit

from incomeabc.analysis.changes import FitComparison
from incomeabc.distributions.draws import DistributionDraws
from incomeabc.errors import InputError
from incomeabc.numerics.arrays import Floats
from incomeabc.results.fit import Fit
from incomeabc.results.records import TaskOutput

TOP_FRACTION = 0.01
ASSUMPTIONS_NOTE = (
    "Missing people are a share of the whole population, and have the incomes of the richest 1% of "
    "respondents. Missing income is a share of all true income, and goes to that group in "
    "proportion to income. Sampling error is left out."
)
MECHANISM_RANKS_NOTE = (
    "A fit's own mechanisms put them at other ranks, so its Gini differs from the one at its "
    "shares. It is far lower if many of its missing people are not rich."
)
_TOP_RANKS = 1 - TOP_FRACTION * np.r_[np.linspace(1, 0, 25)[:-1] ** 2, 0.0]
_LOGITS = np.linspace(-8, 16, 600)
_SEARCH_GRID = np.r_[0.0, np.geomspace(1e-4, 0.99, 60)]
_DRAWS = 200


class MissingShares(NamedTuple):
    people: float
    income: float


class ReportedInequality(NamedTuple):
    """The statistics of the reported distribution that the formula needs."""

    gini: float
    top_share: float
    top_gini: float

    def compute_gini(self, people: ArrayLike, income: ArrayLike) -> Floats:
        """Return the Gini if the shares `people` and `income` are missing."""
        share = self.top_share
        rest_term = self.gini - _combine_ginis(TOP_FRACTION, share, self.top_gini, 0.0)
        rest_gini = rest_term / (1 - TOP_FRACTION) / (1 - share)
        present = 1 - np.asarray(people, dtype=float)
        top, rest = 1 - (1 - TOP_FRACTION) * present, (1 - share) * present
        reported_share = 1 - np.asarray(income, dtype=float)
        rest_share = reported_share * rest / (rest + top * share / TOP_FRACTION)
        return np.asarray(_combine_ginis(top, 1 - rest_share, self.top_gini, rest_gini))

    def find_required_shares(self, gini: float) -> tuple[float | None, float | None]:
        """Return the minimum missing share of people alone, and of income alone, for `gini`."""
        return (
            _find_first_root(lambda share: self.compute_gini(share, 0.0) - gini),
            _find_first_root(lambda share: self.compute_gini(0.0, share) - gini),
        )


def compute_reported_inequality(
    fit: Fit, outputs: Sequence[TaskOutput] | None = None
) -> ReportedInequality | None:
    """Return None if `fit` has no reported distribution with a finite mean."""
    try:
        reported = fit.load_distribution(True, outputs).with_draws(_DRAWS)
        curves = reported.centre.lorenz(_TOP_RANKS)
        if not len(curves := curves[np.isfinite(curves).all(axis=1)]):
            return None
        gini, lorenz = reported.measure("gini"), curves.mean(axis=0)
    except InputError:
        return None
    within, share = lorenz - lorenz[0], 1 - lorenz[0]
    area = np.diff(_TOP_RANKS) @ (within[:-1] + within[1:]) / 2
    top_gini = 1 - 2 * area / TOP_FRACTION / share
    return ReportedInequality(gini, share, top_gini) if np.isfinite(gini) else None


def estimate_missing_shares(
    fit: Fit, outputs: Sequence[TaskOutput] | None = None
) -> MissingShares | None:
    """Return the shares that `fit` adds, or None if uncorrected. A Pareto tail adds only income."""
    if fit.details.groups and (mean := fit.get_estimate("mean")):
        groups = fit.details.groups
        return MissingShares(0.0, 1 - float(np.dot(groups.population_share, groups.mean)) / mean)
    if not (fit.result and fit.has_mechanism):
        return None
    if fit.members:
        weights = [weight for weight, _ in fit.members]
        shares = [
            estimate_missing_shares(member) or MissingShares(0.0, 0.0) for _, member in fit.members
        ]
        return MissingShares(*np.average(shares, axis=0, weights=weights).tolist())
    if missing := fit.details.missing:
        return MissingShares(missing.people, missing.income)
    return _integrate_mechanisms(fit.load_distribution(False, outputs).with_draws(_DRAWS).centre)


class Reversal(NamedTuple):
    """The missing shares that would reverse a change in the reported Gini."""

    reported_change: float
    side: str  # the label of the unit with the lower Gini
    required_shares: tuple[float | None, float | None]  # of people alone, and of income alone
    # If both fits are corrected: the shares that `side` adds beyond the other unit's.
    share_gap: MissingShares | None = None
    corrected_change: float | None = None


def compute_reversal(comparison: FitComparison) -> Reversal | None:
    """Return None if either fit has no reported distribution with a finite mean."""
    fits = comparison.before, comparison.after
    first, second = map(compute_reported_inequality, fits)
    if not (first and second):
        return None
    side = 0 if first.gini < second.gini else 1
    low, high = sorted([first, second])
    required_shares = low.find_required_shares(high.gini)
    reversal = Reversal(second.gini - first.gini, comparison.values[side], required_shares)
    lower, higher = map(estimate_missing_shares, (fits[side], fits[1 - side]))
    gini_before, gini_after = (fit.get_estimate("gini") for fit in fits)
    if not (lower and higher) or gini_before is None or gini_after is None:
        return reversal
    gap = MissingShares(lower.people - higher.people, lower.income - higher.income)
    return reversal._replace(share_gap=gap, corrected_change=gini_after - gini_before)


@np.errstate(all="ignore")
def _integrate_mechanisms(population: DistributionDraws) -> MissingShares | None:
    midpoints, mass = (_LOGITS[:-1] + _LOGITS[1:]) / 2, np.diff(expit(_LOGITS))
    if not (curves := population.compute_mechanism_curves(midpoints)):
        return None
    ones = np.ones((1, midpoints.size))
    response, reported = (curves.get(kind, ones) for kind in ("nonresponse", "misreporting"))
    amounts = population.quantile(expit(midpoints)) * mass
    people = (1 - response / response.max(axis=1, keepdims=True)) @ mass
    income = ((1 - reported) * amounts).sum(axis=1) / amounts.sum(axis=1)
    return MissingShares(float(np.nanmean(people)), float(np.nanmean(income)))


def _combine_ginis(
    top: Floats | float, share: Floats | float, top_gini: float, rest_gini: Floats | float
) -> Floats | float:
    """Return the overall Gini, if the top group has `top` of the people and `share` of income."""
    return top_gini * top * share + rest_gini * (1 - top) * (1 - share) + share - top


def _find_first_root(function: Callable[[ArrayLike], Floats]) -> float | None:
    (crossings,) = np.nonzero(function(_SEARCH_GRID) >= 0)
    if not crossings.size:
        return None
    index = crossings[0]
    return float(brentq(function, *_SEARCH_GRID[index - 1 : index + 1])) if index else 0.0
