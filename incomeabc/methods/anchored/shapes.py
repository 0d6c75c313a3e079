"""The Gaussian-process prior on a distribution's log slope, and a survey's evidence on that slope.

With s the logit of the rank among positive incomes, a distribution's *state* is x(s) = log(d log Q
/ ds). At the top, exp(x) is the inverse Pareto index. In each component, x = mean + basis·z for a
normal vector z. `benchmarks/missing_rich_shapes.py` fits the constants.
"""

import json
from dataclasses import dataclass, fields, replace
from functools import cache, cached_property
from importlib.resources import files
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.special import expit

from incomeabc.distributions.tabulated import TabulatedDraws
from incomeabc.methods.anchored.survey import ReportedSurvey
from incomeabc.methods.common.inverse_mechanisms import QuantileCurve, compute_rank_logits
from incomeabc.methods.common.slope_prior import compute_slope_covariance
from incomeabc.numerics.arrays import Floats, Ints

_FINE_STEP = 0.02  # in logits, of the table from which states are read
_TAIL_BANDS = ((0.0, 2.5), (2.5, 6.0))  # logits above the survey's top group
# The net worth component is set by judgement, since public tables are lacking. Its body is diffuse,
# and its top 1% is nearly Pareto, with a mean index of 1.5 up to the billionaires.
_WEALTH_LOGITS, _WEALTH_SLOPES = (-2.0, 0.0, 2.0, 4.5), (1.7, 1.0, 0.75, 0.6)
_WEALTH_SDS, _WEALTH_LENGTH = (0.4, 0.35, 0.3, 0.05), 2.0  # of a Matérn process about those slopes
_WEALTH_INDEX_SD = 0.13  # relative
# In tax records the state keeps rising beyond any survey's range: the starting logit, the rise per
# logit, and its sd. A constant slope fitted to a rich list would overstate incomes below it.
_RISE_FROM, _RISE, _RISE_SD = 5.0, 0.03, 0.03
FIRST_POSITIVE = 1  # the index of the evidence node below all positive incomes
# Cell boundaries, as logits of the rank among positive incomes. The lowest ranks are
# excluded: they are uninformative about the top, and real distributions vary most there.
_CUT_LOGITS = np.r_[np.arange(-1.8, 3.1, 0.4), 3.5, 4.1, 4.8, 5.6, np.arange(6.5, 12.0, 1.0)]
_MIN_CELL_RECORDS = 4
_MAX_HEAP_VARIANCE = 0.1  # caps one cell's contribution to the common heaping variance
_DEFAULT_SAMPLE_SIZE = 5000.0  # for a table without a sample size
# Variance of a top group's log excess times its record count, for a Pareto index of 2.7.
_TOP_VARIANCE = 4.0
_MIN_TOP_SD = 0.03


class ShapePosterior(NamedTuple):
    log_density: Floats  # of the observed states, with z integrated out
    chi_square: Floats
    coefficients: Floats  # a draw of z given them


@dataclass(frozen=True)
class ShapePrior:
    knots: Floats  # logits, between which states are linear
    weight: Floats  # of each component
    mean: Floats  # components × knots
    basis: Floats  # components × knots × coefficients
    cell_sd: float  # of a cell's state about the smooth process
    size_sd: float  # of the log of a scale factor on z, which allows for atypical shapes

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Self:
        knots, weight, mean, basis = (np.array(stored[field.name]) for field in fields(cls)[:4])
        return cls(knots, weight, mean, basis, stored["cell_sd"], stored["size_sd"])

    @property
    def rank(self) -> int:
        return self.basis.shape[2]

    def adapt_to_rich_list(self) -> Self:
        """Add a net worth component with probability 1/2, and a far tail whose slope may rise."""
        slopes = np.interp(self.knots, _WEALTH_LOGITS, _WEALTH_SLOPES)
        sd = np.interp(self.knots, _WEALTH_LOGITS, _WEALTH_SDS)
        wealth = compute_slope_covariance(
            self.knots,
            sd,
            np.ones(sd.size),
            level_sd=_WEALTH_INDEX_SD,
            length_scale=_WEALTH_LENGTH,
            matern_order=1,
        )
        far = np.maximum(self.knots - _RISE_FROM, 0.0)
        covariances = [*(basis @ basis.T for basis in self.basis), wealth]
        rise_covariance = _RISE_SD**2 * np.outer(far, far)
        return replace(
            self,
            weight=np.r_[self.weight, 1.0] / 2,
            mean=np.vstack([self.mean, np.log(slopes)]) + _RISE * far,
            basis=np.array(
                [
                    compute_truncated_root(covariance + rise_covariance, self.rank)
                    for covariance in covariances
                ]
            ),
        )

    def tabulate_on_grid(self, top: float) -> Self:
        """Return the prior on a fine grid, rotated so that the last coefficients of z determine the
        tail above the logit `top`. A sampler then adapts only to those.
        """
        fine = np.arange(self.knots[0], self.knots[-1] + _FINE_STEP, _FINE_STEP)
        hats = np.array(
            [np.interp(fine, self.knots, unit_vector) for unit_vector in np.eye(self.knots.size)]
        ).T
        basis, start = hats @ self.basis, np.clip(top, fine[0], fine[-1] - _TAIL_BANDS[-1][1])
        bands = [basis[:, (start + a <= fine) & (fine < start + b)].mean(1) for a, b in _TAIL_BANDS]
        rotation = np.linalg.qr(np.stack(bands, axis=2), mode="complete").Q[:, :, ::-1]
        return replace(self, knots=fine, mean=self.mean @ hats.T, basis=basis @ rotation)

    def compute_states(
        self, component: Ints, logits: Floats, coefficients: Floats | None
    ) -> Floats:
        """Return a tabulated prior's states at `logits`: the mean if `coefficients` is None."""
        rows = self._locate_rows(component, logits)
        if coefficients is None:
            return self.mean.take(rows)
        return self.mean.take(rows) + (self._get_basis(rows) @ coefficients[:, :, None])[:, :, 0]

    def condition_on_states(
        self,
        component: Ints,
        size: Floats,
        logits: Floats,
        states: Floats,
        noise: Floats,
        normals: Floats,
    ) -> ShapePosterior:
        """Bayesian linear regression of observed states, with variances `noise`, on the basis.

        With B the basis, D the variances and r the residuals, z has the precision
        A = I/size² + BᵀD⁻¹B = LLᵀ. A draw is L⁻ᵀ(L⁻¹BᵀD⁻¹r + normals).
        """
        rows = self._locate_rows(component, logits)
        mean, basis = self.mean.take(rows), self._get_basis(rows)
        sd = np.sqrt(noise + self.cell_sd**2)
        # With the residuals as a last column, the factor's last row holds L⁻¹BᵀD⁻¹r and √χ².
        bordered = np.concatenate([basis, (states - mean)[:, :, None]], axis=2) / sd[:, :, None]
        bordered = np.nan_to_num(bordered, nan=0.0, posinf=0.0, neginf=0.0)
        products, diagonal = bordered.transpose(0, 2, 1) @ bordered, np.arange(self.rank)
        products[:, diagonal, diagonal] += size[:, None] ** -2
        products[:, -1, -1] += 1e-9 * (1 + products[:, -1, -1])
        root = np.linalg.cholesky(products)
        pivots, chi_square = root[:, diagonal, diagonal], root[:, -1, -1] ** 2
        log_determinant = np.log(pivots * size[:, None]).sum(axis=1) + np.log(sd).sum(axis=1)
        coefficients = root[:, -1, :-1] + normals
        for k in diagonal[::-1]:
            coefficients[:, k] /= pivots[:, k]
            coefficients[:, :k] -= root[:, k, :k] * coefficients[:, k, None]
        constant = states.shape[1] * np.log(2 * np.pi) / 2
        log_likelihood = -chi_square / 2 - log_determinant - constant
        return ShapePosterior(log_likelihood, chi_square, coefficients)

    def _locate_rows(self, component: Ints, logits: Floats) -> Ints:
        position = np.nan_to_num((logits - self.knots[0]) / _FINE_STEP + 0.5)
        position = np.clip(position, 0, self.knots.size - 1).astype(np.intp)
        return component[:, None] * self.knots.size + position

    def _get_basis(self, rows: Ints) -> Floats:
        return self.basis.reshape(-1, self.rank).take(rows, axis=0)


def compute_truncated_root(covariance: Floats, term_count: int) -> Floats:
    """Return a root of `covariance` from its largest eigenvalues, with reproducible signs."""
    values, vectors = (part[..., -term_count:] for part in np.linalg.eigh(covariance))
    return vectors * np.copysign(np.sqrt(np.maximum(values, 0.0)), vectors[-1])


@cache
def load_shape_prior() -> ShapePrior:
    stored = files("incomeabc.methods.anchored").joinpath("shapes.json").read_text()
    return ShapePrior.from_json(json.loads(stored))


class ShapeCells(NamedTuple):
    logits: Floats  # at the cell midpoints
    states: Floats
    increments: Floats  # in log income


def compute_cells(curve: QuantileCurve) -> ShapeCells:
    """Return the cells of the evidence's `curve`, before or after inverting the mechanisms."""
    logits = compute_rank_logits(curve.above[:, 2:], curve.above[:, FIRST_POSITIVE, None])
    increments = np.maximum(np.diff(np.log(curve.income[:, 2:])), 1e-6)
    widths = np.maximum(np.diff(logits), 1e-12)
    return ShapeCells((logits[:, :-1] + logits[:, 1:]) / 2, np.log(increments / widths), increments)


@dataclass(frozen=True)
class ShapeEvidence:
    """Quantiles, after two nodes that bound the survey's zeros and losses."""

    above: Floats
    income: Floats
    noise: Floats  # the variance of the state of each cell after those two nodes
    # For a table, the log of `compute_top_excess` for its top group, and its variance.
    top: tuple[float, float] | None = None

    def to_json(self) -> dict[str, Any]:
        arrays = {name: getattr(self, name).tolist() for name in ("above", "income", "noise")}
        return arrays | {"top": self.top}

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Self:
        above, income, noise = (np.array(stored[name]) for name in ("above", "income", "noise"))
        return cls(above, income, noise, stored["top"] and tuple(stored["top"]))

    def to_curve(self, draw_count: int) -> QuantileCurve:
        return QuantileCurve(
            *(np.tile(nodes, (draw_count, 1)) for nodes in (self.above, self.income))
        )

    @cached_property
    def cells(self) -> ShapeCells:
        return compute_cells(self.to_curve(1))

    def add_heaping_noise(self) -> Self:
        """Inflate `noise` in cells that deviate from both neighbours, which indicates heaping.

        A running median preserves kinks and trends, and therefore a mechanism's effects.
        """
        states = self.cells.states[0]
        if states.size < 3:
            return self
        padded = np.pad(states, 1, mode="edge")
        spikes = (states - np.median([padded[:-2], states, padded[2:]], axis=0)) ** 2
        excess = np.maximum(spikes - 3 * self.noise, 0.0)
        # Heaping in some cells implies it in the others, where small counts can mask it.
        common_variance = np.average(np.minimum(excess, _MAX_HEAP_VARIANCE), weights=1 / self.noise)
        return replace(self, noise=self.noise + excess + common_variance)


def compute_record_evidence(
    income: Floats, weight: Floats, distribution: TabulatedDraws, top_code: float
) -> ShapeEvidence:
    """Build cells up to the highest `income` or `top_code`, with the draws' design effect.

    The log of the gap across k records has the variance 1/k for any distribution.
    """
    first = int(np.searchsorted(income, 0.0, "right"))
    share = weight / weight.sum()
    income, positive = income[first:], share[first:].sum()
    share = share[first:]
    above = np.cumsum(share[::-1])[::-1] - share / 2
    cuts = [min(int(np.searchsorted(income, top_code * (1 - 1e-9))), income.size - 1)]
    for cut in np.searchsorted(-above, -positive * expit(-_CUT_LOGITS))[::-1]:
        if cuts[-1] - cut >= _MIN_CELL_RECORDS and income[cut] < income[cuts[-1]]:
            cuts.append(cut)
    indices = np.array(cuts[::-1])
    mass, squares = (np.add.reduceat(share**power, indices)[:-1] for power in (1, 2))
    mass_variances = np.diff(distribution.cdf(income[indices])).var(axis=0)
    variance_ratios = mass_variances / (squares * (1 - mass))
    design_effect = max(float(np.median(variance_ratios)), 1.0) if variance_ratios.size else 1.0
    noise = design_effect * squares / mass**2
    rounded_above = _round_nodes(above[indices], indices, 1.0)
    rounded_income = _round_nodes(income[indices], indices, float(share @ income))
    if income[indices[-1]] >= top_code * (1 - 1e-9):  # the top code is public
        rounded_above[-1], rounded_income[-1] = above[indices[-1]], income[indices[-1]]
    nodes = np.r_[1.0, positive, rounded_above], np.r_[0.0, 0.0, rounded_income]
    return ShapeEvidence(*nodes, noise).add_heaping_noise()


def _round_nodes(nodes: Floats, record_indices: Ints, unit: float) -> Floats:
    """Round `nodes` in logs to about the spacing of the records, since a run stores the evidence.

    Each step is a power of two, at most twice the mean spacing in the cells beside its node. That
    adds at most 8% to a cell's variance. `unit` makes the result independent of the currency.
    """
    logs = np.log(nodes / unit)
    limits = np.abs(np.diff(logs)) * np.minimum(2 / np.diff(record_indices), 0.25)
    limits = np.pad(limits, 1, constant_values=0.25)
    steps = 2 ** np.floor(np.log2(np.maximum(np.minimum(limits[:-1], limits[1:]), 1e-9)))
    return unit * np.exp(np.round(logs / steps) * steps)


def compute_table_evidence(survey: ReportedSurvey, edges: Ints, n: float | None) -> ShapeEvidence:
    """Build cells from draws consistent with a table, at its `edges` up to the top group's.

    The noise is the draws' variance, due to grouping, plus the sampling variance.
    """
    table, excess, n = survey.body, survey.excess, n or _DEFAULT_SAMPLE_SIZE
    above, positive = table.above[0], table.above[0, survey.first_positive]
    edges = edges[table.income[:, edges].min(axis=0) > 0]
    logits = compute_rank_logits(above[edges], positive)
    nearest = np.abs(logits[:, None] - _CUT_LOGITS[logits[-1] - 0.25 > _CUT_LOGITS]).argmin(axis=0)
    indices = edges[np.unique(np.r_[nearest, edges.size - 1])]
    logs = np.log(table.income[:, indices])
    is_increasing = np.r_[np.diff(logs.mean(axis=0)) > 1e-4, True]
    indices, logs = indices[is_increasing], logs[:, is_increasing]
    noise = np.log(np.maximum(np.diff(logs), 1e-6)).var(axis=0) - 1 / (n * np.diff(above[indices]))
    top = None
    if excess.min() > 1e-3:
        variance = np.log(excess).var() + _TOP_VARIANCE / (n * above[indices[-1]]) + _MIN_TOP_SD**2
        top = float(np.log(excess).mean()), float(variance)
    nodes = np.r_[1.0, positive, above[indices]], np.r_[0.0, 0.0, np.exp(logs.mean(axis=0))]
    return ShapeEvidence(*nodes, noise, top).add_heaping_noise()
