"""SAC pole-zero files: with the comment headers of rdseed, EarthScope, ObsPy or the NEIC, or bare.

ObsPy reads only one response from such a file, and none of its header.
"""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from obspy import UTCDateTime

from gpu_coda.common.omissions import leave_out
from gpu_coda.common.text import read_text
from gpu_coda.formats.channel import Position
from gpu_coda.formats.channel_problems import RESPONSE_LACKS_POLES, UNUSABLE_RESPONSE
from gpu_coda.formats.instrument_responses import PoleZeroResponse, RefusedResponse, Response
from gpu_coda.formats.listings import Epoch, Sensor, Station
from gpu_coda.formats.motion_units import is_stated

NAME_PREFIX = re.compile(r"SAC_?PZs?[._]", re.IGNORECASE)

_SIGNATURE = re.compile(r"^\s*((ZEROS|POLES)\s+\d+\s*$|\*\s*(INPUT UNIT|NETWORK\s*\(KNETWK\)))", re.I | re.M)
_KEYWORDS = ("ZEROS", "POLES", "CONSTANT")
_CODES = ("NETWORK", "STATION", "LOCATION", "CHANNEL")
_SYNONYMS = {
    "COMPONENT": "CHANNEL",
    "EFFECTIVE": "START",
    "ENDDATE": "END",
    "LAT-SEED": "LATITUDE",
    "LONG-SEED": "LONGITUDE",
    "ELEV-SEED": "ELEVATION",
}
_FIELDS = (
    *_CODES,
    *_SYNONYMS,
    *("START", "END", "LATITUDE", "LONGITUDE", "ELEVATION", "DEPTH", "DIP (SEED)", "DIP", "AZIMUTH"),
    *("INPUT UNIT", "OUTPUT UNIT", "SENSITIVITY"),
)
_FIELD_NAMES = "|".join(map(re.escape, _FIELDS))
# The NEIC's fields have no colon, and are told from remarks by their capitals.
_FIELD = re.compile(
    rf"[*#] ?(?:((?i:{_FIELD_NAMES}))(?i:S| TIME| DATE)? ?(?:\(\w+\))? ?:|({_FIELD_NAMES}) (?!.*\w :))(.*)"
)
_NAME_ENDING = re.compile(r"([._](SAC_?)?PA?Zs?)?(\.txt)?$", re.IGNORECASE)
_NAME_TIME = re.compile(r"_(\d{4})\.(\d{3})\.(\d\d)\.(\d\d)\.(\d\d)(?:\.\d+)?")  # rdseed's
_AROUND_UNITS = re.compile(r"^[^ (]*|counts?\s*/|(@| at ).*", re.IGNORECASE)  # as in "8e8 counts/(m/s) at 1 Hz"
_MOST_ROOTS = 1000


@dataclass
class _Block:
    """The lines of one channel in one epoch."""

    line: int
    header: dict[str, str] = field(default_factory=dict)
    sections: dict[str, list[list[str]]] = field(default_factory=dict)
    """By keyword: the words that follow it, and those of each line under it."""

    def number(self, name: str) -> float:
        """The first word of a field. NaN if that is no number."""
        try:
            return _number(self.header.get(name, "").replace("(", " ").split()[0])
        except (IndexError, ValueError):
            return math.nan


def is_pole_zero(head: str) -> bool:
    """From a file's first lines."""
    return bool(_SIGNATURE.search(head))


def read_pole_zeros(path: Path) -> list[Station]:
    """Read every response of a file, and name those that cannot be used.

    Parameters
    ----------
    path
        A file named in data.stations. Its name gives the codes and the epoch, unless a header does.

    Returns
    -------
    A station of one sensor for each response, the latest last. Only the sensor has a position, if any.
    """
    stations = []
    blocks = list(_blocks(read_text(path)))
    for block in blocks:
        # A name can stand for only one response.
        header = (_named(path.name) if len(blocks) == 1 else {}) | block.header
        network, station, location, code = (header.get(name, "").strip("?") for name in _CODES)
        where = f"line {block.line}"
        if not (station and code):
            what = "pole-zero response with no codes in a header or in a name such as NET.STA.LOC.CHA.pz"
            leave_out(path, what, [where])
            continue
        try:
            epoch = Epoch(_time_s(header.get("START"), -math.inf), _time_s(header.get("END"), math.inf))
        except (TypeError, ValueError):
            leave_out(path, "pole-zero response whose START or END is not a time such as 2020-12-31T23:59:59", [where])
            continue
        sensor = Sensor(location, code, _position(block), *_angles_degrees(block), epoch, _response(block))
        stations.append(Station(f"{network}.{station}.{location}", None, [sensor], epoch))
    return sorted(stations, key=lambda station: station.epoch.start_s)


def _blocks(text: str) -> Iterator[_Block]:
    block = _Block(1)
    rows: list[list[str]] = []
    for number, line in enumerate(text.split("\n"), 1):
        words = line.lstrip("\ufeff").split()
        if not words:
            continue
        if found := _FIELD.fullmatch(" ".join(words)):
            name = (found[1] or found[2]).upper()
            name = _SYNONYMS.get(name, name)
            if block.sections:
                yield block
                block = _Block(number)
            block.header[name] = found[3].strip()
        elif (keyword := words[0].upper()) in _KEYWORDS:
            if keyword in block.sections:
                yield block
                block = _Block(number)
            rows = block.sections[keyword] = [words[1:]]
        elif not words[0].startswith(("*", "#")):
            rows.append(words)
    yield block


def _named(name: str) -> dict[str, str]:
    """The fields that a name such as SAC_PZs_NET_STA_CHA_LOC or NET.STA.LOC.CHA.pz gives."""
    times = ["{}-{}T{}:{}:{}".format(*parts) for parts in _NAME_TIME.findall(name)]
    name = _NAME_ENDING.sub("", _NAME_TIME.sub("", name), count=1)
    if prefix := NAME_PREFIX.match(name):
        name = name[prefix.end() :]
    match re.split("[._]", name.rstrip("_-")):
        case [network, station, location, code] if len(location) <= 2:
            codes = network, station, location, code
        case [network, station, code, location] if len(location) <= 2:
            codes = network, station, location, code
        case [network, station, code] if len(network) <= 2:
            codes = network, station, "", code
        case [station, code]:
            codes = "", station, "", code
        case _:
            return {}
    return dict(zip(_CODES, codes, strict=True)) | dict(zip(("START", "END"), times, strict=False))


def _time_s(text: str | None, open_end_s: float) -> float:
    if not is_stated(text) or str(text).lower().startswith("no end"):
        return open_end_s
    if not re.match(r"\d{4}", str(text)):  # day and month could be either way round
        raise ValueError(text)
    # rdseed ends a day at 24:60:60, which no calendar takes.
    return UTCDateTime(re.sub(r"T(24:\d\d|23:60):\d\d$|T23:59:60$", "T23:59:59", str(text))).timestamp


def _position(block: _Block) -> Position | None:
    """The elevation is the sensor's own."""
    latitude, longitude = block.number("LATITUDE"), block.number("LONGITUDE")
    if math.isnan(latitude + longitude) or latitude == longitude == 0:
        return None
    depth_m = block.number("DEPTH")
    return Position(
        latitude, longitude, -block.number("ELEVATION") / 1000, buried_km=depth_m / 1000 if depth_m > 0 else 0
    )


def _angles_degrees(block: _Block) -> tuple[float, float]:
    """A plain DIP counts from the vertical for some writers and from the horizontal for others, so it is left."""
    return block.number("DIP (SEED)"), block.number("AZIMUTH")


def _response(block: _Block) -> Response:
    try:
        ((constant,),) = block.sections["CONSTANT"]
        zeros, zero_count = _roots(block.sections.get("ZEROS", [["0"]]))
        poles, pole_count = _roots(block.sections.get("POLES", [["0"]]))
        gain = _number(constant)
    except (KeyError, ValueError):
        return RefusedResponse(UNUSABLE_RESPONSE)
    if len(poles) < pole_count:  # SAC would put them at the origin, where no sensor has one
        return RefusedResponse(RESPONSE_LACKS_POLES)
    units = block.header.get("INPUT UNIT", "")
    sensitivity_units = _AROUND_UNITS.sub("", block.header.get("SENSITIVITY", ""))
    checked = is_stated(sensitivity_units) and block.number("SENSITIVITY")
    return PoleZeroResponse(
        units if is_stated(units) else "m",
        gain,
        zeros + (0j,) * (zero_count - len(zeros)),
        poles,
        sensitivity=checked or math.nan,
        sensitivity_units=sensitivity_units,
        output_units=block.header.get("OUTPUT UNIT"),
    )


def _roots(rows: list[list[str]]) -> tuple[tuple[complex, ...], int]:
    """Those that are listed, and how many there are said to be."""
    (count,), *listed = rows
    if not len(listed) <= int(count) <= _MOST_ROOTS:
        raise ValueError(count)
    return tuple(complex(_number(real), _number(imaginary)) for real, imaginary in listed), int(count)


def _number(word: str) -> float:
    """Fortran writes an exponent with D."""
    return float(word.upper().replace("D", "E").replace("\u2212", "-"))
