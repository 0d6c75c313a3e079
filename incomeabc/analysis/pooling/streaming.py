"""One pass over a plan's members, which adds each member's draws to its open pools."""

import json
import zlib
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from incomeabc.analysis.pooling.exact_table import (
    TABLE_CORRELATION,
    ExactTable,
    RequestedMoments,
    SharedError,
    compute_coupled_order,
)
from incomeabc.analysis.pooling.members import TOTAL_LABEL, Exclusion, Member, MemberSurvey
from incomeabc.analysis.pooling.mixing import IncomeGrid, Mixer, MixtureResult, UnitContribution
from incomeabc.analysis.selection import group_by
from incomeabc.distributions.draws import DistributionDraws
from incomeabc.distributions.ensemble import (
    Ensemble,
    NoDistributionError,
    get_evenly_spaced_indices,
)
from incomeabc.distributions.seeded import GroupedGpEnsemble
from incomeabc.distributions.tabulated import TabulatedDraws
from incomeabc.measures.catalogue import Measure, collect_required_integrals, evaluate_measures
from incomeabc.results.fit import Fit
from incomeabc.results.posterior import SeededPosterior
from incomeabc.results.records import TaskOutput

_MAX_VERIFIED_FITS = 10


class UnitDraws(NamedTuple):
    draws: ExactTable
    centre: ExactTable | None  # whose mean is the estimate, if that of the draws is not
    warning: str  # why its draws misstate its errors, if they do
    is_exact: bool  # whether it has a survey whose fit gives no errors


@dataclass(frozen=True)
class MemberSampler:
    """Draws from each member of a pool, with settings that are common to all of them."""

    count: int
    seed: int
    measures: Sequence[Measure]
    line: float | None  # None for each unit's own
    common_errors: float | None = None

    @cached_property
    def requirements(self) -> RequestedMoments:
        powers = collect_required_integrals(self.measures).powers
        return RequestedMoments(powers, any(measure.needs_line for measure in self.measures))

    def sample_member(self, member: Member) -> UnitDraws:
        parts = [(survey.share, self._sample_survey(survey)) for survey in member.surveys]
        draws, centre = ExactTable.mix_tables([(share, unit.draws) for share, unit in parts]), None
        if any(unit.centre for _, unit in parts):
            centres = [(share, unit.centre or unit.draws) for share, unit in parts]
            centre = ExactTable.mix_tables(centres)
        warning = max(unit.warning for _, unit in parts)
        return UnitDraws(draws, centre, warning, any(unit.is_exact for _, unit in parts))

    def _sample_survey(self, survey: MemberSurvey) -> UnitDraws:
        fit, requirements = survey.fit, self.requirements
        ensemble = _load_ensemble(fit, self.count)
        line = (self.line or get_deflated_line(survey)) if requirements.has_line else None
        raw_draws = ensemble.sample_draws(self.count)
        estimate = ensemble.sample_central_draws(self.count)
        draws, centre = ExactTable.from_draws(raw_draws, survey.factor, requirements, line), None
        if estimate is not None and not _is_same_table(estimate, raw_draws):
            centre = ExactTable.from_draws(estimate, survey.factor, requirements, line)
        is_exact = len(raw_draws) <= 1
        warning = "" if is_exact else ensemble.check_draws(raw_draws)
        return UnitDraws(*self._reorder_draws(fit, draws, centre), warning, is_exact)

    def _reorder_draws(
        self, fit: Fit, draws: ExactTable, centre: ExactTable | None
    ) -> tuple[ExactTable, ExactTable | None]:
        """Reorder `draws` and `centre`. The order depends only on `fit`, not on its pools."""
        name = json.dumps([sorted(fit.key.items()), fit.get_estimate("sample_mean") or fit.run])
        rng = np.random.default_rng([self.seed, 0, zlib.crc32(name.encode())])
        is_paired = centre is not None and len(centre) == len(draws)
        # A table's draws include sampling error; its centre has only the shared uncertainty.
        ranked = centre if centre and is_paired and not fit.has_mechanism else draws
        shared_error = self._get_shared_error(fit)
        order = compute_coupled_order(ranked, self.count, shared_error, self.seed, rng)
        if centre is None:
            return draws.select_draws(order), None
        centre_order = (
            order if is_paired else compute_coupled_order(centre, self.count, None, self.seed, rng)
        )
        return draws.select_draws(order), centre.select_draws(centre_order)

    def _get_shared_error(self, fit: Fit) -> SharedError | None:
        override = self.common_errors
        if fit.has_mechanism:
            correlation = 1.0 if override is None else override
            return SharedError("missing rich", correlation * _compute_correction_share(fit))
        models = [fit, *(model for _, model in fit.members)]
        if any(model.is_seeded for model in models):
            return SharedError("table", TABLE_CORRELATION if override is None else override)
        return None


def get_deflated_line(survey: MemberSurvey) -> float | None:
    """Return the fit's poverty line in the pool's amounts. Growth does not apply to it."""
    line = survey.fit.stored_line
    return line / survey.prices if line else None


def _load_ensemble(fit: Fit, count: int) -> Ensemble:
    posterior = fit.require_result().posterior
    if isinstance(posterior, SeededPosterior):  # it needs no chain, and can make fewer draws
        return replace(GroupedGpEnsemble.from_json(posterior.ensemble), pairs=count // 2)
    return fit.load_distribution().ensemble


def verify_seeded_fits(members: Sequence[Member]) -> None:
    """Check the replay of a sample of the seeded fits. Checking all would double a pool's time."""
    fits = [survey.fit for member in members for survey in member.surveys]
    # Whether a fit is seeded depends on its run and model.
    for group in group_by(fits, lambda fit: (fit.run, fit.model)).values():
        for index in get_evenly_spaced_indices(len(group), min(len(group), _MAX_VERIFIED_FITS)):
            if group[index].is_seeded:
                group[index].load_distribution(outputs=[TaskOutput([])]).ensemble  # noqa: B018


def _is_same_table(first: DistributionDraws, second: DistributionDraws) -> bool:
    return (
        isinstance(first, TabulatedDraws)
        and isinstance(second, TabulatedDraws)
        and np.array_equal(first.ranks, second.ranks)
        and np.array_equal(first.incomes, second.incomes)
    )


def _compute_correction_share(fit: Fit) -> float:
    """Return the share of the Gini's variance due to the correction rather than to sampling."""
    total, sampling = (fit.quantities.get(name) for name in ("gini", "observed_gini"))
    if not (total and total.sd and sampling and sampling.sd):
        return 1.0
    return max(1 - (sampling.sd / total.sd) ** 2, 0.0)


@dataclass
class PoolMixture:
    """A pool's members and their mixture. `draws` is None if no member has a usable fit."""

    label: str
    members: list[Member] = field(default_factory=list)
    draws: MixtureResult | None = None
    centre: MixtureResult | None = None
    warnings: dict[str, list[Member]] = field(default_factory=dict)  # by message
    exact_members: list[Member] = field(default_factory=list)
    undefined_measures: dict[str, list[Member]] = field(default_factory=dict)

    @property
    def fitted(self) -> list[Member]:
        return [member for member in self.members if member.surveys]


def build_income_grid(members: Sequence[Member]) -> IncomeGrid:
    means = [survey.typical_income for member in members for survey in member.surveys] or [1.0]
    return IncomeGrid(min(means), max(means))


def iter_mixtures(
    members: Sequence[Member], levels: Sequence[str], grid: IncomeGrid, sampler: MemberSampler
) -> Iterator[PoolMixture]:
    """Yield each pool once its last member is added. The total is yielded last."""
    remaining = Counter(label for member in members for label in member.list_pools(levels))
    # The coarsest level first, so that nested pools are finished one after another.
    nested = sorted(levels, key=lambda name: len({m.labels.get(name) for m in members}))
    pools: dict[str, PoolMixture] = {}
    mixers: dict[str, Mixer] = {}
    for member in sorted(members, key=lambda m: [m.labels.get(name, "") for name in nested]):
        try:
            unit = sampler.sample_member(member) if member.surveys and member.population else None
        except NoDistributionError as error:
            exclusion = Exclusion("pooling.unit_error", error.reason)
            unit, member = None, replace(member, exclusion=exclusion)
        if unit is None:
            member = replace(member, surveys=())
        else:
            draws = UnitContribution.from_table(unit.draws, grid)
            centre = UnitContribution.from_table(unit.centre, grid) if unit.centre else None
            undefined = _find_undefined_measures(unit, sampler)
        for label in reversed(member.list_pools(levels)):
            pool = pools.setdefault(label, PoolMixture(label))
            pool.members.append(member)
            if unit is not None:
                if label not in mixers:
                    mixers[label] = Mixer(grid, sampler.count, sampler.requirements)
                mixers[label].add_unit(draws, centre, member.population or 0.0)
                if unit.is_exact:
                    pool.exact_members.append(member)
                if unit.warning:
                    pool.warnings.setdefault(unit.warning, []).append(member)
                for name in undefined:
                    pool.undefined_measures.setdefault(name, []).append(member)
            remaining[label] -= 1
            if not remaining[label]:
                split_by = levels if label == TOTAL_LABEL else ()
                yield _finalize_pool(pools.pop(label), mixers.pop(label, None), split_by, sampler)


def _find_undefined_measures(unit: UnitDraws, sampler: MemberSampler) -> set[str]:
    """Return the names of the moment-based measures that are NaN in any draw of `unit`."""
    if np.isfinite(unit.draws.moments).all():
        return set()
    moment_measures = [item for item in sampler.measures if not item.required_integrals.ranks]
    values = evaluate_measures(moment_measures, unit.draws.compute_exact_integrals())
    return {name for name, item in values.items() if np.isnan(item).any()}


def _finalize_pool(
    pool: PoolMixture, mixer: Mixer | None, levels: Sequence[str], sampler: MemberSampler
) -> PoolMixture:
    if mixer is None:
        return pool
    labels = {name: [item.labels.get(name, "") for item in pool.fitted] for name in levels}
    groups = {name: np.unique(item, return_inverse=True)[1] for name, item in labels.items()}
    pool.draws = mixer.draws.compute_mixture(sampler.measures, groups)
    pool.centre = mixer.centre.compute_mixture(sampler.measures, groups) if mixer.centre else None
    return pool
