"""Writing moment magnitudes as QuakeML."""

import io
import math
import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from gpu_coda.common.arrays import digest


class Sized(NamedTuple):
    name: str
    origin_s: float
    position: Sequence[float] | None
    """Latitude, longitude and depth in km."""
    mw: float
    mw_error: float


def quakeml_of(events: Iterable[Sized]) -> bytes:
    """An origin needs a time and degrees, so an event without those has only its magnitude."""
    from obspy import UTCDateTime
    from obspy.core import event as quakeml

    catalogue = quakeml.Catalog(resource_id="smi:local/gpu-coda")
    for name, origin_s, position, mw, mw_error in events:
        stem = f"smi:local/gpu-coda/{digest(str(name))[:12]}"  # the same in every later file
        event = quakeml.Event(resource_id=f"{stem}/event/{re.sub(r'[^A-Za-z0-9_.-]', '_', name)}")
        event.event_descriptions = [quakeml.EventDescription("".join(filter(str.isprintable, name)), "earthquake name")]
        if position and math.isfinite(origin_s + sum(position)):
            place = {"latitude": position[0], "longitude": position[1], "depth": 1000 * position[2]}
            event.origins = [quakeml.Origin(resource_id=f"{stem}/origin", time=UTCDateTime(origin_s), **place)]
            event.preferred_origin_id = f"{stem}/origin"
        size = {"mag": round(mw, 3), "mag_errors": {"uncertainty": round(mw_error, 3)}, "magnitude_type": "Mw"}
        event.magnitudes = [quakeml.Magnitude(resource_id=f"{stem}/mw", origin_id=event.preferred_origin_id, **size)]
        event.preferred_magnitude_id = f"{stem}/mw"
        catalogue.append(event)
    content = io.BytesIO()
    catalogue.write(content, "QUAKEML")
    return content.getvalue()
