"""Plots of subgroups, and of the decompositions of inequality and poverty."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from incomeabc.analysis.resummarize import find_sample_row
from incomeabc.analysis.selection import group_by
from incomeabc.measures.summary import Quantity
from incomeabc.report.figures.canvas import (
    DATA_COLOUR,
    FIT_COLOUR,
    PALETTE,
    Plot,
    add_legend,
    create_panels,
    truncate_label,
)
from incomeabc.report.figures.context import FigureContext, to_estimate_array
from incomeabc.report.layouts.decompositions import (
    POVERTY_HEADINGS,
    REDISTRIBUTION_HEADINGS,
    find_domains,
    iter_decompositions,
)
from incomeabc.results.fit import Fit

_MAX_ROWS = 60
_INTERVAL_CAPTION = "Lines are 95% intervals."
Rows = Sequence[Quantity | None]


def plot_subgroups(context: FigureContext) -> Plot | None:
    titles = {"mean": "Mean", "gini": "Gini", "top10_share": "Top 10% share"}
    return _plot_by_subgroup(context.fit, "subgroups", titles, "Each subgroup's own measures.")


def plot_poverty(context: FigureContext) -> Plot | None:
    titles: dict[str, str] = {}
    for name, title in list(POVERTY_HEADINGS.items())[:2]:
        titles |= {name: title.capitalize(), f"{name}_contribution": f"Share of all ({title})"}
    caption = (
        "Poverty in each subgroup, and its share of all the poor beside its share of people. At "
        "risk means below 60% of the whole survey's median."
    )
    return _plot_by_subgroup(context.fit, "poverty", titles, caption)


def plot_decomposition(context: FigureContext) -> Plot | None:
    columns = group_by(iter_decompositions(context.fit), lambda split: split.column)
    if not columns:
        return None
    count = max(map(len, columns.values()))
    figure, axes = create_panels(len(columns), 2, 0.9 + 0.5 * count)
    for panel, (column, splits) in zip(axes, columns.items(), strict=True):
        for index, part in enumerate(("within", "between", "overlap")):
            rows = [split.rows[part] for split in splits]
            _draw_bars(panel, rows, PALETTE[index], part, 0.26 * (index - 1), 0.26)
        _set_row_labels(panel, [split.measure for split in splits])
        title = f"By {column}" if column else "Within and between subgroups"
        panel.set_title(truncate_label(title))
    add_legend(figure)
    caption = "The parts of each index. They add up to it, except Atkinson's, which compound."
    return Plot("decomposition", figure, f"{caption} {_INTERVAL_CAPTION}")


def plot_sources(context: FigureContext) -> Plot | None:
    fit, names = context.fit, context.details.sources
    if not names:
        return None

    def get_rows(quantity: str) -> Rows:
        return [find_sample_row(fit, f"{quantity}_{name}") for name in names]

    figure, (shares, effects) = create_panels(2, height=0.9 + 0.35 * len(names))
    _draw_bars(shares, get_rows("income_share"), PALETTE[0], "share of income", -0.19, 0.38)
    _draw_bars(shares, get_rows("gini_contribution"), PALETTE[1], "share of the Gini", 0.19, 0.38)
    _draw_bars(effects, get_rows("gini_elasticity"), PALETTE[2])
    _set_row_labels(shares, names, effects)
    shares.set_title("Shares")
    effects.set_title("% change in the Gini if it grows by 1%")
    add_legend(figure)
    caption = "A source raises the Gini at the margin if it has more of the Gini than of income."
    return Plot("sources", figure, f"{caption} {_INTERVAL_CAPTION}")


def plot_redistribution(context: FigureContext) -> Plot | None:
    if not find_sample_row(context.fit, "gini_before"):
        return None
    groups = {
        "Inequality": ["gini_before", "gini"],
        "The fall, and its parts": ["redistribution", "reynolds_smolensky", "reranking"],
        "Progressivity and size": ["kakwani", "net_tax_rate"],
    }
    figure, axes = create_panels(len(groups), height=1.6)
    for panel, (title, names) in zip(axes, groups.items(), strict=True):
        _draw_bars(panel, [find_sample_row(context.fit, name) for name in names], FIT_COLOUR)
        _set_row_labels(panel, [REDISTRIBUTION_HEADINGS[name] for name in names])
        panel.set_title(title)
    caption = "The Gini falls by the Reynolds-Smolensky index, less the effect of reranking."
    return Plot("redistribution", figure, f"{caption} {_INTERVAL_CAPTION}")


def _plot_by_subgroup(fit: Fit, name: str, titles: dict[str, str], caption: str) -> Plot | None:
    all_domains = find_domains(fit)
    domains = dict(list(all_domains.items())[:_MAX_ROWS])
    rows = {key: [find_sample_row(item, key) for item in domains.values()] for key in titles}
    rows = {key: item for key, item in rows.items() if any(item)}
    if not rows:
        return None
    figure, axes = create_panels(len(rows), height=1.0 + 0.22 * len(domains))
    positions = np.arange(len(domains))
    for panel, (key, item) in zip(axes, rows.items(), strict=True):
        estimate, lower, upper = to_estimate_array(item)
        panel.hlines(positions, lower, upper, color=FIT_COLOUR, alpha=0.5, linewidth=2)
        panel.plot(estimate, positions, "o", color=FIT_COLOUR, label="subgroup")
        if key.endswith("_contribution"):
            shares = [find_sample_row(domain, "population_share") for domain in domains.values()]
            people = to_estimate_array(shares)[0]
            panel.plot(people, positions, "x", color=DATA_COLOUR, label="share of people")
        elif (overall := find_sample_row(fit, key)) and overall.estimate is not None:
            panel.axvline(overall.estimate, color=DATA_COLOUR, linestyle=":", label="whole survey")
        panel.set_title(titles[key])
    _set_row_labels(axes[0], list(domains), *axes[1:])
    add_legend(figure)
    caption += f" {_INTERVAL_CAPTION}"
    if len(domains) < len(all_domains):
        caption += f" Only {len(domains)} of {len(all_domains):,} are drawn."
    return Plot(name, figure, caption)


def _draw_bars(
    axes: Axes, rows: Rows, colour: str, label: str = "", offset: float = 0.0, width: float = 0.6
) -> None:
    estimate, lower, upper = to_estimate_array(rows)
    positions = np.arange(len(rows)) + offset
    axes.barh(positions, estimate, width, color=colour, alpha=0.75, label=label or None)
    axes.hlines(positions, lower, upper, color=DATA_COLOUR, linewidth=1)
    axes.axvline(0.0, color=DATA_COLOUR, linewidth=0.6)


def _set_row_labels(axes: Axes, names: Sequence[str], *others: Axes) -> None:
    """Label the rows of `axes` from the top down. `others` get the same rows, unlabelled."""
    axes.set_yticks(range(len(names)), [truncate_label(name, 30, 1) for name in names])
    for panel in (axes, *others):
        panel.set_ylim(len(names) - 0.4, -0.6)
    for panel in others:
        panel.set_yticks([])
