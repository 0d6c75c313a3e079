"""Right truncation (Silva 2023, section 3.2): nobody above the population's rank `t` responds."""

import math

import numpy as np
from scipy.special import expit

from incomeabc.models.compiled_model import NONRESPONSE
from incomeabc.models.parts import (
    FRACTION,
    Mechanism,
    MechanismMaps,
    make_spike_parameter,
)
from incomeabc.numerics.arrays import Floats
from incomeabc.numerics.elementary import log, logit
from incomeabc.numerics.jit import Record, inner
from incomeabc.spec.priors import Density

T = NONRESPONSE


@inner
def configure_model(model: Record) -> bool:
    t = model.theta[T]
    model.response_rate = t
    for k in range(model.kink_count):
        inverse_odds = t * math.exp(-model.kink[k]) - (1.0 - t)
        model.reported_kink[k] = -math.log(inverse_odds) if inverse_odds > 0.0 else math.inf
    return logit(t) > model.onset


@inner
def to_population(model: Record, odds: Floats, logits: Floats) -> None:
    t = model.theta[T]
    for i in range(odds.size):
        logits[i] = log(t * odds[i] / (1.0 + (1.0 - t) * odds[i]))


def compute_response(model: Record, logits: Floats, incomes: Floats) -> Floats:
    return 1.0 * (expit(logits) <= model.theta[T])


TRUNCATION = Mechanism(
    "truncation",
    (make_spike_parameter("t", T, FRACTION, 1.0, Density("beta", 25.0, 0.5)),),
    configure_model,
    to_population=to_population,
    response=compute_response,
    form=MechanismMaps(
        to_population=lambda values, above: 1 - values["t"] + values["t"] * above,
        to_respondents=lambda values, above: np.maximum(above - (1 - values["t"]), 0) / values["t"],
    ),
)
