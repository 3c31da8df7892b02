"""Recorded envelopes under the fitted ones, with what was cut from them and why."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby, islice
from typing import TYPE_CHECKING

import numpy as np

from gpu_coda.common.arrays import Array
from gpu_coda.measure.aligned import running_mean
from gpu_coda.measure.declustering import DECLUSTERED
from gpu_coda.measure.energy import BandEnergy
from gpu_coda.measure.envelope_windows import ENVELOPE_WINDOWS, Cut, cuts_of
from gpu_coda.measure.measured import Measurements
from gpu_coda.measure.measurement import OK
from gpu_coda.measure.records import NOISE_COLUMN, OTHER_EVENT_COLUMN
from gpu_coda.methods.canvas import ACCENT, LINE, Canvas, Figure, length_unit
from gpu_coda.methods.envelope_misfit import FittedRecords, rms

if TYPE_CHECKING:
    from xarray import Dataset

FITS_CAPTION = (
    "The first eight records are at even steps of distance, and not chosen for their fit. Then come the worst fit, "
    "the record with the most cut, and records that were dropped. Shading says why a window was cut. Windows and "
    "fits are without the noise. The fit has the terms of the event and the station, but not the error of the one "
    "path. It is not shifted to the record; the uniform medium is."
)

_EVEN_RECORDS, _COLUMNS = 8, 4
_DROPPED_RECORDS = 2
_MOST_LETTERS = 32  # of an event's name
_UNREACHED, _UNKNOWN = "too few particles", "not measured"
_SHADES = {
    Cut.NOISE: "#dddddd",
    Cut.OTHER_EVENT: "#fbd9a5",
    Cut.RISE: "#f6eea6",
    Cut.SPOILT: "#f3c1cf",
    Cut.UNCOVERED: "#cfe0f3",
    _UNREACHED: "#cfe9d4",
    _UNKNOWN: "#dddddd",
}


def draw_fits(canvas: Canvas, label: str, image: "Dataset") -> Figure:
    records = FittedRecords.of(canvas, image)
    unit, per_km = length_unit(float(records.distances_km.max()))
    chosen = _chosen(records)
    recorded = None if records.band is None else _Recorded(canvas.measurements, records.band, records.edges_s)
    dropped = list(islice(recorded.dropped(), _DROPPED_RECORDS)) if recorded else []
    rows = -(-(len(chosen) + len(dropped)) // _COLUMNS)
    figure = canvas.figure(12.5, 1.2 + 2.6 * rows, f"Recorded envelopes and their fits, {label}")
    panels = (figure.add_subplot(rows, _COLUMNS, number + 1) for number in range(rows * _COLUMNS))

    def entitle(axes: Figure, station: str, event: str, distance_km: float, remark: str) -> None:
        name = event if len(str(event)) <= _MOST_LETTERS else f"…{str(event)[1 - _MOST_LETTERS :]}"
        title = f"{station}, {distance_km * per_km:.3g} {unit}\nevent {name}"
        axes.set_title(f"{remark}\n{title}" if remark else title, fontsize=8.5, parse_math=False)
        axes.set_yscale("log")
        axes.tick_params(labelsize=8)
        axes.minorticks_off()
        axes.locator_params(axis="y", numticks=5)

    for (row, remark), axes in zip(chosen, panels, strict=False):
        kept = np.isfinite(records.observed[row])
        cuts = recorded.draw(axes, records.numbers[row], kept) if recorded else None
        _draw_windows(axes, records, row, cuts or [None if one else _UNKNOWN for one in kept])
        entitle(axes, records.stations[row], records.events[row], records.distances_km[row], remark)
    for (number, status), axes in zip(dropped, panels, strict=False):
        assert recorded
        recorded.draw(axes, number, None)
        columns = canvas.measurements.records
        station, event, distance_km = (columns[name][number] for name in ("station", "event", "distance_km"))
        entitle(axes, station, event, distance_km, f"Dropped: {status}")

    physical = canvas.has_measurements and canvas.measurements.in_metres_per_second
    figure.supylabel(f"Mean square ({'m²/s²' if physical else 'unit of the waveforms, squared'})", fontsize=10)
    for axes in figure.axes[-_COLUMNS:]:
        axes.set_xlabel("Time after S (s)", fontsize=9)
    marks = {name: mark for axes in figure.axes for mark, name in zip(*axes.get_legend_handles_labels(), strict=True)}
    names = sorted(marks, key=lambda name: name.startswith("cut"))
    figure.legend(
        [marks[name] for name in names], names, loc="outside lower center", ncols=6, fontsize=9, frameon=False
    )
    return figure


def _chosen(records: FittedRecords) -> list[tuple[int, str]]:
    """Rows, each with why it is shown."""
    order = np.argsort(records.distances_km)
    count = min(len(order), _EVEN_RECORDS)
    chosen = [(int(row), "") for row in order[((np.arange(count) + 0.5) * len(order) / count).astype(int)]]
    chosen.append((int(rms(records.residuals, axis=1).argmax()), "The worst fit"))
    cut = np.isnan(records.observed).sum(axis=1)
    return [*chosen, (int(cut.argmax()), "The most cut")] if cut.any() else chosen


def _draw_windows(axes: Figure, records: FittedRecords, row: int, cuts: list[str | None]) -> None:
    edges_s = records.edges_s
    middles_s = (edges_s[1:] + edges_s[:-1]) / 2
    observed, fitted, uniform = np.exp([records.observed[row], records.fitted[row], records.uniform[row]])
    axes.hlines(observed, edges_s[:-1], edges_s[1:], color=LINE, linewidth=2, label="windows")
    axes.plot(middles_s, uniform, "--", color="#2a9d8f", linewidth=1.2, label="uniform medium")
    axes.plot(middles_s, fitted, "o-", color=ACCENT, markersize=3, linewidth=1.2, label="fit")
    reasons = [cut or (_UNREACHED if np.isnan(value) else None) for cut, value in zip(cuts, fitted, strict=True)]
    for reason, run in groupby(range(len(reasons)), reasons.__getitem__):
        windows = list(run)
        if reason:
            span_s = edges_s[windows[0]], edges_s[windows[-1] + 1]
            axes.axvspan(*span_s, color=_SHADES[reason], linewidth=0, zorder=0, label=f"cut: {reason}")


@dataclass(frozen=True)
class _Recorded:
    """The fine envelopes of one band, where the measurements have them."""

    measurements: Measurements
    band: int
    edges_s: Array

    def dropped(self) -> Iterator[tuple[int, str]]:
        """A record for each cause, from the commonest on."""
        band = self.measurements.bands[self.band]
        if NOISE_COLUMN not in band.columns:  # nor has such an early file any envelopes
            return
        statuses = band.statuses[ENVELOPE_WINDOWS.name]
        heard = np.isfinite(band.columns[NOISE_COLUMN]) & ~np.isin(statuses, [OK, DECLUSTERED])
        for status, _ in Counter(statuses[heard]).most_common():
            numbers = np.flatnonzero(heard & (statuses == status))
            if self.measurements.envelope(number := int(numbers[len(numbers) // 2]), self.band):
                yield number, status

    def draw(self, axes: Figure, record: int, kept: Array | None) -> list[str | None] | None:
        """From before P to past the last window. Returns why each window was cut, if it has some that are `kept`."""
        if not (envelope := self.measurements.envelope(record, self.band)):
            return None
        records, band, length_s = self.measurements.records, self.measurements.bands[self.band], self.edges_s[-1]
        origin_s, p_travel_s, s_travel_s = (records[name][record] for name in ("origin_s", "p_travel_s", "s_travel_s"))
        noise, other_event_s = (band.columns[name][record] for name in (NOISE_COLUMN, OTHER_EVENT_COLUMN))
        delays_s = envelope.edges_s(origin_s + s_travel_s)[1:] - envelope.step_s / 2
        smoothed = running_mean(envelope.values, 1 + 2 * round(length_s / 100 / envelope.step_s))
        limits_s = p_travel_s - s_travel_s - 0.15 * length_s, 1.1 * length_s
        shown = (delays_s > limits_s[0]) & (delays_s < limits_s[1])
        # A taper or a filled gap would stretch the axis by many decades.
        energy = np.maximum(smoothed[shown], noise / 100)
        axes.plot(delays_s[shown], energy, color="0.5", linewidth=0.7, zorder=1, label="recorded")
        if noise > 0:
            axes.axhline(noise, color="black", linestyle=":", linewidth=0.9, label="noise at P")
        for name, delay_s, side in (("P ", p_travel_s - s_travel_s, "right"), (" S", 0, "left")):
            axes.axvline(delay_s, color="0.3", linewidth=0.5)
            axes.text(delay_s, 0.02, name, transform=axes.get_xaxis_transform(), fontsize=8, ha=side)
        if (delay_s := other_event_s - s_travel_s) < length_s:
            axes.axvline(delay_s, color="#a35a00", linestyle="-.", linewidth=1, label="another event begins")
        axes.set_xlim(limits_s)
        if kept is None:
            return None
        clipped = "clipped" in records and records["clipped"][record]
        whole = BandEnergy(envelope, band.band_hz, origin_s, p_travel_s, 0, clipped)
        return list(cuts_of(kept, self.edges_s, (p_travel_s, s_travel_s), whole, other_event_s))
