"""The likelihood of external statistics, given the completed amounts.

Each is compared with the same statistic of the completed sample, in logarithms. The two differ by
the external measurement error and by the sample's design error.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from incomeabc.data.types import Censored, RichList
from incomeabc.errors import UnitError
from incomeabc.measures.design import DesignVariance
from incomeabc.numerics.arrays import Floats
from incomeabc.spec.external import AmountStatistic, parse_amount_statistic, parse_lower_rank

RICH_LIST = "rich_list"
# The top of the sample from which a Pareto tail is extrapolated to a rich list.
_TOP_SHARE, _TOP_HOUSEHOLDS, _MAX_TOP_SHARE = 0.01, 50, 0.2
_SLOPE_DRIFT = 0.15  # relative variation of real tails' slopes between the sample and a list
_TINY = 1e-300


class _SampleStatistic(NamedTuple):
    value: float
    influence: Floats  # of each household on its logarithm, up to a constant


class LinearizedStatistics(NamedTuple):
    residuals: Floats
    influence: Floats  # households × statistics, on the residuals
    external_variance: Floats  # of each residual, excluding the design error


class ExternalAmountStatistics:
    def __init__(
        self,
        data: Censored,
        variance: DesignVariance,
        statistics: Mapping[str, tuple[float, float]],
        rich_list: RichList | None,
    ) -> None:
        """`statistics` holds (value, standard error) pairs. `rich_list` adds its geometric mean."""
        self._data, self._variance, self._rich_list = data, variance, rich_list
        self._share = data.weight / data.weight.sum()
        self._top = float(np.clip(_TOP_HOUSEHOLDS / data.weight.size, _TOP_SHARE, _MAX_TOP_SHARE))
        self.statistics = dict(statistics)
        if rich_list is not None:
            geometric_mean = float(np.exp(np.log(rich_list.amounts).mean()))
            # A list's errors are highly correlated, so they do not decrease with its length.
            self.statistics[RICH_LIST] = (geometric_mean, geometric_mean * rich_list.sd)
        for name in statistics:
            component = (parse_amount_statistic(name) or AmountStatistic(False, None)).component
            if component and not data.owned[:, data.components.index(component)].any():
                raise UnitError(
                    f"nobody owns '{component}', so `outside.{name}` cannot be met. Remove it."
                )
        self.names = list(self.statistics)
        self.values, self._sds = np.array(list(self.statistics.values())).T

    def compute_residuals(self, amounts: Floats) -> Floats:
        """Return the log ratios of the statistics of `amounts` to the external ones."""
        return self._compute_log_ratios(self._compute_statistics(amounts))

    def linearize_statistics(self, amounts: Floats) -> LinearizedStatistics:
        fitted = self._compute_statistics(amounts)
        influence = np.column_stack([item.influence for item in fitted])
        influence = np.nan_to_num(influence - self._share @ influence, posinf=0.0, neginf=0.0)
        variance = (self._sds / self.values) ** 2
        if self._rich_list is not None:
            start = self._compute_thresholds(amounts.sum(0), [1 - self._top])[0]
            log_ratio = np.log(self.values[-1] / max(start, _TINY))
            slope = log_ratio / self._compute_list_depth()
            sampling_variance = 2 * slope**2 / self._rich_list.amounts.size
            variance[-1] += (_SLOPE_DRIFT * log_ratio) ** 2 + sampling_variance
        return LinearizedStatistics(self._compute_log_ratios(fitted), influence, variance)

    def compute_whitening(self, samples: Sequence[Floats]) -> Floats:
        """Return the matrix that standardises the residuals, estimated from completed `samples`."""
        return np.linalg.inv(np.linalg.cholesky(self.compute_median_covariance(samples)))

    def compute_median_covariance(self, samples: Sequence[Floats]) -> Floats:
        covariances = np.array([self._compute_covariance(amounts) for amounts in samples])
        # One extreme draw can dominate the mean, so take the median by trace.
        middle = np.argsort(np.trace(covariances, axis1=1, axis2=2))[len(samples) // 2]
        return np.asarray(covariances[middle])

    def _compute_covariance(self, amounts: Floats) -> Floats:
        statistics = self.linearize_statistics(amounts)
        sampling = self._variance.compute_covariance(lambda rows: statistics.influence[rows])
        return sampling + np.diag(statistics.external_variance)

    def _compute_log_ratios(self, fitted: Sequence[_SampleStatistic]) -> Floats:
        return np.log(np.fmax([item.value for item in fitted], _TINY) / self.values)

    @np.errstate(all="ignore")
    def _compute_statistics(self, amounts: Floats) -> list[_SampleStatistic]:
        totals = amounts.sum(0)
        ranks = {
            name: 1 - self._top if name == RICH_LIST else parse_lower_rank(name)
            for name in self.names
            if not parse_amount_statistic(name)
        }
        starts = dict(zip(ranks, self._compute_thresholds(totals, [*ranks.values()]), strict=True))
        results = []
        for name in self.names:
            if statistic := parse_amount_statistic(name):
                is_overall = statistic.component is None
                components = self._data.components
                values = totals if is_overall else amounts[components.index(statistic.component)]
                mean = float(self._share @ values)
                count = self._data.weight.sum() if statistic.is_total else 1.0
                results.append(_SampleStatistic(mean * count, values / mean))
            elif name == RICH_LIST:
                results.append(self._predict_list_amount(totals, starts[name]))
            else:
                excess, mean = np.maximum(totals - starts[name], 0.0), float(self._share @ totals)
                top_amount = self._share @ excess + (1 - ranks[name]) * starts[name]
                influence = excess / top_amount - totals / mean
                results.append(_SampleStatistic(float(top_amount / mean), influence))
        return results

    def _compute_thresholds(self, totals: Floats, ranks: Sequence[float]) -> Floats:
        if not ranks:
            return np.empty(0)
        order = np.argsort(totals)
        return totals[order[np.searchsorted(np.cumsum(self._share[order])[:-1], ranks)]]

    def _compute_list_depth(self) -> float:
        """Return the distance in log survival from the sample's top to the list's mean entry."""
        assert self._rich_list is not None
        list_share = self._rich_list.amounts.size / self._rich_list.population
        return float(np.log(self._top / list_share)) + 1

    def _predict_list_amount(self, totals: Floats, start: float) -> _SampleStatistic:
        """Extrapolate the list's geometric mean from Hill's Pareto fit to the sample's top."""
        excess, is_top = np.log(np.maximum(totals / start, 1.0)), totals > start
        slope, depth = self._share @ excess / self._top, self._compute_list_depth()
        influence = (depth * excess - (depth - 1) * slope * is_top) / self._top
        return _SampleStatistic(float(start * np.exp(slope * depth)), influence)
