"""A grid with its survey: which part of it to show, where to cut it, and how to name a place in it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter

from gpu_coda.common.arrays import Array
from gpu_coda.earth.frame import Frame
from gpu_coda.earth.topography import Topography
from gpu_coda.methods.canvas import AXIS_NAMES, length_unit
from gpu_coda.report.layer import Layer
from gpu_coda.report.overlays import Overlay
from gpu_coda.report.places import KM_PER_DEGREE, decimals_for, fixed, latitude_text, longitude_text

EAST, NORTH, DOWN = range(3)

Block = tuple[int, int, int]

_WELL_SAMPLED = 0.2  # of the blocks with values in the fullest level
_MAPS = 4


def _limits_km(centres_km: Sequence[Array], block_km: Array) -> Array:
    return np.array([axis[[0, -1]] for axis in centres_km]) + np.outer(block_km, [-0.5, 0.5])


def map_limits_km(image: xr.Dataset) -> Array:
    """(2, 2): of its grid, east and north."""
    return _limits_km([image[name].values for name in "xy"], np.array([image[name].block_km for name in "xy"]))


@dataclass(frozen=True)
class View:
    """Triples are east, north, down."""

    centres_km: list[Array]
    block_km: Array
    sources_km: Array
    stations_km: Array
    station_names: Sequence[str] = ()
    frame: Frame | None = None
    ground: Topography | None = None
    """From an elevation model, if the study has one."""
    cropped_km: Array | None = None
    overlays: Sequence[Overlay] = ()
    shores: bool = True
    """The world's are drawn."""

    @classmethod
    def of(
        cls,
        image: xr.Dataset,
        sources_km: Array,
        stations_km: Array,
        station_names: Array | None = None,
        ground: Topography | None = None,
    ) -> "View":
        """Positions and names are by record."""
        axes = [image[name] for name in ("x", "y", "depth")]
        stations_km, firsts = np.unique(stations_km, axis=0, return_index=True)
        return cls(
            centres_km=[axis.values for axis in axes],
            block_km=np.array([axis.attrs["block_km"] for axis in axes], float),
            sources_km=np.unique(sources_km, axis=0),
            stations_km=stations_km,
            station_names=() if station_names is None else [str(name) for name in station_names[firsts]],
            frame=Frame.of_netcdf(image),
            ground=ground,
        )

    @property
    def limits_km(self) -> Array:
        """(3, 2): of the whole grid."""
        return _limits_km(self.centres_km, self.block_km)

    @property
    def window_km(self) -> Array:
        """(3, 2): of the part that is drawn."""
        return self.limits_km if self.cropped_km is None else self.cropped_km

    @property
    def sides_km(self) -> Array:
        return np.diff(self.window_km)[:, 0]

    @property
    def unit(self) -> tuple[str, float]:
        return length_unit(np.diff(self.limits_km).max())

    @property
    def degree_decimals(self) -> int:
        return decimals_for(self.block_km[:2].min() / KM_PER_DEGREE)

    def cropped_to(self, images: Sequence[Array]) -> "View":
        """To the blocks that have a value in any of them, and the stations, with a margin of one block."""
        indices = np.nonzero(np.isfinite(images).any(axis=0))[::-1]
        window_km = np.array([axis[[at.min(), at.max()]] for axis, at in zip(self.centres_km, indices, strict=True)])
        window_km[:, 0] = np.minimum(window_km[:, 0], self.stations_km.min(axis=0)) - 1.5 * self.block_km
        window_km[:, 1] = np.maximum(window_km[:, 1], self.stations_km.max(axis=0)) + 1.5 * self.block_km
        return replace(self, cropped_km=np.clip(window_km, self.limits_km[:, :1], self.limits_km[:, 1:]))

    def widened_to(self, sides_km: Array) -> "View":
        """Sideways about its middle, and downward, so that it is drawn at the scale of a larger view."""
        spare_km = (sides_km - self.sides_km)[:, None] * np.array([[-0.5, 0.5], [-0.5, 0.5], [0, 1]])
        return replace(self, cropped_km=self.window_km + spare_km)

    def strongest(self, departures: Array) -> Block:
        """The block at the heart of the strongest anomaly, favouring those near the network."""
        middle_km = np.concatenate([self.sources_km, self.stations_km]).mean(axis=0)
        offsets = [(self.centres_km[axis] - middle_km[axis]) / np.ptp(self.limits_km[axis]) for axis in range(3)]
        nearness = np.exp(-4 * sum(offset**2 for offset in np.ix_(*offsets[::-1])))
        sizes = np.abs(gaussian_filter(np.nan_to_num(departures), 1.0))
        score = (sizes + 1e-12) * nearness * np.isfinite(departures)
        down, north, east = np.unravel_index(np.argmax(score), score.shape)
        return int(east), int(north), int(down)

    def through(self, layer: Layer) -> Block:
        """Where to cut a layer: at its strongest anomaly, a trusted one if there is any."""
        departures = layer.scale.departures(layer.values) if layer.departures is None else layer.departures
        return self.strongest(departures if layer.trusted is None else departures * (0.1 + layer.trusted))

    def levels_to_map(self, values: Array, level: int) -> Array:
        """This level, and others down to just below the sources, or to half the sampled depth if that is more."""
        counts = np.isfinite(values).sum(axis=(1, 2))
        sampled = np.flatnonzero(counts > _WELL_SAMPLED * counts.max())
        above_sources = int((self.centres_km[DOWN][sampled] < np.percentile(self.sources_km[:, DOWN], 95)).sum())
        sampled = sampled[: max(above_sources + 1, len(sampled) // 2, _MAPS)]
        levels = sampled[np.linspace(0, len(sampled) - 1, _MAPS).round().astype(int)]
        levels[np.abs(levels - level).argmin()] = level
        return np.unique(levels)

    def centre_km(self, block: Block) -> Array:
        return np.array([axis[index] for axis, index in zip(self.centres_km, block, strict=True)])

    def block_at(self, point_km: Array) -> Block:
        east, north, down = (int(np.abs(self.centres_km[axis] - point_km[axis]).argmin()) for axis in range(3))
        return east, north, down

    def coordinate_text(self, axis: int, block: Block) -> str:
        """Such as "46.203°N", "east 12 m" or "3.5 km deep"."""
        point_km = self.centre_km(block)
        if self.frame and axis != DOWN:
            latitude, longitude = map(float, self.frame.to_degrees(*point_km[:2]))
            decimals = self.degree_decimals
            return longitude_text(longitude, decimals) if axis == EAST else latitude_text(latitude, decimals)
        unit, per_km = self.unit
        length = fixed(point_km[axis] * per_km, decimals_for(self.block_km[axis] * per_km))
        if axis != DOWN:
            return f"{AXIS_NAMES[axis].lower()} {length} {unit}"
        if self.frame and length.startswith("−"):
            return f"{length[1:]} {unit} above sea level"
        return f"{length} {unit} deep"

    def place_text(self, block: Block) -> str:
        order = (NORTH, EAST, DOWN) if self.frame else (EAST, NORTH, DOWN)
        return ", ".join(self.coordinate_text(axis, block) for axis in order)
