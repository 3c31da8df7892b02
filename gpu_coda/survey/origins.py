"""Checking origin times against the picks, with no velocity model."""

import logging
import math
from typing import NamedTuple

import numpy as np

from gpu_coda.common.arrays import Array
from gpu_coda.common.groups import grouped
from gpu_coda.earth.velocity import POISSON_VP_VS
from gpu_coda.formats.channel_problems import ANOTHER_SENSOR
from gpu_coda.survey.record import Record
from gpu_coda.survey.timing import picked_times_s

_FEWEST_PICKS = 3
_MOST_PICKS = 30  # of an event, for the slope
_USUAL_VP_VS = (1.6, 2.0)
_MOST_NAMED = 6

_log = logging.getLogger(__name__)


class _Times(NamedTuple):
    """Of one event's records. Picks count from the origin, and are NaN where there is none."""

    distances_km: Array
    p_s: Array
    s_s: Array


class _Delay(NamedTuple):
    """How much later than its origin time the picks put an event."""

    delay_s: float
    scatter_s: float
    travel_s: float

    def exceeds(self, share: float) -> bool:
        """Slow ground near the surface delays every pick too, by a share of the travel time."""
        return abs(self.delay_s) > share * (self.travel_s + 1.5) + 3 * self.scatter_s


def check_origins(records: list[Record]) -> None:
    """Warn of origins that the picks contradict. One that is far out, or was only assumed, gives way to them."""
    usable = [record for record in records if not record.problem and not record.lead.shot]
    events = grouped(usable, lambda record: record.event)
    spare = [record for record in records if record.problem == ANOTHER_SENSOR]  # they may yet stand in
    spares = {some[0].event: some for some in grouped(spare, lambda record: record.event)}
    times = list(map(_times, events))
    slowness_s_km = _slowness_s_km(times)
    replaced = {}
    doubted = {}
    for event, one in zip(events, times, strict=True):
        assumed = any(record.lead.origin_assumed for record in event)
        delay = _by_moveout(one, slowness_s_km) or _by_s_minus_p(one, 1 if assumed else _FEWEST_PICKS)
        if delay is None or not delay.exceeds(0.35):
            continue
        if assumed or delay.exceeds(0.7):
            replaced[event[0].event] = delay.delay_s
            _give_way(event + spares.get(event[0].event, []), delay.delay_s)
        else:
            doubted[event[0].event] = delay.delay_s
    _warn(replaced, "Their lapse times count from the picks instead")
    _warn(doubted, "Check them, and the hypocentres")


def _times(event: list[Record]) -> _Times:
    origin_s, p_s, s_s = np.array([picked_times_s(record) for record in event]).T
    leads = [record.lead for record in event]
    distances_km = [lead.source.distance_km(lead.site) if lead.source and lead.site else math.nan for lead in leads]
    return _Times(np.array(distances_km), p_s - origin_s, s_s - origin_s)


def _slowness_s_km(events: list[_Times]) -> float:
    """Of P: the median slope between stations of one event, which no origin time enters."""
    slopes_s_km: list[float] = []
    for times in events:
        picked = np.flatnonzero(np.isfinite(times.p_s))[:_MOST_PICKS]
        distances_km = times.distances_km[picked]
        p_s = times.p_s[picked]
        far, near = np.nonzero(distances_km[:, None] > 1.3 * distances_km)
        slopes_s_km += ((p_s[far] - p_s[near]) / (distances_km[far] - distances_km[near])).tolist()
    return float(np.median(slopes_s_km)) if len(slopes_s_km) >= _FEWEST_PICKS else math.nan


def _by_moveout(times: _Times, slowness_s_km: float) -> _Delay | None:
    picked = np.isfinite(times.p_s)
    if picked.sum() < _FEWEST_PICKS or not slowness_s_km > 0.1:
        return None
    both = np.isfinite(times.s_s) & (times.p_s > 0)
    if both.any() and _USUAL_VP_VS[0] < np.median(times.s_s[both] / times.p_s[both]) < _USUAL_VP_VS[1]:
        return None  # the origin is right, and the ground unusual
    travel_s = slowness_s_km * times.distances_km[picked]
    return _delay(times.p_s[picked] - travel_s, float(np.percentile(travel_s, 75)))


def _by_s_minus_p(times: _Times, fewest: int) -> _Delay | None:
    """Wadati's. It shows only an origin that is too early, since soft ground looks like one that is late."""
    both = times.s_s > times.p_s
    if both.sum() < fewest:
        return None
    travel_s = (times.s_s - times.p_s)[both] / (POISSON_VP_VS - 1)
    delay = _delay(times.p_s[both] - travel_s, float(np.median(travel_s)))
    return delay if delay.delay_s > 0 or np.median(times.p_s[both]) < 0 else None


def _delay(delays_s: Array, travel_s: float) -> _Delay:
    delay_s = float(np.median(delays_s))
    return _Delay(delay_s, float(np.median(np.abs(delays_s - delay_s))), travel_s)


def _give_way(event: list[Record], delay_s: float) -> None:
    """A record with a pick will be timed by it and the velocity model."""
    for record in event:
        picked = np.isfinite(picked_times_s(record)[1:]).any()
        for channel in record.channels:
            channel.origin_s = math.nan if picked else channel.origin_s + delay_s


def _warn(delays_s: dict[str, float], advice: str) -> None:
    if delays_s:
        named = [f"{event} by {delay_s:+.1f} s" for event, delay_s in list(delays_s.items())[:_MOST_NAMED]]
        _log.warning(
            "The picks move the origin time of %d of the events: %s. %s.", len(delays_s), ", ".join(named), advice
        )
