"""What envelope tomography does for `monitor` and `update`."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from gpu_coda.common.arrays import Array
from gpu_coda.common.errors import InputError
from gpu_coda.common.omissions import first_names
from gpu_coda.earth.grid import Grid
from gpu_coda.envelopes.data import EnvelopeData
from gpu_coda.measure.measured import Band
from gpu_coda.methods.contract import Monitoring, Updated
from gpu_coda.methods.envelope_bands import Posed
from gpu_coda.methods.envelope_change import change_image
from gpu_coda.methods.envelope_new_events import MOST_NAMED, bad_fits, event_misfits, sized_events, with_new_events
from gpu_coda.methods.envelope_setting import grid_of
from gpu_coda.methods.envelope_sources import NO_MAGNITUDES, Magnitudes, has_magnitudes
from gpu_coda.methods.envelope_tables import source_products
from gpu_coda.methods.inputs import Inputs

if TYPE_CHECKING:
    from xarray import Dataset


@dataclass(frozen=True)
class EnvelopeMonitoring(Monitoring[Posed]):
    name: str
    data_of: Callable[[Inputs, Band], tuple[EnvelopeData, Array] | None]

    def change(
        self, posed: Posed, inputs: Inputs, image: "Dataset", periods: Array, count: int, regions: Mapping[str, Array]
    ) -> "Dataset | None":
        return change_image(posed.model, image, periods[posed.records], count, regions, inputs.tables[self.name].seed)

    def grid(self, image: "Dataset") -> Grid:
        return grid_of(image)

    def update(self, bands: Mapping[str, "Dataset"], inputs: Inputs, earlier: Mapping[str, Any]) -> Updated:
        measurements, settings = inputs.measurements, inputs.tables["spectra"]
        if not has_magnitudes(measurements, settings):
            raise InputError(f"update: {NO_MAGNITUDES}")
        measured = {band.label: band for band in measurements.bands}
        sized, unknown = {}, set[str]()
        for label, image in bands.items():
            if "mean_size_log_uncertainty" not in image:
                raise InputError("the stored image is of an earlier version; 'gpu-coda run' renews it")
            found = self.data_of(inputs, measured[label])
            sized[label], lacking = (
                sized_events(image, found[0], inputs, earlier.get(label, {})) if found else ({}, set())
            )
            unknown |= lacking
        own = list(sized.values())
        stored = next(iter(bands.values())).sizes["event"]
        magnitudes = Magnitudes(with_new_events(list(bands.values()), own), measurements, settings, stored)
        fresh = {
            name for label in sized for name, one in sized[label].items() if earlier.get(label, {}).get(name) != one
        }
        order = stored + np.argsort(magnitudes.of_events("origin_s")[stored:], kind="stable")
        lines = [
            f"{magnitudes.events[row]}: Mw {magnitudes.mw[row]:.2f} ± {magnitudes.mw_errors[row]:.2f}."
            for row in order
            if magnitudes.events[row] in fresh
        ][-MOST_NAMED:]
        lines.append(f"{len(fresh)} events are new or have new records, of {len(order)} since the image.")
        warnings = list(bad_fits(own, magnitudes.events[order].tolist(), fresh))
        if unknown:
            names = first_names(sorted(unknown), MOST_NAMED)
            warnings.append(f"These stations have no stored terms, so are not used: {names}.")
        return Updated(source_products(magnitudes, event_misfits(own)), sized, lines, warnings)
