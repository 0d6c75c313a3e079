"""The grouped Gaussian-process fit of a table, which several methods start from."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from functools import cached_property

import numpy as np

from incomeabc.data.types import Brackets, Groups, Microdata, Unit
from incomeabc.diagnostics.diagnostic import Diagnostic, make_diagnostic
from incomeabc.distributions.seeded import GroupedGpEnsemble
from incomeabc.errors import UnitError
from incomeabc.measures.summary import MedianQuantity, Quantity
from incomeabc.methods.common.model_spec import build_model
from incomeabc.methods.common.tables import interpolate_median, require_groups, to_groups
from incomeabc.models import priors
from incomeabc.models.grouped_gp.discrepancy import REGISTER, SURVEY, DiscrepancyHyperparameters
from incomeabc.models.grouped_gp.family import StandardisedFamily
from incomeabc.models.grouped_gp.grid import get_grid
from incomeabc.models.grouped_gp.mode import Mode, find_mode
from incomeabc.models.grouped_gp.pareto_interpolation import mix_with_pareto
from incomeabc.models.grouped_gp.table import (
    PublishedTable,
    build_table,
    has_wide_group,
    select_shape_edges,
)
from incomeabc.models.priors import validate_priors
from incomeabc.results.details import ModelSettings
from incomeabc.spec.priors import Density
from incomeabc.spec.root import Spec

_DEFAULT_DRAWS, _MIN_DRAWS, _MAX_DRAWS = 500, 100, 10_000
MIN_ORIGIN_PROBABILITY = 0.05  # a less probable origin gets no draws
_MAX_SURVEY_SIZE = 1e6
# Prior odds for a register. Tax offices publish thresholds beside means. They also count many
# people with no income, which the evidence ignores, since it uses only positive values.
_THRESHOLD_ODDS, _ZERO_ODDS = 4.0, 100.0
_REGISTER_ZERO_SHARE, _MAX_FAMILY_ZERO_SHARE = 0.095, 0.15  # shares of the population
_MIN_RECORD_COUNT = 10
_MIN_GROUP_SIZE = 5


class GroupedGpConfig:
    def __init__(self, spec: Spec) -> None:
        self.model = replace(build_model(spec), min_tail_index=0.0)
        self.stored_model = ModelSettings(**asdict(self.model))
        self.min_tail_index = spec.model.min_tail_index or 1.0
        self.priors = validate_priors(self.model, spec.priors)
        self.draw_count = min(max(spec.sampler.J or _DEFAULT_DRAWS, _MIN_DRAWS), _MAX_DRAWS)
        self.notes = []
        if spec.sampler.J not in (None, self.draw_count):
            note = make_diagnostic("grouped.draw_count_clipped", draw_count=self.draw_count)
            self.notes.append(note)


class OriginPrior:
    def __init__(self, spec: Spec, table: PublishedTable, n: float | None) -> None:
        is_sample = n is not None and n < _MAX_SURVEY_SIZE
        is_unknown = spec.model.origin == "auto" and not is_sample
        self._is_inferred = is_unknown and table.has_tail_income
        self._is_assumed = is_unknown and not table.has_tail_income
        self._has_counts_only = table.relative is None and table.mean is not None
        self.register_probability = float(spec.model.origin == "register")
        if self._is_inferred:
            odds = _THRESHOLD_ODDS if (table.thresholds > 0).any() else 1.0
            odds *= _ZERO_ODDS if table.nonpositive_share > _REGISTER_ZERO_SHARE else 1.0
            self.register_probability = odds / (1 + odds)
        self.survey = SURVEY
        if table.nonpositive_share > _MAX_FAMILY_ZERO_SHARE:
            self.survey = SURVEY._replace(low_income_tolerance=REGISTER.low_income_tolerance)

    def build_rows(self, probability: float) -> list[Quantity]:
        return [Quantity("pr_register", probability)] if self._is_inferred else []

    def build_notes(self, probability: float) -> list[Diagnostic]:
        if self._is_assumed:
            return [make_diagnostic("grouped.survey_assumed")]
        if not self._is_inferred:
            kind = "counts_only" if self._has_counts_only else "specified"
            return [make_diagnostic(f"grouped.register_{kind}")] if probability else []
        if probability >= 1 - MIN_ORIGIN_PROBABILITY:
            return [make_diagnostic("grouped.register_inferred")]
        if probability <= MIN_ORIGIN_PROBABILITY:
            return [make_diagnostic("grouped.survey_inferred")]
        return [make_diagnostic("grouped.origins_mixed")]


class GroupedGpFitter:
    """One unit's table with its priors. Construction validates them, and fits nothing."""

    def __init__(self, spec: Spec, unit: Unit, config: GroupedGpConfig | None = None) -> None:
        self._data = data = to_grouped_data(unit)
        self.table, self._notes, self._warnings = build_table(data, spec.model.heaping)
        self.table = select_shape_edges(self.table)
        self._b_unit = spec.model.b_unit
        self._config = config = config or GroupedGpConfig(spec)
        self._model, self._min_tail_index = config.model, config.min_tail_index
        # Without a mean or a threshold, parameters in currency are unidentified.
        self._reported_parameters = [
            p for p in self._model.parameters if self.table.has_scale or p.currency == "no"
        ]
        spec_priors = config.priors
        user_priors = {
            p.name: spec_priors[p.name] for p in self._reported_parameters if p.name in spec_priors
        }
        self._priors = priors.fill_default_priors(
            self._model, user_priors, _estimate_median(self.table), spec.model.b_unit
        )
        self._origin = OriginPrior(spec, self.table, data.n)
        free_count = sum(
            isinstance(self._priors[p.name], Density) for p in self._reported_parameters
        )
        group_count = data.population_share.size
        require_groups(group_count, _count_values(data, self.table), free_count)
        if data.n is not None and data.n < _MIN_RECORD_COUNT:
            raise UnitError(
                f"`n` is {data.n:g}, below the minimum of {_MIN_RECORD_COUNT}. Give the survey's "
                "number of records, in units and not thousands."
            )

    @cached_property
    def _family(self) -> StandardisedFamily:
        return StandardisedFamily(self._model, self._priors, self._b_unit)

    def fit_table(
        self, seed: int, hyperparameters: DiscrepancyHyperparameters
    ) -> tuple[StandardisedFamily, Mode, GroupedGpEnsemble]:
        """Fit under the prior `hyperparameters`, ignoring `model.origin`."""
        table, family = self.table, self._family
        grid = get_grid(table.ranks, self._min_tail_index, hyperparameters.grid_layout)
        mode = find_mode(family, grid, table, hyperparameters)
        if hyperparameters.pareto_weight and mode.converged and table.suits_pareto_interpolation:
            weight = hyperparameters.pareto_weight
            state = mix_with_pareto(grid, mode.state, table.thresholds > 0, weight)
            mode = mode._replace(state=state)
        fitted = (mode.state, mode.basis, mode.roughness, hyperparameters, self._min_tail_index)
        pair_count = (self._config.draw_count + 1) // 2
        return family, mode, GroupedGpEnsemble(table, *fitted, self._data.n, pair_count, seed)

    def fit_origin_mixture(
        self, seed: int, register: DiscrepancyHyperparameters = REGISTER
    ) -> tuple[StandardisedFamily, Mode, GroupedGpEnsemble, float]:
        """Fit under the survey prior, `register` or both, and return the register's probability."""
        probability = self._origin.register_probability
        if probability in (0, 1):
            hyperparameters = register if probability else self._origin.survey
            return *self.fit_table(seed, hyperparameters), probability
        # Comparing evidence and mixing draws requires one grid and one tolerance.
        survey = SURVEY._replace(
            grid_layout=register.grid_layout, low_income_tolerance=register.low_income_tolerance
        )
        fits = [self.fit_table(seed, hyperparameters) for hyperparameters in (survey, register)]
        log_evidences = [mode.log_evidence for _, mode, _ in fits]
        log_weights = np.log([1 - probability, probability]) + log_evidences
        log_evidence = float(np.logaddexp(*log_weights))
        probability = float(np.exp(log_weights[1] - log_evidence))
        alternative, (family, mode, draws) = fits if probability > 0.5 else fits[::-1]
        minor_share = min(probability, 1 - probability)
        if minor_share > MIN_ORIGIN_PROBABILITY and alternative[1].converged:
            draws = replace(draws, alternative=alternative[2], alternative_share=minor_share)
        elif probability <= 0.5:
            family, mode, draws = self.fit_table(seed, self._origin.survey)
        return family, mode._replace(log_evidence=log_evidence), draws, probability

    def check_convergence(self, converged: bool) -> list[Diagnostic]:
        is_failure = not converged and has_wide_group(self.table)
        return [make_diagnostic("grouped.not_smooth")] if is_failure else []


def to_grouped_data(unit: Unit) -> Groups | Brackets:
    """Return the unit's groups or brackets, grouping records first."""
    data = unit.data
    assert isinstance(data, Microdata | Groups | Brackets)
    if not isinstance(data, Microdata):
        return data
    groups = to_groups(data, effective=True)
    if groups.population_share.min() * data.income.size < _MIN_GROUP_SIZE:
        raise UnitError(
            f"this method stores its groups, so each must hold {_MIN_GROUP_SIZE} records to keep "
            "them confidential. Lower `data.groups`."
        )
    return groups


def check_top_group_mean(rows: Sequence[Quantity], mean_name: str) -> list[Diagnostic]:
    """Warn if the open top group gives the row `mean_name` a heavy-tailed posterior."""
    medians = [row for row in rows if row.name == mean_name and isinstance(row, MedianQuantity)]
    # The draws of a mean that the table gives differ only by rounding.
    if not any((row.sd or 0) > 1e-9 * abs(row.estimate or 0) for row in medians):
        return []
    return [make_diagnostic("grouped.top_group_uncertain")]


def _estimate_median(table: PublishedTable) -> float:
    """Approximate the median, on which the default prior of the family's scale is centred."""
    ranks, incomes = table.ranks[1:-1], table.thresholds
    if table.relative is not None:
        ranks, incomes = table.ranks[1:] - table.share / 2, table.relative * table.approximate_mean
    return interpolate_median(ranks, incomes)


def _count_values(data: Groups | Brackets, table: PublishedTable) -> int:
    """Count the table's independent values. An empty bracket's count is one of them."""
    empty = np.count_nonzero(data.population_share == 0)
    shares = 0 if table.relative is None else table.share.size - 1
    thresholds = np.count_nonzero(np.isfinite(table.thresholds))
    return int(shares + thresholds + empty + (table.mean is not None))
