"""The medium's unknowns: for each field a constant, a profile in depth, and lateral modes; and the pattern."""

from collections.abc import Iterator
from functools import cache
from itertools import pairwise

import numpy as np

from gpu_coda.common.arrays import Array
from gpu_coda.envelopes.basis import Basis, Stage
from gpu_coda.envelopes.forward import MOST_MEAN_COSINE, Medium, Simulation
from gpu_coda.envelopes.missing_physics import MISSING
from gpu_coda.envelopes.surface_response import SURFACE, prior_means
from gpu_coda.inference.blocks import Block, ByBlock
from gpu_coda.inference.design import Design, Table
from gpu_coda.inference.evidence import Family, Hyperprior

FIELDS = ("scattering", "absorption")
SCATTERING, ABSORPTION = range(2)
PROFILES = tuple(f"{field} profile" for field in FIELDS)
MODES = tuple(f"{field} modes" for field in FIELDS)
MEAN_COSINE = "mean cosine"

UNIFORM_SPREAD = 3.0
_MEAN_COSINE_SPREAD = 0.5

# Of each logarithm. Scattering is known to differ tenfold within a survey, and absorption by far less. An image that
# is plainer than usual needs little evidence; one that is stronger or finer needs much.
_SPREADS = Hyperprior(0.7, 1.5, 0.3), Hyperprior(0.35, 1.5, 0.3)
_PROFILE_SPREADS = Hyperprior(0.2, 1.0, 0.3), Hyperprior(0.1, 1.0, 0.3)  # beside the modes' own change with depth
_COVER_SPREAD = Hyperprior(0.2, 0.8, 0.8)  # data fix a cover weakly, so it is slight unless they ask for more
_LATERAL_COVER_SPREADS = Hyperprior(0.22, 0.8, 0.7), Hyperprior(0.1, 1.0, 0.8)
_LENGTH_RANGE = 0.45, 0.7

# Physics that the model lacks would be taken for ever finer, stronger structure.
MOST_EVIDENCE = 30.0


def profile_family(basis: Basis, field: int) -> Family:
    """The cover has a spread of its own, or it would make all the depths below seem as changeable."""
    length = Hyperprior(basis.length_km, *_LENGTH_RANGE)
    of_cover = (np.outer(basis.covers, basis.covers) + np.diag(basis.covers**2)) / 2
    return Family(
        lambda chosen: chosen[0] ** 2 * basis.level_covariance(chosen[1]) + chosen[2] ** 2 * of_cover,
        {"spread": _PROFILE_SPREADS[field], "length_km": length, "cover": _COVER_SPREAD},
        MOST_EVIDENCE,
    )


def crust_shares(basis: Basis, field: int, profiles: Array) -> Array:
    """How much of a body's contrast each group shows.

    A cover's absorption adds to the crust's, so where it is the greater, a body that reaches up from below changes
    the total by little. Scattering is not so treated: an edifice would be spread into an even cover.
    """
    return np.exp(-np.maximum(basis.cover_excess(profiles[field]), 0) * (field == ABSORPTION))


def mode_family(simulation: Simulation, field: int, profiles: Array, unevenness: Array | float = 1.0) -> Family:
    """Flatness is the share of the length that holds downward. `unevenness` multiplies the spread in each group."""
    basis, covariances = simulation.basis, simulation.mode_covariances
    deviations = unevenness * crust_shares(basis, field, profiles)

    @cache
    def of_crust(length_km: float, flatness: float) -> Array:
        return covariances.of(length_km, length_km * flatness, deviations)

    return Family(
        lambda chosen: chosen[0] ** 2 * of_crust(*chosen[1:3]) + chosen[3] ** 2 * covariances.of_cover,
        {
            "spread": _SPREADS[field],
            "length_km": Hyperprior(basis.length_km, *_LENGTH_RANGE),
            "flatness": Hyperprior(1.0, 0.4, 0.4),
            "cover": _LATERAL_COVER_SPREADS[field],
        },
        MOST_EVIDENCE,
        [np.array([spread, length, 1, 1]) for length in (0.55, 1, 1.8) for spread in (0.3, 0.55, 1)],
    )


def _parts(basis: Basis, stage: Stage) -> Iterator[tuple[str, int, slice]]:
    """Each block's name, its field, and its coefficients among that field's."""
    edges = [0, *(basis.size(one) for one in Stage if one <= stage)]
    for field, names in enumerate(zip(FIELDS, PROFILES, MODES, strict=True)):
        for name, run in zip(names, pairwise(edges), strict=False):
            yield name, field, slice(*run)


def medium_blocks(
    simulation: Simulation, stage: Stage, mixing: Array, jacobian: Table, profiles: Array
) -> dict[str, Block]:
    """Round a medium with these logarithms by level, in the order of the Jacobian's columns.

    The Jacobian is of what reaches the stations, and `mixing` makes that what they record.
    """
    basis = simulation.basis

    def family(name: str, field: int) -> Family:
        if name in MODES:
            return mode_family(simulation, field, profiles)
        return profile_family(basis, field) if name in PROFILES else Family.fixed(np.array([[UNIFORM_SPREAD**2]]))

    by_field = jacobian.rows.reshape(*jacobian.rows.shape[:2], len(FIELDS), -1)
    return {
        name: Block(Design(mixing, table=jacobian._replace(rows=by_field[:, :, field, run])), family(name, field))
        for name, field, run in _parts(basis, stage)
    }


def pattern_block(by_mean_cosine: Array) -> dict[str, Block]:
    return {MEAN_COSINE: Block(by_mean_cosine[..., None], Family.fixed(np.array([[_MEAN_COSINE_SPREAD**2]])))}


def medium_names(basis: Basis, stage: Stage, field: int | None = None) -> list[str]:
    """Of the blocks of one field, or of both, in the order of the coefficients."""
    return [name for name, own, *_ in _parts(basis, stage) if field in (None, own)]


def prior_precision(basis: Basis, stage: Stage, priors: ByBlock) -> Array:
    """Over the coefficients of both fields."""
    from scipy.linalg import block_diag

    return block_diag(*(np.linalg.inv(priors[name]) for name in medium_names(basis, stage)))


def coefficients_of(basis: Basis, stage: Stage, unknowns: ByBlock) -> Array:
    """(fields, coefficients), and any columns that the unknowns have."""
    whole = np.concatenate([unknowns[name] for name, *_ in _parts(basis, stage)])
    return whole.reshape(len(FIELDS), -1, *whole.shape[1:])


def unknowns_of(basis: Basis, stage: Stage, medium: Medium, surface_cases: Array) -> dict[str, Array]:
    """A uniform medium is as Qopen's: it scatters isotropically, and lacks nothing."""
    unknowns = {name: medium.coefficients[field, run] for name, field, run in _parts(basis, stage)}
    if stage == Stage.UNIFORM:
        return unknowns
    surface = medium.surface_shares - prior_means(surface_cases)
    return unknowns | {MEAN_COSINE: medium.mean_cosine, SURFACE: surface, MISSING: medium.missing}


def medium_of(basis: Basis, stage: Stage, unknowns: ByBlock, start: Medium, surface_cases: Array) -> Medium:
    """The inverse of that. What the stage holds is as in `start`."""
    coefficients = coefficients_of(basis, stage, unknowns)
    if stage == Stage.UNIFORM:
        return start._replace(coefficients=coefficients)
    mean_cosine = unknowns[MEAN_COSINE].clip(0, MOST_MEAN_COSINE)  # of rounding
    return Medium(coefficients, mean_cosine, unknowns[SURFACE] + prior_means(surface_cases), unknowns[MISSING])
