"""Integrals of a compiled model over blocks of ranks, for likelihoods and measures.

Panels end at the cuts, at the kinks, and at every fourth knot of the family's table, whose knots
are dense where the quantile function is curved. Beyond the last panel, income is a power of the
odds.
"""

import math

import numpy as np
from scipy.special import logit

from incomeabc.errors import UnitError
from incomeabc.measures.integrals import RELATIVE_LINE, Integrals, PovertyMoments, RequiredIntegrals
from incomeabc.models.compiled_model import (
    MAX_LOGIT,
    RANKS,
    SETUP,
    call_setup,
    fill_reported_incomes,
    fill_true_incomes,
    locate_incomes,
    prepare_model,
)
from incomeabc.numerics.arrays import Floats
from incomeabc.numerics.elementary import dot, exp, expit, log
from incomeabc.numerics.jit import (
    Record,
    build_dtype,
    inlined,
    inner,
    kernel,
    make_record,
    reduction,
)

MAX_GROUPS = 1000
MAX_BLOCKS = MAX_GROUPS + 64
_MAX_ORDER = 6
_MAX_POINTS = (_MAX_ORDER + 1) * (MAX_BLOCKS + 96)
_KNOTS_PER_PANEL = 4
# Columns of the kernel's result. Quantiles, incomes below them, and powers follow.
MEAN, GINI, MEAN_LOG, MEAN_Y_LOG, AT_RISK, POVERTY, FIXED_COLUMNS = 0, 1, 2, 3, 4, 5, 9


def _build_gauss_legendre() -> tuple[Floats, Floats]:
    """Return nodes and weights whose row m is the m-point rule on [0, 1]."""
    nodes, weights = np.zeros((2, _MAX_ORDER + 1, _MAX_ORDER))
    for order in range(1, _MAX_ORDER + 1):
        x, w = np.polynomial.legendre.leggauss(order)
        nodes[order, :order], weights[order, :order] = (x + 1) / 2, w / 2
    return nodes, weights


_NODES, _WEIGHTS = _build_gauss_legendre()

BLOCKS = build_dtype(
    # Input: `count` blocks, separated by the increasing logits cut[1] to cut[count − 1].
    count=int,
    cut=MAX_BLOCKS + 1,
    # Set by `fill_quadrature`. start[k] is the index of the point at block k's lower edge.
    start=(np.int64, MAX_BLOCKS + 1),
    logit=_MAX_POINTS,
    odds=_MAX_POINTS,
    weight=_MAX_POINTS,
    income=_MAX_POINTS,
    work=_MAX_POINTS,
    low_slope=float,  # of log income in the logit, beyond the first and the last edge
    high_slope=float,
    # Set by `summarize_blocks`.
    edge=MAX_BLOCKS + 1,
    share=MAX_BLOCKS,
    mean=MAX_BLOCKS,
    variance=MAX_BLOCKS,
)


def validate_group_count(count: int) -> None:
    """Raise UnitError above MAX_GROUPS. Call before filling a record: kernels check no bounds."""
    if count > MAX_GROUPS:
        raise UnitError(f"{count:,} groups are more than the {MAX_GROUPS:,} allowed. Merge some.")


@inlined
def _add_point(blocks: Record, index: int, logit: float, weight: float) -> int:
    blocks.logit[index], blocks.weight[index] = logit, weight
    return index + 1


@inlined
def _add_panel(blocks: Record, index: int, left: float, right: float, max_order: int) -> int:
    width = right - left
    order = min(max_order, max_order - 2 + int(width > 0.1) + int(width > 0.4))
    for m in range(order):
        node = left + width * _NODES[order, m]
        index = _add_point(blocks, index, node, width * _WEIGHTS[order, m])
    return index


@inner
def _add_points(model: Record, blocks: Record, kinks: Floats) -> int:
    knots, count = model.quantile.knot[: model.quantile.count], blocks.count
    start, end = max(knots[0], -MAX_LOGIT), min(knots[-1], MAX_LOGIT)
    for k in range(1, count):
        blocks.cut[k] = min(max(blocks.cut[k], -MAX_LOGIT), MAX_LOGIT)
    if count > 1:
        start, end = min(start, blocks.cut[1] - 1.0), max(end, blocks.cut[count - 1] + 1.0)
    blocks.cut[0], blocks.cut[count] = start, end
    # A point one logit outside each end measures the slope there.
    index = _add_point(blocks, 0, start - 1.0, 0.0)
    left, knot, kink = start, 0, 0
    for k in range(count):
        blocks.start[k] = index
        index = _add_point(blocks, index, left, 0.0)
        while left < blocks.cut[k + 1]:
            while knot < knots.size and knots[knot] <= left:
                knot += _KNOTS_PER_PANEL
            while kink < kinks.size and kinks[kink] <= left:
                kink += 1
            right = blocks.cut[k + 1]
            right = min(right, knots[knot]) if knot < knots.size else right
            right = min(right, kinks[kink]) if kink < kinks.size else right
            index = _add_panel(blocks, index, left, right, model.order)
            left = right
    blocks.start[count] = index
    return _add_point(blocks, _add_point(blocks, index, end, 0.0), end + 1.0, 0.0)


@inner
def fill_quadrature(model: Record, blocks: Record, reported: bool) -> None:
    """Fill in points, weights and incomes: of respondents if `reported`, else of the population."""
    count = model.kink_count
    kinks = model.reported_kink[:count] if reported else model.kink[:count]
    size = _add_points(model, blocks, kinks)
    for i in range(size):
        odds = exp(blocks.logit[i])
        blocks.odds[i] = odds
        blocks.weight[i] *= odds / ((1.0 + odds) * (1.0 + odds))
    income = blocks.income[:size]
    if reported:
        fill_reported_incomes(model, blocks.odds[:size], blocks.work[:size], income)
    else:
        fill_true_incomes(model, blocks.logit[:size], income)
    # Incomes at the floating-point limits imply a tail too heavy for any moment.
    blocks.low_slope = math.log(income[1] / income[0]) if income[0] > 1e-300 else math.inf
    blocks.high_slope = math.log(income[-1] / income[-2]) if income[-1] < 1e300 else math.inf


@inlined
def integrate_respondents(model: Record, blocks: Record) -> None:
    fill_quadrature(model, blocks, True)
    summarize_blocks(blocks)


@inlined
def integrate_population(model: Record, blocks: Record) -> None:
    fill_quadrature(model, blocks, False)
    summarize_blocks(blocks)


@inner
def _integrate_tail(blocks: Record, index: int, slope: float, power: float) -> float:
    decay = 1.0 - power * slope if power else 1.0
    if not decay > 1e-9:
        return math.inf
    return math.exp(power * math.log(blocks.income[index]) - abs(blocks.logit[index])) / decay


@inlined
def integrate_upper_tail(blocks: Record, power: float) -> float:
    """Return E[y^power] over the ranks above the last edge, or inf if it diverges."""
    return _integrate_tail(blocks, blocks.start[blocks.count], blocks.high_slope, power)


@inlined
def integrate_lower_tail(blocks: Record, power: float) -> float:
    return _integrate_tail(blocks, blocks.start[0], -blocks.low_slope, power)


@inner
def summarize_blocks(blocks: Record) -> None:
    """Compute each block's edges, share, mean and variance. Call `fill_quadrature` first."""
    for k in range(blocks.count):
        # Take moments about the lower edge, to avoid cancellation in narrow blocks.
        edge = blocks.income[blocks.start[k]]
        share = first = second = 0.0
        for i in range(np.uint64(blocks.start[k] + 1), np.uint64(blocks.start[k + 1])):
            excess = blocks.income[i] - edge
            share += blocks.weight[i]
            first += blocks.weight[i] * excess
            second += blocks.weight[i] * excess * excess
        if k == blocks.count - 1:
            mass, total = integrate_upper_tail(blocks, 0.0), integrate_upper_tail(blocks, 1.0)
            share += mass
            first += total - edge * mass
            second += integrate_upper_tail(blocks, 2.0) - edge * (2.0 * total - edge * mass)
        excess = first / share if share > 0.0 else 0.0
        variance = second / share - excess * excess if share > 0.0 else 0.0
        blocks.edge[k], blocks.share[k], blocks.mean[k] = edge, share, edge + excess
        blocks.variance[k] = variance if excess < math.inf else math.inf
    blocks.edge[blocks.count] = blocks.income[blocks.start[blocks.count]]


def compute_integrals(
    model: Record,
    thetas: Floats,
    required: RequiredIntegrals,
    poverty_line: float | None,
    reported: bool,
) -> Integrals:
    """Return the integrals at each row of `thetas`, with NaN for an infeasible row."""
    ranks, powers = len(required.ranks), len(required.powers)
    validate_group_count(ranks + 1)
    results = np.full((FIXED_COLUMNS + 2 * ranks + powers, len(thetas)), np.nan)
    _integrate_draws(
        SETUP.get_address(prepare_model),
        model,
        make_record(BLOCKS),
        make_record(RANKS),
        np.ascontiguousarray(thetas),
        logit(np.array(required.ranks, dtype=float)),
        np.array(required.powers, dtype=float),
        required.ranks.index(0.5) if required.relative_poverty else -1,
        float(poverty_line or math.nan),
        reported,
        results,
    )
    quantiles, below, power_means = np.split(results[FIXED_COLUMNS:], [ranks, 2 * ranks])
    return Integrals(
        mean=results[MEAN],
        gini=results[GINI],
        mean_log=results[MEAN_LOG],
        mean_y_log=results[MEAN_Y_LOG],
        quantile=dict(zip(required.ranks, quantiles, strict=True)),
        income_below=dict(zip(required.ranks, below, strict=True)),
        power_mean=dict(zip(required.powers, power_means, strict=True)),
        at_risk=results[AT_RISK],
        poverty=PovertyMoments(*results[POVERTY:FIXED_COLUMNS]),
    )


@kernel
def _integrate_draws(
    setup_address: int,
    model: Record,
    blocks: Record,
    ranks: Record,
    thetas: Floats,
    logits: Floats,
    powers: Floats,
    median: int,
    line: float,
    reported: bool,
    results: Floats,
) -> None:
    point = ranks.perturbed_value[-1:]
    for draw in range(thetas.shape[0]):
        for slot in range(thetas.shape[1]):
            model.theta[slot] = thetas[draw, slot]
        if not call_setup(setup_address, (model,)):
            continue
        out = results[:, draw]
        # The poverty line is one more cut, inserted in order among the ranks.
        line_logit = math.inf
        if line > 0.0:
            point[0] = math.log(line)
            locate_incomes(model, ranks, point, reported)
            line_logit = ranks.logit[0]
        line_cut = 1
        for logit_of_rank in logits:
            line_cut += logit_of_rank <= line_logit
        for j in range(logits.size):
            blocks.cut[j + 1 + (j + 1 >= line_cut)] = logits[j]
        blocks.cut[line_cut] = line_logit
        blocks.count = logits.size + 1 + (line > 0.0)
        fill_quadrature(model, blocks, reported)
        _integrate_all_ranks(blocks, powers, out, FIXED_COLUMNS + 2 * logits.size)
        below, start = integrate_lower_tail(blocks, 1.0), 0
        for j in range(logits.size):
            end = blocks.start[j + 1 + (j + 1 >= line_cut)]
            below += dot(blocks.weight[start:end], blocks.income[start:end])
            out[FIXED_COLUMNS + j], out[FIXED_COLUMNS + logits.size + j] = blocks.income[end], below
            start = end
        if line > 0.0:
            _integrate_poverty(blocks, blocks.start[line_cut], line, out)
        if median >= 0:
            point[0] = math.log(RELATIVE_LINE * out[FIXED_COLUMNS + median])
            locate_incomes(model, ranks, point, reported)
            out[AT_RISK] = expit(ranks.logit[0])


@reduction
def _sum_moments(blocks: Record, size: int) -> tuple[float, float, float, float]:
    mean = ranked = mean_log = mean_y_log = 0.0
    for i in range(size):
        amount = blocks.weight[i] * blocks.income[i]
        mean += amount
        ranked += amount * (blocks.odds[i] - 1.0) / (blocks.odds[i] + 1.0)
        mean_log += blocks.weight[i] * blocks.work[i]
        mean_y_log += amount * blocks.work[i]
    return mean, ranked, mean_log, mean_y_log


@inner
def _integrate_all_ranks(blocks: Record, powers: Floats, out: Floats, first_power: int) -> None:
    """Store the integrals over all ranks in `out`, and log income in `blocks.work`."""
    size = blocks.start[blocks.count] + 1
    log_income = blocks.work[:size]
    for i in range(size):
        log_income[i] = log(blocks.income[i])
    mean, ranked, mean_log, mean_y_log = _sum_moments(blocks, size)
    tail, slope = integrate_upper_tail(blocks, 1.0), blocks.high_slope
    out[MEAN] = mean + tail
    out[GINI] = (ranked + tail) / (mean + tail)
    out[MEAN_LOG] = mean_log
    out[MEAN_Y_LOG] = mean_y_log + tail * (log_income[-1] + slope / (1.0 - slope))
    powered = blocks.odds[:size]
    for j in range(powers.size):
        power = powers[j]
        for i in range(size):
            powered[i] = exp(power * log_income[i])
        tails = integrate_upper_tail(blocks, power) + integrate_lower_tail(blocks, power)
        out[first_power + j] = dot(blocks.weight[:size], powered) + tails


@inner
def _integrate_poverty(blocks: Record, end: int, line: float, out: Floats) -> None:
    share = ratio = squared = logs = 0.0
    for i in range(end):
        weight, relative = blocks.weight[i], blocks.income[i] / line
        share += weight
        ratio += weight * relative
        squared += weight * relative * relative
        logs += weight * blocks.work[i]
    out[POVERTY], out[POVERTY + 1], out[POVERTY + 2] = share, ratio, squared
    out[POVERTY + 3] = logs - share * math.log(line)
