"""What sources and stations do to a record, apart from the ground between them."""

from dataclasses import dataclass

import numpy as np

from gpu_coda.common.arrays import Array
from gpu_coda.formats.channel import Segment
from gpu_coda.synthetic.synth_settings import SynthSettings

_SIZE, _GAIN, _MECHANISM, _RINGING, _DECAY = range(2, 7)  # streams of random numbers


@dataclass(frozen=True)
class Effects:
    """`events` and `stations` number each record's. An effect depends on that number and the seed alone."""

    events: Array
    stations: Array
    settings: SynthSettings

    def _random(self, stream: int, number: int) -> np.random.Generator:
        return np.random.default_rng([self.settings.seed, number, stream])

    def radiation(self, offsets_km: Array) -> Array:
        """The S energy that leaves toward each station, over its mean in all directions.

        For a double couple with normal n and slip d it is 5/2 |M r - (r · M r) r|², with M = n dᵀ + d nᵀ.
        """
        directions = offsets_km / np.maximum(np.linalg.norm(offsets_km, axis=1, keepdims=True), 1e-12)
        patterns = np.empty(len(directions))
        for event in np.unique(self.events):
            own = self.events == event
            axes = np.linalg.qr(self._random(_MECHANISM, event).normal(size=(3, 2)))[0]
            normal, slip = (directions[own] @ axes).T
            patterns[own] = 2.5 * (normal**2 + slip**2 - 4 * normal**2 * slip**2)
        return 1 + self.settings.radiation * (patterns - 1)

    def apply(self, record: int, segment: Segment) -> Segment:
        """With its event's size, and its station's gain, decay and ringing."""
        from scipy.signal import fftconvolve

        settings = self.settings
        log_size = settings.size_spread * self._random(_SIZE, self.events[record]).normal()
        log_gain = settings.gain_spread * self._random(_GAIN, self.stations[record]).normal()
        samples = segment.samples * np.exp((log_size + log_gain) / 2)
        if settings.decay_spread_per_s:
            decay_per_s = settings.decay_spread_per_s * self._random(_DECAY, self.stations[record]).normal()
            lapse_s = segment.start_s + np.arange(len(samples)) / settings.rate_hz
            samples = samples * np.exp(-decay_per_s * np.maximum(lapse_s, 0) / 2)
        if settings.reverberation_s:
            samples = fftconvolve(samples, self.ringing(self.stations[record]))[: len(samples)]
        return segment._replace(samples=samples)

    def ringing(self, station: int) -> Array:
        """A station's response to a spike: what passes at once, then decaying echoes. Its energy is 1."""
        random = self._random(_RINGING, station)
        decay_samples = self.settings.reverberation_s * self.settings.rate_hz * random.lognormal(0, 0.5)
        trapped_share = random.uniform(0.1, 0.9)
        lags = np.arange(int(16 * decay_samples) + 1)
        echoes = random.normal(size=len(lags)) * np.exp(-lags / (2 * decay_samples))
        return np.r_[np.sqrt(1 - trapped_share), echoes * np.sqrt(trapped_share / (echoes @ echoes))]
