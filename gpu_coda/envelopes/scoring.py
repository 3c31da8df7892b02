"""Scoring predicted envelopes by their shapes, which no source size or station gain can change."""

from dataclasses import replace

import numpy as np

from gpu_coda.common.arrays import Array, sums_by
from gpu_coda.envelopes.data import EnvelopeData
from gpu_coda.inference.data_covariance import FREEDOM, DataCovariance, apply


def shapes(log_energies: Array) -> Array:
    """(records, windows), less each record's mean, with 0 for NaN."""
    present = np.isfinite(log_energies)
    means = np.nansum(log_energies, axis=1, keepdims=True) / np.maximum(present.sum(axis=1, keepdims=True), 1)
    return np.where(present, log_energies - means, 0)


def best_uniform_residuals(residuals: Array, changes: list[Array]) -> Array:
    """After the small change of a uniform medium that leaves the least variance of the shapes.

    `changes` are those of ln E for a unit of each field.
    """
    changes = [change + 0 * residuals for change in changes]
    columns = np.column_stack([shapes(change).ravel() for change in changes])
    return residuals - np.tensordot(np.linalg.lstsq(columns, shapes(residuals).ravel())[0], changes, 1)


def variance_predicted(residuals: Array, plain_residuals: Array) -> float:
    """The share of the variance of the plain model's shapes that the other removes, over the data of both."""
    missing = 0 * (residuals + plain_residuals)
    plain = (shapes(plain_residuals + missing) ** 2).sum()
    return float(1 - (shapes(residuals + missing) ** 2).sum() / plain) if plain else np.nan


def cluster_losses(
    residuals: Array,
    covariance: DataCovariance,
    data: EnvelopeData,
    variance: Array | float = 0.0,
    noise: Array | None = None,
) -> Array:
    """Of each cluster at its events' best sizes, under Student's t. NaN counts for nothing.

    Each station's mean is left out. Its records share their particles, so the simulation's noise there would count
    once for every event. An error that a path's records share counts once, so a swarm is worth about one event.

    Noisy simulated windows count for less, by their `variance`. The misfit of `noise`, a draw of the simulation's, is
    taken off, or of two media the one that is quieter to simulate would seem the better.
    """
    present = np.isfinite(residuals)
    plain = replace(
        covariance, robust_weights=np.ones(len(residuals)), own_variance=np.where(present, variance, np.inf)
    )
    records = np.bincount(data.paths)
    shares = present / records[data.paths, None]

    def by_path(values: Array) -> Array:
        own = present * plain.less_levels(np.where(present, values, 0))
        own -= (sums_by(data.stations, shares * own) / np.maximum(sums_by(data.stations, shares), 1e-9))[data.stations]
        return np.bincount(data.paths, (own * apply(plain.precisions, plain.less_groups(own))).sum(axis=1))

    misfits = by_path(residuals) if noise is None else np.maximum(by_path(residuals) - by_path(noise), 0)
    clusters = data.clusters[np.unique(data.paths, return_index=True)[1]]
    return np.bincount(clusters, records * np.log1p(misfits / records / FREEDOM))
