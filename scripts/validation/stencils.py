"""Differences and interpolation on a staggered grid, fitted to the wavenumbers that it has to carry.

Lengths are in cells, and `highest` is the largest wavenumber, in radians a cell. At the four or five cells a
wavelength that a long coda can afford, Taylor's coefficients make waves several percent slow, and fitted ones do not.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import linalg, optimize

from scripts.validation import closed_forms

COURANT = 0.2  # about how many cells an S wave crosses in a time step
SURFACE_LEVELS = 5  # these have vertical differences of their own
SURFACE_TAPS = 7  # which reach this many levels


def _wavenumbers(highest):
    return np.linspace(highest / 40, highest, 40)[:, None]


def _solve(design, target):
    """The real least-squares solution of complex equations."""
    return np.linalg.lstsq(np.r_[design.real, design.imag], np.r_[target.real, target.imag], rcond=1e-9)[0]


def difference(pairs, highest):
    """The c of f'(0) = Σ c[n] (f(n + ½) - f(-n - ½)) whose group speed, Σ (2n + 1) c[n] cos((n + ½) k), is right.

    Steps in time divide an S wave's group speed by cos(COURANT k / 2), so that is the target.
    """
    offsets, wavenumbers = np.arange(pairs) + 0.5, _wavenumbers(highest)
    return _solve(2 * offsets * np.cos(offsets * wavenumbers), np.cos(COURANT * wavenumbers[:, 0] / 2))


def interpolation(positions, place, highest, taps=6):
    """The indices of the samples nearest to `place`, and their weights."""
    nearest = np.argsort(np.abs(positions - place), kind="stable")[:taps]
    offsets = positions[nearest] - place
    if abs(offsets[0]) < 1e-4:
        return nearest[:1], np.ones(1)
    design = np.exp(1j * _wavenumbers(highest) * offsets)
    return nearest, _solve(design, np.ones(len(design)))


def extrapolation(highest, taps=3):
    """The p and q of f(0) = Σ p[n] f(n + ½) + q f'(0)."""
    exponents = 1j * _wavenumbers(highest)
    design = np.c_[np.exp(exponents * (np.arange(taps) + 0.5)), exponents]
    *weights, slope_weight = _solve(design, np.ones(len(design)))
    return np.array(weights), slope_weight


@dataclass(frozen=True)
class Vertical:
    """d/dz between whole levels, at depths 0, 1, ..., and half levels, at ½, 1½, ..., below a free surface.

    The two matrices sum by parts: half_thickness * to_half = -(whole_thickness * to_whole)ᵀ. So the scheme conserves
    an energy in any medium, and is reciprocal. The first row of `to_whole` holds only for what is zero at the surface.
    """

    to_half: np.ndarray
    to_whole: np.ndarray
    half_thickness: np.ndarray
    whole_thickness: np.ndarray

    @classmethod
    def of(cls, levels, highest, closure):
        """`closure` is what the surface adds to the interior's: rows of the matrix, then the two thicknesses."""
        near, far = difference(2, highest)
        matrix = near * (np.eye(levels, k=1) - np.eye(levels)) + far * (np.eye(levels, k=2) - np.eye(levels, k=-1))
        half_thickness, whole_thickness = np.ones((2, levels))
        closure = closure.reshape(SURFACE_LEVELS + 1, SURFACE_LEVELS)
        matrix[: SURFACE_LEVELS - 1, :SURFACE_LEVELS] += closure[:-2]
        half_thickness[: SURFACE_LEVELS - 1] += closure[-2, :-1]
        whole_thickness[:SURFACE_LEVELS] += closure[-1]
        to_half, to_whole = matrix / half_thickness[:, None], -matrix.T / whole_thickness[:, None]
        return cls(to_half, to_whole, half_thickness, whole_thickness)

    def slope_errors(self, highest):
        """The relative errors near the surface in the slopes of waves and of motion that decays with depth."""
        exponents = np.r_[1j * _wavenumbers(highest), -_wavenumbers(highest)].T
        at_whole = np.exp(np.arange(len(self.to_half))[:, None] * exponents)
        at_half = at_whole * np.exp(exponents / 2)
        on_half = self.to_half @ at_whole / exponents - at_half
        on_whole = self.to_whole @ at_half / exponents - at_whole
        on_whole[0] -= self.to_whole[0].sum() / exponents[0]
        errors = np.r_[
            (self.half_thickness[:, None] * on_half)[: SURFACE_LEVELS - 1],
            (self.whole_thickness[:, None] * on_whole)[:SURFACE_LEVELS],
        ]
        return np.r_[errors.real, errors.imag].ravel()

    def rayleigh_mode(self, wavenumber, highest):
        """In a uniform Poisson solid: its speed over Vs, its ellipticity, and its excitation, as `closed_forms` has."""
        levels = len(self.to_half)
        along = wavenumber * np.eye(levels)
        xx, zz, xz = np.c_[along, 0 * along], np.c_[0 * along, self.to_whole], np.c_[self.to_half, -along]
        zz[0] = -xx[0] / 3
        stiffness = sum(strain.T * self.whole_thickness @ strain for strain in (xx + zz, 2**0.5 * xx, 2**0.5 * zz))
        stiffness += xz.T * self.half_thickness @ xz
        mass = np.diag(np.r_[self.whole_thickness, self.half_thickness])
        free = np.flatnonzero(np.arange(2 * levels) % levels < levels - 4)  # the floor is rigid
        (square,), shapes = linalg.eigh(stiffness[free][:, free], mass[free][:, free], subset_by_index=(0, 0))
        motion = np.zeros(2 * levels)
        motion[free] = shapes[:, 0]
        weights, slope_weight = extrapolation(highest)
        vertical = weights @ motion[levels : levels + len(weights)] + slope_weight * zz[0] @ motion
        return np.array([np.sqrt(square) / wavenumber, abs(motion[0] / vertical), vertical**2 / wavenumber])


@cache
def surface_closure(highest):
    """The closure that best gives both slopes and the Rayleigh wave. More weight on that would cost body waves."""
    exact = np.array([closed_forms.RAYLEIGH_SPEED, closed_forms.ELLIPTICITY, closed_forms.EXCITATION])
    weights = np.array([150, 5, 5])

    def errors(closure):
        vertical = Vertical.of(round(45 / highest), highest, closure)
        modes = np.array([vertical.rayleigh_mode(k, highest) for k in np.linspace(0.4, 1, 4) * highest])
        return np.r_[vertical.slope_errors(highest), (weights * (modes / exact - 1)).ravel()]

    start = np.zeros((SURFACE_LEVELS + 1) * SURFACE_LEVELS)
    start = optimize.least_squares(lambda closure: Vertical.of(12, highest, closure).slope_errors(highest), start).x
    return optimize.least_squares(errors, start, ftol=1e-4).x
