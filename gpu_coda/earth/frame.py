"""The map projection between geographic positions and a study's km."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gpu_coda.common.arrays import Array


@dataclass(frozen=True)
class Frame:
    """An azimuthal equidistant projection of WGS 84 about one point, with x east and y north there."""

    latitude: float
    longitude: float
    given: bool = field(default=False, compare=False)
    """By the user, so that files may count x and y from it."""

    @classmethod
    def around(cls, positions: Array) -> "Frame":
        """Centred on the box that holds rows of (latitude, longitude, ...), across the date line too."""
        longitudes = near_longitude(positions[:, 1], positions[0, 1])
        return cls(
            float(positions[:, 0].min() + positions[:, 0].max()) / 2,
            float(near_longitude((longitudes.min() + longitudes.max()) / 2, 0.0)),
        )

    @classmethod
    def of_netcdf(cls, dataset: Any) -> "Frame | None":
        """That of an xarray Dataset whose `crs` is such a projection."""
        attributes = dataset["crs"].attrs if "crs" in dataset.variables else {}
        if attributes.get("grid_mapping_name") != "azimuthal_equidistant":
            return None
        return cls(
            float(attributes["latitude_of_projection_origin"]), float(attributes["longitude_of_projection_origin"])
        )

    @cached_property
    def projection(self) -> Any:
        import pyproj

        return pyproj.Proj(proj="aeqd", lat_0=self.latitude, lon_0=self.longitude, datum="WGS84", units="km")

    def to_km(self, latitude: ArrayLike, longitude: ArrayLike) -> tuple[Array, Array]:
        return self._project(near_longitude(longitude, 0.0), latitude, inverse=False)

    def to_degrees(self, x_km: ArrayLike, y_km: ArrayLike) -> tuple[Array, Array]:
        """Latitude and longitude. Longitude has no jump near the centre."""
        longitude, latitude = self._project(x_km, y_km, inverse=True)
        return latitude, near_longitude(longitude, self.longitude)

    def positions_km(self, positions: Array) -> Array:
        """Rows of (latitude, longitude, depth in km) as rows of (east, north, depth)."""
        return np.stack([*self.to_km(positions[:, 0], positions[:, 1]), positions[:, 2]], axis=-1)

    def _project(self, east: ArrayLike, north: ArrayLike, inverse: bool) -> tuple[Array, Array]:
        # As lists, since pyproj mistakes an array of one element for a scalar.
        first, second = self.projection(np.ravel(east).tolist(), np.ravel(north).tolist(), inverse=inverse)
        return np.reshape(first, np.shape(east)), np.reshape(second, np.shape(east))


def near_longitude(longitude: ArrayLike, reference: float) -> Array:
    """The same meridians, within 180° of `reference`."""
    return np.asarray(longitude) - 360 * np.round((np.asarray(longitude) - reference) / 360)
