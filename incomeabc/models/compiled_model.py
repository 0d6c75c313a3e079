"""A parametric model inside a kernel: its quantiles, ranks and densities at one parameter value.

Ranks are passed as odds, u/(1 − u), or as logits, which preserves precision in both tails. A family
is a latent variable x with log y = location + scale·(x − softplus(x + bound)). Since x is smooth
in the logit, a few knots give its quantiles with no inverse special function. The reported
distribution is Q_obs(u) = m(Q(R⁻¹(u))) (Silva 2023, equation 1).
"""

import math
from typing import NamedTuple

from numba import types

from incomeabc.numerics import hermite
from incomeabc.numerics.arrays import Floats
from incomeabc.numerics.elementary import exp, log, log1p, softplus
from incomeabc.numerics.hermite import CURVE, MAX_KNOTS
from incomeabc.numerics.hooks import FLOATS, Hook
from incomeabc.numerics.jit import Record, build_dtype, inlined, inner

MAX_SEGMENTS = 12
# The offset of each component's parameters in `theta`. The family's come first.
NONRESPONSE, PRECISION, MISREPORTING, PLUGINS = 5, 8, 9, 9 + 2 * MAX_SEGMENTS
PLUGIN_SLOTS = 8  # for each of a user's family, misreporting and non-response
SLOTS = PLUGINS + 3 * PLUGIN_SLOTS
# Logits are clamped to this magnitude, so that odds and their products stay finite.
MAX_LOGIT = 340.0
# The number of incomes processed at a time, chosen to fit in the L1 cache.
BATCH_SIZE = 264
_NEWTON_STEPS = 4
_LOGIT_STEP = 1e-5
_TOLERANCE = 1e-12  # of a log income

RANKS = build_dtype(
    logit=BATCH_SIZE,  # the results
    log_density=BATCH_SIZE,  # of income
    grid=BATCH_SIZE,
    grid_value=BATCH_SIZE,
    low=BATCH_SIZE,
    high=BATCH_SIZE,
    value=BATCH_SIZE,
    perturbed_value=BATCH_SIZE,
    work=(3, BATCH_SIZE),
)


class Precision(NamedTuple):
    knots: int
    max_logit: float  # the logit to which the knots extend on both sides
    digits: float  # the accuracy required of the special functions
    order: int  # of the Gauss-Legendre rule on a full panel


SIMULATION_PRECISION = Precision(24, 18.0, 7.0, 3)
SAMPLING_PRECISION = Precision(48, 30.0, 10.0, 4)
RESULT_PRECISION = Precision(160, 200.0, 14.0, 6)

COMPILED_MODEL = build_dtype(
    theta=SLOTS,
    min_tail_index=float,
    max_logit=float,
    digits=float,
    order=int,
    # The model's components, as hook addresses. Zero means that the component is absent.
    set_family=int,
    latent=int,
    set_misreporting=int,
    report=int,
    replace=int,
    set_nonresponse=int,
    to_population=int,
    # For a plugin family, misreporting and non-response: the Python callbacks of those hooks.
    callback=(int, 3),
    kink_slot=(int, 3),  # of the kink's parameter, or zero; negated for an income
    # Set by the family.
    location=float,
    scale=float,
    bound=float,  # -inf when incomes have no upper limit
    p=float,
    q=float,
    log_norm=float,
    tail_index=float,
    # The knots are centre + width·sinh(τ), for even steps of τ, from min_latent to max_latent.
    centre=float,
    width=float,
    min_latent=float,
    max_latent=float,
    quantile=CURVE,  # x against the population's logit
    # Set by the mechanisms.
    onset=float,  # the logit at which misreporting starts, which respondents must reach
    threshold=float,  # the income there
    top_code=float,  # inf when there is none
    kink_count=int,
    kink=MAX_SEGMENTS + 1,  # rising population logits at which Q or Q_obs is not smooth
    reported_kink=MAX_SEGMENTS + 1,  # the same among respondents
    response=CURVE,  # the population's logit against the respondents'
    response_rate=float,
    response_threshold=float,
    work=(3, 3 * MAX_KNOTS),
)

# Reads `theta` and sets the component's fields. Returns False for invalid parameters.
SETUP = Hook(types.boolean, COMPILED_MODEL)
# (model, x, logit, log density, its derivative): fills the last three.
LATENT = Hook(types.none, COMPILED_MODEL, FLOATS, FLOATS, FLOATS, FLOATS)
# (model, population logits, incomes): modifies the incomes in place.
INCOME_MAP = Hook(types.none, COMPILED_MODEL, FLOATS, FLOATS)
# (model, respondents' odds, population logits): fills the last.
RANK_MAP = Hook(types.none, COMPILED_MODEL, FLOATS, FLOATS)
call_setup, call_latent = SETUP.call, LATENT.call
call_income_map, call_rank_map = INCOME_MAP.call, RANK_MAP.call


@inner
def prepare_model(model: Record) -> bool:
    """Set `model` up for `model.theta`. Return False if that violates a constraint."""
    model.bound = -math.inf
    model.tail_index = math.inf
    if not call_setup(model.set_family, (model,)) or not model.tail_index > model.min_tail_index:
        return False
    # A plugin family has already filled the table.
    if not model.callback[0] and not _tabulate_quantiles(model):
        return False
    model.kink_count = 0
    model.onset, model.top_code = -math.inf, math.inf
    if model.set_misreporting and not call_setup(model.set_misreporting, (model,)):
        return False
    model.response_rate = 1.0
    for k in range(model.kink_count):
        model.reported_kink[k] = model.kink[k]
    return model.set_nonresponse == 0 or call_setup(model.set_nonresponse, (model,))


@inner
def _tabulate_quantiles(model: Record) -> bool:
    curve = model.quantile
    count, centre, width = curve.count, model.centre, model.width
    start = math.asinh((model.min_latent - centre) / width)
    step = (math.asinh((model.max_latent - centre) / width) - start) / (count - 1)
    for j in range(count):
        growth = exp(start + step * j)
        curve.value[j] = centre + 0.5 * width * (growth - 1.0 / growth)
    x, logits = curve.value[:count], curve.knot[:count]
    call_latent(model.latent, (model, x, logits, curve.slope[:count], curve.curvature[:count]))
    for j in range(count):
        # dx/ds = F(1 − F)/f, and its derivative, where s = logit F(x).
        logit = curve.knot[j]
        small = exp(-abs(logit))
        slope = exp(-abs(logit) - 2.0 * log1p(small) - curve.slope[j])
        imbalance = math.copysign((1.0 - small) / (1.0 + small), logit)
        curve.slope[j] = slope
        curve.curvature[j] = -slope * (imbalance + curve.curvature[j] * slope)
    hermite.fit_quintic(curve)
    # Extreme shape parameters can overflow or underflow.
    is_valid = curve.knot[0] < -8.0 and 8.0 < curve.knot[count - 1] < math.inf
    for j in range(count - 1):
        is_valid &= curve.knot[j] < curve.knot[j + 1]
    return is_valid and curve.knot[0] > -math.inf


@inner
def add_kink(model: Record, logit: float) -> None:
    k = model.kink_count
    while k > 0 and model.kink[k - 1] > logit:
        model.kink[k] = model.kink[k - 1]
        k -= 1
    model.kink[k] = logit
    model.kink_count += 1


@inner
def compute_logit(model: Record, income: float) -> float:
    """Return the family's logit rank of `income`, or NaN above a bounded family's limit."""
    work = model.work[0]
    work[0], work[1] = _to_latent(model, math.log(income)), math.nan
    if work[0] < math.inf:
        call_latent(model.latent, (model, work[0:1], work[1:2], work[2:3], work[3:4]))
    return work[1]


@inner
def compute_quantile(model: Record, logit: float) -> float:
    """Return the family's quantile at `logit`."""
    x = hermite.evaluate_point(model.quantile, logit)
    if model.bound > -math.inf:
        x -= softplus(x + model.bound)
    return math.exp(model.location + model.scale * x)


@inner
def fill_family_incomes(model: Record, logits: Floats, incomes: Floats) -> None:
    hermite.evaluate_points(model.quantile, logits, incomes)
    location, scale, bound = model.location, model.scale, model.bound
    if bound > -math.inf:
        for i in range(incomes.size):
            incomes[i] -= softplus(incomes[i] + bound)
    for i in range(incomes.size):
        incomes[i] = exp(location + scale * incomes[i])


@inlined
def _to_latent(model: Record, log_income: float) -> float:
    """Return the latent x of `log_income`, or NaN above a bounded family's limit."""
    x = (log_income - model.location) / model.scale
    return x - math.log1p(-math.exp(x + model.bound)) if model.bound > -math.inf else x


@inlined
def fill_true_incomes(model: Record, logits: Floats, incomes: Floats) -> None:
    """Fill `incomes` with the population's quantiles at `logits`."""
    fill_family_incomes(model, logits, incomes)
    if model.replace:
        call_income_map(model.replace, (model, logits, incomes))


@inlined
def fill_respondent_incomes(model: Record, odds: Floats, logits: Floats, incomes: Floats) -> None:
    """Fill in the population `logits` and the family's `incomes` at respondents' `odds`."""
    if model.to_population:
        call_rank_map(model.to_population, (model, odds, logits))
    else:
        for i in range(odds.size):
            logits[i] = log(odds[i])
    fill_family_incomes(model, logits, incomes)


@inner
def fill_reported_incomes(model: Record, odds: Floats, logits: Floats, incomes: Floats) -> None:
    """Fill in the population `logits` and the reported `incomes` at respondents' `odds`."""
    fill_respondent_incomes(model, odds, logits, incomes)
    if model.report:
        call_income_map(model.report, (model, logits, incomes))


@inner
def locate_incomes(model: Record, ranks: Record, log_incomes: Floats, reported: bool) -> None:
    """Store in `ranks` the logit rank and log density of up to BATCH_SIZE sorted `log_incomes`.

    A top code does not affect lower incomes and is not invertible, so it is applied afterwards.
    """
    if (_has_invertible_report(model) or model.to_population) if reported else model.replace:
        _invert_quantiles(model, ranks, log_incomes, reported)
    else:
        _locate_in_family(model, ranks, log_incomes)
    if reported and model.top_code < math.inf:
        limit = math.log(model.top_code) + _TOLERANCE
        for i in range(log_incomes.size):
            if log_incomes[i] > limit:
                ranks.logit[i], ranks.log_density[i] = math.inf, -math.inf


@inlined
def _has_invertible_report(model: Record) -> bool:
    return model.report != 0 and model.top_code == math.inf


@inlined
def _locate_in_family(model: Record, ranks: Record, log_incomes: Floats) -> None:
    size = log_incomes.size
    x, log_density = ranks.work[0][:size], ranks.log_density[:size]
    for i in range(size):
        x[i] = _to_latent(model, log_incomes[i])
    call_latent(model.latent, (model, x, ranks.logit[:size], log_density, ranks.work[1][:size]))
    log_scale = math.log(model.scale)
    for i in range(size):
        log_density[i] -= log_incomes[i] + log_scale
    if model.bound > -math.inf:
        for i in range(size):
            if x[i] < math.inf:
                log_density[i] += softplus(x[i] + model.bound)
            else:
                ranks.logit[i], log_density[i] = math.inf, -math.inf


@inner
def _fill_log_quantiles(
    model: Record, ranks: Record, points: Floats, out: Floats, reported: bool
) -> None:
    if reported:
        odds, logits = ranks.work[0][: points.size], ranks.work[1][: points.size]
        for i in range(points.size):
            odds[i] = exp(points[i])
        fill_respondent_incomes(model, odds, logits, out)
        if _has_invertible_report(model):
            call_income_map(model.report, (model, logits, out))
    else:
        fill_true_incomes(model, points, out)
    for i in range(points.size):
        out[i] = log(out[i])


@inlined
def _fill_grid(model: Record, ranks: Record, kinks: Floats) -> int:
    """Merge the family's knots and `kinks` into a grid on whose intervals Q is smooth."""
    size, kink = 1, 0
    ranks.grid[0] = -MAX_LOGIT
    for j in range(model.quantile.count + 1):
        knot = min(model.quantile.knot[j], MAX_LOGIT) if j < model.quantile.count else MAX_LOGIT
        while ranks.grid[size - 1] < knot:
            while kink < kinks.size and kinks[kink] <= ranks.grid[size - 1]:
                kink += 1
            ranks.grid[size] = min(knot, kinks[kink]) if kink < kinks.size else knot
            size += 1
    return size


@inner
def _invert_quantiles(model: Record, ranks: Record, log_incomes: Floats, reported: bool) -> None:
    """Invert the quantile function by Newton's method, so that mechanisms need no inverse."""
    count = model.kink_count
    kinks = model.reported_kink[:count] if reported else model.kink[:count]
    points = _fill_grid(model, ranks, kinks)
    grid, grid_values = ranks.grid[:points], ranks.grid_value[:points]
    _fill_log_quantiles(model, ranks, grid, grid_values, reported)
    size, j = log_incomes.size, 0
    logit, slope, perturbed = ranks.logit[:size], ranks.log_density[:size], ranks.work[2][:size]
    for i in range(size):
        while j < points - 2 and grid_values[j + 1] < log_incomes[i] - _TOLERANCE:
            j += 1
        ranks.low[i], ranks.high[i] = grid[j], grid[j + 1]
        fraction = (log_incomes[i] - grid_values[j]) / (grid_values[j + 1] - grid_values[j])
        logit[i] = grid[j] + (grid[j + 1] - grid[j]) * min(max(0.0, fraction), 1.0)
    for _ in range(_NEWTON_STEPS):
        for i in range(size):
            # Towards the middle of the bracket, so that the difference never spans a kink.
            inward = 0.5 * (ranks.low[i] + ranks.high[i]) - logit[i]
            perturbed[i] = logit[i] + math.copysign(_LOGIT_STEP, inward)
        _fill_log_quantiles(model, ranks, logit, ranks.value[:size], reported)
        _fill_log_quantiles(model, ranks, perturbed, ranks.perturbed_value[:size], reported)
        for i in range(size):
            rise = (ranks.perturbed_value[i] - ranks.value[i]) / (perturbed[i] - logit[i])
            slope[i] = rise if rise > 1e-12 else 1e-12
            step = (log_incomes[i] - ranks.value[i]) / slope[i]
            logit[i] = min(max(logit[i] + step, ranks.low[i]), ranks.high[i])
    limit = grid_values[-1] + _TOLERANCE
    for i in range(size):
        log_mass = logit[i] - 2.0 * softplus(logit[i])
        is_above = log_incomes[i] > limit
        ranks.log_density[i] = -math.inf if is_above else log_mass - log(slope[i]) - log_incomes[i]
        logit[i] = math.inf if is_above else logit[i]
