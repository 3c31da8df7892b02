"""Telling a reflection, which the nearest events have too, from a rise that is one event's alone."""

from itertools import product

import numpy as np

from gpu_coda.measure.aligned import Aligned
from gpu_coda.measure.rises import Stack

_NEAR_EVENTS = 10
_FEWEST = 5  # a gradient has three unknowns
_SHARE = 0.7
_SEEN = 2.5  # standard deviations
_ALIKE = 2.0  # the factor within which two rises are of one size
_BRIEF = 1  # the kernel that suits a direct wave
_BEND = 0.05  # of the greatest change, by which delay may depart from a plane

_LATTICE = np.array(list(product(np.linspace(-1, 1, 13), repeat=3)))
_GRADIENTS = 2 * _LATTICE[np.linalg.norm(_LATTICE, axis=1) < 1.1]
"""Moving a source changes the delay of any of its waves by at most twice the slowness."""


class Reflections:
    """The delay of an event's own wave changes smoothly with the event's place. That of an aftershock does not."""

    def __init__(self, aligned: Aligned, stacks: list[Stack]) -> None:
        self._stacks = stacks
        self._places_bins = aligned.events_km * aligned.slowness_s_km / aligned.step_s

    def explain(self, event: int, lag: int) -> bool:
        """Whether most of the nearest events have a like onset on one plane of delay through this one."""
        from scipy.ndimage import maximum_filter1d

        offsets_bins = self._places_bins - self._places_bins[event]
        apart_bins = np.linalg.norm(offsets_bins, axis=1)
        near = [other for other in np.argsort(apart_bins)[: _NEAR_EVENTS + 1] if other != event]
        size = self._stacks[event].sizes[_BRIEF, max(lag - 3, 0) : lag + 4].max(initial=0)
        votes = np.zeros(len(_GRADIENTS))
        for other in near:
            scores, sizes = self._stacks[other].plain_scores[_BRIEF], self._stacks[other].sizes[_BRIEF]
            onsets = (scores > _SEEN) & (scores == maximum_filter1d(scores, 13))
            onsets &= (size / _ALIKE < sizes) & (sizes < size * _ALIKE)
            seen = maximum_filter1d(onsets, 3 + 2 * round(2 * _BEND * apart_bins[other]))
            lags = lag + np.round(_GRADIENTS @ offsets_bins[other]).astype(int)
            votes += seen[np.clip(lags, 0, len(seen) - 1)]
        return votes.max() >= max(_SHARE * len(near), _FEWEST)
