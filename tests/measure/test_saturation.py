"""Ceilings that leave no flat tops."""

import numpy as np
import pytest
from scipy.signal import butter, sosfilt

from gpu_coda.measure.fine_envelopes import FineEnvelope
from gpu_coda.measure.saturation import _first_with_same_peak, saturation_evidence
from scripts.aftershock_surveys import Survey
from scripts.validate_clean_envelopes import RECORDERS, saturated
from scripts.validate_swarms import trial

TIMES_S = np.arange(-5, 25, 0.01)


def seismograms(count):
    noise = np.random.default_rng(0).normal(size=(count, len(TIMES_S)))
    return sosfilt(butter(4, (3, 12), "bandpass", fs=100, output="sos"), noise) * (
        1e-3 + (TIMES_S > 0) * np.exp(-np.abs(TIMES_S) / 3)
    )


def test_gaussian_records_seldom_seem_saturated():
    assert np.mean([saturation_evidence(samples) > 3.5 for samples in seismograms(300)]) < 0.02


@pytest.mark.parametrize("recorder", RECORDERS.values(), ids=RECORDERS)
def test_one_record_shows_a_ceiling_at_a_fifth_of_its_peak(recorder):
    evidence = [saturation_evidence(recorder(samples, np.abs(samples).max() / 5)) for samples in seismograms(40)]
    assert np.mean(np.array(evidence) > 3.5) > 0.8


def test_a_ringing_tone_and_a_few_counts_are_no_ceiling():
    tone = (1e-3 + (TIMES_S > 0) * np.exp(-0.02 * TIMES_S)) * np.sin(2 * np.pi * 6.1 * TIMES_S)
    assert saturation_evidence(tone) < 1
    assert saturation_evidence(np.round(6 * seismograms(1)[0])) < 1


def test_a_stations_ceiling_is_learnt_from_all_of_its_records():
    too_low, of_those_kept, kept = saturated(Survey(events=30, stations=5), RECORDERS["Soft (tanh)"], 0.9)
    assert too_low > 0.1
    assert of_those_kept < too_low / 3
    assert kept > 0.5


def test_one_large_event_in_many_records_of_a_swarm_is_no_ceiling(tmp_path, said):
    trial(tmp_path, events=30, apart_s=20, with_magnitudes=True)
    assert "kept" in said() and "saturated" not in said()


def test_records_share_a_peak_though_a_shorter_one_between_them_misses_it():
    ground = np.exp(-np.abs(np.arange(100) - 70) / 5) + 0.3 * np.exp(-np.abs(np.arange(100) - 25) / 5)
    spans = [(0, 80), (10, 40), (20, 100), (85, 100)]
    counts = [FineEnvelope.of(start, 1.0, ground[start:end]) for start, end in spans]
    assert _first_with_same_peak(counts, np.array([5, 15, 25, 90])).tolist() == [0, 1, 0, 3]
    assert _first_with_same_peak(counts, np.zeros(4)).tolist() == [0, 1, 2, 3]  # a simulation's separate events
