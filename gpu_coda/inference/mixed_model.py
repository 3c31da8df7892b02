"""A linear model of named blocks of unknowns, each with a Gaussian prior.

    data = Σ design × unknowns + errors        posterior precision = Xᵀ C⁻¹ X + prior precision

The normal equations are made and solved on the backend's device.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np

from gpu_coda.backends.protocol import Backend
from gpu_coda.common.arrays import Array, DeviceArray
from gpu_coda.inference.cross_validation import Split
from gpu_coda.inference.data_covariance import DataCovariance, sums_by
from gpu_coda.inference.evidence import Family, Likelihood

ByBlock: TypeAlias = Mapping[str, Array]

_CHUNK_RECORDS = 300
_PRIOR_RECORDS = 5.0  # what an error's usual spread is worth
_PROBED_RECORDS = 1000
_CENTRING = 1000.0  # the precision of the owners' mean, over what it would be


class Block(NamedTuple):
    """Some unknowns, what they do to the data, and their prior."""

    design: DeviceArray
    """(records, values, terms), on the host or on the device."""
    family: Family
    """Over the terms."""
    owners: Array | None = None
    """Each record's number, if each has terms of its own. The unknowns are then (owners, terms)."""
    centred: bool = False
    """Whether the owners' terms average to zero."""

    @property
    def shape(self) -> tuple[int, ...]:
        terms = self.design.shape[2]
        return (terms,) if self.owners is None else (int(self.owners.max()) + 1, terms)


class Posterior(NamedTuple):
    mean: dict[str, Array]
    covariance: DeviceArray
    """Over all the unknowns; see `MixedModel.runs`."""


@dataclass(frozen=True, eq=False)
class MixedModel:
    """Priors are given as each block's covariance, by its name."""

    backend: Backend
    blocks: Mapping[str, Block]
    covariance: DataCovariance

    @cached_property
    def runs(self) -> dict[str, slice]:
        """Where each block is in a vector of all the unknowns."""
        ends = np.cumsum([np.prod(block.shape) for block in self.blocks.values()]).tolist()
        return dict(zip(self.blocks, map(slice, [0, *ends], ends), strict=False))

    @property
    def size(self) -> int:
        return max(run.stop for run in self.runs.values())

    def _by_block(self, unknowns: DeviceArray) -> dict[str, Array]:
        flat = self.backend.to_host(unknowns)
        if not np.isfinite(flat).all():  # CuPy does not raise for a singular matrix
            raise np.linalg.LinAlgError("the normal equations are singular")
        return {name: flat[run].reshape(self.blocks[name].shape) for name, run in self.runs.items()}

    def _places(self, name: str) -> Array:
        return np.arange(self.size)[self.runs[name]].reshape(self.blocks[name].shape)

    def _product(self, left: DeviceArray, right: DeviceArray) -> Array:
        """One of them is on the host. It goes to wherever the other is."""
        if isinstance(left, np.ndarray) and isinstance(right, np.ndarray):
            kind = min(left.dtype, right.dtype)
            return left.astype(kind, copy=False) @ right.astype(kind, copy=False)
        on_device = (self.backend.namespace.asarray(one, np.float32) for one in (left, right))
        return self.backend.to_host(next(on_device) @ next(on_device))

    def predict(self, unknowns: ByBlock) -> Array:
        """(records, values), from any of the blocks."""
        total = np.zeros(self.covariance.own_variance.shape)
        for name, own in unknowns.items():
            design, _, owners, _ = self.blocks[name]
            total += self._product(design, (own if owners is None else own[owners])[..., None])[..., 0]
        return total

    def right_hand_side(self, weighted: Array, part: "MixedModel | None" = None) -> DeviceArray:
        """Xᵀ times data that are already weighted by C⁻¹. X may be that of a `part`, with only some of the blocks."""
        total = np.zeros(self.size)
        for name, (design, _, owners, _) in (part or self).blocks.items():
            by_record = self._product(weighted[:, None], design)[:, 0].astype(float)
            total[self.runs[name]] = by_record.sum(axis=0) if owners is None else sums_by(owners, by_record).ravel()
        return self.backend.namespace.asarray(total)

    @cached_property
    def information(self) -> DeviceArray:
        """Xᵀ C⁻¹ X."""
        return self.information_of(np.arange(len(self.covariance.levels)))

    def information_of(self, records: Array) -> DeviceArray:
        """From these records, which are whole clusters."""
        namespace = self.backend.namespace
        covariance = self.covariance
        matrix = namespace.zeros((self.size, self.size))
        by_level = np.zeros((covariance.levels.max() + 1, self.size))
        for chunk in self._chunks(records):
            places, design = self._dense(chunk)
            whitening = covariance.whitening[chunk]
            whitened = namespace.asarray(whitening) @ design
            flat = whitened.reshape(-1, len(places))
            own = flat.T @ flat
            levels, labels = np.unique(covariance.levels[chunk], return_inverse=True)
            to_levels = self._summing(labels) @ (namespace.asarray(whitening.sum(axis=2)[:, None]) @ whitened)[:, 0]
            if len(company := np.flatnonzero(covariance.in_company[chunk])):
                groups, members = np.unique(covariance.groups[chunk[company]], return_inverse=True)
                weighted = namespace.asarray(whitening[company].mT) @ whitened[namespace.asarray(company)]
                told = (self._summing(members) @ weighted.reshape(len(company), -1)).reshape(
                    len(groups), -1, len(places)
                )
                shared = (namespace.asarray(covariance.group_covariances[groups]) @ told).reshape(-1, len(places))
                own -= told.reshape(shared.shape).T @ shared
                ties = np.zeros((len(levels), len(groups), whitening.shape[1]))
                np.add.at(ties, (labels[company], members), covariance.precisions[chunk[company]].sum(axis=2))
                to_levels -= namespace.asarray(ties.reshape(len(levels), -1)) @ shared
            matrix.ravel()[namespace.asarray(places[:, None] * self.size + places)] += own
            by_level[levels[:, None], places] += self.backend.to_host(to_levels)
        heard = np.unique(covariance.levels[records])
        solved = covariance.level_solver.solve(by_level)
        return matrix - namespace.asarray(by_level[heard]).T @ namespace.asarray(solved[heard])

    def _chunks(self, records: Array) -> Iterator[Array]:
        """Of whole groups, and of few owners, so that their columns are few."""
        groups = self.covariance.groups
        owners = next((block.owners for block in self.blocks.values() if block.owners is not None), groups)
        first_owners = np.full(groups.max() + 1, len(groups))
        np.minimum.at(first_owners, groups, owners)
        ordered = records[np.lexsort((groups[records], first_owners[groups[records]]))]
        starts = np.flatnonzero(np.diff(groups[ordered], prepend=-1))
        yield from np.split(ordered, starts[np.flatnonzero(np.diff(starts // _CHUNK_RECORDS)) + 1])

    def _dense(self, chunk: Array) -> tuple[Array, DeviceArray]:
        """The unknowns that these records depend on, and their design in float64."""
        namespace = self.backend.namespace
        places, columns = [], []
        for name, (design, _, owners, _) in self.blocks.items():
            own = design[chunk if isinstance(design, np.ndarray) else namespace.asarray(chunk)]
            if owners is None:
                places.append(self._places(name))
            else:
                present = np.unique(owners[chunk])
                places.append(self._places(name)[present].ravel())
                members = (owners[chunk, None] == present)[:, None, :, None]
                own = (members * own[:, :, None]).reshape(*own.shape[:2], -1)
            columns.append(namespace.asarray(own, np.float64))
        return np.concatenate(places), namespace.concatenate(columns, 2)

    def _summing(self, labels: Array) -> DeviceArray:
        return self.backend.namespace.asarray(np.arange(labels.max() + 1)[:, None] == labels, np.float64)

    def prior_precision(self, priors: ByBlock) -> DeviceArray:
        precision = np.zeros((self.size, self.size))
        for name in self.blocks:
            places = self._places(name)
            precision[places[..., None], places[..., None, :]] = np.linalg.inv(priors[name])
            if self.blocks[name].centred:
                run, owners = self.runs[name], len(places)
                precision[run, run] += np.kron(
                    np.full((owners, owners), _CENTRING / owners), np.linalg.inv(priors[name])
                )
        return self.backend.namespace.asarray(precision)

    def posterior(
        self, priors: ByBlock, right_hand_side: DeviceArray = None, information: DeviceArray = None
    ) -> Posterior:
        """With the `information` of all the records, unless another is given. Without data, its mean is zero."""
        right_hand_side = self.backend.namespace.zeros(self.size) if right_hand_side is None else right_hand_side
        information = self.information if information is None else information
        covariance = self.backend.namespace.linalg.inv(information + self.prior_precision(priors))
        return Posterior(self._by_block(covariance @ right_hand_side), covariance)

    def solve(self, posterior: Posterior, right_hand_side: DeviceArray) -> dict[str, Array]:
        """The posterior mean for other data."""
        return self._by_block(posterior.covariance @ right_hand_side)

    def marginal(self, posterior: Posterior, name: str) -> DeviceArray:
        """The posterior covariance of one block, or of each owner's terms in it."""
        if self.blocks[name].owners is None:
            return posterior.covariance[self.runs[name], self.runs[name]]
        places = self._places(name)
        return posterior.covariance.ravel()[
            self.backend.namespace.asarray(places[..., None] * self.size + places[:, None])
        ]

    def joint(self, posterior: Posterior, names: Sequence[str]) -> DeviceArray:
        """The posterior covariance of some blocks without owners, in that order."""
        places = np.concatenate([self._places(name) for name in names])
        return posterior.covariance.ravel()[self.backend.namespace.asarray(places[:, None] * self.size + places)]

    def improved_parameters(
        self, posterior: Posterior, priors: ByBlock, parameters: ByBlock, noise: ByBlock
    ) -> dict[str, Array]:
        """Each family moves toward what its own block's evidence favours, with the others held.

        `noise` is a draw of what unmodelled noise does to the posterior mean, which would pass for evidence.
        """
        namespace = self.backend.namespace
        improved = dict(parameters)
        for name, block in self.blocks.items():
            if block.family.hyperpriors:
                means = namespace.asarray(np.stack([posterior.mean[name], noise[name]], axis=-1))
                prior = namespace.asarray(priors[name])
                likelihood = Likelihood.behind(namespace, means, self.marginal(posterior, name), prior)
                improved[name] = block.family.improved(namespace, likelihood, parameters[name])
        return improved

    def improved_spreads(self, posterior: Posterior, residuals: Array) -> Array:
        """Of the errors' components, by MacKay's update: the power of their estimates over the number that data fix.

        That number is a trace, which random probes give. It allows for what the unknowns have taken up, without which
        a rich model would explain away the errors that a few large groups share.
        """
        covariance = self.covariance
        weighted = covariance.weighted(residuals)
        records = np.arange(len(residuals))
        probes = min(_PROBED_RECORDS // len(records) + 1, 3)
        random = np.random.default_rng(0)
        spreads = []
        for spread, (factor, usual, shared) in zip(covariance.spreads, covariance.components.values(), strict=True):
            owners = covariance.groups if shared else records
            scales = spread / np.sqrt(np.where(shared & covariance.in_company, 1, covariance.robust_weights))[:, None]
            power = (sums_by(owners, scales * weighted @ factor) ** 2).sum()
            fixed = 0.0
            for signs in random.choice([-1.0, 1.0], (probes, owners.max() + 1, factor.shape[1])):
                probe = scales * signs[owners] @ factor.T
                weighted_probe = covariance.weighted(probe)
                told = self.right_hand_side(weighted_probe)
                fixed += (np.vdot(probe, weighted_probe) - float(told @ (posterior.covariance @ told))) / probes
            spreads.append(np.sqrt((spread**2 * power + _PRIOR_RECORDS * usual**2) / (max(fixed, 0) + _PRIOR_RECORDS)))
        return np.array(spreads)


@dataclass(frozen=True, eq=False)
class Folds:
    """A model's normal equations without each fold of its clusters."""

    model: MixedModel
    data: Array
    splits: Sequence[Split]

    @cached_property
    def equations(self) -> list[tuple[DeviceArray, DeviceArray]]:
        """For each: the information and the right-hand side."""
        model = self.model
        weighted = model.covariance.weighted(self.data)
        parts = [model.information_of(split.held_out) for split in self.splits]
        whole = sum(parts[1:], parts[0])
        fitted = (np.isin(np.arange(len(weighted)), split.fitted)[:, None] for split in self.splits)
        return [(whole - part, model.right_hand_side(weighted * own)) for part, own in zip(parts, fitted, strict=True)]

    def predictions(self, priors: ByBlock | Sequence[ByBlock]) -> Array:
        """Of each fold from the others, under one set of priors, or one for each fold."""
        model = self.model
        each = [priors] * len(self.splits) if isinstance(priors, Mapping) else priors
        held_out = np.full(self.data.shape, np.nan)
        for split, (information, right_hand_side), own in zip(self.splits, self.equations, each, strict=True):
            solution = model.backend.namespace.linalg.solve(information + model.prior_precision(own), right_hand_side)
            held_out[split.held_out] = model.predict(model._by_block(solution))[split.held_out]
        return held_out
