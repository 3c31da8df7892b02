"""SAC files, versions 6 and 7, in either byte order."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np
from obspy.io.sac import arrayio
from obspy.io.sac import header as layout

from gpu_coda.common.errors import RecordError
from gpu_coda.formats.channel import Channel, Position, Segment, component_of, not_seismic, phase_of
from gpu_coda.formats.data_settings import DataSettings

PICK_HEADERS = ("a", *(f"t{number}" for number in range(10)))

_HEADER_BYTES = 632
_UNSET = -12345
_FOOTER = ("delta", "b", "e", "o", *PICK_HEADERS, "f", "evlo", "evla", "stlo", "stla", "sb", "sdelta")
_USED = (*_FOOTER, "evdp", "stel", "stdp", "cmpinc", "cmpaz")
_FLOAT_SLOTS = {name: layout.FLOATHDRS.index(name) for name in _USED if name in layout.FLOATHDRS}
_CLOCK = ("nzyear", "nzjday", "nzhour", "nzmin", "nzsec", "nzmsec")


def is_sac(head: bytes) -> bool:
    """From a file's first bytes: the header's version is 6 or 7."""
    return len(head) >= 308 and any(int.from_bytes(head[304:308], order) in (6, 7) for order in ("little", "big"))


def read_headers(path: Path) -> dict[str, Any]:
    """The headers that are set, and `dtype`. ObsPy's own trace would round the sampling interval."""
    size_bytes = path.stat().st_size
    if size_bytes < _HEADER_BYTES:
        raise RecordError("file is cut short")
    with path.open("rb") as file:
        floats, integers, strings, _ = arrayio.read_sac(file, headonly=True)
        headers: dict[str, Any] = {"dtype": floats.dtype}
        # The shortest decimal that fits a float32 is what its writer meant.
        headers |= {name: float(str(floats[slot])) for name, slot in _FLOAT_SLOTS.items() if floats[slot] != _UNSET}
        headers |= {
            name: value for name, value in zip(layout.INTHDRS, integers.tolist(), strict=True) if value != _UNSET
        }
        end_bytes = _HEADER_BYTES + 4 * max(headers.get("npts", 0), 0)
        if size_bytes < end_bytes:
            raise RecordError("file is cut short")
        if headers["nvhdr"] == 7 and size_bytes >= end_bytes + 8 * len(_FOOTER):
            file.seek(end_bytes)
            exact = np.fromfile(file, np.dtype("f8").newbyteorder(floats.dtype.byteorder), len(_FOOTER)).tolist()
            headers |= {name: value for name, value in zip(_FOOTER, exact, strict=True) if value != _UNSET}
    texts = dict(zip(layout.STRHDRS, strings.tolist(), strict=True))
    texts["kevnm"] += texts.pop("kevnm2").replace(b"-12345", b"")
    for name, raw in texts.items():
        text = raw.split(b"\0")[0].decode(errors="replace").strip()
        if text and not text.startswith("-12345"):
            headers[name] = text
    return {name: value for name, value in headers.items() if not isinstance(value, float) or math.isfinite(value)}


def headers_if_sac(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            return read_headers(path) if is_sac(file.read(_HEADER_BYTES)) else {}
    except Exception:  # the survey's reader will report it
        return {}


def plain_headers(stats: Mapping[str, Any]) -> dict[str, Any]:
    """ObsPy's own dictionary of headers, in the form of `read_headers`."""
    return {name: _plain(name, value) for name, value in stats.items()}


def _plain(name: str, value: Any) -> Any:
    if name in _FLOAT_SLOTS:
        return float(str(value))
    if isinstance(value, str):
        return value.strip()
    return value.item() if isinstance(value, np.generic) else value


def read_channel(path: Path, name: str, settings: DataSettings) -> Channel:
    headers = read_headers(path)
    channel = channel_of(headers, name, settings)
    channel.read = _Samples(path, headers["dtype"], headers["npts"], channel.start_s, channel.rate_hz)
    return channel


def channel_of(headers: Mapping[str, Any], name: str, settings: DataSettings) -> Channel:
    """The source's depth is as the header has it, in km or m."""
    if headers.get("leven") == 0 or headers.get("iftype", 1) != 1:
        raise RecordError("not an evenly sampled seismogram")
    if headers.get("delta", 0) <= 0 or headers.get("npts", 0) <= 0:
        raise RecordError("file has no samples")
    reference_s, rate_hz = _reference_s(headers), 1 / headers["delta"]
    if abs(rate_hz - round(rate_hz)) < 2e-7 * rate_hz:  # within float32's precision
        rate_hz = float(round(rate_hz))
    start_s = reference_s + headers.get("b", 0.0)
    channel = Channel(
        name,
        network=headers.get("knetwk", ""),
        station=headers.get("kstnm", ""),
        location=headers.get("khole", ""),
        code=headers.get("kcmpnm", ""),
        component=_component(headers),
        start_s=start_s,
        end_s=start_s + headers["npts"] / rate_hz,
        rate_hz=rate_hz,
        event=headers.get("kevnm", ""),
        origin_s=reference_s + headers.get("o", 0.0 if headers.get("iztype") == layout.ENUM_VALS["io"] else math.nan),
        p_pick_s=reference_s + headers.get(pick_header(headers, "P", settings.p_header, settings.s_header), math.nan),
        s_pick_s=reference_s + headers.get(pick_header(headers, "S", settings.s_header, settings.p_header), math.nan),
    )
    if headers.keys() >= {"evla", "evlo", "evdp"}:
        channel.source = Position(headers["evla"], headers["evlo"], headers["evdp"])
    if headers.keys() >= {"stla", "stlo"}:
        ground = Position(headers["stla"], headers["stlo"], -headers.get("stel", 0.0) / 1000)
        channel.site = ground.buried(headers.get("stdp", 0.0))
    return channel


def _reference_s(headers: Mapping[str, Any]) -> float:
    year, day, hour, minute, second, millisecond = (headers.get(name, 0) for name in _CLOCK)
    try:
        start = datetime(year + 1900 if 0 < year < 100 else year, 1, 1, tzinfo=UTC)
        return (start + timedelta(day - 1, second, 0, millisecond, minute, hour)).timestamp()
    except (ValueError, OverflowError):  # no date: times within the file still hold
        return 0.0


def _component(headers: Mapping[str, Any]) -> str:
    code = headers.get("kcmpnm", "").upper()
    if component_of(code) or not_seismic(code):
        return component_of(code)
    if abs(headers.get("cmpinc", 0) - 90) > 45:
        return "Z"
    return "E" if 45 <= headers.get("cmpaz", 0) % 180 < 135 else "N"


def pick_header(headers: Mapping[str, Any], phase: str, chosen: str, other: str) -> str:
    """The header with a phase's pick, or "". `chosen` is the study's setting, and `other` the other phase's."""
    if chosen != "auto":
        return chosen if chosen in headers else ""
    free = [name for name in PICK_HEADERS if name in headers and name != other]
    if labelled := [name for name in free if phase_of(headers.get(f"k{name}", "")) == phase]:
        return min(labelled, key=headers.__getitem__)
    usual = "a" if phase == "P" else "t0"
    return usual if usual in free and re.fullmatch(r"A?|T\d|PICK", headers.get(f"k{usual}", "").upper()) else ""


@dataclass(frozen=True, slots=True)
class _Samples:
    path: Path
    dtype: np.dtype
    count: int
    start_s: float
    rate_hz: float

    def __call__(self, from_s: float, to_s: float) -> Segment:
        first = min(max(math.floor((from_s - self.start_s) * self.rate_hz), 0), self.count)
        end = min(max(math.ceil((to_s - self.start_s) * self.rate_hz), first), self.count)
        samples = np.fromfile(self.path, self.dtype, end - first, offset=_HEADER_BYTES + 4 * first)
        with np.errstate(invalid="ignore"):
            return Segment(self.start_s + first / self.rate_hz, self.rate_hz, samples.astype(float))


def write_channel(path: Path, channel: Channel, segment: Segment) -> None:
    """A geographic channel, with its origin as the reference time."""
    from obspy import UTCDateTime
    from obspy.io.sac import SACTrace

    assert channel.source and channel.site
    trace = SACTrace(data=segment.samples.astype(np.float32), delta=1 / segment.rate_hz, lcalda=False)
    trace.reftime = UTCDateTime(channel.origin_s)
    trace.o, trace.b = 0.0, segment.start_s - channel.origin_s
    trace.a, trace.ka = channel.p_pick_s - channel.origin_s, "P"
    trace.t0, trace.kt0 = channel.s_pick_s - channel.origin_s, "S"
    trace.evla, trace.evlo, trace.evdp = channel.source[:3]
    trace.stla, trace.stlo, trace.stel = *channel.site[:2], -1000 * channel.site.depth_km
    trace.knetwk, trace.kcmpnm = channel.network, channel.code
    trace.kstnm = channel.station.encode("ascii", "replace").decode()[:8]
    trace.kevnm = channel.event.encode("ascii", "replace").decode()[:16]
    with path.open("wb") as file:
        trace.write(file)
