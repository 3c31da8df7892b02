"""Values on a regular lattice, from rows of a table or from NetCDF, brought into a study's frame."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from gpu_coda.common.arrays import Array
from gpu_coda.common.errors import InputError
from gpu_coda.earth.cf_units import in_km
from gpu_coda.earth.frame import Frame, near_longitude

MAP_AXES = ("latitude", "longitude"), ("lat", "lon"), ("y", "x"), ("northing", "easting")

_MOST_NODES = 400  # along x or y, after projecting


@dataclass(frozen=True)
class Lattice:
    """Over (..., north, east). The axes are latitude and longitude, or y and x in km."""

    path: Path
    geographic: bool
    axes: list[Array]
    values: Array

    @classmethod
    def from_rows(cls, path: Path, geographic: bool, coordinates: Sequence[Array], values: Array) -> "Lattice":
        """Rows may come in any order, but must fill the lattice."""
        if geographic:
            coordinates = [*coordinates[:-1], near_longitude(coordinates[-1], coordinates[-1][0])]
        axes, indices = zip(*(np.unique(one.round(6), return_inverse=True) for one in coordinates), strict=True)
        shape = tuple(map(len, axes))
        if np.prod(shape, dtype=float) != len(values) or len(np.unique(np.ravel_multi_index(indices, shape))) != len(
            values
        ):
            raise InputError(
                f"{path} is not a full regular grid: {len(values)} rows for {' × '.join(map(str, shape))} nodes; "
                "look for missing or repeated rows"
            )
        filled = np.empty(shape)
        filled[indices] = values
        return cls(path, geographic, list(axes), filled)

    @classmethod
    def from_netcdf(cls, path: Path, variable: Any, leading: Sequence[str] = ()) -> "Lattice":
        """From a DataArray whose other dimensions, after `leading`, are the map's. Missing values are NaN."""
        names = {str(name).lower(): name for name in variable.dims if name in variable.coords}
        for north, east in MAP_AXES:
            if north in names and east in names and variable.ndim == len(leading) + 2:
                break
        else:
            raise InputError(f"{path}: {variable.name} needs the coordinates latitude and longitude, or y and x")
        dimensions = [*leading, names[north], names[east]]
        variable = variable.transpose(*dimensions)
        axes = [variable[name].values.astype(float) for name in dimensions]
        geographic = north.startswith("lat") or "degree" in variable[names[north]].attrs.get("units", "")
        if geographic:
            axes[-1] = np.unwrap(axes[-1], period=360)
        else:
            axes[-2:] = [in_km(path, variable[names[name]]) for name in (north, east)]
        orders = [np.argsort(axis) for axis in axes]
        values = variable.values.astype(float)[np.ix_(*orders)]
        return cls(path, geographic, [axis[order] for axis, order in zip(axes, orders, strict=True)], values)

    def projected(self, frame: Frame | None) -> tuple[Array, Array, Array]:
        """x and y in km, and the values over (..., y, x)."""
        from scipy.ndimage import map_coordinates

        north, east = self.axes[-2:]
        if not self.geographic:
            if frame and not frame.given:
                raise InputError(f"{self.path} is in x and y; set grid.origin to the point that they count from")
            return east, north, self.values
        if frame is None:
            raise InputError(f"{self.path} is in latitude and longitude, but the survey is in a local frame")
        east = east + (near_longitude(east.mean(), frame.longitude) - east.mean())
        away = max(
            north[0] - frame.latitude, frame.latitude - north[-1], east[0] - frame.longitude, frame.longitude - east[-1]
        )
        if np.abs(north).max() > 90 or away > 1:
            raise InputError(
                f"{self.path} covers latitude {north[0]:g} to {north[-1]:g} and longitude {east[0]:g} to {east[-1]:g}, "
                f"far from the study at {frame.latitude:.2f}, {frame.longitude:.2f}; are its columns in order?"
            )
        # A continental model is cut to what a local coda can reach.
        near = (
            np.clip(north[[0, -1]], frame.latitude - 6, frame.latitude + 6),
            np.clip(east[[0, -1]], frame.longitude - 10, frame.longitude + 10),
        )
        corners_km = frame.to_km(*np.meshgrid(*(np.linspace(low, high, 3) for low, high in near)))
        x_km, y_km = (
            np.unique(np.linspace(corner_km.min(), corner_km.max(), min(3 * len(axis), _MOST_NODES)))
            for corner_km, axis in zip(corners_km, (east, north), strict=True)
        )
        degrees = frame.to_degrees(*np.meshgrid(x_km, y_km))
        indices = [
            np.interp(wanted, axis, np.arange(len(axis))) for wanted, axis in zip(degrees, (north, east), strict=True)
        ]
        planes = [
            map_coordinates(plane, indices, order=1, mode="nearest")
            for plane in self.values.reshape(-1, len(north), len(east))
        ]
        return x_km, y_km, np.reshape(planes, (*self.values.shape[:-2], len(y_km), len(x_km)))


def is_netcdf(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return file.read(4) in (b"\x89HDF", b"CDF\x01", b"CDF\x02")
    except OSError:
        return False


def load_netcdf(path: Path) -> Any:
    import xarray

    try:
        return xarray.load_dataset(path, decode_times=False)
    except Exception as error:
        raise InputError(f"{path} cannot be read as NetCDF: {error}") from None
