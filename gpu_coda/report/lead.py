"""What the report opens with: the best-supported image, and what it shows in words."""

from typing import NamedTuple

import numpy as np

from gpu_coda.methods.wording import figures
from gpu_coda.report.contents import Contents
from gpu_coda.report.layer import Layer
from gpu_coda.report.shown import Shown
from gpu_coda.report.view import DOWN, Block, View

_COMPASS = ("north", "north-east", "east", "south-east", "south", "south-west", "west", "north-west")
_CLEARLY_MORE = 1.1


class Anomaly(NamedTuple):
    block: Block
    value: float
    reference: float
    at_the_edge: bool


def surest(shown: list[Shown]) -> list[Shown]:
    """Each quantity of the image and band whose verdict is the surest, or of the first if none has a verdict."""
    judged = {one: (one.support.structure_p_value, -one.support.held_out_gain) for one in shown if one.support}
    best = min(judged, key=judged.__getitem__) if judged else shown[0]
    return [one for one in shown if one.kind is best.kind and one.band == best.band]


def best_supported(shown: list[Shown]) -> list[Shown]:
    """The surest, if its verdict holds."""
    return [one for one in surest(shown) if one.holds]


def focus(view: View, shown: Shown) -> Block:
    """Where to cut it: at the block that the page names, or if it is not supported at an anomaly near the network."""
    return strongest_anomaly(shown).block if shown.holds else view.through(Layer.of(shown))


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
    """The strongest anomaly, and whether blocks that are less sure outdo it."""
    anomaly = strongest_anomaly(shown)
    view = contents.view_of(shown)
    quantity = shown.quantity
    if (quantity.positive or quantity.logarithmic) and min(anomaly.value, anomaly.reference) > 0:
        usual = "the usual value at that depth" if np.ndim(shown.reference) else "the average"
        contrast = f"{figures(anomaly.value / anomaly.reference, _digits(anomaly))} times {usual}"
    else:
        contrast = f"{figures(anomaly.value)}, against an average of {figures(anomaly.reference)}"
    side = "highest" if anomaly.value > anomaly.reference else "lowest"
    subject = shown.subject
    place = f"{_from_the_nearest_station(view, anomaly.block)} ({view.place_text(anomaly.block)})"
    departures = shown.departures() * np.sign(anomaly.value - anomaly.reference)
    outdone = np.nanmax(departures) > _CLEARLY_MORE * departures[anomaly.block[::-1]]
    caveat = " Some blocks that are less sure go further." if outdone else ""
    return f"{subject[0].upper()}{subject[1:]} is {side} {place}: {contrast}.{caveat}"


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
