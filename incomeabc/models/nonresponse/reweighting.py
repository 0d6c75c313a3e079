"""The map from respondents' ranks to the population's, for any smooth probability of responding.

A mechanism calls `fill_grid`, converts each income to a probability, and calls `tabulate_response`.
"""

import math

from incomeabc.models.compiled_model import fill_true_incomes
from incomeabc.numerics import hermite
from incomeabc.numerics.arrays import Floats
from incomeabc.numerics.elementary import exp, log
from incomeabc.numerics.jit import Record, inlined, inner

LOGIT, RESPONSE, DENSITY = range(3)  # rows of the model's workspace
_MAX_LOGIT = 36.0
_LOBATTO_NODE = 0.5 - math.sqrt(0.05)  # Lobatto's four-point rule
_MIN_DENSITY = 1e-140


@inlined
def _count_cells(model: Record) -> int:
    return min(2 * model.quantile.count, hermite.MAX_KNOTS - 2)


@inner
def fill_grid(model: Record, centre: float) -> int:
    """Fill in logits, densest at the cell edge `centre`, and their incomes. Return their count."""
    half = _count_cells(model) // 2
    step = math.asinh((_MAX_LOGIT + abs(centre)) / 1.5) / half
    logits = model.work[LOGIT]
    for j in range(2 * half + 1):
        growth = exp(step * (j - half))
        logits[3 * j] = centre + 0.75 * (growth - 1.0 / growth)
    for j in range(2 * half):
        inset = _LOBATTO_NODE * (logits[3 * j + 3] - logits[3 * j])
        logits[3 * j + 1], logits[3 * j + 2] = logits[3 * j] + inset, logits[3 * j + 3] - inset
    size = 6 * half + 1
    fill_true_incomes(model, logits[:size], model.work[RESPONSE][:size])
    return size


@inlined
def _integrate_cell(logits: Floats, density: Floats, j: int) -> float:
    edges, inside = density[3 * j] + density[3 * j + 3], density[3 * j + 1] + density[3 * j + 2]
    return (logits[3 * j + 3] - logits[3 * j]) * (edges + 5.0 * inside) / 12.0


@inlined
def _integrate_tail(logits: Floats, density: Floats, end: int, neighbour: int) -> float:
    """Return the mass beyond the point `end`, assuming that the density decays exponentially."""
    rate = math.log(density[neighbour] / density[end]) / abs(logits[neighbour] - logits[end])
    return density[end] / max(rate, 0.1)


@inner
def tabulate_response(model: Record) -> bool:
    logits, density, curve = model.work[LOGIT], model.work[DENSITY], model.response
    first, last = 0, _count_cells(model)
    for i in range(3 * last + 1):
        small = exp(-abs(logits[i]))
        density[i] = model.work[RESPONSE][i] * small / ((1.0 + small) * (1.0 + small))
    while first < last and not density[3 * first] > _MIN_DENSITY:
        first += 1
    while first < last and not density[3 * last] > _MIN_DENSITY:
        last -= 1
    count = curve.count = last - first + 1
    if count < 16:
        return False
    # `knot` and `curvature` temporarily store the masses below and above each edge.
    below = _integrate_tail(logits, density, 3 * first, 3 * first + 1)
    above = _integrate_tail(logits, density, 3 * last, 3 * last - 1)
    curve.knot[0], curve.curvature[count - 1] = below, above
    for j in range(1, count):
        below += _integrate_cell(logits, density, first + j - 1)
        above += _integrate_cell(logits, density, last - j)
        curve.knot[j], curve.curvature[count - 1 - j] = below, above
    total = model.response_rate = curve.knot[0] + above
    for j in range(count):
        curve.value[j] = logits[3 * (first + j)]
        curve.slope[j] = curve.knot[j] * curve.curvature[j] / (total * density[3 * (first + j)])
        curve.knot[j] = log(curve.knot[j] / curve.curvature[j])
    hermite.fit_cubic(curve)
    for k in range(model.kink_count):
        model.reported_kink[k] = hermite.invert_curve(curve, model.kink[k])
    return total > 0.0


@inner
def to_population(model: Record, odds: Floats, logits: Floats) -> None:
    for i in range(odds.size):
        logits[i] = log(odds[i])
    if model.response.count:
        hermite.evaluate_points(model.response, logits, logits)
