"""The Pareto plot, the threshold's posterior, and Figures 4 to 10 of Silva and Lubrano (2024)."""

from collections.abc import Callable, Sequence

import numpy as np

from incomeabc.analysis.fit_checks import compute_pareto1_line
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
    set_log_scale,
    truncate_label,
)
from incomeabc.report.figures.context import FigureContext
from incomeabc.report.figures.fitted import draw_lorenz
from incomeabc.results.fit import Fit, format_labels
from incomeabc.text import to_decimal_key

_LORENZ_POINTS = 20
_MAX_PANELS = 24
_BULKS = {"bernstein": ("Bernstein", PALETTE[1]), "lognormal": ("truncated lognormal", PALETTE[2])}
_LINES = {"pareto2": ("Pareto II", "-"), "pareto1": ("Pareto I", "--"), "sample": ("sample", ":")}


def plot_pareto(context: FigureContext) -> Plot | None:
    curve, groups = context.details.pareto_plot, context.details.groups
    if curve is None or groups is None or context.population is None:
        return None
    figure, (survival, residuals, lorenz) = create_panels(3, height=3.0)
    income, threshold = curve.income, context.fit.get_estimate("h")
    pareto1 = compute_pareto1_line(curve, context.fit.get_estimate("pareto1_alpha"))
    for axes, divisor in ((survival, np.ones(1)), (residuals, np.array(curve.fitted))):
        lower, fitted, upper = np.array([curve.lower, curve.fitted, curve.upper]) / divisor
        axes.fill_between(income, lower, upper, color=POPULATION_COLOUR, alpha=0.2, linewidth=0)
        axes.plot(income, fitted, color=POPULATION_COLOUR)
        axes.plot(income, pareto1 / divisor, color=FIT_COLOUR, label="Pareto I on the top 5%")
        axes.plot(income, np.array(curve.sample) / divisor, "o", color=DATA_COLOUR, markersize=2)
        axes.axvline(threshold or np.nan, color=PRIOR_COLOUR, linestyle="--", label="threshold")
        set_log_scale(axes, "x")
        axes.set_xlabel("income")
    set_log_scale(survival, "y")
    survival.set(title="Pareto plot", ylabel="share with a higher income")
    residuals.set_title("Share above: data over fitted")
    shares, means = np.array([groups.population_share, groups.mean])
    step = max(shares.size // _LORENZ_POINTS, 1)
    cumulative = np.cumsum(shares * means) / (shares @ means)
    points, curves = slice(step - 1, None, step), {"population": context.population}
    draw_lorenz(lorenz, curves, np.cumsum(shares)[points], cumulative[points])
    add_legend(figure)
    caption = (
        f"The tail against the data{context.band_caption}. Data below the fitted "
        "line mean that the model adds rich households to the survey."
    )
    return Plot("pareto", figure, caption)


def plot_threshold(context: FigureContext) -> Plot | None:
    stored = context.details.threshold
    if not stored:
        return None
    h, probability = np.array(stored.h), np.array(stored.probability)
    figure, (axes,) = create_panels(1, height=2.3)
    axes.fill_between(h, probability, step="mid", color=FIT_COLOUR, alpha=0.6, label="posterior")
    prior = stored.prior or np.full(h.size, 1 / h.size)
    axes.plot(h, prior, color=PRIOR_COLOUR, linewidth=2, label="prior")
    axes.set(title="The threshold h", xlabel="income", yticks=[], ylim=(0, None))
    add_legend(figure)
    caption = "The threshold's posterior. If it piles up at an end, that bound decides it."
    return Plot("threshold", figure, caption)


def plot_truncated_densities(fits: Sequence[Fit], wave: str | None) -> Plot | None:
    """Plot Figures 4 and 5, with one panel per wave."""
    fits = [fit for fit in fits if fit.details.truncated]
    if not fits:
        return None
    figure, axes = create_panels(min(len(fits), _MAX_PANELS))
    for panel, fit, label in zip(axes, fits, format_labels(fits), strict=False):
        stored = fit.details.truncated
        assert stored is not None
        panel.stairs(stored.histogram, stored.edges, fill=True, color=BAR_COLOUR, label="sample")
        for name, curve in stored.fitted.items():
            panel.plot(curve.points, curve.density, label=_BULKS[name][0], color=_BULKS[name][1])
        panel.set(title=truncate_label(label), xlabel="income", yticks=[])
        panel.set_ylim(0, 1.25 * max(stored.histogram))
    add_legend(figure)
    caption = "Incomes below the 95th percentile, and the two published bulks fitted to them."
    return Plot("truncated", figure, caption + _describe_omitted_panels(len(fits)))


def plot_ginis_by_tail(fits: Sequence[Fit], wave: str | None) -> Plot | None:
    """Plot Figures 6 to 10, with one panel for all the waves of a country."""
    fits = [fit for fit in fits if fit.details.gini_densities]
    if not fits:
        return None
    waves = sorted({fit.key.get(wave or "", "") for fit in fits}, key=to_decimal_key)
    has_runs = len({fit.run for fit in fits}) > 1
    groups: dict[str, list[Fit]] = {}
    for fit in fits:
        others = [value for name, value in fit.key.items() if name != wave]
        groups.setdefault(", ".join([*others, *[fit.run] * has_runs]) or fit.run, []).append(fit)
    figure, axes = create_panels(min(len(groups), _MAX_PANELS), columns=3)
    for label, style in _LINES.values():
        axes[0].plot([], [], style, color=DATA_COLOUR, label=label)
    for panel, (title, members) in zip(axes, groups.items(), strict=False):
        for fit in members:
            wave_label = fit.key.get(wave or "", "")
            colour = PALETTE[waves.index(wave_label) % len(PALETTE)]
            panel.plot([], [], color=colour, linewidth=5, label=truncate_label(wave_label, 12, 1))
            for name, curve in fit.details.gini_densities.items():
                panel.plot(curve.points, curve.density, _LINES[name][1], color=colour)
            if (sample := fit.get_estimate("sample_gini")) is not None:
                panel.axvline(sample, color=colour, linestyle=_LINES["sample"][1])
        panel.set(title=truncate_label(title), xlabel="Gini", yticks=[], ylim=(0, None))
    add_legend(figure)
    caption = "The Gini's posterior under each kind of Pareto tail, with the sample's own Gini."
    return Plot("tails", figure, caption + _describe_omitted_panels(len(groups)))


def _describe_omitted_panels(count: int) -> str:
    advice = f" Only {_MAX_PANELS} of the {count} panels are drawn: choose others with --only."
    return advice * (count > _MAX_PANELS)


# Each takes the fits and their column of waves.
FIGURES: dict[str, Callable[[Sequence[Fit], str | None], Plot | None]] = {
    "truncated": plot_truncated_densities,
    "tails": plot_ginis_by_tail,
}
