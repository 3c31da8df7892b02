"""Any waveform format that ObsPy reads, safely and from several threads."""

import glob
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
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

_BY_ENDING = {".sgy": "SEGY", ".segy": "SEGY"}  # ObsPy's test refuses many files that it can read
_LARGEST_WHOLE_BYTES = 20e6  # a larger file is read only round the times wanted


class UnknownFormatError(RecordError):
    """No reader knows the file."""


class _Stretch(NamedTuple):
    start_s: float
    samples: Array


@uncompress_file
def _read(path: str, fallback: str | None, **options: Any) -> Any:
    name = detect(path, "waveform") or fallback
    if name is None:
        raise UnknownFormatError("not a waveform file")
    if name in ("SAC", "SACXY"):
        options["round_sampling_interval"] = False
    return obspy.read(glob.escape(path), name, check_compression=False, **options)


def read_stream(path: Path, **options: Any) -> Any:
    """ObsPy's stream of a file, compressed or not. `options` are those of `obspy.read`."""
    with in_obspy():
        return _read(str(path), _BY_ENDING.get(path.suffix.lower()), **options)


@lru_cache(maxsize=3)
def _whole(path: Path, state: object) -> Any:
    return read_stream(path)


def whole_stream(path: Path) -> Any:
    """Records are measured in the order of their files, so a gather is read once."""
    with LOCK:
        return _whole(path, file_state(path))


@dataclass(frozen=True, slots=True)
class NumberedTrace:
    """Reads the trace at one place in a file, whose first sample is at `start_s`."""

    path: Path
    number: int
    start_s: float
    rate_hz: float

    def __call__(self, from_s: float, to_s: float) -> Segment:
        trace = whole_stream(self.path)[self.number]
        return _merged([_Stretch(self.start_s, trace.data)], self.rate_hz, from_s, to_s)


@dataclass(frozen=True, slots=True)
class Pieces:
    """Reads one channel across gaps and files."""

    paths: tuple[Path, ...]
    identifier: str
    rate_hz: float

    def __call__(self, from_s: float, to_s: float) -> Segment:
        stretches = []
        for path in self.paths:
            if path.stat().st_size < _LARGEST_WHOLE_BYTES:
                stream = whole_stream(path)
            else:
                stream = read_stream(path, starttime=obspy.UTCDateTime(from_s - 1), endtime=obspy.UTCDateTime(to_s + 1))
            for trace in stream:
                if trace.id == self.identifier and abs(trace.stats.sampling_rate / self.rate_hz - 1) < 1e-4:
                    stretches.append(_Stretch(trace.stats.starttime.timestamp, trace.data))
        return _merged(stretches, self.rate_hz, from_s, to_s)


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
            wanted = stretch.samples[low - offset : high - offset].astype(float)
            samples[low - first : high - first] = np.ma.filled(wanted, np.nan)
    return Segment(zero_s + first / rate_hz, rate_hz, samples)
