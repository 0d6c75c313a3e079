"""The generalised beta (McDonald and Xu 1995) and its special cases, the GB2 among them.

y = b·(Z/(1 − cZ))^(1/a) with Z ~ Beta(p, q). The latent variable is x = logit Z.
"""

import math

import numpy as np

from incomeabc.models.parts import FRACTION, POSITIVE, DistributionFamily, Parameter, make_lognormal
from incomeabc.numerics.arrays import Floats
from incomeabc.numerics.elementary import exp, log, log1p
from incomeabc.numerics.jit import Record, inlined, inner
from incomeabc.spec.priors import Density

A, B, P, Q, C = range(5)


@inlined
def _find_upper_limit(p: float, q: float, log_tail: float) -> float:
    """Return an x with about exp(−`log_tail`) of the mass above it; −log(1 − Z) is sub-gamma."""
    depth = math.log1p(p / q) + math.sqrt(2.0 * log_tail * p / (q * (p + q))) + log_tail / q
    return depth + math.log(-math.expm1(-depth))


@inner
def configure_model(model: Record) -> bool:
    a, p, q, c = model.theta[A], model.theta[P], model.theta[Q], model.theta[C]
    model.location, model.scale = math.log(model.theta[B]), 1.0 / a
    if c < 1.0:
        model.bound = math.log1p(-c)
    else:
        model.tail_index = a * q
    model.p, model.q = p, q
    model.log_norm = math.lgamma(p) + math.lgamma(q) - math.lgamma(p + q)
    model.centre = math.log((p + 0.5) / (q + 0.5))
    model.width = 2.0 * math.sqrt(1.0 / (p + 0.5) + 1.0 / (q + 0.5))
    model.min_latent = -_find_upper_limit(q, p, model.max_logit)
    model.max_latent = _find_upper_limit(p, q, model.max_logit)
    return 1e-4 < p < 1e7 and 1e-4 < q < 1e7


@inlined
def _count_term_pairs(p: float, q: float, digits: float) -> int:
    """Return the number of term pairs that the continued fraction needs in the worst case."""
    nats, min_shape = digits * math.log(10.0), min(p, q)
    asymptotic = nats / (4.0 * math.sqrt((min_shape + 1.0) / (p + q + 2.0)))
    pair_count = min(asymptotic, nats * nats / (14.0 * (min_shape + 1.0)) + 2.0)
    return int(pair_count + 0.4 * digits * min_shape**0.37)


@inner
def evaluate_latent(
    model: Record, x: Floats, logit: Floats, log_density: Floats, derivative: Floats
) -> None:
    """Evaluate the incomplete beta's continued fraction by backward recurrence at all of `x`."""
    p, q, log_norm = model.p, model.q, model.log_norm
    switch = math.log((p + 1.0) / (q + 1.0))
    for i in range(x.size):
        small = exp(-abs(x[i]))
        # Z left of `switch`, and −(1 − Z) right of it: each side sums its nearer tail.
        near = (small if (x[i] < 0.0) == (x[i] < switch) else 1.0) / (1.0 + small)
        derivative[i] = near if x[i] < switch else -near
        log_density[i] = (p if x[i] < 0.0 else -q) * x[i] - (p + q) * log1p(small) - log_norm
        logit[i] = 1.0
    for m in range(_count_term_pairs(p, q, model.digits), -1, -1):
        left_odd, left_even = _compute_terms(p, q, m)
        right_odd, right_even = _compute_terms(q, p, m)
        for i in range(x.size):
            left, near = derivative[i] > 0.0, abs(derivative[i])
            odd = near * (left_odd if left else right_odd)
            even = near * (left_even if left else right_even)
            logit[i] = 1.0 + odd * logit[i] / (logit[i] + even)
    for i in range(x.size):
        left, near = derivative[i] > 0.0, abs(derivative[i])
        log_tail = log_density[i] - log((p if left else q) * logit[i])
        tail_logit = log_tail - log(1.0 - exp(log_tail))
        logit[i] = tail_logit if left else -tail_logit
        derivative[i] = p - (p + q) * near if left else (p + q) * near - q


@inlined
def _compute_terms(p: float, q: float, m: int) -> tuple[float, float]:
    """Return the continued fraction's coefficients 2m + 1 and 2m + 2, divided by z."""
    middle = p + 2.0 * m + 1.0
    shared = 1.0 / (middle * (p + 2.0 * m) * (middle + 1.0))
    odd = -(p + m) * (p + q + m) * (middle + 1.0) * shared
    return odd, (m + 1.0) * (q - m - 1.0) * (p + 2.0 * m) * shared


def sample_incomes(rng: np.random.Generator, theta: Floats, size: int) -> Floats:
    a, b, p, q, c = theta[:5]
    top, bottom = rng.standard_gamma(p, size), rng.standard_gamma(q, size)
    return b * (top / (bottom if c == 1 else bottom + (1 - c) * top)) ** (1 / a)


def _build_family(name: str, fixed: dict[int, float], **medians: float) -> DistributionFamily:
    """Build a special case. `medians` centres its default priors on fits to real incomes."""

    def build_shape(
        letter: str, slot: int, median: float, log_sd: float, *aliases: str
    ) -> Parameter:
        prior = make_lognormal(medians.get(letter, median), log_sd)
        return Parameter(letter, slot, POSITIVE, prior, aliases=aliases)

    scale = make_lognormal(medians.get("b", 1.0), 1.5)
    parameters = (
        build_shape("a", A, 2.5, 0.7, "alpha"),
        Parameter("b", B, POSITIVE, scale, currency="amount", aliases=("beta",)),
        build_shape("p", P, 1.2, 1.0),
        build_shape("q", Q, 1.2, 1.0),
        Parameter("c", C, FRACTION, Density("beta", 1.0, 0.5), closed=FRACTION),
    )
    free = tuple(parameter for parameter in parameters if parameter.slot not in fixed)
    return DistributionFamily(name, free, configure_model, evaluate_latent, sample_incomes, fixed)


GB2 = _build_family("gb2", {C: 1.0})
SINGH_MADDALA = _build_family("singh-maddala", {C: 1.0, P: 1.0})
DAGUM = _build_family("dagum", {C: 1.0, Q: 1.0})
BETA2 = _build_family("beta2", {C: 1.0, A: 1.0}, p=4.0, q=4.0)
FISK = _build_family("fisk", {C: 1.0, P: 1.0, Q: 1.0})
GB = _build_family("gb", {})
GB1 = _build_family("gb1", {C: 0.0}, a=1.0, b=10.0, p=3.0, q=20.0)
