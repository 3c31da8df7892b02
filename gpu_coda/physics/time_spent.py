"""Where the energy of a coda has spent its time (Pacheco and Snieder, 2005), by Paasschens' model.

For a point r1 from the source and r2 from the station, N(r1, r2, t) = ∫ P(r1, τ) P(r2, t - τ) dτ, with the
direct pulses in P. The sensitivity kernel is N scaled so that its integral over all space is t.

Lengths are in steps, and times in the time that a wave takes to travel one.
"""

import numpy as np

from gpu_coda.common.arrays import Array
from gpu_coda.physics.coda_models import log_paasschens

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)


def coda_nodes(
    front: Array, early: Array, late: Array, nodes: Array = _NODES, weights: Array = _WEIGHTS
) -> tuple[Array, Array]:
    """Times and weights, on a new last axis, to integrate a coda between two times.

    They crowd toward the wave front, where Paasschens' energy has a weak pole.
    """
    low, high = (np.sqrt(np.maximum(time - front, 0))[..., None] for time in (early, late))
    roots = low + (high - low) * (nodes + 1) / 2
    return front[..., None] + np.maximum(roots**2, 1e-9 * (front[..., None] + late[..., None])), weights * roots * (
        high - low
    )


def binned_energy(count: int, scattering_per_step: float) -> Array:
    """(radius, time): r² P at r = 0, 1, ... steps, integrated over each step of time.

    The factor r² takes out the pole, and each direct pulse falls in the middle of one step.
    """
    radius, time = np.meshgrid(np.arange(count, dtype=float), np.arange(count, dtype=float), indexing="ij")
    times, weights = coda_nodes(radius, time - 0.5, time + 0.5)
    coda = (weights * np.exp(log_paasschens(radius[..., None], times, 1.0, scattering_per_step))).sum(axis=-1)
    return radius**2 * coda + np.diag(np.exp(-scattering_per_step * np.arange(count))) / (4 * np.pi)


def convolved(energy: Array, time: int) -> Array:
    """(r1, r2): r1² r2² N at a whole number of steps of time."""
    return energy[:, : time + 1] @ energy[:, time::-1].T


def whole_integrals(table: Array, distances: Array) -> Array:
    """∫ N dV over all space, for sources and stations these distances apart, from a table of `convolved`.

    In spheroidal coordinates dV / (r1 r2)² = 4π dL dη / (L² - r² η²), with nodes of equal weight in η.
    """
    from scipy.ndimage import map_coordinates

    reach = np.flatnonzero(table[0])[-1] + 2.0
    distance = np.maximum(distances, 0.3)[:, None]
    nodes, weights = np.polynomial.legendre.leggauss(int(2 * reach) + 8)
    paths, path_weights = coda_nodes(distance[:, 0], distance[:, 0], np.full(len(distances), reach), nodes, weights)
    stretch = np.arctanh(distance / paths)
    difference = paths[..., None] * np.tanh(
        stretch[..., None] * (np.arange(12) + 0.5) / 12
    )  # r1 - r2; the table is symmetric
    legs = [(paths[..., None] + sign * difference) / 2 for sign in (1, -1)]
    means = map_coordinates(table, legs, order=1, mode="constant").mean(axis=-1)
    return (8 * np.pi * stretch / (distance * paths) * means * path_weights).sum(axis=1)
