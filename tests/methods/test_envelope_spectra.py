"""A small study of several bands in physical units, from waveforms to its tables. scripts/ has the full-sized ones."""

import numpy as np
import obspy
import pytest
import xarray as xr

import gpu_coda as gc
from gpu_coda.backends.choice import choose_backend
from gpu_coda.methods.table import METHODS
from gpu_coda.report.figures import plates_of_image
from gpu_coda.study import reporting, stages
from gpu_coda.study.inverting import Inversion
from gpu_coda.study.schema import load_study
from scripts.validate_magnitudes import columns_of, numbers
from tests.caldera import CHANGES


def tables(path, name, **spectra):
    """The image is up to date, whatever [spectra] says."""
    study = load_study(path, CHANGES | {"spectra": spectra})
    stages.invert(study, choose_backend("numba"))
    return columns_of(study.output / "images" / f"envelope_{name}.csv")


def test_magnitudes_are_those_of_the_sources_and_obspy_reads_them(caldera):
    path, mw = caldera
    sources = tables(path, "sources")
    errors = numbers(sources["mw"]) - mw[[int(name[1:]) for name in sources["event"]]]
    assert abs(errors.mean()) < 0.2
    assert errors.std() < 0.25 * mw.std()
    stated = [np.isfinite(numbers(sources[f"corner_{name}hz"])) for name in ("", "above_", "below_")]
    assert (np.sum(stated, axis=0) == 1).all()
    assert 2 <= np.nanmin(numbers(sources["corner_hz"])) <= np.nanmax(numbers(sources["corner_hz"])) <= 16

    event = obspy.read_events(path.parent / "out" / "images" / "envelope_sources.xml")[0]
    assert event.preferred_magnitude().mag == pytest.approx(float(sources["mw"][0]), abs=1e-3)
    assert event.preferred_origin().time == obspy.UTCDateTime(sources["time"][0])
    assert event.preferred_origin().depth == pytest.approx(1000 * float(sources["depth_km"][0]))


def test_a_named_reference_has_no_amplification(caldera):
    sites = tables(caldera[0], "sites", reference_stations=["XX.S1"])
    assert numbers(sites["amplification"])[sites["station"] == "S1"] == pytest.approx([1, 1, 1])
    with pytest.raises(gc.InputError, match=r"spectra\.reference_stations: S11 .* S1"):
        tables(caldera[0], "sites", reference_stations=["S11"])


def test_counts_have_magnitudes_only_if_some_are_known(caldera, monkeypatch, caplog):
    monkeypatch.setattr("gpu_coda.measure.measured.Measurements.in_metres_per_second", False)
    sources = tables(caldera[0], "sources", known_mw={"E3": caldera[1][3] + 0.2})
    assert numbers(sources["mw"])[sources["event"] == "E3"] == pytest.approx(caldera[1][3] + 0.2)
    with caplog.at_level("INFO"), pytest.raises(FileNotFoundError):
        tables(caldera[0], "sources")
    assert "no moment magnitudes" in caplog.text


def test_q_is_that_of_the_image(caldera):
    folder = caldera[0].parent / "out" / "images"
    image, maps = (xr.load_dataset(folder / name) for name in ("envelope.nc", "envelope_q.nc"))
    speeds_km_s = xr.DataArray(np.interp(image.depth, [0, 4], [1, 3]), dims="depth")
    np.testing.assert_allclose(
        maps.qs * image.scattering_per_km * speeds_km_s, 2 * np.pi * image.band + 0 * maps.qs, 1e-5
    )
    table = columns_of(folder / "envelope_q.csv")
    uniform = numbers(table["qi"])[table["medium"] == "uniform"]
    assert uniform == pytest.approx(2 * np.pi * image.band.values / (0.12 * 1.3 ** np.arange(1, 4)), rel=0.3)


def test_the_figures_against_frequency_are_drawn(caldera):
    contents = reporting.gather(load_study(caldera[0], CHANGES | {"spectra.reference_stations": "S1"}))
    plates = {plate.name: plate for plate in plates_of_image(contents, "envelope")}
    assert [len(plates[f"envelope_{name}"].draw().axes) for name in ("q", "sites", "sources")] == [2, 5, 3]


@pytest.mark.parametrize("joined", [True, False])
def test_bands_have_one_basis_unless_they_are_fitted_apart(caldera, joined):
    study = load_study(caldera[0], CHANGES | {"envelope.bands_together": joined})
    inputs = Inversion(study, stages.measure(study), choose_backend("numba")).inputs
    first, second = (METHODS["envelope"].pose(inputs, band) for band in inputs.measurements.bands[:2])
    assert (first.model.simulation.basis is second.model.simulation.basis) == joined
    assert METHODS["envelope"].joins_bands(inputs.tables) == joined
