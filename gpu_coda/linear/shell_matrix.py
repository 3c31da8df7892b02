"""W, which maps α - 1 to e - 1, and S W, which includes the measurement's smoothing."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from gpu_coda.backends.geometry import Geometry
from gpu_coda.backends.protocol import Backend, Entries, Shells
from gpu_coda.common.arrays import Array, DeviceArray
from gpu_coda.earth.velocity import Velocity
from gpu_coda.linear.whole_shell import whole_shell_weights
from gpu_coda.measure.smoothing import smoothing_matrix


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
        """Build the operator, which is never stored.

        Parameters
        ----------
        geometry
            The records' windows over the grid.
        velocity
            Times the parts of shells that lie outside the grid.
        backend
            Where the products run.
        normalisation
            "shell" divides each row by its whole shell below the surface, and "grid" by the part in the grid.

        Returns
        -------
        W, which is dimensionless.
        """
        shells = backend.shells(geometry)
        namespace = backend.namespace
        ground = namespace.asarray(geometry.grid.ground_share())
        inside = backend.to_host(shells.forward(ground))
        total = inside
        if normalisation == "shell":
            # Coarse blocks at a source or a station can outweigh the true shell; no row may sum above 1.
            total = np.maximum(whole_shell_weights(geometry, velocity), inside)
        scale = np.divide(1, total, out=np.zeros_like(inside), where=total > 1e-18)
        return cls(shells, ground, namespace.asarray(scale), inside * scale, namespace)

    def forward(self, model: DeviceArray, entries: Entries = "weights") -> DeviceArray:
        """From a model over the grid to data (records, windows)."""
        data = self.shells.forward(model * _factor_of_entries(self.ground, entries), entries)
        return data * _factor_of_entries(self.row_scale, entries)

    def adjoint(self, data: DeviceArray, entries: Entries = "weights") -> DeviceArray:
        """From data (records, windows) to a model over the grid."""
        model = self.shells.adjoint(data * _factor_of_entries(self.row_scale, entries), entries)
        return model * _factor_of_entries(self.ground, entries)

    def select(self, records: Array) -> "ShellMatrix":
        """The operator of the records with these numbers."""
        row_scale = self.row_scale[self.namespace.asarray(records)]
        return replace(self, shells=self.shells.select(records), row_scale=row_scale, row_sums=self.row_sums[records])


def _factor_of_entries(factor: DeviceArray, entries: Entries) -> DeviceArray:
    """What a factor of the weights does to their counts or their squares."""
    if entries == "counts":
        return (factor > 0).astype(np.float32)
    return factor * factor if entries == "squares" else factor


class _MovingMean(NamedTuple):
    matrix: ShellMatrix
    """W, with no rows where there is no datum."""
    kernel: DeviceArray
    """(windows, windows), and symmetric."""
    scale: DeviceArray
    """(records, windows): over the weight of the data under the kernel."""


@dataclass(frozen=True)
class SmoothedShells:
    """S W, with S the moving mean over the windows that have data."""

    matrix: ShellMatrix
    present: Array
    smooth_windows: float

    @cached_property
    def _mean(self) -> _MovingMean:
        kernel = smoothing_matrix(self.present.shape[1], self.smooth_windows)
        scale = self.present / np.maximum(self.present @ kernel, 1)
        namespace = self.matrix.namespace
        return _MovingMean(
            matrix=replace(self.matrix, row_scale=self.matrix.row_scale * namespace.asarray(self.present, np.float32)),
            kernel=namespace.asarray(kernel, np.float32),
            scale=namespace.asarray(scale, np.float32),
        )

    def forward(self, model: DeviceArray) -> DeviceArray:
        data = self._mean.matrix.forward(model)
        return data @ self._mean.kernel * self._mean.scale if self.smooth_windows > 1 else data

    def adjoint(self, data: DeviceArray) -> DeviceArray:
        if self.smooth_windows > 1:
            data = (data * self._mean.scale) @ self._mean.kernel
        return self._mean.matrix.adjoint(data)

    def on_shells(self, records: Array, curves: DeviceArray) -> DeviceArray:
        """Weights on some records' data, (records, any, windows), as weights on the entries of their `Shells`."""
        rows = self.matrix.namespace.asarray(records)
        if self.smooth_windows > 1:
            curves = (curves * self._mean.scale[rows][:, None]) @ self._mean.kernel
        return curves * self._mean.matrix.row_scale[rows][:, None]

    def select(self, records: Array) -> "SmoothedShells":
        return SmoothedShells(self.matrix.select(records), self.present[records], self.smooth_windows)
