"""A parameter space, a compiled model and likelihoods, combined into a target for samplers."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from incomeabc.models.compiled_model import (
    COMPILED_MODEL,
    SETUP,
    Precision,
    call_setup,
    prepare_model,
)
from incomeabc.models.space import SPACE, ParameterSpace, compute_log_prior, decode_position
from incomeabc.numerics.arrays import Floats
from incomeabc.numerics.hooks import CONTEXT, FLOAT, STREAM, Hook, get_address, make_target
from incomeabc.numerics.jit import Record, build_dtype, inner, make_record
from incomeabc.numerics.random import Stream

# (model, likelihood context, stream, floor) -> log-likelihood. The model is already set up.
LIKELIHOOD = Hook(FLOAT, COMPILED_MODEL, CONTEXT, STREAM, FLOAT)
_call_likelihood = LIKELIHOOD.call
_MAX_TERMS = 4

_POSTERIOR = build_dtype(
    space=SPACE,
    model=COMPILED_MODEL,
    setup_address=int,
    term_count=int,
    term=(np.int64, _MAX_TERMS),
    term_context=(np.int64, _MAX_TERMS),
)


@dataclass(frozen=True)
class Likelihood:
    """A log-likelihood kernel with its data and workspace."""

    kernel: Any
    context: Record
    keep_alive: Any = None  # objects that `context` points to, which must outlive it
    observations: int | None = None  # the count behind `context.chi_square`, if any


@inner
def _compute_log_prior(posterior: Record, position: Floats) -> float:
    return compute_log_prior(posterior.space, position)


@inner
def _compute_log_likelihood(
    posterior: Record, position: Floats, stream: Stream, floor: float
) -> float:
    model = posterior.model
    decode_position(posterior.space, position, model.theta)
    if not call_setup(posterior.setup_address, (model,)):
        return -math.inf
    total = 0.0
    # Evaluate the main term last, so that it can stop once the total must be below `floor`.
    for k in range(posterior.term_count - 1, -1, -1):
        term_floor = floor - total if k == 0 else -math.inf
        arguments = model, posterior.term_context[k], stream, term_floor
        total += _call_likelihood(posterior.term[k], arguments)
    return total


class Posterior:
    """The owner of `target`, which is valid only during its lifetime, process and thread."""

    def __init__(self, space: ParameterSpace, precision: Precision, *terms: Likelihood) -> None:
        self.space = space
        self._terms = terms
        self._record = make_record(
            _POSTERIOR,
            space=space.record,
            model=space.model.compile_model(precision),
            setup_address=SETUP.get_address(prepare_model),
            term_count=len(terms),
            term=[LIKELIHOOD.get_address(term.kernel, term.context.dtype) for term in terms],
            term_context=[get_address(term.context) for term in terms],
        )
        self.target = make_target(_compute_log_prior, _compute_log_likelihood, self._record)
