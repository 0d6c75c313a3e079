"""Figures that compare units.

They show the mean and Gini by wave (Silva 2023, Figure 7) or by unit, and growth incidence curves
(Ravallion and Chen 2003).
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter

from incomeabc.analysis.changes import COMPARISON_ERRORS, FitComparison, iter_comparisons
from incomeabc.analysis.selection import has_series_break, sample_fits
from incomeabc.growth.incidence import (
    NOT_POSITIVE_NOTE,
    GrowthIncidence,
    compute_incidence,
    has_undefined_ranks,
)
from incomeabc.numerics.arrays import Floats
from incomeabc.report.figures.canvas import (
    DATA_COLOUR,
    FIT_COLOUR,
    POPULATION_COLOUR,
    Plot,
    add_legend,
    create_panels,
    set_log_scale,
    truncate_label,
)
from incomeabc.report.figures.context import choose_reported_label, to_estimate_array
from incomeabc.results.fit import Fit, format_labels
from incomeabc.text import to_decimal_key

_MEASURES = {"mean": "Mean", "gini": "Gini"}
_MAX_TICKS, _MAX_LABELS = 6, 40
_MAX_FITS, _BINS = 5000, 40
_QUANTILE_RANGE = (0.001, 0.999)  # so that outliers do not compress the axis
# The extreme ranks are omitted, since their band would dominate the axis.
_RANKS = np.arange(3, 98) / 100
_OUTLIER_SHARE, _MAX_RANGE_RATIO = 0.15, 4.0  # of the ranks; of the others' range
_BANDS_CAPTION = (
    "The pointwise 95% band holds at any one of them, and the simultaneous band at all of them at "
    "once."
)
_CLIPPED_CAPTION = "The axis leaves out the most extreme rates."


def plot_waves(series: Mapping[str, Sequence[Fit]], column: str) -> Plot | None:
    """Plot the mean and Gini against `column`, with one column of panels per series."""
    fits = [fit for members in series.values() for fit in members]
    names = _list_available_measures(fits)
    if not names:
        return None
    waves = sorted({fit.key[column] for fit in fits}, key=to_decimal_key)
    is_numeric = all(wave.isascii() and wave.isdigit() for wave in waves)
    positions = {wave: int(wave) if is_numeric else index for index, wave in enumerate(waves)}
    column_count, height = (len(series), 2.3) if len(series) > 1 else (len(names), 2.8)
    figure, axes = create_panels(len(names) * len(series), column_count, height)
    has_breaks = False
    for row, name in enumerate(names):
        row_axes = axes[row * len(series) : (row + 1) * len(series)]
        for panel, (title, members) in zip(row_axes, series.items(), strict=True):
            members = sorted(members, key=lambda fit: positions[fit.key[column]])
            for spell in _split_at_breaks(members, column):
                x = np.array([positions[fit.key[column]] for fit in spell])
                _draw_series(panel, x, spell, name)
                has_breaks |= len(spell) < len(members)
            ticks = waves[:: -(-len(waves) // _MAX_TICKS)]
            labels = [truncate_label(wave, 9) for wave in ticks]
            panel.set_xticks([positions[wave] for wave in ticks], labels)
            panel.set(title=truncate_label(title, 22), ylabel=_MEASURES[name])
            if name == "gini" and panel is not row_axes[0]:  # means may be in different currencies
                panel.sharey(row_axes[0])
                panel.autoscale()
    add_legend(figure)
    bands = ", with 95% bands" if any(fit.details.has_intervals for fit in fits) else ""
    caption = f"Estimates across {column}{bands}. A hollow marker is a fit with a warning."
    if has_breaks:
        caption += " Lines stop at each break in a series, across which waves are not comparable."
    if any(fit.has_mechanism for fit in fits):
        label = choose_reported_label(fits)
        caption += f" The {label} line comes before the missing rich are added."
    return Plot("waves", figure, caption)


def plot_units(fits: Sequence[Fit]) -> Plot | None:
    """Plot one row per fit, sorted by Gini."""
    fits = [fit for fit in fits if fit.get_estimate("gini")]
    fits.sort(key=lambda fit: fit.get_estimate("gini") or 0)
    if len(fits) < 2:
        return None
    names, rows = _list_available_measures(fits)[::-1], np.arange(float(len(fits)))
    has_labels = len(fits) <= _MAX_LABELS
    labels = [truncate_label(label, 36, 1) for label in format_labels(fits)]
    figure, axes = create_panels(len(names), height=0.9 + 0.2 * len(fits) if has_labels else 4.0)
    for panel, name in zip(axes, names, strict=True):
        estimate, lower, upper = _collect_estimates(fits, name)
        width, size = (2, 4) if has_labels else (0.4, 1.5)
        panel.hlines(rows, lower, upper, color=POPULATION_COLOUR, alpha=0.5, linewidth=width)
        _draw_markers(panel, estimate, rows, fits, POPULATION_COLOUR, "population", size)
        sample = _collect_estimates(fits, f"sample_{name}")[0]
        if np.isfinite(sample).any():
            panel.plot(sample, rows, "x", color=DATA_COLOUR, label="sample", markersize=size)
        panel.set(xlabel=_MEASURES[name], ylim=(-0.7, len(fits) - 0.3), yticks=[])
    if has_labels:
        axes[0].set_yticks(rows, labels)
    else:
        axes[0].set_ylabel(f"{len(fits):,} fits, from the lowest Gini up")
        axes[0].yaxis.set_major_locator(MaxNLocator(5, integer=True))
    add_legend(figure)
    interval = " and 95% interval" if any(fit.details.has_intervals for fit in fits) else ""
    caption = f"Each fit's estimate{interval}. A hollow marker is a fit with a warning."
    return Plot("units", figure, caption)


def _split_at_breaks(fits: Sequence[Fit], column: str) -> list[list[Fit]]:
    """Return the runs of comparable waves in `fits`, which are sorted by `column`."""
    spells: list[list[Fit]] = []
    previous = None  # the latest fit with a spell; a failed one has none
    for fit in fits:
        if not spells or (previous and has_series_break(previous, fit, column)):
            spells.append([])
        spells[-1].append(fit)
        previous = fit if fit.spell else previous
    return spells


def _list_available_measures(fits: Sequence[Fit]) -> list[str]:
    return [name for name in _MEASURES if any(fit.get_estimate(name) is not None for fit in fits)]


def _collect_estimates(fits: Sequence[Fit], name: str) -> Floats:
    return to_estimate_array([fit.quantities.get(name) for fit in fits])


def _draw_series(axes: Axes, x: Floats, fits: Sequence[Fit], name: str) -> None:
    lines = {name: (POPULATION_COLOUR, "population")}
    if any(fit.has_mechanism for fit in fits):
        lines[f"observed_{name}"] = (FIT_COLOUR, choose_reported_label(fits))
    for quantity, (colour, label) in lines.items():
        estimate, lower, upper = _collect_estimates(fits, quantity)
        axes.fill_between(x, lower, upper, color=colour, alpha=0.18, linewidth=0)
        axes.vlines(x, lower, upper, color=colour, alpha=0.4, linewidth=0.8)
        axes.plot(x, estimate, color=colour)
        _draw_markers(axes, x, estimate, fits, colour, label, 5)
    sample = _collect_estimates(fits, f"sample_{name}")[0]
    if np.isfinite(sample).any():
        axes.plot(x, sample, "x:", color=DATA_COLOUR, label="sample", linewidth=0.9)


def _draw_markers(
    axes: Axes, x: Floats, y: Floats, fits: Sequence[Fit], colour: str, label: str, size: float
) -> None:
    is_ok = np.array([fit.status == "ok" for fit in fits])
    axes.plot(x[is_ok], y[is_ok], "o", color=colour, markersize=size, label=label)
    axes.plot(x[~is_ok], y[~is_ok], "o", color=colour, markersize=size, markerfacecolor="white")


def plot_overview(fits: Sequence[Fit]) -> Plot | None:
    finished = [fit for fit in fits if fit.result]
    sample = [
        fit for fit in sample_fits(finished, _MAX_FITS) if fit.get_estimate("gini") is not None
    ]
    if not sample:
        return None
    gini, lower, upper = _collect_estimates(sample, "gini")
    mean = _collect_estimates(sample, "mean")[0]
    is_ok = np.array([fit.status == "ok" for fit in sample])
    has_widths, has_means = np.isfinite(upper - lower).any(), (mean > 0).any()
    figure, axes = create_panels(1 + int(has_widths) + int(has_means), height=3.0)
    _draw_histogram(axes[0], gini, is_ok, "Gini")
    if has_widths:
        _draw_histogram(axes[1], upper - lower, is_ok, "width of the Gini's 95% interval")
    if has_means:
        for mask, colour in ((is_ok, FIT_COLOUR), (~is_ok, POPULATION_COLOUR)):
            mask = mask & (mean > 0)
            axes[-1].scatter(mean[mask], gini[mask], 4, colour, alpha=0.35, lw=0, rasterized=True)
        axes[-1].set(xlabel="mean", ylabel="Gini")
        set_log_scale(axes[-1], "x")
    add_legend(figure)
    caption = f"The Ginis of {len(sample):,} fits"
    if len(finished) > _MAX_FITS:
        caption += f", drawn at random from the {len(finished):,}"
    return Plot("units", figure, f"{caption}. A histogram's end bars hold all that lies beyond.")


def _draw_histogram(axes: Axes, values: Floats, is_ok: np.ndarray, label: str) -> None:
    is_finite = np.isfinite(values)
    values = np.clip(values, *np.quantile(values[is_finite], _QUANTILE_RANGE, method="nearest"))
    groups = {"no warning": (is_ok, FIT_COLOUR), "with a warning": (~is_ok, POPULATION_COLOUR)}
    groups = {name: group for name, group in groups.items() if (group[0] & is_finite).any()}
    axes.hist(
        [values[mask & is_finite] for mask, _ in groups.values()],
        _BINS,
        stacked=True,
        color=[colour for _, colour in groups.values()],
        label=list(groups),
    )
    axes.set(xlabel=label, ylabel="fits")


def plot_incidence(series: Mapping[str, Sequence[Fit]], column: str) -> Plot | None:
    """Plot one panel per series, from the first to the last wave of its latest spell."""
    results: dict[str, tuple[FitComparison, GrowthIncidence]] = {}
    for title, fits in series.items():
        members = {fit.key[column]: fit for fit in fits if fit.result}
        waves = sorted(members, key=to_decimal_key)
        latest = members[waves[-1]]
        waves = [wave for wave in waves if not has_series_break(members[wave], latest, column)]
        if len(waves) < 2:
            continue
        (step,) = iter_comparisons(members, column, [(waves[0], waves[-1])])
        with suppress(*COMPARISON_ERRORS):
            results[title] = step, compute_incidence(step.pair, _RANKS)
    if not results:
        return None
    figure, axes = create_panels(len(results), height=3.2)
    notes: dict[str, None] = {}
    for panel, (title, (step, curve)) in zip(axes, results.items(), strict=True):
        rates = curve.annualised(step.years) if step.years else curve
        _draw_curve(panel, rates)
        if limits := _compute_clipped_limits(rates):
            panel.set_ylim(limits)
            notes[_CLIPPED_CAPTION] = None
        parts = title, " to ".join(step.values)
        panel.set_title(", ".join(truncate_label(part, max_lines=1) for part in parts))
        panel.set_ylabel("growth a year" if step.years else "growth")
        notes |= dict.fromkeys(step.notes)
        if has_undefined_ranks(step.pair, curve):
            notes[NOT_POSITIVE_NOTE] = None
    add_legend(figure)
    caption = "Growth of the income at each percentile, from the 3rd to the 97th."
    has_bands = any(np.isfinite(curve.lower).any() for _, curve in results.values())
    return Plot("incidence", figure, " ".join([caption, *[_BANDS_CAPTION] * has_bands, *notes]))


def _compute_clipped_limits(curve: GrowthIncidence) -> tuple[float, float] | None:
    """Return y limits that exclude outlying ranks, such as those near zero incomes, or None."""
    rates = np.array([curve.growth, curve.lower, curve.upper, curve.band_lower, curve.band_upper])
    rates = rates[:, np.isfinite(curve.growth)]
    if not rates.size:
        return None
    lowest, highest = np.nanmin(rates, axis=0), np.nanmax(rates, axis=0)
    central = [np.quantile(lowest, _OUTLIER_SHARE), np.quantile(highest, 1 - _OUTLIER_SHARE)]
    low, high = (reduce([*central, 0.0, curve.mean.estimate]) for reduce in (np.nanmin, np.nanmax))
    span = high - low
    if not span or np.ptp([lowest.min(), highest.max()]) < _MAX_RANGE_RATIO * span:
        return None
    below, above = np.clip([low - lowest.min(), highest.max() - high], span / 10, span)
    return low - below, high + above


def _draw_curve(axes: Axes, curve: GrowthIncidence) -> None:
    x = 100 * curve.ranks
    axes.axhline(0, color=DATA_COLOUR, linewidth=0.6)
    axes.plot(x, curve.growth, color=FIT_COLOUR, label="at the percentile")
    axes.axhline(curve.mean.estimate, color=POPULATION_COLOUR, linestyle="--", label="of the mean")
    bands = {
        "pointwise band": (curve.lower, curve.upper, 0.3),
        "simultaneous band": (curve.band_lower, curve.band_upper, 0.13),
    }
    for label, (lower, upper, alpha) in bands.items():
        if np.isfinite(lower).any():
            axes.fill_between(x, lower, upper, color=FIT_COLOUR, alpha=alpha, lw=0, label=label)
    axes.set(xlabel="percentile", xlim=(0, 100))
    axes.locator_params(nbins=6)
    axes.yaxis.set_major_formatter(PercentFormatter(1))
