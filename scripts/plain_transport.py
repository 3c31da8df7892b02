"""The plain C loop of radiative transfer, which shares no code with the package."""

import ctypes
import functools
import subprocess
import tempfile
from pathlib import Path

import numpy as np


@functools.cache
def compiled(name):
    """A C file of this folder, as a library."""
    with tempfile.TemporaryDirectory() as folder:
        source = Path(__file__).parent / name
        library = Path(folder, "loop.so")
        subprocess.run(["gcc", "-O2", "-shared", "-fPIC", source, "-o", library, "-lm"], check=True)
        return ctypes.CDLL(str(library))


def _loop():
    function = compiled("benchmarks/transport_loop.c").transport
    count, number = ctypes.c_long, ctypes.c_double
    counts, array = (np.ctypeslib.ndpointer(kind, flags="C") for kind in (np.int64, float))
    function.argtypes = counts, *[array] * 3, number, array, count, array, array, number, *[count] * 3, array
    return function


def plain_envelopes(starts_km, ends_km, delays_s, grid, speed_km_s, fields, particles, radius_km, bin_s, seed=0):
    """As gpu_coda.simulate, by counting in fixed balls, which must lie wholly below the top of the grid."""
    corner_km = grid.limits_km[:, 0]
    edges_s = np.linalg.norm(ends_km - starts_km, axis=1)[:, None] / speed_km_s + delays_s
    bins = int(edges_s.max() / bin_s) + 1
    sites_km, sites = np.unique(starts_km, axis=0, return_inverse=True)
    radii_km = np.broadcast_to(radius_km, len(ends_km))
    energies = np.empty((len(ends_km), len(delays_s) - 1))
    for site, site_km in enumerate(sites_km):
        own = np.flatnonzero(sites == site)
        sums = np.zeros((len(own), bins))
        medium = np.array(grid.blocks), grid.block_km, *fields, speed_km_s
        balls = len(own), ends_km[own] - corner_km, radii_km[own]
        _loop()(*medium, site_km - corner_km, *balls, bin_s, bins, particles, 1000 * seed + site + 1, sums)
        for record, bin_sums in zip(own, sums, strict=True):
            so_far = np.interp(edges_s[record], bin_s * np.arange(bins + 1), np.r_[0, bin_sums.cumsum()])
            if delays_s[0] == 0:  # a ball meets the direct wave early
                so_far[0] = 0
            volume_km3 = 4 / 3 * np.pi * radii_km[record] ** 3
            energies[record] = np.diff(so_far) * bin_s / (particles * volume_km3 * np.diff(delays_s))
    return energies
