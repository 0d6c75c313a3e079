"""Plots of pools: the total density stacked by region, and within/between inequality."""

from collections.abc import Sequence

import numpy as np

from incomeabc.analysis.pooling.members import TOTAL_LABEL
from incomeabc.analysis.pooling.pools import (
    PoolFit,
    compute_log_density,
    iter_part_densities,
    load_centre_draws,
)
from incomeabc.report.figures.canvas import (
    DATA_COLOUR,
    FIT_COLOUR,
    PALETTE,
    POPULATION_COLOUR,
    PRIOR_COLOUR,
    Plot,
    add_legend,
    create_panels,
    set_log_scale,
    truncate_label,
)
from incomeabc.report.figures.context import to_estimate_array

_COLOURS = (*PALETTE, "#F0E442", "#332288")
_OTHERS_LABEL = "others"
_MAX_PANELS, _MAX_TICKS, _BINS = 4, 8, 160
_MEASURE_TITLES = {"mld": "Mean log deviation", "theil": "Theil index"}


def plot_stacked_densities(fits: Sequence[PoolFit]) -> Plot | None:
    """Plot one panel per selected year. Layers are the first level's pools, or else the units."""
    totals = _select_totals(fits)
    if not totals:
        return None
    indices = np.linspace(0, len(totals) - 1, min(len(totals), _MAX_PANELS)).round().astype(int)
    totals = [totals[index] for index in indices]
    centres = [load_centre_draws(fit) for fit in totals]
    ranks = np.array([0.002, 0.5, 0.999])
    lows, medians, highs = np.transpose([draws.quantile(ranks).mean(axis=0) for draws in centres])
    edges = np.geomspace(max(lows.min(), medians.min() / 100), highs.max(), _BINS)
    midpoints = np.sqrt(edges[:-1] * edges[1:])
    layers = [dict(iter_part_densities(fit, fits, edges, len(_COLOURS))) for fit in totals]
    sizes = {name: density.sum() for item in layers for name, density in item.items()}
    largest = sorted(sizes, key=lambda name: -sizes[name])[: len(_COLOURS)]
    colours = dict(zip(largest, _COLOURS, strict=False))
    densities = [compute_log_density(centre, edges) for centre in centres]
    figure, axes = create_panels(len(totals), 3, 3.0)
    for panel, fit, total, item in zip(axes, totals, densities, layers, strict=True):
        names = [name for name in largest if name in item]
        stack = {name: item[name] for name in names}
        remainder = total - np.sum(list(stack.values()), axis=0)
        if remainder.sum() > 1e-3 * total.sum():
            stack[_OTHERS_LABEL] = np.maximum(remainder, 0.0)
        panel.stackplot(
            midpoints,
            list(stack.values()),
            labels=[truncate_label(name, 22, 1) for name in stack],
            colors=[colours.get(name, PRIOR_COLOUR) for name in stack],
        )
        if (line := fit.stored_line) and edges[0] < line < edges[-1]:
            panel.axvline(line, color=DATA_COLOUR, linestyle=":", linewidth=1, label="poverty line")
        title = truncate_label(_format_title(fit))
        panel.set(xlim=(midpoints[0], midpoints[-1]), xlabel="Income", title=title)
        set_log_scale(panel, "x")
        if panel is not axes[0]:
            panel.sharey(axes[0])
    axes[0].set(ylabel="Density of log income", ylim=(0, 1.05 * np.max(densities)))
    add_legend(figure)
    caption = "The pooled density, lightly smoothed. A layer's area is its share of the people."
    return Plot("densities", figure, caption)


def plot_decomposition_series(fits: Sequence[PoolFit]) -> Plot | None:
    totals = _select_totals(fits)
    names = [n for n in _MEASURE_TITLES if any(fit.get_estimate(f"{n}_within") for fit in totals)]
    if not names:
        return None
    figure, axes = create_panels(len(names), height=3.0)
    positions, step = np.arange(len(totals)), -(-len(totals) // _MAX_TICKS)
    for panel, name in zip(axes, names, strict=True):
        between, within = (
            np.array([fit.get_estimate(f"{name}_{part}") for fit in totals], dtype=float)
            for part in ("between", "within")
        )
        bounds = to_estimate_array([fit.quantities[name] for fit in totals])[1:]
        panel.bar(positions, between, 0.6, color=POPULATION_COLOUR, label="between units")
        panel.bar(positions, within, 0.6, between, color=FIT_COLOUR, label="within units")
        panel.vlines(positions, *bounds, color=DATA_COLOUR)
        labels = [truncate_label(_format_title(fit), 12) for fit in totals[::step]]
        panel.set_xticks(positions[::step], labels)
        panel.set(title=_MEASURE_TITLES[name], xlim=(-1, len(totals)))
    add_legend(figure)
    has_intervals = any(fit.quantities[name].lower is not None for fit in totals for name in names)
    interval = ", with its 95% interval" * has_intervals
    caption = f"Inequality in the whole, between units and within them{interval}."
    if len({fit.get_estimate("units") for fit in totals}) > 1:
        caption += " The pools differ in their units, which moves the bars too."
    return Plot("split", figure, caption)


POOL_FIGURES = {"densities": plot_stacked_densities, "split": plot_decomposition_series}


def _select_totals(fits: Sequence[PoolFit]) -> list[PoolFit]:
    return [fit for fit in fits if fit.result and fit.key["pool"] == TOTAL_LABEL]


def _format_title(fit: PoolFit) -> str:
    return ", ".join(value for name, value in fit.key.items() if name != "pool") or "All units"
