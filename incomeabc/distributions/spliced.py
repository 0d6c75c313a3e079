"""Records spliced to a Pareto tail at each draw's threshold, and the measures of the result."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from incomeabc.data.types import Microdata
from incomeabc.distributions.draws import DistributionDraws
from incomeabc.distributions.ensemble import (
    GROUPED_RECORDS_CAVEAT,
    Ensemble,
    MeasureResults,
    ScalarDraws,
    select_thinned_indices,
)
from incomeabc.distributions.tabulated import TabulatedDraws, accumulate_ranks
from incomeabc.measures.catalogue import Measure, collect_required_integrals, evaluate_measures
from incomeabc.measures.design import DesignVariance, compute_design_covariance
from incomeabc.measures.integrals import (
    RELATIVE_LINE,
    Integrals,
    PovertyMoments,
    RequiredIntegrals,
    compute_poverty_terms,
)
from incomeabc.measures.linearisation import Linearisation
from incomeabc.measures.sample import Sample
from incomeabc.measures.summary import apply_delta_method
from incomeabc.models.pareto import Tail
from incomeabc.numerics.arrays import Floats

Columns = Mapping[str, Floats]

DELTA_STEP = 1e-3  # of the delta method, in standard errors
_CHUNK_SIZE = 20_000
_POINTS_PER_GROUP = 16
_MERGE_SIZE = 5  # central groups merged into one, to reduce noise in the density
_MERGE_RANKS = (0.01, 0.97)


class SplicedIntegrals:
    """Per draw: the lowest `share_below` of the sample, rescaled to the share ρ, and the tail."""

    def __init__(self, sample: Sample, share_below: Floats, rho: Floats, tail: Tail) -> None:
        self._sample, self._share_below, self._rho, self._tail = sample, share_below, rho, tail
        self._rank_scale = rho / share_below
        self._ranks = np.append(0.0, sample.rank)

    @np.errstate(all="ignore")
    def decompose_gini(self) -> dict[str, Floats]:
        """Apply Algorithm 1 and equation (14) of Silva and Lubrano (2024), with weights."""
        sample, rho, share = self._sample, self._rho, self._share_below
        lower_income = sample.compute_income_below(share)
        ranked = self._integrate_below(sample.income * (2 * sample.rank - sample.share), share)
        gini_bulk, gini_tail = ranked / (share * lower_income) - 1, self._tail.gini
        upper_income = (1 - rho) * self._tail.mean
        tail_share = upper_income / (self._rank_scale * lower_income + upper_income)
        between = tail_share - (1 - rho)
        within = rho * (1 - tail_share) * gini_bulk + (1 - rho) * tail_share * gini_tail
        return {
            "gini": within + between,
            "gini_bulk": gini_bulk,
            "gini_tail": gini_tail,
            "gini_between": between,
            "tail_income_share": tail_share,
        }

    @np.errstate(all="ignore")
    def compute_integrals(self, required: RequiredIntegrals, line: float | None) -> Integrals:
        income, tail, logs = self._sample.income, self._tail, np.log(self._sample.income)
        result = Integrals(
            mean=self._integrate_all(income, tail.mean),
            gini=self.decompose_gini()["gini"],
            mean_log=self._integrate_all(logs, tail.compute_mean_log()),
            mean_y_log=self._integrate_all(
                np.where(income == 0, 0.0, income * logs), tail.compute_mean_y_log()
            ),
            power_mean={
                k: self._integrate_all(income**k, tail.compute_moment(k)) for k in required.powers
            },
        )
        for rank in required.ranks:
            inner = np.minimum(rank / self._rank_scale, self._share_below)
            survival = np.minimum((1 - rank) / (1 - self._rho), 1.0)
            lower = self._rank_scale * self._sample.compute_income_below(inner)
            result.income_below[rank] = lower + (1 - self._rho) * tail.integrate_below(survival)
            result.quantile[rank] = np.where(
                rank < self._rho, self._sample.quantile(inner), tail.inverse_survival(survival)
            )
        if required.relative_poverty:
            result.at_risk = self.cdf(RELATIVE_LINE * result.quantile[0.5])
        if line is not None:
            nodes, probabilities = tail.build_quadrature(line)
            poor_rank, moments = self._find_bulk_rank(line), []
            terms = compute_poverty_terms(income / line), compute_poverty_terms(nodes / line)
            for bulk_term, tail_term in zip(*terms, strict=True):
                lower = self._rank_scale * self._integrate_below(bulk_term, poor_rank)
                moments.append(lower + (1 - self._rho) * (probabilities * tail_term).sum(axis=0))
            result.poverty = PovertyMoments(*moments)
        return result

    def cdf(self, income: Any) -> Floats:
        """Return the share strictly below `income`."""
        in_tail = (1 - self._rho) * (1 - self._tail.survival(income))
        return self._rank_scale * self._find_bulk_rank(income) + in_tail

    def _find_bulk_rank(self, income: Any) -> Floats:
        rank = self._ranks[np.searchsorted(self._sample.income, income)]
        return np.minimum(rank, self._share_below)

    def _integrate_all(self, values: Floats, in_tail: Floats) -> Floats:
        in_bulk = self._rank_scale * self._integrate_below(values, self._share_below)
        return in_bulk + (1 - self._rho) * in_tail

    def _integrate_below(self, values: Floats, rank: Floats) -> Floats:
        """Integrate `values` over the sample up to `rank`."""
        return np.interp(rank, self._ranks, np.append(0.0, np.cumsum(self._sample.share * values)))


def get_tail(draws: Columns) -> Tail:
    return Tail(draws["alpha"], draws.get("beta", draws["h"]), draws["h"])


def get_bulk_share(draws: Columns) -> Floats:
    """Return π_l of Algorithm 1: a lognormal's F(h), or else the sample's share below h.

    A Bernstein F(h) only smooths that share, and is biased where the density jumps at h. The
    error in the smooth bulk's is part of `compute_bulk_covariance`.
    """
    return draws["rho" if "sigma" in draws else "share_below"]


def splice_tail(sample: Sample, draws: Columns) -> SplicedIntegrals:
    return SplicedIntegrals(sample, draws["share_below"], get_bulk_share(draws), get_tail(draws))


def compute_measures(
    sample: Sample, draws: Columns, measures: Sequence[Measure], line: float | None
) -> dict[str, Floats]:
    parts, required = [], collect_required_integrals(measures)
    for start in range(0, draws["h"].size, _CHUNK_SIZE):
        chunk = {name: values[start : start + _CHUNK_SIZE] for name, values in draws.items()}
        integrals = splice_tail(sample, chunk).compute_integrals(required, line)
        parts.append(evaluate_measures(measures, integrals))
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def compute_bulk_covariance(
    data: Microdata, draws: Columns, measures: Sequence[Measure], line: float | None
) -> Floats:
    """Return the design covariance of `measures`, giving tail records the tail's mean influence.

    The posterior covers the error within the tail. This covers the remainder: the incomes and the
    number of the records below the threshold.
    """
    sample = Sample(data.income, data.weight)
    first = np.searchsorted(sample.rank, np.median(draws["share_below"]) - 1e-11) + 1
    # Give tail records the fitted tail's incomes, since every influence depends on its total.
    median_tail, income = Tail._make(np.median(get_tail(draws), axis=1)), data.income.copy()
    above = (1 - sample.rank + sample.share / 2)[first:] / (1 - sample.rank[first - 1])
    income[first:] = np.maximum(median_tail.inverse_survival(above), income[first - 1])
    linearisation = Linearisation(measures, DesignVariance(data.weight, data.design), line)
    influence = linearisation.compute_influence(Sample(income, data.weight))
    influence = np.nan_to_num(influence, posinf=0.0, neginf=0.0)
    influence[first:] = np.average(influence[first:], axis=0, weights=sample.share[first:])
    return compute_design_covariance(data, influence)


def add_errors(values: Columns, covariance: Floats, rng: np.random.Generator) -> dict[str, Floats]:
    """Add a normal error with `covariance` to each draw of `values`."""
    sd = np.sqrt(np.abs(covariance.diagonal()))
    unit = np.where(sd > 0, sd, 1.0)
    eigenvalues, eigenvectors = np.linalg.eigh(covariance / np.outer(unit, unit))
    # The symmetric root does not depend on which eigenvectors the library happens to choose.
    root = (eigenvectors * np.sqrt(np.maximum(eigenvalues, 0.0))) @ eigenvectors.T
    errors = sd[:, None] * (root @ rng.standard_normal(np.shape(list(values.values()))))
    return {name: values[name] + error for name, error in zip(values, errors, strict=True)}


@dataclass(frozen=True, eq=False)
class GroupedRecordsEnsemble(Ensemble):
    """The sample's distribution, with the error of a simple random sample of `size`."""

    shares: Floats
    means: Floats
    size: float | None  # None leaves that error out
    caveat = GROUPED_RECORDS_CAVEAT

    @cached_property
    def table(self) -> TabulatedDraws:
        ranks, is_tied = np.cumsum(self.shares), np.diff(self.means) == 0
        is_near_atom = np.convolve(np.r_[False, is_tied], np.ones(5), "full")[2:-2] > 0
        is_extreme = (ranks < _MERGE_RANKS[0]) | (ranks > _MERGE_RANKS[1]) | (self.means <= 0)
        is_start = (np.arange(ranks.size) % _MERGE_SIZE == 0) | is_extreme | is_near_atom
        starts = np.flatnonzero(is_start)
        shares = np.add.reduceat(self.shares, starts)
        merged = np.add.reduceat(self.shares * self.means, starts) / shares
        is_single = np.diff(starts, append=ranks.size) == 1
        return TabulatedDraws.from_groups(shares, np.where(is_single, self.means[starts], merged))

    def estimate_measures(self, measures: Sequence[Measure], line: float | None) -> MeasureResults:
        columns = self.sample_draws(1000).compute_measures(measures, line)
        return {
            name: ScalarDraws(values[None], independent=True) for name, values in columns.items()
        }

    def sample_central_draws(self, max_draws: int) -> DistributionDraws:
        return self.table

    def sample_draws(self, max_draws: int) -> DistributionDraws:
        indices = np.zeros(max_draws if self.size else 1, dtype=int)
        return self.resample_table(self.table.select_draws(indices))

    def resample_table(self, table: TabulatedDraws) -> TabulatedDraws:
        """Redraw the share of each cell and of the tail, as in the Bayesian bootstrap."""
        if self.size is None:
            return table
        records = self.size * np.diff(table.ranks, append=1.0)
        counts = np.random.default_rng(0).standard_gamma(records)
        return replace(table, ranks=accumulate_ranks(counts)[:, :-1])

    @cached_property
    def pseudo_records(self) -> Microdata:
        """Each group as points on a line through its mean, with a slope that preserves order."""
        shares, means = self.shares, self.means
        slopes = np.diff(means) / ((shares[:-1] + shares[1:]) / 2)
        rises = shares * np.minimum(np.append(slopes, 0.0), np.append(0.0, slopes))
        offsets = (np.arange(_POINTS_PER_GROUP) + 0.5) / _POINTS_PER_GROUP - 0.5
        income = np.sort(means[:, None] + np.outer(rises, offsets), axis=None)
        return Microdata(income, np.repeat(shares, _POINTS_PER_GROUP))


@dataclass(frozen=True, eq=False)
class SplicedEnsemble(Ensemble):
    records: GroupedRecordsEnsemble
    tails: Columns  # the chains' columns, or the delta method's points
    chains: int | None  # None for the delta method
    caveat = GROUPED_RECORDS_CAVEAT

    def estimate_measures(self, measures: Sequence[Measure], line: float | None) -> MeasureResults:
        """Add the bulk's sampling error to each measure by linearisation, as the fit does."""
        can_compute = self.sample_central_draws(1).can_compute
        data, size = self.records.pseudo_records, self.records.size
        if not (measures := list(filter(can_compute, measures))):
            return {}
        covariance = np.zeros((len(measures), len(measures)))
        if size is not None:
            covariance = compute_bulk_covariance(data, self.tails, measures, line)
            covariance *= data.effective_size / size
        values = compute_measures(Sample(data.income, data.weight), self.tails, measures, line)
        if self.chains is None:
            rows = apply_delta_method(values, DELTA_STEP, covariance, losses=data.income[0] < 0)
            return {row.name: row for row in rows}
        values = add_errors(values, covariance, np.random.default_rng(0))
        return {name: ScalarDraws(draws.reshape(self.chains, -1)) for name, draws in values.items()}

    @property
    def interval_warning(self) -> str:
        return (self.records.size is None) * (
            "the records below the threshold are taken as known, so the spread is too narrow for "
            "the population. Fit with `model.bulk_error: true` to add their sampling error."
        )

    def sample_central_draws(self, max_draws: int) -> TabulatedDraws:
        count = self.tails["h"].size
        indices = [0] if self.chains is None else select_thinned_indices(count, max_draws)
        return self._splice_tails({name: values[indices] for name, values in self.tails.items()})

    def sample_draws(self, max_draws: int) -> DistributionDraws:
        if self.chains is not None:
            return self.records.resample_table(self.sample_central_draws(max_draws))
        scores, tails = np.random.default_rng(1).standard_normal((max_draws, 2)), {}
        for name, values in self.tails.items():
            tails[name] = values[0] * np.exp(scores @ np.log(values[1:3] / values[0]) / DELTA_STEP)
        return self.records.resample_table(self._splice_tails(tails))

    def _splice_tails(self, tails: Columns) -> TabulatedDraws:
        table, tail = self.records.table, get_tail(tails)
        # A point mass at the threshold is split as the records were.
        below = (table.cdf(h)[0] for h in (np.nextafter(tail.h, 0), tail.h))
        cut, h = np.clip(tails["share_below"], *below)[:, None], tail.h[:, None]
        ranks = np.minimum(np.append(table.ranks, 1.0) / cut, 1.0) * get_bulk_share(tails)[:, None]
        incomes = np.minimum(np.append(table.incomes, np.inf), h)
        return TabulatedDraws(ranks, incomes, tail.alpha, tail.beta, from_means=True)
