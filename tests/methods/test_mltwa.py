import numpy as np
import pytest

import gpu_coda as gc
from gpu_coda.methods.mltwa import Windows, analyse
from tests import surveys
from tests.transport import energy_density

SPEED_KM_S, STEP_S = 3.0, 0.25
RADII_KM = np.arange(6, 61, 1.5)
DISTANCES_KM = (RADII_KM[1:] + RADII_KM[:-1]) / 2
LAPSE_S = STEP_S * (np.arange(240) + 0.5)


def envelopes(albedo, extinction_per_km):
    energy = energy_density(RADII_KM, STEP_S, 240, SPEED_KM_S, albedo * extinction_per_km, 100_000)
    return energy * np.exp(-(1 - albedo) * extinction_per_km * SPEED_KM_S * LAPSE_S)


def windows_of(energy, noise=0.0):
    s_travel_s = DISTANCES_KM / SPEED_KM_S
    from_s = np.c_[np.floor((s_travel_s[:, None] - 1) / STEP_S) * STEP_S + [0, 8, 16], np.full(len(energy), 45.0)]
    to_s = from_s + np.array([8, 8, 8, 15])
    inside = (from_s[..., None] < LAPSE_S) & (to_s[..., None] > LAPSE_S)
    means = np.log10((energy[:, None] * inside).sum(axis=-1) / inside.sum(axis=-1))
    means += noise * np.random.default_rng(0).normal(size=means.shape)
    return Windows(DISTANCES_KM, s_travel_s, from_s, to_s, means[:, :3] - means[:, 3:])


@pytest.mark.parametrize(("albedo", "extinction_per_km"), [(0.3, 0.02), (0.5, 0.05), (0.85, 0.12)])
def test_known_values_are_recovered_from_monte_carlo(albedo, extinction_per_km):
    energy = envelopes(albedo, extinction_per_km)
    found = analyse(windows_of(energy))
    assert (found.albedo, found.inverse_extinction_per_km) == pytest.approx((albedo, extinction_per_km), rel=0.1)
    noisy = analyse(windows_of(energy, 0.15))
    assert noisy.albedo_low < albedo < noisy.albedo_high < noisy.albedo_low + 0.3
    assert noisy.inverse_extinction_per_km_low < extinction_per_km < noisy.inverse_extinction_per_km_high
    assert not noisy.mltwa_open_ended


def test_a_study_measures_them_from_waveforms_and_feeds_them_to_its_kernels(tmp_path):
    energy, traces, random = envelopes(0.5, 0.05), {}, np.random.default_rng(0)
    for number, distance_km in enumerate(np.tile(DISTANCES_KM, 2)):
        trace = surveys.sac_trace(
            (46.2, 7.5, distance_km), (46.2, 7.5, 0.0), rate_hz=40, from_s=-15, to_s=60, hours=number
        )
        level = np.r_[np.zeros(600), np.repeat(energy[number % len(energy)], 10)]
        trace.data = (np.sqrt(level + 1e-14) * random.normal(size=3000)).astype("f4")
        traces[f"{number}.sac"] = trace
    changes = {
        "methods": ["qc_kernel"],
        "measure.bands_hz": [[4, 16]],
        "qc.start_s": 42,
        "qc.length_s": 15,
        "qc_kernel.mltwa_window_s": 8,
    }
    image = gc.run(surveys.write_study(tmp_path, traces), changes=changes | {"report.formats": []})["qc_kernel"]
    assert (image.albedo.item(), image.inverse_extinction_per_km.item()) == pytest.approx((0.5, 0.05), rel=0.1)
