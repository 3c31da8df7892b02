"""All of a survey's envelopes on one axis of delay after S, where records can be compared."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpu_coda.common.arrays import Array, finite_medians

_SMOOTHING_BINS = 9
_CLEAR = 3.0  # times the noise's energy


@dataclass(frozen=True, eq=False)
class Aligned:
    """Bin `lead` + j spans the delays ``[j, j + 1] * step_s``. Each record and band has a unit of its own."""

    step_s: float
    lead: int
    energy: Array
    """(bands, records, bins). NaN before P, and where it is spoilt or a listed event's."""
    noise: Array
    log_units: Array
    """(bands, records)."""
    samples: Array
    """(bands, records): the inverse of a bin's relative variance, or its number of independent values."""
    events: Array
    stations: Array
    """Numbers from 0."""
    sources_km: Array
    stations_km: Array
    p_travel_s: Array
    s_travel_s: Array

    @property
    def delays_s(self) -> Array:
        """The middle of each bin."""
        return self.step_s * (np.arange(self.energy.shape[-1]) - self.lead + 0.5)

    @cached_property
    def by_event(self) -> list[Array]:
        """The records of each."""
        return np.split(np.argsort(self.events, kind="stable"), np.cumsum(np.bincount(self.events))[:-1])

    @property
    def events_km(self) -> Array:
        return self.sources_km[[records[0] for records in self.by_event]]

    @cached_property
    def slowness_s_km(self) -> float:
        """Of S, along the median path."""
        distances_km = np.linalg.norm(self.sources_km - self.stations_km, axis=1)
        return float(np.median(np.maximum(self.s_travel_s, 1e-9) / np.maximum(distances_km, 1e-9)))

    @cached_property
    def late_decays_per_s(self) -> Array:
        """For each band, the median rate at which the later half of a coda fades."""
        lag = 2 * _SMOOTHING_BINS
        decays_per_s = []
        for log_signal in self.log_signal:
            known = np.cumsum(np.isfinite(log_signal), axis=1)
            late = running_mean(np.where(known > known[:, -1:] / 2, log_signal, np.nan), _SMOOTHING_BINS)
            fall = finite_medians((late[:, :-lag] - late[:, lag:]).ravel())
            decays_per_s.append(max(float(fall), 0) / (lag * self.step_s))
        return np.array(decays_per_s)

    @cached_property
    def log_signal(self) -> Array:
        """ln of the energy less the noise, from S until it nears the noise. NaN elsewhere."""
        return np.array([self._log_signal(*band) for band in zip(self.energy, self.noise, strict=True)])

    def _log_signal(self, energy: Array, noise: Array) -> Array:
        energy = np.where(self.delays_s > 0, energy, np.nan)
        # Judged by its surroundings, since to keep only the bins that are high by chance would flatten the decay.
        smoothed = running_mean(energy, _SMOOTHING_BINS)
        clear = smoothed > _CLEAR * noise
        sunk = np.logical_or.accumulate(np.logical_or.accumulate(clear, axis=1) & (smoothed <= _CLEAR * noise), axis=1)
        signal = np.where(clear & ~sunk, np.maximum(energy - noise, 0.03 * smoothed), np.nan)
        return np.log(np.maximum(signal, 1e-30), dtype=np.float32)


def window_sums(values: Array, from_bins: int, to_bins: int) -> Array:
    """For each bin along the last axis, the sum from `from_bins` after it to just before `to_bins` after it."""
    count = values.shape[-1]
    running = np.zeros((*values.shape[:-1], count + 1))
    np.cumsum(values, axis=-1, out=running[..., 1:])
    first, end = (np.clip(np.arange(count) + shift, 0, count) for shift in (from_bins, to_bins))
    return running[..., end] - running[..., first]


def running_mean(values: Array, bins: int) -> Array:
    """Over an odd number of bins along the last axis, without those that are NaN. They stay so."""
    from scipy.ndimage import correlate1d

    present = np.isfinite(values)
    sums, counts = (correlate1d(one, np.ones(bins), mode="constant") for one in (zero_filled(values), 1.0 * present))
    return np.where(present, sums / np.maximum(counts, 1), np.nan)


def zero_filled(values: Array) -> Array:
    return np.where(np.isfinite(values), values, 0)


def finite_means(values: Array) -> Array:
    """Over the last axis. NaN where nothing is finite."""
    counts = np.isfinite(values).sum(axis=-1)
    return np.where(counts > 0, zero_filled(values).sum(axis=-1) / np.maximum(counts, 1), np.nan)
