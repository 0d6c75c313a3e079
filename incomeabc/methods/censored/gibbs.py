"""One chain of Gautier's (2011, section 4.1) Gibbs sampler, with lognormal or flexible margins,
without the design error.
"""

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np

from incomeabc.methods.censored.amounts import draw_amounts, move_pairs
from incomeabc.methods.censored.arrays import KNOTS, Chain, GibbsWorkspace, Margins, build_limits
from incomeabc.methods.censored.cells import (
    allocate_intervals,
    draw_in_intervals,
    fill_intervals,
    locate_bounds,
)
from incomeabc.methods.censored.external_likelihood import ExternalAmountStatistics
from incomeabc.methods.censored.margin import Margin
from incomeabc.methods.censored.model import WealthModel
from incomeabc.methods.censored.parameters import (
    draw_coefficients,
    draw_covariances,
    draw_shared_prior,
)
from incomeabc.numerics.arrays import Floats
from incomeabc.numerics.random import create_stream

_INITIAL_SWEEPS = 10
_OPEN_RATIO = 5.0  # a total whose bounds have a larger ratio counts as open-ended
_BY_HOUSEHOLD = ("amount", "latent")
_CHECKPOINT_KEYS = {"latent": "log_amount"}
_LOGNORMAL_SWEEPS, _TUNINGS, _SWEEPS_PER_TUNING = 20, 3, 9


class Gibbs:
    def __init__(self, model: WealthModel, rng: np.random.Generator) -> None:
        """Initialise with overdispersed parameters, so that R-hat can detect non-convergence."""
        self._model, self._limits = model.regression, build_limits(model.data.region)
        self.unknown = model.data.region.free.T
        self._min_total, self._max_total = model.data.region.compute_total_bounds()
        is_open = self._max_total > _OPEN_RATIO * self._min_total
        self._open_share = is_open * model.data.weight / model.data.weight.sum()
        amount = np.array(model.data.start.T, order="C")
        components, slopes = len(amount), self._model.component.size
        centre = self._model.log_scale + rng.normal(0.0, 0.5, components)
        variance = rng.lognormal(0.0, 0.5, components)
        self.chain = Chain(
            create_stream(rng),
            amount,
            np.log(np.where(amount > 0, amount, 1.0)),
            np.zeros_like(amount),
            np.zeros(slopes),
            centre[self._model.owned],
            np.eye(components) / variance[self._model.owned][:, None],
            centre,
            variance,
        )
        line = np.tile(np.arange(float(KNOTS)), (components, 1))
        self.margins = Margins(line, line.copy(), are_flexible=False)
        self._work = GibbsWorkspace(
            np.zeros((max(components, 6), amount.shape[1])),
            np.zeros((2, components, components)),
            np.zeros((3, components)),
            np.zeros_like(self.chain.means),
            np.zeros((slopes, slopes)),
            np.zeros(slopes),
        )
        for _ in range(_INITIAL_SWEEPS):
            self.draw_amounts()

    def run_iteration(self) -> None:
        """Draw covariances, coefficients and amounts, in the paper's order."""
        draw_covariances(self._model, self.chain, self._work)
        draw_coefficients(self._model, self.chain, self._work)
        if self._model.is_weak:
            draw_shared_prior(self._model, self.chain)
        self.draw_amounts()

    def draw_amounts(self) -> None:
        draw_amounts(self._model, self._limits, self.chain, self._work)
        if self._limits.directions.size:
            self._move_pairs()

    def _move_pairs(self) -> None:
        move_pairs(self._model, self._limits, self.margins, self.chain, self._work)

    def tune_margins(self) -> None:
        """Do nothing: lognormal margins have no tuning parameters."""

    def refresh_latents(self) -> None:
        """Do nothing: with fixed margins, the latents of reported amounts are constant."""

    def compute_latents(self, component: int, amounts: Floats) -> Floats:
        return np.log(amounts)

    def compute_totals(self) -> Floats:
        """Return household totals, clipped so that rounding cannot change an exact total."""
        return np.clip(self.chain.amount.sum(0), self._min_total, self._max_total)

    def compute_extrapolated_mean(self) -> float:
        """Return the part of the mean due to open-ended totals' excess over their lower bounds."""
        return float(self._open_share @ (self.compute_totals() - self._min_total))

    def get_state(self) -> dict[str, np.ndarray]:
        """Return the checkpoint state, which includes unknown amounts but no reported amount."""
        return {
            _CHECKPOINT_KEYS.get(name, name): values[self.unknown]
            if name in _BY_HOUSEHOLD
            else values.copy()
            for name, values in self.chain._asdict().items()
        }

    def restore_state(self, state: Mapping[str, np.ndarray]) -> None:
        for name, values in self.chain._asdict().items():
            stored = state[_CHECKPOINT_KEYS.get(name, name)]
            values[self.unknown if name in _BY_HOUSEHOLD else ...] = stored


class FlexibleGibbs(Gibbs):
    def __init__(
        self,
        model: WealthModel,
        rng: np.random.Generator,
        external: ExternalAmountStatistics | None = None,
    ) -> None:
        """Run lognormal sweeps until the chain is near the data, then free the margins."""
        super().__init__(model, rng)
        self._rng, self._wealth_model, self._external = rng, model, external
        self.whitening = np.zeros((len(external.names),) * 2 if external else 0)
        self.free_margins: dict[int, Margin] = {}
        for _ in range(_LOGNORMAL_SWEEPS):
            self.run_iteration()
        self.margins = self.margins._replace(are_flexible=True)
        for component, owners in enumerate(model.data.owned.T):
            if owners.any():
                rows = self.margins.log_amount[component], self.margins.latent[component]
                margin = Margin(allocate_intervals(np.flatnonzero(owners)), *rows)
                margin.set_pins(self.chain.amount[component, owners], model.find_bounds(component))
                self.free_margins[component] = margin
        for tuning in range(_TUNINGS):
            self.tune_margins(to_mode=tuning < _TUNINGS - 1)

    def tune_margins(self, *, to_mode: bool = False) -> None:
        """For warm-up only: it alters the prior and does not preserve the posterior."""
        weight = self._wealth_model.data.weight
        for component, margin in self.free_margins.items():
            if margin.is_pinned:
                fill_intervals(self._model, self._limits, self.chain, component, margin.intervals)
                moments = self._wealth_model.compute_latent_moments(self.chain, component)
                margin.tune_knots(*moments, weight[margin.intervals.household], to_mode=to_mode)
                self._draw_component(component, is_margin_fixed=True)
        samples = []
        for _ in range(_SWEEPS_PER_TUNING):
            self.run_iteration()
            # Amounts conditioned on the statistics can contain an outlier, inflating the errors.
            for component in self.free_margins if self._external else ():
                self._draw_component(component, is_margin_fixed=True)
            samples.append(self.chain.amount.copy())
        if self._external:
            self.whitening[:] = self._external.compute_whitening(samples)

    def draw_amounts(self) -> None:
        if not self.margins.are_flexible:
            super().draw_amounts()
            return
        moves: list[Callable[[], None]] = [
            partial(self._draw_component, component) for component in self.free_margins
        ]
        if self._limits.directions.size:
            moves.append(self._move_pairs)
        if not self.whitening.any():
            for move in moves:
                move()
            return
        misfit = self._compute_misfit()
        for move in moves:
            misfit = self._try_move(move, misfit)

    def compute_latents(self, component: int, amounts: Floats) -> Floats:
        return self.free_margins[component].compute_latents(np.log(amounts))

    def get_state(self) -> dict[str, np.ndarray]:
        margins = {name: values.copy() for name, values in self._get_margin_state().items()}
        return super().get_state() | margins

    def restore_state(self, state: Mapping[str, np.ndarray]) -> None:
        super().restore_state(state)
        for name, values in self._get_margin_state().items():
            values[...] = state[name]
        self.refresh_latents()

    def refresh_latents(self) -> None:
        """Recompute the latents from the amounts.

        Checkpoints omit reported amounts' latents, so call this at each one to resume bit for bit.
        """
        for component, margin in self.free_margins.items():
            owners = margin.intervals.household
            amounts = self.chain.amount[component, owners]
            self.chain.latent[component, owners] = self.compute_latents(component, amounts)

    def _get_margin_state(self) -> dict[str, Floats]:
        return {"whitening": self.whitening} | {
            f"margin_{component}_{name}": values
            for component, margin in self.free_margins.items()
            for name, values in margin.get_state().items()
        }

    def _draw_component(self, component: int, *, is_margin_fixed: bool = False) -> None:
        """Draw the margin with the component's amounts integrated out, then draw the amounts."""
        margin, chain = self.free_margins[component], self.chain
        fill_intervals(self._model, self._limits, chain, component, margin.intervals)
        locate_bounds(margin.intervals, margin.knots)
        if margin.is_pinned and not is_margin_fixed:
            margin.update_slopes(self._rng)
        rows = chain.amount[component], chain.latent[component]
        draw_in_intervals(chain.stream, margin.intervals, margin.knots, margin.latents, *rows)

    def _compute_misfit(self) -> float:
        """Return the negative log-likelihood of the external statistics."""
        assert self._external is not None
        scaled = self.whitening @ self._external.compute_residuals(self.chain.amount)
        return float(scaled @ scaled) / 2

    def _try_move(self, move: Callable[[], None], misfit: float) -> float:
        """Use the reversible `move` as a Metropolis proposal under the external likelihood."""
        arrays = [self.chain.amount, self.chain.latent, self.margins.latent]
        arrays += [margin.log_slopes for margin in self.free_margins.values()]
        backups = [values.copy() for values in arrays]
        move()
        if (proposed := self._compute_misfit()) - misfit < self._rng.standard_exponential():
            return proposed
        for values, saved in zip(arrays, backups, strict=True):
            values[...] = saved
        return misfit
