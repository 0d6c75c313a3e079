"""A flexible margin and its prior: a component's latent as an increasing piecewise-linear function
of its log amount.

With s the logit of the rank among owners, the shape is x(s) = log(d log amount / ds). At the top,
exp(x) is one over the Pareto index. It is a Gaussian process:

x(s) = typical(s) + loading(s)·level + sd(s)·e(s), level ~ N(0, 0.5²),

where e has unit variance and the correlation exp(−distance/4). The constants are rounded from
income surveys and tax registers. The level's variance is larger than theirs, to cover wealth. Its
loading decreases at the top, where very unequal distributions differ less from the others.

Its parameters are the logarithms of the line's slopes, which are all zero for a lognormal. The
regression already has a level and a scale, so the line is pinned to the log amount at two bounds.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, logsumexp

from incomeabc.methods.censored.arrays import KNOTS, OwnerIntervals
from incomeabc.methods.censored.cells import evaluate_intervals, locate_bounds
from incomeabc.methods.common.slope_prior import compute_slope_covariance
from incomeabc.numerics.arrays import Floats, Ints

_LOGIT, _TYPICAL, _LOADING, _SD = np.array(
    [
        (-6.0, -0.20, 0.75, 0.60),
        (-4.5, -0.30, 0.75, 0.60),
        (-3.5, -0.50, 0.85, 0.45),
        (-2.5, -0.60, 1.00, 0.30),
        (-1.0, -0.75, 1.00, 0.22),
        (1.0, -0.82, 1.00, 0.22),
        (3.5, -0.85, 0.70, 0.22),
        (7.0, -0.70, 0.25, 0.20),
    ]
).T
_LEVEL_SD, _LENGTH_SCALE = 0.5, 4.0
# The knots' ranks among the owners, as logits.
_LOGITS = np.r_[-8, -6, -4.5, -3.5, -2.7, np.linspace(-2, 2.8, 9), 3.6, 4.5, 5.6, 7, 9, 12]
_PINNED_RANKS = (0.2, 0.8)
_PIN_PRECISION = 1e6
_SCORING_STEPS, _HALVINGS = 4, 8
_MIN_STEP = 0.02  # a step of 1 is an independent draw from the normal approximation
_GRID, _BINS_PER_SD = 200, 10


def compute_shape_prior(logits: Floats) -> tuple[Floats, Floats]:
    """Return the mean and covariance of x at `logits`."""
    mean, loading, sd = (np.interp(logits, _LOGIT, column) for column in (_TYPICAL, _LOADING, _SD))
    covariance = compute_slope_covariance(
        logits, sd, loading, level_sd=_LEVEL_SD, length_scale=_LENGTH_SCALE, matern_order=0
    )
    return mean, covariance


class Tuning(NamedTuple):
    """Arrays set in place during warm-up. The field names are checkpoint keys."""

    anchors: Floats  # two log amounts
    overlaps: Floats  # the part of each segment that lies between them, over their distance
    to_latents: Floats  # KNOTS × segments: from the segments' rises to the knots' latents
    prior_mean: Floats
    prior_precision: Floats
    proposal_root: Floats  # of the posterior's approximate covariance


class Margin:
    def __init__(self, intervals: OwnerIntervals, knots: Floats, latents: Floats) -> None:
        """`knots` and `latents` are this component's rows of the sampler's Margins."""
        self.intervals, self.knots, self.latents = intervals, knots, latents
        size = KNOTS - 1
        self.log_slopes = np.zeros(size)
        shapes = [(2,), (size,), (KNOTS, size), (size,), (size, size), (size, size)]
        self.tuning = Tuning(*(np.zeros(shape) for shape in shapes))

    def get_state(self) -> dict[str, Floats]:
        """Return the mutable arrays but `anchors`, which may be answers and are reproducible."""
        state = {"knots": self.knots, "latents": self.latents, "log_slopes": self.log_slopes}
        state |= self.tuning._asdict()
        return {name: values for name, values in state.items() if name != "anchors"}

    @property
    def is_pinned(self) -> bool:
        """False if the amounts do not vary, in which case the margin stays lognormal."""
        return bool(self.tuning.anchors[0] < self.tuning.anchors[1])

    def set_pins(self, amounts: Floats, bounds: Floats) -> None:
        """Pin the margin at two of `bounds` if possible, where the latents are best identified."""
        targets = np.quantile(np.log(amounts), _PINNED_RANKS)
        logs = np.log(bounds)
        nearest = logs[np.abs(logs[:, None] - targets).argmin(0)]
        if np.ptp(targets) > 1e-3:
            self.tuning.anchors[:] = nearest if np.ptp(nearest) > np.ptp(targets) / 4 else targets

    def compute_latents(self, log_amounts: Floats) -> Floats:
        return _interpolate_linear(log_amounts, self.knots, self.latents)

    def update_slopes(self, rng: np.random.Generator) -> None:
        """Take a Langevin step of random length, which a normal posterior would always accept."""
        root, points = self.tuning.proposal_root, self._count_points()
        length = _MIN_STEP ** (rng.random() ** 2)
        spread, noise = np.sqrt(length * (2 - length)), rng.standard_normal(KNOTS - 1)
        before, gradient = self._evaluate_posterior(self.log_slopes, points)
        move = length * (gradient @ root) + spread * noise
        proposed = self.log_slopes + root @ move
        after, gradient = self._evaluate_posterior(proposed, points)
        reverse_noise = (move + length * (gradient @ root)) / spread
        log_ratio = after - before + (noise @ noise - reverse_noise @ reverse_noise) / 2
        if log_ratio > -rng.standard_exponential():
            self._set_slopes(proposed)

    def tune_knots(self, means: Floats, sds: Floats, weights: Floats, *, to_mode: bool) -> None:
        """Move the knots to their ranks, and fit the prior and the proposals to them.

        `means` and `sds` are those of the owners' latents, given only their covariates.
        """
        previous = self.knots.copy(), self.latents.copy()
        if self.tuning.proposal_root.any():
            self._maximize_posterior()
        latents = _compute_mixture_quantiles(means, sds, weights)
        self.knots[:] = _interpolate_linear(latents, self.latents, self.knots)
        self._set_prior(np.diff(latents))
        self._match_latents(latents)
        self._maximize_posterior()
        if not to_mode:
            self._match_latents(_interpolate_linear(self.knots, *previous))

    def _set_prior(self, rises: Floats) -> None:
        tuning = self.tuning
        mean_shape, covariance = compute_shape_prior((_LOGITS[1:] + _LOGITS[:-1]) / 2)
        fraction = (tuning.anchors[:, None] - self.knots[:-1]) / np.diff(self.knots)
        fraction[:, 1:] = np.maximum(fraction[:, 1:], 0.0)
        fraction[:, :-1] = np.minimum(fraction[:, :-1], 1.0)
        tuning.to_latents[:] = np.tri(KNOTS, KNOTS - 1, -1) - fraction.mean(0)
        tuning.overlaps[:] = (fraction[1] - fraction[0]) / np.ptp(tuning.anchors)
        # The anchors cancel any common factor, so fix the mean log slope between them at zero.
        between = tuning.overlaps * np.diff(self.knots)
        precision = np.linalg.inv(covariance)
        tuning.prior_precision[:] = precision + _PIN_PRECISION * np.outer(between, between)
        expected = np.log(rises / np.diff(_LOGITS)) - mean_shape
        tuning.prior_mean[:] = np.linalg.solve(tuning.prior_precision, precision @ expected)

    def _match_latents(self, latents: Floats) -> None:
        log_slopes = np.log(np.diff(latents) / np.diff(self.knots))
        self._set_slopes(log_slopes - (self.tuning.overlaps * np.diff(self.knots)) @ log_slopes)

    def _set_slopes(self, log_slopes: Floats) -> None:
        self.log_slopes[:] = log_slopes
        self.latents[:] = self._compute_knot_latents(log_slopes)[0]

    def _compute_knot_latents(self, log_slopes: Floats) -> tuple[Floats, Floats]:
        """Return the latents at the knots, and their increments."""
        rises = (self.knots[1:] - self.knots[:-1]) * np.exp(log_slopes)
        rises /= self.tuning.overlaps @ rises
        return self.tuning.to_latents @ rises + self.tuning.anchors.sum() / 2, rises

    def _count_points(self) -> Ints:
        """Count the fixed amounts in each segment."""
        return np.bincount(self.intervals.segment[0][self.intervals.is_point], minlength=KNOTS - 1)

    @np.errstate(all="ignore")
    def _evaluate_posterior(self, log_slopes: Floats, points: Ints) -> tuple[float, Floats]:
        """Return the log posterior at `log_slopes`, and its gradient."""
        tuning, by_knot = self.tuning, np.empty(KNOTS)
        latents, rises = self._compute_knot_latents(log_slopes)
        offset = log_slopes - tuning.prior_mean
        penalty = tuning.prior_precision @ offset
        interval_term = evaluate_intervals(self.intervals, latents, by_knot)
        value = interval_term + points @ np.log(rises) - offset @ penalty / 2
        by_rise = (by_knot @ tuning.to_latents) * rises + points
        return float(value), by_rise - by_rise.sum() * tuning.overlaps * rises - penalty

    def _maximize_posterior(self) -> None:
        """Approach the mode by Fisher scoring, and set the proposal from the last information."""
        locate_bounds(self.intervals, self.knots)
        points = self._count_points()
        for _ in range(_SCORING_STEPS):
            value, gradient = self._evaluate_posterior(self.log_slopes, points)
            covariance = np.linalg.inv(self.tuning.prior_precision + self._compute_information())
            for halving in range(_HALVINGS):
                candidate = self.log_slopes + covariance @ gradient / 2**halving
                if self._evaluate_posterior(candidate, points)[0] > value:
                    self._set_slopes(candidate)
                    break
        self.tuning.proposal_root[:] = np.linalg.cholesky((covariance + covariance.T) / 2)

    def _compute_information(self) -> Floats:
        """Return the outer product of the households' score vectors at the last evaluation."""
        intervals = self.intervals
        rows = np.arange(intervals.mean.size)
        by_knot = np.zeros((rows.size, KNOTS))
        for segment, position, gradient in zip(
            intervals.segment, intervals.position, intervals.gradient, strict=True
        ):
            by_knot[rows, segment] += gradient * (1 - position)
            by_knot[rows, segment + 1] += gradient * position
        rises = self._compute_knot_latents(self.log_slopes)[1]
        scores = by_knot @ (self.tuning.to_latents * rises)
        scores[rows, intervals.segment[0]] += intervals.is_point
        scores -= np.outer(scores.sum(1), self.tuning.overlaps * rises)
        return scores.T @ scores


def _interpolate_linear(points: Floats, x: Floats, y: Floats) -> Floats:
    """Interpolate linearly at `points`, extrapolating beyond the ends of `x`."""
    k = np.searchsorted(x[1:-1], points)
    return y[k] + (points - x[k]) * (np.diff(y) / np.diff(x))[k]


def _compute_mixture_quantiles(means: Floats, sds: Floats, weights: Floats) -> Floats:
    """Return the quantiles of a weighted mixture of normals at the knots' ranks."""
    # Nearly equal normals are merged. A complex number sorts as a pair does.
    pairs, labels = np.unique(sds + 1j * np.round(means / sds * _BINS_PER_SD), return_inverse=True)
    shares = np.bincount(labels, weights)
    means, sds = np.bincount(labels, weights * means) / shares, pairs.real
    grid = np.linspace((means - 5 * sds).min(), (means + 5 * sds).max(), _GRID)
    standard = (grid[:, None] - means) / sds
    below, above = (logsumexp(log_ndtr(sign * standard), 1, shares) for sign in (1, -1))
    return np.asarray(np.interp(_LOGITS, below - above, grid))
