"""Balls that are cut at the surface, and where the speed changes: slow ground traps energy that fast ground lacks."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpu_coda.backends.transport_job import FAR_KM
from gpu_coda.common.arrays import Array
from gpu_coda.earth.slowness import UNIFORM
from gpu_coda.transport.terrain import Terrain

_SPEED_CHANGE = 0.08  # in ln v, up or down from a ball's centre
_DISC_POINTS = 96
_RUNGS = 12  # of the radii that a ball may have under hills, in a doubling
_MOST_RUNGS = 4096
_CHUNK_BALLS = 4096


class Cut(NamedTuple):
    """Over (records, windows)."""

    radii_km: Array
    volumes_km3: Array
    centroids_km: Array
    """From the centres."""


@dataclass(eq=False)
class Cutter:
    """For balls round some centres. Under hills they are slow to cut, so their radii are rounded and they are kept."""

    terrain: Terrain
    centres_km: Array
    width: float
    most_km: float
    """Of a radius."""

    def __post_init__(self) -> None:
        self._keys, self._kept = np.zeros(0, int), np.zeros((0, 4))

    @cached_property
    def depth_limits_km(self) -> tuple[Array, Array]:
        """The least and the greatest depth of each centre's balls."""
        centres_km = self.centres_km
        if self.terrain.flight["medium"][0] == UNIFORM:
            return np.full(len(centres_km), -FAR_KM), np.full(len(centres_km), FAR_KM)
        steps_km = np.r_[0, np.geomspace(self.most_km / 5000, self.most_km, 150)]
        limits_km = []
        for sense in (-1, 1):
            points_km = centres_km[:, None] + sense * steps_km[1:, None] * [0, 0, 1]
            changes = np.log(self.terrain.medium.speed_km_s(points_km) / self.terrain.speeds_below(centres_km)[:, None])
            alike = np.cumprod(np.abs(changes) <= _SPEED_CHANGE * self.width, axis=1).sum(axis=1)
            limits_km.append(centres_km[:, 2] + sense * steps_km[np.maximum(alike, 1 if sense > 0 else 0)])
        return limits_km[0], limits_km[1]

    def cut(self, centres: Array, radii_km: Array) -> Cut:
        """`centres` has each record's number."""
        if not self.terrain.flight["steepest"][0]:
            return self._under_level(centres[:, None], radii_km)
        rungs = np.round(_RUNGS * np.log2(radii_km)).astype(int)
        keys = centres[:, None] * _MOST_RUNGS + rungs + _MOST_RUNGS // 2
        if len(new := np.setdiff1d(keys, self._keys)):
            parts = [self._kept]
            for some in np.array_split(new, len(new) // _CHUNK_BALLS + 1):
                own_centres, own_rungs = np.divmod(some, _MOST_RUNGS)
                parts.append(self._under_hills(own_centres, 2 ** ((own_rungs - _MOST_RUNGS // 2) / _RUNGS)))
            self._keys, order = np.unique(np.r_[self._keys, new], return_index=True)
            self._kept = np.concatenate(parts)[order]
        found = self._kept[np.searchsorted(self._keys, keys)]
        return Cut(2 ** (rungs / _RUNGS), found[..., 0], found[..., 1:])

    def _heights_km(self, centres: Array, radii_km: Array) -> tuple[Array, Array]:
        """Of the top and the bottom within the depth limits, down from the centre."""
        top_km, bottom_km = (limits_km[centres] - self.centres_km[centres, 2] for limits_km in self.depth_limits_km)
        return np.maximum(top_km, -radii_km), np.minimum(bottom_km, radii_km)

    def _under_level(self, centres: Array, radii_km: Array) -> Cut:
        upper_km, lower_km = self._heights_km(centres, radii_km)
        upper_km = np.maximum(upper_km, (self.terrain.surface_km(self.centres_km) - self.centres_km[:, 2])[centres])
        squares_km2 = lower_km**2 + upper_km**2
        volumes_km3 = np.pi * (lower_km - upper_km) * (radii_km**2 - (squares_km2 + lower_km * upper_km) / 3)
        moments_km4 = np.pi * (lower_km**2 - upper_km**2) * (radii_km**2 / 2 - squares_km2 / 4)
        return Cut(radii_km, volumes_km3, (moments_km4 / volumes_km3)[..., None] * [0, 0, 1])

    def _under_hills(self, centres: Array, radii_km: Array) -> Array:
        """(balls, 4): the volume and the centroid, from upright columns that stand for areas as they are high."""
        east, north, height = (part[:_DISC_POINTS] for part in spiral(2 * _DISC_POINTS))
        centres_km, radius_km = self.centres_km[centres, None], radii_km[:, None]
        upper_km, lower_km = self._heights_km(centres[:, None], radius_km)
        offsets_km = radius_km[..., None] * np.column_stack([east, north])
        surface_km = self.terrain.surface_km(centres_km[..., :2] + offsets_km) - centres_km[..., 2]
        from_km = np.maximum(np.maximum(upper_km, surface_km), -radius_km * height)
        to_km = np.maximum(np.minimum(lower_km, radius_km * height), from_km)
        parts_km3 = (to_km - from_km) * height * (2 * np.pi * radius_km**2 / _DISC_POINTS)
        volumes_km3 = np.maximum(parts_km3.sum(axis=1), 1e-4 * radii_km**3)
        moments_km4 = np.einsum("ij,ijk->ik", parts_km3, np.dstack([offsets_km, (from_km + to_km) / 2]))
        return np.column_stack([volumes_km3, moments_km4 / volumes_km3[:, None]])


def spiral(count: int) -> tuple[Array, Array, Array]:
    """Points spread evenly over a unit sphere, from one pole to the other."""
    down = 1 - (2 * np.arange(count) + 1) / count
    azimuth = np.pi * (3 - np.sqrt(5)) * np.arange(count)
    return np.sqrt(1 - down**2) * np.cos(azimuth), np.sqrt(1 - down**2) * np.sin(azimuth), down
