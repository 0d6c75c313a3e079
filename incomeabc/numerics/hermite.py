"""Piecewise quintic Hermite interpolation, extrapolated linearly beyond both ends."""

from incomeabc.numerics.arrays import Floats
from incomeabc.numerics.jit import Record, build_dtype, inlined, inner

MAX_KNOTS = 264

# The caller fills `count` knots with values and two derivatives, then calls `fit_quintic`.
CURVE = build_dtype(
    count=int,
    knot=MAX_KNOTS,
    value=MAX_KNOTS,
    slope=MAX_KNOTS,
    curvature=MAX_KNOTS,
    cubic=MAX_KNOTS,
    quartic=MAX_KNOTS,
    quintic=MAX_KNOTS,
)


@inner
def fit_quintic(curve: Record) -> None:
    """Compute the three highest Taylor coefficients of each piece, about its left knot."""
    for j in range(curve.count - 1):
        width = curve.knot[j + 1] - curve.knot[j]
        inverse = 1.0 / width
        chord = (curve.value[j + 1] - curve.value[j]) * inverse
        # Residuals of the left knot's parabola at the right knot: value, slope and curvature.
        value = (chord - curve.slope[j]) * inverse - 0.5 * curve.curvature[j]
        slope = (curve.slope[j + 1] - curve.slope[j]) * inverse - curve.curvature[j]
        curvature = 0.5 * (curve.curvature[j + 1] - curve.curvature[j])
        curve.cubic[j] = (10.0 * value - 4.0 * slope + curvature) * inverse
        curve.quartic[j] = (7.0 * slope - 15.0 * value - 2.0 * curvature) * inverse * inverse
        curve.quintic[j] = (6.0 * value - 3.0 * slope + curvature) * inverse * inverse * inverse


@inlined
def evaluate_increment(curve: Record, j: int, t: float) -> float:
    """Return the increase of piece `j`, from its left knot to the offset `t`."""
    high = curve.cubic[j] + t * (curve.quartic[j] + t * curve.quintic[j])
    return t * (curve.slope[j] + t * (0.5 * curve.curvature[j] + t * high))


@inlined
def evaluate_slope(curve: Record, j: int, t: float) -> float:
    """Return the derivative of piece `j`, at the offset `t` from its left knot."""
    high = 3.0 * curve.cubic[j] + t * (4.0 * curve.quartic[j] + t * 5.0 * curve.quintic[j])
    return curve.slope[j] + t * (curve.curvature[j] + t * high)


@inner
def evaluate_point(curve: Record, x: float) -> float:
    last = curve.count - 1
    if not curve.knot[0] < x < curve.knot[last]:
        end = 0 if x <= curve.knot[0] else last
        return curve.value[end] + curve.slope[end] * (x - curve.knot[end])
    j = 0
    while x >= curve.knot[j + 1]:
        j += 1
    return curve.value[j] + evaluate_increment(curve, j, x - curve.knot[j])


@inner
def evaluate_points(curve: Record, points: Floats, out: Floats) -> None:
    """Evaluate `curve` at `points`, which `out` may alias. Sorted `points` are fastest."""
    first, last = curve.knot[0], curve.knot[curve.count - 1]
    j, left, right = 0, first, curve.knot[1]
    for i in range(points.size):
        point = points[i]
        if not left <= point < right:
            if not first <= point < last:
                out[i] = evaluate_point(curve, point)
                continue
            j = 0 if point < left else j + 1
            while point >= curve.knot[j + 1]:
                j += 1
            left, right = curve.knot[j], curve.knot[j + 1]
        out[i] = curve.value[j] + evaluate_increment(curve, j, point - curve.knot[j])


@inner
def fit_cubic(curve: Record) -> None:
    """Fit cubic pieces, from values and slopes only."""
    for j in range(curve.count - 1):
        inverse = 1.0 / (curve.knot[j + 1] - curve.knot[j])
        chord = (curve.value[j + 1] - curve.value[j]) * inverse
        left, right = curve.slope[j], curve.slope[j + 1]
        curve.curvature[j] = 2.0 * (3.0 * chord - 2.0 * left - right) * inverse
        curve.cubic[j] = (left + right - 2.0 * chord) * inverse * inverse
        curve.quartic[j] = curve.quintic[j] = 0.0


@inner
def invert_curve(curve: Record, value: float) -> float:
    """Return where the increasing `curve` equals `value`, by the chord method."""
    j = 0
    while j < curve.count - 2 and value >= curve.value[j + 1]:
        j += 1
    chord = (curve.value[j + 1] - curve.value[j]) / (curve.knot[j + 1] - curve.knot[j])
    x = curve.knot[j] + (value - curve.value[j]) / chord
    for _ in range(6):
        x += (value - evaluate_point(curve, x)) / chord
    return x
