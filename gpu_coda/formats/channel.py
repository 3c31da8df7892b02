"""Traces as readers find them. Times are POSIX seconds."""

import math
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

from gpu_coda.common.arrays import Array

_COMPONENT_OF_WORD = {
    **dict.fromkeys(("VERT", "UP", "UD", "U-D"), "Z"),
    **dict.fromkeys(("NORTH", "NS", "N-S"), "N"),
    **dict.fromkeys(("EAST", "EW", "E-W"), "E"),
}
_COMPONENT_OF_LETTER = {
    **dict.fromkeys("ZUV3", "Z"),
    **dict.fromkeys("N1RY", "N"),
    **dict.fromkeys("E2TX", "E"),
}


class Position(NamedTuple):
    """Latitude and longitude, or x and y in km if `local`."""

    first: float
    second: float
    depth_km: float
    local: bool = False
    buried_km: float = 0.0
    """How far a sensor lies below the ground. `depth_km` includes it."""

    @property
    def coordinates(self) -> tuple[float, float, float]:
        return self.first, self.second, self.depth_km

    def buried(self, depth_m: float) -> "Position":
        """The position of a sensor this far below a point on the ground."""
        return self._replace(depth_km=self.depth_km + depth_m / 1000, buried_km=depth_m / 1000)


class Segment(NamedTuple):
    """Evenly spaced samples, with NaN in gaps."""

    start_s: float
    rate_hz: float
    samples: Array


@dataclass(slots=True)
class Channel:
    """One component of one event at one station. Samples stay on disk until `read(from_s, to_s)`."""

    file: str
    problem: str = ""
    network: str = ""
    station: str = ""
    location: str = ""
    code: str = ""
    component: str = "Z"
    start_s: float = math.nan
    end_s: float = math.nan
    rate_hz: float = math.nan
    read: Callable[[float, float], Segment] | None = None
    correct: Callable[[Segment], Array] | None = None
    """Removes the instrument's response from samples without gaps."""
    event: str = ""
    event_known: bool = False
    """The name comes from a catalogue or a shot gather, so it tells events apart."""
    shot: bool = False
    """Times count from the shot, not from 1970."""
    source: Position | None = None
    site: Position | None = None
    origin_s: float = math.nan
    p_pick_s: float = math.nan
    s_pick_s: float = math.nan

    @property
    def moment_s(self) -> float:
        """The best time by which to tell events apart."""
        return first_known([self.origin_s, self.p_pick_s, self.s_pick_s, self.start_s])


def first_known(times_s: Iterable[float]) -> float:
    """The first that is not NaN, or else NaN."""
    return next((time_s for time_s in times_s if not math.isnan(time_s)), math.nan)


def not_seismic(code: str) -> bool:
    """A SEED code of pressure, temperature, tilt, rotation, mass position or the like."""
    return len(code) == 3 and code[1] in "ADIJKMO" and code[0] in "FGDCESHBMLVURPTQ"


def component_of(code: str) -> str:
    """Z, N or E from a channel code such as HHZ or BH1. The other horizontals stand in for N and E."""
    code = code.upper()
    if not_seismic(code):
        return ""
    for word, component in _COMPONENT_OF_WORD.items():
        if code.startswith(word):
            return component
    return _COMPONENT_OF_LETTER.get(code[-1:], "")


def phase_of(label: str) -> str:
    """P or S from a label such as Pg, IPU0 or ES. Later phases, such as PmP, are neither."""
    found = re.fullmatch(r"[IE]?([PS])[GNB1*]?([ _-]?(PICK|[UDC+-]? ?[0-4]?))", label.upper())
    return found[1] if found else ""
