"""Each event's moment and corner frequency, from its spectrum in a few bands.

    ln spectrum = ln moment + ln shape(f / corner) + an error that all events share in each band + its own

The events share the corner's sharpness. Their stress drops are drawn from one log-normal distribution, which they
choose. So an event whose corner is below the bands still has a moment, with a wider error.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from gpu_coda.common.arrays import Array
from gpu_coda.physics.source_spectra import log_stress_drop_mpa, spectral_shape

# Medians, and standard deviations of their logarithms.
_STRESS_DROP_MPA = 3.0, 1.5
_STRESS_DROP_SPREAD = 1.0, 0.4
_SCATTER = 0.07, 1.0  # of ln M(f) round the shape, beside its known errors
_BEYOND_BANDS = 4.5  # in ln f: how far corners are tried
_CORNER_STEP = 0.05
_MOST_EVENTS = 300  # that choose what all share
_PROBE = 0.02  # of a prior's standard deviation


class Spectra(NamedTuple):
    log_rates: Array
    """(events, bands): ln of the rms of f M(f) in each band, in N m Hz. NaN is no datum."""
    covariances: Array
    """(events, bands, bands): of each event's own errors."""
    speeds_km_s: Array
    """At the sources."""


class Bands(NamedTuple):
    fall_off: float
    """Of the spectra. It cannot be told from the errors that they share."""
    frequencies_hz: Array
    weights: Array
    """Both are (bands, nodes), for means over each filter's power."""
    shared_covariance: Array
    """(bands, bands): of the errors that all events share."""

    def log_shapes(self, corners_hz: Array, sharpness: float) -> Array:
        """(corners, bands): as `Spectra.log_rates`, for a unit moment."""
        rates = self.frequencies_hz * spectral_shape(
            self.frequencies_hz, corners_hz[:, None, None], self.fall_off, sharpness
        )
        return np.log((self.weights * rates**2).sum(axis=2)) / 2


class Population(NamedTuple):
    sharpness: float
    stress_drop_mpa: float
    stress_drop_spread: float
    scatter: float
    shared_errors: Array


_SCALARS = len(Population._fields) - 1


class Sources(NamedTuple):
    """The last axes are the logarithms of the moment in N m, of the corner in Hz and of the stress drop in MPa."""

    means: Array
    own_variances: Array
    shared_moves: Array
    """(any, events, 3): what one standard deviation of each independent shared error does."""
    corner_limits_hz: Array
    """(events, 2): the 5 and 95% points."""
    population: Population


@dataclass(frozen=True, eq=False)
class SourceFit:
    spectra: Spectra
    bands: Bands

    @cached_property
    def _log_corners(self) -> Array:
        lowest, highest = np.log([self.bands.frequencies_hz.min(), self.bands.frequencies_hz.max()])
        return np.arange(lowest - _BEYOND_BANDS, highest + _BEYOND_BANDS, _CORNER_STEP)

    def _population(self, scores: Array) -> Population:
        """From parameters whose prior is a unit Gaussian."""
        from scipy.special import ndtr

        # A corner that was free to be blunter than Brune's would put the plateau ever further beyond the bands.
        sharpness = 1 + ndtr(scores[0])
        medians, spreads = np.transpose([_STRESS_DROP_MPA, _STRESS_DROP_SPREAD, _SCATTER])
        stress_drop_mpa, spread, scatter = medians * np.exp(spreads * scores[1:_SCALARS].clip(-8, 8))
        shared_errors = np.linalg.cholesky(self.bands.shared_covariance) @ scores[_SCALARS:]
        return Population(sharpness, stress_drop_mpa, spread, scatter, shared_errors)

    def _given_corners(self, population: Population) -> tuple[Array, Array, Array]:
        """Over (events, corners): the ln likelihood with ln moment averaged out, and that one's mean and variance."""
        from scipy.special import log_softmax

        log_rates, covariances, speeds_km_s = self.spectra
        present = np.isfinite(log_rates)
        pairs, identity = present[:, :, None] & present[:, None], np.eye(present.shape[1])
        covariances = np.where(pairs, covariances + population.scatter**2 * identity, identity)
        precisions = np.linalg.inv(covariances) * pairs
        # Counting from each event's mean keeps the sums of squares small.
        origins = np.nanmean(log_rates, axis=1, keepdims=True)
        data = np.nan_to_num(log_rates - origins - population.shared_errors)
        shapes = self.bands.log_shapes(np.exp(self._log_corners), population.sharpness)
        weighted, of_moment = np.einsum("eij,ej->ei", precisions, data), precisions.sum(axis=2)
        squares = (data * weighted).sum(axis=1, keepdims=True) - 2 * weighted @ shapes.T
        squares += precisions.reshape(len(data), -1) @ np.einsum("ki,kj->ijk", shapes, shapes).reshape(-1, len(shapes))
        variances = 1 / of_moment.sum(axis=1, keepdims=True)
        means = variances * (weighted.sum(axis=1, keepdims=True) - of_moment @ shapes.T)
        squares += np.linalg.slogdet(covariances)[1][:, None] - means**2 / variances - np.log(variances)

        log_drops = log_stress_drop_mpa(origins + means, self._log_corners, speeds_km_s[:, None])
        excess, total = log_drops - np.log(population.stress_drop_mpa), variances + population.stress_drop_spread**2
        # The prior is of the corner, given the spectrum's level. One that is flat in the moment would favour low ones.
        log_priors = log_softmax(-(excess**2) / total / 2, axis=1)
        return log_priors - squares / 2, origins + means - excess * variances / total, variances - variances**2 / total

    def _surprise(self, scores: Array) -> float:
        from scipy.special import logsumexp

        return float(scores @ scores / 2 - logsumexp(self._given_corners(self._population(scores))[0], axis=1).sum())

    def _moments(self, scores: Array) -> tuple[Array, Array, Array]:
        """Means and variances as in `Sources`, and each corner's probability."""
        from scipy.special import softmax

        log_likelihoods, log_moments, variances = self._given_corners(self._population(scores))
        chances = softmax(log_likelihoods, axis=1)
        log_drops = log_stress_drop_mpa(log_moments, self._log_corners, self.spectra.speeds_km_s[:, None])
        values = np.stack(np.broadcast_arrays(log_moments, self._log_corners, log_drops), axis=-1)
        means = np.einsum("ek,ekq->eq", chances, values)
        spread = np.einsum("ek,ekq->eq", chances, (values - means[:, None]) ** 2)
        return means, spread + variances * [1, 0, 1], chances

    def _best_scores(self) -> tuple[Array, Array]:
        """And a root of their covariance, by Laplace's approximation."""
        from scipy.optimize import minimize

        steps = _PROBE * np.eye(_SCALARS + len(self.bands.weights))
        scores = minimize(self._surprise, np.zeros(len(steps)), method="L-BFGS-B", options={"eps": 1e-5}).x
        curvature = np.zeros(steps.shape)
        for row, column in combinations_with_replacement(range(len(steps)), 2):
            along, across = steps[row] + steps[column], steps[row] - steps[column]
            values = [self._surprise(scores + move) for move in (along, -along, across, -across)]
            curvature[row, column] = curvature[column, row] = np.dot(values, [1, 1, -1, -1]) / (2 * _PROBE) ** 2
        powers, axes = np.linalg.eigh(curvature)
        return scores, axes / np.sqrt(np.maximum(powers, 1))

    def sources(self, choosing: int | None = None) -> Sources:
        """Every event must have a datum. What all share is chosen by the first so many, or by all."""
        chosen = np.random.default_rng(0).permutation(choosing or len(self.spectra.log_rates))[:_MOST_EVENTS]
        scores, root = replace(self, spectra=Spectra(*(part[chosen] for part in self.spectra)))._best_scores()
        means, variances, chances = self._moments(scores)
        above, below = (np.array([self._moments(scores + move)[:2] for move in own]) for own in (root.T, -root.T))
        moves = (above[:, 0] - below[:, 0]) / 2
        # Few bands cannot show the scatter, and a doubtful one is larger in the mean square than at its likeliest.
        variances = variances + np.maximum((above[:, 1] + below[:, 1]) / 2 - variances, 0).sum(axis=0)
        limits = (np.cumsum(chances, axis=1)[..., None] < [0.05, 0.95]).sum(axis=1)
        return Sources(means, variances, moves, np.exp(self._log_corners[limits]), self._population(scores))
