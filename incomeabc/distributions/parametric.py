"""A family with its mechanisms at many values of the parameters, drawn or asymptotic."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import expit, logit

from incomeabc.distributions.draws import DistributionDraws
from incomeabc.distributions.ensemble import Ensemble, MeasureResults
from incomeabc.errors import SpecError
from incomeabc.measures.catalogue import Measure, parse_measure
from incomeabc.measures.integrals import Integrals, RequiredIntegrals
from incomeabc.measures.summary import apply_delta_method, compute_delta_error
from incomeabc.models.integration import compute_integrals
from incomeabc.models.parametric import Distribution, Model
from incomeabc.numerics.arrays import Floats, Ints

_RANK_EPSILON = 1e-15  # ranks are clipped to this distance from 0 and 1
_TOP_CODE_FACTOR = 1 + 1e-11  # makes the CDF at a top code include its point mass
_MAX_SPREAD_RATIO = 1.5  # warn if the draws' spread exceeds this times the reported error
_MAX_ATTEMPTS = 5  # rounds of asymptotic draws, if many violate the model's constraints


@dataclass(frozen=True, eq=False)
class ParametricDraws(DistributionDraws):
    model: Model
    thetas: Floats
    reported: bool = False  # the respondents' incomes, and not the population's
    has_scale: bool = True  # or else curves take and give incomes over the reported mean

    def __len__(self) -> int:
        return len(self.thetas)

    def select_draws(self, indices: Ints) -> Self:
        return replace(self, thetas=self.thetas[indices])

    def quantile(self, ranks: Floats) -> Floats:
        def evaluate_draw(distribution: Distribution, ranks: Floats) -> Floats:
            clipped = np.clip(ranks, _RANK_EPSILON, 1 - _RANK_EPSILON)
            probes = np.r_[clipped, 1 - 1000 * _RANK_EPSILON, 1 - _RANK_EPSILON]
            incomes = distribution.quantile(probes, reported=self.reported)
            highest = np.inf if incomes[-1] > 1.001 * incomes[-2] else incomes[-1]
            return np.where(ranks == 1, highest, incomes[:-2] * (ranks > 0))

        return self._map_draws(evaluate_draw, ranks) / self._income_unit

    def cdf(self, incomes: Floats) -> Floats:
        shares = self._evaluate_at_incomes(Distribution.cdf, incomes * _TOP_CODE_FACTOR)
        return np.where(incomes == np.inf, 1.0, shares)

    def pdf(self, incomes: Floats) -> Floats:
        return self._evaluate_at_incomes(Distribution.pdf, incomes) * self._income_unit

    def compute_integrals(
        self, required: RequiredIntegrals, poverty_line: float | None
    ) -> Integrals:
        return compute_integrals(
            self.model.compile_model(), self.thetas, required, poverty_line, self.reported
        )

    def compute_measures(
        self, measures: Sequence[Measure], line: float | None
    ) -> dict[str, Floats]:
        return self.model.compute_measures(self.thetas, measures, line, reported=self.reported)

    def compute_mechanism_curves(self, logits: Floats) -> dict[str, Floats]:
        if not self.model.has_mechanism:
            return {}
        family, shares, probabilities = Model(self.model.family_name), [], []
        for theta in self.thetas:
            distribution = self.model.bind_parameters(theta)
            true, reported = distribution.apply_misreporting(
                logits, family.bind_parameters(theta).quantile(expit(logits))
            )
            shares.append(reported / true)
            probabilities.append(distribution.compute_response(logits, true))
        curves = {"misreporting": np.array(shares), "nonresponse": np.array(probabilities)}
        return {k: v for k, v in curves.items() if getattr(self.model, f"{k}_name") != "none"}

    @cached_property
    def _income_unit(self) -> Floats | float:
        if self.has_scale:
            return 1.0
        values = self.model.compute_measures(self.thetas, [parse_measure("mean")], reported=True)
        return values["mean"][:, None]

    def _evaluate_at_incomes(self, curve: Callable[..., Floats], incomes: Floats) -> Floats:
        def evaluate_draw(distribution: Distribution, incomes: Floats) -> Floats:
            inside = (incomes > 0) & (incomes < np.inf)
            values = np.where(np.isnan(incomes), np.nan, 0.0)
            values[inside] = curve(distribution, incomes[inside], reported=self.reported)
            return values

        return self._map_draws(evaluate_draw, incomes * self._income_unit)

    def _map_draws(self, curve: Callable[[Distribution, Floats], Floats], points: Floats) -> Floats:
        points = self._expand_to_draws(points)
        values = np.full(points.shape, np.nan)
        for theta, draw_points, row in zip(self.thetas, points, values, strict=True):
            with suppress(SpecError):  # a draw that breaks the constraints has no curve
                row[:] = curve(self.model.bind_parameters(theta), draw_points)
        return values


@dataclass(frozen=True, eq=False)
class AsymptoticEnsemble(Ensemble):
    """An estimate with delta-method errors, and draws from its normal approximation."""

    # The estimate, a forward step on each independent error axis, then a backward step.
    points: ParametricDraws
    step_sizes: Sequence[float] | None  # in standard errors; None if the fit has no errors

    def estimate_measures(self, measures: Sequence[Measure], line: float | None) -> MeasureResults:
        rows = apply_delta_method(self.points.compute_measures(measures, line), self.step_sizes)
        return {row.name: row for row in rows}

    def sample_central_draws(self, max_draws: int) -> DistributionDraws:
        return self.points.select_draws(np.zeros(1, dtype=int))

    def compute_standard_errors(self, curve: Callable[[DistributionDraws], Floats]) -> Floats:
        columns = curve(self.points).T
        if not self.step_sizes:
            return np.full(len(columns), np.nan)
        return np.array([compute_delta_error(column, self.step_sizes) for column in columns])

    def sample_draws(self, max_draws: int) -> DistributionDraws:
        """Sample normally in the parameters' logs or logits, rejecting invalid draws."""
        if self.step_sizes is None:
            return self.sample_central_draws(max_draws)
        model, thetas = self.points.model, self.points.thetas
        rng, accepted = np.random.default_rng(0), thetas[:0]
        for _ in range(_MAX_ATTEMPTS):
            half = rng.standard_normal(((max_draws + 1) // 2, len(self.step_sizes)))
            scores = np.vstack([half, -half])
            proposals = np.tile(thetas[0], (len(scores), 1))
            for parameter in model.parameters:
                if np.ptp(values := thetas[:, parameter.slot]):
                    to_real, to_domain = _build_transforms(*parameter.domain)
                    forward, backward = np.split(to_real(values[1:]), 2)
                    slopes = (forward - backward) / (2 * np.array(self.step_sizes))
                    proposals[:, parameter.slot] = to_domain(to_real(values[0]) + scores @ slopes)
            accepted = np.vstack([accepted, proposals[model.is_feasible(proposals)]])
            if len(accepted) >= max_draws:
                break
        if not len(accepted):
            return self.sample_central_draws(max_draws)
        return replace(self.points, thetas=accepted[:max_draws])

    def check_draws(self, draws: DistributionDraws) -> str:
        if not self.step_sizes:
            return ""
        gini = [parse_measure("gini")]
        point_ginis, draw_ginis = (
            source.compute_measures(gini, None)["gini"] for source in (self.points, draws)
        )
        # A draw with an undefined Gini has an infinite mean, so its Gini counts as 1.
        spread = np.sqrt(np.mean((np.nan_to_num(draw_ginis, nan=1.0) - point_ginis[0]) ** 2))
        if spread <= _MAX_SPREAD_RATIO * compute_delta_error(point_ginis, self.step_sizes):
            return ""
        return (
            "the asymptotic draws vary far more than the reported errors, because the normal "
            "approximation is a poor guide to this likelihood. For draws, fit with `method: "
            "auto`."
        )


def _build_transforms(
    lower: float, upper: float
) -> tuple[Callable[..., Floats], Callable[..., Floats]]:
    """Return the maps from (`lower`, `upper`) to the real line and back."""
    if lower == -np.inf:
        return np.asarray, np.asarray
    if upper == np.inf:
        return lambda x: np.log(x - lower), lambda z: lower + np.exp(np.minimum(z, 700.0))
    width = upper - lower
    return lambda x: logit((x - lower) / width), lambda z: lower + width * expit(z)
