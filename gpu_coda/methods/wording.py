"""Numbers and lists in the sentences and tables that methods give the report."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from gpu_coda.common.arrays import Array
from gpu_coda.methods.canvas import Canvas


def figures(value: Array | float, count: int = 2) -> str:
    """To so many significant figures, and never with an exponent."""
    return np.format_float_positional(float(value), count, fractional=False, trim="-").replace("-", "−")


def listed(items: Iterable[object]) -> str:
    """Such as "a, b and c"."""
    *others, last = map(str, items)
    return f"{', '.join(others)} and {last}" if others else last


def span(values: ArrayLike, count: int = 2) -> str:
    """Such as "3 to 14", or one number if they are all alike."""
    return " to ".join(dict.fromkeys(figures(end(values), count) for end in (np.nanmin, np.nanmax)))


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def less_or_more(reduction: float) -> str:
    """Such as "40% less", or for a negative reduction "85% more"."""
    return f"{abs(reduction):.0%} {'more' if reduction < 0 else 'less'}"


def with_factor(value: float, log_error: float) -> str:
    """A value and the factor that is one standard deviation of it. Empty for NaN."""
    return f"{figures(value, 3 if value >= 100 else 2)} ×/÷ {np.exp(log_error):.2f}" if np.isfinite(value) else ""


def records_used(canvas: Canvas, measurement: str) -> str:
    """Such as "134 records at 4-8 Hz and 130 at 8-16 Hz"."""
    bands = [band for band in canvas.measurements.bands if band.label in canvas.bands]
    counts = [len(band.usable(measurement)) for band in bands]
    texts = [counted(counts[0], "record"), *(f"{count:,}" for count in counts[1:])]
    return listed(f"{text} at {band.label}" for text, band in zip(texts, bands, strict=True))
