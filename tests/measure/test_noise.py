"""The noise level, on sines whose power is known."""

import numpy as np
import pytest

from gpu_coda.measure.energy import BandEnergy
from gpu_coda.measure.waveform import Waveform

LAPSE_S = np.arange(-30, 300, 0.1)
P_TRAVEL_S = 10.0


def noise_of(amplitudes, clean_from_s, last_s):
    kept = last_s > LAPSE_S
    samples = np.sqrt(2) * amplitudes * np.sin(2 * np.pi * 1.4 * LAPSE_S)
    waveform = Waveform(LAPSE_S[0], 10.0, samples[kept], (clean_from_s > LAPSE_S)[kept], False)
    return BandEnergy([waveform], (1, 2), P_TRAVEL_S, 50).noise


@pytest.mark.parametrize("clean_from_s", [-30, -10, 1, 2])
def test_a_few_clean_seconds_before_p_give_the_noise(clean_from_s):
    amplitudes = np.where(LAPSE_S < P_TRAVEL_S, 1, 5)
    assert noise_of(amplitudes, clean_from_s, 140) == pytest.approx(1, rel=0.1)


def test_without_them_it_is_the_quietest_part_however_much_follows():
    amplitudes = 1 + np.abs(LAPSE_S - 100) / 20
    levels = [noise_of(amplitudes, P_TRAVEL_S, last_s) for last_s in (140, 151, 163, 300)]
    assert levels == pytest.approx([levels[0]] * 4, rel=1e-3)
    assert 1 < levels[0] < 1.8
