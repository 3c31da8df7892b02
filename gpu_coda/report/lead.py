"""What the report opens with: the best-supported image, and what it shows in words."""

from typing import NamedTuple

import numpy as np

from gpu_coda.report.contents import Contents
from gpu_coda.report.places import figures
from gpu_coda.report.shown import Shown
from gpu_coda.report.view import DOWN, Block, View

_COMPASS = ("north", "north-east", "east", "south-east", "south", "south-west", "west", "north-west")


class Anomaly(NamedTuple):
    block: Block
    value: float
    reference: float
    at_the_edge: bool


def best_supported(shown: list[Shown]) -> list[Shown]:
    """Each quantity of the image and band whose verdict is the surest. None if no verdict holds."""
    holding = {one: one.support for one in shown if one.support and one.support.holds}
    if not holding:
        return []
    best = min(holding, key=lambda one: (holding[one].structure_p_value, -holding[one].held_out_gain))
    return [one for one in shown if one.kind is best.kind and one.band == best.band]


def strongest_anomaly(shown: Shown) -> Anomaly:
    """The largest departure from the reference, among the significant blocks, or else the trusted ones."""
    sizes = np.abs(shown.departures())
    for blocks in (shown.significant, shown.trusted):
        if blocks is not None and blocks.any():
            sizes = sizes * blocks
            break
    down, north, east = map(int, np.unravel_index(np.nanargmax(sizes), sizes.shape))
    levels, rows, columns = sizes.shape
    return Anomaly(
        block=(east, north, down),
        value=float(shown.values[down, north, east]),
        reference=float(np.broadcast_to(shown.reference, levels)[down]),
        at_the_edge=down == levels - 1 > 0 or north in (0, rows - 1) or east in (0, columns - 1),
    )


def in_words(contents: Contents, shown: Shown) -> str:
    """One sentence on the strongest anomaly."""
    anomaly = strongest_anomaly(shown)
    view = contents.view_of(shown)
    quantity = shown.quantity
    if (quantity.positive or quantity.logarithmic) and min(anomaly.value, anomaly.reference) > 0:
        usual = "the usual value at that depth" if np.ndim(shown.reference) else "the average"
        contrast = f"{figures(anomaly.value / anomaly.reference, _digits(anomaly))} times {usual}"
    else:
        contrast = f"{figures(anomaly.value)}, against an average of {figures(anomaly.reference)}"
    side = "highest" if anomaly.value > anomaly.reference else "lowest"
    subject = quantity.title or quantity.long_name.removesuffix(" over its mean")
    edge = " That is at the grid's edge, where structure outside it is also drawn." if anomaly.at_the_edge else ""
    place = f"{_from_the_nearest_station(view, anomaly.block)} ({view.place_text(anomaly.block)})"
    return f"{subject[0].upper()}{subject[1:]} is {side} {place}: {contrast}.{edge}"


def against_its_reference(anomaly: Anomaly) -> str:
    return f"{figures(anomaly.value, _digits(anomaly))} against {figures(anomaly.reference, _digits(anomaly))}"


def _digits(anomaly: Anomaly) -> int:
    return 2 if abs(anomaly.value - anomaly.reference) > 0.3 * abs(anomaly.reference) else 3


def _from_the_nearest_station(view: View, block: Block) -> str:
    offsets_km = (view.centre_km(block) - view.stations_km)[:, :DOWN]
    nearest = int(np.linalg.norm(offsets_km, axis=1).argmin())
    name, distance_km = view.station_names[nearest], np.linalg.norm(offsets_km[nearest])
    if distance_km < view.block_km[:DOWN].max():
        return f"under station {name}"
    unit, per_km = view.unit
    direction = _COMPASS[round(np.arctan2(*offsets_km[nearest]) / (np.pi / 4)) % 8]
    return f"{figures(distance_km * per_km)} {unit} {direction} of station {name}"
