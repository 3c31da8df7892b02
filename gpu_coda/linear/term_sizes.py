"""The sizes of the plain model's terms and of the noise, by the greatest marginal likelihood.

Families take turns: each is sized against what the others leave. One that the data do not call for has size zero.
"""

from dataclasses import replace

import numpy as np

from gpu_coda.common.arrays import Array
from gpu_coda.inference.evidence import IndependentLikelihood
from gpu_coda.linear.plain_model import Coordinates, Family, PlainModel

_SWEEPS = 8
_SIGNALS_TO_NOISE = np.logspace(-2, 6, 33)  # the variances that are tried, for a typical coefficient
_LEAST_EVIDENCE = 1.0  # twice the gain in log likelihood
_GENEROSITY = 2.0  # times the spread that was found
_MOST_STATION_TERMS = 3000  # they are solved for by a dense matrix


class _Trial:
    """One family's share of the fit."""

    def __init__(self, family: Family, columns: Array, levels: Array | None) -> None:
        self.family = family
        self._columns = columns
        self._levels = levels
        self._products = np.einsum("rkm,rkn->kmn", columns, columns, optimize=True)
        self.fitted = np.zeros(columns.shape[:2])
        self.variance = 0.0
        self.evidence = 0.0
        self.freedom = np.zeros(columns.shape[1])
        """How many degrees of freedom it takes from each coordinate."""

    def refit(self, residuals: Array, precisions: Array) -> Array:
        """Takes and returns what all the families leave."""
        own = residuals + self.fitted
        if self._levels is None:
            flat = self._columns.reshape(own.size, -1)
            weights, axes = np.linalg.eigh(np.tensordot(precisions, self._products, 1))
            coefficients = self._shrunken((own * precisions).ravel() @ flat @ axes, np.maximum(weights, 0), precisions)
            self.fitted = (flat @ (axes @ coefficients)).reshape(own.shape)
        else:
            column = self._columns[..., 0]
            sums = np.bincount(self._levels, (column * own) @ precisions)
            weights = np.bincount(self._levels, column**2 @ precisions)
            self.fitted = column * self._shrunken(sums, weights, precisions)[self._levels, None]
        return own - self.fitted

    def with_sizes(self, precisions: Array, reference_variance: float) -> Family:
        spread = (self.variance / reference_variance) ** 0.5
        generous_spread = spread if self.family.kind == "event" else _GENEROSITY * spread
        weight = precisions @ np.trace(self._products, axis1=1, axis2=2) / len(self.fitted)
        if self.family.kind == "medium" and weight > 1e-12 * precisions.max():
            # Every record shares these, so it costs little to allow them all, each as large as a record's noise.
            generous_spread += (weight * reference_variance) ** -0.5
        return self.family._replace(spread=spread, generous_spread=generous_spread)

    def _shrunken(self, sums: Array, weights: Array, precisions: Array) -> Array:
        """Size independent coefficients, each measured as `sums / weights` with that weight, and return them."""
        likelihood = IndependentLikelihood(weights, sums)
        variances = _SIGNALS_TO_NOISE / max(weights.mean(), 1e-12 * precisions.max())
        evidences = likelihood.evidence(variances)
        self.evidence = float(evidences.max())
        self.variance = float(variances[evidences.argmax()]) if self.evidence > _LEAST_EVIDENCE else 0.0
        gains = likelihood.covariances(self.variance)
        shares = precisions * np.trace(self._products, axis1=1, axis2=2)
        self.freedom = gains @ weights * shares / max(shares.sum(), 1e-300)
        return gains * sums


def sized(candidates: PlainModel, coordinates: Coordinates, data: Array) -> PlainModel | None:
    """Find how large each family of terms is, and how noisy each coordinate.

    Parameters
    ----------
    candidates
        The families to try.
    coordinates, data
        The data are (records, windows).

    Returns
    -------
    PlainModel or None
        With the spread of each family. None if the data do not vary.
    """
    residuals = coordinates.of(data)
    counts = coordinates.present.sum(axis=0)
    least_variance = 1e-8 * float(np.mean(residuals**2))
    if least_variance < 1e-24:
        return None
    trials = [
        _Trial(family, coordinates.columns(family), candidates.levels.get(family.kind))
        for family in candidates.families
    ]

    def noise_variances() -> Array:
        freedom = np.maximum(counts - sum(trial.freedom for trial in trials), np.maximum(counts / 5, 1))
        return np.maximum((residuals**2).sum(axis=0) / freedom, least_variance)

    for _ in range(_SWEEPS):
        precisions = 1 / noise_variances()
        for trial in trials:
            residuals = trial.refit(residuals, precisions)

    # The roughest coordinates stand for the rest of the data, whose weight is 1.
    variances = noise_variances()
    measured = variances[counts > 0]
    reference = float(measured[2 * len(measured) // 3 :].mean())
    kept = _affordable(
        [one for one in trials if one.variance or one.family.kind == "medium"], int(candidates.levels["station"].max())
    )
    families = tuple(trial.with_sizes(1 / variances, reference) for trial in kept)
    return replace(candidates, families=families, trust=np.minimum(reference / variances, 1), noise=reference**0.5)


def _affordable(trials: list[_Trial], stations: int) -> list[_Trial]:
    """With very many stations, only their best attested shapes."""
    of_stations = sorted((one for one in trials if one.family.kind == "station"), key=lambda one: -one.evidence)
    dropped = of_stations[max(_MOST_STATION_TERMS // max(stations, 1), 1) :]
    return [trial for trial in trials if trial not in dropped]
