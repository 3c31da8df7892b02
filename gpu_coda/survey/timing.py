"""Each record's origin and travel times: from its headers where they are set, else from the velocity model."""

import math

import numpy as np

from gpu_coda.common.arrays import Array
from gpu_coda.earth.frame import Frame
from gpu_coda.earth.velocity import Velocity
from gpu_coda.survey.record import Record

_PLAUSIBLE = (0.35, 4.0)  # a picked time over the model's


def positions(records: list[Record]) -> tuple[Array, Array]:
    """Sources and stations, each (records, 3), as the survey gives them. NaN where one is unknown."""
    ends = [[(end or (math.nan,) * 3)[:3] for end in (record.lead.source, record.lead.site)] for record in records]
    sources, stations = np.reshape(ends, (-1, 2, 3)).transpose(1, 0, 2)
    return sources, stations


def sensor_depths_km(records: list[Record]) -> Array:
    """Below the ground."""
    return np.array([record.lead.site.buried_km if record.lead.site else 0.0 for record in records])


def is_local(records: list[Record]) -> bool:
    return any(record.lead.site.local for record in records if record.lead.site and not record.problem)


def frame_around(records: list[Record]) -> Frame | None:
    """Of records without a problem. None in a local frame."""
    return None if is_local(records) else Frame.around(np.concatenate(positions(records)))


def in_km(points: Array, frame: Frame | None) -> Array:
    return points if frame is None else frame.positions_km(points)


def picked_times_s(record: Record) -> tuple[float, float, float]:
    """Origin, P and S, each from the first component that has it."""
    found = zip(*((one.origin_s, one.p_pick_s, one.s_pick_s) for one in record.channels), strict=True)
    origin_s, p_s, s_s = (next((time for time in times if not math.isnan(time)), math.nan) for times in found)
    return origin_s, p_s, s_s


def set_times(records: list[Record], frame: Frame | None, velocity: Velocity) -> None:
    """Fill in the times of every usable record, or give it a problem."""
    usable = [record for record in records if not record.problem]
    if not usable:
        return
    sources_km, stations_km = (in_km(ends, frame) for ends in positions(usable))
    distances_km = np.linalg.norm(sources_km - stations_km, axis=1)
    p_model_s = velocity.p_wave.times_s(sources_km, stations_km)
    s_model_s = velocity.s_wave.times_s(sources_km, stations_km)
    slack_s = 0.25 * float(np.median(p_model_s))  # a short path's time is mostly errors of location
    for record, distance_km, p_s, s_s in zip(usable, distances_km, p_model_s, s_model_s, strict=True):
        record.distance_km = float(distance_km)
        _time_record(record, max(float(p_s), 1e-9), max(float(s_s), 2e-9), slack_s)


def _time_record(record: Record, p_model_s: float, s_model_s: float, slack_s: float) -> None:
    origin_s, p_pick_s, s_pick_s = picked_times_s(record)
    if math.isnan(origin_s):
        origin_s = s_pick_s - s_model_s if math.isnan(p_pick_s) else p_pick_s - p_model_s
    if math.isnan(origin_s):
        record.problem = "no origin time and no pick"
        return
    p_s, s_s = p_pick_s - origin_s, s_pick_s - origin_s
    if math.isnan(p_s):
        p_s = p_model_s if math.isnan(s_s) else s_s * p_model_s / s_model_s
    if math.isnan(s_s):
        s_s = p_s * s_model_s / p_model_s
    record.origin_s, record.p_travel_s, record.s_travel_s = origin_s, p_s, s_s
    for time_s, model_s in ((p_s, p_model_s), (s_s, s_model_s)):
        plausible = _PLAUSIBLE[0] * model_s - slack_s <= time_s <= _PLAUSIBLE[1] * model_s + slack_s
        if not plausible or p_s < -1e-6 or s_s < p_s - 1e-6:
            record.problem = "picks imply an impossible speed"
