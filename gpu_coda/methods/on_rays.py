"""What the methods share that image along the rays of a direct wave."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np

from gpu_coda.backends.reference import NumpyBackend
from gpu_coda.common.arrays import Array
from gpu_coda.common.variables import curve, read_record
from gpu_coda.earth.rays import trace_rays
from gpu_coda.earth.slowness import Medium
from gpu_coda.linear.problem import Problem
from gpu_coda.linear.stored_matrix import StoredMatrix
from gpu_coda.methods.canvas import ACCENT, LINE, Canvas, Check, Figure, label_projections, length_unit
from gpu_coda.methods.inputs import Inputs
from gpu_coda.methods.row_method import Paths

_SHOWN_RAYS = 300
_SHOWN_POINTS = 17


@dataclass(frozen=True)
class ShownRays:
    rays_km: Array = curve(("ray", "ray_point", "ray_axis"), "some of the rays: east, north and down", "km")

    @classmethod
    def of(cls, rays_km: Array) -> Self:
        """Thinned, for the report."""
        count, points, _ = rays_km.shape
        some_km = rays_km[:: math.ceil(count / _SHOWN_RAYS)]
        corners = np.linspace(0, points - 1, min(points, _SHOWN_POINTS)).round().astype(int)
        return cls(some_km[:, corners].astype(np.float32))


def medium_of(inputs: Inputs, phase: str) -> Medium:
    return inputs.velocity.p_wave if phase == "P" else inputs.velocity.s_wave


def rays_of(inputs: Inputs, phase: str, usable: Array) -> Array:
    """(records, points, 3) in km. They are traced once, for every band and method."""
    used = inputs.measurements.used()
    trace = partial(trace_rays, medium_of(inputs, phase), inputs.sources_km[used], inputs.stations_km[used])
    return inputs.kept(("rays", phase), trace)[np.searchsorted(used, usable)]


def ray_problem(paths: Paths, matrix: Any, data: Array, **options: Any) -> Problem:
    """A ray meets few blocks, so the matrix is sparse and stays on the CPU whatever the backend."""
    backend = NumpyBackend()
    operator = StoredMatrix(backend, matrix.astype(np.float32).tocsr(), paths.grid.shape, np.arange(len(data)))
    return paths.problem(backend, lambda: operator, data, **options)


def rays_check(method: str, canvas: Canvas) -> Check:
    return Check(f"{method}_rays", f"Up to {_SHOWN_RAYS} of the rays.", partial(_draw_rays, canvas))


def _draw_rays(canvas: Canvas) -> Figure:
    label, image = next(iter(canvas.bands.items()))
    unit, per_km = length_unit(np.diff(canvas.limits_km).max())
    rays = read_record(ShownRays, image).rays_km * per_km
    stations = canvas.stations_km * per_km
    limits = canvas.limits_km * per_km
    figure = canvas.figure(13, 4.6, f"Rays, {label}")
    for axes, across, up in label_projections(figure, unit):
        axes.plot(rays[..., across].T, rays[..., up].T, color=LINE, linewidth=0.4, alpha=0.5)
        axes.plot(stations[:, across], stations[:, up], "^", color=ACCENT)
        axes.set(xlim=limits[across], ylim=limits[up][::-1] if up == 2 else limits[up])
    return figure
