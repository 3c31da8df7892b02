"""The canvas on which methods draw their own check figures."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from gpu_coda.common.arrays import Array
from gpu_coda.measure.measured import Measurements
from gpu_coda.measure.measurement import Tables
from gpu_coda.report.layer import Layer
from gpu_coda.report.maps import draw_outlines
from gpu_coda.report.slices import overview
from gpu_coda.report.style import Scale, label_dates, new_figure, new_panels
from gpu_coda.report.view import View


@dataclass(frozen=True)
class ReportCanvas:
    """See methods.canvas.Canvas."""

    _measurements: Measurements | None
    bands: Mapping[str, xr.Dataset]
    view: View
    settings: Tables = field(default_factory=dict)

    @property
    def measurements(self) -> Measurements:
        assert self._measurements is not None
        return self._measurements

    @property
    def has_measurements(self) -> bool:
        return self._measurements is not None

    @property
    def limits_km(self) -> Array:
        return self.view.limits_km

    @property
    def stations_km(self) -> Array:
        return self.view.stations_km

    def figure(self, width_inches: float, height_inches: float, title: str) -> Figure:
        return new_figure(width_inches, height_inches, title)

    def panels(self, count: int, title: str) -> tuple[Figure, Any]:
        return new_panels(count, title)

    def label_dates(self, axes: Any) -> None:
        label_dates(axes)

    def outline(self, axes: Any) -> None:
        axes.set(xlim=axes.get_xlim(), ylim=axes.get_ylim())
        draw_outlines(axes, self.view)

    def slices(self, values: Array, label: str, title: str, focus: Array | None = None) -> Figure:
        scale = Scale(label, float(np.nanmin(values)), float(np.nanmax(values)), "rising")
        through = self.view.strongest(values - scale.low if focus is None else focus)
        return overview(self.view.cropped_to([values]), Layer("", values, scale), through, title)
