"""Known distributions in the table layouts of statistical offices and surveys, with descriptive or
opaque column names.
"""

from typing import NamedTuple

import numpy as np
import polars as pl

DESCRIPTIVE_NAMES = {
    "income": ["income", "Einkommen", "ingreso_total", "hh_inc", "revenu"],
    "weight": ["weight", "Gewicht", "factor", "pond", "wgt"],
    "mean": ["mean", "Mittelwert", "promedio", "avg_income"],
    "share": ["share", "Anteil", "pct", "income_share"],
    "total": ["total", "amount", "Gesamtbetrag", "total_income"],
    "count": ["households", "Anzahl", "nombre", "N"],
    "percent": ["percent", "pct", "%"],
    "lower": ["lower", "von", "desde", "min"],
    "upper": ["upper", "bis", "hasta", "max"],
    "cut": ["threshold", "Grenze", "seuil", "income"],
    "group": ["quantile", "group", "Klasse"],
    "label": ["bracket", "tranche", "Klasse"],
    "log": ["lwage", "ln_income", "logy"],
    "frequency": ["frequency", "freq", "n"],
    "id": ["id", "hhid"],
    "age": ["age", "edad"],
}
OPAQUE_NAMES = ["v1", "x", "col_b", "value", "data", "A", "VAR007", "wert", "z", "tulos", "k", "f3"]


class LayoutCase(NamedTuple):
    layout: str
    frame: pl.DataFrame
    gini: float
    mean: float | None  # None if the table does not determine the mean
    median: float


def compute_gini(incomes):
    ranks = (np.arange(len(incomes)) + 0.5) / len(incomes)
    return float(2 * np.mean(np.sort(incomes) * ranks) / np.mean(incomes) - 1)


def sample_population(rng, size=20_000):
    level, spread = 10 ** rng.uniform(2, 5), rng.uniform(0.45, 0.9)
    draws = {
        0: lambda: rng.lognormal(0, spread, size),
        1: lambda: rng.gamma(1.2 / spread, 1, size),
        2: lambda: np.exp(rng.logistic(0, 0.45 * spread, size)),
    }[rng.integers(3)]()
    return np.sort(level * draws / np.median(draws))


def build_records(rng, incomes):
    return {"id": np.arange(1, 1501), "age": rng.integers(18, 90, 1500)} | {
        "income": rng.permutation(incomes[6::13][np.linspace(0, 1537, 1500).astype(int)]).round(2)
    }


def build_weighted_records(rng, incomes):
    """Sample the top quintile at four times the rate of the rest, so that the weights matter."""
    poor, rich = incomes[8:16_000:16], incomes[16_002::4]
    weight = np.r_[np.full(1000, 400.0), np.full(1000, 100.0)] * rng.uniform(0.97, 1.03, 2000)
    order = rng.permutation(2000)
    return {"income": np.r_[poor, rich][order].round(), "weight": weight[order].round(2)}


def build_coded_records(rng, incomes):
    return {"income": rng.permutation(np.r_[incomes[5::10].round(), [99_999_999] * 60])}


def build_logged_records(rng, incomes):
    return {"log": rng.permutation(np.log(incomes[5::10])).round(4)}


def build_frequency_table(rng, incomes):
    values, counts = np.unique([float(f"{x:.2g}") for x in incomes], return_counts=True)
    return {"income": values, "frequency": counts}


def _build_equal_groups(rng, incomes, form):
    groups = incomes.reshape(rng.choice([5, 10, 10, 20]), -1)
    shares = groups.sum(axis=1) / groups.sum() * rng.choice([1, 100])
    return {
        "means": ("mean", groups.mean(axis=1).round(1)),
        "shares": ("share", shares.round(4)),
        "cumulative": ("share", shares.cumsum().round(4)),
        "cuts": ("cut", groups[1:, 0].round(1)),
        "maxima": ("upper", groups[:, -1].round(1)),
        "minima": ("lower", groups[:, 0].round(1)),
    }[form]


def make_long_layout(form):
    def build_columns(rng, incomes):
        role, values = _build_equal_groups(rng, incomes, form)
        numbers = np.arange(1, len(values) + 1)
        labels = [numbers, [f"G{k}" for k in numbers], None][rng.integers(3)]
        return ({} if labels is None else {"group": labels}) | {role: values}

    return build_columns


def make_wide_layout(form):
    def build_columns(rng, incomes):
        role, values = _build_equal_groups(rng, incomes, form)
        stem = rng.choice([DESCRIPTIVE_NAMES[role][0], "g", "v"])
        names = [f"={stem}{k + 1}" for k in range(len(values))]
        if form in ("means", "shares") and rng.random() < 0.4:
            names[-1] = "=top"
        return {name: [value] for name, value in zip(names, values, strict=True)}

    return build_columns


def build_overlapping_shares(rng, incomes):
    """Build five quintile shares between the two outer decile shares, as the World Bank does."""
    decile_shares = 100 * incomes.reshape(10, -1).sum(axis=1) / incomes.sum()
    quintile_labels = [
        f"{ordinal} 20%" for ordinal in ("Lowest", "Second", "Third", "Fourth", "Highest")
    ]
    shares = np.r_[
        decile_shares[0], decile_shares.reshape(5, 2).sum(axis=1), decile_shares[-1]
    ].round(1)
    return {"group": ["Lowest 10%", *quintile_labels, "Highest 10%"], "share": shares}


def build_percentile_points(rng, incomes):
    ranks = np.array([5, 10, 25, 50, 75, 90, 95, 99])
    return {"group": ranks / rng.choice([1, 100]), "cut": np.percentile(incomes, ranks).round()}


def _tabulate_brackets(rng, incomes):
    ranks = np.linspace(0.08, 0.985, rng.integers(8, 15))
    inner = np.unique([float(f"{x:.2g}") for x in np.quantile(incomes, ranks)])
    bracket_index = np.searchsorted(inner, incomes, side="right")
    return np.r_[0, inner], np.bincount(bracket_index), np.bincount(bracket_index, incomes)


def make_bracket_layout(ends, sizes, amounts=None):
    def build_columns(rng, incomes):
        lower, count, total = _tabulate_brackets(rng, incomes)
        upper = [*lower[1:], None]
        labels = [f"{a:.1f} to {b:.1f}" for a, b in zip(lower, upper[:-1], strict=False)]
        columns = {
            "lower": lower,
            "upper": upper,
            "label": [*labels, f"{lower[-1]:.1f} and over"],
            "count": count,
            "percent": (100 * count / count.sum()).round(2),
            "mean": (total / count).round(1),
            "total": (total / rng.choice([1, 1000])).round(2),
            "share": (100 * total / total.sum()).round(2),
            "=cumulative": count.cumsum(),
            "=at_least": count[::-1].cumsum()[::-1],
        }
        return {key: columns[key] for key in (*ends.split(), sizes, amounts) if key}

    return build_columns


def build_lorenz_points(rng, incomes):
    _, count, total = _tabulate_brackets(rng, incomes)
    population_share, income = (np.cumsum(column) / column.sum() for column in (count, total))
    return {"percent": population_share.round(5), "share": income.round(5)}


FORMS = ("means", "shares", "cumulative", "cuts", "maxima", "minima")
LAYOUTS = {
    **{
        "records": build_records,
        "weighted_records": build_weighted_records,
        "coded_records": build_coded_records,
        "logged_records": build_logged_records,
    },
    **{
        "frequency_table": build_frequency_table,
        "percentile_points": build_percentile_points,
        "lorenz_points": build_lorenz_points,
    },
    **{f"long {form}": make_long_layout(form) for form in FORMS},
    **{f"wide {form}": make_wide_layout(form) for form in FORMS},
    **{
        f"brackets: {ends}, {sizes}, {amounts}": make_bracket_layout(ends, sizes, amounts)
        for ends in ("lower upper", "lower", "upper", "label")
        for sizes, amounts in [
            *(("count", each) for each in (None, "mean", "total")),
            *(("percent", each) for each in (None, "share")),
        ]
    },
    "brackets, running": make_bracket_layout("upper", "=cumulative"),
    "brackets, from the top": make_bracket_layout("lower", "=at_least"),
    "classes by means": make_bracket_layout("", "count", "mean"),
    "classes by totals": make_bracket_layout("", "count", "total"),
    "classes by shares": make_bracket_layout("", "percent", "share"),
    "overlapping shares": build_overlapping_shares,
}


def generate_case(seed):
    """Generate the table for `seed`.

    Its column names are descriptive, opaque or mixed, and its rows and columns may be reversed.
    """
    rng = np.random.default_rng(seed)
    layout = list(LAYOUTS)[seed % len(LAYOUTS)]
    incomes = sample_population(rng)
    columns = LAYOUTS[layout](rng, incomes)
    descriptive_probability, unused_names, named_columns = (
        rng.choice([0, 0.5, 1]),
        list(rng.permutation(OPAQUE_NAMES)),
        {},
    )
    for role, values in columns.items():
        name = (
            rng.choice(DESCRIPTIVE_NAMES.get(role, [role[1:]]))
            if rng.random() < descriptive_probability
            else unused_names.pop(0)
            if unused_names
            else ""
        )
        name = role[1:] if "wide" in layout else name
        named_columns[str(unused_names.pop() if name in named_columns else name)] = pl.Series(
            values, strict=False
        )
    frame = pl.DataFrame(named_columns)
    if rng.random() < 0.25:
        frame = frame.reverse()
    if "wide" not in layout and rng.random() < 0.3:
        frame = frame.select(frame.columns[::-1])
    if "records" not in layout and rng.random() < 0.3:
        unit = str(rng.choice(["country", "gebiet"]))
        frame = pl.concat(
            [frame.select(pl.lit(unit_name).alias(unit), pl.all()) for unit_name in "ABC"]
        )
    has_level = not any(word in layout for word in ("by totals", "share", "cumulative", "lorenz"))
    mean = float(incomes.mean()) if has_level else None
    return LayoutCase(layout, frame, compute_gini(incomes), mean, float(np.median(incomes)))


def is_within_tolerance(statistics, expected):
    """Return whether `statistics` match `expected`.

    Grouping lowers the Gini, and statistics computed from bounds alone get wider tolerances.
    """
    gini_tolerance, mean_tolerance = (0.06, 0.15) if statistics.is_approximate else (0.045, 0.04)
    has_means = expected.mean is not None and statistics.mean is not None
    return abs(statistics.gini - expected.gini) < gini_tolerance and not (
        has_means and abs(statistics.mean / expected.mean - 1) > mean_tolerance
    )
