"""The noise level, on sines whose power is known, and the tapers that would lower it."""

import numpy as np
import pytest
from scipy.signal.windows import tukey

from gpu_coda.formats.channel import Channel, Segment
from gpu_coda.measure.energy import BandEnergy
from gpu_coda.measure.fine_envelopes import band_envelope
from gpu_coda.measure.waveform import Waveform, load_waveform

LAPSE_S = np.arange(-30, 300, 0.1)
P_TRAVEL_S = 10.0


def noise_level(samples, spoilt, p_travel_s, noise_s):
    envelope = band_envelope([Waveform(LAPSE_S[0], 10.0, samples, samples, spoilt, False)], (1, 2), 0.1875, 0.0)
    return BandEnergy(envelope, (1, 2), 0.0, p_travel_s, noise_s).noise_level


def noise_of(amplitudes, clean_from_s, last_s):
    kept = last_s > LAPSE_S
    samples = np.sqrt(2) * amplitudes * np.sin(2 * np.pi * 1.4 * LAPSE_S)
    return noise_level(samples[kept], (clean_from_s > LAPSE_S)[kept], P_TRAVEL_S, 50)


@pytest.mark.parametrize("clean_from_s", [-30, -10, 1, 2])
def test_a_few_clean_seconds_before_p_give_the_noise(clean_from_s):
    amplitudes = np.where(LAPSE_S < P_TRAVEL_S, 1, 5)
    assert noise_of(amplitudes, clean_from_s, 140) == pytest.approx(1, rel=0.1)


def test_an_onset_before_its_pick_is_not_noise():
    assert noise_of(np.where(LAPSE_S < P_TRAVEL_S - 4, 1, 5), -1.5, 140) == pytest.approx(1, rel=0.2)


def test_without_them_it_is_the_quietest_part_however_much_follows():
    amplitudes = 1 + np.abs(LAPSE_S - 100) / 20
    levels = [noise_of(amplitudes, P_TRAVEL_S, last_s) for last_s in (140, 151, 163, 300)]
    assert levels == pytest.approx([levels[0]] * 4, rel=1e-3)
    assert 1 < levels[0] < 1.8


def test_a_short_trace_is_quietest_at_its_end():
    amplitudes = np.exp(-LAPSE_S / 10)
    for last_s in (40, 44, 46):
        middle_s = last_s - 7.6  # of the last 12 s that the filter leaves clean
        assert noise_of(amplitudes, P_TRAVEL_S, last_s) < 1.5 * np.exp(-middle_s / 5)


def test_two_short_pieces_do_not_understate_the_noise():
    noise = np.random.default_rng(0).normal(size=(200, 600))
    short, long = (
        np.mean([noise_level(one, np.zeros(600, bool), 25, length_s) for one in noise]) for length_s in (7, 50)
    )
    assert short == pytest.approx(long, rel=0.1)


def channel_of(amplitudes):
    """300 s of noise, with 6,000 samples."""
    samples = np.random.default_rng(0).normal(size=6000) * amplitudes

    def read(from_s, to_s):
        first = max(round(20 * from_s), 0)
        return Segment(first / 20, 20.0, samples[first : round(20 * to_s) + 1])

    return Channel("noise.sac", start_s=0.0, end_s=299.95, rate_hz=20.0, read=read)


@pytest.mark.parametrize(("from_s", "to_s"), [(-5, 100), (3, 100), (200, 295), (3, 295), (-5, 305), (3, 22)])
@pytest.mark.parametrize("power", [1, 0.6], ids=["Hann", "steeper"])
def test_a_taper_is_seen_though_only_part_of_it_is_wanted(from_s, to_s, power):
    waveform = load_waveform(channel_of(tukey(6000, 0.1) ** power), 0.0, from_s, to_s)
    inside_s = 15 - np.minimum(waveform.lapse_s, 300 - waveform.lapse_s)
    assert waveform.spoilt[inside_s > 0.2].all()
    assert not waveform.spoilt[inside_s < -0.2].any()
    assert waveform.lapse_s[[0, -1]] == pytest.approx(np.clip([from_s, to_s], 0, 300), abs=0.11)


@pytest.mark.parametrize("onset_s", [4, 7, 10])
def test_the_quiet_before_an_early_event_is_no_taper(onset_s):
    channel = channel_of(np.where(np.arange(6000) / 20 < onset_s, 1, 100))
    assert not load_waveform(channel, 0.0, -5, 100).spoilt.any()
