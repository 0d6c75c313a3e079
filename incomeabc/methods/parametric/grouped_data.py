"""Grouped data in the form that the likelihoods read, with heaped groups merged.

Respondents report round numbers, and benefits give many the same income. The quasi-likelihood
treats steps between neighbouring groups as precise, so it would fit such heaps as kinks and correct
them. Under any smooth distribution the log steps have a known variance, which gives a model-free
test.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from incomeabc.data.types import Brackets, Groups, Microdata, UnitData
from incomeabc.diagnostics.diagnostic import Diagnostic, make_diagnostic
from incomeabc.errors import UnitError
from incomeabc.measures.sample import Sample
from incomeabc.methods.common.tables import (
    TOP_CODE_TOLERANCE,
    get_sample_size,
    require_size,
    to_groups,
    validate_top_code,
)
from incomeabc.models.likelihoods.brackets import (
    EXACT,
    Rounding,
    build_bounded_likelihood,
    build_profile_likelihood,
    detect_income_step,
    detect_share_step,
)
from incomeabc.models.likelihoods.fixed_shares import build_means_likelihood
from incomeabc.models.likelihoods.posterior import Likelihood
from incomeabc.models.parametric import Distribution
from incomeabc.numerics.arrays import Bools, Floats

_MIN_GROUP_COUNT = 20  # below this, heaps are small beside a group
_MIN_GROUP_SIZE = 15
# The variance of the log steps' second difference, times the group size.
_DIFFERENCE_VARIANCE = 8 / 3
_TRIMMED_COUNT = 3  # the largest differences are dropped, since a true kink would cause them
_HEAP_STEP_RATIO = 0.25  # a step this small relative to its neighbours lies inside a heap
_MAX_CLUSTERING_FACTOR = 4.0  # the largest heaping factor attributable to clustering


@dataclass(frozen=True)
class LikelihoodGroups:
    """Grouped data as the likelihoods read them."""

    counts: Floats
    bounds: Floats | None
    means: Floats | None
    overall_mean: float | None
    shares_fixed: bool
    rounding: Rounding = EXACT
    ignored: Bools | None = None

    @property
    def groups(self) -> Groups:
        share = self.counts / self.counts.sum()
        assert self.means is not None
        mean = float(share @ self.means)
        n, step = self.counts.sum(), self.rounding.income_share
        return Groups(share, share * self.means / mean, mean, n=n, rounding=step)

    def build_likelihood(self, heavy_top: bool) -> Likelihood:
        if self.bounds is not None:
            return build_bounded_likelihood(
                self.bounds,
                self.counts,
                shares_fixed=self.shares_fixed,
                means=self.means,
                overall_mean=self.overall_mean,
                heavy_top=heavy_top,
                rounding=self.rounding,
            )
        assert self.means is not None
        # With unknown bounds, (14) at the observed shares is (17) but for terms that vanish with n.
        if self.shares_fixed or heavy_top:
            n, step = self.counts.sum(), self.rounding.mean
            return build_means_likelihood(self.groups, n, heavy_top, self.ignored, step)
        return build_profile_likelihood(self.counts, self.means, self.rounding)

    def compute_expected(self, distribution: Distribution, inflation: float) -> LikelihoodGroups:
        """Return the groups expected under `distribution`, with n multiplied by `inflation`."""
        n = self.counts.sum()
        ranks = np.cumsum(self.counts)[:-1] / n
        if self.bounds is not None and not self.shares_fixed:
            ranks = distribution.cdf(self.bounds, reported=True)
        edges, shares, means, _ = distribution.integrate_blocks(ranks, reported=True)
        return replace(
            self,
            counts=np.diff(ranks, prepend=0.0, append=1.0) * n * inflation,
            bounds=edges if self.bounds is not None and self.shares_fixed else self.bounds,
            means=None if self.means is None else np.where(np.isnan(self.means), np.nan, means),
            overall_mean=self.overall_mean and float(shares @ means),
            rounding=self.rounding.scale_to_sample(inflation),
        )

    def merge_groups(self, starts: np.ndarray) -> LikelihoodGroups:
        """Merge each run of consecutive groups that begins at one of `starts`."""
        counts, means = np.add.reduceat(self.counts, starts), None
        if self.means is not None:
            totals = np.add.reduceat(np.where(self.counts > 0, self.counts * self.means, 0), starts)
            means = np.divide(totals, counts, out=np.full_like(totals, np.nan), where=counts > 0)
        bounds = None if self.bounds is None else self.bounds[starts[1:] - 1]
        return replace(self, counts=counts, bounds=bounds, means=means)


def build_likelihood_groups(data: UnitData, likelihood: str) -> LikelihoodGroups:
    with_means = likelihood == "gaussian"
    if isinstance(data, Brackets) and data.bounds is not None:
        n = require_size(get_sample_size(data), f"the {likelihood} likelihood")
        # The zero counts beyond a closed first or last bracket are informative too.
        counts = np.r_[0.0, data.population_share * n, 0.0]
        means = np.r_[np.nan, data.means, np.nan] if with_means and data.means is not None else None
        rounding = Rounding(
            mean=detect_income_step(means, counts),
            population_share=0.0 if data.counted else detect_share_step(data.population_share, n),
        )
        table = LikelihoodGroups(counts, data.bounds, means, data.overall_mean, False, rounding)
        inside = np.flatnonzero((data.bounds > 0) & np.isfinite(data.bounds))
        return table.merge_groups(np.append(0, inside + 1))
    groups = to_groups(data, effective=True)
    n = require_size(groups.n, f"the {likelihood} likelihood")
    bounds = groups.upper
    if isinstance(data, Microdata) and not with_means:
        bounds = Sample(data.income, data.weight).quantile(groups.ranks[:-1])
    usable = bounds is not None and bool((np.diff(bounds, prepend=0.0) > 0).all())
    if not (usable or with_means):
        raise UnitError("order statistics need positive, distinct thresholds. Use fewer groups.")
    usable = usable and (groups.overall_mean is not None or not with_means)
    counts, bounds = groups.population_share * n, bounds if usable else None
    means = groups.means if with_means else None
    is_published = not isinstance(data, Microdata)
    rounding = Rounding(
        income_share=groups.rounding,
        mean=detect_income_step(means, counts) if is_published and not groups.rounding else 0.0,
        threshold=detect_income_step(bounds, counts),
    )
    return LikelihoodGroups(counts, bounds, means, None, not isinstance(data, Brackets), rounding)


def merge_top_coded(table: LikelihoodGroups, top_code: float) -> LikelihoodGroups:
    """Merge groups entirely at `top_code`, which have no variance, with those just below."""
    lower_bounds = np.zeros(0) if table.bounds is None else table.bounds[table.counts[1:] > 0]
    incomes = np.r_[
        lower_bounds, [] if table.means is None else table.means, table.overall_mean or 0.0
    ]
    validate_top_code(incomes, top_code)
    if table.bounds is not None and not table.shares_fixed:
        return _merge_coded_brackets(table, table.bounds, top_code)
    levels = table.means if table.bounds is None else np.append(table.bounds, 0.0)
    assert levels is not None
    coded = np.flatnonzero(levels >= top_code / TOP_CODE_TOLERANCE)
    return table.merge_groups(np.arange(max(coded[0] - 1, 1))) if coded.size else table


def _merge_coded_brackets(
    table: LikelihoodGroups, bounds: Floats, top_code: float
) -> LikelihoodGroups:
    """Put top-coded records in the bracket that starts at `top_code`, or else the one below."""
    at_code = (top_code / TOP_CODE_TOLERANCE <= bounds) & (bounds <= top_code * TOP_CODE_TOLERANCE)
    has_count_above = np.cumsum(table.counts[::-1])[-2::-1] > 0
    bound_count = int(np.count_nonzero(np.where(at_code, has_count_above, bounds < top_code)))
    table = table.merge_groups(np.arange(bound_count + 1))
    means = table.means
    if means is not None and at_code[:bound_count].any():
        means = np.append(means[:-1], np.nan)  # it equals the code, so is uninformative
    return replace(table, bounds=np.minimum(bounds[:bound_count], top_code), means=means)


class SmoothedGroups(NamedTuple):
    groups: Groups
    ignored: Bools  # groups whose means are excluded from the likelihood
    notes: list[Diagnostic]


def compute_heaping_factor(groups: Groups) -> float:
    """Return the log steps' variance over a random sample's, or 1 if not significantly higher."""
    if not _is_testable(groups):
        return 1.0
    assert groups.n is not None
    # The outer deciles are excluded, since the distribution itself is curved there.
    differences = np.diff(_compute_log_steps(groups), 2)
    trim = groups.ranks.size // 10
    squares = np.sort(differences[trim : differences.size - trim] ** 2)[:-_TRIMMED_COUNT]
    untrimmed_variance = _DIFFERENCE_VARIANCE * groups.ranks.size / groups.n
    expected = untrimmed_variance * _estimate_trimmed_variance(squares.size)
    # The floor keeps very large samples from detecting that curvature.
    ratio = float(squares.mean() / max(expected, 1e-3))
    return ratio if ratio > 1 + 6 / math.sqrt(squares.size) else 1.0


def smooth_groups(groups: Groups, may_merge: bool) -> SmoothedGroups:
    """Merge heaped `groups`, reduce n for the remaining roughness, and flag groups in a heap."""
    count, notes, factor = groups.ranks.size, [], compute_heaping_factor(groups)
    # Heaping decays quickly in wider groups. Clustering does not, and only lowers precision.
    clustered = (
        factor <= _MAX_CLUSTERING_FACTOR
        and count % 2 == 0
        and compute_heaping_factor(_merge_groups(groups, 2)) > 0.7 * factor
    )
    if factor > 1 and may_merge and not clustered:
        original = groups
        for merge_size in [size for size in range(2, count // 10 + 1) if count % size == 0]:
            groups = _merge_groups(original, merge_size)
            # A coarse table has little power to detect heaping, so its decay is predicted too.
            if compute_heaping_factor(groups) == 1 and factor < 1 + merge_size**3 / 2:
                break
        if groups is not original:
            counts = {"group_count": groups.ranks.size, "original_count": count}
            notes.append(make_diagnostic("parametric.heaped_groups_merged", (), **counts))
        factor = compute_heaping_factor(groups)
    if factor > 1 and groups.n is not None:
        notes.append(make_diagnostic("parametric.sample_size_reduced", factor=factor))
        groups = replace(groups, n=groups.n / factor)
    ignored = _find_heaped_groups(groups)
    if ignored_count := int(ignored.sum()):
        notes.append(make_diagnostic("parametric.heaped_means_unused", group_count=ignored_count))
    return SmoothedGroups(groups, ignored, notes)


def _is_testable(groups: Groups) -> bool:
    share = groups.population_share
    is_large = share.size >= _MIN_GROUP_COUNT and (groups.n or 0) >= _MIN_GROUP_SIZE * share.size
    return is_large and not groups.rounding and bool(np.ptp(share) < 1e-9)


def _compute_log_steps(groups: Groups) -> Floats:
    """Return the logs of the steps in log income, relative to a log-logistic distribution's."""
    ranks = groups.ranks[:-1]
    steps = np.diff(np.log(groups.means)) * ranks * (1 - ranks)
    return np.log(np.maximum(steps, 0.02 * np.median(steps) + 1e-12))


def _estimate_trimmed_variance(count: int) -> float:
    """Approximate the mean square of `count` normal draws left after trimming the largest."""
    dropped = _TRIMMED_COUNT / (count + _TRIMMED_COUNT)
    return 1 - dropped * (1 - math.log(dropped)) * 1.25


def _merge_groups(groups: Groups, merge_size: int) -> Groups:
    assert groups.income_share is not None
    return replace(
        groups,
        population_share=groups.population_share.reshape(-1, merge_size).sum(axis=1),
        income_share=groups.income_share.reshape(-1, merge_size).sum(axis=1),
        upper=None if groups.upper is None else groups.upper[merge_size - 1 :: merge_size],
    )


def _find_heaped_groups(groups: Groups) -> Bools:
    """Flag both sides of each tiny step and their neighbours, but never the top group."""
    ignored = np.zeros(groups.ranks.size, dtype=bool)
    if _is_testable(groups):
        steps = _compute_log_steps(groups)
        windows = np.lib.stride_tricks.sliding_window_view(np.pad(steps, 10, mode="reflect"), 21)
        tiny = steps < np.median(windows, axis=1) + math.log(_HEAP_STEP_RATIO)
        ignored[:-1] = np.convolve(tiny, np.ones(4))[1 : ignored.size] > 0
    return ignored
