"""Under-reporting and non-response of unknown forms, for the anchored correction.

Under-reporting: with x the log of reported income over that at the rank `p_bar`, the log of true
over reported income is understatement·x² / ((x + 0.15)(1 + x/reach)) for x > 0. It starts smoothly,
grows like a power of income, and levels off at understatement·reach. A `reach` near 1 is much like
LPU.

Non-response: a share `missing_share` of the population is absent, all of it above the respondents'
rank `missing_onset`. Let x be the share of respondents above an income, over that above the onset,
and η be `missing_spread`. Then (x^η − η·x) / (1 − η) of the absent are above that income. Response
falls smoothly from the onset, gently for η near 1. As η nears 0, it becomes truncation.
"""

import numpy as np

from incomeabc.models.compiled_model import MISREPORTING, NONRESPONSE
from incomeabc.models.parts import (
    FRACTION,
    ONSET_PRIOR,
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
from incomeabc.spec.priors import Density

_ONSET_WIDTH = 0.15  # in log income
_NEWTON_STEPS, _MAX_STEP = 11, 8.0
_MIN_SHARE = 1e-40


def _restore_incomes(
    values: Values, reported: Floats, ranks: Floats, quantile: QuantileFunction
) -> Floats:
    start = quantile(values["p_bar"])
    x = np.log(np.maximum(reported / np.where(start > 0, start, np.inf), 1.0))
    growth = x * x / ((x + _ONSET_WIDTH) * (1 + x / values["reach"]))
    return reported * np.exp(values["understatement"] * growth)


FLEXIBLE_MISREPORTING = Mechanism(
    "flexible",
    (
        Parameter("p_bar", MISREPORTING, FRACTION, ONSET_PRIOR, closed=(1.0,)),
        make_spike_parameter(
            "understatement", MISREPORTING + 1, POSITIVE, 0.0, make_lognormal(0.16, 0.7)
        ),
        Parameter("reach", MISREPORTING + 2, POSITIVE, make_lognormal(8.0, 1.2)),
    ),
    form=MechanismMaps(restore=_restore_incomes),
)


def _to_population(values: Values, above: Floats) -> Floats:
    return _compute_share_above(values, above)[0]


def _to_respondents(values: Values, above: Floats) -> Floats:
    """Invert `_to_population` by Newton's method in logs, from full response at the top."""
    target = np.maximum(above, _MIN_SHARE)
    solution = np.minimum(target / (1 - values["missing_share"]), 1.0)
    for _ in range(_NEWTON_STEPS):
        share, rate = _compute_share_above(values, solution)
        step = np.clip(np.log(target / share) * share / rate, -_MAX_STEP, _MAX_STEP)
        solution = np.clip(solution * np.exp(step), _MIN_SHARE, 1.0)
    return solution


def _compute_share_above(values: Values, respondents: Floats) -> tuple[Floats, Floats]:
    """Return the population share above, and its derivative with respect to log `respondents`."""
    missing, spread = values["missing_share"], np.minimum(values["missing_spread"], 0.999)
    x = np.minimum(respondents / (1 - values["missing_onset"]), 1.0)
    power, present, absent = x**spread, (1 - missing) * respondents, missing / (1 - spread)
    return present + absent * (power - spread * x), present + absent * spread * (power - x)


FLEXIBLE_NONRESPONSE = Mechanism(
    "flexible",
    (
        make_spike_parameter(
            "missing_share", NONRESPONSE, FRACTION, 0.0, make_lognormal(0.01, 1.1)
        ),
        Parameter("missing_onset", NONRESPONSE + 1, FRACTION, Density("uniform", 0.5, 0.99)),
        Parameter(
            "missing_spread", NONRESPONSE + 2, FRACTION, Density("beta", 0.6, 0.6), closed=(0.0,)
        ),
    ),
    form=MechanismMaps(to_population=_to_population, to_respondents=_to_respondents),
)
