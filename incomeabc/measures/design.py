"""Design-based covariances of weighted means, and design effects.

Clusters are treated as drawn with replacement within strata (Särndal, Swensson and Wretman 1992,
section 4.6), and calibration replaces each value by its residual (Deville and Särndal 1992).
Replicate weights, if present, are used instead.
"""

from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from incomeabc.data.types import Design, Microdata
from incomeabc.errors import UnitError
from incomeabc.measures.sample import Sample
from incomeabc.numerics.arrays import Bools, Floats, Ints

_BLOCK_CELLS = 200_000  # of records × replicates handled at once, so that they stay in the cache
_BLOCK_SIZE = 16_000  # records handled at once, so that memory does not grow with the survey
_MIN_EIGENVALUE = 1e-10
_MAX_LISTED_STRATA = 10
_MIN_DESIGN_EFFECT = 0.25  # else fine calibration or a census would make a likelihood degenerate


class Replication:
    """The replicates of a set of records. One with no weight in the domain has zero deviation."""

    def __init__(self, weight: Floats, design: Design) -> None:
        assert design.replicates is not None
        self._replicates, self._member = design.replicates, design.member
        self._share = weight / weight.sum()
        self._is_full_sample = np.array_equal(self._member, np.arange(len(self._replicates.weight)))
        totals = np.sum([weights.sum(axis=0) for _, weights in self._iter_blocks()], axis=0)
        self._is_empty = totals <= 0
        self._totals = np.where(self._is_empty, 1.0, totals)
        self.degrees_of_freedom = min(totals.size, weight.size) - 1

    def compute_deviations(self, get_values: Callable[[Ints], Floats]) -> Floats:
        """Return the replicates × k deviations of the weighted means of `get_values(records)`."""
        sums, means = np.zeros(()), np.zeros(())
        for records, weights in self._iter_blocks():
            values = get_values(records)
            sums, means = sums + weights.T @ values, means + self._share[records] @ values
        return np.where(self._is_empty[:, None], 0.0, sums / self._totals[:, None] - means)

    def compute_ginis(self, income: Floats) -> Floats:
        """Return the Gini of the sorted `income` under each replicate, NaN where undefined."""
        below, pairs, amounts = np.zeros((3, self._totals.size))
        for records, weights in self._iter_blocks():
            cumulative = np.cumsum(weights, axis=0)
            amount = income[records] @ weights
            pairs += income[records] @ (weights * (2 * cumulative - weights)) + 2 * below * amount
            below, amounts = below + cumulative[-1], amounts + amount
        with np.errstate(all="ignore"):
            return np.where(self._is_empty, np.nan, pairs / (self._totals * amounts) - 1)

    def compute_covariance(self, deviations: Floats) -> Floats:
        """Use the replicates × k `deviations` from the full sample's estimates."""
        if self._replicates.about_mean:
            deviations = deviations - deviations.mean(axis=0)
        return (deviations.T * self._replicates.scale) @ deviations

    def compute_estimate_covariance(self, estimates: Floats, replicated: Floats) -> Floats:
        """Use replicates × k estimates. An undefined one has zero deviation."""
        deviations = np.where(np.isfinite(replicated), replicated - estimates, 0.0)
        return self.compute_covariance(deviations)

    def _iter_blocks(self) -> Iterator[tuple[Ints, Floats]]:
        weights, size = self._replicates.weight, self._member.size
        step = max(_BLOCK_CELLS // weights.shape[1], 1)
        for start in range(0, size, step):
            block = slice(start, min(start + step, size))
            rows = block if self._is_full_sample else self._member[block]
            yield np.arange(block.start, block.stop), weights[rows]


class _ClusterBlock(NamedTuple):
    """Complete clusters, sorted by stratum."""

    records: Ints
    # Maps values to cluster totals, each multiplied by the square root of its stratum's factor.
    to_clusters: csr_array
    stratum_starts: Ints  # among the clusters
    strata: Ints


class _Strata(NamedTuple):
    factor: Floats  # multiplies the squared deviations of the cluster totals
    centring: Floats  # one over the number of clusters, or zero to deviate from the overall mean
    degrees_of_freedom: int


class DesignVariance:
    """A variance estimator, prepared once for a set of records and reused for any values."""

    def __init__(self, weight: Floats, design: Design | None) -> None:
        design = design or Design.build_independent(weight)
        self.replication = Replication(weight, design) if design.replicates else None
        if self.replication:
            self.degrees_of_freedom = self.replication.degrees_of_freedom
            return
        strata = compute_strata_factors(design)
        self.degrees_of_freedom = strata.degrees_of_freedom
        self._centring = strata.centring
        share = design.weight / weight.sum()
        scale = share * np.sqrt(strata.factor)[design.stratum]
        self._blocks = _build_blocks(design, scale)
        self._calibration = _compute_calibration_terms(design, share, scale, strata.centring)

    def compute_covariance(self, get_influence: Callable[[Ints], Floats]) -> Floats:
        """`get_influence(records)` must return a records × k array with weighted mean zero."""
        if self.replication:
            deviations = self.replication.compute_deviations(get_influence)
            return self.replication.compute_covariance(deviations)
        squares, projected, totals = np.zeros(()), np.zeros(()), None
        for block in self._blocks:
            values = get_influence(block.records)
            if self._calibration is not None:
                projected = projected + values.T @ self._calibration[0][block.records]
            if block.to_clusters.shape[0] == len(values):  # no clusters, so no sums are needed
                clusters = values * block.to_clusters.data[:, None]
            else:
                clusters = block.to_clusters @ values
            squares = squares + clusters.T @ clusters
            if totals is None:
                totals = np.zeros((self._centring.size, values.shape[1]))
            totals[block.strata] += np.add.reduceat(clusters, block.stratum_starts)
        assert totals is not None
        covariance = squares - (totals.T * self._centring) @ totals
        if self._calibration is not None:
            slopes, cross = np.hsplit(projected, 2)
            explained = (cross - slopes @ self._calibration[1] / 2) @ slopes.T
            covariance -= explained + explained.T
        np.fill_diagonal(covariance, np.maximum(covariance.diagonal(), 0.0))
        return covariance


def compute_design_covariance(records: Microdata, influence: Floats) -> Floats:
    """Return the k × k design covariance of Σ (w/Σw)·`influence`, a records × k array.

    Σw also varies between samples, so each column is centred on its weighted mean.
    """
    mean = records.weight @ influence / records.weight.sum()
    variance = DesignVariance(records.weight, records.design)
    return variance.compute_covariance(lambda rows: influence[rows] - mean)


def count_degrees_of_freedom(records: Microdata) -> int:
    design = records.design
    if design is None:
        return records.income.size - 1
    if design.replicates:
        return min(design.replicates.scale.size, records.income.size) - 1
    return compute_strata_factors(design).degrees_of_freedom


def compute_strata_factors(design: Design) -> _Strata:
    """Return each stratum's variance factors. Raise UnitError if `design` gives no variance."""
    count = len(design.stratum_names)
    cluster_stratum = np.zeros(design.cluster.max() + 1, dtype=np.int64)
    cluster_stratum[design.cluster] = design.stratum
    clusters = np.bincount(cluster_stratum, minlength=count)
    is_used = np.bincount(design.cluster[design.member], minlength=cluster_stratum.size) > 0
    used = np.bincount(cluster_stratum[is_used], minlength=count)
    if used.sum() < 2:
        raise UnitError(
            "all the records in use lie in one cluster, so no design-based error exists. Check "
            "`data.cluster`, `data.filter` and `data.by`."
        )
    fraction = design.sampling_fraction
    factor = np.ones(count) if fraction is None else 1 - fraction
    # Without calibration, a stratum that lies outside the domain adds nothing.
    is_included = (used > 0) | (design.calibration is not None)
    is_singleton = is_included & (clusters == 1) & (factor > 0)
    factor = factor * clusters / np.maximum(clusters - 1, 1)
    centring = 1 / np.maximum(clusters, 1)
    if is_singleton.any():
        other_count = int((is_included & (clusters > 1)).sum())
        if design.lonely == "centre":
            centring[is_singleton] = 0.0
        elif design.lonely == "fail" or other_count == 0:
            raise UnitError(_format_singleton_error(design, is_singleton, other_count))
        elif design.lonely == "average":
            factor *= 1 + is_singleton.sum() / other_count
    degrees = used.sum() - np.count_nonzero(used * centring)
    return _Strata(factor, centring, int(degrees))


def _format_singleton_error(design: Design, is_singleton: Bools, other_count: int) -> str:
    names = [f"'{design.stratum_names[index]}'" for index in np.flatnonzero(is_singleton)]
    unlisted_count = len(names) - _MAX_LISTED_STRATA
    suffix = f" and {unlisted_count:,} more" if unlisted_count > 0 else ""
    listed = ", ".join(names[:_MAX_LISTED_STRATA]) + suffix
    subject = f"stratum {listed} has" if len(names) == 1 else f"strata {listed} each have"
    remedies = "`centre` (measure it against the overall mean, which errs on the large side)"
    if other_count:
        remedies += (
            ", `average` (give it the mean variance of the other strata) or `certainty` (it was "
            "sure to be drawn, and adds no variance)"
        )
    return (
        f"{subject} a single cluster, from which no variance can be estimated. Merge strata in "
        f"`data.strata`, or set `data.lonely_cluster` to {remedies}."
    )


def _find_run_starts(codes: Ints) -> Ints:
    return np.flatnonzero(np.diff(codes, prepend=-1))


def _build_blocks(design: Design, scale: Floats) -> list[_ClusterBlock]:
    stratum, cluster = design.stratum[design.member], design.cluster[design.member]
    order = np.argsort(stratum * (cluster.max() + 1) + cluster, kind="stable")
    starts = _find_run_starts(cluster[order])
    targets = np.arange(0, order.size, _BLOCK_SIZE)
    cuts = np.unique(starts[np.searchsorted(starts, targets, "right") - 1])
    blocks = []
    for start, stop in pairwise([*cuts, order.size]):
        records = order[start:stop]
        cluster_starts = _find_run_starts(cluster[records])
        strata = stratum[records[cluster_starts]]
        stratum_starts = _find_run_starts(strata)
        entries = (scale[design.member[records]], np.arange(records.size))
        to_clusters = csr_array((*entries, np.append(cluster_starts, records.size)))
        blocks.append(_ClusterBlock(records, to_clusters, stratum_starts, strata[stratum_starts]))
    return blocks


def _compute_calibration_terms(
    design: Design, share: Floats, scale: Floats, centring: Floats
) -> tuple[Floats, Floats] | None:
    """Return the terms that convert the covariance of values to that of residuals in one pass.

    The first array maps values to their regression slopes and their design covariances with the
    regressors. The second is the design covariance of the regressors.
    """
    if design.calibration is None:
        return None
    centred = design.calibration - np.average(design.calibration, axis=0, weights=share)
    varies = np.ptp(design.calibration, axis=0) > 0
    regressors = np.column_stack([np.ones(share.size), centred[:, varies]])
    regressors /= np.sqrt(share @ regressors**2)
    eigenvalues, axes = np.linalg.eigh((regressors.T * share) @ regressors)
    is_retained = eigenvalues > _MIN_EIGENVALUE
    orthonormal = regressors @ (axes[:, is_retained] / np.sqrt(eigenvalues[is_retained]))
    deviations = np.empty_like(orthonormal)
    for column, values in enumerate(orthonormal.T * scale):
        means = np.bincount(design.stratum, values, centring.size) * centring
        totals = np.bincount(design.cluster, values)
        deviations[:, column] = scale * (totals[design.cluster] - means[design.stratum])
    terms = np.hstack([orthonormal * share[:, None], deviations])[design.member]
    return terms, orthonormal.T @ deviations


class DesignEffects(NamedTuple):
    gini: float
    mean: float


def has_design(records: Microdata) -> bool:
    """Return whether `records` has design information other than weights and a domain."""
    design = records.design
    if design is None:
        return False
    components = (design.sampling_fraction, design.calibration, design.replicates)
    is_clustered = int(design.cluster.max()) + 1 < design.cluster.size
    return is_clustered or len(design.stratum_names) > 1 or any(p is not None for p in components)


def compute_design_effects(records: Microdata) -> DesignEffects:
    sample = Sample(records.income, records.weight)
    income, share, distance = sample.income, sample.share, sample.compute_mean_distances()
    gini = (share @ distance / (share * income).sum() + 1) / 2
    influence = np.column_stack([distance - gini * income, income])
    independent_variance = share**2 @ np.square(influence - share @ influence)
    variance = compute_design_covariance(records, influence).diagonal()
    ratios = variance / np.where(independent_variance > 0, independent_variance, np.inf)
    return DesignEffects(*np.maximum(ratios, _MIN_DESIGN_EFFECT).tolist())
