"""Design-based errors of every measure, by linearisation (Deville 1999).

Only the integrals have influence functions. The measures follow by the chain rule.
"""

from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

import numpy as np

from incomeabc.measures.catalogue import Measure, collect_required_integrals, evaluate_measures
from incomeabc.measures.design import DesignVariance
from incomeabc.measures.integrals import RELATIVE_LINE, Integrals, PovertyMoments
from incomeabc.measures.sample import Sample
from incomeabc.numerics.arrays import Floats, Ints

_WOODRUFF_Z = 1.959964  # a quantile's slope is taken across its 95% interval
_STEP = 1e-3  # of an integral's standard error, for the derivatives of the formulas


class LinearisedValues(NamedTuple):
    """The integrals of a sample and their design covariance, or a stack of these."""

    values: Floats
    covariance: Floats


class Linearisation:
    """The measures of one set of records, whose incomes may change from call to call."""

    def __init__(
        self,
        measures: Sequence[Measure],
        variance: DesignVariance,
        poverty_line: Floats | float | None,
    ) -> None:
        self.measures, self._variance, self._line = measures, variance, poverty_line
        self._required = required = collect_required_integrals(measures)
        self._ranks = np.array(required.ranks)
        # The slices of the integrals in a vector, after the four that are always present.
        sizes = (len(required.powers), required.relative_poverty, 0 if poverty_line is None else 4)
        ends = np.cumsum((4, *sizes, len(required.ranks), len(required.ranks))).tolist()
        self._powers, self._at_risk, self._poverty, self._quantiles, self._lorenz = map(
            slice, ends[:-1], ends[1:], strict=True
        )

    @np.errstate(all="ignore")
    def linearize_integrals(self, sample: Sample, position: Ints | None = None) -> LinearisedValues:
        """`position` holds each record's index in `sample`, if the records are not sorted."""
        values, ranks, get_influence = self._expand_integrals(sample, position)
        covariance = self._variance.compute_covariance(get_influence)
        return self._apply_woodruff(sample, values, ranks, covariance)[0]

    @np.errstate(all="ignore")
    def estimate_measures(self, sample: Sample) -> tuple[Floats, Floats]:
        """Return the measures of the sorted `sample`, and their variances.

        With replicate weights, measures that use no rank are recomputed under each replicate. The
        others are still linearised, since the jackknife is inconsistent for quantiles.
        """
        if (replication := self._variance.replication) is None:
            estimates, covariance = self.estimate_stack([self.linearize_integrals(sample)])
            return estimates[0], np.abs(covariance[0].diagonal())
        values, ranks, get_influence = self._expand_integrals(sample, None)
        deviations = replication.compute_deviations(get_influence)
        covariance = replication.compute_covariance(deviations)
        integrals, _ = self._apply_woodruff(sample, values, ranks, covariance)
        estimates, covariance = self.estimate_stack([integrals])
        replicated = values + deviations
        replicated[:, 1] = replication.compute_ginis(sample.income)
        replicate_covariance = replication.compute_estimate_covariance(
            estimates[0], self._evaluate_rows(replicated)
        )
        is_ranked = [bool(measure.required_integrals.ranks) for measure in self.measures]
        variances = np.where(is_ranked, covariance[0].diagonal(), replicate_covariance.diagonal())
        return estimates[0], np.abs(variances)

    @np.errstate(all="ignore")
    def compute_influence(self, sample: Sample) -> Floats:
        """Return the sorted records × measures array of influence values."""
        values, ranks, get_influence = self._expand_integrals(sample, None)
        covariance = self._variance.compute_covariance(get_influence)
        integrals, slopes = self._apply_woodruff(sample, values, ranks, covariance)
        gradient = np.nan_to_num(self._compute_gradients([integrals])[1][0])
        return get_influence(np.arange(sample.income.size)) @ (slopes.T @ gradient)

    def estimate_stack(self, stack: Sequence[LinearisedValues]) -> LinearisedValues:
        """Return each sample's measures, NaN where undefined, and their design covariance."""
        values, gradient = self._compute_gradients(stack)
        covariance = np.stack([item.covariance for item in stack])
        return LinearisedValues(values, gradient.transpose(0, 2, 1) @ covariance @ gradient)

    def _expand_integrals(
        self, sample: Sample, position: Ints | None
    ) -> tuple[Floats, Floats, Callable[[Ints], Floats]]:
        """Return the integrals, the share at or below each quantile, and the influence function.

        A quantile's row holds the influence on that share; see `_compute_woodruff_slopes`.
        """
        values = self._to_vector(sample.compute_integrals(self._required, self._line))
        income, quantiles = sample.income, values[self._quantiles]
        if income[0] < 0:  # 1/y is then a number, but its mean measures nothing
            values[self._powers][np.array(self._required.powers) < 0] = np.nan
        # No record lies above the largest income, so there the step is taken just below it.
        steps = np.minimum(quantiles, np.nextafter(income[-1], -np.inf))
        means = values.copy()
        means[self._quantiles] = _compute_share_below(sample, steps, "right")
        means[self._lorenz] += (1 - self._ranks) * quantiles
        with np.errstate(all="ignore"):
            gini_term = (sample.compute_mean_distances() - values[1] * income) / values[0] + 1
        undefined = ~np.isfinite(values)

        def get_influence(records: Ints) -> Floats:
            indices = records if position is None else position[records]
            incomes, influence = income[indices], np.empty((values.size, records.size))
            self._fill_terms(influence, incomes, gini_term[indices], quantiles, indices)
            influence[self._quantiles] = incomes <= steps[:, None]
            np.minimum(incomes, quantiles[:, None], out=influence[self._lorenz])
            influence -= means[:, None]
            influence[undefined] = 0.0
            return influence.T

        return values, means[self._quantiles], get_influence

    def _apply_woodruff(
        self, sample: Sample, values: Floats, ranks: Floats, covariance: Floats
    ) -> tuple[LinearisedValues, Floats]:
        rank_errors = np.sqrt(covariance.diagonal()[self._quantiles])
        slopes = self._compute_woodruff_slopes(sample, ranks, rank_errors)
        return LinearisedValues(values, slopes @ covariance @ slopes.T), slopes

    def _compute_gradients(self, stack: Sequence[LinearisedValues]) -> tuple[Floats, Floats]:
        """Return each sample's measures and their integrals × measures Jacobian."""
        values = np.stack([item.values for item in stack])
        covariance = np.stack([item.covariance for item in stack])
        samples, size = values.shape
        step = _STEP * np.sqrt(np.abs(np.diagonal(covariance, axis1=1, axis2=2)))
        signs = np.vstack([np.zeros(size), np.eye(size), -np.eye(size)])
        perturbed = values[:, None] + signs * step[:, None]
        results = self._evaluate_rows(perturbed.reshape(-1, size)).reshape(samples, len(signs), -1)
        change = results[:, 1 : size + 1] - results[:, size + 1 :]
        gradient = change / np.where(step > 0, 2 * step, 1.0)[:, :, None]
        return results[:, 0], gradient

    def _evaluate_rows(self, rows: Floats) -> Floats:
        """Map each row of integrals to a row of measures."""
        values = evaluate_measures(self.measures, self._to_integrals(rows.T))
        return np.stack(list(values.values()), axis=1)

    def _fill_terms(
        self, terms: Floats, income: Floats, gini_term: Floats, quantiles: Floats, indices: Ints
    ) -> None:
        """Fill `terms` with the influence, up to a constant, on the integrals that use no rank."""
        log_income = np.log(income)
        terms[0], terms[1], terms[2] = income, gini_term, log_income
        terms[3] = np.where(income == 0, 0.0, income * log_income)
        for row, power in zip(terms[self._powers], self._required.powers, strict=True):
            row[:] = income**power
        if self._required.relative_poverty:
            median = quantiles[self._required.ranks.index(0.5)]
            terms[self._at_risk] = income < RELATIVE_LINE * median
        if self._line is not None:
            line = self._line[indices] if isinstance(self._line, np.ndarray) else self._line
            ratio = income / line
            parts = (np.ones_like(ratio), ratio, ratio**2, log_income - np.log(line))
            terms[self._poverty] = np.where(ratio < 1, parts, 0.0)

    def _compute_woodruff_slopes(
        self, sample: Sample, ranks: Floats, rank_errors: Floats
    ) -> Floats:
        """Return the matrix from errors in ranks to errors in quantiles, which needs no bandwidth.

        The at-risk rate moves with the median across the median's interval.
        """
        ends, width = compute_woodruff_interval(sample, ranks, rank_errors)
        slopes = np.eye(self._lorenz.stop)
        slopes[self._quantiles, self._quantiles] = np.diag((ends[0] - ends[1]) / width)
        if self._required.relative_poverty:
            median = self._required.ranks.index(0.5)
            low, high = _compute_share_below(sample, RELATIVE_LINE * ends[:, median], "left")
            slopes[self._at_risk, self._quantiles.start + median] = (low - high) / width[median]
        return slopes

    def _to_vector(self, integrals: Integrals) -> Floats:
        parts = [integrals.mean, integrals.gini, integrals.mean_log, integrals.mean_y_log]
        parts += integrals.power_mean.values()
        parts += [] if integrals.at_risk is None else [integrals.at_risk]
        parts += integrals.poverty or ()
        parts += [*integrals.quantile.values(), *integrals.income_below.values()]
        return np.concatenate(parts)

    def _to_integrals(self, rows: Floats) -> Integrals:
        return Integrals(
            mean=rows[0],
            gini=rows[1],
            mean_log=rows[2],
            mean_y_log=rows[3],
            quantile=dict(zip(self._required.ranks, rows[self._quantiles], strict=True)),
            income_below=dict(zip(self._required.ranks, rows[self._lorenz], strict=True)),
            power_mean=dict(zip(self._required.powers, rows[self._powers], strict=True)),
            at_risk=rows[self._at_risk.start] if self._required.relative_poverty else None,
            poverty=None if self._line is None else PovertyMoments(*rows[self._poverty]),
        )


def compute_woodruff_interval(
    sample: Sample, ranks: Floats | float, rank_errors: Floats | float
) -> tuple[Floats, Floats]:
    """Return the bounds of each quantile's interval (Woodruff 1952), and its width in ranks.

    As in R's `survey`, `ranks` is the share at or below each quantile. A zero width becomes inf.
    """
    low = np.maximum(ranks - _WOODRUFF_Z * rank_errors, 0.0)
    high = np.minimum(ranks + _WOODRUFF_Z * rank_errors, 1.0)
    return sample.quantile(np.array([low, high])), np.where(high > low, high - low, np.inf)


def _compute_share_below(sample: Sample, incomes: Floats, side: Literal["left", "right"]) -> Floats:
    count = np.searchsorted(sample.income, incomes, side)
    return np.where(count > 0, sample.rank[count - 1], 0.0)
