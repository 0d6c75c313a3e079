"""A piecewise-linear ratio of true to reported income (Silva 2023, section 3.1).

At the population's rank u the ratio is 1 + Σ slope_k·max(u − p_bar_k, 0). That is continuous and
convex by construction: the paper's δ_k is the sum of the first k slopes, and its β_k follows.
"""

import math

import numpy as np

from incomeabc.models.compiled_model import (
    MAX_SEGMENTS,
    MISREPORTING,
    add_kink,
    fill_family_incomes,
)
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
)
from incomeabc.numerics.arrays import Floats
from incomeabc.numerics.elementary import expit, logit
from incomeabc.numerics.jit import Record, inner
from incomeabc.spec.priors import Density, Spike

_CHECK_COUNT = 8  # points in each segment at which reported income must be increasing
_LOGIT_STEP = 1e-4


@inner
def configure_model(model: Record) -> bool:
    previous = 0.0
    for k in range(MAX_SEGMENTS):
        start, slope = model.theta[MISREPORTING + 2 * k], model.theta[MISREPORTING + 2 * k + 1]
        if start == 0.0:
            break
        if start <= previous:
            return False
        previous = start
        if slope > 0.0:
            add_kink(model, logit(start))
            model.onset = model.kink[0]
    size = 2 * _CHECK_COUNT * model.kink_count
    logits, incomes = model.work[0][:size], model.work[1][:size]
    for k in range(model.kink_count):
        end = model.kink[k + 1] if k + 1 < model.kink_count else max(model.kink[k], 0.0) + 6.0
        for j in range(_CHECK_COUNT):
            index = 2 * (k * _CHECK_COUNT + j)
            logits[index] = model.kink[k] + (end - model.kink[k]) * j / _CHECK_COUNT
            logits[index + 1] = logits[index] + _LOGIT_STEP
    fill_family_incomes(model, logits, incomes)
    report_incomes(model, logits, incomes)
    is_increasing = True
    for index in range(0, size, 2):
        is_increasing &= incomes[index] < incomes[index + 1] < math.inf
    return is_increasing


@inner
def report_incomes(model: Record, logits: Floats, incomes: Floats) -> None:
    # The ratio is the maximum of the segments' lines, so each line replaces the previous one.
    level, total = 1.0, 0.0
    for k in range(MAX_SEGMENTS):
        start, slope = model.theta[MISREPORTING + 2 * k], model.theta[MISREPORTING + 2 * k + 1]
        if slope > 0.0:
            for i in range(incomes.size):
                rank = expit(logits[i])
                previous = level + total * rank
                incomes[i] *= (
                    previous / (previous + slope * (rank - start)) if rank > start else 1.0
                )
            level, total = level - slope * start, total + slope


def _to_reported(values: Values, true: Floats, ranks: Floats, quantile: QuantileFunction) -> Floats:
    return true / _compute_ratio(values, ranks)


def _to_true(values: Values, reported: Floats, ranks: Floats, quantile: QuantileFunction) -> Floats:
    return reported * _compute_ratio(values, ranks)


def _compute_ratio(values: Values, ranks: Floats) -> Floats:
    segments = [k for k in range(1, MAX_SEGMENTS + 1) if f"slope{k}" in values]
    rises = [values[f"slope{k}"] * np.maximum(ranks - values[f"p_bar{k}"], 0.0) for k in segments]
    return 1 + np.sum(rises, axis=0)


def build_mechanism(segments: int) -> Mechanism:
    # Each kink has a separate range of ranks, and the ranges narrow towards the top.
    first, last = math.sqrt(1 - ONSET_PRIOR.first), math.sqrt(1 - ONSET_PRIOR.second)
    edges = 1 - np.linspace(first, last, segments + 1) ** 2
    parameters = []
    for k in range(segments):
        start = Density("uniform", round(float(edges[k]), 3), round(float(edges[k + 1]), 3))
        # All slopes are zero with probability one half.
        slope = Spike(0.0, 0.5 ** (1 / segments), make_lognormal((k + 1) / max(segments, 2), 1.0))
        slot = MISREPORTING + 2 * k
        parameters += [
            Parameter(f"p_bar{k + 1}", slot, FRACTION, start, is_kink=True),
            Parameter(f"slope{k + 1}", slot + 1, POSITIVE, slope, closed=(0.0,), neutral=0.0),
        ]
    form = MechanismMaps(report=_to_reported, restore=_to_true)
    return Mechanism(
        "piecewise-linear",
        tuple(parameters),
        configure_model,
        report=report_incomes,
        additive=True,
        form=form,
    )
