"""The weighted likelihood of records, under Silva's (2023) density (1)."""

import math

import numpy as np

from incomeabc.data.types import Microdata
from incomeabc.errors import UnitError
from incomeabc.models.compiled_model import BATCH_SIZE, RANKS, locate_incomes
from incomeabc.models.likelihoods.posterior import Likelihood
from incomeabc.models.parametric import Distribution
from incomeabc.numerics.arrays import Floats
from incomeabc.numerics.elementary import softplus
from incomeabc.numerics.hooks import get_address
from incomeabc.numerics.jit import Record, build_dtype, inner, make_record
from incomeabc.numerics.numba_internals import view_floats
from incomeabc.numerics.random import Stream

_MICRO = build_dtype(ranks=RANKS, size=int, log_income=int, weight=int, top_coded=bool)


def build_micro_likelihood(records: Microdata, top_code: float = math.inf) -> Likelihood:
    """Build the likelihood, with weights summing to Kish's ESS and censoring at `top_code`."""
    if records.income[0] <= 0:
        raise UnitError(
            "the microdata likelihood needs positive incomes. Exclude the other records, or use "
            "`likelihood: gaussian`."
        )
    incomes, position = np.unique(np.minimum(records.income, top_code), return_inverse=True)
    weights = np.bincount(position, records.weight) * records.effective_size / records.weight.sum()
    columns = np.array([np.log(incomes), weights])
    context = make_record(
        _MICRO,
        size=incomes.size,
        log_income=get_address(columns[0]),
        weight=get_address(columns[1]),
        top_coded=incomes[-1] == top_code,
    )
    return Likelihood(_compute_log_likelihood, context, columns)


def compute_log_densities(
    distribution: Distribution, incomes: Floats, top_code: float = math.inf
) -> Floats:
    """Return the log-likelihood term of each of `incomes`."""
    logits, log_density = distribution.locate_incomes(np.minimum(incomes, top_code), reported=True)
    return np.where(incomes < top_code, log_density, -np.logaddexp(0, logits))


@inner
def _compute_log_likelihood(model: Record, data: Record, stream: Stream, floor: float) -> float:
    log_income = view_floats(data.log_income, data.size)
    weight = view_floats(data.weight, data.size)
    ranks, total = data.ranks, 0.0
    for start in range(0, data.size, BATCH_SIZE):
        end = min(start + BATCH_SIZE, data.size)
        locate_incomes(model, ranks, log_income[start:end], True)
        if data.top_coded and end == data.size:
            ranks.log_density[end - start - 1] = -softplus(ranks.logit[end - start - 1])
        weights = weight[start:end]
        for i in range(weights.size):
            total += weights[i] * ranks.log_density[i]
    return total
