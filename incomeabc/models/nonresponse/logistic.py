"""Non-response that is logistic in log income, and its estimation from regional response rates
(Korinek, Mistiaen and Ravallion 2007).

The log odds of responding are gamma0 − gamma1·log(y / reference_income).
"""

from typing import NamedTuple

import numpy as np
from scipy import special
lazy from scipy.optimize import least_squares

from incomeabc.errors import UnitError
from incomeabc.models.compiled_model import NONRESPONSE
from incomeabc.models.nonresponse.reweighting import (
    RESPONSE,
    fill_grid,
    tabulate_response,
    to_population,
)
from incomeabc.models.parts import (
    POSITIVE,
    REAL,
    Mechanism,
    MechanismMaps,
    Parameter,
    QuantileFunction,
    Values,
    make_lognormal,
)
from incomeabc.numerics.arrays import Floats, Ints
from incomeabc.numerics.elementary import expit, log
from incomeabc.numerics.jit import Record, inner
from incomeabc.spec.priors import Density, Spike

GAMMA0, GAMMA1, REFERENCE = range(NONRESPONSE, NONRESPONSE + 3)
_MIN_INCOME = 0.01  # relative to the reference income; lower incomes are clamped to it
_MIN_REGIONS = 4
_MIN_RECORD_INCOME = 0.01  # of the geometric mean


@inner
def configure_model(model: Record) -> bool:
    level, slope, reference = model.theta[GAMMA0], model.theta[GAMMA1], model.theta[REFERENCE]
    response = model.work[RESPONSE]
    for i in range(fill_grid(model, 0.0)):
        response[i] = expit(level - slope * log(response[i] / reference))
    return tabulate_response(model)


def _evaluate_logistic(level: Floats, slope: Floats, relative_incomes: Floats) -> Floats:
    return special.expit(level - slope * np.log(relative_incomes))


def compute_response(model: Record, logits: Floats, incomes: Floats) -> Floats:
    level, slope, reference = model.theta[GAMMA0 : REFERENCE + 1]
    return _evaluate_logistic(level, slope, incomes / reference)


def _compute_probability(
    values: Values, true: Floats, ranks: Floats, quantile: QuantileFunction
) -> Floats:
    relative = np.maximum(true / values["reference_income"], _MIN_INCOME)
    return _evaluate_logistic(values["gamma0"], values["gamma1"], relative)


LOGISTIC = Mechanism(
    "logistic",
    (
        Parameter("gamma0", GAMMA0, REAL, Density("normal", 1.5, 0.8)),
        Parameter("gamma1", GAMMA1, REAL, Spike(0.0, 0.5, make_lognormal(0.6, 0.7)), neutral=0.0),
        Parameter("reference_income", REFERENCE, POSITIVE, 1.0, currency="amount"),
    ),
    configure_model,
    to_population=to_population,
    response=compute_response,
    form=MechanismMaps(response=_compute_probability),
    caveat_code="parametric.logistic_nonresponse_unidentified",
)


class ResponseEstimate(NamedTuple):
    """Logistic coefficients, at the reference income that makes them uncorrelated."""

    gamma0: float
    gamma0_sd: float
    gamma1: float
    gamma1_sd: float
    reference_income: float


def estimate_response(
    income: Floats, weight: Floats, region: Ints, rates: Floats
) -> ResponseEstimate:
    """Fit P(y) so that each region's respondents, weighted by 1/P(y), sum to its sample size.

    Each residual is weighted by the inverse of that size, to which its variance is proportional.
    """
    if rates.size < _MIN_REGIONS:
        raise UnitError(
            f"regional response rates need at least {_MIN_REGIONS} regions, not {rates.size}."
        )
    positive = income > 0
    centre = float(np.average(np.log(income[positive]), weights=weight[positive]))
    # Clamp non-positive incomes, as the inverse of the mechanism does.
    log_income = np.log(np.where(positive, income, _MIN_RECORD_INCOME * np.exp(centre))) - centre
    share = weight / np.bincount(region, weight)[region]
    size = np.sqrt(np.bincount(region) / rates)

    def compute_residuals(gamma: Floats) -> Floats:
        sampled = np.bincount(region, share * (1 + np.exp(gamma[1] * log_income - gamma[0])))
        return size * (sampled * rates - 1)

    overall = np.clip(np.average(rates, weights=size**2), 0.01, 0.99)
    result = least_squares(compute_residuals, [np.log(overall / (1 - overall)), 0.0])
    information = result.jac.T @ result.jac
    if not result.success or np.linalg.cond(information) > 1e10 or result.cost == 0:
        raise UnitError(
            "the regional response rates do not identify how response depends on income: the "
            "regions' incomes or rates are too alike. Give `priors.gamma1` instead."
        )
    # The small-sample factor is the variance of Student's t.
    dof = rates.size - 2
    covariance = np.linalg.inv(information) * 2 * result.cost / max(dof - 2, 1)
    shift = covariance[0, 1] / covariance[1, 1]
    return ResponseEstimate(
        float(result.x[0] - shift * result.x[1]),
        float(np.sqrt(covariance[0, 0] - shift * covariance[0, 1])),
        float(result.x[1]),
        float(np.sqrt(covariance[1, 1])),
        float(np.exp(centre + shift)),
    )
