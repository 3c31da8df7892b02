"""The priors of the stations' terms, and their choice from the data."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from gpu_coda.common.arrays import Array, DeviceArray
from gpu_coda.envelopes.evidence import Family, Likelihood
from gpu_coda.envelopes.normal_equations import Design
from gpu_coda.envelopes.ringing import TIMES

_USUAL_CURVES = np.array([1.0, 0.1, 0.1, 0.15])
_USUAL_SHARES = np.array([0.05, 0.05])
_COMMON_CURVE = 0.02  # the spread of the stations' mean curve, in ln E
_NONE = 1e-4  # a spread that stands for no term


def curve_family(windows: int) -> Family:
    """Of a station's curve. The spreads are of its gain, its direct window, a smooth bend, and each window."""
    positions = np.linspace(0, 1, windows)
    smooth = np.exp(-((positions[:, None] - positions) ** 2) / (2 * 0.45**2))
    centring = np.eye(windows) - 1 / windows
    parts = [np.ones((windows, windows)), np.diag(positions == 0), 3 * centring @ smooth @ centring, np.eye(windows)]
    return Family(
        covariance=lambda spreads: np.tensordot(spreads**2, parts, 1),
        usual=_USUAL_CURVES,
        factors=np.full(4, 1.25),
        doubts=np.array([[2.0, 2.0], [1, 1], [1, 1], [1, 1]]),
        most_evidence=np.inf,
    )


def share_family(stations: int) -> Family:
    """Of one share of reverberation over the stations. The spreads are of what all have, and of each one's own."""
    return Family(
        covariance=lambda spreads: spreads[0] ** 2 + spreads[1] ** 2 * np.eye(stations),
        usual=_USUAL_SHARES,
        factors=np.full(2, 1.4),
        doubts=np.array([[2.0, 1.0], [2.0, 1.0]]),
        most_evidence=np.inf,
    )


@dataclass(frozen=True)
class StationPriors:
    """The parameters of the two families."""

    of_curves: Array
    of_shares: Array

    @classmethod
    def usual(cls) -> Self:
        return cls(_USUAL_CURVES, _USUAL_SHARES)

    def with_only(self, curves: bool, shares: bool) -> Self:
        """There are always gains."""
        of_curves = self.of_curves if curves else np.r_[self.of_curves[0], [_NONE] * 3]
        return type(self)(of_curves, self.of_shares if shares else np.full(2, _NONE))

    def precision(self, design: Design) -> Array:
        stations = design.station_count
        windows = design.windows
        own = np.linalg.inv(curve_family(windows).covariance(self.of_curves))
        # A curve that all stations share is the medium's to explain, or it could not predict a new station.
        of_mean = (np.eye(windows) - 1 / windows) / (stations * _COMMON_CURVE) ** 2
        of_shares = np.linalg.inv(share_family(stations).covariance(self.of_shares))
        precision = np.zeros((stations, windows + len(TIMES)) * 2)
        precision[:, :windows, :, :windows] = np.einsum("st,ij->sitj", np.eye(stations), own) + of_mean[:, None]
        precision[:, windows:, :, windows:] = np.einsum("st,ij->sitj", of_shares, np.eye(len(TIMES)))
        return precision.reshape(design.unknowns - design.coefficients, -1)

    def improved(self, design: Design, mean: Array, covariance: DeviceArray) -> Self:
        """Given the posterior of all the unknowns under these priors."""
        family = curve_family(design.windows)
        places = design.curves(np.arange(design.unknowns))
        likelihood = _likelihood(design, mean, covariance, places, family.covariance(self.of_curves))
        of_curves = family.best(np, likelihood, self.of_curves)
        if self.of_shares.max() <= _NONE:
            return type(self)(of_curves, self.of_shares)
        likelihood = self._likelihood_of_shares(design, mean, covariance)
        return type(self)(of_curves, share_family(design.station_count).best(np, likelihood, self.of_shares))

    def ringing_evidence(self, design: Design, mean: Array, covariance: DeviceArray) -> float:
        """For reverberation that differs from station to station, as in Likelihood.evidence."""
        likelihood = self._likelihood_of_shares(design, mean, covariance)
        family = share_family(design.station_count)
        common_alone = likelihood.evidence(np, family.covariance(self.of_shares * [1, 0]))
        return likelihood.evidence(np, family.covariance(self.of_shares)) - common_alone

    def _likelihood_of_shares(self, design: Design, mean: Array, covariance: DeviceArray) -> Likelihood:
        prior = share_family(design.station_count).covariance(self.of_shares)
        return _likelihood(design, mean, covariance, design.shares(np.arange(design.unknowns)).T, prior)


def _likelihood(design: Design, mean: Array, covariance: DeviceArray, places: Array, prior: Array) -> Likelihood:
    """Each row of `places` numbers the unknowns of one draw from the prior."""
    covariances = design.backend.to_host(covariance.ravel()[design.entries(places)])
    return Likelihood.behind(np, mean[places], covariances, prior)
