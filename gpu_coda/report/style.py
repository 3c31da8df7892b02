"""Colours, units and saving, alike in every figure."""

import io
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
import xarray as xr
from cmcrameri import cm
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure

from gpu_coda.common.arrays import Array
from gpu_coda.common.files import replacing
from gpu_coda.methods.classes import CLASSES

UNSAMPLED = "#b8b8b8"
LINE, ACCENT = "#1d3557", "#c1440e"

_LABELS = {
    "alpha": "α, scattering over its mean",
    "qc_inv": "1/Qc",
    "q_inv": "1/Q of the direct wave",
    "log_peak_delay": "log₁₀ peak delay over its trend",
}
_COLOURS = {
    "diverging": cm.vik,
    "rising": cm.batlow,
    "classes": ListedColormap(["#2a9d8f", "#e9c46a", "#457b9d", "#b5361c"]),
}


@dataclass(frozen=True)
class Scale:
    """Crameri's perceptually uniform colours: vik diverges from a centre, batlow rises."""

    label: str
    low: float
    high: float
    kind: str = "diverging"
    names: tuple[str, ...] = ()
    """Of classes 1, 2 and so on."""

    @classmethod
    def of(cls, image: xr.Dataset, values: Array | None = None) -> "Scale":
        name = image.attrs["quantity"]
        if name == "class":
            return cls("", 0.5, 4.5, "classes", CLASSES)
        centre = float(image["uniform_value"]) if "uniform_value" in image else 1.0
        return cls.round_centre(_LABELS[name], image[name].values if values is None else values, centre)

    @classmethod
    def round_centre(cls, label: str, values: Array, centre: float) -> "Scale":
        """Wide enough for all but the wildest blocks."""
        departures = np.abs(values[np.isfinite(values)] - centre)
        half = max(float(np.percentile(departures, 99.9)), 0.3 * float(departures.max())) or 0.01 * (abs(centre) or 1)
        return cls(label, centre - half, centre + half)

    @classmethod
    def rising(cls, label: str, values: Array) -> "Scale":
        return cls(label, 0, max(float(np.nanmax(values)), 0) or 1, "rising")

    @property
    def colours(self) -> Any:
        return _COLOURS[self.kind].with_extremes(bad=UNSAMPLED)

    @property
    def least_shown(self) -> float:
        """1/Qc and values relative to 1 cannot be negative, so their colour bars stop at 0."""
        positive = np.isclose(self.low + self.high, 2) or self.label == _LABELS["qc_inv"]
        return max(self.low, 0) if positive else self.low

    @property
    def norm(self) -> Normalize:
        return Normalize(self.low, self.high)


def length_unit(extent_km: float) -> tuple[str, float]:
    """The unit for a survey of this size, and how many make a km."""
    return ("m", 1000.0) if extent_km < 1 else ("km", 1.0)


def new_figure(width_inches: float, height_inches: float, title: str = "") -> Figure:
    figure = Figure(figsize=(width_inches, height_inches), layout="constrained")
    if title:
        figure.suptitle(plain(title))
    return figure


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
