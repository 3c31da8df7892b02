"""SAC files, versions 6 and 7, in either byte order."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np
from obspy import UTCDateTime
from obspy.io.sac import SACTrace, arrayio
from obspy.io.sac import header as layout
from obspy.io.sac.util import utcdatetime_to_sac_nztimes

from gpu_coda.common.errors import RecordError
from gpu_coda.formats.channel import Channel, Position, Segment, phase_of
from gpu_coda.formats.channel_codes import component_of, not_seismic
from gpu_coda.formats.channel_problems import CUT_SHORT, NO_SAMPLES, NOT_A_SEISMOGRAM
from gpu_coda.formats.data_settings import DataSettings
from gpu_coda.formats.listings import magnitude_of

PICK_HEADERS = ("a", *(f"t{number}" for number in range(10)))
HEADER_BYTES = 632

_UNSET = -12345
_FOOTER = ("delta", "b", "e", "o", *PICK_HEADERS, "f", "evlo", "evla", "stlo", "stla", "sb", "sdelta")
_USED = (*_FOOTER, "evdp", "stel", "stdp", "cmpinc", "cmpaz", "mag")
_UNITS = {"idisp": "nm", "ivel": "nm/s", "iacc": "nm/s**2"}
_MOTIONS = {layout.ENUM_VALS[name]: name for name in _UNITS}
_FLOAT_SLOTS = {name: layout.FLOATHDRS.index(name) for name in _USED if name in layout.FLOATHDRS}


def is_sac(head: bytes) -> bool:
    """From a file's first bytes: the header's version is 6 or 7."""
    return len(head) >= 308 and any(int.from_bytes(head[304:308], order) in (6, 7) for order in ("little", "big"))


def read_headers(path: Path) -> dict[str, Any]:
    """The headers that are set, and `dtype`. ObsPy's own trace would round the sampling interval."""
    size_bytes = path.stat().st_size
    if size_bytes < HEADER_BYTES:
        raise RecordError(CUT_SHORT)
    with path.open("rb") as file:
        floats, integers, strings, _ = arrayio.read_sac(file, headonly=True)
        headers: dict[str, Any] = {"dtype": floats.dtype}
        # The shortest decimal that fits a float32 is what its writer meant.
        headers |= {name: float(str(floats[slot])) for name, slot in _FLOAT_SLOTS.items() if floats[slot] != _UNSET}
        headers |= _those_set(layout.INTHDRS, integers.tolist())
        end_bytes = HEADER_BYTES + 4 * max(headers.get("npts", 0), 0)
        if size_bytes < end_bytes:
            raise RecordError(CUT_SHORT)
        if headers["nvhdr"] == 7 and size_bytes >= end_bytes + 8 * len(_FOOTER):
            file.seek(end_bytes)
            double = np.dtype("f8").newbyteorder(floats.dtype.byteorder)
            headers |= _those_set(_FOOTER, np.fromfile(file, double, len(_FOOTER)).tolist())
    headers |= _texts(strings.tolist())
    return {name: value for name, value in headers.items() if not isinstance(value, float) or math.isfinite(value)}


def _those_set(names: Sequence[str], values: Sequence[float]) -> dict[str, float]:
    return {name: value for name, value in zip(names, values, strict=True) if value != _UNSET}


def _texts(strings: Sequence[bytes]) -> dict[str, str]:
    fields = dict(zip(layout.STRHDRS, strings, strict=True))
    fields["kevnm"] += fields.pop("kevnm2").replace(b"-12345", b"")
    texts = {}
    for name, raw in fields.items():
        text = raw.split(b"\0")[0].decode(errors="replace").strip()
        if text and not text.startswith("-12345"):
            texts[name] = text
    return texts


def headers_if_sac(path: Path) -> dict[str, Any]:
    """Look at a file that may be anything.

    Parameters
    ----------
    path
        The file.

    Returns
    -------
    The headers that are set, by SAC's names in lower case. Empty unless the file is readable SAC.
    """
    try:
        with path.open("rb") as file:
            return read_headers(path) if is_sac(file.read(HEADER_BYTES)) else {}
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
    """The channel of a binary file, which tables call `name`. Its samples stay on disk."""
    headers = read_headers(path)
    channel = channel_of(headers, name, settings)
    channel.read = _Samples(path, headers["dtype"], headers["npts"], channel.start_s, channel.rate_hz)
    return channel


def channel_of(headers: Mapping[str, Any], name: str, settings: DataSettings) -> Channel:
    """The source's depth is as the header has it, in km or m."""
    if headers.get("leven") == 0 or headers.get("iftype", 1) != 1:
        raise RecordError(NOT_A_SEISMOGRAM)
    if headers.get("delta", 0) <= 0 or headers.get("npts", 0) <= 0:
        raise RecordError(NO_SAMPLES)
    rate_hz = 1 / headers["delta"]
    if abs(rate_hz - round(rate_hz)) < 2e-7 * rate_hz:  # within float32's precision
        rate_hz = float(round(rate_hz))
    reference_s = _reference_s(headers)
    start_s = reference_s + headers.get("b", 0.0)
    counts_from_origin = headers.get("iztype") == layout.ENUM_VALS["io"]
    p_header = pick_header(headers, "P", settings.p_header, settings.s_header)
    s_header = pick_header(headers, "S", settings.s_header, settings.p_header)
    code = headers.get("kcmpnm", "")
    inclination_degrees = headers.get("cmpinc", math.nan)
    channel = Channel(
        name,
        network=headers.get("knetwk", ""),
        station=headers.get("kstnm", ""),
        location=headers.get("khole", ""),
        code=code,
        component=component_of(code) or ("" if not_seismic(code) else "Z"),
        dip_degrees=inclination_degrees - 90 if 0 <= inclination_degrees <= 180 else math.nan,
        azimuth_degrees=headers.get("cmpaz", math.nan),
        instrument=_instrument(headers),
        start_s=start_s,
        end_s=start_s + headers["npts"] / rate_hz,
        rate_hz=rate_hz,
        event=headers.get("kevnm", ""),
        origin_s=reference_s + headers.get("o", 0.0 if counts_from_origin else math.nan),
        origin_assumed=counts_from_origin and "o" not in headers,
        magnitude=magnitude_of(headers.get("mag")),
        p_pick_s=reference_s + headers.get(p_header, math.nan),
        s_pick_s=reference_s + headers.get(s_header, math.nan),
    )
    if headers.keys() >= {"evla", "evlo", "evdp"}:
        channel.source = Position(headers["evla"], headers["evlo"], headers["evdp"])
    if headers.keys() >= {"stla", "stlo"}:
        ground = Position(headers["stla"], headers["stlo"], -headers.get("stel", 0.0) / 1000)
        channel.site = ground.buried(headers.get("stdp", 0.0))
    return channel


def _reference_s(headers: Mapping[str, Any]) -> float:
    year = headers.get("nzyear", 0)
    try:
        new_year = datetime(year + 1900 if 0 < year < 100 else year, 1, 1, tzinfo=UTC)
        since = timedelta(
            days=headers.get("nzjday", 0) - 1,
            hours=headers.get("nzhour", 0),
            minutes=headers.get("nzmin", 0),
            seconds=headers.get("nzsec", 0),
            milliseconds=headers.get("nzmsec", 0),
        )
        return (new_year + since).timestamp()
    except (ValueError, OverflowError):  # no date: times within the file still hold
        return 0.0


def _instrument(headers: Mapping[str, Any]) -> str:
    """Its name, and what it records if the header says."""
    return f"{headers.get('kinst', '')} {_MOTIONS.get(headers.get('idep', 0), '')}".strip()


def declared_units(channel: Channel) -> str:
    """What idep says that the samples are, by SAC's convention. Empty if it names no ground motion."""
    return _UNITS.get(channel.instrument.rpartition(" ")[2], "")


def pick_header(headers: Mapping[str, Any], phase: str, chosen: str, other: str) -> str:
    """Find the header that holds a phase's pick.

    Parameters
    ----------
    headers
        From `read_headers`.
    phase
        "P" or "S".
    chosen, other
        The study's setting for this phase, and for the other.

    Returns
    -------
    The header's name, or "" if there is no pick.
    """
    if chosen != "auto":
        return chosen if chosen in headers else ""
    free = [name for name in PICK_HEADERS if name in headers and name != other]
    if labelled := [name for name in free if phase_of(headers.get(f"k{name}", "")) == phase]:
        return min(labelled, key=headers.__getitem__)
    usual = "a" if phase == "P" else "t0"
    label = headers.get(f"k{usual}", "").upper()
    names_nothing_else = re.fullmatch(r"A?|T\d|PICK", label)
    return usual if usual in free and names_nothing_else else ""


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
        samples = np.fromfile(self.path, self.dtype, end - first, offset=HEADER_BYTES + 4 * first)
        with np.errstate(invalid="ignore"):
            return Segment(self.start_s + first / self.rate_hz, self.rate_hz, samples.astype(float))


def write_channel(path: Path, channel: Channel, segment: Segment) -> None:
    """Write one trace, with its origin as the reference time.

    Parameters
    ----------
    path
        The file to write.
    channel
        Names, geographic positions, and the origin and picks in POSIX seconds.
    segment
        The samples, on the same clock.
    """
    assert channel.source and channel.site
    reference, _ = utcdatetime_to_sac_nztimes(UTCDateTime(channel.origin_s))  # far quicker than setting `reftime`
    trace = SACTrace(data=segment.samples.astype(np.float32), delta=1 / segment.rate_hz, lcalda=False, **reference)
    trace.o = 0.0
    trace.b = segment.start_s - channel.origin_s
    trace.a = channel.p_pick_s - channel.origin_s
    trace.ka = "P"
    trace.t0 = channel.s_pick_s - channel.origin_s
    trace.kt0 = "S"
    trace.evla = channel.source.first
    trace.evlo = channel.source.second
    trace.evdp = channel.source.depth_km
    trace.stla = channel.site.first
    trace.stlo = channel.site.second
    trace.stel = -1000 * channel.site.depth_km
    trace.knetwk = channel.network
    trace.kcmpnm = channel.code
    trace.kstnm = channel.station.encode("ascii", "replace").decode()[:8]
    trace.kevnm = channel.event.encode("ascii", "replace").decode()[:16]
    with path.open("wb") as file:
        trace.write(file)
