"""Draws of a survey's reported distribution, split into a body of nodes and a top group."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from incomeabc.distributions.tabulated import TabulatedDraws
from incomeabc.measures.integrals import RequiredIntegrals
from incomeabc.methods.common.inverse_mechanisms import TINY, QuantileCurve, compute_rank_logits
from incomeabc.numerics.arrays import Floats, Ints

_COARSE_STEP = 0.25  # in logits


@dataclass(frozen=True)
class ReportedSurvey:
    distribution: TabulatedDraws
    top_node: int  # the node at which the top group starts
    top_code: float = np.inf  # caps reported incomes, overriding `distribution`

    @cached_property
    def body(self) -> QuantileCurve:
        shape = (len(self.distribution), self.top_node + 1)
        parts = (1 - self.distribution.ranks, self.distribution.incomes)
        above, income = (np.broadcast_to(part[:, : self.top_node + 1], shape) for part in parts)
        return QuantileCurve(np.maximum(above, 1e-13), np.minimum(income, self.top_code))

    @cached_property
    def first_positive(self) -> int:
        return max(int((np.median(self.body.income, axis=0) <= 0).sum()) - 1, 0)

    @cached_property
    def mean(self) -> Floats:
        return self.distribution.compute_integrals(RequiredIntegrals(), None).mean

    @cached_property
    def excess(self) -> Floats:
        """Each draw's top excess, as in `QuantileCurve.compute_top_excess`."""
        above, start = (part[:, -1] for part in self.body)
        in_top = (self.mean - self.body.amounts.sum(axis=1)) / above
        return np.maximum(np.minimum(in_top, self.top_code) / start - 1, 0.0)

    @cached_property
    def order(self) -> Ints:
        """Draw indices sorted by top income, on which external statistics mainly depend."""
        above, start = (part[:, -1] for part in self.body)
        upper = self.body.amounts[:, self.body.above.mean(axis=0)[1:] < 0.1].sum(axis=1)
        return np.argsort(upper + above * start * (1 + self.excess))

    @cached_property
    def coarse(self) -> CoarseSurvey:
        return self._build_coarse(_COARSE_STEP, _COARSE_STEP)

    @cached_property
    def upper_refined(self) -> CoarseSurvey:
        """A coarse survey with more nodes in the upper half, where a table's thresholds lie."""
        return self._build_coarse(2 * _COARSE_STEP, _COARSE_STEP / 2)

    def _build_coarse(self, lower_step: float, upper_step: float) -> CoarseSurvey:
        logits = np.maximum(compute_rank_logits(self.body.above.mean(axis=0), 1.0), -4.0)
        steps = np.floor(logits / np.where(logits < 0, lower_step, upper_step))
        step_indices = np.flatnonzero(np.diff(steps))
        node_indices = np.unique(np.r_[0, self.first_positive, step_indices, self.top_node])
        return CoarseSurvey.from_body(self.body, node_indices, self.first_positive)


@dataclass(frozen=True)
class CoarseSurvey:
    """The body at a subset of nodes: sufficient for a mean or a top share, and much faster."""

    body: QuantileCurve
    first_positive: int
    factors: Floats  # each cell's exact amount divided by the one from its two nodes

    @classmethod
    def from_body(cls, body: QuantileCurve, node_indices: Ints, first_positive: int) -> Self:
        coarse = body.select_columns(node_indices)
        exact = np.add.reduceat(body.amounts, node_indices[:-1], axis=1)
        approximate = coarse.amounts
        is_nonzero = np.abs(approximate) > TINY
        factors = np.divide(exact, approximate, out=np.ones_like(exact), where=is_nonzero)
        return cls(coarse, int(np.searchsorted(node_indices, first_positive)), factors)

    @cached_property
    def centre(self) -> CoarseSurvey:
        """The draws' average, as one row."""
        above, income, factors = (
            part.mean(axis=0, keepdims=True) for part in (*self.body, self.factors)
        )
        return CoarseSurvey(QuantileCurve(above, income), self.first_positive, factors)

    @staticmethod
    def compute_amounts(curve: QuantileCurve, factors: Floats | None) -> Floats:
        """Return the amounts of `curve`, with its first cells multiplied by `factors`."""
        amounts = curve.amounts
        if factors is not None:
            amounts[:, : factors.shape[1]] *= factors
        return amounts
