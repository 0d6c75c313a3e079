"""Linear progressive under-reporting (Silva 2023, section 3.1).

Above the population's rank `p_bar`, a fraction `delta` of each further unit goes unreported.
"""

import numpy as np

from incomeabc.models.compiled_model import MISREPORTING, add_kink, compute_quantile
from incomeabc.models.parts import (
    FRACTION,
    ONSET_PRIOR,
    Mechanism,
    MechanismMaps,
    Parameter,
    QuantileFunction,
    Values,
    make_spike_parameter,
)
from incomeabc.numerics.arrays import Floats
from incomeabc.numerics.elementary import logit
from incomeabc.numerics.jit import Record, inner
from incomeabc.spec.priors import Density

P_BAR, DELTA = MISREPORTING, MISREPORTING + 1


@inner
def configure_model(model: Record) -> bool:
    if model.theta[DELTA] > 0.0 and model.theta[P_BAR] < 1.0:
        model.onset = logit(model.theta[P_BAR])
        model.threshold = compute_quantile(model, model.onset)
        add_kink(model, model.onset)
    else:
        model.threshold = 1e308
    return model.theta[DELTA] < 1.0


@inner
def report_incomes(model: Record, logits: Floats, incomes: Floats) -> None:
    threshold, delta = model.threshold, model.theta[DELTA]
    for i in range(incomes.size):
        excess = incomes[i] - threshold
        incomes[i] -= delta * excess if excess > 0.0 else 0.0


def _to_reported(values: Values, true: Floats, ranks: Floats, quantile: QuantileFunction) -> Floats:
    return true - values["delta"] * np.maximum(true - quantile(values["p_bar"]), 0.0)


def _to_true(values: Values, reported: Floats, ranks: Floats, quantile: QuantileFunction) -> Floats:
    odds = values["delta"] / (1 - values["delta"])
    return reported + odds * np.maximum(reported - quantile(values["p_bar"]), 0.0)


LPU = Mechanism(
    "lpu",
    (
        Parameter("p_bar", P_BAR, FRACTION, ONSET_PRIOR, closed=(1.0,), neutral=1.0, is_kink=True),
        make_spike_parameter("delta", DELTA, FRACTION, 0.0, Density("beta", 1.5, 5.0)),
    ),
    configure_model,
    report=report_incomes,
    form=MechanismMaps(report=_to_reported, restore=_to_true),
)
