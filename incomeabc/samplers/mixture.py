"""A mixture of Student t distributions fitted to particles: a proposal with several modes."""

import math
from typing import NamedTuple

import numpy as np

from incomeabc.numerics.arrays import Floats, Ints
from incomeabc.numerics.diagnostics import compute_kish_ess
from incomeabc.samplers.weights import compute_covariance, log_sum_exp

STUDENT_DOF = 10.0
_POINTS_PER_DIMENSION = 12  # that each component needs
_MIN_WEIGHT = 0.02  # so that a low-mass mode is still proposed
_EXTRA_SHARE = 0.15  # the weight of components that the caller adds


class NormalComponents(NamedTuple):
    weight: Floats
    centre: Floats
    scale: Floats

    @staticmethod
    def make_empty(dimension: int) -> NormalComponents:
        scale = np.zeros((0, dimension, dimension))
        return NormalComponents(np.zeros(0), np.zeros((0, dimension)), scale)


class ProposalMixture(NamedTuple):
    weight: Floats
    log_peak: Floats  # of each weighted component at its centre
    centre: Floats
    root: Floats  # Cholesky factors of the scale matrices
    inverse_root: Floats

    def draw_points(self, rng: np.random.Generator, size: int) -> Floats:
        component = rng.choice(self.weight.size, size, p=self.weight)
        noise = rng.standard_normal((size, self.centre.shape[1]))
        noise /= np.sqrt(rng.chisquare(STUDENT_DOF, size) / STUDENT_DOF)[:, None]
        return self.centre[component] + np.einsum("nij,nj->ni", self.root[component], noise)

    def log_density(self, positions: Floats) -> Floats:
        power = (STUDENT_DOF + self.centre.shape[1]) / 2
        squares = _compute_distances(positions, self.centre, self.inverse_root)
        return log_sum_exp(self.log_peak[:, None] - power * np.log1p(squares / STUDENT_DOF))


def _compute_distances(positions: Floats, centres: Floats, inverse_roots: Floats) -> Floats:
    """Return squared Mahalanobis distances, with a row per component."""
    whitened = (positions - centres[:, None]) @ inverse_roots.transpose(0, 2, 1)
    return np.einsum("cni,cni->cn", whitened, whitened)


def fit_mixture(
    positions: Floats,
    weights: Floats,
    strata: Ints,
    rng: np.random.Generator,
    *,
    max_components: int = 3,
    rounds: int = 5,
    extra: NormalComponents | None = None,
) -> ProposalMixture:
    """Fit up to `max_components` to each of `strata` by EM, and append the components `extra`."""
    overall = compute_covariance(positions, weights)
    parts = [] if extra is None else [extra._replace(weight=_EXTRA_SHARE * extra.weight)]
    for stratum in np.unique(strata[weights > 0]):
        inside = (strata == stratum) & (weights > 0)
        mass = weights[inside].sum()
        fitted = _fit_normals(
            positions[inside], weights[inside] / mass, overall, rng, max_components, rounds
        )
        parts.append(fitted._replace(weight=mass * fitted.weight))
    weight, centre, scale = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
    weight = np.maximum(weight, _MIN_WEIGHT)
    weight /= weight.sum()
    root = np.linalg.cholesky(scale)
    dimension = positions.shape[1]
    log_peak = (
        np.log(weight)
        - np.log(root.diagonal(axis1=1, axis2=2)).sum(axis=1)
        + math.lgamma((STUDENT_DOF + dimension) / 2)
        - math.lgamma(STUDENT_DOF / 2)
        - dimension / 2 * math.log(STUDENT_DOF * math.pi)
    )
    return ProposalMixture(weight, log_peak, centre, root, np.linalg.inv(root))


def _fit_normals(
    points: Floats,
    weights: Floats,
    overall: Floats,
    rng: np.random.Generator,
    max_components: int,
    rounds: int,
) -> NormalComponents:
    size, dimension = compute_kish_ess(weights), points.shape[1]
    count = int(np.clip(size // (_POINTS_PER_DIMENSION * dimension), 1, max_components))
    # Shrink the covariance of a stratum with few particles towards the overall one.
    shrinkage = 1 / (1 + (size / dimension) ** 2)
    pooled = (1 - shrinkage) * compute_covariance(points, weights) + shrinkage * overall
    if count == 1:
        return NormalComponents(np.ones(1), (weights @ points)[None], pooled[None])
    shares, scales = np.ones(count) / count, np.repeat(pooled[None], count, axis=0)
    centres = points[rng.choice(len(points), count, replace=False, p=weights)]
    for _ in range(rounds):
        roots = np.linalg.cholesky(scales)
        log_peaks = np.log(shares) - np.log(roots.diagonal(axis1=1, axis2=2)).sum(axis=1)
        squares = _compute_distances(points, centres, np.linalg.inv(roots))
        log_joint = log_peaks[:, None] - 0.5 * squares
        memberships = np.exp(log_joint - log_sum_exp(log_joint)) * weights + 1e-300
        shares = memberships.sum(axis=1)
        centres = memberships @ points / shares[:, None]
        centred = points - centres[:, None]
        scatter = size * (centred.transpose(0, 2, 1) * memberships[:, None, :]) @ centred
        scales = (scatter + 2 * pooled) / (size * shares + 2)[:, None, None]
    return NormalComponents(shares, centres, scales)
