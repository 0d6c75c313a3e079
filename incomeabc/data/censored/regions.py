"""The `FeasibleRegion` that a household's answers define, and a feasible starting point in it."""

from dataclasses import replace

import numpy as np
lazy from scipy.optimize import linprog
lazy from scipy.sparse import block_diag, csr_array

from incomeabc.data.rows import ColumnRequest, UnitRows
from incomeabc.data.types import FeasibleRegion
from incomeabc.errors import UnitError
from incomeabc.numerics.arrays import Bools, Floats
from incomeabc.spec.censored import AmountSpec, ComponentSpec, ConstraintSpec
from incomeabc.spec.data import DataSpec

_MISSING_CODE_ADVICE = "If that is a code for a missing answer, list it under `data.missing`"
_TOLERANCE = 1e-10  # equality tolerance, relative to a household's scale
_TIGHTENING_ROUNDS = 3
_MAX_SPAN_RATIO = 4.0  # searched width of an open bracket, relative to the household's scale
_PENALTY = 1e5  # cost of violating an equality, per unit of margin
_BATCH_SIZE = 500  # households per linear programme


def build_answer_requests(spec: DataSpec) -> dict[str, ColumnRequest]:
    columns = {}
    sections: dict[str, AmountSpec] = {
        f"data.components.{name}": component for name, component in spec.components.items()
    }
    for name, constraint in spec.constraints.items():
        sections[f"data.constraints.{name}"] = constraint
        for component, coefficient in (constraint.sum or {}).items():
            columns[f"data.constraints.{name}.sum.{component}"] = ColumnRequest(coefficient)
    for key, section in sections.items():
        for part in ("amount", "lower", "upper", "bracket", "owned", "when"):
            if (value := getattr(section, part, None)) is not None:
                columns[f"{key}.{part}"] = ColumnRequest(value, with_sources=part == "amount")
    return columns


def read_answers(rows: UnitRows, spec: DataSpec, in_use: Bools) -> tuple[FeasibleRegion, Bools]:
    """Return the region of all `rows`, and a households × components mask of inconsistent answers.

    The region spans inconsistent answers. Only the rows marked by `in_use` are validated.
    """
    parts = [
        _read_component(rows, f"data.components.{name}", component, in_use)
        for name, component in spec.components.items()
    ]
    lower, upper, is_inconsistent = map(np.column_stack, zip(*parts, strict=True))
    coefficients = np.zeros((in_use.size, len(spec.constraints), len(spec.components)))
    floor, ceiling = np.empty((2, *coefficients.shape[:2]))
    for index, (name, constraint) in enumerate(spec.constraints.items()):
        coefficients[:, index], floor[:, index], ceiling[:, index] = _read_constraint(
            rows, f"data.constraints.{name}", constraint, list(spec.components), in_use
        )
    # A component that the household does not own drops out of its constraints.
    coefficients = np.where((upper == 0)[:, None], 0.0, coefficients)
    return FeasibleRegion(lower + 0.0, upper + 0.0, coefficients, floor, ceiling), is_inconsistent


def _read_answer_bounds(
    rows: UnitRows, key: str, answer: AmountSpec, in_use: Bools
) -> tuple[Floats, Floats]:
    """Return the tightest bounds under `key`. Inconsistent answers give lower > upper."""
    blank = np.full(in_use.size, np.nan)
    amount, lower, upper, code = (
        blank if getattr(answer, part) is None else rows[f"{key}.{part}"]
        for part in ("amount", "lower", "upper", "bracket")
    )
    edges = np.array([-np.inf, *answer.bounds, np.inf])
    is_bracket = np.isin(code, np.arange(1, edges.size))
    rows.reject_rows(
        in_use & ~is_bracket & ~np.isnan(code),
        f"`{key}.bracket` is not a whole number from 1 to {edges.size - 1}. "
        f"{_MISSING_CODE_ADVICE}.",
    )
    bracket = np.where(is_bracket, code, 1).astype(int)
    lower = np.fmax(np.fmax(lower, amount), np.where(is_bracket, edges[bracket - 1], -np.inf))
    upper = np.fmin(np.fmin(upper, amount), np.where(is_bracket, edges[bracket], np.inf))
    rows.reject_rows(
        in_use & ((lower == np.inf) | (upper == -np.inf)),
        f"`{key}` is infinite. Is it divided by zero?",
    )
    return lower, upper


def _read_indicator(rows: UnitRows, key: str, in_use: Bools) -> Floats:
    values = rows[key]
    rows.reject_rows(
        in_use & ~np.isnan(values) & (values != 0) & (values != 1),
        f"`{key}` is neither 0 nor 1. Write a condition, such as `column = 1`.",
    )
    return values


def _read_component(
    rows: UnitRows, key: str, component: ComponentSpec, in_use: Bools
) -> tuple[Floats, Floats, Bools]:
    lower, upper = _read_answer_bounds(rows, key, component, in_use)
    is_inconsistent = lower > upper
    lower, upper = np.minimum(lower, upper), np.maximum(lower, upper)
    negative = in_use & ((upper < 0) | (np.isfinite(lower) & (lower < 0)))
    rows.reject_rows(
        negative & (lower < upper),
        f"`{key}` has a negative bound, but the model is for positive amounts. "
        f"{_MISSING_CODE_ADVICE}.",
    )
    if component.negative == "fail":
        rows.reject_rows(
            negative, f"`{key}` is negative. {_MISSING_CODE_ADVICE}; if not, set `negative: keep`."
        )
    lower = np.where(np.isinf(lower), 0.0, lower)
    if component.owned is not None:
        owned = _read_indicator(rows, f"{key}.owned", in_use)
        rows.reject_rows(
            in_use & np.isnan(owned) & (lower == 0) & (upper > 0),
            f"`{key}.owned` is blank, and the amount does not settle it. The model takes "
            "portfolios as known: fill it in, as with `COALESCE(column, 0)`, or use `filter`.",
        )
        is_inconsistent |= (owned == 0) & (lower > 0)
        upper = np.where((owned == 0) & (lower == 0), 0.0, upper)
    return lower, upper, is_inconsistent


def _read_constraint(
    rows: UnitRows, key: str, constraint: ConstraintSpec, components: list[str], in_use: Bools
) -> tuple[Floats, Floats, Floats]:
    is_active = in_use
    if constraint.when is not None:
        is_active = in_use & (_read_indicator(rows, f"{key}.when", in_use) == 1)
    floor, ceiling = _read_answer_bounds(rows, key, constraint, is_active)
    is_active = is_active & (np.isfinite(floor) | np.isfinite(ceiling))
    coefficients = np.full((in_use.size, len(components)), float(constraint.sum is None))
    for name in constraint.sum or ():
        values = rows[f"{key}.sum.{name}"]
        rows.reject_rows(
            is_active & ~np.isfinite(values), f"`{key}.sum.{name}` is blank or infinite."
        )
        coefficients[:, components.index(name)] = values
    coefficients[~is_active] = 0.0
    return coefficients, np.where(is_active, floor, -np.inf), np.where(is_active, ceiling, np.inf)


def find_interior_points(region: FeasibleRegion) -> tuple[FeasibleRegion, Floats, Bools]:
    """Return `region` with tightened bounds, interior points, and a mask of feasible households."""
    scale = _estimate_amount_scale(region)
    tightened, is_feasible = _shrink_bounds(region, _TOLERANCE * scale)
    span = np.minimum(tightened.upper - tightened.lower, _MAX_SPAN_RATIO * scale)
    point = _find_diagonal_point(tightened, span)
    unsolved = np.flatnonzero(is_feasible & ~_is_interior(tightened, point, _TOLERANCE * scale))
    for start in range(0, unsolved.size, _BATCH_SIZE):
        batch = unsolved[start : start + _BATCH_SIZE]
        point[batch] = _maximize_margin(tightened.select_households(batch), span[batch])
    return tightened, point, is_feasible & _is_interior(tightened, point, _TOLERANCE * scale)


def _estimate_amount_scale(region: FeasibleRegion) -> Floats:
    """Estimate each household's scale of amounts from its lower, or else upper, bounds."""
    min_total = np.abs(np.clip(0.0, region.floor, region.ceiling)).max(1, initial=0.0)
    min_total = np.maximum(min_total, np.abs(region.lower).sum(1))
    limits = np.hstack([region.upper, region.ceiling])
    min_limit = np.where(limits > 0, limits, np.inf).min(1)
    default_scale = np.where(np.isfinite(min_limit), min_limit, 1.0)
    return np.where(min_total > 0, min_total, default_scale)[:, None]


def _shrink_bounds(region: FeasibleRegion, tolerance: Floats) -> tuple[FeasibleRegion, Bools]:
    """Narrow each bracket to the range that the constraints allow (Gautier 2011, section 3)."""
    lower, upper = region.lower.copy(), region.upper.copy()
    coefficients = region.coefficients
    round_count = _TIGHTENING_ROUNDS if coefficients.size else 0
    for component in np.tile(np.arange(lower.shape[1]), round_count):
        coefficient, others = coefficients[:, :, component], coefficients.copy()
        others[:, :, component] = 0.0
        low, high = replace(region, lower=lower, upper=upper).compute_sum_range(others)
        with np.errstate(divide="ignore", invalid="ignore"):
            first = (region.floor - high) / coefficient
            second = (region.ceiling - low) / coefficient
        min_amount = np.where(coefficient == 0, -np.inf, np.minimum(first, second)).max(1)
        max_amount = np.where(coefficient == 0, np.inf, np.maximum(first, second)).min(1)
        # Bounds never cross: a conflict fixes the amount and violates a constraint below.
        lower[:, component] = np.clip(min_amount, lower[:, component], upper[:, component])
        upper[:, component] = np.clip(max_amount, lower[:, component], upper[:, component])
    is_fixed = region.free & (upper - lower <= tolerance)
    is_forced_to_zero = (is_fixed & (lower <= tolerance)).any(1)
    upper[is_fixed] = lower[is_fixed]
    is_binding = ((coefficients != 0) & (lower < upper)[:, None]).any(2)
    sums, sum_tolerance = region.evaluate_constraints(lower), lower.shape[1] * tolerance
    is_outside = (sums < region.floor - sum_tolerance) | (sums > region.ceiling + sum_tolerance)
    is_violated = ~is_binding & is_outside
    is_violated |= region.floor > region.ceiling + tolerance
    ceiling = np.where(region.ceiling - region.floor <= tolerance, region.floor, region.ceiling)
    tightened = FeasibleRegion(lower, upper, coefficients, region.floor, ceiling)
    return tightened.select_constraints(is_binding), ~(is_forced_to_zero | is_violated.any(1))


def _find_diagonal_point(region: FeasibleRegion, span: Floats) -> Floats:
    """Return the midpoint of the feasible segment of the box's diagonal, if there is one."""
    base, slope = region.evaluate_constraints(region.lower), region.evaluate_constraints(span)
    with np.errstate(divide="ignore", invalid="ignore"):
        ends = np.array([region.floor - base, region.ceiling - base]) / slope
    min_fraction = np.where(slope == 0, 0.0, ends.min(0)).max(1, initial=0.0)
    max_fraction = np.where(slope == 0, 1.0, ends.max(0)).min(1, initial=1.0)
    return region.lower + np.clip((min_fraction + max_fraction) / 2, 0.0, 1.0)[:, None] * span


def _is_interior(region: FeasibleRegion, point: Floats, tolerance: Floats) -> Bools:
    """Test `point` strictly, except on equalities, since the sampler cannot leave a vertex."""
    sums, margin = region.evaluate_constraints(point), tolerance / 100
    in_box = (point > region.lower + margin) & (point < region.upper - margin)
    is_satisfied = np.where(
        region.floor == region.ceiling,
        np.abs(sums - region.floor) <= tolerance,
        (sums > region.floor + margin) & (sums < region.ceiling - margin),
    )
    return np.asarray(np.hstack([in_box | ~region.free, is_satisfied]).all(1))


def _maximize_margin(region: FeasibleRegion, span: Floats) -> Floats:
    """Find each household's point with the largest margin to its bounds, by one linear programme.

    The variables are the amounts in units of `span`, the margin, and the violations of equalities.
    The margin may be negative, so an infeasible household still has a solution.
    """
    household_count, constraint_count, component_count = region.coefficients.shape
    rows = region.coefficients * span[:, None]
    scale = np.abs(rows).max(2)
    scale[scale == 0] = 1.0
    base = region.evaluate_constraints(region.lower)
    identity = np.tile(np.eye(component_count), (household_count, 1, 1))
    rows = np.concatenate([rows / scale[:, :, None], identity], axis=1)
    width = (region.upper - region.lower) / np.where(span > 0, span, 1.0)
    floor = np.hstack([(region.floor - base) / scale, np.zeros_like(span)])
    ceiling = np.hstack([(region.ceiling - base) / scale, width])
    margin = np.minimum(ceiling - floor, 1.0)[:, :, None]
    violation = -1.0 * (margin == 0) * np.eye(constraint_count + component_count, constraint_count)
    sides = [np.concatenate([sign * rows, margin, violation], axis=2) for sign in (1, -1)]
    limits = np.hstack([ceiling, -floor]).ravel()
    first, *others = np.concatenate(sides, axis=1)
    matrix = block_diag([csr_array(first), *others], format="csr")
    matrix.eliminate_zeros()
    ranges = [(None, None)] * component_count + [(None, 0.25)] + [(0, None)] * constraint_count
    costs = np.r_[np.zeros(component_count), -1.0, np.full(constraint_count, _PENALTY)]
    solution = linprog(
        np.tile(costs, household_count),
        matrix[np.isfinite(limits)],
        limits[np.isfinite(limits)],
        bounds=ranges * household_count,
        options={"primal_feasibility_tolerance": _TOLERANCE},
    )
    if solution.x is None:
        raise UnitError(
            f"the constraints could not be checked ({solution.message}). Look for bounds or "
            "coefficients of wildly different sizes."
        )
    return region.lower + span * solution.x.reshape(household_count, -1)[:, :component_count]
