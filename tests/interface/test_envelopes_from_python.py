"""Envelopes from arrays. tests/methods/test_envelope.py loads those of a study."""

import numpy as np
import pytest
import xarray as xr

import gpu_coda as gc
from gpu_coda.appraisal.scaling import Scaling
from gpu_coda.backends.choice import choose_backend
from gpu_coda.measure.envelope_windows import EnvelopeSettings
from gpu_coda.methods.envelope import SCATTERING
from gpu_coda.methods.envelope_bands import model_of
from gpu_coda.methods.envelope_setting import Setting, grid_of
from gpu_coda.methods.image import Estimate, Result, to_dataset
from scripts import two_bodies
from scripts.envelope_trials import VELOCITY, Trial

GRID = gc.Grid((-30, 30), (-30, 30), (0, 30), (12, 12, 6))
TRUTH = two_bodies.two_bodies(two_bodies.centres_km(GRID))
ARRAYS = {
    "sources_km": [[0, 0, 5], [0, 0, 5], [1, 0, 5]],
    "stations_km": [[9, 0, 0], [0, 9, 0], [9, 0, 0]],
    "delays_s": [0, 2, 5, 9],
    "energies": [[3, 2, 1], [3, 0, 1], [np.nan, 2, 1]],
}


@pytest.fixture(scope="module")
def fit():
    """Of swarms at ringing stations, from a reference that has both bodies but twice their absorption."""
    trial = Trial(two_bodies.two_bodies, stations=10, events=60, records=500, particles=8000, swarms=6, ringing=True)
    axes = {name: (name, GRID.axis_km(axis), {"units": "km"}) for axis, name in ((2, "depth"), (1, "y"), (0, "x"))}
    fields = {"scattering_per_km": TRUTH[0], "absorption_per_s": 2 * TRUTH[1]}
    reference = xr.Dataset({name: (tuple(axes), values) for name, values in fields.items()}, axes)
    return gc.fit_envelopes(trial.data(), GRID, VELOCITY, reference=reference, modes=30, simulation_noise=0.12)


def test_swarms_and_ringing_stations_are_not_drawn_as_departures_from_the_reference(fit):
    assert fit.image.structure_p_value > 0.01
    for found, truth in zip((fit.scattering_per_km, fit.absorption_per_s), TRUTH, strict=True):
        errors = np.log(found / truth)[:3]
        assert np.ptp(errors, axis=(1, 2)).max() < 0.5
    assert abs(np.median(errors)) < 0.35
    chosen = fit.image.hyperparameter_value
    assert chosen.sel(hyperparameter="error: path windows") == pytest.approx(0.22, rel=0.3)
    assert chosen.sel(hyperparameter="error: windows") == pytest.approx(0.25, rel=0.3)
    assert fit.image.station_ringing.sum("ringing_term").mean() > 0.1


def test_the_stored_predictions_leave_no_window_too_high_or_too_low(fit):
    assert abs((fit.image.observed_log_energy - fit.image.fitted_log_energy).mean("record")).max() < 0.1


def test_a_saved_fit_predicts_and_draws_alone(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = gc.load_envelope_fit(tmp_path / "fit.nc")
    assert loaded.data.energies == pytest.approx(fit.data.energies, nan_ok=True)
    assert np.array_equal(loaded.data.station_labels, fit.data.station_labels)
    ends_km = [[0, 0, 5]] * 2, [[9, 2, 0]] * 2
    first, again = (one.predict(*ends_km, [None, "7"], ["3", "3"], particles=2000) for one in (fit, loaded))
    assert again == pytest.approx(first)
    assert first[1] / first[0] == pytest.approx(fit.image.event_size.sel(event="7").item(), rel=1e-4)
    names = {"scattering_per_km", "absorption_per_s_uncertainty", "fits", "residuals", "media", "reverberation"}
    assert loaded.figures().keys() >= names
    with pytest.raises(gc.InputError, match="stations: XYZ was not fitted"):
        loaded.predict(*ends_km, stations=["3", "XYZ"])


def test_a_stored_surface_keeps_a_hill_that_is_finer_than_the_blocks():
    def hill_km(x_km, y_km):
        return -2 * np.exp(-(x_km**2 + (y_km - 1) ** 2) / 18)

    grid = gc.Grid((-12, 12), (-9, 15), (-2, 10), (4, 4, 2), surface_km=hill_km)
    model = model_of(gc.EnvelopeData(**ARRAYS), grid, VELOCITY, choose_backend("numpy"), EnvelopeSettings())
    result = Result([Estimate(np.zeros(grid.shape), Scaling(1.0))], np.ones(grid.shape), [Setting.of(model.simulation)])
    stored = grid_of(to_dataset(result, [SCATTERING], grid, "numpy"))
    assert stored.limits_km == pytest.approx(grid.limits_km)
    places_km = np.array([[0.1, 3], [1.1, -2]])
    assert stored.surface_depth_km(*places_km) == pytest.approx(hill_km(*places_km), abs=0.01)


def test_a_survey_far_from_the_grid_is_refused():
    far = {name: np.add(ARRAYS[name], [500, 4000, 0]) for name in ("sources_km", "stations_km")}
    with pytest.raises(gc.InputError, match="no record samples any block"):
        gc.fit_envelopes(gc.EnvelopeData(**ARRAYS | far), GRID, VELOCITY)


def test_places_name_the_events_and_stations_and_zero_is_no_datum():
    data = gc.EnvelopeData(**ARRAYS)
    assert (data.events.tolist(), data.stations.tolist()) == ([0, 0, 1], [1, 0, 1])
    assert np.isnan(data.select([1, 2]).energies).sum() == 2


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"energies": -np.ones((3, 3))}, "not logarithms"),
        ({"energies": np.ones((3, 4))}, r"\(3, 3\)"),
        ({"energies": np.eye(3) * [1, 0, 1]}, "record 1 has no datum"),
        ({"delays_s": [1, 2, 5, 9]}, "start at 0"),
        ({"components": "ZZ"}, "components must be one to three of Z, N and E"),
        ({"bandwidth_hz": -2}, "bandwidth_hz must be a number above 0"),
        ({"events": ["A"]}, "events must have a name for each of the 3"),
        ({"stations_km": [[9, 0, 0]]}, "a row for each record"),
    ],
)
def test_wrong_arrays_are_refused(changes, message):
    with pytest.raises(gc.InputError, match=message):
        gc.EnvelopeData(**ARRAYS | changes)


@pytest.mark.parametrize(
    ("settings", "message"),
    [({"mode": 9}, "Did you mean 'modes'"), ({"windows": 5}, "measuring"), ({"reference": "none.nc"}, "no file")],
)
def test_wrong_settings_are_refused_before_fitting(settings, message):
    with pytest.raises(gc.InputError, match=message):
        gc.fit_envelopes(gc.EnvelopeData(**ARRAYS), GRID, VELOCITY, **settings)
