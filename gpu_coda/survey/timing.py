"""Each record's origin and travel times: from its headers where they are set, else from the velocity model."""

import math
from typing import NamedTuple

import numpy as np

from gpu_coda.common.arrays import Array
from gpu_coda.earth.frame import Frame
from gpu_coda.earth.velocity import Velocity
from gpu_coda.formats.channel import Position, first_known
from gpu_coda.survey.record import Record

# The limits of a picked time over the model's.
_LEAST_RATIO = 0.35
_MOST_RATIO = 4.0


class PathEnds(NamedTuple):
    """Each is (records, 3): latitude, longitude and depth in km, or x, y and depth in km in a local frame."""

    sources: Array
    stations: Array


class PickedTimes(NamedTuple):
    """In POSIX seconds, or from the shot. NaN where unknown."""

    origin_s: float
    p_pick_s: float
    s_pick_s: float


def positions(records: list[Record]) -> PathEnds:
    """The records' sources and stations as the survey gives them, with NaN where one is unknown."""
    sources = _coordinates([record.lead.source for record in records])
    stations = _coordinates([record.lead.site for record in records])
    return PathEnds(sources, stations)


def _coordinates(places: list[Position | None]) -> Array:
    unknown = (math.nan, math.nan, math.nan)
    rows = [place.coordinates if place else unknown for place in places]
    return np.reshape(rows, (-1, 3))


def sensor_depths_km(records: list[Record]) -> Array:
    """How far each record's sensor lies below the ground."""
    return np.array([record.lead.site.buried_km if record.lead.site else 0.0 for record in records])


def is_local(records: list[Record]) -> bool:
    """Whether the usable records have positions in km, and not in degrees."""
    return any(record.lead.site.local for record in records if record.lead.site and not record.problem)


def frame_around(records: list[Record]) -> Frame | None:
    """The projection centred on records without a problem. None in a local frame."""
    return None if is_local(records) else Frame.around(np.concatenate(positions(records)))


def in_km(points: Array, frame: Frame | None) -> Array:
    """Project a survey's positions.

    Parameters
    ----------
    points
        (points, 3), as in `PathEnds`.
    frame
        The projection, or None if the points are in a local frame already.

    Returns
    -------
    (points, 3): east, north and depth in km.
    """
    return points if frame is None else frame.positions_km(points)


def picked_times_s(record: Record) -> PickedTimes:
    """Origin, P and S, each from the first component that has it."""
    return PickedTimes(
        origin_s=first_known(channel.origin_s for channel in record.channels),
        p_pick_s=first_known(channel.p_pick_s for channel in record.channels),
        s_pick_s=first_known(channel.s_pick_s for channel in record.channels),
    )


def set_distances(records: list[Record], frame: Frame | None) -> None:
    sources_km, stations_km = (in_km(ends, frame) for ends in positions(records))
    for record, distance_km in zip(records, np.linalg.norm(sources_km - stations_km, axis=1), strict=True):
        record.distance_km = float(distance_km)


def set_times(records: list[Record], frame: Frame | None, velocity: Velocity) -> None:
    """Fill in the distance, origin and travel times of every usable record, or give it a problem.

    Parameters
    ----------
    records
        Changed in place.
    frame
        The projection, or None in a local frame.
    velocity
        Supplies the times that were not picked, and checks those that were.
    """
    usable = [record for record in records if not record.problem]
    if not usable:
        return
    set_distances(usable, frame)
    sources_km, stations_km = (in_km(ends, frame) for ends in positions(usable))
    p_model_s = velocity.p_wave.times_s(sources_km, stations_km)
    s_model_s = velocity.s_wave.times_s(sources_km, stations_km)
    slack_s = 0.25 * float(np.median(p_model_s))  # a short path's time is mostly errors of location
    for record, p_s, s_s in zip(usable, p_model_s, s_model_s, strict=True):
        _time_record(record, max(float(p_s), 1e-9), max(float(s_s), 2e-9), slack_s)


def _time_record(record: Record, p_model_s: float, s_model_s: float, slack_s: float) -> None:
    picked = picked_times_s(record)
    origin_s = first_known([picked.origin_s, picked.p_pick_s - p_model_s, picked.s_pick_s - s_model_s])
    if math.isnan(origin_s):
        record.problem = "no origin time and no pick"
        return
    p_picked_s = picked.p_pick_s - origin_s
    s_picked_s = picked.s_pick_s - origin_s
    p_s = first_known([p_picked_s, s_picked_s * p_model_s / s_model_s, p_model_s])
    s_s = first_known([s_picked_s, p_s * s_model_s / p_model_s])
    record.origin_s = origin_s
    record.p_travel_s = p_s
    record.s_travel_s = s_s
    record.pace = _pace(picked, record.lead.origin_assumed, p_model_s, s_model_s)
    plausible = _plausible(p_s, p_model_s, slack_s) and _plausible(s_s, s_model_s, slack_s)
    if not plausible or p_s < -1e-6 or s_s < p_s - 1e-6:
        record.problem = "picks imply an impossible speed"


def _pace(picked: PickedTimes, origin_assumed: bool, p_model_s: float, s_model_s: float) -> float:
    origin_s = math.nan if origin_assumed else picked.origin_s
    lag = (picked.s_pick_s - picked.p_pick_s) / max(s_model_s - p_model_s, 1e-9)
    return first_known([(picked.s_pick_s - origin_s) / s_model_s, lag, (picked.p_pick_s - origin_s) / p_model_s])


def _plausible(time_s: float, model_s: float, slack_s: float) -> bool:
    return _LEAST_RATIO * model_s - slack_s <= time_s <= _MOST_RATIO * model_s + slack_s
