"""Reverberation under stations."""

import numpy as np
import pytest
from scipy.signal import lfilter

from gpu_coda.envelopes.reverberation import TIMES, reverberate

DELAYS_S = np.array([0, 2, 5, 8, 12, 17, 23, 30.0])
SHARES = np.array([[0.1, 0.4, 0.2, 0.05, 0.02]])
STEP_S = 0.01


def window_means(energies):
    firsts = np.round(DELAYS_S / STEP_S).astype(int)
    return np.add.reduceat(energies, firsts[:-1]) / np.diff(firsts)


@pytest.fixture(scope="module")
def envelope():
    times_s = np.arange(0, 30, STEP_S)
    return 100 * (times_s < 0.5) + np.exp(-times_s / 15)


def test_windows_ring_as_a_convolution_of_the_whole_envelope_does(envelope):
    expected = (1 - SHARES.sum()) * envelope
    for share, kept in zip(SHARES[0], np.exp(-STEP_S / (2 * TIMES)), strict=True):
        expected += share * lfilter([1 - kept], [1, -kept], envelope)
    found = reverberate(np.log([window_means(envelope)]), DELAYS_S, SHARES).log_energies[0]
    assert found == pytest.approx(np.log(window_means(expected)), abs=0.03)


def test_its_derivatives_are_those_of_finite_differences(envelope):
    arriving = np.log([window_means(envelope)])
    arriving[0, 5] = np.nan
    step = 1e-6 * np.random.default_rng(0).normal(size=12)
    passed = reverberate(arriving, DELAYS_S, SHARES)
    change = reverberate(arriving + step[:7], DELAYS_S, SHARES + step[7:]).log_energies - passed.log_energies
    expected = passed.mixing @ step[:7] + passed.by_shares @ step[7:]
    assert change == pytest.approx(expected + 0 * arriving, abs=1e-10, nan_ok=True)
