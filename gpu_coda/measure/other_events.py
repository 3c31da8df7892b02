"""Finding the events that arrive in another's coda, from all of its stations and bands together.

Another event raises every station at once, in step with the waves of some place. It brings a coda of its own, which
an echo does not; and it does not come again with the next event from the same place, as a reflection does.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gpu_coda.common.arrays import Array
from gpu_coda.measure.aligned import Aligned
from gpu_coda.measure.later_arrivals import Host
from gpu_coda.measure.reflections import Reflections
from gpu_coda.measure.rises import SCALES, RiseFinder, Stack, likely_places_km, moveouts
from gpu_coda.measure.usual_envelopes import usual_energies

_SCORES = (3.6, 4.3)  # that a rise needs, where other events are very common and where they are rare
_ROUNDS = 3  # the usual envelopes are learnt again without what each has found
_MOST_TRIALS = 6  # in one coda


class OtherEvent(NamedTuple):
    event: int
    """The number of the event in whose coda it comes."""
    delay_s: float
    """Of its S wave after that event's, at the median station."""
    energy_ratio: float
    """Over that event's; the median over stations and bands."""
    score: float


class Findings(NamedTuple):
    events: list[OtherEvent]
    ends: Array
    """(bands, records): the first bin that is not the event's own, or else the number of bins."""


def find_other_events(aligned: Aligned) -> Findings:
    bands, count, bins = aligned.energy.shape
    places_km = likely_places_km(aligned)
    findings = Findings([], np.full((bands, count), bins))
    for _ in range(_ROUNDS):
        usual = usual_energies(aligned, findings.ends)
        finder = RiseFinder(aligned, usual, findings.ends)
        shifts = [moveouts(aligned, records, places_km) for records in aligned.by_event]
        stacks = [
            finder.stack(finder.rises(records, np.array(True)), own)
            for records, own in zip(aligned.by_event, shifts, strict=True)
        ]
        reflections = Reflections(aligned, stacks)
        least_score = _least_score(findings, len(stacks))
        earlier, findings = findings, Findings([], np.full((bands, count), bins))
        for event, records in enumerate(aligned.by_event):
            if stacks[event].scores.max() > least_score:
                host = Host(aligned, records, usual[:, records], shifts[event])
                for other, ends in _search(event, host, finder, stacks[event], reflections, least_score):
                    findings.events.append(other)
                    findings.ends[:, records] = np.minimum(findings.ends[:, records], ends)
        if np.array_equal(findings.ends, earlier.ends):
            break
    return findings._replace(events=sorted(findings.events))


def _least_score(earlier: Findings, events: int) -> float:
    """For even odds, a rise needs less evidence in a survey where many codas are known to hold other events."""
    rare = _SCORES[1]
    hosts = len({other.event for other in earlier.events if other.score > rare})
    odds = max(hosts - 1, 0) / (events - hosts + 1)
    return float(np.sqrt(max(rare**2 - 2 * np.log1p(odds / 0.05), _SCORES[0] ** 2)))


def _search(
    event: int, host: Host, finder: RiseFinder, stack: Stack, reflections: Reflections, least_score: float
) -> Iterator[tuple[OtherEvent, Array]]:
    """The clearest rise first, and then again without the bins that it explains."""
    searched = np.ones(host.energy.shape, bool)
    for _ in range(_MOST_TRIALS):
        scale, lag = np.unravel_index(stack.scores.argmax(), stack.scores.shape)
        if stack.scores[scale, lag] <= least_score:
            return
        onsets = host.lead + lag + host.shifts[stack.places[scale, lag]]
        arrival = host.arrival(int(lag), onsets, SCALES[scale], searched)
        if not host.lacks_coda(arrival) and not reflections.explain(event, arrival.lag):
            ends = host.ends(arrival)
            ratio = float(np.median(arrival.band_ratios))
            if (ends < len(host.bins)).any():
                yield OtherEvent(event, arrival.lag * host.step_s, ratio, float(stack.scores[scale, lag])), ends
            searched &= host.bins < ends[..., None]
        searched &= (host.bins < onsets[:, None] - 1) | (host.bins > onsets[:, None] + SCALES[scale])
        stack = finder.stack(finder.rises(host.records, searched), host.shifts)
