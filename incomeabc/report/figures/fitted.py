"""Figures of a fit against its data: density, Lorenz curve, residuals and bracket counts."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from scipy.ndimage import gaussian_filter1d

from incomeabc.analysis.fit_checks import (
    GroupBoundaries,
    compute_boundaries,
    compute_residuals,
    select_finite_rows,
)
from incomeabc.distributions.draws import DistributionDraws
from incomeabc.numerics.arrays import Floats
from incomeabc.report.figures.canvas import (
    BAR_COLOUR,
    DATA_COLOUR,
    FIT_COLOUR,
    PALETTE,
    POPULATION_COLOUR,
    PRIOR_COLOUR,
    Plot,
    add_legend,
    create_panels,
    draw_mean_band,
    truncate_label,
)
from incomeabc.report.figures.context import (
    FigureContext,
    choose_reported_label,
)

_COLOURS = {"fitted": FIT_COLOUR, "reported": FIT_COLOUR, "population": POPULATION_COLOUR}
_LORENZ_RANKS = np.append(np.arange(20) / 20, [0.975, 0.99, 0.997, 1.0])
_RANK_RANGE = np.array([0.005, 0.985])  # the density spans these quantiles, and zero
_MAX_BINS, _FINE_BINS = 25, 120
# In fine bins. Draws fitted to a table have step densities, with atoms at their floors.
_SMOOTHING = 1.75


def plot_against_data(context: FigureContext) -> Plot | None:
    if context.details.data is None or (reported := context.reported) is None:
        return None
    data = compute_boundaries(context.details.data, context.details.has_scale)
    figure, (density, lorenz, residuals) = create_panels(3, height=3.0)
    curves = {choose_reported_label([context.fit]): reported}
    if context.fit.has_mechanism and context.population:
        curves["population"] = context.population
    _draw_histogram(density, data)
    is_rough = context.details.keeps_records or "reported" in curves
    bins = _MAX_BINS if is_rough else _FINE_BINS  # empirical curves are noisy
    is_smoothed = context.details.keeps_data and not is_rough
    _draw_density(density, curves, context.details.has_scale, bins, _SMOOTHING * is_smoothed)
    draw_lorenz(lorenz, curves, data.ranks, data.lorenz)
    share_kind, share_errors = compute_residuals(reported, data)
    _draw_residuals(residuals, data.ranks, 100 * share_errors)
    residuals.set(title=f"{share_kind} shares: data less fitted", ylabel="percentage points")
    add_legend(figure)
    caption = f"The fit against the data{context.band_caption}."
    if is_smoothed:
        caption += " Each draw's density is lightly smoothed, which narrows the band."
    if data.bounds is None:
        caption += (
            " The grey histogram is approximate: its bins run from one group's mean to another's."
        )
    if context.details.keeps_data:
        caption += " This method keeps the data's own figures, so its residuals are near zero."
    return Plot("fit", figure, caption)


def plot_distribution(context: FigureContext) -> Plot | None:
    """Plot the density and Lorenz curve, against the data if the fit stores them as a table."""
    if context.details.data or context.population is None:
        return plot_against_data(context)
    figure, (density, lorenz) = create_panels(2, height=3.0)
    curves = {"population": context.population}
    _draw_density(density, curves, context.details.has_scale, bins=40)  # records make a rough curve
    draw_lorenz(lorenz, curves, np.empty(0), None)
    return Plot("fit", figure, f"The fitted distribution{context.band_caption}.")


def draw_lorenz(
    axes: Axes, curves: Mapping[str, DistributionDraws], ranks: Floats, observed: Floats | None
) -> None:
    for label, draws in curves.items():
        if len(lorenz := select_finite_rows(draws.lorenz(_LORENZ_RANKS))):
            draw_mean_band(axes, _LORENZ_RANKS, lorenz, _COLOURS[label], label)
    if observed is not None:
        size = _choose_marker_size(ranks)
        axes.plot(ranks, observed, "o", color=DATA_COLOUR, markersize=size, label="data")
    axes.plot([0, 1], [0, 1], ":", color=PRIOR_COLOUR, linewidth=0.8)
    axes.set(title="Lorenz curve", xlabel="share of the population", ylabel="share of income")


def _draw_density(
    axes: Axes,
    curves: Mapping[str, DistributionDraws],
    has_scale: bool,
    bins: int,
    smoothing: float = 0.0,
) -> None:
    """Draw each density averaged within `bins` bins, which also makes atoms visible."""
    low, top = np.nanmedian(next(iter(curves.values())).quantile(_RANK_RANGE), axis=0)
    edges = np.linspace(min(low, 0.0), top, bins + 1)
    for label, draws in curves.items():
        cumulative = select_finite_rows(draws.cdf(np.nextafter(edges, -np.inf)))
        heights = np.diff(cumulative) / np.diff(edges)
        if smoothing:
            heights = gaussian_filter1d(heights, smoothing)
        if len(heights):
            draw_mean_band(axes, (edges[:-1] + edges[1:]) / 2, heights, _COLOURS[label], label)
    scale = "income" if has_scale else "income over the mean"
    axes.set(title="Density", xlabel=scale, xlim=(edges[0], top), ylim=(0, None), yticks=[])


def _draw_histogram(axes: Axes, data: GroupBoundaries) -> None:
    incomes, ranks = data.bounds, data.ranks
    if incomes is None:
        assert data.lorenz is not None
        cuts = np.r_[0, ranks, 1]
        relative = np.diff(np.r_[0, data.lorenz, 1]) / np.diff(cuts)
        # The top group's mean lies far above its middle.
        incomes, ranks = relative[:-1] * data.mean, ((cuts[:-1] + cuts[1:]) / 2)[:-1]
    elif incomes[0] > 0:
        incomes, ranks = np.r_[0, incomes], np.r_[0, ranks]
    step = -(-incomes.size // _MAX_BINS)
    incomes, ranks = incomes[::step], ranks[::step]
    mask = np.isfinite(incomes) & (np.diff(incomes, append=np.inf) != 0)
    if mask.sum() > 1:
        heights = np.diff(ranks[mask]) / np.diff(incomes[mask])
        axes.stairs(heights, incomes[mask], fill=True, color=PRIOR_COLOUR, alpha=0.35)


def _draw_residuals(axes: Axes, ranks: Floats, residuals: Floats) -> None:
    midpoints = (np.r_[0, ranks] + np.r_[ranks, 1]) / 2
    axes.axhline(0, color=PRIOR_COLOUR, linewidth=0.8)
    if len(residuals):
        lower, upper = np.quantile(residuals, [0.025, 0.975], axis=0)
        axes.vlines(midpoints, lower, upper, color=FIT_COLOUR, alpha=0.5)
        size = _choose_marker_size(ranks)
        axes.plot(midpoints, residuals.mean(axis=0), "o", color=DATA_COLOUR, markersize=size)
    low, high = axes.get_ylim()  # widened, so that rounding error does not look like misfit
    axes.set_ylim(min(low, -0.05), max(high, 0.05))
    axes.set(xlabel="the group's middle rank", xlim=(-0.02, 1.02))


def _choose_marker_size(ranks: Floats) -> float:
    return 3.5 if ranks.size < _MAX_BINS else 1.6


def plot_answers(context: FigureContext) -> Plot | None:
    counts = context.details.answers
    if not counts:
        return None
    figure, (axes,) = create_panels(1, height=1.0 + 0.28 * len(counts))
    figure.set_figwidth(8)
    rows, left = np.arange(len(counts)), np.zeros(len(counts))
    for kind, colour in zip(next(iter(counts.values())), (BAR_COLOUR, *PALETTE), strict=False):
        widths = np.array([by_kind[kind] for by_kind in counts.values()])
        axes.barh(rows, widths, left=left, color=colour, label=kind.replace("_", " "))
        left = left + widths
    axes.set_yticks(rows, [truncate_label(name, max_lines=1) for name in counts])
    axes.set(xlabel="households", ylim=(len(counts) - 0.5, -0.5))
    add_legend(figure)
    caption = "What is known of each component, once the constraints have shortened the brackets."
    return Plot("answers", figure, caption)


def plot_bracket_counts(context: FigureContext) -> Plot | None:
    counts = context.details.bracket_counts
    if not counts:
        return None
    figure, all_axes = create_panels(len(counts), columns=3, height=2.7)
    for axes, (name, brackets) in zip(all_axes, counts.items(), strict=True):
        positions, expected = np.arange(len(brackets.observed)), np.array(brackets.expected)
        errors = 2 * np.sqrt(expected * (1 - expected / expected.sum()))
        axes.bar(positions, brackets.observed, width=0.92, color=BAR_COLOUR, label="observed")
        axes.errorbar(
            positions, expected, errors, fmt="o", ms=3, color=FIT_COLOUR, label="expected"
        )
        labels = [f"{edge:,.10g}" for edge in brackets.edges]
        axes.set_xticks(
            positions[1:] - 0.5, labels, rotation=60, ha="right", rotation_mode="anchor"
        )
        p = context.fit.get_estimate(f"chi_square_p[{name}]") or 0.0
        p_label = "p < 0.001" if p < 0.001 else f"p = {p:.2g}"
        axes.set(title=f"{truncate_label(name, max_lines=1)} ({p_label})", ylabel="households")
    add_legend(figure)
    caption = (
        "The owners in each bracket, unweighted, and the number that the model expects, with two "
        "standard errors. A good fit says nothing of the shape inside the open brackets."
    )
    return Plot("brackets", figure, caption)
