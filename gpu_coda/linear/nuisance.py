"""D: removing from data and predictions alike what the measurement cannot tell from structure."""

import numpy as np

from gpu_coda.common.arrays import Array

_KNOT_RATIO = 1.5  # of lapse times. A curve this stiff follows a coda's curvature but not one body's echo


class Whitening:
    """x → Q (w x), where w weighs each datum and Q projects out the nuisance terms by least squares.

    `lines` gives each record a mean and a slope of its own. `shared` is (terms, records, windows).
    """

    def __init__(self, root_weights: Array, lines: bool, shared: Array | None = None) -> None:
        windows = root_weights.shape[1]
        own: list[Array] = []
        for term in (np.ones(windows), np.arange(windows) - windows / 2) if lines else ():
            weighted = root_weights * term
            column = _without(own, weighted)
            squares = _row_products(column, column)
            independent = squares > 1e-18 * _row_products(weighted, weighted)
            own.append(column * (independent / np.sqrt(np.where(independent, squares, 1))))
        self.lines = own
        """Orthonormal within each record."""
        self._root_weights = root_weights
        self.directions: Array | None = None
        """Orthonormal rows that span the shared terms."""
        if shared is not None:
            columns = np.array([_without(own, root_weights * term).ravel() for term in shared])
            sizes, directions = np.linalg.eigh(columns @ columns.T)
            kept = sizes > 1e-10 * max(sizes[-1], 1e-300)
            if kept.any():
                mixes = directions[:, kept] / np.sqrt(sizes[kept])
                self.directions = (mixes.T @ columns).astype(np.float32)

    def __call__(self, data: Array) -> Array:
        return self._project(data * self._root_weights)

    def adjoint(self, data: Array) -> Array:
        return self._project(data) * self._root_weights

    def _project(self, data: Array) -> Array:
        data = _without(self.lines, data)
        if self.directions is None:
            return data
        return data - ((self.directions @ data.ravel().astype(np.float32)) @ self.directions).reshape(data.shape)


def _without(columns: list[Array], data: Array) -> Array:
    for column in columns:
        data = data - column * _row_products(column, data)
    return data


def _row_products(first: Array, second: Array) -> Array:
    return np.vecdot(first, second)[:, None]


def common_curve_terms(lapse_s: Array, distances_km: Array) -> Array:
    """(terms, records, windows) that span the curvature of codas in a uniform medium.

    They are cubic splines in ln t, and r² / t and r² / t², the leading terms in distance of diffusion
    and of single scattering.
    """
    from scipy.interpolate import BSpline

    lapse_s = np.maximum(lapse_s, 1e-3 * np.abs(lapse_s).max())
    logarithm = np.log(lapse_s)
    low = logarithm.min()
    high = logarithm.max() + 1e-9
    knots = np.linspace(low, high, int(np.ceil((high - low) / np.log(_KNOT_RATIO))) + 1)
    splines = BSpline.design_matrix(logarithm.ravel(), np.pad(knots, 3, "edge"), 3).astype(np.float32)
    by_distance = [distances_km[:, None] ** 2 / lapse_s**power for power in (1, 2)]
    scaled = [term / max(term.max(), 1e-300) for term in by_distance]
    return np.concatenate([splines.T.toarray().reshape(-1, *lapse_s.shape), scaled], dtype=np.float32)
