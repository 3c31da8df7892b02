"""W, which maps α - 1 to e - 1, and S W, which includes the measurement's smoothing."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from gpu_coda.backends.geometry import Geometry
from gpu_coda.backends.protocol import Backend, Entries, Shells
from gpu_coda.common.arrays import Array, DeviceArray
from gpu_coda.earth.velocity import Velocity
from gpu_coda.measure.smoothing import smoothing_matrix
from gpu_coda.operators.whole_shell import whole_shell_weights


@dataclass(frozen=True)
class ShellMatrix:
    """W_jb = ground_b × entry_jb × row_scale_j. Its products take and give arrays on the device."""

    shells: Shells
    ground: DeviceArray
    row_scale: DeviceArray
    row_sums: Array
    """On the host: the share of each shell that lies in the grid."""
    namespace: Any

    @classmethod
    def of(cls, geometry: Geometry, velocity: Velocity, backend: Backend, normalisation: str) -> "ShellMatrix":
        shells, namespace = backend.shells(geometry), backend.namespace
        ground = namespace.asarray(geometry.grid.ground_share())
        inside = backend.to_host(shells.forward(ground))
        total = inside
        if normalisation == "shell":
            # Coarse blocks at a source or a station can outweigh the true shell; no row may sum above 1.
            total = np.maximum(whole_shell_weights(geometry, velocity), inside)
        scale = np.divide(1, total, out=np.zeros_like(inside), where=total > 1e-18)
        return cls(shells, ground, namespace.asarray(scale), inside * scale, namespace)

    def forward(self, model: DeviceArray, entries: Entries = "weights") -> DeviceArray:
        data = self.shells.forward(model * _as(self.ground, entries), entries)
        return data * _as(self.row_scale, entries)

    def adjoint(self, data: DeviceArray, entries: Entries = "weights") -> DeviceArray:
        model = self.shells.adjoint(data * _as(self.row_scale, entries), entries)
        return model * _as(self.ground, entries)

    def select(self, records: Array) -> "ShellMatrix":
        row_scale = self.row_scale[self.namespace.asarray(records)]
        return replace(self, shells=self.shells.select(records), row_scale=row_scale, row_sums=self.row_sums[records])


def _as(factor: DeviceArray, entries: Entries) -> DeviceArray:
    if entries == "counts":
        return (factor > 0).astype(np.float32)
    return factor * factor if entries == "squares" else factor


@dataclass(frozen=True)
class SmoothedShells:
    """S W, with S the moving mean over the windows that have data."""

    matrix: ShellMatrix
    present: Array
    smooth_windows: float

    @cached_property
    def _smoothing(self) -> tuple[DeviceArray, DeviceArray, DeviceArray]:
        kernel = smoothing_matrix(self.present.shape[1], self.smooth_windows)
        scale = self.present / np.maximum(self.present @ kernel, 1)
        mask, kernel, scale = (
            self.matrix.namespace.asarray(part, np.float32) for part in (self.present, kernel, scale)
        )
        return mask, kernel, scale

    def smooth(self, data: DeviceArray) -> DeviceArray:
        mask, kernel, scale = self._smoothing
        return (data * mask) @ kernel * scale if self.smooth_windows > 1 else data * mask

    def forward(self, model: DeviceArray) -> DeviceArray:
        return self.smooth(self.matrix.forward(model))

    def adjoint(self, data: DeviceArray) -> DeviceArray:
        mask, kernel, scale = self._smoothing
        return self.matrix.adjoint(((data * scale) @ kernel if self.smooth_windows > 1 else data) * mask)

    def select(self, records: Array) -> "SmoothedShells":
        return SmoothedShells(self.matrix.select(records), self.present[records], self.smooth_windows)
