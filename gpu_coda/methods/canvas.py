"""What a method draws its check figures on. The report supplies it, so that methods need no Matplotlib."""

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from enum import StrEnum
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, TypeAlias

from gpu_coda.common.arrays import Array
from gpu_coda.measure.measured import Measurements
from gpu_coda.measure.measurement import Tables

if TYPE_CHECKING:
    from xarray import Dataset

Figure: TypeAlias = Any
"""Matplotlib's."""

LINE = "#1d3557"
ACCENT = "#c1440e"
DOTS: dict[str, Any] = {"marker": ".", "linestyle": "", "markersize": 3, "alpha": 0.6}
AXIS_NAMES = ("East", "North", "Depth")


class Topic(StrEnum):
    """A section of the report that any method may add to. Its value is the heading."""

    FIT = "Fit to the records"
    QUALITY = "Q(f): attenuation against frequency"
    SITES = "Sites: amplification and station terms"
    SOURCES = "Sources: magnitudes and spectra"


class Passage(NamedTuple):
    """Some sentences under a topic, and perhaps a table."""

    topic: Topic
    text: str
    headings: Sequence[str] = ()
    rows: Sequence[Sequence[str]] = ()
    files: Sequence[str] = ()
    """The keys of the method's products that hold it all."""


class Check(NamedTuple):
    name: str
    """Of its file in figures/, without the suffix."""
    caption: str
    draw: Callable[[], Figure]
    topic: Topic | None = None
    """Without one, it is folded away with its method's details."""
    band: str = ""
    """If each band has such a figure. Under a topic, all but one band's are folded away."""
    folded: bool = False
    """Even under a topic."""


class Canvas(Protocol):
    """One method's stored results, and blank figures in the report's style."""

    @property
    def measurements(self) -> Measurements: ...

    @property
    def has_measurements(self) -> bool:
        """False only for an image that is drawn without its study."""

    @property
    def settings(self) -> Tables:
        """The study's, as they are now. Empty without one."""

    @property
    def bands(self) -> Mapping[str, "Dataset"]:
        """The image of each band that has one, by its label."""

    @property
    def limits_km(self) -> Array:
        """(3, 2): of the grid, east, north and down."""

    @property
    def stations_km(self) -> Array: ...

    def figure(self, width_inches: float, height_inches: float, title: str) -> Figure: ...

    def panels(self, count: int, title: str) -> tuple[Figure, Any]:
        """A figure and its row of axes."""

    def label_dates(self, axes: Any) -> None:
        """Concisely, along an x axis of NumPy's dates."""

    def outline(self, axes: Any) -> None:
        """Draw shores and the user's own lines on a map whose axes are in `length_unit`, and keep its limits."""

    def slices(self, values: Array, label: str, title: str, focus: Array | None = None) -> Figure:
        """Depth slices and sections of a map, in rising colours, through the peak of `focus` or of the map."""


def made_with(canvas: Canvas, table: str) -> dict[str, Any]:
    """A table of the settings, as it was when the image was made. Keys of a later release are as they are now."""
    stored = json.loads(next(iter(canvas.bands.values())).attrs["settings"])
    return canvas.settings[table].model_dump(mode="json") | stored.get(table, {})


def label_projections(figure: Figure, unit: str) -> Iterator[tuple[Any, int, int]]:
    """Axes for a map and two sections at true aspect, each with the numbers of its directions across and up."""
    for axes, (across, up) in zip(figure.subplots(1, 3), [(0, 1), (0, 2), (1, 2)], strict=True):
        axes.set(xlabel=f"{AXIS_NAMES[across]} ({unit})", ylabel=f"{AXIS_NAMES[up]} ({unit})", aspect="equal")
        yield axes, across, up


def length_unit(extent_km: float) -> tuple[str, float]:
    """The unit for a survey of this size, and how many make a km."""
    return ("m", 1000.0) if extent_km < 1 else ("km", 1.0)
