"""The survey and the ground of an envelope fit, stored with it so that its file can be used alone."""

from dataclasses import dataclass
from itertools import compress
from typing import TYPE_CHECKING, Self

import numpy as np

from gpu_coda.common.arrays import Array
from gpu_coda.common.variables import curve, number
from gpu_coda.earth.grid import Grid
from gpu_coda.earth.profile import Profile
from gpu_coda.earth.slowness import Uniform
from gpu_coda.earth.topography import Topography
from gpu_coda.earth.velocity import Velocity
from gpu_coda.envelopes.data import EnvelopeData
from gpu_coda.envelopes.forward import Simulation

if TYPE_CHECKING:
    from xarray import Dataset

_SURFACE_NODES = 97
_BY_AXIS = ("record", "axis")


@dataclass(frozen=True)
class Setting:
    record_source_km: Array = curve(_BY_AXIS, "east, north and depth of the source", "km")
    record_station_km: Array = curve(_BY_AXIS, "east, north and depth of the station", "km")
    record_event: Array = curve("record", "number of the event, among those of the band in the order of their names")
    record_station: Array = curve("record", "number of the station, likewise")
    surface_km: Array = curve(("surface_y", "surface_x"), "depth of the free surface, evenly from edge to edge", "km")
    vs_depth_km: Array | None = curve("vs_node", "depth of a node of a 1-D velocity model", "km", optional=True)
    vs_km_s: Array | None = curve("vs_node", "its S speed, which is linear between nodes", "km s-1", optional=True)
    components_summed: Array | None = curve("component", "1 for each of Z, N and E that was summed", optional=True)
    bandwidth_hz: float | None = number("of the filter", "Hz", optional=True)

    @classmethod
    def of(cls, simulation: Simulation) -> Self:
        data, grid, medium = simulation.data, simulation.basis.image_grid, simulation.velocity.s_wave
        nodes: tuple[Array | None, Array | None] = None, None
        if isinstance(medium, Profile):
            nodes = medium.depths_km, medium.speeds_km_s
        elif isinstance(medium, Uniform):
            nodes = np.zeros(1), medium.speed_km_s(np.zeros((1, 3)))
        count = _SURFACE_NODES if callable(grid.surface_km) else 1
        surface_km = grid.surface_depth_km(*np.meshgrid(_nodes_km(grid.x_km, count), _nodes_km(grid.y_km, count)))
        summed = np.array([1.0 * (name in data.components) for name in "ZNE"]) if data.components else None
        records = data.sources_km, data.stations_km, 1.0 * data.events, 1.0 * data.stations
        return cls(*records, surface_km, *nodes, summed, data.bandwidth_hz)

    @property
    def velocity(self) -> Velocity | None:
        if self.vs_depth_km is None or self.vs_km_s is None:
            return None
        return Velocity.linear(self.vs_depth_km, self.vs_km_s)

    def names(self, image: "Dataset") -> tuple[Array, Array]:
        """Of each record's event and station. `image` is the band that it was read from."""
        present = np.isfinite(self.record_event)
        events, stations = (
            np.sort(image[labels].values[image[term].notnull().values].astype(str))
            for labels, term in (("event", "event_size"), ("station", "station_gain"))
        )
        return events[self.record_event[present].astype(int)], stations[self.record_station[present].astype(int)]

    def data(self, image: "Dataset") -> EnvelopeData:
        present = np.isfinite(self.record_event)
        ends_km = self.record_source_km[present], self.record_station_km[present]
        energies = np.exp(image["observed_log_energy"].values[present])
        components = None if self.components_summed is None else "".join(compress("ZNE", self.components_summed))
        delays_s = image["window_edges_s"].values
        return EnvelopeData(*ends_km, delays_s, energies, *self.names(image), components, self.bandwidth_hz)


def _nodes_km(limits_km: tuple[float, float], count: int) -> Array:
    return np.linspace(limits_km[0], limits_km[1], count)


def grid_of(image: "Dataset") -> Grid:
    """Of one band. Without a stored surface, that is the top."""
    axes = [image[name] for name in ("x", "y", "depth")]
    x_km, y_km, depth_km = (tuple(axis.values[[0, -1]] + np.array([-0.5, 0.5]) * axis.block_km) for axis in axes)
    east, north, down = map(len, axes)
    surface_km: Topography | float | None = None
    if "surface_km" in image:
        depths_km = image["surface_km"].values
        nodes_km = _nodes_km(x_km, depths_km.shape[1]), _nodes_km(y_km, depths_km.shape[0])
        surface_km = Topography(*nodes_km, depths_km) if np.ptp(depths_km) else depths_km.item(0)
    return Grid(x_km, y_km, depth_km, (east, north, down), surface_km=surface_km)
