"""The hooks of users' families and mechanisms. They call back into Python."""

import math

from incomeabc.models.compiled_model import add_kink, compute_logit, fill_family_incomes
from incomeabc.models.nonresponse.reweighting import LOGIT, RESPONSE, fill_grid, tabulate_response
from incomeabc.numerics import hermite
from incomeabc.numerics.arrays import Floats
from incomeabc.numerics.elementary import log, logit, softplus
from incomeabc.numerics.hooks import call_back
from incomeabc.numerics.jit import Record, inner

FAMILY, MISREPORTING, NONRESPONSE = range(3)  # indices into `callback` and `kink_slot`
KNOTS = 160
_MIN_SLOPE = 1e-14
_CHECK_COUNT = 200  # ranks at which reported income must rise


@inner
def set_family(model: Record) -> bool:
    """Tabulate the latent, log income, from the plugin's values at and around each knot."""
    logits, value, curve = model.work[0][: 3 * KNOTS], model.work[1][: 3 * KNOTS], model.quantile
    if not call_back(model.callback[FAMILY], model.theta[:], logits, value):
        return False
    model.location, model.scale, curve.count = 0.0, 1.0, KNOTS
    for j in range(KNOTS):
        i = 3 * j + 1
        before, after = logits[i] - logits[i - 1], logits[i + 1] - logits[i]
        left, right = (value[i] - value[i - 1]) / before, (value[i + 1] - value[i]) / after
        curve.knot[j], curve.value[j] = logits[i], value[i]
        curve.slope[j] = max((left * after + right * before) / (before + after), _MIN_SLOPE)
        curve.curvature[j] = 2.0 * (right - left) / (before + after)
    hermite.fit_quintic(curve)
    for j in range(KNOTS - 1):
        # At a kink or gap in the family a piece may flatten, which would make the density spike.
        width = curve.knot[j + 1] - curve.knot[j]
        chord = max((curve.value[j + 1] - curve.value[j]) / width, _MIN_SLOPE)
        min_slope = 0.5 * min(chord, curve.slope[j], curve.slope[j + 1])
        for k in range(1, 8):
            if hermite.evaluate_slope(curve, j, width * k / 8) < min_slope:
                curve.slope[j] = chord
                curve.curvature[j] = curve.cubic[j] = curve.quartic[j] = curve.quintic[j] = 0.0
    model.tail_index = 1.0 / curve.slope[KNOTS - 1]
    return True


@inner
def evaluate_latent(
    model: Record, x: Floats, logits: Floats, log_density: Floats, derivative: Floats
) -> None:
    """Invert the table by Newton's method. `derivative` is not set: only tabulation reads it."""
    curve, j = model.quantile, 0
    for i in range(x.size):
        while j > 0 and x[i] < curve.value[j]:
            j -= 1
        while j < KNOTS - 1 and x[i] >= curve.value[j + 1]:
            j += 1
        slope = curve.slope[j]
        t = (x[i] - curve.value[j]) / slope
        if j < KNOTS - 1 and t > 0.0:
            width = curve.knot[j + 1] - curve.knot[j]
            t = width * (x[i] - curve.value[j]) / (curve.value[j + 1] - curve.value[j])
            for _ in range(4):
                slope = hermite.evaluate_slope(curve, j, t)
                rise = hermite.evaluate_increment(curve, j, t)
                t = min(max(t + (x[i] - curve.value[j] - rise) / slope, 0.0), width)
        logits[i] = curve.knot[j] + t
        log_density[i] = logits[i] - 2.0 * softplus(logits[i]) - log(slope)


@inner
def _register_kink(model: Record, slot: int) -> float:
    """Add the kink that the parameter in `slot` locates, and return its logit, or 0 if none."""
    if slot == 0:
        return 0.0
    kink = logit(model.theta[slot]) if slot > 0 else compute_logit(model, model.theta[-slot])
    if not abs(kink) < 30.0:
        return 0.0
    add_kink(model, kink)
    return kink


@inner
def set_misreporting(model: Record) -> bool:
    _register_kink(model, model.kink_slot[MISREPORTING])
    logits, incomes = model.work[0][:_CHECK_COUNT], model.work[1][:_CHECK_COUNT]
    for i in range(_CHECK_COUNT):
        logits[i] = 2.0 * math.sinh(5.4 * (i / (_CHECK_COUNT - 1) - 0.5))
    fill_family_incomes(model, logits, incomes)
    report_incomes(model, logits, incomes)
    is_increasing = incomes[0] > 0.0
    for i in range(_CHECK_COUNT - 1):
        is_increasing &= incomes[i] < incomes[i + 1] < math.inf
    return is_increasing


@inner
def report_incomes(model: Record, logits: Floats, incomes: Floats) -> None:
    call_back(model.callback[MISREPORTING], model.theta[:], logits, incomes)


@inner
def set_nonresponse(model: Record) -> bool:
    size = fill_grid(model, _register_kink(model, model.kink_slot[NONRESPONSE]))
    logits, response = model.work[LOGIT][:size], model.work[RESPONSE][:size]
    is_valid = call_back(model.callback[NONRESPONSE], model.theta[:], logits, response)
    return is_valid and tabulate_response(model)
