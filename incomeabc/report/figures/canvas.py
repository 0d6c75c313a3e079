"""The shared style of figures, their layout for a page or phone width, and their serialisation."""

import io
import textwrap
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator, FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from incomeabc.numerics.arrays import Floats
from incomeabc.text import escape_controls

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
DATA_COLOUR, PRIOR_COLOUR = "#000000", "#8C8C8C"
FIT_COLOUR, POPULATION_COLOUR = "#0072B2", "#D55E00"
PALETTE = (FIT_COLOUR, POPULATION_COLOUR, "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
BAR_COLOUR = "#D9D9D9"
PAGE_WIDTH = 10.0  # inches
_LEGEND_KEY_WIDTH, _LEGEND_CHAR_WIDTH = 0.62, 0.07  # inches
_STYLE = {
    # Never parse user text as mathtext.
    "text.parse_math": False,
    "font.size": 9,
    "axes.titlesize": 9.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-5, 8),
    "lines.linewidth": 1.3,
    "lines.markersize": 4,
    "legend.frameon": False,
    "figure.constrained_layout.wspace": 0.06,
    "figure.constrained_layout.hspace": 0.06,
    "svg.fonttype": "none",
    "svg.hashsalt": "incomeabc",
    "pdf.fonttype": 42,
}
_MISSING_GLYPH = "Glyph .* missing"
_METADATA_WITHOUT_DATE: dict[str, Any] = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}
_PHONE_WIDTH = 4.0  # inches
_MAX_STACKED_PANELS = 4  # more panels use two columns
_HEIGHT_FACTOR = 1.15  # for a panel that is stretched to the page width
_LEGEND_ROW_HEIGHT = 0.2  # inches


class Plot(NamedTuple):
    name: str  # for its file
    figure: Figure
    caption: str


class _NotebookFigure(Figure):
    def _repr_png_(self) -> bytes:
        """Render for a notebook, even if pyplot was never imported."""
        with apply_style():
            return encode_figure(self, "png", dpi=100)


@contextmanager
def apply_style() -> Iterator[None]:
    """Apply the package's style, overriding the user's matplotlib settings."""
    with style.context(["default", _STYLE]), np.errstate(all="ignore"):
        yield


def create_panels(count: int, columns: int = 4, height: float = 2.2) -> tuple[Figure, list[Axes]]:
    rows = -(-count // columns)
    columns = -(-count // rows)
    size = (min(PAGE_WIDTH, 4.5 * columns), height * rows + 0.3)
    figure = _NotebookFigure(figsize=size, layout="constrained")
    axes = [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
    for panel in axes:
        panel.locator_params(nbins=4)
    return figure, axes


def draw_mean_band(
    axes: Axes, x: Floats, curves: Floats, colour: str, label: str | None = None
) -> None:
    """Draw the mean of `curves` (one row per draw) and their pointwise 95% band."""
    axes.plot(x, curves.mean(axis=0), color=colour, label=label)
    if len(curves) > 1:
        fill_band(axes, x, np.quantile(curves, [0.025, 0.975], axis=0), colour)


def fill_band(axes: Axes, x: Floats, bounds: Floats, colour: str) -> None:
    axes.fill_between(x, bounds[0], bounds[1], color=colour, alpha=0.2, linewidth=0)


def add_legend(figure: Figure) -> int:
    """Add a legend in as few rows as the figure's width allows, and return the row count."""
    entries = {
        label: handle
        for axes in figure.axes
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    widths = [_LEGEND_KEY_WIDTH + _LEGEND_CHAR_WIDTH * len(label) for label in entries]
    for rows in range(1, len(entries) + 1):
        columns = np.array_split(widths, -(-len(entries) // rows))
        if sum(map(max, columns)) <= figure.get_figwidth() or len(columns) == 1:
            handles = list(entries.values())
            figure.legend(handles, list(entries), loc="outside lower center", ncols=len(columns))
            return rows
    return 0


def set_log_scale(axes: Axes, axis_name: str) -> None:
    """Set a log scale with plain-number labels, since matplotlib's defaults use mathtext."""
    axes.set(**{f"{axis_name}scale": "log"})
    axis: Axis = getattr(axes, f"{axis_name}axis")
    low, high = axis.get_view_interval()
    steps = (1.0,) if high > 200 * low else (1.0, 2.0, 5.0)
    axis.set_major_locator(LogLocator(subs=steps) if high > 6 * low else MaxNLocator(3))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.10g}"))
    axis.set_minor_formatter(NullFormatter())


def truncate_label(text: str, width: int = 30, max_lines: int = 2) -> str:
    """Wrap and truncate `text` to `max_lines` lines of `width` characters."""
    return "\n".join(
        textwrap.wrap(escape_controls(text), width, max_lines=max_lines, placeholder="…")
    )


def finalize_layout(figure: Figure) -> None:
    """Run and remove the layout engine, so that saving draws `figure` only once."""
    if engine := figure.get_layout_engine():
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", _MISSING_GLYPH)
            engine.execute(figure)
        figure.set_layout_engine(None)


def encode_figure(figure: Figure, format: str, dpi: int = 150) -> bytes:
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        if format == "svg":  # its text is drawn by the viewer, with the viewer's fonts
            warnings.filterwarnings("ignore", _MISSING_GLYPH)
        figure.savefig(buffer, format=format, dpi=dpi, metadata=_METADATA_WITHOUT_DATE.get(format))
    return buffer.getvalue()


def adapt_to_page(figure: Figure) -> None:
    width, height = figure.get_size_inches()
    if width < PAGE_WIDTH:
        factor = _HEIGHT_FACTOR if width < PAGE_WIDTH / 2 else 1
        figure.set_size_inches(PAGE_WIDTH, height * factor)
        _rebuild_legend(figure)


def adapt_to_phone(figure: Figure) -> None:
    panels = figure.axes
    subplot_spec = panels[0].get_subplotspec()
    assert subplot_spec is not None
    height = figure.get_figheight() / subplot_spec.get_gridspec().nrows
    columns = 1 if len(panels) <= _MAX_STACKED_PANELS else 2
    rows = -(-len(panels) // columns)
    grid = figure.add_gridspec(rows, columns)
    for index, panel in enumerate(panels):
        panel.set_subplotspec(grid[index])
        _copy_row_labels(panels[0], panel)
        if columns > 1:
            panel.tick_params(axis="x", labelrotation=45)
    if not _has_row_labels(panels[0]):
        height = min(height, 2.6 if columns == 1 else 1.9)
    figure.set_size_inches(_PHONE_WIDTH, rows * height)
    figure.set_figheight(rows * height + _LEGEND_ROW_HEIGHT * _rebuild_legend(figure))


def _copy_row_labels(first: Axes, other: Axes) -> None:
    """Copy the row labels of `first` to `other`, if it has the same rows and no labels."""
    has_same_rows = other.get_ylim() == first.get_ylim()
    if has_same_rows and _has_row_labels(first) and not _has_row_labels(other):
        other.set_yticks(first.get_yticks(), [tick.get_text() for tick in first.get_yticklabels()])


def _has_row_labels(axes: Axes) -> bool:
    return isinstance(axes.yaxis.get_major_locator(), FixedLocator) and len(axes.get_yticks()) > 0


def _rebuild_legend(figure: Figure) -> int:
    if not figure.legends:
        return 0
    figure.legends.pop()
    return add_legend(figure)
