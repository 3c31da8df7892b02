"""Figures whose panels have set sizes. Maps then keep their shape, and drawing needs no search for a layout."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure

from gpu_coda.common.arrays import Array
from gpu_coda.report.style import UNSAMPLED, Scale

LABEL_POINTS = 9

_LEFT_INCHES, _RIGHT_INCHES = 0.85, 0.3
_TITLE_LINE_INCHES = 0.21
_LETTER_INCHES = 0.088  # of the title
_ROUNDING = 1e-3  # of a colour scale


class Row(NamedTuple):
    """All in inches."""

    widths: Sequence[float]
    height: float
    gap: float = 0.25
    above: float = 0.32
    below: float = 0.5

    @property
    def width(self) -> float:
        return sum(self.widths) + self.gap * (len(self.widths) - 1)


def colour_bars(widths: Sequence[float], gap: float = 0.25) -> Row:
    return Row(widths, 0.13, gap, above=0.08, below=0.6)


def arrange(title: str, rows: Sequence[Row]) -> tuple[Figure, list[list[Any]]]:
    """A figure, and the axes of each of its rows, which are centred."""
    lines = title.splitlines()
    margins = _LEFT_INCHES + _RIGHT_INCHES
    width = max([row.width + margins for row in rows] + [_LETTER_INCHES * len(line) for line in lines])
    top = sum(row.above + row.height + row.below for row in rows)
    size = np.array([width, top + _TITLE_LINE_INCHES * len(lines) + 0.1])
    figure = Figure(figsize=(size[0], size[1]))
    figure.set_layout_engine("none")
    figure.suptitle(title, y=1 - 0.08 / size[1], fontsize=LABEL_POINTS + 2, parse_math=False)
    panels: list[list[Any]] = []
    for row in rows:
        top -= row.above + row.height
        left = _LEFT_INCHES + (width - margins - row.width) / 2
        panels.append([])
        for panel_width in row.widths:
            box: Any = np.array([left, top, panel_width, row.height]) / np.tile(size, 2)
            axes = figure.add_axes(box, facecolor=UNSAMPLED)
            axes.tick_params(labelsize=LABEL_POINTS - 1)
            panels[-1].append(axes)
            left += panel_width + row.gap
        top -= row.below
    return figure, panels


def size_inches(axes: Any) -> Array:
    return axes.get_position().size * axes.figure.get_size_inches()


def set_title(axes: Any, title: str, side: str = "center") -> None:
    axes.set_title(title, loc=side, fontsize=LABEL_POINTS, pad=4, y=1, parse_math=False)  # y spares a search


def draw_colour_bar(axes: Any, scale: Scale, values: Sequence[Array]) -> None:
    """An end is pointed if any of the values lie beyond it."""
    shares = scale.shares(np.concatenate([own.ravel() for own in values]))
    below, above = bool((shares < -_ROUNDING).any()), bool((shares > 1 + _ROUNDING).any())
    extend = ("neither", "min", "max", "both")[below + 2 * above]
    colours = ScalarMappable(scale.norm, scale.colours)
    bar = axes.figure.colorbar(colours, axes, orientation="horizontal", extend=extend)
    bar.set_label(scale.label, fontsize=LABEL_POINTS)
    bar.minorticks_off()
    if ticks := scale.ticks():
        bar.set_ticks(list(ticks), labels=[text.replace(", ", ",\n") for text in ticks.values()])
    else:
        axes.locator_params(nbins=4)
