"""Income-proportional non-response (Silva 2023, section 3.2).

Above the population's rank `t`, the probability of responding falls as y^(−gamma1). The paper's γ0
follows from continuity, and its constant rate α cancels.
"""

import numpy as np

from incomeabc.models.compiled_model import NONRESPONSE, add_kink
from incomeabc.models.nonresponse.reweighting import (
    RESPONSE,
    fill_grid,
    tabulate_response,
    to_population,
)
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
from incomeabc.numerics.elementary import exp, log, logit
from incomeabc.numerics.jit import Record, inner
from incomeabc.spec.priors import Density

T, GAMMA1 = NONRESPONSE, NONRESPONSE + 1


@inner
def configure_model(model: Record) -> bool:
    model.response.count = 0
    elasticity = model.theta[GAMMA1]
    if elasticity == 0.0 or model.theta[T] == 1.0:
        return True
    start = logit(model.theta[T])
    size = fill_grid(model, start)
    response = model.work[RESPONSE]
    threshold = model.response_threshold = response[size // 2]
    for i in range(size):
        response[i] = exp(-elasticity * log(response[i] / threshold)) if 2 * i > size else 1.0
    # Respondents' quantiles bend sharply at t, so it is a kink too.
    add_kink(model, start)
    return tabulate_response(model)


def compute_response(model: Record, logits: Floats, incomes: Floats) -> Floats:
    if not model.response.count:
        return np.ones_like(incomes)
    return np.maximum(incomes / model.response_threshold, 1.0) ** -model.theta[GAMMA1]


def _compute_probability(
    values: Values, true: Floats, ranks: Floats, quantile: QuantileFunction
) -> Floats:
    start = quantile(values["t"])
    return np.maximum(true / np.where(start > 0, start, np.inf), 1.0) ** -values["gamma1"]


INCOME_PROPORTIONAL = Mechanism(
    "income-proportional",
    (
        Parameter(
            "t", T, FRACTION, Density("beta", 9.0, 1.5), closed=(1.0,), neutral=1.0, is_kink=True
        ),
        make_spike_parameter("gamma1", GAMMA1, POSITIVE, 0.0, make_lognormal(0.7, 0.8)),
    ),
    configure_model,
    to_population=to_population,
    response=compute_response,
    form=MechanismMaps(response=_compute_probability),
)
