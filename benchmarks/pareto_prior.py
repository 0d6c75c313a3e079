"""Derives the weak prior on a Pareto tail's α, WEAK_PRIOR in `methods/pareto_tail/prior.py`.

    python benchmarks/pareto_prior.py

Each real shape gives the α of a Pareto II on its top tenth, by Pickands's (1975) estimator. The
prior is the gamma whose central 90% is theirs, with its variance doubled. Surveys and tax data
count equally, and so do the countries within each. Every other country is held out, for
`pareto_threshold.py`.
"""

from collections import Counter

import numpy as np
from real_shapes import EmpiricalShape, load_register_shapes, load_survey_shapes, load_wid_shapes
from scipy import optimize, stats

INTERVAL_PROBABILITIES = np.array([0.05, 0.95])


def split_shapes(held_out: bool) -> list[list[EmpiricalShape]]:
    """Return the survey shapes and the tax shapes of alternate countries in alphabetical order."""
    kinds = load_survey_shapes(), load_register_shapes() + load_wid_shapes()
    tax_countries = {shape.country for shape in kinds[1]}
    others = {shape.country for shape in kinds[0]} - tax_countries
    chosen = {*sorted(tax_countries)[held_out::2], *sorted(others)[held_out::2]}
    return [[shape for shape in shapes if shape.country in chosen] for shapes in kinds]


def estimate_inverse_alpha(shape: EmpiricalShape) -> float:
    low, middle, high = shape.population.quantile(1 - 0.1 / np.array([1, 4, 16]))
    return float(np.log((high - middle) / (middle - low)) / np.log(4))


def main() -> None:
    inverses, weights = [], []
    for shapes in split_shapes(held_out=False):
        counts = Counter(shape.country for shape in shapes)
        inverses += map(estimate_inverse_alpha, shapes)
        weights += [1 / counts[shape.country] / len(counts) for shape in shapes]
        print(f"{len(shapes)} shapes of {len(counts)} countries")
    high, low = 1 / np.quantile(
        inverses, INTERVAL_PROBABILITIES, weights=weights, method="inverted_cdf"
    )
    shape = optimize.brentq(
        lambda k: np.divide(*stats.gamma.ppf(INTERVAL_PROBABILITIES, k)) - low / high, 0.5, 100
    )
    print(f"alpha: 90% from {low:.2f} to {high:.2f}, the least {1 / max(inverses):.2f}")
    rate = stats.gamma.ppf(INTERVAL_PROBABILITIES[0], shape) / low
    print(f"prior: shape {shape / 2:.1f}, rate {rate / 2:.2f}")


if __name__ == "__main__":
    main()
