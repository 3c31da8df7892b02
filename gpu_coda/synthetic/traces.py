"""The span and the noise of a synthetic trace, whichever simulator fills it."""

from typing import Any

import numpy as np

from gpu_coda.common.arrays import Array
from gpu_coda.formats.channel import Segment
from gpu_coda.synthetic.synth_settings import SynthSettings


def end_s(s_travel_s: Any, settings: SynthSettings) -> Any:
    """The lapse time at which a trace ends."""
    return 1.5 * s_travel_s + settings.coda_s


def sample_times_s(s_travel_s: float, settings: SynthSettings) -> Array:
    """From the origin."""
    start_s = -np.ceil(settings.coda_s / 2 * settings.rate_hz) / settings.rate_hz
    count = int((end_s(s_travel_s, settings) - start_s) * settings.rate_hz)
    return start_s + np.arange(count) / settings.rate_hz


def with_noise(samples: Array, lapse_s: Array, record: int, settings: SynthSettings) -> Segment:
    """Noise is relative to the record's own last coda, so that one setting suits any scale."""
    last_coda = samples[lapse_s > lapse_s[-1] - settings.coda_s / 10]
    level = settings.noise * last_coda.std()
    noise = level * np.random.default_rng([settings.seed, record]).normal(size=len(samples))
    return Segment(lapse_s[0], settings.rate_hz, samples + noise)
