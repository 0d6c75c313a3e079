"""The member of a family nearest to a distribution, and its variation over the draws.

Distance is by the likelihood of the positive incomes, so for a survey this is the standard weighted
fit. Each draw moves the parameters by one Newton step, so their intervals reflect the design.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit

from incomeabc.data.types import Microdata
from incomeabc.distributions.draws import DistributionDraws
from incomeabc.methods.common.model_spec import describe_model
from incomeabc.models import priors
from incomeabc.models.compiled_model import RESULT_PRECISION
from incomeabc.models.likelihoods.micro import build_micro_likelihood, compute_log_densities
from incomeabc.models.likelihoods.posterior import Posterior
from incomeabc.models.parametric import Model
from incomeabc.models.space import ParameterSpace
from incomeabc.numerics.arrays import Floats
from incomeabc.numerics.hooks import evaluate_target
from incomeabc.samplers.optimiser import Objective, Optimum, compute_derivatives, find_maximum
from incomeabc.spec.priors import Prior

_POINT_COUNT = 200  # of the quadrature over ranks
_CANDIDATE_COUNT, _START_COUNT = 60, 2
_STRIDE = 0.01  # of the scores' differences, in standard errors
_SIZE_BOUNDS = (5.0, 1e7)  # on the sample size implied by the draws' variance


@dataclass(frozen=True)
class NearestFamily:
    point: dict[str, float]  # by parameter, the fixed ones included
    draws: dict[str, Floats]  # one per draw; no columns where the peak is at the family's edge
    log_evidence: float  # Laplace's; comparable between families fitted to the same draws
    details: dict[str, Any]  # for a result's `details`: the model and its priors


def fit_nearest_family(
    centre: DistributionDraws,
    draws: DistributionDraws,
    model: Model,
    spec_priors: Mapping[str, Prior],
    b_unit: float,
    rng: np.random.Generator,
) -> NearestFamily | None:
    """Fit the family, or return None if no member fits, as when positive incomes are all equal.

    The point fit is to the median of `centre`, which may be one distribution or `draws`. `model`
    names the family and has no mechanism; `spec_priors` have no spike.
    """
    median = float(np.median(_compute_positive_quantiles(centre, np.array([0.5]))))
    user_priors = priors.validate_priors(model, spec_priors)
    all_priors = priors.fill_default_priors(model, user_priors, median, b_unit)
    space, size = ParameterSpace(model, all_priors, b_unit), _estimate_sample_size(centre, draws)
    max_logit = math.log(size) + 1
    ranks = expit(np.linspace(-max_logit, max_logit, _POINT_COUNT))
    weights = ranks * (1 - ranks) * size / (ranks @ (1 - ranks))
    incomes = np.median(_compute_positive_quantiles(centre, ranks), axis=0)
    if not 0 < incomes[0] < incomes[-1]:
        return None
    points = Microdata(np.maximum.accumulate(incomes), weights)
    posterior = Posterior(space, RESULT_PRECISION, build_micro_likelihood(points))

    def evaluate_log_prior(positions: Floats) -> Floats:
        return evaluate_target(posterior.target, positions)[0]

    def evaluate_objective(positions: Floats) -> Floats:
        prior, log_likelihood = evaluate_target(posterior.target, positions)
        return prior + log_likelihood * size / points.effective_size

    best = Optimum(np.empty(0), 0.0, np.empty((0, 0)), converged=True)
    if space.dimension:
        starts = _sample_starts(space, model, median, b_unit)
        best_starts = starts[np.argsort(-evaluate_objective(starts))[:_START_COUNT]]
        best = find_maximum(evaluate_objective, best_starts, tolerance=1e-4)
    if not np.isfinite(peak := evaluate_objective(best.position[None])[0]):
        return None
    columns = {}
    if (scores := _compute_scores(space, best, incomes)) is not None:
        # Along the optimum's axes the Hessian is the identity, so a gradient is a Newton step.
        logs = np.log(_compute_positive_quantiles(draws, ranks))
        gradients = np.array(
            [np.interp(logs, np.log(incomes), axis_scores) @ weights for axis_scores in scores]
        ).T
        prior_gradients = _sample_prior_gradients(evaluate_log_prior, best, len(draws), rng)
        gradients += prior_gradients - scores @ weights
        thetas = space.to_thetas(best.position + gradients @ best.axes.T)
        columns = {p.name: thetas[:, p.slot] for p in model.parameters}
    theta = space.to_thetas(best.position[None])[0]
    return NearestFamily(
        {p.name: float(theta[p.slot]) for p in model.parameters},
        columns,
        float(peak + np.linalg.slogdet(math.sqrt(2 * math.pi) * best.axes)[1]),
        describe_model(model, all_priors, b_unit),
    )


def _sample_prior_gradients(
    log_prior: Objective, best: Optimum, count: int, rng: np.random.Generator
) -> Floats:
    """Sample gradients that give weakly identified directions the prior's variance."""
    curvature = compute_derivatives(log_prior, best.position[None], best.axes[None])[1][0]
    eigenvalues, eigenvectors = np.linalg.eigh(curvature)
    root = eigenvectors * np.sqrt(np.clip(eigenvalues, 0.0, 1.0))
    return rng.standard_normal((count, eigenvalues.size)) @ root.T


def _compute_positive_quantiles(draws: DistributionDraws, ranks: Floats) -> Floats:
    start = draws.cdf(np.zeros(1))
    return np.maximum(draws.quantile(start + (1 - start) * ranks), 1e-300)


def _estimate_sample_size(centre: DistributionDraws, draws: DistributionDraws) -> float:
    """Return the size of a simple random sample whose positive incomes' ranks vary like `draws`."""
    incomes = np.median(_compute_positive_quantiles(centre, np.arange(1, 20) / 20), axis=0)
    below = draws.cdf(np.r_[0.0, incomes])
    ranks = (below[:, 1:] - below[:, :1]) / np.maximum(1 - below[:, :1], 1e-300)
    mean = ranks.mean(axis=0)
    return float(np.clip(mean @ (1 - mean) / max(ranks.var(axis=0).sum(), 1e-300), *_SIZE_BOUNDS))


def _sample_starts(space: ParameterSpace, model: Model, median: float, b_unit: float) -> Floats:
    """Sample from the priors, and from the defaults in case the priors are far from the data."""
    rng = np.random.default_rng(0)
    defaults = priors.fill_default_priors(model, {}, median, b_unit)
    default_space = ParameterSpace(model, defaults, b_unit)
    values = default_space.to_values(default_space.sample_prior(rng, _CANDIDATE_COUNT)[0])
    free = values[:, [default_space.names.index(name) for name in space.names]]
    return np.vstack([space.sample_prior(rng, _CANDIDATE_COUNT)[0], space.to_positions(free)])


def compute_density_scores(
    model: Model, thetas: Floats, steps: Floats | float, incomes: Floats, top_code: float = math.inf
) -> Floats | None:
    """Return central differences of the log density, as incomes × axes, or None if not finite.

    `thetas` are the forward points along each axis and then the backward ones, at `steps`.
    """
    if not model.is_feasible(thetas).all():
        return None
    distributions = map(model.bind_parameters, thetas)
    terms = np.array([compute_log_densities(item, incomes, top_code) for item in distributions])
    if not np.isfinite(terms).all():
        return None
    forward, backward = np.split(terms, 2)
    return (forward - backward).T / (2 * steps)


def _compute_scores(space: ParameterSpace, best: Optimum, incomes: Floats) -> Floats | None:
    """Return a row per axis, of the derivative along it of each income's log density."""
    if not (space.dimension and best.converged):
        return None
    offsets = _STRIDE * best.axes.T
    thetas = space.to_thetas(best.position + np.vstack([offsets, -offsets]))
    scores = compute_density_scores(space.model, thetas, _STRIDE, incomes)
    return None if scores is None else scores.T
