"""Focusing by changes of speed that the velocity model lacks. By ray theory, along a straight path of length L,

    δ ln E = ∫ s (L - s) / L × ∇⊥² δ ln v ds

A body that is 3% fast thus casts a shadow on the direct wave at every station, as an absorbing one would, but leaves
the late coda alone. Without this term it is all drawn as absorption, and held-out events support that.
"""

from dataclasses import replace

import numpy as np

from gpu_coda.common.arrays import Array
from gpu_coda.envelopes.data import EnvelopeData
from gpu_coda.inference.blocks import Block
from gpu_coda.inference.design import Design
from gpu_coda.inference.evidence import Family, Hyperprior

FOCUSING = "focusing"

_WAVES, _MOST_PATTERNS = 512, 48
# Over the medium's correlation length. Finer lenses could not be mistaken for an image, and count as paths' errors.
_WAVENUMBERS = 0.8, 3.5
_CHUNK_RECORDS = 2000
# Of the direct window's ln E. Weak focusing cannot be told from a fine image, so it is slight unless data ask for more.
_SPREAD = Hyperprior(0.02)
_STARTS = 1, 7, 20  # times that


def through_waves(sources_km: Array, stations_km: Array, wavevectors_per_km: Array, phases: Array) -> Array:
    """(records, waves): δ ln E for δ ln v = cos(k · x + phase)."""
    paths_km = stations_km - sources_km
    along = np.maximum(np.abs(paths_km @ wavevectors_per_km.T) / 2, 1e-3)
    across_squared = np.outer((paths_km**2).sum(axis=1), (wavevectors_per_km**2).sum(axis=1)) - 4 * along**2
    at_middles = np.cos((sources_km + paths_km / 2) @ wavevectors_per_km.T + phases)
    return -across_squared * at_middles * (np.sin(along) - along * np.cos(along)) / (2 * along**3)


def focusing_patterns(data: EnvelopeData, length_km: float) -> Array:
    """(records, patterns): the leading ones of a random medium, with a mean square of about 1 in all."""
    random = np.random.default_rng(0)
    directions = random.normal(size=(_WAVES, 3))
    wavenumbers_per_km = np.geomspace(*_WAVENUMBERS, _WAVES) / length_km
    wavevectors_per_km = directions * (wavenumbers_per_km / np.linalg.norm(directions, axis=1))[:, None]
    phases = random.uniform(0, 2 * np.pi, _WAVES)

    def of_records(records: Array) -> Array:
        changes = through_waves(data.sources_km[records], data.stations_km[records], wavevectors_per_km, phases)
        return changes / wavenumbers_per_km**2

    count = len(data.sources_km)
    sample = of_records(random.permutation(count)[:_CHUNK_RECORDS])
    usual_power = np.median((sample**2).sum(axis=1))

    def saturated(changes: Array) -> Array:
        """On long paths rays cross, and the logarithm's variance grows no further."""
        return changes / np.sqrt(((changes**2).sum(axis=1, keepdims=True) + usual_power) / 2 + 1e-300)

    sample = saturated(sample)
    leading = np.linalg.eigh(sample.T @ sample)[1][:, ::-1][:, :_MOST_PATTERNS]
    chunks = np.array_split(np.arange(count), 1 + count // _CHUNK_RECORDS)
    return np.concatenate([saturated(of_records(chunk)) @ leading for chunk in chunks])


def focusing_block(patterns: Array, direct_s: Array, delays_s: Array, mixing: Array) -> dict[str, Block]:
    """`mixing` is as in `Reverberated`. The early coda keeps near the direct ray, and so shares its focusing."""
    fading = (direct_s[:, None] / (direct_s[:, None] + delays_s[:-1] + 1e-9)) ** 2
    family = Family.of_parts({"spread": (_SPREAD, np.eye(patterns.shape[1]))})
    family = replace(family, starts=[np.array([factor]) for factor in _STARTS])
    return {FOCUSING: Block(Design(mixing @ fading[..., None], patterns), family)}
