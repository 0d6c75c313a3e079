"""`gibbs` and `auto`: draws of the threshold and the tail, and the measures of each."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import polars as pl

from incomeabc.data.types import Unit
from incomeabc.distributions.spliced import (
    add_errors,
    compute_bulk_covariance,
    compute_measures,
    splice_tail,
)
from incomeabc.methods.common.protocol import Progress, ProgressGenerator, State, create_stage_rng
from incomeabc.methods.pareto_tail.context import ParetoContext
from incomeabc.methods.pareto_tail.external_posterior import (
    ExternalTailProposal,
    ParetoExternalLikelihood,
)
from incomeabc.methods.pareto_tail.gibbs import Proposal, run_gibbs, run_joint_moves, to_point
from incomeabc.methods.pareto_tail.grid import ThresholdGrid, build_adaptive_grid
from incomeabc.methods.pareto_tail.posterior import Point
from incomeabc.methods.pareto_tail.summary import (
    GAPS_KEY,
    GIVEN_BULK,
    compute_parameters,
    fit_variants,
    run_short_chain,
    sample_parameters,
    summarize_sampler_outputs,
)
from incomeabc.numerics.arrays import Floats
from incomeabc.results.records import FitResult, TaskOutput
from incomeabc.spec.root import Spec

_PUBLISHED_J, _PUBLISHED_WARM_UP = 5500, 500
_DRAWS_PER_ESS = 10  # `auto`'s draws are nearly independent and cheap
_PILOT_DRAWS = 200
_HISTOGRAM_BINS = 96
_START, _MEASURING, _VARIANTS, _FIRST_BLOCK = range(4)  # stages, each with its own generator


def resolve_lengths(spec: Spec) -> tuple[int, int]:
    sampler = spec.sampler
    total = _PUBLISHED_J
    if sampler.method == "auto":
        total = _DRAWS_PER_ESS * max(sampler.ess, 1000) + _PUBLISHED_WARM_UP
    return sampler.resolve_iterations(total, _PUBLISHED_WARM_UP / total)


class ParetoSamplingEstimator:
    def __init__(self, spec: Spec, unit: Unit) -> None:
        self._context = ParetoContext(spec, unit)
        self._total, self._warm_up = resolve_lengths(spec)
        is_gibbs = spec.sampler.method == "gibbs"
        self._move: Callable[..., Floats] = run_gibbs if is_gibbs else run_joint_moves
        self._block_size = 500 if is_gibbs else 50_000
        self.task_count = spec.sampler.chains or 1

    def run_task(
        self, index: int, seed: np.random.SeedSequence, checkpoint: State | None
    ) -> ProgressGenerator[TaskOutput]:
        context = self._context
        # The grids depend only on the data, so a resumed chain rebuilds the same ones.
        grid = build_adaptive_grid(context.build_records(), context.form)
        proposal, external = self._adapt_to_external(grid) if context.has_external else (grid, None)
        start = np.column_stack(proposal.draw_points(1, create_stage_rng(seed, _START)))
        blocks = [start if checkpoint is None else checkpoint["visited"]]

        def build_checkpoint() -> State:
            return {"visited": np.vstack(blocks)}

        for iteration in range(len(blocks[0]) - 1, self._total, self._block_size):
            yield Progress(iteration / self._total, build_checkpoint)
            rng = create_stage_rng(seed, _FIRST_BLOCK + iteration // self._block_size)
            size = min(self._block_size, self._total - iteration)
            blocks.append(self._move(proposal, to_point(blocks[-1][-1], proposal), size, rng))
        yield Progress(1.0, build_checkpoint)
        rng = create_stage_rng(seed, _MEASURING)
        draws = sample_parameters(context, proposal, np.vstack(blocks)[1 + self._warm_up :], rng)
        chain, gaps = self._build_chain(draws, external, rng)
        if index:
            return TaskOutput([chain])
        info = {"threshold": _build_threshold_histogram(proposal), GAPS_KEY: gaps}
        variants = fit_variants(context, grid, create_stage_rng(seed, _VARIANTS))
        return TaskOutput([chain], info, variants)

    def summarize_outputs(self, outputs: Sequence[TaskOutput]) -> FitResult:
        return summarize_sampler_outputs(self._context, outputs)

    def _adapt_to_external(
        self, grid: ThresholdGrid
    ) -> tuple[ExternalTailProposal, ParetoExternalLikelihood]:
        """Adapt twice, since external data shift the threshold and hence the bulk's error."""
        context, rng = self._context, np.random.default_rng(0)  # all chains must share one target

        def fit_proposal(pilot: Proposal) -> tuple[ExternalTailProposal, ParetoExternalLikelihood]:
            pilot_draws = run_short_chain(context, pilot, rng, _PILOT_DRAWS)
            external = ParetoExternalLikelihood(context, pilot_draws)

            def compute_log_likelihood(point: Point, alpha: Floats) -> Floats:
                draws = compute_parameters(context, grid.posterior, point, alpha)
                return external.log_likelihood(draws)

            return ExternalTailProposal(grid, compute_log_likelihood), external

        return fit_proposal(fit_proposal(grid)[0])

    def _build_chain(
        self,
        draws: dict[str, Floats],
        external: ParetoExternalLikelihood | None,
        rng: np.random.Generator,
    ) -> tuple[pl.DataFrame, dict[str, Any]]:
        context, gaps = self._context, dict[str, Any]()
        if "beta" in draws:
            draws["h_minus_beta"] = (draws["h"] - draws["beta"]) / draws["beta"].mean()
        values = compute_measures(context.sample, draws, context.measures, context.line)
        parts = splice_tail(context.sample, draws).decompose_gini()
        gini = parts.pop("gini")
        if external:
            values, gaps = external.add_bulk_errors(values, draws, rng)
        elif context.adds_bulk_error:
            covariance = compute_bulk_covariance(
                context.data, draws, context.measures, context.line
            )
            values = add_errors(values, covariance, rng)
        if context.adds_bulk_error:
            parts[GIVEN_BULK] = gini
        iteration = np.arange(self._warm_up, self._total) + 1
        return pl.DataFrame({"iteration": iteration} | draws | values | parts), gaps


def _build_threshold_histogram(grid: Proposal) -> dict[str, Any] | None:
    """Return the threshold's posterior and prior histograms over the prior's range."""
    if grid.threshold_mass.size == 1:
        return None
    edges = np.linspace(grid.edges[0], grid.edges[-1], _HISTOGRAM_BINS + 1)
    below = np.interp(edges, grid.edges, np.append(0.0, np.cumsum(grid.threshold_mass)))
    prior = grid.posterior.form.compute_prior_mass(edges)
    columns = {"h": (edges[:-1] + edges[1:]) / 2, "probability": np.diff(below)}
    return {k: v.tolist() for k, v in (columns | {"prior": prior / prior.sum()}).items()}
