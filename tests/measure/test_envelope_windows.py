"""Whole envelopes, measured on a 6 Hz tone whose power is known."""

import numpy as np
import pytest

from gpu_coda.measure.energy import BandEnergy
from gpu_coda.measure.envelope_windows import Cut, cuts_of
from gpu_coda.measure.window_statistics import speckle_factors
from gpu_coda.store.measurements import read_measurements
from tests.surveys import measured, sac_trace, write_study

LAPSE_S = -15 + np.arange(3000) / 50
S_TIME_S = sac_trace().t0
DELAYS_S = LAPSE_S - S_TIME_S
EDGES_S = 30 * (0.42 * np.linspace(0, 1, 8) + 0.58 * np.linspace(0, 1, 8) ** 2)
CODA = 1e6 * np.exp(-0.2 * DELAYS_S) * (DELAYS_S > 0)
EXPECTED = -1e6 / 0.2 * np.diff(np.exp(-0.2 * EDGES_S)) / np.diff(EDGES_S)
POWERS = {
    "clean": (CODA, 1),
    "noisy": (CODA, 12_000),
    "later event": (CODA + 1e6 * np.exp(-0.2 * (DELAYS_S - 19)) * (DELAYS_S > 19), 1),
    "diffusive": (CODA * DELAYS_S**2, 1),
    "clipped": (CODA, 1),
    "short": (CODA, 1),
    "buried": (CODA, 3e5),
}


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    traces = {}
    for hour, (name, (power, noise_power)) in enumerate(POWERS.items()):
        samples = np.sqrt(2 * power) * np.sin(2 * np.pi * 6 * LAPSE_S)
        samples += np.sqrt(2 * noise_power) * np.sin(2 * np.pi * 5.1 * LAPSE_S)
        traces[f"{name}.sac"] = trace = sac_trace(hours=hour, kevnm=name)
        trace.data = (samples.clip(-1150, 1150) if name == "clipped" else samples).astype("f4")
    traces["short.sac"].data = traces["short.sac"].data[DELAYS_S < 20]
    return write_study(tmp_path_factory.mktemp("envelopes"), traces)


@pytest.fixture(scope="module")
def rows(study):
    return measured(study, methods=["envelope"], envelope__length_s=30)


def energies(row):
    return np.array([float(row[f"envelope_energy_{window}"] or "nan") for window in range(1, 8)])


def test_each_window_holds_its_mean_energy(rows):
    assert energies(rows["clean.sac"]) == pytest.approx(EXPECTED, rel=0.03)


def test_noise_is_subtracted_and_faint_windows_are_left_out(rows):
    assert energies(rows["noisy.sac"]) == pytest.approx([*EXPECTED[:6], np.nan], rel=0.05, nan_ok=True)
    assert rows["buried.sac"]["envelope_status"] == "envelope is too near the noise"


def test_a_later_event_ends_the_envelope(rows):
    assert energies(rows["later event.sac"]) == pytest.approx([*EXPECTED[:5], np.nan, np.nan], rel=0.03, nan_ok=True)


def test_an_envelope_that_rises_for_ten_seconds_is_whole(rows):
    assert np.isfinite(energies(rows["diffusive.sac"])).all()


def test_clipped_windows_are_left_out_and_the_rest_are_kept(rows):
    found = energies(rows["clipped.sac"])
    assert np.isnan(found[0])
    assert found[3:] == pytest.approx(EXPECTED[3:], rel=0.03)


@pytest.mark.parametrize(
    ("name", "causes"),
    [
        ("clean", {}),
        ("noisy", {6: Cut.NOISE}),
        ("later event", dict.fromkeys([5, 6], Cut.RISE)),
        ("short", dict.fromkeys([5, 6], Cut.UNCOVERED)),
        ("clipped", dict.fromkeys([0, 1], Cut.SPOILT)),
    ],
)
def test_why_a_window_was_cut_is_told_from_the_stored_file(study, rows, name, causes):
    stored = read_measurements(study.parent / "out" / "measurements.h5")
    number = stored.records["file"].tolist().index(f"{name}.sac")
    origin_s, *travel_s = (stored.records[key][number] for key in ("origin_s", "p_travel_s", "s_travel_s"))
    energy = BandEnergy(stored.envelope(number, 0), (4, 8), origin_s, travel_s[0], 0)
    kept, other_event_s = np.isfinite(energies(rows[f"{name}.sac"])), stored.bands[0].columns["other_event_s"][number]
    assert cuts_of(kept, EDGES_S, travel_s, energy, other_event_s) == [causes.get(window) for window in range(7)]
    if name == "later event":  # if the network had found it
        assert cuts_of(kept, EDGES_S, travel_s, energy, S_TIME_S + 19)[5:] == [Cut.OTHER_EVENT] * 2


@pytest.mark.parametrize("components", [1, 3])
def test_the_speckle_factors_take_the_bias_from_the_logarithm_of_band_limited_noise(components):
    random = np.random.default_rng(0)
    hz = np.fft.fftfreq(400, 0.05)
    spectra = random.normal(size=(components, 3000, 400, 2)) @ [1, 1j] * ((hz >= 1.5) & (hz < 3))
    energy = (np.abs(np.fft.ifft(spectra)) ** 2).sum(axis=0)
    means = np.add.reduceat(energy / energy.mean(), [0, 10, 30, 90], axis=1)[:, :3] / [10, 20, 60]
    factors = speckle_factors(np.array([0, 0.5, 1.5, 4.5]), 1.5, components)
    assert np.log(means[:, 0]).mean() < -0.3 / components
    assert np.log(means * factors).mean(axis=0) == pytest.approx(0, abs=0.06)
