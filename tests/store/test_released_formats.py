"""Files of every released format version stay readable. Each fixture is an output folder, without its waveforms."""

import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure

import gpu_coda as gc
from gpu_coda.store.images import read_image
from gpu_coda.store.measurements import read_measurements
from gpu_coda.store.stamp import FORMAT_VERSIONS
from tests.surveys import records_csv, snapshot

FIXTURES = Path(__file__).parent / "fixtures"
QUANTITIES = {"backprojection": "alpha", "qc_kernel": "qc_inv", "peak_delay": "log_peak_delay", "direct_q": "q_inv"}
RESOLVED = ["backprojection", "qc_kernel"]


@pytest.fixture(params=range(1, max(FORMAT_VERSIONS.values()) + 1))
def study(request, tmp_path):
    return shutil.copytree(FIXTURES / f"version_{request.param}", tmp_path / "study") / "study.toml"


def test_measurements_hold_what_their_table_said(study):
    measurements = read_measurements(study.parent / "out" / "measurements.h5")
    (band,), rows = measurements.bands, records_csv(study)
    columns = measurements.records | band.columns
    for name in rows[0].keys() - {"low_hz", "high_hz"}:
        texts = [row[name] for row in rows]
        if columns[name].dtype == object:
            assert list(columns[name]) == texts
        else:
            np.testing.assert_allclose(columns[name], [float(text or "nan") for text in texts], rtol=1e-6)


def test_measurements_give_the_stored_images_again(study, command, monkeypatch):
    """With the regularisation that each image records, since the rules for choosing one may improve."""
    # The stored direct Q has the free fit, with γ = 22 and 1/Q < 0, which a physical one would now replace.
    monkeypatch.setattr("gpu_coda.methods.direct_q._PHYSICAL_SPREADING", (np.inf, np.inf))
    images = study.parent / "out" / "images"
    stored = images.rename(study.parent / "stored")
    for methods in (["backprojection", "peak_delay", "qc_kernel"], ["direct_q"]):
        chosen = read_image(stored / f"{methods[-1]}.nc")
        settings = f"damping={chosen.damping.item()}, smoothing_km={chosen.smoothing_km.item()}, terms=false"
        assert command("invert", study, f"--set=methods={methods}", f"--set=least_squares={{{settings}}}")[0] == 0
    for method, quantity in (QUANTITIES | {"classes": "class"}).items():
        again = read_image(images / f"{method}.nc")[[quantity, "hits"]]
        xr.testing.assert_allclose(again, read_image(stored / f"{method}.nc")[[quantity, "hits"]], rtol=1e-4)


def assert_read_whole(path):
    """Returns the names in the file."""
    image = read_image(path)
    with h5py.File(path) as file:
        # NetCDF also keeps an empty dataset for each dimension without coordinates.
        nodes = {name: node for name, node in file.items() if b"not a netCDF" not in node.attrs.get("NAME", b"")}
        for name, node in nodes.items():
            np.testing.assert_array_equal(
                image[name].values, (node.asstr() if node.dtype == object else node)[()], name
            )
    assert "hits" in nodes
    return nodes.keys()


@pytest.mark.parametrize("method", [*QUANTITIES, "classes"])
def test_every_variable_of_an_image_is_read_whole(study, method):
    stored = assert_read_whole(study.parent / "out" / "images" / f"{method}.nc")
    if method in RESOLVED:
        assert {"p_value", "resolved", "checkerboard_recovered", "bootstrap_spread", "null_power"} <= stored


def test_stored_images_are_exported_in_every_format(study, command):
    formats = ["vtk", "grids", "murat", "surfer"]
    changes = ["--set", 'methods=["backprojection", "qc_kernel"]']
    assert command("export", study, *changes, *(f"--format={name}" for name in formats))[0] == 0
    exported = study.parent / "out" / "export"
    for method in RESOLVED:
        assert all(list((exported / name).glob(f"{method}_*")) for name in formats)
        image = read_image(study.parent / "out" / "images" / f"{method}.nc")
        values = image[QUANTITIES[method]].values
        (table,) = (exported / "surfer").glob(f"{method}_*.csv")
        written = np.genfromtxt(table, delimiter=",", skip_header=1)[:, 3]
        assert np.sort(written[np.isfinite(written)]) == pytest.approx(np.sort(values[np.isfinite(values)]), rel=1e-4)


def test_stored_images_are_reported_with_their_resolution(study, command, monkeypatch):
    # Every figure is built from the stored data. Turning it into pixels is slow, and tests/report covers that.
    monkeypatch.setattr(Figure, "draw", lambda figure, renderer: None)
    images = study.parent / "out" / "images"
    before = snapshot(images)
    assert command("report", study, "--set", 'methods=["qc_kernel"]')[0] == 0
    assert "qc_kernel" in (study.parent / "out" / "report.html").read_text("utf-8")
    figures = {path.stem for path in (study.parent / "out" / "figures").iterdir()}
    assert figures >= {"qc_kernel_4-8Hz", "qc_kernel_4-8Hz_null", "qc_kernel_4-8Hz_resolution", "mltwa_4-8Hz"}
    assert snapshot(images) == before


@pytest.fixture
def envelope_study(tmp_path):
    return shutil.copytree(FIXTURES / "envelope_0.4.1", tmp_path / "study") / "study.toml"


def test_a_stored_envelope_image_is_reported_and_exported(envelope_study, command, monkeypatch):
    monkeypatch.setattr(Figure, "draw", lambda figure, renderer: None)
    out = envelope_study.parent / "out"
    assert_read_whole(out / "images" / "envelope.nc")
    before = snapshot(out / "images")
    assert command("report", envelope_study)[0] == 0
    assert {path.stem for path in (out / "figures").iterdir()} >= {"envelope_fits_4-12Hz", "envelope_media_4-12Hz"}
    assert command("export", envelope_study, "--format=vtk")[0] == 0
    assert list((out / "export" / "vtk").glob("envelope_*"))
    assert snapshot(out / "images") == before


def test_a_stored_envelope_image_predicts_from_python(envelope_study):
    fit = gc.load_envelope_fit(envelope_study)
    data = fit.data
    predicted = fit.predict(data.sources_km, data.stations_km, data.event_labels, data.station_labels, particles=8000)
    assert np.nanmedian(np.abs(np.log(predicted) - fit.image.fitted_log_energy.values)) < 0.3
    changed = gc.load_envelope_fit(envelope_study, changes={"grid.x_km": [-40, 60], "velocity.vs_km_s": 1.5})
    assert (changed.grid.x_km, changed.velocity, changed.data) == (pytest.approx(fit.grid.x_km), None, None)


def test_stored_envelope_windows_give_the_stored_uniform_medium_again(envelope_study, command):
    path = envelope_study.parent / "out" / "images" / "envelope.nc"
    stored = read_image(path)
    path.unlink()
    assert command("invert", envelope_study)[0] == 0
    again = read_image(path)
    assert stored.variables.keys() <= again.variables.keys()
    np.testing.assert_allclose(again.observed_log_energy, stored.observed_log_energy)
    assert again.absorption_per_s_uniform_fit.item() == pytest.approx(stored.absorption_per_s_uniform_fit.item(), 0.25)
