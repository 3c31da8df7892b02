"""An imaging problem: data, and an operator that predicts them from a model on a grid.

Solvers see only this, so each is written once for every method and backend.
Data are (records, values of each), and a model is the departure from a uniform medium.
"""

import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from typing import Any, Self, TypeVar

import numpy as np

from gpu_coda.appraisal.scaling import LEAST_RATIO, Scaling
from gpu_coda.backends.protocol import Backend
from gpu_coda.common.arrays import Array, DeviceArray
from gpu_coda.earth.clusters import paths_of
from gpu_coda.earth.grid import Grid
from gpu_coda.inference.cross_validation import Split, split_evenly, split_events
from gpu_coda.linear.cells import CellMatrix, CellModel
from gpu_coda.linear.misfit import Comparison, LocalComparison, Weighting, inner
from gpu_coda.linear.nuisance import Whitening
from gpu_coda.linear.outliers import outlier_trust
from gpu_coda.linear.plain_model import Coordinates, PlainModel, Sites, candidate_model, layers
from gpu_coda.linear.term_sizes import sized
from gpu_coda.linear.terms import Terms

ENOUGH_HELD_OUT = 80  # events; more folds than reach this would only cost time

_FOLDS = 5
_FEWEST_FOR_TERMS = 16  # records; fewer cannot say how large the terms are
_WORTH_RESIZING = 1.15  # the gain in an image's squared signal-to-noise ratio that pays for making it again

Kept = TypeVar("Kept")
Item = TypeVar("Item")
Result = TypeVar("Result")


def relative_rms(misfits: Sequence[float], of_nothing: float) -> Array:
    """Squared misfits as rms ones, over that without an image."""
    return np.sqrt(np.array(misfits) / max(of_nothing, 1e-300))


@dataclass(frozen=True, eq=False, kw_only=True)
class Problem:
    backend: Backend
    grid: Grid
    operator: Callable[[], Any]
    """Gives the Operator, which is built on first use."""
    data: Array
    """NaN where there is no datum."""
    events: Array
    clusters: Array
    """Of those events."""
    sites: Sites
    network_km: float
    """The rms distance of the sources and stations from their centre."""
    scalings: tuple[Scaling, ...] = (Scaling(),)
    """One for each quantity. The solvers here take one; the resolution tests take several."""
    weights: Array | None = None
    lines: bool = False
    shared: Array | None = None
    """With `lines`, the terms that the data cannot tell from structure; see Whitening."""
    bounded: bool = True
    """The model is a relative change of something positive, so it stays above -1."""
    logarithmic: bool = False
    """The data are a ratio less 1, and their noise is multiplicative."""
    least_outlier: float = 0.0
    """Scatter of less than this is never taken for a fault of the data."""
    doubling: float = 1.0
    """The model of a body that has twice the value round it."""
    plain: PlainModel | None = None
    """Once `with_terms` has sized it. It then stays, whatever records or data are chosen."""
    plain_beside_image: PlainModel | None = None
    """The same, sized against what an image leaves. A solver that is given one keeps it."""
    _kept: dict[Hashable, Any] = field(default_factory=dict)
    """What depends on the records and the terms, but not on the data."""
    _layer_responses: list[Array] = field(default_factory=list)
    """The data of each of `layers`, once they are needed."""
    _found: dict[Hashable, Any] = field(default_factory=dict, init=False)
    """What depends on the data too."""

    def __len__(self) -> int:
        return len(self.data)

    @cached_property
    def present(self) -> Array:
        return ~np.isnan(self.data)

    @property
    def feature_km(self) -> float:
        """A network tells apart features a fraction of its own size, whatever grid is drawn round it."""
        return max(min(np.diff(self.grid.limits_km).max() / 10, self.network_km / 2.5), self.grid.detail_km)

    def smoothing_choices_km(self) -> list[float]:
        """The second leaves blocks nearly independent, which is plain damped least squares."""
        return [self.feature_km, self.grid.detail_km / 4]

    def cell_matrix(self, length_km: float, known: CellModel | None = None) -> CellMatrix | None:
        """A coarse form of the operator for features of this length, where the operator itself is costly.

        It is finer in the `known` structure outside the grid.
        """
        return None

    def filled(self, logarithmic: bool) -> Array:
        """The data with zeros for NaN."""
        data = np.where(self.present, self.data, 0)
        return np.log1p(np.maximum(data, LEAST_RATIO - 1)) if logarithmic else data

    def doublings(self, model: Array) -> Array:
        """How many times each value of a model doubles or halves the mean."""
        return np.abs(np.log2(np.maximum(1 + model, LEAST_RATIO)) if self.bounded else model / self.doubling)

    def upload(self, array: Array) -> DeviceArray:
        return self.backend.namespace.asarray(array, np.float32)

    def each(self, work: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
        """Pieces of work with the operator that do not depend on each other. Here they take turns."""
        return [work(item) for item in items]

    def kept(self, key: Hashable, make: Callable[[], Kept]) -> Kept:
        """`make()`, worked out once for these records and terms, whatever their data."""
        if key not in self._kept:
            self._kept[key] = make()
        return self._kept[key]

    def found(self, key: Hashable, make: Callable[[], Kept]) -> Kept:
        """`make()`, worked out once for all the solvers that are given this very problem."""
        if key not in self._found:
            self._found[key] = make()
        return self._found[key]

    def root_weights(self, robust: bool) -> Array:
        """Square roots of the weights. If `robust`, noisy records and wild values have less."""
        given = self.present * (1.0 if self.weights is None else np.sqrt(self.weights / self.weights.mean()))
        return given * self._trust if robust and given.any() else given

    @cached_property
    def _trust(self) -> Array:
        data = self.filled(self.logarithmic)
        shared = None if self.lines else self.shared  # a common curve is gone already, and no one outlier can tilt it
        return outlier_trust(data, self.root_weights(robust=False), self.lines, shared, self.least_outlier)

    @cached_property
    def with_terms(self) -> Self:
        """With the terms of stations, events and a layered medium that its data call for."""
        if self.plain is not None:
            return self
        return replace(self, plain=self._sized(self.filled(self.logarithmic)), _kept={})

    def _sized(self, data: Array) -> PlainModel:
        bare = PlainModel.bare(len(self), self.shared)
        if len(self) < _FEWEST_FOR_TERMS:
            return bare
        coordinates = Coordinates(self.root_weights(robust=True), self.lines)
        # Too few events are dealt into folds path by path, so they can have no terms.
        events = self.events if len(np.unique(self.events)) >= _FOLDS else np.arange(len(self))
        if not self._layer_responses:
            uniform = np.ones(self.grid.shape, np.float32)
            self.operator()  # is built once, before the pieces share it
            waves = layers(len(uniform))[..., None, None]
            self._layer_responses.extend(self.each(lambda wave: self.predict(wave * uniform), waves))
        responses = np.stack(self._layer_responses, axis=1, dtype=np.float32)
        found = sized(candidate_model(self.sites, events, responses, coordinates.count), coordinates, data)
        return bare if found is None else replace(found, families=found.families + bare.families)

    def beside(self, predicted: Array) -> Self:
        """With terms sized against what an image leaves of the data. `predicted` is its own, as they are fitted.

        Sized alone, they take true bodies for effects of stations and for noise, and would hold the image back.
        """
        left = self.filled(self.logarithmic) - self.detrended(predicted)
        return self.with_terms_of(self._sized(left))

    def with_terms_of(self, beside_image: PlainModel | None) -> Self:
        if beside_image is None:
            return self.with_terms
        return replace(self.with_terms, plain_beside_image=beside_image, _kept={})

    @property
    def can_resize(self) -> bool:
        """It has terms whose sizes are from the data, and have not been settled beside an image."""
        return self.plain_beside_image is None and self.plain_model.noise is not None

    def beside_if_clearer(self, predicted: Array, fitting: Self) -> Self | None:
        """`beside`, or None if the sizes are settled, or the image would be hardly clearer than in `fitting`."""
        if not self.can_resize:
            return None
        resized = self.beside(predicted)
        before, after = (one.power(predicted, robust=True) for one in (fitting, resized.fitting))
        return resized if after > _WORTH_RESIZING * before else None

    def power(self, signal: Array, robust: bool) -> float:
        """The squared signal-to-noise ratio of some data, beside the terms."""
        return inner(signal, self.weighed(signal, robust)) / max(self.noise(robust), 1e-150) ** 2

    @cached_property
    def fitting(self) -> Self:
        """With the terms that are fitted along with an image."""
        if self.plain_beside_image is None:
            return self.with_terms
        return replace(self, plain=self.plain_beside_image, plain_beside_image=None, _kept=self.kept("fitting", dict))

    @property
    def with_site_terms(self) -> Self:
        """With those of stations and events alone, and white noise."""
        plain = self.kept("sites alone", lambda: self.plain_model.of_sites_alone)
        return replace(self, plain=plain, plain_beside_image=None, _kept=self.kept("with site terms", dict))

    @property
    def without_terms(self) -> Self:
        return replace(
            self, plain=PlainModel.bare(len(self), self.shared), plain_beside_image=None, _kept=self.kept("bare", dict)
        )

    @property
    def plain_model(self) -> PlainModel:
        return self.plain or self.with_terms.plain_model

    def terms(self, robust: bool) -> Terms:
        """On the device."""
        return self._robust_terms if robust else self.kept("terms", lambda: self.terms_for(self.root_weights(False)))

    @cached_property
    def _robust_terms(self) -> Terms:
        if np.array_equal(self.root_weights(robust=True), self.root_weights(robust=False)):  # no datum is an outlier
            return self.terms(robust=False)
        return self.terms_for(self.root_weights(robust=True))

    def terms_for(self, root_weights: Array) -> Terms:
        return Terms(self.backend.namespace, self.plain_model, Coordinates(root_weights, self.lines))

    def host_terms(self, robust: bool) -> Terms:
        terms = self.terms(robust)
        return terms if terms.namespace is np else terms.on_host

    def noise(self, robust: bool) -> float:
        """Of a weighted datum, if its neighbours' were independent."""
        if self.plain_model.noise:
            return self.plain_model.noise
        root_weights = self.root_weights(robust)
        whitened = Whitening(root_weights, self.lines, self.shared)(self.filled(self.logarithmic))
        return float(np.linalg.norm(whitened)) / max(int(np.count_nonzero(root_weights)), 1) ** 0.5

    def weighed(self, data: Array, robust: bool = False) -> Array:
        """On the host: data times their precision, which allows for the terms."""
        terms = self.host_terms(robust)
        coordinates = terms.coordinates
        smooth = coordinates.of(data)
        weighed = coordinates.root_weights**2 * coordinates.curves(terms.weigh(smooth))
        if data.shape[1] == 1:
            return weighed
        whiten = (self.found if robust else self.kept)("lines", lambda: Whitening(coordinates.root_weights, self.lines))
        return weighed + whiten.adjoint(whiten(data - coordinates.curves(smooth)))

    def comparison(self, root_weights: Array, logarithmic: bool, basis: Array | None = None) -> Comparison:
        """Without a `basis`, no part of the residuals is set apart for terms."""
        return LocalComparison(
            self.backend.namespace, self.operator(), self.weighting(root_weights, logarithmic, basis)
        )

    def weighting(self, root_weights: Array, logarithmic: bool, basis: Array | None) -> Weighting:
        basis = np.zeros_like(self.data[:, None]) if basis is None else basis
        return Weighting(self.filled(logarithmic), root_weights * self.present, basis, self.lines, logarithmic)

    def comparison_of(self, records: Array | None, coordinates: Coordinates, logarithmic: bool) -> Comparison:
        """Of some records, or of all."""
        if records is None:
            return self.comparison(coordinates.root_weights, logarithmic, coordinates.basis)
        return self.select(records).comparison(
            coordinates.root_weights[records], logarithmic, coordinates.basis[records]
        )

    def whole_comparison(self, robust: bool) -> Comparison:
        """Of all the records, as least squares fits them."""
        coordinates = self.terms(robust).coordinates
        return self.found(("comparison", robust), lambda: self.comparison_of(None, coordinates, self.logarithmic))

    def select(self, records: Array) -> Self:
        return replace(
            self,
            operator=cache(lambda: self.operator().select(records)),
            data=self.data[records],
            events=self.events[records],
            clusters=self.clusters[records],
            sites=self.sites.select(records),
            weights=None if self.weights is None else self.weights[records],
            shared=None if self.shared is None else self.shared[:, records],
            plain=self.plain and self.plain.select(records),
            plain_beside_image=self.plain_beside_image and self.plain_beside_image.select(records),
            _kept={},
            _layer_responses=[],
        )

    def with_data(self, data: Array) -> Self:
        return replace(self, data=data, _kept=self._kept if self.plain else {})

    def less(self, explained: Array | None) -> Self:
        """Without some part of the data, which is given as they are fitted."""
        if explained is None:
            return self
        left = self.filled(self.logarithmic) - explained
        return self.with_data(np.where(self.present, np.expm1(left) if self.logarithmic else left, np.nan))

    def predict(self, model: Array) -> Array:
        if not model.any():
            return np.zeros(self.data.shape)
        return self.backend.to_host(self.operator().forward(self.upload(model))).astype(float)

    def predict_as_fitted(self, model: Array) -> Array:
        """In logarithms, if the data are fitted so."""
        return self.with_data(self.predict(model)).filled(self.logarithmic)

    def send_back(self, data: Array) -> Array:
        """The adjoint of `predict`."""
        return self.backend.to_host(self.operator().adjoint(self.upload(data)))

    def sensitivity(self) -> Array:
        """How much all the data together sense each block."""
        return self.send_back(self.present)

    def first_step(self) -> Array:
        """Where any solver starts, before it makes a choice: the gradient of the misfit in a uniform medium."""
        return -self.send_back(self.weighed(self.filled(self.logarithmic)))

    def observed_and_predicted(self, model: Array) -> tuple[Array, Array]:
        """Two vectors, without the nuisance terms. Both are zero for a uniform medium's data."""
        observed = self.filled(self.logarithmic)
        predicted = self.predict_as_fitted(model)
        return self.detrended(observed).ravel(), self.detrended(predicted).ravel()

    def detrended(self, values: Array) -> Array:
        """Without the nuisance terms, and zero where there is no datum."""
        return self.kept("trends", lambda: Whitening(self.present.astype(float), self.lines, self.shared))(values)

    def hits(self) -> Array:
        """The number of records that sample each block."""
        return self.operator().hits()

    def scrambled(self, random: np.random.Generator) -> Array:
        """Data with the same noise, with stations and events that differ as much, and with no structure."""
        terms = self.host_terms(robust=False)
        smooth = terms.coordinates.of(self.filled(False))
        noise = terms.shares(smooth).noise
        # The terms take up some of the noise, which is put back. Being weighted, a noisy record stays noisy.
        noise *= np.sqrt(max((smooth * terms.weigh(smooth)).sum(), 0) / max((noise**2).sum(), 1e-300))
        drawn = terms.redrawn(smooth, self.plain_model.noise or 0.0, random)
        return terms.coordinates.curves(random.permutation(noise) + sum(drawn))

    def synthetic(self, model: Array, noise: Array | None = None) -> Array:
        """What would have been measured in a model. `noise` comes from `scrambled`."""
        return self.predict(model) + (0 if noise is None else noise)

    def folds(self, seed: int) -> list[Split]:
        """There are none for a single record."""
        return self.splits(_FOLDS, seed) if len(self) > 1 else []

    def splits(self, count: int, seed: int) -> list[Split]:
        """Up to so many. They part none of the `independent` groups, unless there is only one to fit and to test."""
        groups = self.independent
        return split_evenly(groups, count, seed) if np.ptp(groups) else split_events(self.events, count, seed)

    @cached_property
    def independent(self) -> Array:
        """Each record's cluster, whose events would predict each other by their paths' errors.

        With too few events for folds, it is each record's path.
        """
        return self.clusters if len(np.unique(self.events)) >= _FOLDS else paths_of(self.clusters, self.sites.stations)


def fold_count(events: int) -> int:
    """About how many folds a solver holds out, to choose its settings by."""
    return min(math.ceil(_FOLDS * ENOUGH_HELD_OUT / events), _FOLDS)
