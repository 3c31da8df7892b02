"""Positions in words, with no more digits than they deserve."""

import math

from gpu_coda.earth.frame import near_longitude

KM_PER_DEGREE = 111.2


def decimals_for(step: float) -> int:
    """Enough to place something to a fifth of the step."""
    return max(math.ceil(-math.log10(step / 5) - 1e-9), 0)


def fixed(value: float, decimals: int) -> str:
    return f"{round(value, decimals) + 0.0:.{decimals}f}".replace("-", "−")


def latitude_text(degrees: float, decimals: int) -> str:
    return _with_side(degrees, decimals, "SN")


def longitude_text(degrees: float, decimals: int) -> str:
    return _with_side(float(near_longitude(degrees, 0)), decimals, "WE")


def _with_side(degrees: float, decimals: int, sides: str) -> str:
    size = round(abs(degrees), decimals)
    return f"{size:.{decimals}f}°{'' if size in (0, 180) else sides[int(degrees > 0)]}"
