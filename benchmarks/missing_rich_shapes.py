"""Fit the anchored correction's prior on shapes, and write methods/anchored/shapes.json.

Usage: `python benchmarks/missing_rich_shapes.py`

Surveys and tax registers each give a mixture component, with equal weight per country. A
component's covariance is a weighted sum of its empirical covariance, the pooled covariance and a
Matérn kernel for unobserved variation. The weights are chosen by leave-one-country-out
cross-validation.
"""

import json
from collections import Counter
from dataclasses import asdict
from functools import cache
from pathlib import Path

import numpy as np
from real_shapes import LOGITS, EmpiricalShape, load_register_shapes, load_survey_shapes
from scipy.optimize import minimize
from scipy.special import expit

from incomeabc.methods.anchored import shapes
from incomeabc.methods.anchored.shapes import ShapePrior

KNOTS = np.r_[np.arange(-2.0, 5.1, 0.5), 5.75, 6.5, 7.5, 8.5, 10.0, 12.0]
RANK = 14
TAX_WEIGHT = 0.35
CELL_SD, SIZE_SD = 0.02, 0.35
# Sampling noise in the files and SIZE_SD both inflate the variance, so the basis is shrunk.
BASIS_SHRINKAGE = 0.75
# Surveys understate the upper tail, so their mean state is raised above the logit TAIL_SHIFT_START.
TAIL_SHIFT, TAIL_SHIFT_START = 0.12, 2.75
# A consumption survey's shape is less like a population's incomes than an income survey's is.
CONSUMPTION_WEIGHT = 0.25
_EDGES = np.r_[KNOTS[0] - 0.25, (KNOTS[1:] + KNOTS[:-1]) / 2, KNOTS[-1] + 1]
_TAIL_START = 3.5
_NOISE = 1 / (100_000 * np.diff(expit(_EDGES))) + CELL_SD**2  # as a large survey sees a shape


@cache
def load_training_shapes() -> list[EmpiricalShape]:
    return load_survey_shapes() + load_register_shapes()


def compute_state(shape: EmpiricalShape) -> np.ndarray:
    increments = np.diff(np.interp(_EDGES, LOGITS, shape.population.log_income))
    return np.log(np.maximum(increments / np.diff(_EDGES), 0.02))


class ShapeTrainingSet:
    def __init__(self, excluded_countries: frozenset[str] = frozenset()):
        included = [
            shape for shape in load_training_shapes() if shape.country not in excluded_countries
        ]
        waves = Counter((shape.country, shape.kind) for shape in included)
        self.states = np.array([compute_state(shape) for shape in included])
        self.country = np.array([shape.country for shape in included])
        self.is_tax = np.array([shape.kind == "tax" for shape in included])
        self.weight = np.array(
            [
                (CONSUMPTION_WEIGHT if s.kind == "consumption" else 1) / waves[s.country, s.kind]
                for s in included
            ]
        )

    def compute_moments(self, mask: np.ndarray):
        """Return each component's mean and covariance, and the pooled covariance, over the shapes
        in `mask`.
        """
        parts = [self._normalize_weights(mask & (self.is_tax == tax)) for tax in (False, True)]
        pooled = (1 - TAX_WEIGHT) * parts[0] + TAX_WEIGHT * parts[1]
        covariances = [np.cov(self.states.T, aweights=w, bias=True) for w in (*parts, pooled)]
        return np.array(parts) @ self.states, np.array(covariances[:2]), covariances[2]

    def fit_prior(self) -> ShapePrior:
        hyperparameters = self._tune_hyperparameters()
        means, component_covariances, pooled_covariance = self.compute_moments(
            np.ones(self.country.size, dtype=bool)
        )
        eigenvalues, eigenvectors = np.linalg.eigh(
            _combine_covariances(hyperparameters, component_covariances, pooled_covariance)
        )
        basis = BASIS_SHRINKAGE * (eigenvectors * np.sqrt(eigenvalues)[:, None])[:, :, -RANK:]
        means[0] += TAIL_SHIFT * expit(2 * (KNOTS - TAIL_SHIFT_START))
        weight = np.array([1 - TAX_WEIGHT, TAX_WEIGHT])
        return ShapePrior(KNOTS, weight, means, basis, CELL_SD, SIZE_SD)

    def _normalize_weights(self, mask: np.ndarray) -> np.ndarray:
        return self.weight * mask / (self.weight @ mask)

    def _tune_hyperparameters(self) -> np.ndarray:
        countries = np.unique(self.country)
        folds = [self.compute_moments(self.country != country) for country in countries]
        means, covariances, pooled = (np.array(part) for part in zip(*folds, strict=True))
        fold, component = np.searchsorted(countries, self.country), self.is_tax.astype(int)
        residuals = (self.states - means[fold, component]) / np.sqrt(_NOISE)
        weight = (1 - TAX_WEIGHT) * self._normalize_weights(~self.is_tax)
        weight += TAX_WEIGHT * self._normalize_weights(self.is_tax)

        def compute_loss(hyperparameters: np.ndarray) -> float:
            relative = _combine_covariances(
                hyperparameters, covariances, pooled[:, None]
            ) / np.sqrt(np.outer(_NOISE, _NOISE))
            eigenvalues, eigenvectors = (part[fold, component] for part in np.linalg.eigh(relative))
            # The survey's noise is not in these states, so its expected square is added.
            squares = np.einsum("nk,nkj->nj", residuals, eigenvectors) ** 2 + 1
            return weight @ (squares / (eigenvalues + 1) + np.log1p(eigenvalues)).sum(axis=1) / 2

        start = np.log([0.7, 0.1, 0.08, 0.15, 0.5, 0.2, 1.5, 0.5])
        return minimize(compute_loss, start, method="L-BFGS-B", options={"ftol": 1e-5}).x


def _combine_covariances(
    hyperparameters: np.ndarray, covariances: np.ndarray, pooled: np.ndarray
) -> np.ndarray:
    component_weight, pooled_weight, survey_sd, tax_sd, bottom_sd, level_sd, length, tail_rate = (
        np.exp(hyperparameters)
    )
    # Slopes change more slowly in the tail, where distributions are nearly Pareto.
    positions = KNOTS - (1 - tail_rate) * np.logaddexp(0, KNOTS - _TAIL_START)
    distance = np.abs(positions[:, None] - positions) * 3**0.5 / length
    matern = (1 + distance) * np.exp(-distance)
    # Registers differ most at the bottom, where they count different people.
    bottom = bottom_sd * expit(-3 * KNOTS)
    level = level_sd * expit(2 * KNOTS)
    tax = (tax_sd**2 + np.outer(bottom, bottom)) * matern + np.outer(level, level)
    return (
        component_weight * covariances
        + pooled_weight * pooled
        + np.array([survey_sd**2 * matern, tax])
    )


def main() -> None:
    rounded = {
        k: np.round(v, 4).tolist() for k, v in asdict(ShapeTrainingSet().fit_prior()).items()
    }
    path = Path(shapes.__file__).with_name("shapes.json")
    path.write_text(json.dumps(rounded, separators=(",", ":")) + "\n")
    print(f"Wrote {path}")


if __name__ == "__main__":
    main()
