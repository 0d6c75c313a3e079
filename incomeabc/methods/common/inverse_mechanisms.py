"""Inversion of misreporting and non-response, on many draws of a quantile function at once.

The survey gives the nodes of a distribution up to its top group, and a tail continues them. Arrays
have a row per draw.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from incomeabc.distributions.tabulated import TabulatedDraws
from incomeabc.models.parts import MechanismMaps, Values
from incomeabc.numerics.arrays import Floats, Ints

TINY = 1e-200  # replaces a zero divisor
# Each node of the tail has exp(−depth) of the top group above it.
_DEPTHS = 1.8 * np.expm1(np.arange(37) * 0.064)
_ITERATION_COUNT = 8  # fixed-point iterations for a response that depends on true incomes
_DIFFERENCE_STEP = 1e-6
_FAR_SHARES = np.array([1e-9, 1e-11])  # top shares between which a tail's slope is taken

Slopes = Callable[[Floats], Floats]  # d log Q / ds at logits of the rank among positive incomes


class QuantileCurve(NamedTuple):
    """A row per draw and a column per node, poorest first. Income is linear between nodes."""

    above: Floats  # the share of people above each node
    income: Floats

    @property
    def node_count(self) -> int:
        return self.above.shape[1]

    @property
    def ranks(self) -> Floats:
        return 1 - self.above

    @property
    def mass(self) -> Floats:
        return self.above[:, :-1] - self.above[:, 1:]

    @property
    def amounts(self) -> Floats:
        """The income of each cell, per capita of the total population."""
        return self.mass * (self.income[:, :-1] + self.income[:, 1:]) / 2

    def select_rows(self, selection: Any) -> QuantileCurve:
        return QuantileCurve(self.above[selection], self.income[selection])

    def select_columns(self, selection: Any) -> QuantileCurve:
        return QuantileCurve(self.above[:, selection], self.income[:, selection])

    def quantile(self, rank: Floats) -> Floats:
        """Return a column of incomes at the column of ranks `rank`."""
        return self._locate_shares(1 - rank)[1]

    def to_tabulated(
        self, finite_moments: tuple[float, float] = (-np.inf, np.inf)
    ) -> TabulatedDraws:
        ranks = np.maximum.accumulate(1 - self.above / self.above[:, :1], axis=1)
        return TabulatedDraws(ranks, self.income, finite_moments=finite_moments)

    def compute_top_excess(self) -> Floats:
        """Return the ratio of the curve's mean income to its minimum, minus one."""
        return self.amounts.sum(axis=1) / (self.above[:, 0] * self.income[:, 0]) - 1

    def compute_tail_slope(self, max_share: float, min_share: float) -> Floats:
        """Return the inverse Pareto index between the top shares `max_share` and `min_share`."""
        low, high = self._locate_shares(np.array([[max_share, min_share]]))[1].T
        return np.log(high / low) / np.log(max_share / min_share)

    def evaluate_top_shares(self, shares: Floats, amounts: Floats) -> tuple[Floats, Floats]:
        """Return the threshold of each of the top `shares`, and the per capita income above it."""
        cell, income = self._locate_shares(shares[None])
        above, high = (np.take_along_axis(part, cell + 1, axis=1) for part in self)
        income_above = np.take_along_axis(sum_from_top(amounts, 0.0), cell + 1, axis=1)
        return income, income_above + (shares - above) * (income + high) / 2

    def _locate_shares(self, shares: Floats) -> tuple[Ints, Floats]:
        """Return the cell index and the income threshold of each top share in `shares`."""
        if shares.shape[1] == 1:
            preceding_count = np.count_nonzero(self.above > shares, axis=1)[:, None]
        else:  # a single search over the concatenated rows
            rows = np.arange(len(self.above))[:, None]
            sort_keys = 2 * rows - np.fmin(np.fmax(self.above, 0.0), 1.0)
            preceding_count = (
                sort_keys.ravel().searchsorted(2 * rows - shares) - rows * self.node_count
            )
        cell = np.clip(preceding_count - 1, 0, self.node_count - 2)
        start, end, low, high = (
            np.take_along_axis(part, cell + step, axis=1) for part in self for step in (0, 1)
        )
        fraction = np.clip((start - shares) / np.maximum(start - end, TINY), 0.0, 1.0)
        return cell, low + (high - low) * fraction


def sum_from_top(mass: Floats, tail_mass: Floats | float) -> Floats:
    """Return the share above each node, from the cells' `mass` and `tail_mass` past the last."""
    return np.pad(np.cumsum(mass[:, ::-1], axis=1)[:, ::-1], ((0, 0), (0, 1))) + tail_mass


def compute_rank_logits(above: Floats | float, positive: Floats | float) -> Floats:
    """Return the logit of the rank within the share `positive` that has a positive income."""
    return np.log(np.maximum(positive - above, 1e-12) / np.maximum(above, TINY))


class InvertedSurvey(NamedTuple):
    population: QuantileCurve  # the survey's nodes, and then the tail's
    reported_top: (
        QuantileCurve  # the tail as respondents would report it, from the survey's last node
    )
    response_rates: Floats  # in each cell of the tail, relative to the survey's last cell

    def match_top_excess(self, excess: Floats) -> QuantileCurve:
        """Return the population with its top respondents rescaled to the survey's `excess`.

        The model's tail then determines only the non-respondents' incomes.
        """
        (above, income), top = self.population, self.reported_top
        scale = (excess + 1e-9) / (np.maximum(top.compute_top_excess(), 0.0) + 1e-9) - 1
        excess_share = 1 - top.income[:, :1] / top.income[:, 1:]
        income, cell_count = income.copy(), self.response_rates.shape[1]
        income[:, -cell_count:] *= 1 + scale[:, None] * excess_share * self.response_rates
        return QuantileCurve(above, np.maximum.accumulate(income, axis=1))


@dataclass(frozen=True)
class MechanismDraws:
    """Both mechanisms, at draws of their parameters.

    A survey's node `first_positive` has everyone with a positive income above it.
    """

    misreporting: MechanismMaps
    nonresponse: MechanismMaps
    values: Values

    def rebuild_population(
        self, survey: QuantileCurve, first_positive: int, slopes: Slopes
    ) -> QuantileCurve:
        """Invert both mechanisms at the nodes of `survey`, and append a tail with `slopes`."""
        form, above = self.nonresponse, survey.above
        if form.to_population:
            above = form.to_population(self.values, above)
        for _ in range(_ITERATION_COUNT if form.response else 0):
            population = _append_tail(
                self._restore_incomes(above, survey.income), first_positive, slopes
            )
            above = self._reweight_survey(survey, population)
        return _append_tail(self._restore_incomes(above, survey.income), first_positive, slopes)

    def invert_survey(
        self, survey: QuantileCurve, first_positive: int, slopes: Slopes
    ) -> InvertedSurvey:
        population = self.rebuild_population(survey, first_positive, slopes)
        last = survey.node_count - 1
        tail = population.select_columns(slice(last, None))
        reported = self.apply_mechanisms(population, last)
        top = QuantileCurve(reported.above * survey.above[:, -1:], reported.income)
        # The cells just below the top group, since the very last may be a jump.
        before = slice(max(last - 3, 0), last + 1)
        people, respondents = (
            curve.select_columns(before).mass.sum(axis=1) for curve in (population, survey)
        )
        rates = top.mass * (people / (respondents + TINY))[:, None] / (tail.mass + TINY)
        return InvertedSurvey(population, top, np.minimum(rates, 1.0))

    def apply_mechanisms(self, population: QuantileCurve, start: int = 0) -> QuantileCurve:
        """Return the reported distribution of `population` above the node `start`."""
        form, part = self.nonresponse, population.select_columns(slice(start, None))
        if form.to_respondents:
            respondent_mass = -np.diff(form.to_respondents(self.values, part.above))
        else:
            response_rates = self._compute_response(population)[:, start:] if form.response else 1.0
            respondent_mass = part.mass * response_rates
        above = sum_from_top(np.maximum(respondent_mass, 0.0) + 1e-100, 0.0)
        incomes = self.misreporting.to_reported(
            self.values, part.income, part.ranks, population.quantile
        )
        return QuantileCurve(above / above[:, :1], np.maximum.accumulate(incomes, axis=1))

    def replace_incomes(self, population: QuantileCurve) -> QuantileCurve:
        """Apply the last step of a form whose true incomes are independent of the reported ones."""
        if not (replace := self.misreporting.replace):
            return population
        incomes = replace(self.values, population.income, population.ranks, population.quantile)
        return QuantileCurve(population.above, incomes)

    def compute_replacement_slope(self, survey: QuantileCurve) -> Floats:
        """Return the inverse Pareto index of the far tail from `replace_incomes`, or 0 if none."""
        if not (replace := self.misreporting.replace):
            return np.zeros(len(survey.above))
        far = np.tile(_FAR_SHARES, (len(survey.above), 1))
        incomes = replace(self.values, np.full_like(far, TINY), 1 - far, survey.quantile)
        return -(np.diff(np.log(incomes)) / np.diff(np.log(far)))[:, 0]

    def compute_elasticities(self, above: Floats, reported: Floats) -> Floats:
        """Return d log true / d log reported income, at fixed ranks and thresholds."""
        curve = QuantileCurve(above, reported)
        base, perturbed = (
            self.misreporting.to_true(self.values, reported * factor, curve.ranks, curve.quantile)
            for factor in (1.0, 1 + _DIFFERENCE_STEP)
        )
        ratios = np.divide(perturbed, base, out=np.ones_like(base), where=base > 0)
        return np.log(ratios) / _DIFFERENCE_STEP

    def _restore_incomes(self, above: Floats, reported: Floats) -> QuantileCurve:
        """Invert misreporting. `reported` is exact up to the form's threshold, so it locates it."""
        curve = QuantileCurve(above, reported)
        true = self.misreporting.to_true(self.values, reported, curve.ranks, curve.quantile)
        return QuantileCurve(above, np.maximum.accumulate(true, axis=1))

    def _compute_response(self, population: QuantileCurve) -> Floats:
        """Return the response probability in each cell."""
        assert self.nonresponse.response is not None
        true = self.replace_incomes(population)
        probability = self.nonresponse.response(self.values, true.income, true.ranks, true.quantile)
        return np.maximum((probability[:, :-1] + probability[:, 1:]) / 2, 1e-12)

    def _reweight_survey(self, survey: QuantileCurve, population: QuantileCurve) -> Floats:
        """Return the shares above the nodes, weighted by inverse response probability."""
        response, last = self._compute_response(population), survey.node_count - 1
        tail = population.mass[:, last:]
        in_top = (tail * response[:, last:]).sum(axis=1) / tail.sum(axis=1)
        top_mass = survey.above[:, -1:] / in_top[:, None]
        above = sum_from_top(survey.mass / response[:, :last], top_mass)
        return above / above[:, :1]


def _append_tail(body: QuantileCurve, first_positive: int, slopes: Slopes) -> QuantileCurve:
    above = body.above[:, -1:] * np.exp(-_DEPTHS)
    logits = compute_rank_logits(above, body.above[:, first_positive, None])
    increments = slopes((logits[:, :-1] + logits[:, 1:]) / 2) * np.diff(logits)
    income = body.income[:, -1:] * np.exp(np.cumsum(increments, axis=1))
    above[:, -1] = 0.0
    return QuantileCurve(np.hstack([body.above, above[:, 1:]]), np.hstack([body.income, income]))
