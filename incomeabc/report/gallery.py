"""Selection and rendering of a report's figures, all together or one by name."""

import base64
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache, partial
from typing import NamedTuple

from matplotlib.figure import Figure

from incomeabc.analysis.pooling.pools import PoolFit
from incomeabc.analysis.selection import (
    MAX_LISTED_FITS,
    find_wave_column,
    group_wave_series,
    require_single_fit,
    sample_fits,
    select_best_fits,
)
from incomeabc.errors import InputError
from incomeabc.report.figures import (
    across,
    canvas,
    correction,
    decompositions,
    fitted,
    pareto_tail,
    posteriors,
)
from incomeabc.report.figures.canvas import Plot, apply_style, encode_figure, finalize_layout
from incomeabc.report.figures.context import FigureContext
from incomeabc.report.figures.pools import POOL_FIGURES
from incomeabc.results.fit import Fit

# Register new per-fit figures here.
FIT_FIGURES: dict[str, Callable[[FigureContext], Plot | None]] = {
    "fit": fitted.plot_distribution,
    "subgroups": decompositions.plot_subgroups,
    "poverty": decompositions.plot_poverty,
    "decomposition": decompositions.plot_decomposition,
    "sources": decompositions.plot_sources,
    "redistribution": decompositions.plot_redistribution,
    "pareto": pareto_tail.plot_pareto,
    "threshold": pareto_tail.plot_threshold,
    "outside": correction.plot_external_pareto,
    "frequencies": correction.plot_frequency_ratio,
    "mechanisms": correction.plot_mechanisms,
    "sensitivity": correction.plot_sensitivity,
    "measures": posteriors.plot_posteriors,
    "posterior": posteriors.plot_parameters,
    "trajectories": posteriors.plot_trajectories,
    "answers": fitted.plot_answers,
    "brackets": fitted.plot_bracket_counts,
    "running-means": posteriors.plot_running_means,
    "traces": posteriors.plot_traces,
    "cusum": posteriors.plot_cusums,
}
_SERIES_PER_FIGURE = 4
_MAX_PHONE_FIGURES = 12  # these render twice; later figures scroll on phones
PlotFactories = dict[str, Callable[[], Plot | None]]


class Image(NamedTuple):
    source: str  # empty if the figure could not be drawn, and then the caption says why
    caption: str
    phone_source: str = ""  # the same figure, arranged for a phone


@dataclass
class FigureRenderer:
    export_format: str | None  # the format in which figures are also written as files
    files: dict[str, bytes] = field(default_factory=dict)
    errors: list[str] = field(default_factory=list)
    figure_count: int = 0

    def render_waves(self, series: dict[str, list[Fit]], column: str) -> list[Image]:
        titles, images = list(series), []
        for number, start in enumerate(range(0, len(titles), _SERIES_PER_FIGURE), 1):
            subset = {title: series[title] for title in titles[start : start + _SERIES_PER_FIGURE]}
            for draw in (across.plot_waves, across.plot_incidence):
                images += self._render_plot(f"across-{number}", partial(draw, subset, column))
        return images

    def render_units(self, fits: Sequence[Fit]) -> list[Image]:
        return self._render_plot("across", partial(plot_across_units, fits))

    def render_pools(self, fits: Sequence[PoolFit]) -> list[Image]:
        plots = (partial(draw, fits) for draw in POOL_FIGURES.values())
        return [image for plot in plots for image in self._render_plot("pool", plot)]

    def render_tails(self, fits: Sequence[Fit], column: str | None) -> list[Image]:
        if not any(fit.details.truncated for fit in sample_fits(fits, MAX_LISTED_FITS)):
            fits = sample_fits(fits, MAX_LISTED_FITS)  # avoids reading every fit
        plots = (partial(draw, fits, column) for draw in pareto_tail.FIGURES.values())
        return [image for plot in plots for image in self._render_plot("across", plot)]

    def render_fit(self, label: str, fit: Fit, all_fits: Sequence[Fit] = ()) -> list[Image]:
        get_context = cache(partial(FigureContext, fit, all_fits))

        def plot(draw: Callable[[FigureContext], Plot | None]) -> Plot | None:
            return draw(get_context())

        rendered = [self._render_plot(label, partial(plot, draw)) for draw in FIT_FIGURES.values()]
        return list(dict.fromkeys(image for images in rendered for image in images))

    def _render_plot(self, label: str, draw: Callable[[], Plot | None]) -> list[Image]:
        try:
            with apply_style():
                if (plot := draw()) is None:
                    return []
                if self.export_format:
                    file_name = self._choose_file_name(label, plot)
                    self.files[file_name] = encode_figure(plot.figure, self.export_format)
                self.figure_count += 1
                image = Image(_to_data_uri(plot.figure, canvas.adapt_to_page), plot.caption)
                if self.figure_count <= _MAX_PHONE_FIGURES:
                    source = _to_data_uri(plot.figure, canvas.adapt_to_phone)
                    image = image._replace(phone_source=source)
        except Exception as error:  # one failed figure must not abort the report
            reason = f"A figure could not be drawn: {str(error) or type(error).__name__}"
            self.errors.append(f"{label}: {reason}")
            return [Image("", reason)]
        return [image]

    def _choose_file_name(self, label: str, plot: Plot) -> str:
        slug = re.sub(r"[^a-z0-9]+", "-", label.lower())[:80].strip("-") or "fit"
        stem = f"{slug}-{plot.name}"
        name, suffix = f"{stem}.{self.export_format}", 1
        while name in self.files:
            suffix += 1
            name = f"{stem}-{suffix}.{self.export_format}"
        return name


def _to_data_uri(figure: Figure, arrange: Callable[[Figure], None]) -> str:
    """Return `figure` as an SVG data URI. In an `<img>`, it can run no script and fetch nothing."""
    figure.set_layout_engine("constrained")
    arrange(figure)
    finalize_layout(figure)
    return f"data:image/svg+xml;base64,{base64.b64encode(encode_figure(figure, 'svg')).decode()}"


def plot_across_units(fits: Sequence[Fit]) -> Plot | None:
    return across.plot_overview(fits) if len(fits) > MAX_LISTED_FITS else across.plot_units(fits)


def plot_named_figure(
    fits: Sequence[Fit],
    name: str | None,
    wave_name: str | None,
    pools: Sequence[PoolFit] = (),
    option: str = "",
) -> Plot:
    """Plot figure `name`, or the first available one. `option` is the flag that selects a fit."""
    preferred = select_best_fits(fits, averages=True)
    best = select_best_fits(fits, averages=False) or preferred
    column = find_wave_column(preferred, wave_name)
    factories: PlotFactories = {
        key: partial(draw, pools) for key, draw in POOL_FIGURES.items() if pools
    }
    if len(preferred) == 1 or name in FIT_FIGURES:
        factories |= _build_fit_factories(require_single_fit(best, option), fits)
    if len(preferred) > 1:
        series = group_wave_series(preferred, column)
        factories["waves"] = partial(across.plot_waves, series, str(column))
        factories["units"] = partial(plot_across_units, preferred)
        factories["incidence"] = partial(across.plot_incidence, series, str(column))
    factories |= {
        key: partial(draw, preferred, column) for key, draw in pareto_tail.FIGURES.items()
    }
    with apply_style():
        for candidate in [name] if name else factories:
            if candidate in factories and (plot := factories[candidate]()):
                return plot
        hint = f"It has: {_list_available_figures(factories)}."
        if len(preferred) > 1 and (example := next((fit for fit in best if fit.result), None)):
            hint += (
                f" One fit, such as {example.title}, has: "
                f"{_list_available_figures(_build_fit_factories(example, fits))}."
            )
    missing = f"figure '{name}'" if name else "figure"
    raise InputError(f"this choice of fits has no {missing}. {hint}")


def _build_fit_factories(fit: Fit, all_fits: Sequence[Fit]) -> PlotFactories:
    fit.require_result()
    context = FigureContext(fit, all_fits)
    return {name: partial(draw, context) for name, draw in FIT_FIGURES.items()}


def _list_available_figures(factories: PlotFactories) -> str:
    return ", ".join(name for name, draw in factories.items() if draw()) or "none"
