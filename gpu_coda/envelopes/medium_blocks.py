"""The medium's unknowns: for each field a constant, a profile in depth, and lateral modes."""

from collections.abc import Iterator

import numpy as np

from gpu_coda.common.arrays import Array, DeviceArray
from gpu_coda.envelopes.basis import Basis, Stage
from gpu_coda.inference.evidence import Family, Hyperprior
from gpu_coda.inference.mixed_model import Block, ByBlock

FIELDS = ("scattering", "absorption")
SCATTERING, ABSORPTION = range(2)
PROFILES = tuple(f"{field} profile" for field in FIELDS)
MODES = tuple(f"{field} modes" for field in FIELDS)

_UNIFORM_SPREAD = 3.0

# Of each logarithm. Scattering is known to differ tenfold within a survey, and absorption by far less. An image that
# is plainer than usual needs little evidence; one that is stronger or finer needs much.
_SPREADS = Hyperprior(0.7, 1.5, 0.3), Hyperprior(0.35, 1.5, 0.3)
_PROFILE_SPREADS = Hyperprior(0.5, 1.5, 0.5), Hyperprior(0.25, 1.5, 0.5)
_TOP_SPREAD = Hyperprior(0.5, 1.5, 0.7)
_LENGTH_DOUBTS = 0.25, 0.7

# Physics that the model lacks would be taken for ever finer, stronger structure.
MOST_EVIDENCE = 30.0


def profile_family(basis: Basis, field: int) -> Family:
    """The top has a spread of its own. Or a weathered cover would make all the depths below seem as changeable."""
    length = Hyperprior(basis.length_km, *_LENGTH_DOUBTS)
    return Family(
        lambda chosen: chosen[0] ** 2 * basis.level_covariance(chosen[1]) + chosen[2] ** 2 * basis.top_covariance,
        {"spread": _PROFILE_SPREADS[field], "length_km": length, "top": _TOP_SPREAD},
        MOST_EVIDENCE,
    )


def mode_family(basis: Basis, field: int) -> Family:
    """Flatness is the share of the length that holds downward."""
    length = Hyperprior(basis.length_km, *_LENGTH_DOUBTS)
    return Family(
        lambda chosen: chosen[0] ** 2 * basis.mode_covariance(chosen[1], chosen[1] * chosen[2]),
        {"spread": _SPREADS[field], "length_km": length, "flatness": Hyperprior(1.0, 0.4, 0.2)},
        MOST_EVIDENCE,
    )


def _parts(basis: Basis, stage: Stage) -> Iterator[tuple[str, int, slice, Family]]:
    """Each block's name, its field, its coefficients among that field's, and its prior."""
    first_mode = basis.size(Stage.LAYERED)
    for field, name in enumerate(FIELDS):
        yield name, field, slice(0, 1), Family.fixed(np.array([[_UNIFORM_SPREAD**2]]))
        if stage >= Stage.LAYERED:
            yield PROFILES[field], field, slice(1, first_mode), profile_family(basis, field)
        if stage == Stage.VOLUME:
            yield MODES[field], field, slice(first_mode, basis.size(stage)), mode_family(basis, field)


def medium_blocks(basis: Basis, stage: Stage, jacobian: DeviceArray) -> dict[str, Block]:
    """In the order of the Jacobian's columns."""
    by_field = jacobian.reshape(*jacobian.shape[:2], len(FIELDS), -1)
    return {name: Block(by_field[:, :, field, run], family) for name, field, run, family in _parts(basis, stage)}


def medium_names(basis: Basis, stage: Stage, field: int | None = None) -> list[str]:
    """Of the blocks of one field, or of both, in the order of the coefficients."""
    return [name for name, own, *_ in _parts(basis, stage) if field in (None, own)]


def prior_precision(basis: Basis, stage: Stage, priors: ByBlock) -> Array:
    """Over the coefficients of both fields."""
    from scipy.linalg import block_diag

    return block_diag(*(np.linalg.inv(priors[name]) for name in medium_names(basis, stage)))


def coefficients_of(basis: Basis, stage: Stage, unknowns: ByBlock) -> Array:
    """(fields, coefficients)."""
    return np.concatenate([unknowns[name] for name, *_ in _parts(basis, stage)]).reshape(len(FIELDS), -1)


def unknowns_of(basis: Basis, stage: Stage, coefficients: Array) -> dict[str, Array]:
    return {name: coefficients[field, run] for name, field, run, _ in _parts(basis, stage)}
