"""The priors of an envelope fit, and their choice from the data."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from gpu_coda.backends.protocol import Backend
from gpu_coda.common.arrays import Array, DeviceArray
from gpu_coda.envelopes.evidence import Family, Likelihood
from gpu_coda.envelopes.local_spreads import better_variances
from gpu_coda.envelopes.media import Media, Stage
from gpu_coda.envelopes.normal_equations import Design
from gpu_coda.envelopes.station_priors import StationPriors

FIELDS = 2
"""ln scattering, then ln absorption."""

SCATTERING, ABSORPTION = range(FIELDS)

_UNIFORM_SPREAD = 3.0

# Of each logarithm. Scattering is known to differ tenfold within a survey, and absorption by far less. An image that
# is plainer than usual needs little evidence; one that is stronger or finer needs much.
_USUAL_SPREADS = 0.7, 0.35
_SPREAD_DOUBTS = 1.5, 0.3
_LENGTH_DOUBTS = 0.25, 0.7


class Posterior(NamedTuple):
    mean: Array
    covariance: DeviceArray


def level_family(media: Media, field: int) -> Family:
    """Its parameters are a spread and a length in km."""
    return Family(
        covariance=lambda chosen: chosen[0] ** 2 * media.level_covariance(chosen[1]),
        usual=np.array([_USUAL_SPREADS[field], media.length_km]),
        factors=np.array([1.25, 1.5]),
        doubts=np.array([_SPREAD_DOUBTS, _LENGTH_DOUBTS]),
    )


def mode_family(media: Media, field: int) -> Family:
    """Its parameters are a spread, a length in km, and the share of that length which holds downward."""
    return Family(
        covariance=lambda chosen: chosen[0] ** 2 * media.mode_covariance(chosen[1], chosen[1] * chosen[2]),
        usual=np.array([_USUAL_SPREADS[field], media.length_km, 1.0]),
        factors=np.array([1.25, 1.4, 1.6]),
        doubts=np.array([_SPREAD_DOUBTS, _LENGTH_DOUBTS, (0.4, 0.2)]),
    )


@dataclass(frozen=True)
class Priors:
    """The parameters of each family, with a row for each field."""

    media: Media
    stage: Stage
    of_levels: Array
    of_modes: Array
    of_stations: StationPriors
    local_variances: Array | None = None
    """(fields, groups), if the lateral spreads change from place to place."""
    surface_layer: Array | None = None
    """The modes of a pattern of ln scattering that is as likely as not, however strong. See surface_layer.py."""

    @classmethod
    def usual(cls, media: Media) -> Self:
        of_levels = np.array([level_family(media, field).usual for field in range(FIELDS)])
        of_modes = np.array([mode_family(media, field).usual for field in range(FIELDS)])
        return cls(media, Stage.UNIFORM, of_levels, of_modes, StationPriors.usual())

    def without_modes(self) -> Self:
        return replace(self, of_modes=self.of_modes * [1e-4, 1, 1], local_variances=None, surface_layer=None)

    def _covariances(self) -> list[Array]:
        """Of the runs of coefficients that are independent, in order."""
        blocks = []
        for field in range(FIELDS):
            blocks.append(np.array([[_UNIFORM_SPREAD**2]]))
            if self.stage >= Stage.LAYERED:
                blocks.append(level_family(self.media, field).covariance(self.of_levels[field]))
            if self.stage == Stage.VOLUME:
                blocks.append(self._mode_covariances[field])
        return blocks

    def _with_layer(self, field: int, covariance: Array) -> Array:
        if field == SCATTERING and self.surface_layer is not None:
            return covariance + np.outer(self.surface_layer, self.surface_layer)
        return covariance

    def _even_family(self, field: int) -> Family:
        family = mode_family(self.media, field)
        return replace(family, covariance=lambda chosen: self._with_layer(field, family.covariance(chosen)))

    @cached_property
    def _mode_covariances(self) -> list[Array]:
        covariances = []
        for field, (_, length_km, flatness) in enumerate(self.of_modes):
            if self.local_variances is None:
                covariances.append(self._even_family(field).covariance(self.of_modes[field]))
            else:
                uneven = self.media.uneven_covariance(length_km, length_km * flatness, self.local_variances[field])
                covariances.append(self._with_layer(field, uneven))
        return covariances

    def _modes_of(self, field: int) -> slice:
        size = self.media.size(self.stage)
        return slice(field * size + self.media.size(Stage.LAYERED), (field + 1) * size)

    def local_variances_from(self, design: Design, posterior: Posterior, best_spreads: Array) -> Array:
        """Better ones, given the posterior under these priors, and each field's best spread for all the ground."""
        shapes = self.media.group_shapes
        local_variances = []
        for field, spread in enumerate(self.of_modes[:, 0]):
            run = self._modes_of(field)
            removed = self._mode_covariances[field] - design.backend.to_host(posterior.covariance[run, run])
            explained = ((shapes @ removed) * shapes).sum(axis=1)
            means = shapes @ posterior.mean[run]
            now = np.full(len(means), spread**2) if self.local_variances is None else self.local_variances[field]
            most_variance = max(best_spreads[field], _USUAL_SPREADS[field]) ** 2
            local_variances.append(better_variances(self.media, now, means, explained, most_variance))
        return np.array(local_variances)

    def precision(self, design: Design) -> DeviceArray:
        from scipy.linalg import block_diag

        of_medium = [np.linalg.inv(block) for block in self._covariances()]
        return design.backend.namespace.asarray(block_diag(*of_medium, self.of_stations.precision(design)))

    def posterior(self, design: Design, information: DeviceArray, pull: Array) -> Posterior:
        namespace = design.backend.namespace
        covariance = namespace.linalg.inv(information + self.precision(design))
        mean = design.backend.to_host(covariance @ namespace.asarray(pull))
        if not np.isfinite(mean).all():  # CuPy does not raise for a singular matrix
            raise np.linalg.LinAlgError("the normal equations of the envelope fit are singular")
        return Posterior(mean, covariance)

    def _lateral_likelihood(self, design: Design, posterior: Posterior, field: int) -> Likelihood:
        return _likelihood(design.backend, posterior, self._modes_of(field), self._mode_covariances[field])

    def lateral_evidence(self, design: Design, posterior: Posterior) -> float:
        """For each field's lateral structure under an even prior, summed. See Likelihood.evidence."""
        total = 0.0
        for field in range(FIELDS):
            likelihood = self._lateral_likelihood(design, posterior, field)
            even_prior = self._even_family(field).covariance(self.of_modes[field])
            total += likelihood.evidence(design.backend.namespace, even_prior)
        return total

    def improved(self, design: Design, posterior: Posterior) -> Self:
        """Each family is moved toward what its own unknowns' evidence favours, with the others held."""
        namespace = design.backend.namespace
        size = self.media.size(self.stage)
        levels = self.media.levels
        of_levels = self.of_levels.copy()
        of_modes = self.of_modes.copy()
        for field in range(FIELDS):
            first = field * size + 1
            if self.stage >= Stage.LAYERED:
                run = slice(first, first + levels)
                family = level_family(self.media, field)
                likelihood = _likelihood(design.backend, posterior, run, family.covariance(of_levels[field]))
                of_levels[field] = family.best(namespace, likelihood, of_levels[field])
            if self.stage == Stage.VOLUME:
                likelihood = self._lateral_likelihood(design, posterior, field)
                of_modes[field] = self._even_family(field).best(namespace, likelihood, of_modes[field])
        of_stations = self.of_stations.improved(design, *posterior)
        return replace(self, of_levels=of_levels, of_modes=of_modes, of_stations=of_stations)


def _likelihood(backend: Backend, posterior: Posterior, run: slice, prior: Array) -> Likelihood:
    namespace = backend.namespace
    mean = namespace.asarray(posterior.mean[run])
    return Likelihood.behind(namespace, mean, posterior.covariance[run, run], namespace.asarray(prior))
