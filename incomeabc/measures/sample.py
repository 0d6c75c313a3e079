"""Measures of a weighted sample, and its generalised Lorenz curve."""

from collections.abc import Sequence

import numpy as np

from incomeabc.data.types import Groups, Microdata
from incomeabc.measures.catalogue import Measure, collect_required_integrals, evaluate_measures
from incomeabc.measures.integrals import (
    RELATIVE_LINE,
    Integrals,
    PovertyMoments,
    RequiredIntegrals,
    compute_poverty_terms,
)
from incomeabc.numerics.arrays import Floats

# Cumulative weight shares within this distance of a rank are treated as equal to it.
_RANK_TOLERANCE = 1e-11


class Sample:
    """The weighted empirical distribution of `income`, which must be sorted."""

    def __init__(self, income: Floats, weight: Floats) -> None:
        self.income = income
        self.share = weight / weight.sum()
        self.rank = np.cumsum(self.share)
        self._cumulative_income = np.cumsum(self.share * income)

    @property
    def mean(self) -> float:
        return float(self._cumulative_income[-1])

    @property
    def gini(self) -> float:
        """Σ w·y·(2C − w) / (Σw·Σwy) − 1, which does not change with the scale of the weights."""
        with np.errstate(all="ignore"):
            weighted = (self.share * self.income * (2 * self.rank - self.share)).sum()
            return float(weighted / self.mean - 1)

    def compute_mean_distances(self) -> Floats:
        """Return each income's mean distance d from the others, up to a constant.

        The influence function of the Gini G is (d − G·y)/μ, up to a constant.
        """
        return self.income * (2 * self.rank - 1) - 2 * self._cumulative_income

    def compute_income_below(self, ranks: Floats) -> Floats:
        """Return the generalised Lorenz curve at `ranks`, splitting any record on a boundary."""
        indices = self._find_records(ranks)
        excess = (self.rank[indices] - ranks) * self.income[indices]
        return self._cumulative_income[indices] - excess

    def quantile(self, ranks: Floats) -> Floats:
        """Return the income at each rank; the midpoint when the rank falls between two records."""
        below = self.income[self._find_records(ranks - _RANK_TOLERANCE)]
        above = self.income[self._find_records(ranks + _RANK_TOLERANCE)]
        return (below + above) / 2

    @np.errstate(all="ignore")
    def compute_integrals(
        self, required: RequiredIntegrals, poverty_line: Floats | float | None = None
    ) -> Integrals:
        """`poverty_line` is a scalar, or an array with a line per record."""
        ranks = np.array(required.ranks, dtype=np.float64)
        income, log_income = self.income, np.log(self.income)
        quantiles, below = self.quantile(ranks), self.compute_income_below(ranks)
        integrals = Integrals(
            mean=np.array([self.mean]),
            gini=np.array([self.gini]),
            mean_log=self._compute_mean(log_income),
            mean_y_log=self._compute_mean(np.where(income == 0, 0.0, income * log_income)),
            quantile=dict(zip(required.ranks, quantiles[:, None], strict=True)),
            income_below=dict(zip(required.ranks, below[:, None], strict=True)),
            power_mean={power: self._compute_power_mean(power) for power in required.powers},
        )
        if required.relative_poverty:
            integrals.at_risk = self._compute_mean(income < RELATIVE_LINE * integrals.quantile[0.5])
        if poverty_line is not None:
            ratio = income / poverty_line
            terms = (np.where(ratio < 1, term, 0.0) for term in compute_poverty_terms(ratio))
            integrals.poverty = PovertyMoments(*map(self._compute_mean, terms))
        return integrals

    def compute_measures(
        self, measures: Sequence[Measure], poverty_line: float | None = None
    ) -> dict[str, float]:
        integrals = self.compute_integrals(collect_required_integrals(measures), poverty_line)
        values = evaluate_measures(measures, integrals)
        return {name: float(value[0]) for name, value in values.items()}

    def _compute_power_mean(self, power: float) -> Floats:
        """Return E[y^`power`], or NaN if both `power` and some income are negative."""
        if power < 0 and self.income[0] < 0:
            return np.array([np.nan])
        return self._compute_mean(self.income**power)

    def _compute_mean(self, values: np.ndarray) -> Floats:
        return np.array([(self.share * values).sum()])

    def _find_records(self, ranks: Floats) -> np.ndarray:
        return np.minimum(np.searchsorted(self.rank, ranks), self.income.size - 1)


def group_records(records: Microdata, ranks: Floats, n: float) -> Groups:
    """Aggregate `records` into groups that end at `ranks` (Silva 2023, footnote 11)."""
    sample = Sample(records.income, records.weight)
    return Groups(
        population_share=np.diff(ranks, prepend=0.0),
        income_share=np.diff(sample.compute_income_below(ranks), prepend=0.0) / sample.mean,
        overall_mean=sample.mean,
        n=n,
    )
