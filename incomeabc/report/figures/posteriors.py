"""Figures of posterior draws: densities, traces, cusum plots and SMC trajectories.

The measures' densities follow Gautier (2011, Figure 2). The Gini's has Gastwirth's bounds and the
unit's other fits, as in Kobayashi and Kakamu (2019, Figure 9).
"""

from collections.abc import Sequence

import numpy as np
import polars as pl
from matplotlib.axes import Axes

from incomeabc.analysis.fit_checks import (
    compute_cusums,
    compute_particle_quantiles,
    compute_probability_inside,
    compute_running_mean,
)
from incomeabc.analysis.posterior import load_draws
from incomeabc.distributions.ensemble import ScalarDraws
from incomeabc.measures.catalogue import COMPLETED
from incomeabc.models import priors
from incomeabc.report.figures.canvas import (
    DATA_COLOUR,
    FIT_COLOUR,
    PALETTE,
    PRIOR_COLOUR,
    Plot,
    add_legend,
    create_panels,
    set_log_scale,
    truncate_label,
)
from incomeabc.report.figures.context import FigureContext
from incomeabc.results.fit import Fit, format_labels
from incomeabc.spec.priors import Density, Spike

_TITLES = {
    "gini": "Gini",
    "theil": "Theil",
    "atkinson_0.5": "Atkinson, ε = 0.5",
    "top10_share": "Top 10% share",
    "mean": "Mean",
    "headcount": "Headcount",
}
_BINS = 30
_QUANTILE_RANGE = np.array([0.005, 0.995])
_PARAMETER_BINS = 40
_POINTS = 500
_CUSUM_BAND = 0.05
_WEALTH_MEASURES = ("mean", "median", "gini", "theil")


def plot_posteriors(context: FigureContext) -> Plot | None:
    if not (main_draws := _load_measure_draws(context.fit, list(_TITLES))):
        return None
    alternatives = [
        fit for fit in context.alternatives if not (fit.members or fit.details.asymptotic)
    ]
    fits = [context.fit, *alternatives][: len(PALETTE)]
    all_draws = [main_draws, *(_load_measure_draws(fit, list(main_draws)) for fit in fits[1:])]
    labels = (
        [truncate_label(label, 36, 1) for label in format_labels(fits)] if alternatives else [None]
    )
    figure, axes = create_panels(len(main_draws), columns=3, height=2.2)
    caption = (
        "The measures' posteriors, over the central 99% of the draws. Triangles mark the "
        "estimates, and crosses the sample's own values."
    )
    for panel, name in zip(axes, main_draws, strict=True):
        for fit, draws, colour, label in zip(fits, all_draws, PALETTE, labels, strict=False):
            if name in draws:
                _draw_histogram(panel, draws[name], colour, label, fit is context.fit)
                _draw_marker(panel, fit.get_estimate(name), "^", colour)
        _draw_marker(panel, context.fit.get_estimate(f"sample_{name}"), "x", DATA_COLOUR)
        if name == "gini":
            caption += _draw_gastwirth_bounds(panel, fits, all_draws)
        panel.set(title=_TITLES[name], yticks=[])
        panel.spines["left"].set_visible(False)
    add_legend(figure)
    return Plot("measures", figure, caption)


def _load_measure_draws(fit: Fit, names: Sequence[str]) -> dict[str, ScalarDraws]:
    """Return the draws of those `names` whose interval in `fit` comes from draws."""
    rows = (fit.quantities.get(name) for name in names)
    names = [row.name for row in rows if row and row.lower is not None and row.lower != row.upper]
    if fit.details.asymptotic:
        return {}
    values = load_draws(fit, names, fit.poverty_line).values
    return {name: draws for name in names if isinstance(draws := values.get(name), ScalarDraws)}


def _draw_histogram(
    axes: Axes, draws: ScalarDraws, colour: str, label: str | None, is_filled: bool
) -> None:
    values, weights = draws.select_finite()
    weights = np.ones(values.size) if weights is None else weights
    low, high = draws.compute_quantiles(_QUANTILE_RANGE)
    masses, edges = np.histogram(values, _BINS, (low, high), weights=weights / weights.sum())
    alpha = 0.5 if is_filled else 1.0
    heights = masses / np.diff(edges)
    axes.stairs(heights, edges, fill=is_filled, color=colour, alpha=alpha, label=label)


def _draw_marker(axes: Axes, value: float | None, marker: str, colour: str) -> None:
    if value is not None:
        axes.plot(value, 0, marker, color=colour, markersize=6, clip_on=False, zorder=4)


def _draw_gastwirth_bounds(
    axes: Axes, fits: Sequence[Fit], all_draws: Sequence[dict[str, ScalarDraws]]
) -> str:
    """Shade the table's Gastwirth bounds, and return the caption text about them."""
    lower, upper = (fits[0].get_estimate(f"gini_{end}_bound") for end in ("lower", "upper"))
    if lower is None:
        return ""
    end = upper or max(axes.get_xlim()[1], lower)
    axes.axvspan(
        lower, end, color=PRIOR_COLOUR, alpha=0.25, lw=0, zorder=0, label="Gastwirth's bounds"
    )
    probabilities = []
    for draws, label in zip(all_draws, format_labels(fits), strict=True):
        if "gini" in draws:
            inside = compute_probability_inside(draws["gini"], lower, upper or np.inf)
            probabilities.append(f"{inside:.2f}" + f" ({label})" * (len(fits) > 1))
    return (
        f" Gastwirth's bounds, {lower:.4f} {f'to {upper:.4f}' if upper else 'and above'}, hold for "
        "the table itself: sampling error and any missing rich can put the population outside "
        f"them. The probability inside is {'; '.join(probabilities)}."
    )


def plot_parameters(context: FigureContext) -> Plot | None:
    if not context.free_parameters:
        return None
    figure, axes = create_panels(len(context.free_parameters), height=2.0)
    for panel, name in zip(axes, context.free_parameters, strict=True):
        _draw_parameter(panel, name, context)
    add_legend(figure)
    caption = (
        "Prior against posterior, over the posterior's range. A posterior that follows its prior "
        "was not informed by the data. Priors are shown before the model's constraints cut them, "
        "and an improper prior is not shown."
    )
    return Plot("posterior", figure, caption)


def _draw_parameter(axes: Axes, name: str, context: FigureContext) -> None:
    prior, scale = context.details.get_prior(name)
    draws, values = context.draws, context.draws[name].to_numpy()
    weights = draws["weight"].to_numpy() if "weight" in draws else np.ones(values.size)
    weights, title, slab_mass = weights / weights.sum(), name, 1.0
    if isinstance(prior, Spike):
        at_spike = values == prior.spike * scale
        title += f"\nPr(= {prior.spike:g}): {prior.weight:.2f} → {weights[at_spike].sum():.2f}"
        values, weights = values[~at_spike], weights[~at_spike]
        slab_mass = 1 - prior.weight
        prior = prior.slab
    low, high = ScalarDraws(values[None], weights).compute_quantiles(np.array([0.002, 0.998]))
    margin = 0.2 * (high - low) or 0.01 * abs(low) or 1.0
    floor, ceiling = (
        np.array(prior.support) * scale if isinstance(prior, Density) else (-np.inf, np.inf)
    )
    edges = np.linspace(max(low - margin, floor), min(high + margin, ceiling), _PARAMETER_BINS + 1)
    heights = np.histogram(values, edges, weights=weights)[0] / np.diff(edges)
    axes.stairs(heights, edges, fill=True, color=FIT_COLOUR, alpha=0.6, label="posterior")
    if isinstance(prior, Density):
        density = slab_mass * np.diff(priors.cdf(prior, edges / scale)) / np.diff(edges)
        midpoints = (edges[:-1] + edges[1:]) / 2
        axes.plot(midpoints, density, color=PRIOR_COLOUR, linewidth=2, label="prior")
    axes.set(title=title, yticks=[])
    axes.locator_params(axis="x", nbins=3)
    axes.spines["left"].set_visible(False)


def plot_traces(context: FigureContext) -> Plot | None:
    names = _list_trace_names(context)
    if not names:
        return None
    figure, axes = create_panels(len(names), height=1.8)
    for panel, name in zip(axes, names, strict=True):
        for chain, colour in zip(_get_chains(context), PALETTE, strict=False):
            step = max(chain.height // _POINTS, 1)
            iteration, values = (chain[column][::step] for column in ("iteration", name))
            panel.plot(iteration, values, color=colour, linewidth=0.4, alpha=0.8)
        panel.set_title(name)
        panel.locator_params(axis="x", nbins=3)
    figure.supxlabel("iteration", fontsize="medium")
    caption = (
        f"Traces after the warm-up, thinned, with a colour for each of up to {len(PALETTE)} "
        "chains. They should look like noise, with no drift and no flat stretches."
    )
    return Plot("traces", figure, caption)


def plot_cusums(context: FigureContext) -> Plot | None:
    names = _list_trace_names(context)
    if not names:
        return None
    figure, axes = create_panels(len(names), height=1.8)
    for panel, name in zip(axes, names, strict=True):
        cusums = compute_cusums([chain[name].to_numpy() for chain in _get_chains(context)])
        y_limit = 0.6
        for (draws, path), colour in zip(cusums, PALETTE, strict=False):
            panel.plot(draws, path, color=colour)
            # Early values may be clipped, but a persistent deviation must stay visible.
            y_limit = max(y_limit, 1.1 * np.nanmax(np.abs(path[path.size // 5 :])))
        panel.axhspan(-_CUSUM_BAND, _CUSUM_BAND, color=PRIOR_COLOUR, alpha=0.25, linewidth=0)
        panel.set(title=name, ylim=(-y_limit, y_limit))
        panel.locator_params(axis="x", nbins=3)
    figure.supxlabel("draws", fontsize="medium")
    caption = (
        "Cusum plots: the running mean less the final mean, in posterior standard deviations. A "
        f"chain that is long enough settles well before its end within the band of ±{_CUSUM_BAND}."
    )
    return Plot("cusum", figure, caption)


def plot_running_means(context: FigureContext) -> Plot | None:
    if not _has_completed_samples(context):
        return None
    names = [name for name in _WEALTH_MEASURES if context.fit.get_estimate(name) is not None]
    figure, axes = create_panels(len(names))
    for panel, name in zip(axes, names, strict=True):
        for chain, colour in zip(_get_chains(context), PALETTE, strict=False):
            panel.plot(*compute_running_mean(chain[name].to_numpy()), color=colour)
        panel.set(title=name, xlabel="draws")
    caption = "Running means of the measures of the completed sample. They should level off."
    return Plot("running-means", figure, caption)


def plot_trajectories(context: FigureContext) -> Plot | None:
    table = context.outputs[0].tables.get("generations") if context.outputs else None
    if table is None:
        return None
    generations = table.partition_by("generation", maintain_order=True)
    steps, names = np.arange(len(generations)) + 1, [*context.free_parameters, "gini"]
    costs = {"tolerance": "tolerance", "rejections_per_particle": "rejections per particle"}
    figure, axes = create_panels(len(names) + len(costs), height=2.0)
    for panel, name in zip(axes, names, strict=False):
        quantiles = [compute_particle_quantiles(particles, name) for particles in generations]
        lower, median, upper = np.transpose(quantiles)
        panel.fill_between(steps, lower, upper, color=FIT_COLOUR, alpha=0.2, linewidth=0)
        panel.plot(steps, median, "o-", color=FIT_COLOUR)
        panel.set_title(name)
    for panel, (name, title) in zip(axes[len(names) :], costs.items(), strict=True):
        panel.plot(steps, [frame[name][0] for frame in generations], "o-", color=FIT_COLOUR)
        panel.set_title(title)
    set_log_scale(axes[-2], "y")
    for panel in axes:
        panel.locator_params(axis="x", integer=True)
    figure.supxlabel("generation", fontsize="medium")
    caption = (
        "SMC trajectories: the particles' weighted median and central 95% in each generation. If "
        "they still narrow at the end, the last tolerance is widening the intervals."
    )
    return Plot("trajectories", figure, caption)


def _has_completed_samples(context: FigureContext) -> bool:
    return any(COMPLETED in output.tables for output in context.outputs)


def _get_chains(context: FigureContext) -> list[pl.DataFrame]:
    """Return the chains, with any completed samples' measures: design noise hides slow mixing."""
    if not _has_completed_samples(context):
        return context.chains
    return [o.chains[0].with_columns(o.tables[COMPLETED].get_columns()) for o in context.outputs]


def _list_trace_names(context: FigureContext) -> list[str]:
    if "iteration" not in context.draws.columns or context.details.resampled:
        return []
    measures = _WEALTH_MEASURES if _has_completed_samples(context) else ("gini",)
    rows = [context.fit.quantities.get(name) for name in measures]
    return [
        *context.free_parameters,
        *(row.name for row in rows if row and row.sd and _is_varying(row.name, context)),
    ]


def _is_varying(name: str, context: FigureContext) -> bool:
    return any(chain[name].n_unique() > 1 for chain in _get_chains(context))
