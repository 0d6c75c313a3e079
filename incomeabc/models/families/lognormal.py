"""The lognormal, and the double Pareto-lognormal (Reed and Jorgensen 2004).

log y = mu + sigma·N for a standard normal N. The dPLN adds E₁/alpha − E₂/beta for exponentials E,
so `alpha` is the upper tail's index and `beta` the lower's. The latent is x = (log y − mu)/sigma.
"""

import math

import numpy as np

from incomeabc.models.parts import POSITIVE, REAL, DistributionFamily, Parameter, make_lognormal
from incomeabc.numerics.arrays import Floats
from incomeabc.numerics.jit import Record, inlined, inner
from incomeabc.spec.priors import Density

MU, SIGMA, ALPHA, BETA = range(4)
_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


@inlined
def _standard_log_pdf(x: float) -> float:
    return -0.5 * x * x - _LOG_ROOT_TWO_PI


@inner
def _compute_log_mills(x: float) -> float:
    """Return the log of the normal upper tail probability divided by the density at `x`."""
    if x < 25.0:
        return math.log(0.5 * math.erfc(x * math.sqrt(0.5))) - _standard_log_pdf(x)
    fraction = x
    for n in range(8, 0, -1):
        fraction = x + n / fraction
    return -math.log(fraction)


@inner
def configure_model(model: Record) -> bool:
    model.location, model.scale = model.theta[MU], model.theta[SIGMA]
    model.centre, model.width = 0.0, 3.0
    model.max_latent = math.sqrt(2.0 * model.max_logit)
    model.min_latent = -model.max_latent
    return True


@inner
def evaluate_latent(
    model: Record, x: Floats, logit: Floats, log_density: Floats, derivative: Floats
) -> None:
    for i in range(x.size):
        log_density[i], derivative[i] = _standard_log_pdf(x[i]), -x[i]
        log_tail = log_density[i] + _compute_log_mills(abs(x[i]))
        logit[i] = math.copysign(math.log1p(-math.exp(log_tail)) - log_tail, x[i])


def sample_incomes(rng: np.random.Generator, theta: Floats, size: int) -> Floats:
    return rng.lognormal(theta[MU], theta[SIGMA], size)


_PARAMETERS = (
    Parameter("mu", MU, REAL, Density("normal", 0.0, 1.5), currency="log"),
    Parameter("sigma", SIGMA, POSITIVE, make_lognormal(0.6, 0.8)),
)
LOGNORMAL = DistributionFamily(
    "lognormal", _PARAMETERS, configure_model, evaluate_latent, sample_incomes
)


@inner
def configure_dpln(model: Record) -> bool:
    sigma = model.theta[SIGMA]
    model.location, model.scale, model.tail_index = model.theta[MU], sigma, model.theta[ALPHA]
    model.p, model.q = model.theta[BETA] * sigma, model.theta[ALPHA] * sigma
    model.centre, model.width = 0.0, 2.0
    model.min_latent = -math.sqrt(2.0 * model.max_logit) - model.max_logit / model.p
    model.max_latent = math.sqrt(2.0 * model.max_logit) + model.max_logit / model.q
    return 1e-3 < model.p < 1e6 and 1e-3 < model.q < 1e6


@inner
def evaluate_dpln_latent(
    model: Record, x: Floats, logit: Floats, log_density: Floats, derivative: Floats
) -> None:
    for i in range(x.size):
        # Reflect, so that the upper tail is approximately the smaller one.
        right = x[i] > 0.0
        z = abs(x[i])
        near, far = (model.q, model.p) if right else (model.p, model.q)
        # Each term is the normal density times a Mills ratio, here relative to the largest.
        normal = _compute_log_mills(z)
        outward, inward = _compute_log_mills(near - z), _compute_log_mills(far + z)
        unit = max(normal, outward)
        log_unit = unit + _standard_log_pdf(z)
        if z - near > 5.0:
            log_unit = near * (0.5 * near - z) + math.log1p(-0.5 * math.erfc((z - near) / 2**0.5))
        outward, inward = math.exp(outward - unit), math.exp(inward - unit)
        tail = math.exp(normal - unit) + (far * outward - near * inward) / (near + far)
        log_tail = log_unit + math.log(tail)
        tail_logit = math.log1p(-math.exp(log_tail)) - log_tail
        slope = (far * inward - near * outward) / (outward + inward)
        log_density[i] = log_unit + math.log(near * far / (near + far) * (outward + inward))
        logit[i], derivative[i] = (tail_logit, slope) if right else (-tail_logit, -slope)


def sample_dpln(rng: np.random.Generator, theta: Floats, size: int) -> Floats:
    up, down = rng.standard_exponential((2, size))
    return sample_incomes(rng, theta, size) * np.exp(up / theta[ALPHA] - down / theta[BETA])


DPLN = DistributionFamily(
    "dpln",
    (
        *_PARAMETERS,
        Parameter("alpha", ALPHA, POSITIVE, make_lognormal(3.0, 0.8)),
        Parameter("beta", BETA, POSITIVE, make_lognormal(3.0, 1.0)),
    ),
    configure_dpln,
    evaluate_dpln_latent,
    sample_dpln,
)
