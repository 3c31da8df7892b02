"""Any waveform format that ObsPy reads, safely and from several threads."""

import glob
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import obspy
from obspy.core.util.decorator import uncompress_file

from gpu_coda.common.arrays import Array
from gpu_coda.common.errors import RecordError
from gpu_coda.common.files import file_state
from gpu_coda.formats.channel import Segment
from gpu_coda.formats.obspy_access import LOCK, detect, in_obspy
from gpu_coda.formats.segy_extensions import without_extended_headers

_BY_ENDING = {".sgy": "SEGY", ".segy": "SEGY"}  # ObsPy's test refuses many files that it can read
_LARGEST_WHOLE_BYTES = 20e6  # a larger file is read only round the times wanted
_BLOCK_S = 300  # and then in whole blocks, which serve the other stations and the next events too
_KEPT_BYTES = 200e6
_KEPT_AT_LEAST = 3  # a file for each component
_KEPT_AT_MOST = 256
_HEADER_BYTES = 4000  # of a trace, as ObsPy holds it

_kept: dict[tuple[Any, ...], tuple[Any, int]] = {}
"""Streams and their sizes in bytes. The last that was used is last."""


class UnknownFormatError(RecordError):
    """No reader knows the file."""


class _Stretch(NamedTuple):
    start_s: float
    samples: Array


@uncompress_file
def _read(path: str, fallback: str | None, **options: Any) -> Any:
    name = detect(path, "waveform") or fallback
    if name in ("SEGY", None) and (plain := without_extended_headers(Path(path))):
        return obspy.read(plain, "SEGY", check_compression=False)
    if name is None:
        raise UnknownFormatError("not a waveform file")
    if name in ("SAC", "SACXY"):
        options["round_sampling_interval"] = False
    return obspy.read(glob.escape(path), name, check_compression=False, **options)


def read_stream(path: Path, **options: Any) -> Any:
    """ObsPy's stream of a file, compressed or not. `options` are those of `obspy.read`."""
    with in_obspy():
        return _read(str(path), _BY_ENDING.get(path.suffix.lower()), **options)


def _kept_stream(path: Path, span_s: tuple[float, float] | None = None) -> Any:
    """Records are measured in the order of their files, so with the latest few kept, each is read about once."""
    key = path, file_state(path), span_s
    with LOCK:
        entry = _kept.pop(key, None)
        if entry is None:
            times = dict(zip(("starttime", "endtime"), map(obspy.UTCDateTime, span_s or ()), strict=False))
            stream = read_stream(path, **times)
            entry = stream, sum(trace.data.nbytes + _HEADER_BYTES for trace in stream)
        _kept[key] = entry
        while len(_kept) > _KEPT_AT_LEAST and (
            len(_kept) > _KEPT_AT_MOST or sum(size_bytes for _, size_bytes in _kept.values()) > _KEPT_BYTES
        ):
            del _kept[next(iter(_kept))]
        return entry[0]


@dataclass(frozen=True, slots=True)
class NumberedTrace:
    """Reads the trace at one place in a file, whose first sample is at `start_s`."""

    path: Path
    number: int
    start_s: float
    rate_hz: float

    def __call__(self, from_s: float, to_s: float) -> Segment:
        trace = _kept_stream(self.path)[self.number]
        return _merged([_Stretch(self.start_s, trace.data)], self.rate_hz, from_s, to_s)


@dataclass(frozen=True, slots=True)
class NamedTraces:
    """Reads one channel of a file, across its gaps."""

    path: Path
    identifier: str
    rate_hz: float

    def __call__(self, from_s: float, to_s: float) -> Segment:
        block_s = _BLOCK_S * math.floor((from_s - 1) / _BLOCK_S), _BLOCK_S * math.ceil((to_s + 1) / _BLOCK_S)
        stretches = []
        for trace in _kept_stream(self.path, None if self.path.stat().st_size < _LARGEST_WHOLE_BYTES else block_s):
            if trace.id == self.identifier and abs(trace.stats.sampling_rate / self.rate_hz - 1) < 1e-3:
                stretches.append(_Stretch(trace.stats.starttime.timestamp, trace.data))
        return _merged(stretches, self.rate_hz, from_s, to_s)


class Part(NamedTuple):
    """The times between which a reader has samples."""

    start_s: float
    end_s: float
    read: Callable[[float, float], Segment]


@dataclass(frozen=True, slots=True)
class Joined:
    """Reads one channel across files. Where they overlap the last holds, and if it has all, no other is opened."""

    parts: tuple[Part, ...]
    rate_hz: float

    def __call__(self, from_s: float, to_s: float) -> Segment:
        parts = [part for part in self.parts if part.start_s < to_s and part.end_s > from_s]
        if parts and parts[-1].start_s <= from_s and parts[-1].end_s >= to_s:
            parts = parts[-1:]
        readers = reversed(dict.fromkeys(part.read for part in reversed(parts)))
        segments = [read(from_s, to_s) for read in readers]
        if len(segments) == 1:
            return segments[0]
        return _merged(
            [_Stretch(one.start_s, one.samples) for one in segments if len(one.samples)], self.rate_hz, from_s, to_s
        )


def _merged(stretches: Sequence[_Stretch], rate_hz: float, from_s: float, to_s: float) -> Segment:
    """The samples between two times, on the clock of the earliest stretch, with NaN in gaps."""
    inside = [one for one in stretches if one.start_s < to_s and one.start_s + len(one.samples) / rate_hz > from_s]
    if not inside:
        return Segment(from_s, rate_hz, np.empty(0))
    zero_s = min(one.start_s for one in inside)
    offsets = [round((one.start_s - zero_s) * rate_hz) for one in inside]
    recorded_end = max(offset + len(one.samples) for offset, one in zip(offsets, inside, strict=True))
    first = max(int(np.floor((from_s - zero_s) * rate_hz)), 0)
    end = min(int(np.ceil((to_s - zero_s) * rate_hz)), recorded_end)
    samples = np.full(max(end - first, 0), np.nan)
    for offset, stretch in zip(offsets, inside, strict=True):
        low = max(offset, first)
        high = min(offset + len(stretch.samples), end)
        if low < high:
            wanted = np.ma.filled(stretch.samples[low - offset : high - offset].astype(float), np.nan)
            np.copyto(samples[low - first : high - first], wanted, where=~np.isnan(wanted))
    return Segment(zero_s + first / rate_hz, rate_hz, samples)
