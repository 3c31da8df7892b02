"""Reference media from NetCDF."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import gpu_coda as gc
from gpu_coda.earth.frame import Frame
from gpu_coda.formats.media_files import MediumFile
from gpu_coda.store.images import join_bands

GRID = gc.Grid((-6, 6), (-4, 4), (0, 8), (3, 2, 4))
FRAME = Frame(46.0, 10.0, given=True)
PATH = Path("medium.nc")


def logarithms(x_km, y_km, depth_km):
    """Linear, so that interpolation is exact."""
    return np.array([-3 + 0.05 * x_km - 0.1 * depth_km + 0 * y_km, -2 + 0.04 * y_km + 0 * x_km * depth_km])


EXPECTED = logarithms(*GRID.centres_km().T).reshape(2, *GRID.shape)


def medium():
    axes = {"depth": np.arange(0.0, 10, 3), "y": np.arange(-20.0, 21, 5), "x": np.arange(-20.0, 21, 4)}
    fields = np.exp(logarithms(*np.meshgrid(*axes.values(), indexing="ij")[::-1]))
    variables = {"scattering_per_km": (tuple(axes), fields[0]), "absorption_per_s": (tuple(axes), fields[1])}
    return xr.Dataset(variables, {name: (name, values, {"units": "km"}) for name, values in axes.items()})


def test_axes_may_come_in_any_order_direction_and_unit(tmp_path):
    dataset = medium().transpose("x", "depth", "y").isel(y=slice(None, None, -1))
    dataset = dataset.assign_coords(depth=("depth", -1000 * dataset.depth.values, {"units": "m", "positive": "up"}))
    dataset.to_netcdf(tmp_path / PATH, engine="h5netcdf")
    assert MediumFile.read(tmp_path / PATH).on_grid(GRID, FRAME) == pytest.approx(EXPECTED)


def test_an_image_is_moved_to_the_studys_frame_and_its_nearest_band_is_taken():
    own_frame = Frame(*map(float, FRAME.to_degrees(3, -2)))
    image = join_bands([2 * medium(), medium(), None], [(1, 2), (4, 8), (8, 16)], own_frame, {})
    image.depth.attrs = image.x.attrs = image.y.attrs = {"units": "km"}
    found = MediumFile.of(PATH, image).on_grid(GRID, FRAME, frequency_hz=12)
    assert found == pytest.approx(EXPECTED + np.reshape([-0.15, 0.08], (2, 1, 1, 1)), abs=1e-3)


def test_a_field_may_lack_dimensions_and_values():
    profile = medium().scattering_per_km.sel(x=0, y=0, drop=True)
    dataset = xr.Dataset({"scattering_per_km": profile.where(profile.depth < 7), "absorption_per_s": 0.1})
    scattering, absorption = MediumFile.of(PATH, dataset).on_grid(GRID, Frame(46, 10))
    assert scattering[:, 1, 2] == pytest.approx([-3.1, -3.3, -3.5, -3.6])
    assert absorption == pytest.approx(np.log(0.1))


@pytest.mark.parametrize("drop", [True, False])
def test_a_map_or_a_section_holds_along_the_missing_axis(drop):
    east_km, north_km, down_km = GRID.centres_km().T
    for cut, expected in (("depth", logarithms(east_km, north_km, 0)), ("y", logarithms(east_km, 0, down_km))):
        found = MediumFile.of(PATH, medium().sel({cut: 0}, drop=drop)).on_grid(GRID, FRAME)
        assert found.reshape(2, -1) == pytest.approx(expected)


def test_masked_blocks_take_the_fits_own_values():
    dataset = medium()
    dataset["scattering_per_km_filled"] = dataset.scattering_per_km
    dataset["scattering_per_km"] = dataset.scattering_per_km.where(dataset.x < 0)
    assert MediumFile.of(PATH, dataset).on_grid(GRID, None) == pytest.approx(EXPECTED)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda dataset: dataset.drop_vars("absorption_per_s"), "variable named absorption_per_s"),
        (lambda dataset: dataset.rename(depth="z"), "coordinate named depth"),
        (lambda dataset: dataset.where(dataset.x < 0, -999), "above 0.*-999"),
        (lambda dataset: dataset.where(dataset.x > 99), "no values"),
        (lambda dataset: dataset.assign_coords(x=dataset.x.copy(data=dataset.x + 500)), "wholly outside"),
        (lambda dataset: dataset.assign(scattering_per_km=dataset.scattering_per_km.assign_attrs(units="1/m")), "km-1"),
        (lambda dataset: dataset.assign_coords(depth=dataset.depth.copy(data=-dataset.depth)), "outside.* depth"),
        (lambda dataset: dataset.expand_dims(band=2), "centre in Hz"),
    ],
)
def test_a_wrong_medium_is_refused_by_name(spoil, message):
    with pytest.raises(gc.InputError, match=rf"medium\.nc.*{message}"):
        MediumFile.of(PATH, spoil(medium())).on_grid(GRID, FRAME)
