"""One band's stored fit beside its records, and the figure and table of what it leaves."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from gpu_coda.common.arrays import Array
from gpu_coda.common.variables import read_record
from gpu_coda.measure.envelope_windows import ENVELOPE_WINDOWS
from gpu_coda.measure.measure_settings import band_label
from gpu_coda.methods.canvas import ACCENT, LINE, Canvas, Figure, Passage, Topic, length_unit
from gpu_coda.methods.envelope_records import StoredFit
from gpu_coda.methods.envelope_setting import Setting
from gpu_coda.methods.wording import figures

if TYPE_CHECKING:
    from xarray import Dataset

RESIDUALS_CAPTION = (
    "Observed less fitted ln energy, with a dot for each window. Lines and large marks are medians, and boxes hold "
    "half of the windows, with whiskers from 5 to 95%. Each event's size is free, so against source depth and date "
    "look for the three lines to part, which is a change of shape that the fit lacks."
)

_MOST_DOTS = 6000
_MOST_NAMED_STATIONS = 60
_MOST_BINS, _FEWEST_IN_BIN = 10, 8
_PARTS = {"direct wave": ACCENT, "early coda": "#2a9d8f", "late coda": LINE}


@dataclass(frozen=True, eq=False)
class FittedRecords:
    """Arrays are over the records that the band has. Energies are logarithms, over the windows too."""

    edges_s: Array
    numbers: Array
    """In the measurements."""
    observed: Array
    fitted: Array
    uniform: Array
    stations: Array
    events: Array
    distances_km: Array
    depths_km: Array
    origins_s: Array
    """NaN where unknown."""
    band: int | None
    """Its number in the measurements. None if they are not at hand, or are no longer those that were fitted."""

    @classmethod
    def of(cls, canvas: Canvas, image: "Dataset") -> Self:
        fit = read_record(StoredFit, image)
        present = np.isfinite(fit.record_number)
        numbers = fit.record_number[present].astype(int)
        energies = (one[present] for one in (fit.observed_log_energy, fit.fitted_log_energy, fit.uniform_log_energy))
        band = _measured_band(canvas, image, numbers) if canvas.has_measurements else None
        if band is not None or "record_event" not in image:
            records = {name: column[numbers] for name, column in canvas.measurements.records.items()}
            known = [records["station"], records["event"], records["distance_km"], records["source_position"][:, 2]]
            known.append(np.where(records["shot"], np.nan, records["origin_s"]))
        else:
            data = read_record(Setting, image).data(image)
            known = [data.station_labels, data.event_labels, data.distances_km, data.sources_km[:, 2]]
            known.append(np.full(len(numbers), np.nan))
        arrays: list[Any] = [*energies, *known, band]
        return cls(fit.window_edges_s, numbers, *arrays)

    @property
    def residuals(self) -> Array:
        return self.observed - self.fitted


def _measured_band(canvas: Canvas, image: "Dataset", numbers: Array) -> int | None:
    if ENVELOPE_WINDOWS.name not in canvas.measurements.made:
        return None
    for number, band in enumerate(canvas.measurements.bands):
        alike = band.label == band_label(float(image["low_hz"]), float(image["high_hz"]))
        if alike and np.array_equal(band.usable(ENVELOPE_WINDOWS.name), numbers):
            return number
    return None


def rms(residuals: Array, axis: int | None = None) -> Array:
    """Without NaN, and 0 where there is nothing else."""
    return np.sqrt(np.nansum(residuals**2, axis=axis) / np.maximum(np.isfinite(residuals).sum(axis=axis), 1))


def _shapes(residuals: Array) -> Array:
    counts = np.maximum(np.isfinite(residuals).sum(axis=1), 1)
    return residuals - (np.nansum(residuals, axis=1) / counts)[:, None]


def fit_passage(canvas: Canvas) -> Passage:
    rows = []
    for label, image in canvas.bands.items():
        records, course = FittedRecords.of(canvas, image), read_record(StoredFit, image).convergence
        used = np.isfinite(records.residuals)
        misfits = records.residuals, _shapes(records.residuals), _shapes(records.observed - records.uniform)
        ending = "" if course is None else "converged" if course.converged else "stopped short"
        rows.append(
            [label, f"{len(used):,}", f"{used.sum():,} of {used.size:,}", *map(figures, map(rms, misfits)), ending]
        )
    text = (
        "Residuals are in ln energy, so 0.7 is a factor of 2. A shape is a record less its own mean level. "
        "These are of the records that were fitted; the verdict is from those that were held out."
    )
    headings = "Band", "Records", "Windows used", "Rms residual", "Of shapes", "Of shapes, uniform medium", "The fit"
    return Passage(Topic.FIT, text, headings, rows)


def draw_residuals(canvas: Canvas, label: str, image: "Dataset") -> Figure:
    records = FittedRecords.of(canvas, image)
    residuals = records.residuals
    unit, per_km = length_unit(float(records.distances_km.max()))
    along = {
        f"Hypocentral distance ({unit})": records.distances_km * per_km,
        f"Source depth ({unit})": records.depths_km * per_km,
    }
    if np.isfinite(records.origins_s).any():
        along["Date (UTC)"] = records.origins_s
    figure = canvas.figure(12.5, 8.6, f"Residuals of the fit, {label}")
    names = list(along)  # without dates, the depths take their room
    layout = [["window", names[0]], [names[1], names[-1]], ["station"] * 2]
    panels = figure.subplot_mosaic(layout, sharey=True)
    _by_window(panels["window"], records)
    for name, places in along.items():
        _against(panels[name], places, residuals, dated=places is records.origins_s)
        panels[name].set_xlabel(name)
        if places is records.origins_s:
            canvas.label_dates(panels[name])
    _by_station(panels["station"], records)
    for axes in panels.values():
        axes.axhline(0, color="black", linewidth=0.6)
    reach = max(1.15 * np.nanpercentile(np.abs(residuals), 99), 0.5)
    panels["window"].set_ylim(-reach, reach)
    figure.supylabel("Observed less fitted ln energy", fontsize=10)
    figure.legend(*panels["station"].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    return figure


def _parts(residuals: Array) -> Iterator[tuple[str, str, Array]]:
    """The name, colour and residuals of each part of the envelopes."""
    columns = np.split(residuals, [1, (residuals.shape[1] + 1) // 2], axis=1)
    return zip(_PARTS, _PARTS.values(), columns, strict=True)


def _median(values: Array) -> float:
    return float(np.nanmedian(values)) if np.isfinite(values).any() else np.nan


def _by_window(axes: Figure, records: FittedRecords) -> None:
    columns = [column[np.isfinite(column)] for column in records.residuals.T]
    boxes = axes.boxplot(columns, whis=(5, 95), showfliers=False, patch_artist=True, medianprops={"color": "black"})
    colours = [colour for _, colour, part in _parts(records.residuals) for _ in part.T]
    for box, colour in zip(boxes["boxes"], colours, strict=True):
        box.set(facecolor=colour, alpha=0.5)
    texts = [f"{figures(end_s)}\n({len(column)})" for end_s, column in zip(records.edges_s[1:], columns, strict=True)]
    axes.set_xticks(range(1, len(texts) + 1), texts, fontsize=8)
    axes.set_xlabel("Window: its end in s after S (and its records)")


def _against(axes: Figure, places: Array, residuals: Array, dated: bool) -> None:
    """Medians are of about equal numbers of records, and never part those of one place."""
    known = np.isfinite(places)
    places, residuals = places[known], residuals[known]
    shares = np.linspace(0, 1, np.clip(len(places) // _FEWEST_IN_BIN, 1, _MOST_BINS) + 1)
    bins = np.searchsorted(np.quantile(places, shares[1:-1]), places)
    members = [bins == number for number in np.unique(bins)]
    middles = np.array([np.median(places[member]) for member in members])
    if dated:
        places, middles = ((1000 * one).astype("datetime64[ms]") for one in (places, middles))
    every = 1 + residuals.size // _MOST_DOTS
    for _, colour, part in _parts(residuals):
        axes.plot(places[::every], part[::every], ".", color=colour, markersize=2.5, alpha=0.3, rasterized=True)
        axes.plot(middles, [_median(part[member]) for member in members], "o-", color=colour, markersize=4, zorder=3)


def _by_station(axes: Figure, records: FittedRecords) -> None:
    names, numbers = np.unique(records.stations.astype(str), return_inverse=True)
    every = 1 + records.residuals.size // _MOST_DOTS
    for shift, (name, colour, part) in zip((-0.22, 0, 0.22), _parts(records.residuals), strict=True):
        axes.plot(
            numbers[::every] + shift, part[::every], ".", color=colour, markersize=2.5, alpha=0.3, rasterized=True
        )
        medians = [_median(part[numbers == number]) for number in range(len(names))]
        style = {"color": colour, "markeredgecolor": "white", "zorder": 3, "label": name}
        axes.plot(np.arange(len(names)) + shift, medians, "o", **style)
    named = np.arange(0, len(names), 1 + (len(names) - 1) // _MOST_NAMED_STATIONS)
    axes.set_xticks(named, names[named], fontsize=8, rotation=90 * (len(named) > 16), parse_math=False)
    axes.set(xlabel="Station", xlim=(-0.6, len(names) - 0.4))
