"""Construction of `Groups` from tables with predetermined population shares, such as deciles."""

import numpy as np

from incomeabc.data.grouped import arrangement, shares
from incomeabc.data.grouped.arrangement import GroupColumns, build_group_columns
from incomeabc.data.rows import UnitRows
from incomeabc.data.types import Groups
from incomeabc.errors import UnitError
from incomeabc.numerics.arrays import Floats
from incomeabc.spec.data import TOP_SHARES, DataSpec

# Relative tolerances, beyond rounding, for a mean out of order or out of bounds.
_ORDER_TOLERANCE, _BOUND_TOLERANCE = 0.05, 0.02
_TIE_TOLERANCE = 0.005  # for a published mean, where records tied at a threshold are split
_COMMON_GROUP_COUNTS = (5, 10, 20, 100)


def build_groups(rows: UnitRows, spec: DataSpec) -> Groups:
    groups = build_group_columns(rows, spec)
    overall_mean = rows.get_positive_constant("data.overall_mean")
    _convert_to_group_shares(groups, overall_mean, spec)
    population = _compute_population_shares(groups)
    limits = arrangement.compute_edges(groups)
    if len(groups) < 2:
        raise UnitError(
            f"{groups.locate(0)} is the unit's only group. If each row is a unit, list its "
            "columns, as in [decile1, ..., decile10]; otherwise check `by`."
        )

    columns, income, step = groups.columns, None, 0.0
    if "mean" in columns:
        means = np.where(population > 0, columns["mean"], 0.0)
        groups.reject_groups(~np.isfinite(means), "`mean` is missing or infinite.")
        implied = float(population @ means)
        if implied <= 0:
            raise UnitError("the mean income is not positive, so no income shares exist.")
        if limits is not None:
            known_means = np.where(population > 0, means, np.nan)
            arrangement.check_means(groups, known_means, limits, _TIE_TOLERANCE * abs(means))
        if overall_mean is not None:
            arrangement.check_overall_mean(groups, implied, overall_mean)
        income, overall_mean = population * means / implied, overall_mean or implied
    elif "income_share" in columns:
        income, step = shares.normalize_shares(columns["income_share"], "income_share", rows)
        groups.reject_groups((population == 0) & (income != 0), "a group of nobody has income.")
        if limits is not None and overall_mean is not None:
            per_capita = overall_mean / np.where(population > 0, population, np.nan)
            tolerance = per_capita * (step + _BOUND_TOLERANCE * np.abs(income))
            arrangement.check_means(groups, income * per_capita, limits, tolerance)

    upper = None if limits is None else limits[1:]
    if not (occupied := population > 0).all():
        rows.add_diagnostic("data.empty_groups_dropped", count=int((~occupied).sum()))
        groups.select_groups(occupied)
        population = population[occupied]
        income = None if income is None else income[occupied]
        upper = None if upper is None else upper[occupied]
    top = float(upper[-1]) if upper is not None and np.isfinite(upper).all() else None
    upper = None if upper is None or np.isnan(upper[:-1]).all() else upper[:-1]
    if len(population) < 2 or (income is None and upper is None):
        raise UnitError(
            f"{groups.locate(0)}: the unit needs two groups with incomes or thresholds."
        )
    if income is not None:
        _check_order(groups, population, income, step)
        population, income = _split_top_group(groups, population, income, step)
    if upper is not None:
        upper = np.append(upper, [np.nan] * (len(population) - 1 - len(upper)))
    sample_size = rows.get_positive_constant("data.n")
    return Groups(population, income, overall_mean, upper, sample_size, step, top)


def _add_group(groups: GroupColumns, at_top: bool, **values: float) -> None:
    """Insert an implicit top or bottom group with `values`, and NaN in other columns."""
    index = len(groups) if at_top else 0
    for name, column in groups.columns.items():
        groups.columns[name] = np.insert(column, index, values.get(name, np.nan))
    adjacent_index = groups.source_indices[-1 if at_top else 0]
    groups.source_indices = np.insert(groups.source_indices, index, adjacent_index)


def _convert_to_group_shares(
    groups: GroupColumns, overall_mean: float | None, spec: DataSpec
) -> None:
    """Convert cumulative columns and ranks to per-group shares."""
    cumulative = groups.cumulative - {"count"}
    are_top_shares = spec.cumulative == "from-top" and "income_share" in cumulative
    for name in (*cumulative, *groups.columns.keys() & {"lower_rank"}):
        if not (are_top_shares and name == "income_share"):
            groups.columns[name] = shares.to_fractions(groups.columns[name])
    if are_top_shares:
        top_shares = groups.columns["income_share"]
        total = shares.infer_share_total(top_shares.max(), _compute_coverage(groups))
        groups.columns["income_share"] = shares.to_fractions(top_shares, total)
    if cumulative and spec.cumulative != "from-top":
        starts_at_zero = all(groups.columns[name][0] == 0 for name in cumulative)
        if starts_at_zero and "population_share" in cumulative:
            groups.select_groups(np.arange(1, len(groups)))  # the Lorenz curve's origin
        is_truncated = len(groups) and all(groups.columns[name][-1] < 0.998 for name in cumulative)
        if is_truncated and spec.cumulative:
            _add_group(groups, True, **dict.fromkeys(cumulative, 1.0))
    columns = groups.columns
    for name in groups.cumulative:
        columns[name] = shares.compute_increments(columns[name], spec.cumulative == "from-top")
    if "lower_rank" in columns:
        _convert_ranks(groups, overall_mean)
    elif columns.keys() <= {"lower", "upper"}:
        _add_open_group(groups)


def _compute_coverage(groups: GroupColumns) -> float:
    """Return the population share that a from-top table covers: 1 unless it has `lower_rank`."""
    return 1 - groups.columns["lower_rank"].min() if "lower_rank" in groups.columns else 1.0


def _convert_ranks(groups: GroupColumns, overall_mean: float | None) -> None:
    ranks = groups.columns.pop("lower_rank")
    groups.reject_groups(ranks >= 1, "`lower_rank` must be below 1 (or 100).")
    columns = groups.columns
    columns["population_share"] = shares.compute_increments(np.append(ranks, 1.0))[1:]
    if ranks[0] == 0:
        return
    bottom = {"population_share": ranks[0]}
    if "income_share" in columns:
        total = columns["income_share"].sum()
        bottom["income_share"] = shares.infer_share_total(total, 1 - ranks[0]) - total
    elif "mean" in columns:
        if overall_mean is None:
            raise UnitError(
                f"the table starts at rank {ranks[0]:g}, so the mean below it needs `overall_mean`."
            )
        bottom["mean"] = (overall_mean - columns["population_share"] @ columns["mean"]) / ranks[0]
    _add_group(groups, False, **bottom)
    groups.rows.add_diagnostic("data.bottom_group_added", rank=float(ranks[0]))


def _add_open_group(groups: GroupColumns) -> None:
    """Add the open group to a table of thresholds only: nine thresholds define ten groups."""
    if len(groups.columns) > 1:
        return
    ((name, values),) = groups.columns.items()
    end = values[-1] if name == "upper" else values[0]
    if not np.isfinite(end) or (name == "lower" and end <= 0):
        return
    if len(groups) in _COMMON_GROUP_COUNTS:
        raise UnitError(
            f"{len(groups)} thresholds would cut {len(groups) + 1} equal groups. If one is only "
            "the highest or lowest income, leave it out; otherwise give `population_share`."
        )
    _add_group(groups, name == "upper")


def _compute_population_shares(groups: GroupColumns) -> Floats:
    columns = groups.columns
    for name in columns.keys() & {"population_share", "count"}:
        groups.reject_groups(columns[name] < 0, f"the running total of `{name}` falls here.")
        groups.reject_groups(np.isnan(columns[name]), f"`{name}` is missing for the top group.")
    if "population_share" in columns:
        population = columns["population_share"]
        return shares.normalize_shares(population, "population_share", groups.rows)[0]
    if "count" in columns:
        if not columns["count"].any():
            raise UnitError(f"{groups.locate(0)}: every `count` of the unit is zero.")
        return columns["count"] / columns["count"].sum()
    groups.rows.add_diagnostic("data.equal_groups_assumed", count=len(groups))
    return np.full(len(groups), 1 / max(len(groups), 1))


def _check_order(groups: GroupColumns, population: Floats, income: Floats, step: float) -> None:
    relative, rounding_error = income / population, step / population
    decrease = relative[:-1] - relative[1:]
    tolerance = (rounding_error[:-1] + rounding_error[1:]) / 2
    tolerance += _ORDER_TOLERANCE * np.maximum(np.abs(relative[:-1]), 0.1)
    groups.reject_groups(
        decrease > tolerance + 1e-9,
        "this group is poorer than the one before it. List the poorest first, and look for a "
        "mistyped value.",
        offset=1,
    )
    if np.count_nonzero(decrease > 1e-9):
        groups.rows.add_diagnostic("data.groups_out_of_order")
    if income[0] == 0:
        groups.rows.add_diagnostic("data.zero_bottom_share")
    elif income[0] < 0:
        groups.rows.add_diagnostic("data.negative_bottom_share")


def _split_top_group(
    groups: GroupColumns, population: Floats, income: Floats, step: float
) -> tuple[Floats, Floats]:
    """Split the top group at each percentile whose income share the spec gives."""
    for name, size in TOP_SHARES.items():
        top_share = groups.rows.get_constant(f"data.{name}")
        if top_share is None or size > population[-1] - 1e-9:
            continue
        # The top's mean exceeds the group's, and the remainder's is at least the previous group's.
        # Only one of the fraction and the percentage can satisfy both.
        remainder = population[-1] - size
        min_share = income[-1] * size / population[-1]
        previous_mean = max(income[-2] / population[-2], 0)
        max_share = income[-1] - remainder * previous_mean * (1 - _ORDER_TOLERANCE)
        candidates = np.round([top_share, top_share / 100], 13)
        is_feasible = (min_share - step <= candidates) & (candidates <= max_share + step)
        is_feasible &= candidates < income[-1]
        groups.reject_groups(
            np.append(np.zeros(len(groups) - 1, dtype=bool), not is_feasible.any()),
            f"`{name}` is {top_share:g}, but the other shares put it between {min_share:.4g} and "
            f"{max_share:.4g}. Correct it, or remove the key.",
        )
        share = candidates[is_feasible.argmax()]
        population = np.append(population[:-1], [remainder, size])
        income = np.append(income[:-1], [income[-1] - share, share])
    return population, income
