"""The Gaussian-process discrepancy between a table's state and the family's, and the income floor.

The idea is Kennedy and O'Hagan's (2001), and the state is that of `grid.py`. The covariance is a
Matérn kernel in the logit of the rank, with more variance in each tail, plus a term for heaping and
a nugget for sampling noise. Surveys and registers differ only in their hyperparameters.

Most surveys do not resolve incomes near zero: they round, drop or bottom-code them. A quantile
function that tends to zero would overstate measures on the log scale.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from incomeabc.models.grouped_gp.grid import GridLayout, RankGrid
from incomeabc.models.grouped_gp.table import PublishedTable
from incomeabc.numerics.arrays import Floats
from incomeabc.numerics.elementary import exp
from incomeabc.numerics.jit import kernel

# Roughness is log(reference_size / n), for the size n of a simple random sample that is as noisy as
# the table. It has a normal prior. The evidence is summed over this grid, and the draws use its
# posterior mean there. These constants affect only the mode, which is stored.
ROUGHNESS = np.arange(-7.5, 6.1, 1.5)
_ROUGHNESS_SD = 2.0
_FAR_TOP_START = 5.5  # the logit at which `far_top_shift` is half reached


class DiscrepancyHyperparameters(NamedTuple):
    """Every tunable constant that affects a table's draws. Each fit stores all of them.

    The defaults are a survey's. `benchmarks/published_ends_constants.py` tunes those of the lower
    tail and of an unknown top, and `benchmarks/published_tables_constants.py` the other variances
    and shifts.
    """

    # The smooth discrepancy. Positions and widths are in logits.
    body_sd: float = 0.075
    top_sd: float = 0.3
    bottom_sd: float = 2.45
    rough_body_sd: float = 0.07  # of the part that grows with the roughness
    rough_top_sd: float = 0.43
    top_shift: float = -0.14  # the mean discrepancy in each tail of a survey
    bottom_shift: float = -0.42
    base_top_shift: float = 0.0  # the mean discrepancy in the top at any roughness
    heaping: float = 0.33  # the rise of the log slope across a bracket
    length_scale: float = 2.0  # of the Matérn kernel
    smoothness: float = 0.0  # 0 for a Matérn 3/2 kernel, and 1 for a Matérn 5/2
    top_start: float = 3.5  # where each tail's standard deviation is half reached
    bottom_start: float = -4.59
    top_width: float = 0.8
    bottom_width: float = 0.8
    degrees_of_freedom: float = 5.0  # of the Student t that the discrepancy is drawn from
    # The roughness and the nugget.
    roughness_mean: float = 0.0  # of its prior
    reference_size: float = 3000.0  # the sample size at a roughness of zero
    survey_roughness: float = -3.0  # where survey-specific terms have half their weight
    max_growth: float = 10.0  # the limit of the roughness-dependent variances' multiplier
    max_end_nugget: float = 0.5  # the variance of a cell with no records, in an end group
    max_inner_nugget: float = 3.0
    level_sd: float = 0.01  # of log income at the anchor
    # A top group whose income is unknown.
    open_top_mean: float = -0.88  # the pseudo-observation: the mean state of real top tails
    open_top_sd: float = 0.76
    top_shrinkage: float = 0.96  # the weight of `top_target` against the family's state
    top_target: float = -1.19
    far_top_shift: float = 1.1  # added to `top_target` in the far tail
    unknown_top_sd: float = 0.44  # combined with `top_sd`
    # The lowest incomes.
    low_income_tolerance: float = 0.0  # the error allowed in the lowest values, over the mean
    floor_mean: float = 0.025  # the expected income floor, over the mean income
    no_floor_probability: float = 0.1
    # The computation.
    pareto_weight: float = 0.0  # of generalised Pareto interpolation, where the table allows it
    noise_sd: float = 2e-4  # of each log observation; `match_table` removes the remaining error
    correction_count: int = 2  # Newton steps that move each draw towards the observations
    max_correction: float = 1.5  # of the state, in one such step
    single_precision: bool = True  # of the draws' states; table matching uses double
    grid_layout: GridLayout = GridLayout()

    @property
    def roughness_log_prior(self) -> Floats:
        return _compute_roughness_prior(self.roughness_mean)


@functools.lru_cache(maxsize=8)
def _compute_roughness_prior(mean: float) -> Floats:
    logs = -0.5 * ((ROUGHNESS - mean) / _ROUGHNESS_SD) ** 2
    return logs - np.logaddexp.reduce(logs)


def compute_variances(
    params: DiscrepancyHyperparameters, top_is_unknown: bool
) -> tuple[Floats, Floats]:
    """Return each smooth component's base variance and its roughness-dependent variance."""
    top = math.hypot(params.top_sd, params.unknown_top_sd * top_is_unknown)
    # Heaping's SD is half its mean, so that the prior covers registers, which have none.
    base = np.array([params.body_sd, top, params.bottom_sd, params.heaping / 2])
    return base**2, np.array([params.rough_body_sd, params.rough_top_sd, 0.0, 0.0]) ** 2


SURVEY = DiscrepancyHyperparameters()
# Tuned on tax registers by `benchmarks/published_registers_constants.py`.
REGISTER = DiscrepancyHyperparameters(
    body_sd=0.23,
    top_sd=0.28,
    bottom_sd=1.0,
    rough_body_sd=0.1,
    rough_top_sd=0.2,
    top_shift=0.0,
    bottom_shift=0.0,
    base_top_shift=0.54,
    heaping=0.0,
    length_scale=2.04,
    smoothness=1.0,
    top_start=3.8,
    bottom_start=-2.17,
    top_width=1.04,
    roughness_mean=-2.92,
    open_top_mean=-0.01,
    open_top_sd=0.91,
    top_shrinkage=0.0,
    unknown_top_sd=0.0,
    low_income_tolerance=0.01,
    floor_mean=0.0,
    pareto_weight=0.5,
    grid_layout=GridLayout(max_logit=20.0),
)


class Discrepancy(NamedTuple):
    """A mean, and a covariance of four unscaled smooth components and a nugget.

    Three components are one Matérn matrix scaled on both sides, and heaping has rank one. Index 0
    of each array is the level.
    """

    matern: Floats
    scales: Floats  # for the body, the top and the bottom
    heaping: Floats
    base_variance: Floats  # of each component, in any table
    rough_variance: Floats  # multiplied by `compute_growth`
    mass: Floats  # of each cell
    min_precision: Floats  # of each cell's nugget
    base_mean: Floats  # in any table
    survey_shift: Floats  # added to the mean for surveys
    shrinkage: Floats  # the share of the family's state that `survey_shift` replaces
    # The hyperparameters that kernels need to evaluate a roughness.
    reference_size: float
    survey_roughness: float
    max_growth: float

    def compute_mean(self, roughness: float) -> Floats:
        survey_weight = compute_survey_weight(roughness, self.survey_roughness)
        return self.base_mean + self.survey_shift * survey_weight

    def compute_covariance(self, roughness: float) -> Floats:
        growth = compute_growth(roughness, self.max_growth)
        variances = self.base_variance + growth * self.rough_variance
        covariance = (self.scales.T * variances[:-1]) @ self.scales
        covariance *= self.matern
        if self.heaping.any():
            covariance += (variances[-1] * self.heaping)[:, None] * self.heaping
        diagonal = covariance.ravel()[:: len(covariance) + 1]
        sample_size = to_sample_size(roughness, self.reference_size)
        diagonal += compute_nugget(self.mass, self.min_precision, sample_size)
        return covariance


def get_discrepancy(
    table: PublishedTable, grid: RankGrid, params: DiscrepancyHyperparameters
) -> Discrepancy:
    flags = table.top_is_unknown, table.relative is not None, table.heaped
    return _build_discrepancy(grid, params, *flags)


@functools.lru_cache(maxsize=8)
def _build_discrepancy(
    grid: RankGrid,
    params: DiscrepancyHyperparameters,
    top_is_unknown: bool,
    has_means: bool,
    heaped: bool,
) -> Discrepancy:
    middles, size = grid.middles, grid.ranks.size
    matern, scales = np.zeros((size, size)), np.zeros((3, size))
    _fill_matern(middles * (3**0.5 / params.length_scale), params.smoothness / 3, matern)
    body, top, bottom = scales
    body[1:] = 1.0
    top[1:] = expit((middles - params.top_start) / params.top_width)
    bottom[1:] = expit((params.bottom_start - middles) / params.bottom_width)
    heaping, mass, min_precision, shrinkage = np.zeros((4, size))
    mass[1:], min_precision[0] = grid.mass, params.level_sd**-2
    in_end_group = grid.in_top | grid.in_bottom
    min_precision[1:] = 1 / np.where(in_end_group, params.max_end_nugget, params.max_inner_nugget)
    if heaped:
        heaping[1:] = _build_sawtooth(grid)
    # A tail's shift redistributes its income, so it applies only if that income is known.
    shift = params.heaping * heaping + params.bottom_shift * has_means * bottom
    if top_is_unknown:
        # The family's tail is then only an extrapolation, so a typical tail replaces it.
        shrinkage += params.top_shrinkage * top
        far = expit((middles - _FAR_TOP_START) / params.top_width)
        shift[1:] += shrinkage[1:] * (params.top_target + params.far_top_shift * far)
    else:
        shift += params.top_shift * top
    variances, mean = (
        compute_variances(params, top_is_unknown),
        (params.base_top_shift * top, shift),
    )
    arrays = matern, scales, heaping, *variances, mass, min_precision, *mean, shrinkage
    return Discrepancy(*arrays, params.reference_size, params.survey_roughness, params.max_growth)


@kernel
def _fill_matern(positions: Floats, quadratic: float, matern: Floats) -> None:
    for i in range(positions.size):
        for j in range(positions.size):
            distance = abs(positions[i] - positions[j])
            matern[i + 1, j + 1] = (1 + distance * (1 + quadratic * distance)) * exp(-distance)


# Kernels compile these formulas too.
def compute_survey_weight(roughness: float, midpoint: float) -> float:
    """Return the weight of survey-specific terms, which tends to zero as `roughness` falls."""
    return 1 / (1 + math.exp(-2 * (roughness - midpoint)))


def compute_growth(roughness: Any, max_growth: float) -> Any:
    """Return the multiplier of the roughness-dependent variances."""
    return 1 / (math.e**-roughness + 1 / max_growth)


def to_sample_size(roughness: Any, reference_size: float) -> Any:
    """Return the size of a simple random sample with this `roughness`."""
    return reference_size * math.e**-roughness


def compute_nugget(mass: Any, min_precision: Any, size: Any) -> Any:
    """Return the independent sampling variance of each cell, about 1 over its record count."""
    return 1 / (size * mass + min_precision)


def _build_sawtooth(grid: RankGrid) -> Floats:
    """Return slopes that increase within each inner bracket, shifting mass to its lower bound."""
    counts = grid.edge[1:] - grid.edge[:-1]
    first, cells = grid.edge[:-1].repeat(counts), counts.repeat(counts)
    offset = (np.arange(cells.size) - first + 0.5) / cells - 0.5
    return offset * ~(grid.in_top | grid.in_bottom)


def apply_floors(
    table: PublishedTable,
    grid: RankGrid,
    incomes: Floats,
    floor_mean: float,
    no_floor_probability: float,
    rng: np.random.Generator,
) -> None:
    """Clip `incomes` in place, a column per draw. A floor over its mean is exponential, or zero."""
    if table.nonpositive_share or abs(table.lower[0]) > 0:
        return  # the table determines the lower bound
    weights, lowest = table.share @ grid.group_means, slice(grid.edge[1] + 1)
    overall, bottom_mean = weights @ incomes, grid.weights[lowest] @ incomes[lowest]
    unit_floors = _compute_unit_floors(overall.size, no_floor_probability)
    floors = floor_mean * rng.permutation(unit_floors) * overall
    # A bottom group mean below the floor, as with wealth, implies that there is no floor.
    floors[floors >= bottom_mean] = 0.0
    bottom = incomes[: grid.edge[1]]
    np.maximum(bottom, floors, out=bottom)


@functools.lru_cache(maxsize=8)
def _compute_unit_floors(count: int, no_floor_probability: float) -> Floats:
    """Return `count` evenly spaced quantiles of the zero-inflated unit exponential."""
    ranks = (np.arange(count) + 0.5) / count
    return -np.log(np.minimum(ranks / (1 - no_floor_probability), 1.0))
