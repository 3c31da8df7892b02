"""Seismograms from envelopes: white noise whose mean square follows the energy density."""

from dataclasses import dataclass

import numpy as np

from gpu_coda.common.arrays import Array
from gpu_coda.formats.channel import Segment
from gpu_coda.synthetic.synth_settings import SynthSettings
from gpu_coda.synthetic.traces import end_s, sample_times_s, with_noise

_WINDOWS = 22
_P_SHARE = 0.04  # of the direct S wave's energy. P waves only mark the onset; they are not transported
_RADIATION_MEMORY = 0.1  # of the S time: how long the coda remembers the direction in which it left the source


def window_edges_s(s_travel_s: Array, settings: SynthSettings) -> Array:
    """Delays after S that widen to the end of the longest trace. The first window is the direct pulse."""
    last_s = float((end_s(s_travel_s, settings) - s_travel_s).max())
    return last_s * np.r_[0, np.linspace(0.07, 1, _WINDOWS) ** 2]


@dataclass(frozen=True)
class Modulation:
    """`energies` are (records, windows) between `delays_s`. `radiation` multiplies each record's direct S wave."""

    delays_s: Array
    energies: Array
    p_travel_s: Array
    s_travel_s: Array
    radiation: Array
    settings: SynthSettings

    def seismogram(self, record: int) -> Segment:
        """With time counted from the origin."""
        settings = self.settings
        s_travel_s = self.s_travel_s[record]
        lapse_s = sample_times_s(s_travel_s, settings)
        after_s = lapse_s - s_travel_s
        energy = self._coda(record, after_s) * (after_s > self.delays_s[1])
        memory = np.exp(-np.maximum(after_s, 0) / max(_RADIATION_MEMORY * s_travel_s, 1e-9))
        energy *= 1 + (self.radiation[record] - 1) * memory
        samples = np.sqrt(energy) * np.random.default_rng([settings.seed, record, 1]).normal(size=len(lapse_s))

        # A spike is as white as the noise, and its energy does not depend on chance.
        pulse = self.energies[record, 0] * self.delays_s[1] * settings.rate_hz
        for time_s, share in ((self.p_travel_s[record], _P_SHARE), (s_travel_s, self.radiation[record])):
            samples[np.searchsorted(lapse_s, time_s)] += np.sqrt(share * pulse)
        return with_noise(samples, lapse_s, record, settings)

    def _coda(self, record: int, after_s: Array) -> Array:
        """Exponential between the middles of the windows that particles reached."""
        middles_s = (self.delays_s[1:-1] + self.delays_s[2:]) / 2
        energies = self.energies[record, 1:]
        reached = energies > 0
        if not reached.any():
            return np.zeros(len(after_s))
        return np.exp(np.interp(after_s, middles_s[reached], np.log(energies[reached])))
