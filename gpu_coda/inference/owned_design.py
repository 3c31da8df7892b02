"""The design of terms that each owner of some records has for itself.

Its normal matrix is block-diagonal, so any number of owners can be eliminated at a cost in proportion.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from gpu_coda.common.arrays import Array, DeviceArray


def inverse_roots(matrices: Array) -> Array:
    """R with Rᵀ R = A⁻¹, for each of many small positive definite A."""
    return np.linalg.inv(np.linalg.cholesky(matrices))


@dataclass(frozen=True, eq=False)
class OwnedDesign:
    """Z. It is given on the host, and acts on arrays of the namespace."""

    columns: Array
    """(records, values, terms)."""
    owners: Array
    """Each record's number, from 0."""
    namespace: Any = np

    @cached_property
    def shape(self) -> tuple[int, int]:
        """Of the unknowns: (owners, terms)."""
        return int(self.owners.max()) + 1, self.columns.shape[2]

    @cached_property
    def _runs(self) -> tuple[Array, Array]:
        """The records by owner, and the edges of each owner's among them."""
        return np.argsort(self.owners, kind="stable"), np.r_[0, np.cumsum(np.bincount(self.owners))]

    @cached_property
    def _on_device(self) -> list[DeviceArray]:
        return [self.namespace.asarray(one) for one in (self.columns, self.owners, *self._runs)]

    def forward(self, unknowns: DeviceArray) -> DeviceArray:
        """Z u, as (records, values)."""
        columns, owners, _, _ = self._on_device
        return (columns @ unknowns[owners][..., None])[..., 0]

    def adjoint(self, data: DeviceArray) -> DeviceArray:
        """Zᵀ d. By running sums, which unlike atomic ones repeat exactly on a GPU."""
        columns, _, order, edges = self._on_device
        parts = (data[:, None] @ columns)[:, 0]
        running = self.namespace.zeros((len(parts) + 1, self.shape[1]))
        running[1:] = self.namespace.cumsum(parts[order], 0)
        at_edges = running[edges]
        return at_edges[1:] - at_edges[:-1]

    def products(self, design: DeviceArray, rows: Array | None = None) -> DeviceArray:
        """Zᵀ X as (owners, terms, any), for X of (records, values, any), or for those `rows` of a longer one.

        Owners with equally many records make one batch of matrix products.
        """
        upload = self.namespace.asarray
        order, edges = self._runs
        counts = np.diff(edges)
        products = self.namespace.zeros((*self.shape, design.shape[2]))
        for count in np.unique(counts[counts > 0]):
            batch = np.flatnonzero(counts == count)
            records = order[edges[batch, None] + np.arange(count)]
            shape = len(batch), int(count) * design.shape[1]
            own = upload(self.columns[records].reshape(*shape, self.shape[1]).mT)
            theirs = design[upload(records if rows is None else rows[records])]
            products[upload(batch)] = own @ theirs.reshape(*shape, design.shape[2])
        return products

    def products_over(self, records: Array, design: Array) -> Array:
        """Likewise on the host, from only these records of both. With X = Z, it gives the normal matrix's blocks."""
        products = np.zeros((*self.shape, design.shape[2]))
        if len(records):
            part = OwnedDesign(self.columns[records], self.owners[records])
            products[: part.shape[0]] = part.products(design, records)
        return products

    def dense(self, records: Array, owners: Array) -> DeviceArray:
        """With a row for each value of these records, and the terms of these owners."""
        members = self.namespace.asarray(self.owners[records, None] == owners, float)
        columns = self._on_device[0][self.namespace.asarray(records)]
        shape = len(records) * columns.shape[1], len(owners) * columns.shape[2]
        return (columns[:, :, None] * members[:, None, :, None]).reshape(shape)

    def sparse(self, records: Array) -> Any:
        """On the host, with a row for each value of these records, and the terms of every owner."""
        from scipy.sparse import bsr_array

        columns = self.columns[records]
        shape = len(records) * columns.shape[1], self.shape[0] * self.shape[1]
        return bsr_array((columns, self.owners[records], np.arange(len(records) + 1)), shape=shape).tocsr()

    @cached_property
    def posterior_roots(self) -> Array:
        """Each owner's R, with Rᵀ R = (I + Zᵀ Z)⁻¹: its terms' covariance, if they and the noise have unit variance."""
        return inverse_roots(np.eye(self.shape[1]) + self.products_over(np.arange(len(self.owners)), self.columns))

    def eliminating(self) -> Self:
        """E = Z Rᵀ. Such terms then count as noise, whose precision is (I + Z Zᵀ)⁻¹ = I - E Eᵀ."""
        return replace(self, columns=self.columns @ self.posterior_roots.mT[self.owners])
