"""Maximisation of a likelihood or posterior without starting values, including narrow modes.

A mechanism's kink can fit a local irregularity anywhere in the data. So the posterior is maximised
from kinks spread over their prior's range, with each combination of spikes. Every non-negligible
mode gives a Laplace approximation for the sampler's proposal.
"""

import math
from collections.abc import Mapping, Sequence
from itertools import islice, product

import numpy as np
from scipy import special

from incomeabc.errors import UnitError
from incomeabc.measures.integrals import RequiredIntegrals
from incomeabc.methods.common.model_context import ModelContext
from incomeabc.methods.parametric.likelihood_selection import LikelihoodSelector
from incomeabc.models import priors
from incomeabc.models.compiled_model import (
    RESULT_PRECISION,
    SAMPLING_PRECISION,
    SIMULATION_PRECISION,
)
from incomeabc.models.integration import compute_integrals
from incomeabc.models.likelihoods.posterior import Posterior
from incomeabc.models.space import ParameterSpace
from incomeabc.numerics.arrays import Floats
from incomeabc.numerics.hooks import evaluate_target
from incomeabc.samplers.mixture import NormalComponents
from incomeabc.samplers.optimiser import Objective, Optimum, find_maximum, maximize_multistart
from incomeabc.spec.priors import Density, Prior

_VAGUE_SD = 100.0  # of a log parameter, as in Eckernkemper and Gribisch (2021)
_CANDIDATE_COUNT, _START_COUNT = 48, 3
# A mechanism's kinks give the likelihood many local maxima.
_MECHANISM_MULTIPLIER = 6
_STARTS_PER_KINK = 12  # starting positions for each kink
_TAIL_PROBABILITY = 1e-6  # the prior probability of a kink beyond the outermost start
_MAX_PATTERNS, _MAX_MODES = 8, 6
_MAX_LOG_MASS_GAP = 10.0  # in log mass, below the highest mode


def build_vague_priors(context: ModelContext, overrides: Mapping[str, Prior]) -> dict[str, Prior]:
    """Return `overrides`, and a nearly flat prior for every other free parameter."""
    vague = {}
    for name, prior in _build_default_slabs(context).items():
        if isinstance(prior, Density):
            lower, upper = context.model.find_parameter(name).domain
            kind = "lognormal" if lower == 0 else "normal"
            centre = prior.first if prior.kind == kind else 0.0
            flat = Density("beta", 1.0, 1.0) if upper == 1 else Density(kind, centre, _VAGUE_SD)
            slab = priors.remove_spikes(context.priors)[name]
            # A kink is restricted to its prior's support.
            if context.model.find_parameter(name).is_kink and isinstance(slab, Density):
                flat = Density("uniform", max(slab.support[0], lower), min(slab.support[1], upper))
            prior = flat
        vague[name] = prior
    return vague | dict(overrides)


def build_objective(posterior: Posterior, with_prior: bool) -> Objective:
    def evaluate_objective(positions: Floats) -> Floats:
        log_prior, log_likelihood = evaluate_target(posterior.target, positions)
        return log_likelihood + log_prior if with_prior else log_likelihood

    return evaluate_objective


def find_mode(selector: LikelihoodSelector, space: ParameterSpace, with_prior: bool) -> Optimum:
    """Maximise from the best of many starting points, which do not depend on the seed."""
    if selector.differentiable is not selector:
        initial = find_mode(selector.differentiable, space, with_prior)
        posterior = selector.build_posterior(space, SAMPLING_PRECISION)
        return _search_randomly(build_objective(posterior, with_prior), initial)
    has_extra_parameters = len(space.names) > len(selector.context.model.family.parameters)
    multiplier = _MECHANISM_MULTIPLIER if has_extra_parameters else 1
    approximate = build_objective(selector.build_posterior(space, SAMPLING_PRECISION), with_prior)
    for size in (_CANDIDATE_COUNT * multiplier, 20 * _CANDIDATE_COUNT * multiplier):
        candidates = sample_start_points(selector.context, space, size)
        values = approximate(candidates)
        if np.isfinite(values).sum() >= _START_COUNT:
            break
    if not np.isfinite(values).any():
        raise UnitError(
            "the data are impossible under every starting point. Check that the fixed values and "
            "the family allow them."
        )
    starts = candidates[np.argsort(-values)[: _START_COUNT * multiplier]]
    initial = find_maximum(approximate, starts, tolerance=1e-3)
    exact = build_objective(selector.build_posterior(space, RESULT_PRECISION), with_prior)
    optimum = find_maximum(exact, initial.position[None], initial.axes)
    return optimum if np.isfinite(optimum.value) else initial._replace(converged=False)


def _search_randomly(objective_function: Objective, initial: Optimum) -> Optimum:
    """Run a derivative-free random search of shrinking radius, keeping the axes of `initial`."""
    rng, best = np.random.default_rng(0), initial.position
    for radius in np.geomspace(2.0, 0.05, 25):
        steps = radius * rng.standard_normal((40, best.size)) @ initial.axes.T
        candidates = np.vstack([best, best + steps])
        values = objective_function(candidates)
        best = candidates[values.argmax()]
    if not np.isfinite(values.max()):
        raise UnitError(
            "some records lie above any likely truncation point. Use `likelihood: gaussian`."
        )
    return initial._replace(position=best, value=values.max())


def _build_default_slabs(context: ModelContext) -> dict[str, Prior]:
    """Return the fixed values, and for other parameters the default priors without spikes."""
    fixed = {name: prior for name, prior in context.user_priors.items() if isinstance(prior, float)}
    defaults = priors.fill_default_priors(context.model, fixed, context.median, context.b_unit)
    return priors.remove_spikes(defaults)


def sample_start_points(context: ModelContext, space: ParameterSpace, size: int) -> Floats:
    """Sample points from the default priors and the spec's, scaled to the data's median."""
    points, rng = [], np.random.default_rng(0)
    defaults = _build_default_slabs(context)
    user_slabs = defaults | priors.remove_spikes(context.user_priors)
    for slab_priors in (defaults,) if user_slabs == defaults else (defaults, user_slabs):
        source = context.build_space(custom_priors=slab_priors)
        positions = source.sample_prior(rng, size)[0]
        values = source.to_values(positions)
        if context.scale.name in source.names:
            compiled = context.model.compile_model(SIMULATION_PRECISION)
            thetas = source.to_thetas(positions)
            integrals = compute_integrals(compiled, thetas, RequiredIntegrals((0.5,)), None, True)
            ratio = context.median / np.clip(integrals.quantile[0.5], 1e-100, 1e100)
            column = values[:, source.names.index(context.scale.name)]
            is_log = context.scale.currency == "log"
            column[:] = column + np.log(ratio) if is_log else column * ratio
        gates = np.zeros((size, space.dimension - len(space.names)))
        points.append(space.to_positions(np.hstack([values, gates]))[:, : len(space.names)])
    return np.vstack(points)


def sample_around_mode(
    selector: LikelihoodSelector, space: ParameterSpace, rng: np.random.Generator, size: int
) -> Floats:
    """Sample the normal approximation to a smooth posterior, within its constraints."""
    mode = find_mode(selector, space, with_prior=True)
    draws = mode.position + rng.standard_normal((size, space.dimension)) @ mode.axes.T
    posterior = selector.build_posterior(space, SAMPLING_PRECISION)
    log_density = build_objective(posterior, with_prior=True)
    draws[~np.isfinite(log_density(draws))] = mode.position
    return draws


def search_modes(posterior: Posterior, particles: Floats, candidates: Floats) -> NormalComponents:
    """Find modes, starting from the best of `particles` and the best of `candidates`.

    Each pattern of spikes is searched separately, with the gates of `models/space.py` fixed.
    """
    space, log_density = posterior.space, build_objective(posterior, with_prior=True)
    free_count = len(space.names)
    starts = _build_starts(posterior, particles[log_density(particles).argmax(), :free_count])
    modes = []
    patterns = product((False, True), repeat=space.dimension - free_count)
    for on_spike in islice(patterns, _MAX_PATTERNS):
        gates, gate_sd, probability = _compute_gate_moments(space.gate_cuts, on_spike)

        def evaluate_with_gates(positions: Floats, gates: Floats = gates) -> Floats:
            return log_density(np.hstack([positions, np.tile(gates, (len(positions), 1))]))

        points = np.vstack([starts, candidates[evaluate_with_gates(candidates).argmax()]])
        for mode in maximize_multistart(
            evaluate_with_gates, points, tolerance=0.05, max_steps=25, max_objective_gap=15.0
        ):
            mass = _estimate_log_mass(mode) + 0.5 * gates @ gates + np.log(probability).sum()
            root = np.diag(np.r_[np.zeros(free_count), gate_sd])
            root[:free_count, :free_count] = mode.axes
            modes.append((mass, np.r_[mode.position, gates], root @ root.T))
    modes.sort(key=lambda mode: -mode[0])
    selected: list[tuple[float, Floats, Floats]] = []
    for mass, centre, scale in modes:
        is_distinct = all((centre - c) @ np.linalg.solve(s, centre - c) > 4 for _, c, s in selected)
        if is_distinct and mass > modes[0][0] - _MAX_LOG_MASS_GAP and len(selected) < _MAX_MODES:
            selected.append((mass, centre, scale + 1e-10 * np.diag(scale.diagonal())))
    if not selected:
        return NormalComponents.make_empty(space.dimension)
    masses, centres, scales = map(np.array, zip(*selected, strict=True))
    return NormalComponents(special.softmax(masses), centres, scales)


def _build_starts(posterior: Posterior, best: Floats) -> Floats:
    space, starts = posterior.space, [best]
    for i, name in enumerate(space.names):
        if space.model.find_parameter(name).is_kink:
            low, high = space.compute_coordinate_range(i, _TAIL_PROBABILITY)
            for position in np.linspace(max(low, -3.5), min(high, 4.5), _STARTS_PER_KINK):
                starts.append(np.r_[best[:i], position, best[i + 1 :]])
    return np.array(starts)


def _compute_gate_moments(cuts: Floats, on_spike: Sequence[bool]) -> tuple[Floats, Floats, Floats]:
    """Return the mean, sd and probability of each gate on the `on_spike` side of its cut."""
    side = np.where(on_spike, -1.0, 1.0)
    probability = special.ndtr(-side * cuts)
    mean = side * np.exp(-0.5 * cuts**2) / math.sqrt(2 * math.pi) / probability
    return mean, np.sqrt(1 + cuts * mean - mean**2), probability


def _estimate_log_mass(mode: Optimum) -> float:
    """Return Laplace's approximation to the log mass of `mode`, up to a constant."""
    return mode.value + float(np.linalg.slogdet(mode.axes)[1])
