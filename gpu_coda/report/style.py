"""Colours, units and saving, alike in every figure."""

import io
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import matplotlib
import numpy as np
from cmcrameri import cm
from matplotlib.colors import ListedColormap, LogNorm, Normalize
from matplotlib.dates import ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import Locator, LogLocator, MaxNLocator

from gpu_coda.common.arrays import Array
from gpu_coda.common.files import replacing
from gpu_coda.methods.quantity import Quantity
from gpu_coda.methods.wording import figures

UNSAMPLED = "#b8b8b8"

_LEAST_FACTOR = 1.05  # either way, so that rounding errors are not drawn as structure
_LEAST_REACH_DOWN = 10
_FADE, _PALE = 0.72, 0.88

_COLOURS = {
    "diverging": cm.vik,
    "rising": cm.batlow,
    "doubt": cm.acton_r,
    "categories": ListedColormap(["#2a9d8f", "#e9c46a", "#457b9d", "#b5361c"]),
}


@dataclass(frozen=True)
class Scale:
    """Crameri's perceptually uniform colours: vik diverges, batlow rises, and acton darkens with doubt."""

    label: str
    low: float
    high: float
    kind: str = "diverging"
    names: tuple[str, ...] = ()
    """Of categories 1, 2 and so on."""
    logarithmic: bool = False

    @classmethod
    def of(cls, quantity: Quantity, values: Array, reference: float | Array = 1.0) -> Self:
        """Centred on the reference, or on its mean if it changes with depth. What cannot be negative goes by ratios."""
        if quantity.categories:
            return cls(quantity.label, 0.5, len(quantity.categories) + 0.5, "categories", quantity.categories)
        if (quantity.logarithmic or quantity.positive) and np.min(reference) > 0:
            return cls.of_ratios(quantity.label, values, float(np.exp(np.mean(np.log(reference)))))
        centre = float(np.mean(reference))
        half = _half_width(values[np.isfinite(values)] - centre) or 0.01 * (abs(centre) or 1)
        return cls(quantity.label, centre - half, centre + half)

    @classmethod
    def of_ratios(cls, label: str, values: Array, centre: float = 1.0) -> Self:
        """Wide enough for all but the wildest blocks. A linear solver's values near zero do not widen it."""
        ratios = values[np.isfinite(values)] / centre
        least = 1 / max(ratios.max(), _LEAST_REACH_DOWN)
        factor = max(np.exp(_half_width(np.log(np.maximum(ratios, least)))), _LEAST_FACTOR)
        return cls(label, centre / factor, centre * factor, logarithmic=True)

    @classmethod
    def of_coefficients(cls, label: str, values: Array) -> Self:
        """Rising by ratios over their range, or over an octave either way if they hardly differ."""
        low, high = at_least_an_octave(np.nanpercentile(values, [1, 100]))
        return cls(label, float(low), float(high), "rising", logarithmic=True)

    @classmethod
    def rising(cls, label: str, values: Array) -> Self:
        return cls(label, 0, max(float(np.nanmax(values)), 0) or 1, "rising")

    def _with(self, others: Sequence["Scale"]) -> list["Scale"]:
        return [one for one in (self, *others) if one.logarithmic == self.logarithmic]

    def spanning(self, others: Sequence["Scale"]) -> Self:
        """Widened to hold those of its kind."""
        alike = self._with(others)
        return replace(self, low=min(one.low for one in alike), high=max(one.high for one in alike))

    def as_wide_as(self, others: Sequence["Scale"]) -> Self:
        """As the widest of its kind, about its own middle."""
        alike = self._with(others)
        ends = self.ends.mean() + max(np.ptp(one.ends) for one in alike) * np.array([-0.5, 0.5])
        low, high = 10**ends if self.logarithmic else ends
        return replace(self, low=float(low), high=float(high))

    @property
    def colours(self) -> Any:
        return _COLOURS[self.kind]

    @property
    def norm(self) -> Normalize:
        return LogNorm(self.low, self.high) if self.logarithmic else Normalize(self.low, self.high)

    @property
    def ends(self) -> Array:
        return self.linear(np.array([self.low, self.high]))

    def linear(self, values: Array) -> Array:
        """The values, or their log10, in which the colours are evenly spaced. What has none lies just off the scale."""
        return np.log10(np.where(values <= 0, self.low / 2, values)) if self.logarithmic else values

    def shares(self, values: Array) -> Array:
        """Of the way along the scale."""
        return (self.linear(values) - self.ends[0]) / (np.ptp(self.ends) or 1)

    def departures(self, values: Array) -> Array:
        """From the middle of the scale."""
        return self.linear(values) - self.ends.mean()

    def ticks(self) -> dict[float, str]:
        """The colour bar's labels by value. Empty where evenly spaced numbers will do."""
        if not self.logarithmic:
            return dict(enumerate(self.names, 1))
        decades = np.ptp(self.ends)
        if decades < 0.7:
            locator: Locator = MaxNLocator(5, steps=[1, 2, 5, 10])
        else:
            locator = LogLocator(subs=(1, 2, 5) if decades < 2.2 else (1, 3) if decades < 3.5 else (1,), numticks=20)
        values = locator.tick_values(self.low, self.high)
        return {float(value): figures(value, 4) for value in values if self.low <= value <= self.high}


def faded(colours: Array) -> Array:
    """Rows of red, green, blue and opacity, as a block has them that is not to be trusted."""
    return colours + _FADE * (_PALE - colours) * [1, 1, 1, 0]


def at_least_an_octave(limits: Sequence[float] | Array) -> Array:
    """Either way of the middle, so that a change of a few per cent does not fill a scale."""
    middle = np.sqrt(limits[0] * limits[1])
    return np.array([min(limits[0], middle / 2), max(limits[1], middle * 2)])


def _half_width(departures: Array) -> float:
    sizes = np.abs(departures)
    return max(float(np.percentile(sizes, 99.9)), 0.6 * float(sizes.max()))


def new_figure(width_inches: float, height_inches: float, title: str = "") -> Figure:
    figure = Figure(figsize=(width_inches, height_inches), layout="constrained")
    if title:
        figure.suptitle(plain(title))
    return figure


def new_panels(count: int, title: str) -> tuple[Figure, Any]:
    """A figure and its row of axes."""
    figure = new_figure(max(3.4 * count, 6), 3.6, title)
    return figure, figure.subplots(1, count, squeeze=False)[0]


def label_dates(axes: Any) -> None:
    axes.xaxis.set_major_formatter(ConciseDateFormatter(axes.xaxis.get_major_locator()))


def plain(text: str) -> str:
    """Users' text, which Matplotlib must not read as mathematics."""
    return text.replace("$", r"\$")


def save_figure(figure: Figure, path: Path) -> Path:
    with replacing(path) as scratch:
        scratch.write_bytes(rendered(figure))
    return path


def rendered(figure: Figure, kind: str = "png", dots_per_inch: int = 110) -> bytes:
    content = io.BytesIO()
    with matplotlib.rc_context({"pdf.fonttype": 42}):  # journals refuse Type 3 fonts
        figure.savefig(content, format=kind, dpi=dots_per_inch)
    return content.getvalue()
