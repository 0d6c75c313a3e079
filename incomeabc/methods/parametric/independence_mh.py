"""Eckernkemper and Gribisch's (2021) sampler: a normal proposal at the posterior's mode."""

from collections.abc import Sequence

import numpy as np

from incomeabc.data.types import Unit
from incomeabc.diagnostics.diagnostic import make_diagnostic
from incomeabc.errors import UnitError
from incomeabc.measures.summary import Quantity
from incomeabc.methods.common.protocol import Progress, ProgressGenerator, State, create_stage_rng
from incomeabc.methods.common.summaries import MAX_PARETO_K
from incomeabc.methods.parametric.likelihood_selection import LikelihoodSelector
from incomeabc.methods.parametric.mode import build_objective, build_vague_priors, find_mode
from incomeabc.methods.parametric.summary import (
    build_chain_result,
    compute_fit_statistics,
    predict_shares,
)
from incomeabc.models.compiled_model import SAMPLING_PRECISION
from incomeabc.numerics.diagnostics import estimate_mcse, estimate_pareto_k
from incomeabc.results.records import FitResult, TaskOutput
from incomeabc.samplers import independence
from incomeabc.samplers.optimiser import find_maximum
from incomeabc.spec.root import Spec

_PUBLISHED_LENGTHS = 120_000, 1 / 6  # J, and J0 as a share of it


class IndependenceMhEstimator:
    def __init__(self, spec: Spec, unit: Unit) -> None:
        self._selector = LikelihoodSelector(spec, unit)
        self._context = context = self._selector.context
        context.priors = build_vague_priors(context, context.user_priors)
        self._space = context.build_space()
        self._total, self._warm_up = spec.sampler.resolve_iterations(*_PUBLISHED_LENGTHS)
        self._is_published = spec.sampler.proposal == "normal"
        self.task_count = spec.sampler.chains or 1

    def run_task(
        self, index: int, seed: np.random.SeedSequence, checkpoint: State | None
    ) -> ProgressGenerator[TaskOutput]:
        selector, space = self._selector, self._space
        mode = find_mode(selector, space, with_prior=True)
        if not np.isfinite(mode.axes).all() or np.linalg.norm(mode.axes, axis=0).min() < 1e-9:
            raise UnitError("the posterior has no smooth mode to propose from. Use `method: auto`.")
        posterior = selector.build_posterior(space, SAMPLING_PRECISION)
        proposal: independence.Proposal = independence.NormalProposal(mode.position, mode.axes)
        if not self._is_published:
            # The chain's stages are numbered by iteration, so this stage is unused.
            pilot = create_stage_rng(seed, self._total)
            proposal = independence.adapt_mixture(posterior.target, proposal, pilot)
        positions, log_ratios = np.empty((self._total, space.dimension)), np.empty(self._total)
        state = independence.init_chain(posterior.target, proposal, mode.position)
        iteration = moves = 0
        if checkpoint is not None:
            iteration, moves = len(checkpoint["positions"]), int(checkpoint["moves"])
            positions[:iteration] = checkpoint["positions"]
            log_ratios[:iteration] = checkpoint["log_ratios"]
            position = positions[iteration - 1].copy()
            state = independence.IndependenceState(position, float(checkpoint["log_ratio"]))

        def build_checkpoint() -> State:
            trace = {"positions": positions[:iteration], "log_ratios": log_ratios[:iteration]}
            return trace | {"moves": np.array(moves), "log_ratio": np.array(state.log_ratio)}

        while iteration < self._total:
            end = self._warm_up if iteration < self._warm_up else self._total
            size = min(selector.evaluations_per_step, end - iteration)
            block, rng = slice(iteration, iteration + size), create_stage_rng(seed, iteration)
            positions[block], log_ratios[block], state, accepted = independence.run_chain(
                posterior.target, proposal, state, rng, size
            )
            moves += accepted if iteration >= self._warm_up else 0
            iteration += size
            yield Progress(iteration / self._total, build_checkpoint)
        thetas = space.to_thetas(positions[self._warm_up :])
        log_likelihood = build_objective(posterior, with_prior=False)
        optimum = find_maximum(log_likelihood, mode.position[None], mode.axes)
        info = {
            "acceptance": moves / len(thetas),
            "pareto_k": estimate_pareto_k(log_ratios),
            "statistics": compute_fit_statistics(selector, space, optimum.position, True),
            # At the posterior mean, as in the paper's Tables 7 and 8.
            "shares": predict_shares(self._context, thetas.mean(axis=0, keepdims=True)),
        }
        iterations = np.arange(self._warm_up, self._total) + 1
        frame = self._context.build_frame(thetas, iteration=iterations)
        exports = {} if index else self._context.build_exports(thetas)
        return TaskOutput([frame], info, exports=exports)

    def summarize_outputs(self, outputs: Sequence[TaskOutput]) -> FitResult:
        chains = [output.chains[0] for output in outputs]
        errors = []
        for name in [*self._context.free_names, "mean", "gini", "headcount"]:
            if name in chains[0].columns:
                values = np.array([estimate_mcse(chain[name].to_numpy()) for chain in chains])
                errors.append(Quantity(f"nse_{name}", float(np.linalg.norm(values) / len(chains))))
        shapes = [output.info["pareto_k"] for output in outputs]
        shape = max((value for value in shapes if value is not None), default=None)
        proposal = "normal_proposal" if self._is_published else "mixture_proposal"
        failures = []
        if shape is not None and shape > MAX_PARETO_K:
            code = f"parametric.{proposal}_too_narrow"
            failures.append(make_diagnostic(code, pareto_k=shape, max_pareto_k=MAX_PARETO_K))
            proposal = f"narrow_{proposal}"
        failure_code = f"parametric.{proposal}_not_converged"
        return build_chain_result(
            self._selector,
            "independence-mh",
            outputs,
            make_warning=lambda failure: make_diagnostic(failure_code, failure=failure),
            extra=[*errors, Quantity("pareto_k", shape)],
            failures=failures,
        )
