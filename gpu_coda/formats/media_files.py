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
from gpu_coda.earth.lattice import MAP_AXES, Lattice, load_netcdf

_UNITS = {"scattering_per_km": "km", "absorption_per_s": "s"}
_ACROSS = [name for pair in MAP_AXES for name in pair]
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
        frame = Frame.of_netcdf(dataset)
        if "depth" not in dataset.coords:
            if max(dataset[name].ndim - ("band" in dataset[name].dims) for name in _UNITS) > 2:
                raise InputError(f"{path} needs a coordinate named depth, counted from sea level")
            dataset = dataset.assign_coords(depth=((), 0.0, {"units": "km"}))
        for name in {"depth", *_ACROSS} & set(dataset.coords):
            if dataset[name].dtype.kind not in "fiu" or not dataset[name].size or dataset[name].isnull().any():
                raise InputError(f"{path}: the coordinate {name} must hold numbers, with none missing")
        depth = dataset["depth"]
        dataset = dataset.assign_coords(depth=(depth.dims, downward(path, depth, True) * in_km(path, depth)))
        if "band" not in dataset.dims:
            return cls(path, [_logarithms(path, dataset)], None, frame)
        centres_hz = dataset["band"].values if "band" in dataset.coords else np.zeros(0)
        if centres_hz.dtype.kind not in "fiu" or not centres_hz.size or not (centres_hz > 0).all():
            raise InputError(f"{path}: band needs a coordinate, with each one's centre in Hz")
        bands = [dataset.isel(band=index) for index in range(len(centres_hz))]
        bands = [band for band in bands if any(band[name].notnull().any() for name in _UNITS)] or bands[:1]
        return cls(path, [_logarithms(path, band) for band in bands], [float(band["band"]) for band in bands], frame)

    @property
    def is_level(self) -> bool:
        """It changes with depth alone, and so fits any frame."""
        return self.bands[0].values.shape[-2:] == (1, 1)

    def on_grid(self, grid: Grid, frame: Frame | None, frequency_hz: float = 1.0) -> Array:
        """(fields, depth, y, x): the logarithms in its nearest band, linear between nodes and level beyond."""
        from scipy.ndimage import map_coordinates

        nearest = np.abs(np.log(np.divide(self.bands_hz, frequency_hz))).argmin() if self.bands_hz else 0
        lattice = self.bands[int(nearest)]
        east_km, north_km, down_km = grid.centres_km().T
        if self.frame and frame:
            east_km, north_km = self.frame.to_km(*frame.to_degrees(east_km, north_km))
        if self.is_level:
            lattice, frame = replace(lattice, geographic=False), None
        x_km, y_km, values = lattice.projected(None if self.frame else frame)
        pairs = (down_km, lattice.axes[0]), (north_km, y_km), (east_km, x_km)
        for name, (places_km, axis_km) in zip(("depth", "y", "x"), pairs, strict=True):
            if len(axis_km) > 1 and (places_km.min() > axis_km[-1] or places_km.max() < axis_km[0]):
                raise InputError(f"{self.path} lies wholly outside the grid in {name}; check its units and direction")
        indices = [np.interp(places_km, axis_km, np.arange(len(axis_km))) for places_km, axis_km in pairs]
        return np.reshape([map_coordinates(one, indices, order=1, mode="nearest") for one in values], (-1, *grid.shape))


def _logarithms(path: Path, dataset: Any) -> Lattice:
    """A field may lack any of the dimensions."""
    import xarray

    fields = list(xarray.broadcast(*(_complete(path, dataset, name) for name in _UNITS)))
    present = {str(name).lower() for name in fields[0].dims}
    across = next((pair for pair in MAP_AXES if present & set(pair)), ("y", "x"))
    for name in {"depth", *across} - present:
        place = dataset[name] if name in dataset.coords and not dataset[name].ndim else xarray.DataArray(0.0)
        axis = {name: (name, [float(place)], {"units": "km"} | place.attrs)}
        fields = [field.drop_vars(name, errors="ignore").expand_dims(name).assign_coords(axis) for field in fields]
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
