"""Elastic waves from a force at the surface: ρ (ü + b u̇) = ∇·σ + f, where b is the absorption of energy."""

import ctypes
import subprocess
import tempfile
from math import ceil
from pathlib import Path

import numpy as np

from scripts.validation.closed_forms import VP_OVER_VS
from scripts.validation.grid import DOWN, EAST, MARGIN_COLUMNS, MARGIN_LEVELS, MARGIN_ROWS, NORTH, STRIP, Grid
from scripts.validation.ground import DENSITY_KG_M3, LOG_SPEED_LIMITS, VS_KM_S
from scripts.validation.stencils import SURFACE_LEVELS, SURFACE_TAPS

SAMPLE_S, LEAD_S = 1 / 12, 2.0
FRONT_KM_S = 6.0  # no wave that matters is faster


def pulse_per_s(time_s):
    """An impulse at time zero, whose spectrum is 1 from 1.5 to 3 Hz. It lasts LEAD_S either way."""
    inside = np.maximum(1 - (time_s / LEAD_S) ** 2, 0)
    return (7 * np.sinc(7 * time_s) - 2 * np.sinc(2 * time_s)) * np.i0(5 * np.sqrt(inside)) / np.i0(5) * (inside > 0)


def sample_times_s(length_s):
    return np.arange(round((length_s + LEAD_S) / SAMPLE_S)) * SAMPLE_S - LEAD_S


def _aligned_zeros(shape):
    size = np.prod(shape)
    room = np.zeros(size + 16, "f4")
    return room[-room.ctypes.data % 64 // 4 :][:size].reshape(shape)


def _compiled_step(grid):
    _, rows, _, columns = grid.shape
    sizes = {"COLUMNS": columns, "ROWS": rows, "STRIP": STRIP, "MARGIN_ROWS": MARGIN_ROWS}
    sizes |= {"PAIRS": len(grid.across), "SURFACE_LEVELS": SURFACE_LEVELS, "SURFACE_TAPS": SURFACE_TAPS}
    with tempfile.TemporaryDirectory() as folder:
        library = f"{folder}/step.so"
        flags = ["-O3", "-march=native", "-shared", "-fPIC", *(f"-D{name}={size}" for name, size in sizes.items())]
        subprocess.run(["gcc", *flags, Path(__file__).with_name("step.c"), "-o", library], check=True)
        step = ctypes.CDLL(library).step
    step.argtypes = [np.ctypeslib.ndpointer("f4", flags="C")] * 5 + [ctypes.c_int] * 3
    return step


class Solver:
    """The time step is the longest that is stable in the fastest ground allowed, and divides SAMPLE_S."""

    def __init__(self, ground, cell_km=0.2):
        self.grid = grid = Grid(ground, cell_km)
        fastest_km_s = VP_OVER_VS * VS_KM_S * np.exp(LOG_SPEED_LIMITS[1])
        largest_per_km = 2 * np.linalg.norm([np.abs(c).sum() for c in (grid.across, grid.across, grid.down)]) / cell_km
        self.steps_a_sample = ceil(SAMPLE_S * fastest_km_s * largest_per_km / 2)
        self.step_s = SAMPLE_S / self.steps_a_sample
        self._step = _compiled_step(grid)
        surface = (matrix[:SURFACE_LEVELS, :SURFACE_TAPS] for matrix in (grid.vertical.to_half, grid.vertical.to_whole))
        self._stencils = np.concatenate([grid.across, grid.down, *surface], axis=None).astype("f4")
        self._moduli, self._factors = self._material(ground)

    def _material(self, ground):
        """Each property is taken where the stress or displacement that uses it sits."""
        grid = self.grid
        levels, rows, _, columns = grid.shape
        moduli, factors = (_aligned_zeros((levels, rows, 4, columns)) for _ in range(2))
        for index, staggered in enumerate([(), (EAST, NORTH), (EAST, DOWN), (NORTH, DOWN)]):
            vs_km_s, density = ground.vs_and_density(*grid.axes_km(*staggered))
            moduli[:, :, index] = density * vs_km_s**2
        places = np.ix_(*grid.axes_km()[::-1])[::-1]
        loss = (ground.intrinsic_per_s(*places) + ground.sponge_per_s(*places)) * self.step_s / 2
        for component in (EAST, NORTH, DOWN):
            _, density = ground.vs_and_density(*grid.axes_km(component))
            factors[:, :, component] = (self.step_s / grid.cell_km) ** 2 / (density * (1 + loss))
        factors[:, :, 3] = (1 - loss) / (1 + loss)
        factors[..., :MARGIN_COLUMNS] = factors[..., -MARGIN_COLUMNS:] = 0
        return moduli, factors

    def displacements_nm(self, station_km, force, readings, length_s):
        """`readings` times displacement, as (time, reading), for an impulse of 1 N s east, north or up (0, 1, 2)."""
        grid = self.grid
        source = grid.surface_motion([station_km])[[force]]
        source.sum_duplicates()
        where = np.unravel_index(source.indices, grid.shape)
        push = source.data * self._factors[where] / grid.thickness()[where]
        now, other = _aligned_zeros(grid.shape), _aligned_zeros(grid.shape)
        station_row = round(station_km[1] / grid.cell_km) - grid.cells[NORTH][0]
        samples = []
        for start_s in sample_times_s(length_s):
            samples.append(readings @ now.ravel())
            times_s = start_s + np.arange(self.steps_a_sample) * self.step_s
            reach = 8 + int(FRONT_KM_S * (times_s[-1] + LEAD_S) / grid.cell_km)
            moving = station_row - reach, station_row + reach, min(reach, grid.shape[0] - MARGIN_LEVELS - 1)
            for strength in pulse_per_s(times_s):
                self._step(self._stencils, now, other, self._moduli, self._factors, *moving)
                other[where] += strength * push
                now, other = other, now
        if not np.isfinite(now).all():
            raise FloatingPointError("The waves grew without bound.")
        return np.array(samples) / np.float32(grid.cell_km * DENSITY_KG_M3)

    def strain_readings(self, points_km):
        """With these, `displacements_nm` gives strain times 10⁹. By reciprocity that is the station's velocity along
        the force, in nm/s, for a step of 1 N m in each element of the moment tensor, and in its mirror image."""
        return self.grid.strains(points_km) / np.float32(1e3 * self.grid.cell_km)
