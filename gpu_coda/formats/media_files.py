"""Scattering and absorption from NetCDF, such as an earlier envelope.nc, and their values on another grid."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from gpu_coda.common.arrays import Array
from gpu_coda.common.errors import InputError
from gpu_coda.earth.cf_units import downward, in_km
from gpu_coda.earth.frame import Frame
from gpu_coda.earth.grid import Grid
from gpu_coda.earth.lattice import Lattice, load_netcdf

_UNITS = {"scattering_per_km": "km", "absorption_per_s": "s"}
_LIMITS = 1e-9, 1e6  # of either field; a value outside them is a fill value


@dataclass(frozen=True)
class MediumFile:
    path: Path
    bands: Sequence[Lattice]
    """Of ln scattering and ln absorption, over (fields, depth, north, east), without gaps."""
    bands_hz: Sequence[float] | None
    """Their centres. None if one medium serves all bands."""
    frame: Frame | None
    """That of its x and y, if it says."""

    @classmethod
    def read(cls, path: Path) -> Self:
        if not path.is_file():
            raise InputError(f"{path} is no file")
        return cls.of(path, load_netcdf(path))

    @classmethod
    def of(cls, path: Path, dataset: Any) -> Self:
        """`path` names the xarray Dataset in errors."""
        if missing := [name for name in _UNITS if name not in dataset.data_vars]:
            raise InputError(f"{path} needs a variable named {missing[0]}")
        if "depth" not in dataset.coords:
            raise InputError(f"{path} needs a coordinate named depth, counted from sea level")
        frame = Frame.of_netcdf(dataset)
        dataset = dataset.assign_coords(depth=downward(path, dataset["depth"], True) * in_km(path, dataset["depth"]))
        if "band" not in dataset.dims:
            return cls(path, [_logarithms(path, dataset)], None, frame)
        bands = [dataset.isel(band=index) for index in range(dataset.sizes["band"])]
        bands = [band for band in bands if any(band[name].notnull().any() for name in _UNITS)] or bands[:1]
        if "band" not in dataset.coords or dataset["band"].dtype.kind not in "fiu" or not (dataset["band"] > 0).all():
            raise InputError(f"{path}: band needs a coordinate, with each one's centre in Hz")
        return cls(path, [_logarithms(path, band) for band in bands], [float(band["band"]) for band in bands], frame)

    def nearest_hz(self, frequency_hz: float) -> float | None:
        return min(self.bands_hz or [], key=lambda own_hz: abs(np.log(own_hz / frequency_hz)), default=None)

    def on_grid(self, grid: Grid, frame: Frame | None, frequency_hz: float = 1.0) -> Array:
        """(fields, depth, y, x): the logarithms in its nearest band, linear between nodes and level beyond."""
        from scipy.ndimage import map_coordinates

        nearest_hz = self.nearest_hz(frequency_hz)
        lattice = self.bands[self.bands_hz.index(nearest_hz) if self.bands_hz else 0]
        east_km, north_km, down_km = grid.centres_km().T
        if self.frame and frame:
            east_km, north_km = self.frame.to_km(*frame.to_degrees(east_km, north_km))
        everywhere = lattice.values.shape[-2:] == (1, 1)
        x_km, y_km, values = lattice.projected(None if self.frame or everywhere else frame)
        for places_km, axis_km in ((east_km, x_km), (north_km, y_km)):
            if len(axis_km) > 1 and (places_km.min() > axis_km[-1] or places_km.max() < axis_km[0]):
                raise InputError(f"{self.path} lies wholly outside the grid; check its coordinates and their units")
        pairs = (down_km, lattice.axes[0]), (north_km, y_km), (east_km, x_km)
        indices = [np.interp(places_km, axis_km, np.arange(len(axis_km))) for places_km, axis_km in pairs]
        return np.reshape([map_coordinates(one, indices, order=1, mode="nearest") for one in values], (-1, *grid.shape))


def _logarithms(path: Path, dataset: Any) -> Lattice:
    """A field may lack any of the dimensions."""
    import xarray

    _, *fields = xarray.broadcast(dataset["depth"], *(_complete(path, dataset, name) for name in _UNITS))
    if fields[0].dims == ("depth",):
        origin = {name: xarray.DataArray([0.0], dims=name, attrs={"units": "km"}) for name in ("y", "x")}
        fields = [field.expand_dims(list(origin)).assign_coords(origin) for field in fields]
    lattices = [Lattice.from_netcdf(path, field, ["depth"]) for field in fields]
    return replace(lattices[0], values=np.log([_without_gaps(lattice.values) for lattice in lattices]))


def _complete(path: Path, dataset: Any, name: str) -> Any:
    """An image's masked blocks have the fit's values, or in older files the usual value at their depth."""
    field = dataset[name]
    if field.dtype.kind not in "fiu":
        raise InputError(f"{path}: {name} must hold numbers")
    units = str(field.attrs.get("units", "")).lower().replace("per", "/").translate(str.maketrans("", "", " ^*()"))
    if units not in (
        "",
        *(form.format(_UNITS[name]) for form in ("{}-1", "{}⁻¹", "1/{}", "/{}", "1/{}ec", "/{}econd")),
    ):
        raise InputError(f'{path}: {name} must be in "{_UNITS[name]}-1", not "{field.attrs["units"]}"')
    for other in (f"{name}_filled", f"{name}_uniform_value"):
        if other in dataset:
            field = field.fillna(dataset[other])
    known = field.values[~np.isnan(field.values)]
    if not known.size:
        raise InputError(f"{path}: {name} has no values")
    if len(wrong := known[(known < _LIMITS[0]) | (known > _LIMITS[1])]):
        raise InputError(f"{path}: {name} must be above 0, and NaN where it is missing (found {wrong[0]:g})")
    return field


def _without_gaps(values: Array) -> Array:
    from scipy.ndimage import distance_transform_edt

    return values[tuple(distance_transform_edt(np.isnan(values), return_distances=False, return_indices=True))]
