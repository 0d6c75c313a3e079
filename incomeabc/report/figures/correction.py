"""Figures of the missing rich: the mechanisms, the Gini's sensitivity, and external data."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from incomeabc.analysis.fit_checks import compute_frequency_ratios
from incomeabc.analysis.sensitivity import (
    ASSUMPTIONS_NOTE,
    MECHANISM_RANKS_NOTE,
    MissingShares,
    compute_reported_inequality,
    estimate_missing_shares,
)
from incomeabc.numerics.arrays import Floats
from incomeabc.report.figures.canvas import (
    DATA_COLOUR,
    FIT_COLOUR,
    PALETTE,
    POPULATION_COLOUR,
    PRIOR_COLOUR,
    Plot,
    add_legend,
    create_panels,
    draw_mean_band,
    fill_band,
    set_log_scale,
)
from incomeabc.report.figures.context import FigureContext
from incomeabc.results.details import TaxBrackets

LOGITS = np.linspace(-3, 9.2, 160)
_LOGIT_TICKS = np.array([0.1, 0.5, 0.9, 0.99, 0.999])
_TITLES = {"misreporting": "Share of true income reported", "nonresponse": "Chance of responding"}
_MIN_RANGE, _MAX_RANGE = MissingShares(0.02, 0.2), MissingShares(0.06, 0.9)
_MAX_SURVIVAL = 0.5  # the Pareto plot shows the upper half
_TICKS = np.array([0.5, 0.8, 0.9, 0.95, 0.98, 0.99, 0.995, 0.999, 0.9999, 0.99999])
_RANK_LABELS = {"parting_rank": "survey and table part", "merging_rank": "merging point"}


def plot_mechanisms(context: FigureContext) -> Plot | None:
    if stored := context.details.missing:
        curves = {kind: np.array(rows) for kind, rows in stored.curves.items()}
    else:
        curves = context.population.compute_mechanism_curves(LOGITS) if context.population else {}
    if not curves:
        return None
    figure, axes = create_panels(len(curves), height=2.5)
    for panel, kind in zip(axes, curves, strict=True):
        if stored:
            draw_mean_band(panel, np.array(stored.logits), curves[kind][:1], POPULATION_COLOUR)
            fill_band(panel, np.array(stored.logits), curves[kind][1:], POPULATION_COLOUR)
        else:
            draw_mean_band(panel, LOGITS, curves[kind], POPULATION_COLOUR)
        panel.set_xticks(
            np.log(_LOGIT_TICKS / (1 - _LOGIT_TICKS)), [f"{100 * tick:g}" for tick in _LOGIT_TICKS]
        )
        panel.set(title=_TITLES[kind], xlabel="percentile of the population (logit scale)")
    caption = f"The missing rich as the model sees them{context.band_caption}."
    return Plot("mechanisms", figure, caption)


def plot_sensitivity(context: FigureContext) -> Plot | None:
    fit = context.fit
    reported = (
        None if context.details.answers else compute_reported_inequality(fit, context.outputs)
    )
    if reported is None:
        return None
    estimated = estimate_missing_shares(fit, context.outputs)
    limits = np.clip(1.25 * np.array(estimated or (0.0, 0.0)), _MIN_RANGE, _MAX_RANGE)
    people, income = (np.linspace(0, end, 40) for end in limits)
    surface = 100 * people, 100 * income, reported.compute_gini(people, income[:, None])
    figure, (axes,) = create_panels(1, height=3.4)
    contours = axes.contour(*surface, levels=9, colors=FIT_COLOUR, linewidths=0.9)
    axes.clabel(contours, fontsize="small")
    axes.set(
        title=f"The Gini, which is {reported.gini:.3f} as reported",
        xlabel="missing people (% of the population)",
        ylabel="missing income (% of all income)",
    )
    caption = f"The Gini if the survey missed these shares. {ASSUMPTIONS_NOTE}"
    if estimated:
        marker = ">" if estimated.people > limits[0] else "o"  # an arrow, if it lies off the chart
        label = f"the fit's own: {estimated.people:.1%}, {estimated.income:.1%}"
        point = 100 * np.clip(estimated, 0, limits)
        axes.plot(*point, marker, color=POPULATION_COLOUR, clip_on=False, label=label)
        if (gini := fit.get_estimate("gini")) and surface[2].min() < gini < surface[2].max():
            axes.contour(*surface, levels=[gini], colors=POPULATION_COLOUR, linestyles="dashed")
            axes.plot([], [], "--", color=POPULATION_COLOUR, label=f"the fit's Gini, {gini:.3f}")
        add_legend(figure)
        caption += f" {MECHANISM_RANKS_NOTE}"
    return Plot("sensitivity", figure, caption)


def plot_external_pareto(context: FigureContext) -> Plot | None:
    sources, result = context.details.outside, context.population
    if sources is None or result is None or not context.details.has_scale:
        return None
    figure, (axes,) = create_panels(1, height=4.2)
    figure.set_figwidth(7.5)
    plotted_shares = []
    for points, label, marker, colour in (
        (sources.survey, "survey", "o", DATA_COLOUR),
        (sources.rich_list, "rich list", "^", PALETTE[2]),
    ):
        if points:
            income, above = _to_floats(points.income), _to_floats(points.above)
            plotted_shares += _draw_points(axes, income, above, marker, colour, label)
    if sources.table:
        plotted_shares += _draw_table(axes, sources.table, context.fit.get_estimate("mean"))
    above = np.geomspace(_MAX_SURVIVAL, min(plotted_shares, default=1e-3) / 2, 120)
    incomes = result.quantile(1 - above)
    lower, median, upper = np.quantile(incomes, [0.025, 0.5, 0.975], axis=0)
    mask = lower > 0
    axes.plot(median[mask], above[mask], color=POPULATION_COLOUR, label="result", zorder=1)
    axes.fill_betweenx(
        above[mask], lower[mask], upper[mask], color=POPULATION_COLOUR, alpha=0.2, lw=0
    )
    set_log_scale(axes, "x")
    axes.xaxis.set_major_formatter(lambda amount, _: _format_amount(amount))
    set_log_scale(axes, "y")
    axes.set(title="Pareto plot", xlabel="income", ylabel="share with a higher income")
    add_legend(figure)
    band = ", with its pointwise 95% band" if context.details.has_intervals else ""
    caption = (
        f"The survey, the outside sources and the result{band}. A Pareto tail is a straight line."
    )
    if sources.table:
        caption += " Hollow brackets are not used, and any means are drawn at their middle ranks."
    return Plot("outside", figure, caption)


def _format_amount(amount: float) -> str:
    for size, suffix in ((1e12, "tn"), (1e9, "bn"), (1e6, "m")):
        if amount >= size:
            return f"{amount / size:,.6g} {suffix}"
    return f"{amount:,.6g}"


def _draw_points(
    axes: Axes, income: Floats, above: Floats, marker: str, colour: str, label: str | None
) -> list[float]:
    """Draw markers, hollow if `label` is None, and return the plotted values of `above`."""
    mask = (income > 0) & (above > 0) & (above <= _MAX_SURVIVAL)
    if mask.any():
        face = colour if label else "none"
        axes.plot(income[mask], above[mask], marker, color=colour, mfc=face, ms=3.5, label=label)
    return list(above[mask])


def _draw_table(axes: Axes, table: TaxBrackets, mean: float | None) -> list[float]:
    ranks, income, label = np.array(table.ranks), _to_floats(table.lower), "tax thresholds"
    above, width = 1 - ranks, np.diff(ranks, append=1.0)
    if np.isnan(income).all():
        income, above, label = _to_floats(table.mean), above - width / 2, "tax means"
    if np.isnan(income).all():
        income = _to_floats(table.share) / width * (mean or np.nan)
        label = "tax shares × result's mean"
    is_used = ranks >= table.trusted_from
    shares = _draw_points(axes, income[~is_used], above[~is_used], "s", FIT_COLOUR, None)
    return shares + _draw_points(axes, income[is_used], above[is_used], "s", FIT_COLOUR, label)


def plot_frequency_ratio(context: FigureContext) -> Plot | None:
    table = context.details.outside and context.details.outside.table
    if not table or not table.survey_size:
        return None
    if not (ratios := compute_frequency_ratios(table, table.survey_size, context.population)):
        return None
    ranks, ratio, fitted = ratios
    figure, (axes,) = create_panels(1, height=3.2)
    figure.set_figwidth(7.5)
    # The open top is drawn as far as its highest quarter.
    edges = -np.log10(np.append(1 - ranks, (1 - ranks[-1]) / 4))
    axes.axhline(1.0, color=PRIOR_COLOUR, linewidth=0.8)
    axes.stairs(ratio, edges, baseline=None, color=DATA_COLOUR, linewidth=1.3, label="survey")
    if fitted is not None:
        low, high = np.quantile(fitted, [0.025, 0.975], axis=0)
        axes.stairs(
            fitted.mean(axis=0), edges, baseline=None, color=POPULATION_COLOUR, label="result"
        )
        axes.stairs(high, edges, baseline=low, color=POPULATION_COLOUR, alpha=0.2, fill=True, lw=0)
    if ranks[0] < table.trusted_from:
        start = -np.log10(1 - table.trusted_from)
        axes.axvline(start, color=PRIOR_COLOUR, linestyle=":", label="table used from")
    _draw_merge_ranks(axes, context)
    span = axes.get_xlim()
    axes.set_xticks(-np.log10(1 - _TICKS), [f"{100 * tick:g}" for tick in _TICKS])
    axes.set(
        title="Frequency over the tax table's, by bracket",
        xlabel="percentile of the population (log scale of the share above)",
        xlim=span,
        ylim=(0, min(max(axes.get_ylim()[1], 1.3), 3.0)),
    )
    add_legend(figure)
    caption = (
        "The share of people between the tax table's thresholds, over the table's own share. Below "
        "1, the survey has too few of them. Thin brackets are joined."
    )
    if context.details.has_intervals:
        caption += " Bands hold 95%."
    return Plot("frequencies", figure, caption)


def _draw_merge_ranks(axes: Axes, context: FigureContext) -> None:
    for row in context.fit.require_result().quantities:
        if row.name in _RANK_LABELS and row.estimate is not None and row.estimate < 1:
            rank, *bounds = -np.log10(1 - _to_floats([row.estimate, row.lower, row.upper]))
            axes.axvline(rank, color=FIT_COLOUR, linestyle="--", label=_RANK_LABELS[row.name])
            if np.isfinite(bounds).all():
                axes.axvspan(bounds[0], bounds[1], color=FIT_COLOUR, alpha=0.1, linewidth=0)


def _to_floats(values: Sequence[float | None]) -> Floats:
    return np.array(values, dtype=float)
