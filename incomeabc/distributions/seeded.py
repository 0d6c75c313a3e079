"""Draws of the distributions consistent with a table, regenerated from a stored mode and seed.

A fit stores every tunable constant that its draws depend on, so a default may change freely. Any
other change to the draws, such as a formula or the order of random numbers, needs a new
`GENERATOR_VERSION` and a branch that keeps the earlier versions' draws.
"""

import base64
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from incomeabc.distributions.ensemble import (
    Ensemble,
    MeasureResults,
    ScalarDraws,
    select_thinned_indices,
)
from incomeabc.distributions.tabulated import TabulatedDraws, accumulate_ranks
from incomeabc.errors import InputError
from incomeabc.measures.catalogue import Measure
from incomeabc.models.grouped_gp.conditioning import (
    append_antithetic,
    build_observations,
    draw_conditioned_states,
)
from incomeabc.models.grouped_gp.discrepancy import (
    DiscrepancyHyperparameters,
    apply_floors,
    compute_survey_weight,
    get_discrepancy,
)
from incomeabc.models.grouped_gp.family import ParameterTransform
from incomeabc.models.grouped_gp.grid import GridLayout, RankGrid, get_grid
from incomeabc.models.grouped_gp.table import PublishedTable
from incomeabc.models.grouped_gp.table_matching import match_table
from incomeabc.numerics.arrays import Floats
from incomeabc.numerics.blas import set_single_threaded
from incomeabc.numerics.heap import raise_trim_threshold

GENERATOR_VERSION = 1

# The file schema, as maps from stored key to field. Renaming a field must not change its key.
_HYPERPARAMETER_FIELDS = {
    "body": "body_sd",
    "top": "top_sd",
    "bottom": "bottom_sd",
    "rough_body": "rough_body_sd",
    "rough_top": "rough_top_sd",
    "top_shift": "top_shift",
    "bottom_shift": "bottom_shift",
    "base_top_shift": "base_top_shift",
    "heaping": "heaping",
    "length_scale": "length_scale",
    "smoothness": "smoothness",
    "top_start": "top_start",
    "bottom_start": "bottom_start",
    "top_width": "top_width",
    "bottom_width": "bottom_width",
    "degrees_of_freedom": "degrees_of_freedom",
    "roughness_mean": "roughness_mean",
    "reference_size": "reference_size",
    "survey_roughness": "survey_roughness",
    "max_growth": "max_growth",
    "max_end_nugget": "max_end_nugget",
    "max_inner_nugget": "max_inner_nugget",
    "level_sd": "level_sd",
    "open_top": "open_top_mean",
    "open_top_sd": "open_top_sd",
    "top_shrinkage": "top_shrinkage",
    "top_target": "top_target",
    "far_top_shift": "far_top_shift",
    "unknown_top_sd": "unknown_top_sd",
    "low_income_tolerance": "low_income_tolerance",
    "floor": "floor_mean",
    "no_floor_probability": "no_floor_probability",
    "pareto_weight": "pareto_weight",
    "noise_sd": "noise_sd",
    "correction_count": "correction_count",
    "max_correction": "max_correction",
    "single_precision": "single_precision",
}
_GRID_LAYOUT_FIELDS = {
    "min_logit": "min_logit",
    "max_logit": "max_logit",
    "min_end_width": "min_end_width",
    "step": "step",
    "asinh_scale": "asinh_scale",
    "min_cell_count": "min_cell_count",
    "cap_exponent": "cap_exponent",
    "max_state": "max_state",
    "max_bottom_state": "max_bottom_state",
    "top_window_start": "top_window_start",
    "top_window_width": "top_window_width",
    "tail_index_logit": "tail_index_logit",
}
_TABLE_FIELDS = {
    "share": "share",
    "relative": "relative",
    "lower": "lower",
    "upper": "upper",
    "mean": "mean",
    "rounding": "rounding",
    "heaped": "heaped",
    "shape_edges": "shape_edges",
}


@dataclass(frozen=True)
class GroupedGpEnsemble(Ensemble):
    table: PublishedTable
    state: Floats
    basis: Floats
    roughness: float
    hyperparameters: DiscrepancyHyperparameters
    min_tail_index: float
    n: float | None
    pairs: int  # draws come in antithetic pairs, so their mean has little Monte Carlo error
    seed: int
    # The fit on the same grid under an alternative prior, and its share of the draws.
    alternative: GroupedGpEnsemble | None = None
    alternative_share: float = 0.0

    def to_json(self) -> dict[str, Any]:
        return {
            "generator_version": GENERATOR_VERSION,
            "table": _encode_table(self.table),
            "state": _encode_array(self.state),
            "basis": _encode_array(self.basis),
            "roughness": self.roughness,
            "hyperparameters": _encode_fields(self.hyperparameters, _HYPERPARAMETER_FIELDS),
            "grid_layout": _encode_fields(self.hyperparameters.grid_layout, _GRID_LAYOUT_FIELDS),
            "min_tail_index": self.min_tail_index,
            "n": self.n,
            "pairs": self.pairs,
            "seed": self.seed,
            "alternative": self.alternative and self.alternative.to_json(),
            "alternative_share": self.alternative_share,
        }

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> Self:
        if (version := stored["generator_version"]) != GENERATOR_VERSION:
            raise InputError(
                f"this fit's draws need generator version {version}, and this release has "
                f"version {GENERATOR_VERSION}. Upgrade incomeabc, or run `fit --force`."
            )
        return cls(
            table=_decode_table(stored["table"]),
            state=_decode_array(stored["state"]),
            basis=_decode_array(stored["basis"]),
            roughness=stored["roughness"],
            hyperparameters=DiscrepancyHyperparameters(
                **_decode_fields(stored["hyperparameters"], _HYPERPARAMETER_FIELDS),
                grid_layout=GridLayout(
                    **_decode_fields(stored["grid_layout"], _GRID_LAYOUT_FIELDS)
                ),
            ),
            min_tail_index=stored["min_tail_index"],
            n=stored["n"],
            pairs=stored["pairs"],
            seed=stored["seed"],
            alternative=stored["alternative"] and cls.from_json(stored["alternative"]),
            alternative_share=stored["alternative_share"],
        )

    @cached_property
    def grid(self) -> RankGrid:
        return get_grid(self.table.ranks, self.min_tail_index, self.hyperparameters.grid_layout)

    @property
    def states(self) -> Floats:
        return self._mixture_draws[1]

    @cached_property
    @set_single_threaded()
    def survey(self) -> TabulatedDraws:
        """The sample's distribution. Every draw reproduces the table."""
        rounding_errors = np.zeros((self.table.share.size, self.pairs))
        if self.table.rounding:
            rounding_errors = self._create_rng(1).uniform(-1, 1, rounding_errors.shape)
        bottom, top = self.tail_indices
        incomes = self.grid.compute_incomes(self.states)
        params = self.hyperparameters
        survey_weight = compute_survey_weight(self.roughness, params.survey_roughness)
        if floor := params.floor_mean * survey_weight:
            rng = self._create_rng(3)
            apply_floors(self.table, self.grid, incomes, floor, params.no_floor_probability, rng)
        incomes = match_table(self.table, self.grid, incomes, append_antithetic(rounding_errors))
        return TabulatedDraws(
            self.grid.ranks[self.grid.node], incomes, finite_moments=(-bottom, top)
        )

    @cached_property
    def population(self) -> TabulatedDraws:
        """With `n`, each cell's share is redrawn as in the Bayesian bootstrap."""
        if self.n is None:
            return self.survey
        records = self.n * np.tile(np.diff(self.survey.ranks).T, len(self.survey))
        counts = self._create_rng(2).standard_gamma(records)
        return replace(self.survey, ranks=accumulate_ranks(counts.T))

    @cached_property
    def tail_indices(self) -> tuple[float, float]:
        """The lower and upper tail indices. Moments of these orders and above are infinite."""
        slopes, logit = self.grid.compute_slopes(self.state), self.grid.layout.tail_index_logit
        bottom, top = 1 / np.interp([-logit, logit], self.grid.middles, slopes)
        table = self.table
        return math.inf if table.lower[0] > 0 else bottom, math.inf if table.upper[-1] > 0 else top

    def compute_measures(
        self, measures: Sequence[Measure], line: float | None
    ) -> dict[str, Floats]:
        """Return draws of `measures` with sampling error, centred on the survey's mean value."""
        survey = self.survey.compute_measures(measures, line)
        if self.n is None:
            return {name: _round_if_constant(values) for name, values in survey.items()}
        population = self.population.compute_measures(measures, line)
        return {
            name: _shift_to_mean(population[name], float(survey[name].mean())) for name in survey
        }

    def compute_columns(
        self,
        parameters: ParameterTransform,
        parameter_names: Sequence[str],
        measures: Sequence[Measure],
        line: float | None,
    ) -> dict[str, Floats]:
        """Return draws of parameters and measures. The coordinates' origin is the mode."""
        values = parameters.compute_named_values(self._mixture_draws[0])
        columns = {name: values[name] for name in parameter_names}
        return columns | self.compute_measures(measures, line)

    def estimate_measures(self, measures: Sequence[Measure], line: float | None) -> MeasureResults:
        columns = self.compute_measures(measures, line)
        return {
            name: ScalarDraws(values[None], independent=True) for name, values in columns.items()
        }

    def sample_draws(self, max_draws: int) -> TabulatedDraws:
        return self.population.select_draws(select_thinned_indices(2 * self.pairs, max_draws))

    def sample_central_draws(self, max_draws: int) -> TabulatedDraws:
        return self.survey.select_draws(select_thinned_indices(2 * self.pairs, max_draws))

    def _create_rng(self, stream: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, stream])

    @cached_property
    def _mixture_draws(self) -> tuple[Floats, Floats]:
        raise_trim_threshold()
        coordinates, states = self._sample_posterior()
        if self.alternative and (pairs := round(self.alternative_share * self.pairs)):
            alternative = replace(self.alternative, pairs=pairs, seed=self.seed + 1)
            indices = np.r_[:pairs, self.pairs : self.pairs + pairs]
            coordinates[:, indices], states[:, indices] = alternative._sample_posterior()
        return coordinates, states

    @set_single_threaded()
    def _sample_posterior(self) -> tuple[Floats, Floats]:
        context = self.table, self.grid, self.hyperparameters
        observations, process = build_observations(*context), get_discrepancy(*context)
        prior = self.state, self.basis, process.compute_covariance(self.roughness)
        rng = self._create_rng(0)
        return draw_conditioned_states(observations, *prior, self.pairs, rng, self.hyperparameters)


def _encode_fields(record: object, fields: Mapping[str, str]) -> dict[str, Any]:
    return {key: getattr(record, field) for key, field in fields.items()}


def _decode_fields(stored: Mapping[str, Any], fields: Mapping[str, str]) -> dict[str, Any]:
    return {field: stored[key] for key, field in fields.items()}


def _encode_table(table: PublishedTable) -> dict[str, Any]:
    """Encode each array of `table` as a list, with NaN as None."""
    stored = _encode_fields(table, _TABLE_FIELDS)
    for key, value in stored.items():
        if isinstance(value, np.ndarray):
            stored[key] = [None if math.isnan(entry) else entry for entry in value.tolist()]
    return stored


def _decode_table(stored: Mapping[str, Any]) -> PublishedTable:
    values = {k: np.array(v, float) if isinstance(v, list) else v for k, v in stored.items()}
    return PublishedTable(**_decode_fields(values, _TABLE_FIELDS))


def _encode_array(values: Floats) -> dict[str, Any]:
    """Encode `values` as base64, which is half the size of decimal text and faster to parse."""
    text = base64.b64encode(values.astype("<f8").tobytes()).decode()
    return {"shape": [*values.shape], "base64": text}


def _decode_array(stored: Mapping[str, Any]) -> Floats:
    return np.frombuffer(base64.b64decode(stored["base64"]), "<f8").reshape(stored["shape"]).copy()


def _round_if_constant(values: Floats) -> Floats:
    """Return a constant if `values` differ only by rounding, as when the table fixes them."""
    first, last = values.item(0), values.item(-1)
    tolerance = 1e-9 * abs(first)
    if abs(last - first) < tolerance and values.max() - values.min() < tolerance:
        return np.full(values.size, float(f"{values.sum() / values.size:.11g}"))
    return values


def _shift_to_mean(values: Floats, mean: float) -> Floats:
    """Shift `values` to `mean`, moving the extremes least, so that all stay in their range."""
    if not math.isfinite(mean):
        return np.full_like(values, math.nan)
    if not np.isfinite(values).all():
        return values + (mean - np.nanmean(values))
    weights = (values - values.min()) * (values.max() - values)
    if not values.min() < mean < values.max() or not weights.any():
        return values + (mean - values.mean())
    return values + (mean - values.mean()) * weights / weights.mean()
