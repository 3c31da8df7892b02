"""Dealing records into folds."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpu_coda.common.arrays import Array


class Split(NamedTuple):
    """The records of one fold."""

    fitted: Array
    held_out: Array


def deal_events(events: Array, count: int, seed: int) -> list[Array]:
    """The records, dealt into `count` groups by their `events`. With too few events, record by record."""
    labels = np.unique(events, return_inverse=True)[1]
    if labels.max() + 1 < count:
        labels = np.arange(len(events))
    dealt = np.random.default_rng(seed).permutation(labels.max() + 1)[labels] % count
    return [np.flatnonzero(dealt == group) for group in range(min(count, len(events)))]


def split_events(events: Array, count: int, seed: int) -> list[Split]:
    """Each group of `deal_events`, held out from the rest."""
    records = np.arange(len(events))
    return [Split(np.setdiff1d(records, group), group) for group in deal_events(events, count, seed)]


def split_evenly(groups: Array, count: int, seed: int) -> list[Split]:
    """Up to `count` folds of whole groups, with as nearly equal numbers of records as they allow.

    Those with most groups come first, and then those with fewest records. So the first is fitted to most of the data.
    """
    _, labels, sizes = np.unique(groups, return_inverse=True, return_counts=True)
    shuffled = np.random.default_rng(seed).permutation(len(sizes))
    folds, totals = np.zeros(len(sizes), int), np.zeros(min(count, len(sizes)))
    for group in shuffled[np.argsort(-sizes[shuffled], kind="stable")]:
        folds[group] = totals.argmin()
        totals[folds[group]] += sizes[group]
    masks = (folds[labels] == fold for fold in np.lexsort((totals, -np.bincount(folds))))
    return [Split(np.flatnonzero(~mask), np.flatnonzero(mask)) for mask in masks]


def variance_factor(splits: Sequence[Split]) -> float:
    """Of a mean held-out gain, over that of independent ones.

    A pattern that two events share by chance helps each to predict the other, so it counts twice if both are held
    out in turn.
    """
    return 1 + sum(len(split.held_out) for split in splits[1:]) / len(splits[0].fitted)
