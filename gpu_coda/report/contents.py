"""What a report is made from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from gpu_coda.common.arrays import Array
from gpu_coda.earth.bodies import Body, relative_value
from gpu_coda.earth.topography import Topography
from gpu_coda.measure.measured import Measurements
from gpu_coda.measure.measurement import Tables
from gpu_coda.report.causes import Cause
from gpu_coda.report.overlays import Overlay
from gpu_coda.report.report_settings import ReportSettings
from gpu_coda.report.shown import Shown, shown_in
from gpu_coda.report.view import View


@dataclass(frozen=True)
class Contents:
    title: str
    measurements: Measurements
    images: Mapping[str, xr.Dataset]
    stale: Sequence[str]
    """The images that are from other settings or measurements than the study has now."""
    changes: Mapping[str, xr.Dataset]
    """With time, of the images that have one."""
    sources_km: Array
    stations_km: Array
    station_names: Array
    """Of the records that are used."""
    ground: Topography | None
    """From the study's elevation model."""
    overlays: Sequence[Overlay]
    causes: Mapping[tuple[str, str], Sequence[Cause]]
    """For each band and measurement, why records were dropped."""
    settings: ReportSettings
    tables: Mapping[str, Any]
    """The settings that made the results, as plain data, without the tables that nothing used."""
    other_tables: Mapping[str, Any]
    """By a description: those with which some image was made, if they differ from the above."""
    files: Sequence[str]
    """The stored results, as paths from the page."""
    sections: Tables
    """As they are now, and as methods take them."""
    warnings: Sequence[str]
    station_notes: Sequence[str]
    """Of clipping, changes of gain and dead periods."""
    profiles_km: Sequence[Array]
    bodies: Sequence[Body] | None
    """In the medium that made the waveforms, if they are synthetic."""

    @property
    def synthetic(self) -> bool:
        return self.bodies is not None

    @cached_property
    def shown(self) -> list[Shown]:
        """Image by image, then band by band, each quantity."""
        shown = []
        for name, image in self.images.items():
            shown += shown_in(name, image)
        return shown

    def shown_of(self, name: str) -> list[Shown]:
        """Of one image."""
        return [shown for shown in self.shown if shown.kind.name == name]

    def view_of(self, shown: Shown) -> View:
        """Of the ground that any band or quantity of its image samples."""
        view = View.of(shown.image, self.sources_km, self.stations_km, self.station_names, self.ground)
        view = replace(view, overlays=self.overlays, shores=self.settings.shores)
        return view.cropped_to([one.values for one in self.shown_of(shown.kind.name)])

    def truth_of(self, shown: Shown) -> Array | None:
        """The true value over the background's in each block, if the synthetic medium has one."""
        attribute = shown.quantity.body_attribute
        if self.bodies is None or attribute is None:
            return None
        if attribute == "absorption" and all(body.absorption == 1 for body in self.bodies):
            return None
        depth_km, y_km, x_km = np.meshgrid(shown.image["depth"], shown.image["y"], shown.image["x"], indexing="ij")
        return relative_value(self.bodies, np.stack([x_km, y_km, depth_km], axis=-1), attribute)
