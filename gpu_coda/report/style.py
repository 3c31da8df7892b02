"""Colours, units and saving, alike in every figure."""

import io
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import matplotlib
import numpy as np
from cmcrameri import cm
from matplotlib.colors import ListedColormap, LogNorm, Normalize
from matplotlib.figure import Figure

from gpu_coda.common.arrays import Array
from gpu_coda.common.files import replacing
from gpu_coda.methods.quantity import Quantity

UNSAMPLED = "#b8b8b8"

_COLOURS = {
    "diverging": cm.vik,
    "rising": cm.batlow,
    "categories": ListedColormap(["#2a9d8f", "#e9c46a", "#457b9d", "#b5361c"]),
}


@dataclass(frozen=True)
class Scale:
    """Crameri's perceptually uniform colours: vik diverges from a centre, batlow rises."""

    label: str
    low: float
    high: float
    kind: str = "diverging"
    names: tuple[str, ...] = ()
    """Of categories 1, 2 and so on."""
    positive: bool = False
    """The values cannot be negative, so the colour bar stops at 0."""
    logarithmic: bool = False

    @classmethod
    def of(cls, quantity: Quantity, values: Array, reference: float | Array = 1.0) -> Self:
        """Centred on the reference, or on its mean if it changes with depth."""
        if quantity.categories:
            return cls(quantity.label, 0.5, len(quantity.categories) + 0.5, "categories", quantity.categories)
        centre = np.exp(np.mean(np.log(reference))) if quantity.logarithmic else np.mean(reference)
        return cls.round_centre(quantity.label, values, float(centre), quantity.positive, quantity.logarithmic)

    @classmethod
    def round_centre(
        cls, label: str, values: Array, centre: float, positive: bool = False, logarithmic: bool = False
    ) -> Self:
        """Wide enough for all but the wildest blocks."""
        if logarithmic:
            factor = np.exp(_half_width(np.log(values[values > 0] / centre)) or 0.01)
            return cls(label, centre / factor, centre * factor, logarithmic=True)
        half = _half_width(values[np.isfinite(values)] - centre) or 0.01 * (abs(centre) or 1)
        return cls(label, centre - half, centre + half, positive=positive)

    @classmethod
    def rising(cls, label: str, values: Array) -> Self:
        return cls(label, 0, max(float(np.nanmax(values)), 0) or 1, "rising")

    @property
    def colours(self) -> Any:
        return _COLOURS[self.kind].with_extremes(bad=UNSAMPLED)

    @property
    def least_shown(self) -> float:
        return max(self.low, 0) if self.positive else self.low

    @property
    def norm(self) -> Normalize:
        return LogNorm(self.low, self.high) if self.logarithmic else Normalize(self.low, self.high)

    def linear(self, values: Array) -> Array:
        """The values, or their log10, in which the colours are evenly spaced."""
        return np.log10(np.maximum(values, 1e-30)) if self.logarithmic else values

    def departures(self, values: Array) -> Array:
        """From the middle of the scale."""
        return self.linear(values) - self.linear(np.array([self.low, self.high])).mean()

    def ticks(self) -> dict[float, str]:
        """The colour bar's labels by value. Empty where evenly spaced numbers will do."""
        if not self.logarithmic:
            return dict(enumerate(self.names, 1))
        digits = 2 if self.high > 2 * self.low else 4
        texts = [f"{value:.{digits}g}" for value in np.geomspace(self.low, self.high, 9)[1::3]]
        return {float(text): f"{float(text):g}" for text in texts}


def _half_width(departures: Array) -> float:
    sizes = np.abs(departures)
    return max(float(np.percentile(sizes, 99.9)), 0.3 * float(sizes.max()))


def new_figure(width_inches: float, height_inches: float, title: str = "") -> Figure:
    figure = Figure(figsize=(width_inches, height_inches), layout="constrained")
    if title:
        figure.suptitle(plain(title))
    return figure


def new_panels(count: int, title: str) -> tuple[Figure, Any]:
    """A figure and its row of axes."""
    figure = new_figure(max(3.4 * count, 6), 3.6, title)
    return figure, figure.subplots(1, count, squeeze=False)[0]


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
