"""The free surface, from an elevation grid or from the stations."""

import logging
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from gpu_coda.common.arrays import Array
from gpu_coda.common.errors import InputError
from gpu_coda.common.tables import read_table
from gpu_coda.earth.cf_units import downward, metres_per_unit
from gpu_coda.earth.frame import Frame
from gpu_coda.earth.geotiff import is_tiff, read_geotiff
from gpu_coda.earth.lattice import Lattice, is_netcdf, load_netcdf

_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Topography:
    """Depth of the surface over (y, x), bilinear between nodes. The edges continue outward."""

    x_km: Array
    y_km: Array
    depth_km: Array

    def __call__(self, x_km: Array, y_km: Array) -> Array:
        from scipy.ndimage import map_coordinates

        indices = [np.interp(at, axis, np.arange(len(axis))) for at, axis in ((y_km, self.y_km), (x_km, self.x_km))]
        return map_coordinates(self.depth_km, indices, order=1, mode="nearest")

    @classmethod
    def through(cls, points_km: Array) -> "Topography":
        """By inverse distance, which unlike a spline never overshoots between or beyond the points."""
        points_km = np.unique(points_km, axis=0)
        width_km = max(np.ptp(points_km[:, :2], axis=0).max(), 1e-3)
        x_km, y_km = (
            np.linspace(axis.min() - width_km / 4, axis.max() + width_km / 4, 200) for axis in points_km[:, :2].T
        )
        depth_km = np.empty((len(y_km), len(x_km)))
        for row, north_km in enumerate(y_km):
            squared_km2 = (x_km[:, None] - points_km[:, 0]) ** 2 + (north_km - points_km[:, 1]) ** 2
            weights = (squared_km2 / width_km**2 + 1e-6) ** -1.5
            depth_km[row] = weights @ points_km[:, 2] / weights.sum(axis=1)
        return cls(x_km, y_km, depth_km)

    @classmethod
    def read(cls, path: Path, frame: Frame | None) -> "Topography":
        """Elevations from a GeoTIFF, a NetCDF grid, or a table of a regular grid's nodes."""
        if is_tiff(path):
            lattice = read_geotiff(path, frame)
        else:
            lattice = _from_netcdf(path) if is_netcdf(path) else _from_table(path)
        lattice = _without_voids(lattice)
        if not -11_000 <= lattice.values.min() <= lattice.values.max() <= 9000:
            raise InputError(f"{path} has elevations beyond -11,000 to 9,000 m; fill its voids, and use metres")
        x_km, y_km, elevation_m = lattice.projected(frame)
        return cls(x_km, y_km, -elevation_m / 1000)


def _from_netcdf(path: Path) -> Lattice:
    variables = [variable.squeeze(drop=True) for variable in load_netcdf(path).data_vars.values()]
    maps = [one for one in variables if one.ndim == 2 and not str(one.name).endswith(("bnds", "bounds"))]
    if len(maps) != 1:
        raise InputError(f"{path} must hold one 2-D variable, the elevation, not {len(maps)}")
    (heights,) = maps
    upward = -downward(path, heights, usually_down="depth" in str(heights.name).lower())
    lattice = Lattice.from_netcdf(path, heights)
    return replace(lattice, values=upward * metres_per_unit(path, str(heights.attrs.get("units", ""))) * lattice.values)


def _from_table(path: Path) -> Lattice:
    table = read_table(path, ("latitude", "longitude", "x_km", "y_km", "x_m", "y_m", "elevation_m"))
    north = table.one_of("latitude", "y_km", "y_m")
    names = (north, "longitude" if north == "latitude" else f"x{north[1:]}")
    across = [table.numbers(name) / (1000 if north == "y_m" else 1) for name in names]
    lattice = Lattice.from_rows(path, north == "latitude", across, table.numbers("elevation_m"))
    table.say_unread()
    return lattice


def _without_voids(lattice: Lattice) -> Lattice:
    """Seas, shadows and the corners of a reprojected raster take the nearest elevation."""
    from scipy.ndimage import distance_transform_edt

    voids = ~np.isfinite(lattice.values)
    if voids.all():
        raise InputError(f"{lattice.path} holds no elevations")
    if not voids.any():
        return lattice
    message = "%s: %d of %d nodes lie in voids, or in corners left by reprojection. They take the nearest elevation."
    _log.info(message, lattice.path, voids.sum(), voids.size)
    nearest = distance_transform_edt(voids, return_distances=False, return_indices=True)
    return replace(lattice, values=lattice.values[tuple(nearest)])
