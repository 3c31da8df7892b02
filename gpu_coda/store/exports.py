"""An image in the forms that other programs read. Each takes one band of one quantity, and returns what it wrote."""

from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import xarray as xr

from gpu_coda.common.arrays import Array
from gpu_coda.common.files import replacing
from gpu_coda.common.variables import BLOCKS
from gpu_coda.earth.frame import Frame

_CELLS_PER_BLOCK = 3


def _edges_km(image: xr.Dataset, axis: str) -> Array:
    return image[axis].values[0] + image[axis].attrs["block_km"] * (np.arange(image.sizes[axis] + 1) - 0.5)


def write_vtk(image: xr.Dataset, stem: Path) -> Iterator[Path]:
    """Legacy VTK, for ParaView: a cell for each block, in km east, north and up, with every map as cell data."""
    names = [name for name in image.variables if {"x", "y"} <= set(image[name].dims)]
    axes_km = _edges_km(image, "x"), _edges_km(image, "y"), -_edges_km(image, "depth")[::-1]
    path = stem.with_name(f"{stem.name}.vtk")
    with replacing(path) as scratch, scratch.open("wb") as file:
        file.write(b"# vtk DataFile Version 3.0\ngpu-coda image; km east, north and above sea level\nBINARY\n")
        file.write(b"DATASET RECTILINEAR_GRID\nDIMENSIONS %d %d %d\n" % tuple(map(len, axes_km)))
        for letter, edges_km in zip("XYZ", axes_km, strict=True):
            file.write(f"{letter}_COORDINATES {len(edges_km)} double\n".encode())
            file.write(edges_km.astype(">f8").tobytes() + b"\n")
        file.write(f"CELL_DATA {image['hits'].size}\nFIELD maps {len(names)}\n".encode())
        for name in names:
            values = np.broadcast_to(image[name].values, image["hits"].shape)[::-1]
            kind, dtype = ("double", ">f8") if name in image.coords else ("float", ">f4")
            file.write(f"{name} 1 {values.size} {kind}\n".encode() + values.astype(dtype).tobytes() + b"\n")
    yield path


def write_grids(image: xr.Dataset, stem: Path) -> Iterator[Path]:
    """A NetCDF grid for each depth, for GMT and QGIS: in WGS 84 degrees, or in metres in a local frame.

    Blocks are square on the study's projection and not in degrees, so each cell takes its block's value.
    """
    name = image.attrs["quantity"]
    frame = Frame.of_netcdf(image)
    edges_km = _edges_km(image, "x"), _edges_km(image, "y")
    corners_km = np.meshgrid(*edges_km)
    north, east = frame.to_degrees(*corners_km) if frame else (1000 * corners_km[1], 1000 * corners_km[0])
    axes = {}
    for key, corners, count in (("y", north, image.sizes["y"]), ("x", east, image.sizes["x"])):
        edges = np.linspace(corners.min(), corners.max(), _CELLS_PER_BLOCK * count + 1)
        geographic = {"y": ("latitude", "degrees_north"), "x": ("longitude", "degrees_east")}[key]
        standard, units = geographic if frame else (f"projection_{key}_coordinate", "m")
        attributes = {
            "standard_name": standard,
            "long_name": standard,
            "units": units,
            "axis": key.upper(),
            "actual_range": edges[[0, -1]],
        }
        axes[standard[:3] if frame else key] = (edges[1:] + edges[:-1]) / 2, attributes
    cells = np.meshgrid(*(centres for centres, _ in axes.values()), indexing="ij")
    cells_km = frame.to_km(*cells) if frame else (cells[1] / 1000, cells[0] / 1000)
    columns, rows = (np.searchsorted(edges, at_km) for edges, at_km in zip(edges_km, cells_km, strict=True))

    for level, depth_km in enumerate(image["depth"].values):
        values = np.pad(image[name].values[level], 1, constant_values=np.nan)[rows, columns]
        grid = xr.Dataset(
            {"z": (tuple(axes), values, {"long_name": image[name].attrs["long_name"]})},
            {key: (key, *axis) for key, axis in axes.items()},
            {
                "Conventions": "CF-1.8",
                "title": f"{name} at {depth_km:.4g} km below sea level",
                "node_offset": np.int32(1),
            },
        )
        if np.isfinite(values).any():  # GMT takes the range from the header, and 0 to 0 without it
            grid["z"].attrs["actual_range"] = np.array([np.nanmin(values), np.nanmax(values)], float)
        if frame:
            grid["z"].attrs["grid_mapping"] = "crs"
            grid["crs"] = (), np.int32(0), frame.projection.crs.from_epsg(4326).to_cf()
        path = stem / f"{level:03d}_depth_{depth_km:.4g}km.nc"
        with replacing(path) as scratch:
            grid.to_netcdf(scratch, engine="scipy", encoding={key: {"_FillValue": None} for key in axes})
        yield path


def _columns(image: xr.Dataset) -> dict[str, Array]:
    """East, north, height, the quantity and its hits, for every block."""
    if Frame.of_netcdf(image):
        across = {"longitude": image["longitude"], "latitude": image["latitude"]}
    else:
        across = {"x_m": 1000 * image["x"], "y_m": 1000 * image["y"]}
    name = image.attrs["quantity"]
    columns = across | {"elevation_m": -1000 * image["depth"], name: image[name], "hits": image["hits"]}
    return {
        key: values.broadcast_like(image[name]).transpose(*BLOCKS).values.ravel() for key, values in columns.items()
    }


def write_murat(image: xr.Dataset, stem: Path) -> Iterator[Path]:
    """MuRAT 3's nine columns, with commas and no header: latitude, longitude, altitude in m, value, hits, then
    the input and output of the checkerboard and of the spike, which are NaN before the resolution tests."""
    east, north, *columns = _columns(image).values()
    for name in ("checkerboard_true", "checkerboard_recovered", "spike_true", "spike_recovered"):
        columns.append(image[name].values.ravel() if name in image else np.full(len(east), np.nan))
    order = np.arange(len(east)).reshape(image["hits"].shape).transpose(1, 2, 0).ravel()  # depth runs fastest
    path = stem.with_name(f"{stem.name}.txt")
    with replacing(path) as scratch:
        np.savetxt(scratch, np.column_stack([north, east, *columns])[order], "%.10g", ",")
    yield path


def write_surfer(image: xr.Dataset, stem: Path) -> Iterator[Path]:
    """X, Y, Z and value under a header, for Surfer, Voxler or a spreadsheet. Unsampled blocks are left out."""
    columns = _columns(image)
    path = stem.with_name(f"{stem.name}.csv")
    rows = np.column_stack(list(columns.values()))
    with replacing(path) as scratch:
        np.savetxt(scratch, rows[np.isfinite(rows[:, 3])], "%.10g", ",", header=",".join(columns), comments="")
    yield path


EXPORTS: dict[str, Callable[[xr.Dataset, Path], Iterator[Path]]] = {
    "vtk": write_vtk,
    "grids": write_grids,
    "murat": write_murat,
    "surfer": write_surfer,
}
