"""images/METHOD.nc: one method's images in every band, as CF NetCDF-4. See docs/formats.md."""

import io
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from gpu_coda.common.files import replacing
from gpu_coda.earth.frame import Frame
from gpu_coda.measure.measure_settings import band_label
from gpu_coda.store.stamp import check_stamp, reading


def join_bands(
    images: Sequence[xr.Dataset | None],
    bands_hz: Sequence[tuple[float, float]],
    frame: Frame | None,
    attributes: Mapping[str, Any],
) -> xr.Dataset:
    """One dataset over `band`, placed on the map. A band without an image is empty."""
    model = next(image for image in images if image is not None)
    empty = model.map(lambda values: xr.full_like(values, np.nan if values.dtype.kind == "f" else 0), keep_attrs=True)
    filled = [empty if image is None else image for image in images]
    joined = xr.concat(filled, "band", data_vars="all", coords="minimal", compat="override", join="outer")
    low_hz, high_hz = np.transpose(bands_hz)
    joined = joined.assign_coords(
        band=("band", (low_hz + high_hz) / 2, {"units": "Hz", "long_name": "centre frequency"}),
        low_hz=("band", low_hz, {"units": "Hz"}),
        high_hz=("band", high_hz, {"units": "Hz"}),
    )
    if frame is not None:
        latitude, longitude = frame.to_degrees(*np.meshgrid(joined["x"], joined["y"]))
        joined = joined.assign_coords(
            latitude=(("y", "x"), latitude, {"standard_name": "latitude", "units": "degrees_north"}),
            longitude=(("y", "x"), longitude, {"standard_name": "longitude", "units": "degrees_east"}),
        )
        for variable in joined.data_vars.values():
            if "x" in variable.dims:
                variable.attrs["grid_mapping"] = "crs"
        # WKT 2 names the projection by EPSG's method 1125, which PROJ before 9.2 does not know.
        joined = joined.assign_coords(crs=((), 0, frame.projection.crs.to_cf(wkt_version="WKT1_GDAL")))
    joined.attrs = {"Conventions": "CF-1.8", **model.attrs, **attributes}
    return joined


def bands_of(image: xr.Dataset) -> dict[str, xr.Dataset]:
    """By label, without the empty ones."""
    bands = (image.isel(band=index) for index in range(image.sizes["band"]))
    return {band_label(float(one.low_hz), float(one.high_hz)): one for one in bands if one["hits"].any()}


def write_image(path: Path, image: xr.Dataset) -> None:
    """Maps are compressed, and carry checksums."""
    encoding: dict[Any, dict[str, Any]] = {
        name: {"_FillValue": None} for name in image.coords if image[name].dtype.kind == "f"
    }
    for name, variable in image.data_vars.items():
        if "x" in variable.dims:
            encoding[name] = {"zlib": True, "complevel": 1, "shuffle": True, "fletcher32": True}
    # Made in memory, so that a full disk fails a plain write and not the HDF5 library. And through the
    # store, since to_netcdf would ask a Dask scheduler for a lock.
    content = io.BytesIO()
    with xr.backends.H5NetCDFStore.open(content, mode="w", lock=False) as store:
        image.drop_encoding().dump_to_store(store, encoding=encoding)
    with replacing(path) as scratch:
        scratch.write_bytes(content.getbuffer())


def read_image(path: Path) -> xr.Dataset:
    """Read the whole file. Raises a DamagedError if it is missing or cannot be read."""
    with reading(path, "image"):
        image = xr.load_dataset(path, engine="h5netcdf", decode_timedelta=False)
        check_stamp(path, "image", image.attrs)
        return image
