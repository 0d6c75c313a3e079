"""The generalised gamma and its special cases: y = b·G^(1/a) with G ~ Gamma(p), and x = log G."""

import math

import numpy as np

from incomeabc.models.parts import POSITIVE, DistributionFamily, Parameter, make_lognormal
from incomeabc.numerics.arrays import Floats
from incomeabc.numerics.jit import Record, inlined, inner

A, B, P = range(3)


@inner
def configure_model(model: Record) -> bool:
    p, max_logit = model.theta[P], model.max_logit
    model.location, model.scale = math.log(model.theta[B]), 1.0 / model.theta[A]
    model.p, model.log_norm = p, math.lgamma(p)
    model.centre, model.width = math.log(p + 0.5), 2.0 / math.sqrt(p + 0.5)
    model.min_latent = math.log(p) - math.sqrt(2.0 * max_logit / p) - max_logit / p
    model.max_latent = math.log(p + math.sqrt(2.0 * max_logit * p) + max_logit)
    return 1e-4 < p < 1e6


@inlined
def _compute_lower_ratio(p: float, g: float, tolerance: float) -> float:
    term = total = 1.0 / p
    n = 1.0
    while term > tolerance * total:
        term *= g / (p + n)
        total += term
        n += 1.0
    return total


@inlined
def _compute_upper_ratio(p: float, g: float, tolerance: float) -> float:
    """Return the upper tail over the density, by Legendre's continued fraction (Lentz's method)."""
    b = g + 1.0 - p
    c, d = 1e300, 1.0 / b
    total, change, n = d, 2.0, 1.0
    while abs(change - 1.0) > tolerance and n < 1e4:
        a = n * (p - n)
        b += 2.0
        c, d = b + a / c, 1.0 / (b + a * d)
        change = c * d
        total *= change
        n += 1.0
    return total


@inner
def evaluate_latent(
    model: Record, x: Floats, logit: Floats, log_density: Floats, derivative: Floats
) -> None:
    p, tolerance = model.p, 10.0**-model.digits
    for i in range(x.size):
        g = math.exp(min(x[i], 700.0))
        log_density[i], derivative[i] = p * x[i] - g - model.log_norm, p - g
        left = g < p + 1.0
        ratio = (
            _compute_lower_ratio(p, g, tolerance) if left else _compute_upper_ratio(p, g, tolerance)
        )
        log_tail = log_density[i] + math.log(ratio)
        tail_logit = log_tail - math.log(1.0 - math.exp(log_tail))
        logit[i] = tail_logit if left else -tail_logit


def sample_incomes(rng: np.random.Generator, theta: Floats, size: int) -> Floats:
    return theta[B] * rng.standard_gamma(theta[P], size) ** (1 / theta[A])


def _build_family(
    name: str, fixed: dict[int, float], a: float, b: float, b_log_sd: float
) -> DistributionFamily:
    parameters = (
        Parameter("a", A, POSITIVE, make_lognormal(a, 0.8), aliases=("alpha",)),
        Parameter(
            "b", B, POSITIVE, make_lognormal(b, b_log_sd), currency="amount", aliases=("beta",)
        ),
        Parameter("p", P, POSITIVE, make_lognormal(3.0, 1.3)),
    )
    free = tuple(parameter for parameter in parameters if parameter.slot not in fixed)
    return DistributionFamily(name, free, configure_model, evaluate_latent, sample_incomes, fixed)


# Near the lognormal, the generalised gamma's b falls far below any income.
GENERALIZED_GAMMA = _build_family("generalized-gamma", {}, 0.7, 0.05, 6.0)
GAMMA = _build_family("gamma", {A: 1.0}, 1.0, 0.4, 1.5)
WEIBULL = _build_family("weibull", {P: 1.0}, 1.5, 1.3, 1.5)
