"""The parameter space in which samplers move, and its prior.

Each free parameter has a coordinate. A spike-and-slab prior adds a standard normal *gate*: the
parameter equals its spike while the gate is below a cut, so no sampler needs reversible jumps.
"""

import math
from collections.abc import Mapping

import numpy as np
from scipy import special

from incomeabc.errors import SpecError, UnitError
from incomeabc.models import priors
from incomeabc.models.compiled_model import SLOTS
from incomeabc.models.parametric import Model
from incomeabc.numerics.arrays import Floats, Ints
from incomeabc.numerics.elementary import exp, log, softplus
from incomeabc.numerics.hooks import MAX_DIMENSION
from incomeabc.numerics.jit import Record, build_dtype, inner, kernel, make_record
from incomeabc.spec.priors import ARGUMENTS, Density, Prior, Spike

GAMMA, BETA, UNIFORM, NORMAL, LOGNORMAL = range(5)
_GATE = Density("normal", 0.0, 1.0)
_INDEX = (np.int64, MAX_DIMENSION)

SPACE = build_dtype(
    dimension=int,
    natural=bool,  # if False, coordinates are unbounded logs or logits
    log_norm=float,
    fixed=SLOTS,
    kind=_INDEX,
    first=MAX_DIMENSION,
    second=MAX_DIMENSION,
    lower=MAX_DIMENSION,
    upper=MAX_DIMENSION,
    slot=_INDEX,  # the parameter that this coordinate sets, or whose gate it is
    unit=MAX_DIMENSION,
    gate_cut=MAX_DIMENSION,  # NaN unless this is a gate
    spike=MAX_DIMENSION,
)


@inner
def _to_natural(space: Record, i: int, coordinate: float) -> float:
    lower, upper = space.lower[i], space.upper[i]
    if space.natural or lower == -math.inf:
        return coordinate
    if upper == math.inf:
        return lower + exp(coordinate)
    return lower + (upper - lower) / (1.0 + exp(-coordinate))


@inner
def decode_position(space: Record, position: Floats, theta: Floats) -> None:
    for slot in range(theta.size):
        theta[slot] = space.fixed[slot]
    for i in range(space.dimension):
        if math.isnan(space.gate_cut[i]):
            theta[space.slot[i]] = _to_natural(space, i, position[i]) * space.unit[i]
        elif position[i] < space.gate_cut[i]:
            theta[space.slot[i]] = space.spike[i]


@inner
def compute_log_prior(space: Record, position: Floats) -> float:
    total = -space.log_norm
    for i in range(space.dimension):
        x, lower, upper = position[i], space.lower[i], space.upper[i]
        value = _to_natural(space, i, x)
        # Logs of the distances to the bounds, exact even where the value rounds to a bound.
        if space.natural or lower == -math.inf:
            if not lower < value < upper:
                return -math.inf
            above, below = log(value - lower), log(upper - value)
        elif upper == math.inf:
            above, below = x, 0.0
            total += x
        else:
            width = log(upper - lower)
            below = width - softplus(x)
            above = below + x
            total += above + below - width
        kind, first, second = space.kind[i], space.first[i], space.second[i]
        if kind == GAMMA:
            total += (first - 1.0) * above - value / second
        elif kind == BETA:
            total += (first - 1.0) * above + (second - 1.0) * below
        elif kind == NORMAL:
            total -= 0.5 * ((value - first) / second) ** 2
        elif kind == LOGNORMAL:
            total -= above + 0.5 * ((above - first) / second) ** 2
    return total


@kernel
def _decode_all(space: Record, positions: Floats, thetas: Floats, values: Floats) -> None:
    for draw in range(positions.shape[0]):
        decode_position(space, positions[draw], thetas[draw])
        for i in range(space.dimension):
            values[draw, i] = _to_natural(space, i, positions[draw, i])


def _compute_log_norm(density: Density, lower: float, upper: float) -> float:
    first, second = density.first, density.second
    match density.kind:
        case "gamma":
            log_constant = math.lgamma(first) + first * math.log(second)
        case "beta":
            log_constant = special.betaln(first, second)
        case "uniform":
            log_constant = math.log(second - first)
        case _:
            log_constant = math.log(second * math.sqrt(2 * math.pi))
    return log_constant + math.log(priors.cdf(density, upper) - priors.cdf(density, lower))


class ParameterSpace:
    """Sampler coordinates: the free parameters in the model's order, followed by the gates."""

    def __init__(
        self,
        model: Model,
        resolved_priors: Mapping[str, Prior],
        b_unit: float = 1.0,
        natural: bool = False,
    ) -> None:
        self.model = model
        unit = {p.name: priors.get_unit(p, b_unit) for p in model.parameters}
        fixed = {
            name: prior * unit[name] if isinstance(prior, float | int) else math.nan
            for name, prior in resolved_priors.items()
        }
        self.names: list[str] = []
        self._densities: list[Density] = []
        rows, gates = [], []
        for parameter in model.parameters:
            prior = resolved_priors[parameter.name]
            slot, scale = parameter.slot, unit[parameter.name]
            if isinstance(prior, Spike):
                cut = special.ndtri(prior.weight)
                gates.append((-math.inf, math.inf, slot, 1.0, cut, prior.spike * scale))
                prior = prior.slab
            if isinstance(prior, Density):
                lower = max(prior.support[0], parameter.domain[0])
                upper = min(prior.support[1], parameter.domain[1])
                rows.append((lower, upper, slot, scale, math.nan, math.nan))
                self.names.append(parameter.name)
                self._densities.append(prior)
        self._densities += [_GATE] * len(gates)
        self.dimension = len(self._densities)
        if self.dimension > MAX_DIMENSION:
            raise SpecError(
                f"free parameters and spikes may number {MAX_DIMENSION} at most.", "priors"
            )
        lower, upper, slot, scale, cut, spike = np.array(rows + gates).reshape(-1, 6).T
        self._lower, self._upper, self._unit, self._cut = lower, upper, scale, cut
        self._natural = natural
        template = model.build_thetas(fixed)[0]
        self._slots = template.size
        self.record = make_record(
            SPACE,
            dimension=self.dimension,
            natural=natural,
            log_norm=sum(map(_compute_log_norm, self._densities, lower, upper, strict=True)),
            fixed=template,
            kind=[list(ARGUMENTS).index(density.kind) for density in self._densities],
            first=[density.first for density in self._densities],
            second=[density.second for density in self._densities],
            lower=lower,
            upper=upper,
            slot=slot,
            unit=scale,
            gate_cut=cut,
            spike=spike,
        )

    @property
    def is_smooth(self) -> bool:
        """Whether the posterior has no kink from a mechanism and no step from a spike."""
        return not self.model.has_mechanism and self.dimension == len(self.names)

    def to_thetas(self, positions: Floats) -> Floats:
        return self._decode_positions(positions)[0]

    def to_values(self, positions: Floats) -> Floats:
        """Convert `positions` to natural coordinates, in the priors' units."""
        return self._decode_positions(positions)[1]

    def to_positions(self, values: Floats) -> Floats:
        """Invert `to_values`."""
        if self._natural:
            return values
        with np.errstate(all="ignore"):
            above = np.log(np.maximum(values - self._lower, 1e-300))
            below = np.log(np.maximum(self._upper - values, 1e-16 * (self._upper - self._lower)))
            unbounded = above - np.where(np.isfinite(self._upper), below, 0.0)
        return np.where(np.isfinite(self._lower), unbounded, values)

    @property
    def gate_cuts(self) -> Floats:
        return self._cut[len(self.names) :]

    def compute_coordinate_range(self, i: int, tail_mass: float) -> Floats:
        """Return the values of coordinate `i` that leave `tail_mass` of its prior in each tail."""
        values = np.zeros((2, self.dimension))
        values[:, i] = priors.quantile(self._densities[i], np.array([tail_mass, 1 - tail_mass]))
        return self.to_positions(values)[:, i]

    def encode_spike_patterns(self, positions: Floats) -> Ints:
        """Return a bit mask per position, marking the parameters that equal their spikes."""
        on_spike = positions[:, len(self.names) :] < self.gate_cuts
        return on_spike @ 2 ** np.arange(on_spike.shape[1])

    def sample_prior(self, rng: np.random.Generator, size: int) -> tuple[Floats, float]:
        """Return `size` prior draws that satisfy the constraints, and the acceptance rate."""
        accepted, attempts = np.empty((0, self.dimension)), 0
        while len(accepted) < size:
            if attempts > 20 * size + 20_000 and len(accepted) < 0.002 * attempts:
                raise UnitError(
                    f"the priors almost never meet the model's constraints: "
                    f"{self.model.constraints}. Change the priors or the fixed values."
                )
            values = np.empty((size, self.dimension))
            for i, density in enumerate(self._densities):
                ends = priors.cdf(density, np.array([self._lower[i], self._upper[i]]))
                values[:, i] = priors.quantile(density, rng.uniform(ends[0], ends[1], size))
            positions = self.to_positions(values)
            is_feasible = self.model.is_feasible(self.to_thetas(positions))
            accepted = np.vstack([accepted, positions[is_feasible]])
            attempts += size
        return accepted[:size], len(accepted) / attempts

    def _decode_positions(self, positions: Floats) -> tuple[Floats, Floats]:
        positions = np.ascontiguousarray(positions)
        thetas, values = np.empty((len(positions), self._slots)), np.empty_like(positions)
        _decode_all(self.record, positions, thetas, values)
        return thetas, values
