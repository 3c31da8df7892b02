"""What envelope tomography does for `monitor` and `update`."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from gpu_coda.common.arrays import Array
from gpu_coda.common.errors import InputError
from gpu_coda.common.omissions import first_names
from gpu_coda.earth.grid import Grid
from gpu_coda.envelopes.data import EnvelopeData
from gpu_coda.measure.envelope_windows import ENVELOPE_WINDOWS
from gpu_coda.measure.measured import Band, ListedEvent, Measurements
from gpu_coda.measure.measurement import OK
from gpu_coda.methods.contract import Monitoring, Updated
from gpu_coda.methods.envelope_bands import Posed
from gpu_coda.methods.envelope_change import Records, change_image
from gpu_coda.methods.envelope_new_events import (
    MOST_NAMED,
    Sized,
    bad_fits,
    event_misfits,
    sized_events,
    with_new_events,
)
from gpu_coda.methods.envelope_setting import grid_of
from gpu_coda.methods.envelope_sites import plain_name
from gpu_coda.methods.envelope_sources import NO_MAGNITUDES, Magnitudes, has_magnitudes
from gpu_coda.methods.envelope_tables import source_products
from gpu_coda.methods.inputs import Inputs

if TYPE_CHECKING:
    from xarray import Dataset

_SAME_ORIGIN_S = 3.0


@dataclass(frozen=True)
class EnvelopeMonitoring(Monitoring[Posed]):
    name: str
    data_of: Callable[[Inputs, Band], tuple[EnvelopeData, Array] | None]

    def change(
        self, posed: Posed, inputs: Inputs, image: "Dataset", periods: Array, count: int, regions: Mapping[str, Array]
    ) -> "Dataset | None":
        band = next(band for band in inputs.measurements.bands if band.band_hz == (image["low_hz"], image["high_hz"]))
        records = Records(periods[posed.records], band.columns["noise_energy"][posed.records])
        return change_image(posed.model, image, records, count, regions, inputs.tables[self.name].seed)

    def grid(self, image: "Dataset") -> Grid:
        return grid_of(image)

    def update(
        self,
        bands: Mapping[str, "Dataset"],
        inputs: Inputs,
        known: Mapping[str, ListedEvent],
        earlier: Mapping[str, Any],
    ) -> Updated:
        measurements, settings, images = inputs.measurements, inputs.tables["spectra"], list(bands.values())
        if not has_magnitudes(measurements, settings):
            raise InputError(f"update: {NO_MAGNITUDES}")
        if "mean_size_log_uncertainty" not in images[0]:
            raise InputError("the stored image is of an earlier version; 'gpu-coda run' renews it")
        fitted = {name: known.get(name, ListedEvent()) for name in images[0]["event"].values.tolist()}
        present = measurements.events()
        new = {name: present[name] for name in present.keys() - fitted.keys() - _renamed(fitted, present).keys()}
        listed = {name: ListedEvent(*own) for name, own in earlier.get("listed", {}).items()}
        # Old waveforms may have been put away, and their events must not go with them.
        gone = (
            listed.keys()
            - present.keys()
            - {*_renamed(listed, present).values(), *inputs.tables["select"].exclude_events}
        )

        before = [earlier.get("sized", {}).get(label, {}) for label in bands]
        sized = []
        for (label, image), own in zip(bands.items(), before, strict=True):
            sized.append({name: own[name] for name in gone & own.keys()} | self._sized(label, image, inputs, new, own))
        fresh = {name for now, then in zip(sized, before, strict=True) for name in now if then.get(name) != now[name]}
        catalogue = {name: listed[name] for name in gone} | new
        magnitudes = Magnitudes(with_new_events(images, sized), measurements, settings, len(fitted), fitted | catalogue)
        rows = sorted(range(len(fitted), len(magnitudes.events)), key=lambda row: magnitudes.listed[row].origin_s)
        in_order = magnitudes.events[rows].tolist()
        sizes = zip(in_order, magnitudes.mw[rows], magnitudes.mw_errors[rows], strict=True)
        lines = [f"{name}: Mw {mw:.2f} ± {error:.2f}." for name, mw, error in sizes if name in fresh][-MOST_NAMED:]
        lines.append(f"Events since the image: {len(rows)}. New, or with new records: {len(fresh)}.")

        unsized = new.keys() - {*in_order, *known, *listed}
        warnings = [*bad_fits(sized, in_order, fresh), *_left_out(measurements, images[0], fresh, unsized)]
        kept = {"sized": dict(zip(bands, sized, strict=True)), "listed": catalogue}
        return Updated(source_products(magnitudes, event_misfits(sized)), kept, lines, warnings)

    def _sized(
        self, label: str, image: "Dataset", inputs: Inputs, new: Mapping[str, ListedEvent], earlier: Mapping[str, Sized]
    ) -> dict[str, Sized]:
        found = self.data_of(inputs, next(band for band in inputs.measurements.bands if band.label == label))
        if found is None or not len(records := np.flatnonzero(np.isin(found[0].event_labels, list(new)))):
            return {}
        data = found[0].select(records)
        return sized_events(image, data, np.array([new[name].origin_s for name in data.event_labels]), inputs, earlier)


def _renamed(before: Mapping[str, ListedEvent], present: Mapping[str, ListedEvent]) -> dict[str, str]:
    """The former name of each that has one. A name changes if another event comes to share it, or if it is a time."""
    vanished, appeared = sorted(before.keys() - present.keys()), sorted(present.keys() - before.keys())
    gaps_s = np.subtract.outer(
        [before[name].origin_s for name in vanished], [present[name].origin_s for name in appeared]
    )
    return {appeared[now]: vanished[then] for then, now in np.argwhere(np.abs(gaps_s) <= _SAME_ORIGIN_S)}


def _left_out(measurements: Measurements, image: "Dataset", fresh: set[str], unsized: set[str]) -> Iterator[str]:
    events, stations = (measurements.records[name].astype(str) for name in ("event", "station"))
    statuses = np.array([band.statuses[ENVELOPE_WINDOWS.name] for band in measurements.bands])
    for name in sorted(unsized)[:MOST_NAMED]:
        ((status, _),) = Counter(statuses[:, events == name].ravel().tolist()).most_common(1)
        yield f"{name} has no magnitude: {'its stations have no stored terms' if status == OK else status}."
    heard = stations[np.isin(events, list(fresh)) & (statuses == OK).any(axis=0)]
    if unknown := sorted(set(heard.tolist()) - set(map(plain_name, image["station"].values))):
        yield f"These stations have no stored terms, so are not used: {first_names(unknown, MOST_NAMED)}."
