"""Generalised Pareto replacing (Silva 2023, section 3.1).

The family describes reported incomes. Above the rank `p_bar`, true incomes follow a generalised
Pareto that starts at the family's quantile there, with scale `gpd_sigma` and shape `gpd_zeta`.
The rich under-report, so a reported income above that Pareto's quantile is left unchanged.
"""

import math

import numpy as np
from scipy.special import exprel

from incomeabc.models.compiled_model import MISREPORTING, add_kink, compute_quantile
from incomeabc.models.parts import (
    FRACTION,
    POSITIVE,
    Mechanism,
    MechanismMaps,
    Parameter,
    QuantileFunction,
    Values,
    make_lognormal,
    make_spike_parameter,
)
from incomeabc.numerics.arrays import Floats
from incomeabc.numerics.elementary import logit, softplus
from incomeabc.numerics.jit import Record, inlined, inner
from incomeabc.spec.priors import Density

P_BAR, SIGMA, ZETA = range(MISREPORTING, MISREPORTING + 3)
_CHECK_COUNT = 40  # points above p_bar at which the Pareto is compared with the family
_MAX_CROSSINGS = 6


@inlined
def _pareto_quantile(model: Record, point: float) -> float:
    """Return the generalised Pareto quantile at the population logit `point`, above `p_bar`."""
    depth, zeta = math.log(1.0 - model.theta[P_BAR]) + softplus(point), model.theta[ZETA]
    growth = math.expm1(min(zeta * depth, 700.0)) / zeta if zeta else depth
    return model.threshold + model.theta[SIGMA] * growth


@inner
def _is_pareto_higher(model: Record, point: float) -> bool:
    return _pareto_quantile(model, point) > compute_quantile(model, point)


@inner
def configure_model(model: Record) -> bool:
    if model.theta[P_BAR] == 1.0:
        return True
    start = logit(model.theta[P_BAR])
    model.threshold = compute_quantile(model, start)
    add_kink(model, start)
    # True incomes have a kink wherever the two curves cross.
    left = start + 1e-4
    is_higher = _is_pareto_higher(model, left)
    for check in range(1, _CHECK_COUNT + 1):
        right = start + 0.02 * check * check
        if _is_pareto_higher(model, right) != is_higher and model.kink_count <= _MAX_CROSSINGS:
            low, high = left, right
            for _ in range(30):
                middle = 0.5 * (low + high)
                is_same = _is_pareto_higher(model, middle) == is_higher
                low, high = (middle, high) if is_same else (low, middle)
            add_kink(model, low)
            is_higher = not is_higher
        left = right
    return model.theta[ZETA] * model.min_tail_index < 1.0


@inner
def replace_incomes(model: Record, logits: Floats, incomes: Floats) -> None:
    if model.theta[P_BAR] == 1.0:
        return
    start = logit(model.theta[P_BAR])
    for i in range(incomes.size):
        if logits[i] > start:
            incomes[i] = max(incomes[i], _pareto_quantile(model, logits[i]))


def _to_true(values: Values, reported: Floats, ranks: Floats, quantile: QuantileFunction) -> Floats:
    top, above = np.maximum(1 - values["p_bar"], 1e-15), np.maximum(1 - ranks, 1e-12)
    depth = np.log(np.maximum(top / above, 1.0))
    growth = values["gpd_sigma"] * depth * exprel(values["gpd_zeta"] * depth)
    return np.where(depth > 0, np.maximum(reported, quantile(values["p_bar"]) + growth), reported)


PARETO_REPLACING = Mechanism(
    "pareto-replacing",
    (
        make_spike_parameter("p_bar", P_BAR, FRACTION, 1.0, Density("beta", 19.0, 1.0)),
        Parameter(
            "gpd_sigma",
            SIGMA,
            POSITIVE,
            make_lognormal(1.2, 0.6),
            currency="amount",
            aliases=("sigma",),
        ),
        Parameter(
            "gpd_zeta", ZETA, POSITIVE, Density("beta", 5.0, 8.0), closed=(0.0,), aliases=("zeta",)
        ),
    ),
    configure_model,
    replace=replace_incomes,
    form=MechanismMaps(replace=_to_true),
    caveat_code="parametric.pareto_replacing_unidentified",
)
