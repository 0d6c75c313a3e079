"""Top-coding: incomes above a known value are reported as that value."""

import math

import numpy as np

from incomeabc.models.compiled_model import MISREPORTING, add_kink, compute_logit
from incomeabc.models.parts import (
    POSITIVE,
    Mechanism,
    MechanismMaps,
    Parameter,
    QuantileFunction,
    Values,
)
from incomeabc.numerics.arrays import Floats
from incomeabc.numerics.jit import Record, inner

TOP_CODE = MISREPORTING


@inner
def configure_model(model: Record) -> bool:
    model.top_code = model.theta[TOP_CODE]
    kink = compute_logit(model, model.top_code)
    if not math.isnan(kink):
        add_kink(model, kink)
    return True


@inner
def report_incomes(model: Record, logits: Floats, incomes: Floats) -> None:
    top_code = model.top_code
    for i in range(incomes.size):
        incomes[i] = incomes[i] if incomes[i] < top_code else top_code


def _to_reported(values: Values, true: Floats, ranks: Floats, quantile: QuantileFunction) -> Floats:
    return np.minimum(true, values["top_code"])


def _to_true(values: Values, reported: Floats, ranks: Floats, quantile: QuantileFunction) -> Floats:
    """Return `reported` unchanged: incomes above the top code cannot be recovered."""
    return reported


TOP_CODING = Mechanism(
    "top-coding",
    (Parameter("top_code", TOP_CODE, POSITIVE, math.nan, currency="amount"),),
    configure_model,
    report=report_incomes,
    form=MechanismMaps(report=_to_reported, restore=_to_true),
)
