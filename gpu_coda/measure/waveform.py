"""A record's samples, made fit to filter, with the parts that cannot be trusted marked."""

import math
from dataclasses import dataclass

import numpy as np

from gpu_coda.common.arrays import Array
from gpu_coda.common.errors import RecordError
from gpu_coda.formats.channel import Channel
from gpu_coda.formats.deconvolution import Bands

DEAD_TRACE = "dead trace"

_FLAT_SAMPLES = 30  # equal in a row: padding, or a gap filled in
_CLIPPED_SAMPLES = 5  # at the largest or the smallest value
_TAPER_SHARE = 0.05


@dataclass(frozen=True)
class Waveform:
    """One component. `start_s` counts from the origin."""

    start_s: float
    rate_hz: float
    samples: Array
    counts: Array
    """The samples as recorded, less their median."""
    spoilt: Array
    """True in gaps and tapers, and from an event's first clipped sample to its last."""
    clipped: bool

    @property
    def end_s(self) -> float:
        return self.start_s + len(self.samples) / self.rate_hz

    @property
    def lapse_s(self) -> Array:
        return self.start_s + np.arange(len(self.samples)) / self.rate_hz


def load_waveform(channel: Channel, origin_s: float, from_s: float, to_s: float, bands_hz: Bands = ()) -> Waveform:
    """The part between two lapse times. If it is corrected to ground velocity, that is true in all of `bands_hz`."""
    assert channel.read
    taper_s = _TAPER_SHARE * (channel.end_s - channel.start_s)
    try:
        start_s, rate_hz, samples = channel.read(*_to_the_ends(channel, origin_s + from_s, origin_s + to_s, taper_s))
    except RecordError:
        raise
    except Exception:
        raise RecordError("file cannot be read") from None
    if len(samples) < 16:
        raise RecordError("trace does not cover the coda")
    missing = ~np.isfinite(samples) | _flat(samples)
    if missing.sum() > len(samples) - 16:
        raise RecordError(DEAD_TRACE)
    if missing.any():
        samples = np.interp(np.arange(len(samples)), np.flatnonzero(~missing), samples[~missing])

    taper = int(taper_s * rate_hz)
    spoilt = missing.copy()
    if start_s < channel.start_s + 1 / rate_hz and _tapered(samples, taper):
        spoilt[:taper] = True
    if start_s + (len(samples) + 1) / rate_hz > channel.end_s and _tapered(samples[::-1], taper):
        spoilt[-taper:] = True
    # What was read only to see a taper is dropped. The slack keeps all that a reader gives by rounding.
    first = max(math.floor((origin_s + from_s - start_s) * rate_hz) - 1, 0)
    wanted = slice(first, math.ceil((origin_s + to_s - start_s) * rate_hz) + 2)
    start_s += first / rate_hz
    samples = samples[wanted]
    clipped = _clipped(samples, missing[wanted])
    spoilt = spoilt[wanted] | clipped
    level = _levelled(samples)
    if channel.correct:
        level = _levelled(channel.correct(level, bands_hz))
    counts = samples - np.median(samples[:: len(samples) // 500 + 1])
    return Waveform(start_s - origin_s, rate_hz, level, counts, spoilt, bool(clipped.any()))


def _levelled(samples: Array) -> Array:
    """With both ends at zero, an offset or a drift does not ring in the filter."""
    return samples - np.linspace(samples[0], samples[-1], len(samples))


def _to_the_ends(channel: Channel, from_s: float, to_s: float, taper_s: float) -> tuple[float, float]:
    """A taper can be told only from the trace's very end. One longer than the part wanted is not looked for."""
    if taper_s > to_s - from_s:
        return from_s, to_s
    if from_s < channel.start_s + taper_s:
        from_s = min(from_s, channel.start_s)
    if to_s > channel.end_s - taper_s:
        to_s = max(to_s, channel.end_s)
    return from_s, to_s


def _flat(samples: Array) -> Array:
    changes = np.flatnonzero(samples[1:] != samples[:-1])
    if len(changes) > len(samples) - _FLAT_SAMPLES:
        return np.zeros(len(samples), bool)
    lengths = np.diff(changes, prepend=-1, append=len(samples) - 1)
    return np.repeat(lengths >= _FLAT_SAMPLES, lengths)


def _clipped(samples: Array, missing: Array) -> Array:
    clipped = np.zeros(len(samples), bool)
    low = samples.min()
    high = samples.max()
    for limit in (low, high):
        at_limit = np.flatnonzero((np.abs(samples - limit) <= 1e-4 * (high - low)) & ~missing)
        # A slow drift also lingers at its extreme, but it does not leave and come back by large steps.
        if len(at_limit) >= _CLIPPED_SAMPLES and np.ptp(samples[at_limit[0] : at_limit[-1]]) > 0.2 * (high - low):
            for burst in _bursts(samples, at_limit, high - low):
                clipped[burst[0] : burst[-1] + 1] = True
    return clipped


def _bursts(samples: Array, at_limit: Array, swing: float) -> list[Array]:
    """The clipped samples of each event. Between two events, the trace is quiet for a good part of the time."""
    parted = []
    for gap in np.flatnonzero(np.diff(at_limit) > 8 * _FLAT_SAMPLES):
        between = samples[at_limit[gap] : at_limit[gap + 1]]
        if min(np.ptp(part) for part in np.array_split(between, 4)) < swing / 10:
            parted.append(gap + 1)
    return np.split(at_limit, parted)


def _tapered(samples: Array, taper: int) -> bool:
    """The trace fades in from nothing over about this many samples."""
    if not 40 <= taper < len(samples):
        return False
    steps = np.abs(np.diff(samples[: taper + 1]))
    tenth = taper // 10
    first = steps[:tenth].mean()
    # The quiet before an early event is faint too, but it does not grow from the start.
    grows = first <= 0.5 * np.median(steps[tenth : 3 * tenth])
    return bool(grows and first < 0.08 * np.median(steps[taper // 2 :]))
