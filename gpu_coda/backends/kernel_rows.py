"""The rows of the coda's sensitivity kernels, as the backends are asked for them."""

import itertools
from typing import NamedTuple

import numpy as np

from gpu_coda.common.arrays import Array


class KernelRows(NamedTuple):
    """Entry (record, block) is the sum of Σ_k factor_k table_k(r1, r2) / (r1 r2)² over the block's points,
    and over the source, the station and their images in the free surface.

    Lengths are in the tables' steps, from the first block's first point. Triples are east, north, down.
    """

    blocks: tuple[int, int, int]
    points: tuple[int, int, int]
    """In each block."""
    spacing: tuple[float, float, float]
    pole: float
    """The least length of a leg; see physics.spheroid.pole_radius_km."""
    ends: Array
    """(records, 4, 3): the source, its image, the station, its image."""
    tables: Array
    """(tables, nodes, nodes), bilinear, and zero in the last two rows and columns."""
    choices: Array
    """(records, 2): which tables."""
    factors: Array
    """(records, 2)."""

    def select(self, records: Array) -> "KernelRows":
        return self._replace(ends=self.ends[records], choices=self.choices[records], factors=self.factors[records])


def reference_rows(job: KernelRows) -> Array:
    from scipy.ndimage import map_coordinates

    shape = np.multiply(job.blocks, job.points)[::-1].tolist()
    points = np.indices(shape)[::-1].reshape(3, -1).T * job.spacing
    rows = np.empty((len(job.ends), np.prod(job.blocks)), np.float32)
    for record, ends in enumerate(job.ends):
        legs = np.maximum(np.linalg.norm(points - ends[:, None], axis=-1), job.pole)
        table = np.tensordot(job.factors[record].astype(float), job.tables[job.choices[record]], 1)
        values = sum(
            map_coordinates(table, [first, second], order=1, mode="nearest") / (first * second) ** 2
            for first, second in itertools.product(legs[:2], legs[2:])
        )
        by_block = np.reshape(values, np.column_stack([job.blocks, job.points])[::-1].ravel())
        rows[record] = by_block.sum(axis=(1, 3, 5)).ravel()
    return rows
