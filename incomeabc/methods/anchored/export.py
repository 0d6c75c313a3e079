"""The anchored correction applied to the survey's records, as one set or as imputations.

Each draw's mechanisms are inverted on the records' empirical distribution, not on a draw of it, so
the records get no sampling noise. Only external statistics indicate sampling error, which changes
weights. A tax table or a rich list then adjusts incomes by rank, as in the draws.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import polars as pl
from scipy.optimize import least_squares
from scipy.special import softmax

from incomeabc.data.types import Microdata
from incomeabc.distributions.tabulated import TabulatedDraws
from incomeabc.measures.catalogue import parse_measure
from incomeabc.methods.anchored.context import AnchoredContext
from incomeabc.methods.anchored.posterior import Correction
from incomeabc.methods.anchored.survey import ReportedSurvey
from incomeabc.methods.common import export
from incomeabc.methods.common.export import build_corrected_frame
from incomeabc.methods.common.inverse_mechanisms import (
    TINY,
    InvertedSurvey,
    QuantileCurve,
    compute_rank_logits,
    sum_from_top,
)
from incomeabc.methods.common.record_draws import tabulate_survey
from incomeabc.numerics.arrays import Floats, Ints
from incomeabc.results.records import TaskOutput

_SHARE_TOLERANCE = 1e-9  # a population or cell share below this is rounding error
_MIN_ADDED_ROWS = 10  # so that the added non-respondents' incomes vary
_BAND_WIDTH, _LOWEST_BAND = 0.75, -2.0  # in logits of the rank
_POWERS = np.linspace(-6, 6, 121)  # exponents of income that tilt the top group's weights
_MAX_SCALE = 10.0
# Errors that get equal weight. That of the mean is relative.
_TOLERANCES = {"gini": 0.0005, "top1_share": 0.001, "top10_share": 0.001, "mean": 0.002}
_TILT_PENALTY = 0.5  # the penalty on a tilt of one posterior sd, in tolerances


class CorrectedRecords(NamedTuple):
    """The respondents in their order, and then the added rows."""

    income: Floats
    weight: Floats


class _TopCorrection(NamedTuple):
    """The top group's correction: a row per draw, per capita of its population."""

    factor: Floats  # of each record's share of the weight
    gains: Floats  # each record's gain in income, times that factor
    absent: Floats  # the mass of non-respondents in each tail cell
    absent_amounts: Floats


class RecordCorrection:
    """Draws of the records' correction. `empirical` is their distribution on the survey's nodes."""

    @np.errstate(all="ignore")
    def __init__(
        self,
        correction: Correction,
        latents: Floats,
        income: Floats,
        weight: Floats,
        empirical: TabulatedDraws,
    ) -> None:
        self._income, self._weight, survey = income, weight, correction.survey
        centre = replace(survey, distribution=empirical)
        self._locate_records(centre)
        mechanisms, slopes, survey_indices = correction.decode_latents(latents)
        body = centre.body.select_rows(0 * survey_indices)
        excess = centre.excess[0 * survey_indices]
        if correction.statistics:
            body = _match_band_shares(body, survey.body.select_rows(survey_indices))
            excess = survey.excess[survey_indices]
        inverted = mechanisms.invert_survey(body, survey.first_positive, slopes)
        matched = inverted.match_top_excess(excess)
        true = mechanisms.replace_incomes(matched)
        adjusted = true
        if correction.observed:
            unmatched = mechanisms.replace_incomes(inverted.population)
            adjusted = correction.compute_adjustment(unmatched, latents).apply_to(unmatched)
        below_top = adjusted.select_columns(slice(body.node_count))
        has_people = centre.body.mass > _SHARE_TOLERANCE
        self._min_factor = np.where(has_people, below_top.mass / body.mass, np.inf).min(axis=1)
        self._factor = np.where(has_people, below_top.mass / centre.body.mass, 1.0)
        self._node_factors = np.pad(self._factor, ((0, 0), (0, 1)), mode="edge")
        self._gains = (below_top.income - body.income) * self._node_factors
        tilt = (
            self._compute_tilt(body.income[:, -1] * (1 + excess)) if correction.statistics else 1.0
        )
        self._top = self._correct_top_group(inverted, matched, true, tilt, survey.top_code)
        if correction.observed:
            tails = (
                curve.select_columns(slice(body.node_count - 1, None)) for curve in (true, adjusted)
            )
            self._top = self._adjust_top_group(self._top, *tails)

    def compute_average(
        self, probabilities: Floats, row_count: int | None = None
    ) -> CorrectedRecords:
        """Average the draws with `probabilities`, adding `row_count` rows or else those required.

        The records with the highest response rate keep their original weights.
        """
        top = _TopCorrection(*(probabilities @ part for part in self._top))
        min_factor = probabilities @ self._min_factor
        gains = probabilities @ self._gains / (probabilities @ self._node_factors)
        # An onset lies somewhere in its cell, so gains start with the cell after it.
        is_affected = gains[self._position.astype(np.intp)] != 0
        gain = np.interp(self._position, np.arange(gains.size), gains) * is_affected
        income = self._income + np.r_[gain, top.gains / top.factor]
        factor = np.r_[(probabilities @ self._factor)[self._cell], top.factor] / min_factor
        if row_count is None:
            row_count = self._count_added_rows(top.absent.sum() / min_factor)
        added = self._build_added_rows(
            top.absent / min_factor, top.absent_amounts / min_factor, row_count
        )
        weight = self._weight * factor.round(9)
        return CorrectedRecords(np.r_[income, added.income], np.r_[weight, added.weight])

    @property
    def max_added_rows(self) -> int:
        """The maximum over the draws of the number of added rows."""
        return self._count_added_rows((self._top.absent.sum(axis=1) / self._min_factor).max())

    def _count_added_rows(self, absent_share: float) -> int:
        """Count the rows required so that none has more than the average record's weight."""
        if not absent_share > _SHARE_TOLERANCE:
            return 0
        return max(math.ceil(absent_share * self._income.size), _MIN_ADDED_ROWS)

    def _locate_records(self, centre: ReportedSurvey) -> None:
        """Assign each record below the top group a cell and a position among the nodes."""
        ranks, nodes = centre.body.ranks[0], centre.body.income[0]
        ends = np.r_[0.0, np.cumsum(self._weight)] / self._weight.sum()
        midpoints = (ends[:-1] + ends[1:]) / 2
        self._top_start = count = min(int(midpoints.searchsorted(ranks[-1])), midpoints.size - 1)
        income, steps = self._income[:count], np.arange(nodes.size)
        tied = [np.minimum(income.searchsorted(income, side), count) for side in ("left", "right")]
        cell = ranks.searchsorted((ends[tied[0]] + ends[tied[1]]) / 2) - 1
        self._cell: Ints = np.clip(cell, 0, nodes.size - 2)
        in_heap = nodes.searchsorted(income, "right") - nodes.searchsorted(income, "left") > 1
        by_rank = np.interp(midpoints[:count], ranks, steps)
        by_income = np.interp(income, nodes, steps)
        self._position = np.where(in_heap, by_rank, by_income)

    def _compute_tilt(self, means: Floats) -> Floats:
        """Return factors on the top group's weights that give it each of `means`."""
        income, weight = self._income[self._top_start :], self._weight[self._top_start :]

        def compute_shares(powers: Floats) -> Floats:
            return softmax(np.log(weight) + np.outer(powers, np.log(income)), axis=1)

        if income[0] == income[-1]:
            return np.ones((means.size, 1))
        matched_powers = np.interp(means, compute_shares(_POWERS) @ income, _POWERS)
        return compute_shares(matched_powers) * weight.sum() / weight

    def _correct_top_group(
        self,
        inverted: InvertedSurvey,
        matched: QuantileCurve,
        true: QuantileCurve,
        tilt: Floats | float,
        top_code: float,
    ) -> _TopCorrection:
        """Give each record the proportional gain of the tail's respondents at its rank."""
        reported_top, income = inverted.reported_top, self._income[self._top_start :]
        share = self._weight[self._top_start :] / self._weight.sum()
        unmatched, matched, tail = (
            part.select_columns(slice(-reported_top.node_count, None))
            for part in (inverted.population, matched, true)
        )
        absent = tail.mass * np.where(
            inverted.response_rates < 1 - 1e-6, 1 - inverted.response_rates, 0.0
        )
        level = (tail.above[:, :1] - absent.sum(axis=1, keepdims=True)) / share.sum()
        factor = level * tilt * np.ones_like(share)
        restored = unmatched.income * (tail.income / matched.income)
        ends = np.pad(np.cumsum(factor * share, axis=1), ((0, 0), (1, 0)))
        unreported, reported = (
            _sum_between_ranks(ends / ends[:, -1:], QuantileCurve(reported_top.above, part))
            for part in (restored - reported_top.income, reported_top.income)
        )
        is_changed = (income >= top_code * (1 - 1e-9)) | np.isinf(top_code)
        gains = factor * income * is_changed * unreported / (reported + TINY)
        # Rescale the gains so that the group's income equals that in the draw.
        start = tail.income[:, :1]
        excess = absent * ((tail.income[:, :-1] + tail.income[:, 1:]) / 2 - start)
        base_income = factor @ (share * income) + absent.sum(axis=1) * start[:, 0]
        target_gain = tail.amounts.sum(axis=1) - base_income
        total_gain = gains @ share + excess.sum(axis=1)
        scale = np.clip(target_gain / (total_gain + TINY), 0.0, _MAX_SCALE)[:, None]
        return _TopCorrection(factor, gains * scale, absent, absent * start + excess * scale)

    def _adjust_top_group(
        self, top: _TopCorrection, before: QuantileCurve, after: QuantileCurve
    ) -> _TopCorrection:
        """Scale each record's income like that of the tail's respondents at its rank."""
        income = self._income[self._top_start :]
        share = self._weight[self._top_start :] / self._weight.sum()
        ends = np.pad(np.cumsum(top.factor * share, axis=1), ((0, 0), (1, 0)))
        respondents_above = sum_from_top(before.mass - top.absent, 0.0)
        old, new = (
            _sum_between_ranks(ends / ends[:, -1:], QuantileCurve(respondents_above, curve.income))
            for curve in (before, after)
        )
        amounts = (top.factor * income + top.gains) * new / (old + TINY)
        absent = top.absent_amounts * after.amounts / (before.amounts + TINY)
        scale = (after.amounts.sum(axis=1) / (amounts @ share + absent.sum(axis=1)))[:, None]
        return top._replace(
            gains=amounts * scale - top.factor * income, absent_amounts=absent * scale
        )

    def _build_added_rows(self, mass: Floats, amounts: Floats, count: int) -> CorrectedRecords:
        """Split the non-respondents by income into `count` rows of equal weight."""
        if (total := mass.sum()) <= _SHARE_TOLERANCE or not count:
            return CorrectedRecords(np.full(count, self._income[-1]), np.zeros(count))
        order = np.argsort(amounts / (mass + TINY))
        cumulative = (np.r_[0.0, np.cumsum(values[order])] for values in (mass, amounts))
        slices = np.diff(np.interp(np.linspace(0, total, count + 1), *cumulative))
        weight = np.full(count, total / count)
        return CorrectedRecords(slices / weight, weight * self._weight.sum())


def _match_band_shares(centre: QuantileCurve, draws: QuantileCurve) -> QuantileCurve:
    """Give `centre` the population shares of `draws` in wide bands. Finer detail is noise."""
    above = centre.above[0]
    bands = np.floor(np.maximum(compute_rank_logits(above, 1.0), _LOWEST_BAND) / _BAND_WIDTH)
    edges = np.unique(np.r_[0, np.flatnonzero(np.diff(bands)), above.size - 1])
    shifted = [np.interp(-above, -above[edges], row) for row in draws.above[:, edges]]
    return QuantileCurve(np.array(shifted), centre.income)


def _sum_between_ranks(ranks: Floats, curve: QuantileCurve) -> Floats:
    """Return each draw's income between successive `ranks`, taken within `curve`."""
    node_ranks = 1 - curve.above / curve.above[:, :1]
    below = np.pad(np.cumsum(curve.amounts, axis=1), ((0, 0), (1, 0)))
    return np.diff(
        [np.interp(*arguments) for arguments in zip(ranks, node_ranks, below, strict=True)]
    )


def attach_export(
    output: TaskOutput,
    context: AnchoredContext,
    correction: Correction,
    latents: Floats,
    rng: np.random.Generator,
) -> TaskOutput:
    """Add corrected records if requested. `output.chains` holds the measures of `latents`."""
    if not context.spec.measures.corrected_microdata or not isinstance(context.data, Microdata):
        return output
    draws, count = pl.concat(output.chains), context.spec.measures.corrected_imputations
    columns = {name: draws[name].to_numpy() for name in _TOLERANCES}
    copies = _build_copies(context.data, count, correction, latents, columns, rng)
    info = {**output.info, **export.summarize_export(copies)}
    return replace(output, info=info, exports={"corrected": pl.concat(copies)})


def _build_copies(
    records: Microdata,
    count: int,
    correction: Correction,
    latents: Floats,
    columns: Mapping[str, Floats],
    rng: np.random.Generator,
) -> list[pl.DataFrame]:
    if count:
        latents = latents[_sample_stratified(columns["gini"], count, rng)]
    empirical = TabulatedDraws(*tabulate_survey(records))
    draws = RecordCorrection(correction, latents, records.income, records.weight, empirical)
    if not count:
        averages = draws.compute_average(_calibrate_probabilities(draws, columns))
        return [build_corrected_frame(records, *averages)]
    row_count = draws.max_added_rows  # `data.imputation` requires copies of equal size
    return [
        build_corrected_frame(records, *draws.compute_average(probabilities, row_count), number)
        for number, probabilities in enumerate(np.eye(count), start=1)
    ]


def _sample_stratified(gini: Floats, count: int, rng: np.random.Generator) -> Ints:
    """Sample `count` indices stratified by `gini`, to match the posterior's mean and variance."""
    positions = (rng.permutation(count) + rng.random(count)) * gini.size / count
    return np.argsort(gini)[positions.astype(np.intp)]


def _calibrate_probabilities(draws: RecordCorrection, columns: Mapping[str, Floats]) -> Floats:
    """Return weights on `draws` under which their average's measures equal the estimates.

    Equal weights do not suffice, since an average's Gini is not the average Gini.
    """
    measures = [parse_measure(name) for name in _TOLERANCES]
    values = np.column_stack([columns[name] for name in _TOLERANCES])
    targets = np.nanmean(values, axis=0)
    tolerances = np.array(list(_TOLERANCES.values())) * [1, 1, 1, targets[-1]]
    z_scores = np.nan_to_num((values - targets) / (np.nanstd(values, axis=0) + 1e-6 * tolerances))
    z_scores = np.clip(z_scores, -4.0, 4.0)

    def compute_residuals(tilts: Floats) -> Floats:
        achieved = export.build_sorted_sample(
            *draws.compute_average(softmax(z_scores @ tilts))
        ).compute_measures(measures)
        return np.r_[
            ([achieved[name] for name in _TOLERANCES] - targets) / tolerances, _TILT_PENALTY * tilts
        ]

    # Differences are taken around one, where a relative step is not lost in rounding.
    solution = least_squares(
        lambda x: compute_residuals(x - 1), np.ones(targets.size), diff_step=1e-3, max_nfev=8
    )
    return softmax(z_scores @ (solution.x - 1))
