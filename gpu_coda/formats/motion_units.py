"""Units of ground motion, however they are spelt."""

import re
import unicodedata
from typing import NamedTuple

import numpy as np

from gpu_coda.common.arrays import Array

# Files are often all in capitals, so M is milli and never mega.
_PREFIXES = {
    "": 1.0,
    **dict.fromkeys(("k", "kilo"), 1e3),
    **dict.fromkeys(("d", "deci"), 1e-1),
    **dict.fromkeys(("c", "centi"), 1e-2),
    **dict.fromkeys(("m", "milli"), 1e-3),
    **dict.fromkeys(("u", "μ", "mu", "micro"), 1e-6),
    **dict.fromkeys(("n", "nano"), 1e-9),
    **dict.fromkeys(("p", "pico"), 1e-12),
}
_METRES = ("m", "meter", "meters", "metre", "metres")
_LENGTHS_M = {
    **{prefix + metre: factor for prefix, factor in _PREFIXES.items() for metre in _METRES},
    **dict.fromkeys(("micron", "microns"), 1e-6),
    **dict.fromkeys(("in", "inch", "inches"), 0.0254),
    **dict.fromkeys(("ft", "foot", "feet"), 0.3048),
}
_GRAVITY_M_S2 = 9.80665
_ACCELERATIONS_M_S2 = {
    prefix + name: _PREFIXES[prefix] * size
    for prefix in ("", "m", "milli", "u", "μ", "micro")
    for name, size in (("gal", 0.01), ("gals", 0.01), ("g", _GRAVITY_M_S2))
} | {"%g": _GRAVITY_M_S2 / 100}
# What may follow a length, once brackets, spaces and the signs of products and powers are gone.
_DERIVATIVES = {
    "": 0,
    **dict.fromkeys(("/s", "s-1", "ps"), 1),
    **dict.fromkeys(("/s2", "/s/s", "/ss", "s-2", "ps2"), 2),
}
_UNSTATED = ("", "none", "null", "unknown", "undefined", "n/a", "-", "--")


class Motion(NamedTuple):
    """A unit of displacement, velocity or acceleration."""

    length_m: float
    derivative: int
    """Of displacement, with respect to time."""

    def for_unit_velocity(self, frequencies_hz: Array) -> Array:
        """The complex amplitude, in this unit, of a ground velocity of 1 m/s."""
        return (2j * np.pi * frequencies_hz) ** (self.derivative - 1) / self.length_m


def motion_of(units: str) -> Motion | None:
    """None for other quantities, such as pressure, voltage, strain and rotation, and for what is not understood."""
    text = _plain(units)
    if text in _ACCELERATIONS_M_S2:
        return Motion(_ACCELERATIONS_M_S2[text], 2)
    for ending, derivative in _DERIVATIVES.items():
        if text.endswith(ending) and (length_m := _LENGTHS_M.get(text.removesuffix(ending))):
            return Motion(length_m, derivative)
    return None


def is_stated(units: str | None) -> bool:
    """Writers have several words for a unit that they do not know."""
    return _plain(units or "") not in _UNSTATED


def is_volts(units: str | None) -> bool:
    return _plain(units or "") in ("v", "volt", "volts")


def _plain(units: str) -> str:
    text = unicodedata.normalize("NFKC", units).lower().replace("\u2212", "-")
    text = re.sub(r" - [a-z].*", "", text)  # SEED's description, as in "M/S - Velocity in meters per second"
    text = re.sub(r"[\s_*^.·⋅()\[\]{}]", "", text)
    return re.sub(r"sec(ond)?s?", "s", text.replace("squared", "2")).replace("per", "/")
