"""Turning figures into files' contents, on every core."""

import base64
import io
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import matplotlib
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from gpu_coda.report.figures import Plate
from gpu_coda.report.report_settings import ReportSettings
from gpu_coda.report.style import rendered

_WIDEST_PIXELS = 1400


class Picture(NamedTuple):
    files: dict[str, bytes]
    """By the formats that the study asks for."""
    for_page: str
    """WebP in base 64."""
    size_pixels: tuple[int, int]


def picture_works(plates: Iterable[Plate], settings: ReportSettings) -> dict[str, Callable[[], Picture]]:
    """By the plates' names. Another process that does one draws in the style that this one has."""
    style = {str(key): matplotlib.rcParams[key] for key in matplotlib.rcParams if not key.startswith("backend")}
    return {plate.name: partial(_picture, plate.draw, settings, style) for plate in plates}


def _picture(draw: Callable[[], Figure], settings: ReportSettings, style: dict[Any, Any]) -> Picture:
    with matplotlib.rc_context(style):
        figure = draw()
        figure.set_dpi(settings.dots_per_inch)
        canvas = FigureCanvasAgg(figure)
        canvas.draw()  # savefig would draw twice
        figure.set_layout_engine("none")
        vector_kinds: list[str] = [kind for kind in settings.formats if kind != "png"]
        files = {kind: rendered(figure, kind, settings.dots_per_inch) for kind in vector_kinds}
    pixels = Image.frombuffer("RGBA", canvas.get_width_height(), canvas.buffer_rgba()).convert("RGB")
    if "png" in settings.formats:
        files["png"] = _encoded(pixels, "PNG", compress_level=3, dpi=(settings.dots_per_inch,) * 2)
    pixels.thumbnail((_WIDEST_PIXELS, 2 * _WIDEST_PIXELS))
    return Picture(files, base64.b64encode(_encoded(pixels, "WEBP", quality=80, method=2)).decode(), pixels.size)


def _encoded(pixels: Image.Image, kind: str, **options: Any) -> bytes:
    content = io.BytesIO()
    pixels.save(content, kind, **options)
    return content.getvalue()
