"""`gpu_coda.simulate`: envelopes by radiative transfer, with the caller's input checked."""

import logging
import operator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gpu_coda.backends.choice import choose_backend
from gpu_coda.common.arrays import Array, numbers
from gpu_coda.common.errors import InputError, require_types
from gpu_coda.common.threads import one_blas_thread
from gpu_coda.earth.grid import Grid
from gpu_coda.earth.velocity import Velocity
from gpu_coda.transport.engine import Fields, Sampling, Transport, require_room

_log = logging.getLogger(__name__)

_MOST_PARTICLES = 2_000_000_000
_MOST_MEAN_COSINE = 0.95
_MOST_FIELD = 1e15  # far beyond any medium, and far within float32


@one_blas_thread()
def simulate(
    sources_km: ArrayLike,
    stations_km: ArrayLike,
    delays_s: ArrayLike,
    grid: Grid,
    velocity: Velocity,
    scattering_per_km: ArrayLike,
    absorption_per_s: ArrayLike,
    *,
    particles: int,
    mean_cosine: float = 0.0,
    seed: int = 0,
    backend: str = "auto",
    device: int | None = None,
) -> Array:
    """Envelopes of S energy, scattered any number of times, by Monte Carlo.

    Parameters
    ----------
    sources_km, stations_km
        (records, 3): east, north and depth. A site above the surface is moved down to it.
    delays_s
        The edges of the windows, in s after the direct S wave. A window that starts at 0 holds that wave.
    grid
        The blocks of the two fields, and the free surface, which reflects. Beyond it the edge values hold.
    velocity
        Its S speeds bend, refract and reflect the rays.
    scattering_per_km, absorption_per_s
        Each a number, or an array over (depth, y, x). Both are for energy.
    particles
        For each starting site. They start from the stations or the sources, whichever are fewer.
    mean_cosine
        Of the scattering angle, from 0 (isotropic) to 0.95, in an exponential random medium. `scattering_per_km` is
        the transport coefficient: the whole one times 1 - this.
    seed
        Gives one result, whatever the number of threads.
    backend, device
        "auto", "cuda", "numba" or "numpy", and a GPU's number.

    Returns
    -------
    (records, windows): the mean energy per km³ at the station, from a source of unit energy. It is 0 where no
    particle arrived.
    """
    require_types(grid=(grid, Grid), velocity=(velocity, Velocity))
    sources_km, stations_km = record_ends(sources_km, stations_km)
    delays_s = window_edges(delays_s)
    particles = _whole_number("particles", particles, 1, _MOST_PARTICLES)
    seed = _whole_number("seed", seed, 0, 2**64 - 1)
    mean_cosine = _mean_cosine(mean_cosine)
    chosen = choose_backend(backend, device)
    require_room(chosen, grid, len(sources_km), len(delays_s) - 1)
    fields = Fields(
        _field("scattering_per_km", scattering_per_km, grid),
        _field("absorption_per_s", absorption_per_s, grid),
    )

    transport = Transport.of(sources_km, stations_km, delays_s, grid, velocity.s_wave)
    if delays_s[0] == 0 and transport.direct_s.min() < 1e-9:
        raise InputError(
            f"record {transport.direct_s.argmin()} has its source at its station, where the direct wave is "
            "infinite; part them, or start delays_s above 0"
        )
    energy_per_km3 = transport.forward_envelopes(chosen, fields, mean_cosine, Sampling(particles, seed)).energy_per_km3
    if silent := int(np.count_nonzero(~energy_per_km3.any(axis=1))):
        _log.warning("No energy reached %d of %d records. Are the positions in km?", silent, len(sources_km))
    return energy_per_km3


def record_ends(sources_km: ArrayLike, stations_km: ArrayLike) -> tuple[Array, Array]:
    sources_km, stations_km = _sites("sources_km", sources_km), _sites("stations_km", stations_km)
    if len(sources_km) != len(stations_km):
        raise InputError(
            f"sources_km and stations_km need a row for each record (found {len(sources_km)} and {len(stations_km)})"
        )
    return sources_km, stations_km


def _sites(name: str, values: ArrayLike) -> Array:
    sites_km = numbers(name, values)
    if sites_km.ndim != 2 or sites_km.shape[1] != 3 or not len(sites_km):
        raise InputError(f"{name} must be (records, 3): east, north and depth (found shape {sites_km.shape})")
    return sites_km


def window_edges(values: ArrayLike) -> Array:
    delays_s = numbers("delays_s", values)
    if delays_s.ndim != 1 or len(delays_s) < 2:
        raise InputError("delays_s must be a list of at least two times: the edges of the windows")
    if delays_s[0] < 0 or (np.diff(delays_s) <= 0).any():
        raise InputError("delays_s must increase, from 0 or later")
    return delays_s


def _whole_number(name: str, value: Any, least: int, most: int) -> int:
    try:
        whole = int(value) if isinstance(value, float) and value.is_integer() else operator.index(value)
    except TypeError:
        whole = None
    if whole is None or isinstance(value, bool) or not least <= whole <= most:
        raise InputError(f"{name} must be a whole number from {least} to {most:,} (found {value!r})")
    return whole


def _mean_cosine(value: Any) -> float:
    number = numbers("mean_cosine", value)
    if number.ndim or not 0 <= number <= _MOST_MEAN_COSINE:
        raise InputError(f"mean_cosine must be a number from 0 to {_MOST_MEAN_COSINE} (found {value!r})")
    return float(number)


def _field(name: str, values: ArrayLike, grid: Grid) -> Array:
    field = numbers(name, values)
    if field.shape not in ((), grid.shape):
        raise InputError(f"{name} must be a number, or have the grid's shape {grid.shape} (found {field.shape})")
    if field.min() < 0:
        raise InputError(f"{name} cannot be negative (found {field.min():g})")
    if field.max() > _MOST_FIELD:
        raise InputError(f"{name} is impossibly large (found {field.max():g}); is that a fill value?")
    return np.full(grid.shape, field)
