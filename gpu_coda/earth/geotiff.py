"""Elevations from a GeoTIFF in any projection, read by GDAL through rasterio."""

import math
import warnings
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from gpu_coda.common.errors import InputError
from gpu_coda.earth.cf_units import metres_per_unit
from gpu_coda.earth.frame import Frame
from gpu_coda.earth.lattice import Lattice

_MOST_PIXELS = 1200  # along a side; a finer raster is averaged
_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


def is_tiff(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return file.read(4) in _SIGNATURES
    except OSError:
        return False


def read_geotiff(path: Path, frame: Frame | None) -> Lattice:
    """Elevations in metres, with NaN in voids. A survey in a local frame takes the raster's own x and y."""
    import rasterio
    from rasterio.vrt import WarpedVRT

    try:
        with ExitStack() as stack, warnings.catch_warnings(action="ignore"):
            source = stack.enter_context(rasterio.open(path.absolute(), driver="GTiff"))
            if source.count != 1 or source.transform.is_identity:
                raise InputError(f"{path} is a TIFF picture, and not a GeoTIFF with one band of elevations")
            raster = source
            if source.crs and (frame or not source.transform.is_rectilinear):
                crs = "EPSG:4326" if frame else source.crs
                raster = stack.enter_context(WarpedVRT(source, crs=crs, dtype="float32", nodata=math.nan))
            lattice = _lattice(path, raster)
            elevation_m = (lattice.values * source.scales[0] + source.offsets[0]) * metres_per_unit(
                path, source.units[0]
            )
            return Lattice(path, lattice.geographic, lattice.axes, elevation_m)
    except rasterio.errors.RasterioError as error:
        raise InputError(f"{path} cannot be read as GeoTIFF: {error}") from None


def _lattice(path: Path, raster: Any) -> Lattice:
    from rasterio.enums import Resampling

    if not raster.crs:
        raise InputError(f"{path} is a GeoTIFF that names no coordinate system; give it one, as with gdal_edit -a_srs")
    rows, columns = (min(count, _MOST_PIXELS) for count in raster.shape)
    values = raster.read(1, out_shape=(rows, columns), masked=True, resampling=Resampling.average, out_dtype="float64")
    geographic = raster.crs.is_geographic
    scale = 1 if geographic else raster.crs.linear_units_factor[1] / 1000
    transform = raster.transform
    north = scale * (transform.f + transform.e * (np.arange(rows) + 0.5) * raster.height / rows)
    east = scale * (transform.c + transform.a * (np.arange(columns) + 0.5) * raster.width / columns)
    ordered = values.filled(np.nan)[np.ix_(np.argsort(north), np.argsort(east))]
    return Lattice(path, geographic, [np.sort(north), np.sort(east)], ordered)
