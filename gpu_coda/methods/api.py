"""The imaging functions of the Python interface.

Each takes `backend` ("auto", "cuda", "numba" or "numpy") and `device` (a GPU's number). `normalisation`
is "shell", which divides by the whole shell below the surface and takes α = 1 outside the grid, or
"grid", the thesis's form. Images are xarray datasets with `alpha` and `hits` over (depth, y, x); `alpha`
is NaN in air and where no record samples.
"""

from typing import TYPE_CHECKING, Any

import numpy as np

from gpu_coda.backends.choice import choose_backend
from gpu_coda.common.arrays import Array
from gpu_coda.common.errors import InputError
from gpu_coda.common.settings import validated
from gpu_coda.common.threads import one_blas_thread
from gpu_coda.earth.grid import Grid
from gpu_coda.earth.velocity import Velocity
from gpu_coda.measure.residuals import Residuals
from gpu_coda.methods.budget import require_memory
from gpu_coda.methods.image import to_dataset
from gpu_coda.methods.table import SOLVERS
from gpu_coda.solvers.scattering import ScatteringProblem

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator
    from xarray import Dataset


def backproject(
    residuals: Residuals, grid: Grid, velocity: Velocity, backend: str = "auto", *, device: int | None = None
) -> "Dataset":
    """The weighted mean of the residuals that each block scatters into. Quick, but it returns a small
    share of an anomaly's amplitude."""
    return _image("backprojection", residuals, grid, velocity, backend, device, {})


def sirt(
    residuals: Residuals,
    grid: Grid,
    velocity: Velocity,
    backend: str = "auto",
    *,
    device: int | None = None,
    **settings: Any,
) -> "Dataset":
    """The simultaneous iterative reconstruction technique. By default held-out events say when to stop.

    Settings: `iterations`, `subsets`, `relaxation`, `weighting` ("sums" or "thesis"), `nonnegative`,
    `seed` and `normalisation`. The image also holds `misfit` for each iteration.
    """
    return _image("sirt", residuals, grid, velocity, backend, device, settings)


def art(
    residuals: Residuals,
    grid: Grid,
    velocity: Velocity,
    backend: str = "auto",
    *,
    device: int | None = None,
    **settings: Any,
) -> "Dataset":
    """The algebraic reconstruction technique, as published. Its row-by-row sweep always runs on the CPU.

    Settings: `iterations`, `relaxation`, `nonnegative` and `normalisation`.
    """
    return _image("art", residuals, grid, velocity, backend, device, settings)


def least_squares(
    residuals: Residuals,
    grid: Grid,
    velocity: Velocity,
    backend: str = "auto",
    *,
    device: int | None = None,
    **settings: Any,
) -> "Dataset":
    """A regularised inversion whose operator includes the measurement. The best of the four.

    Settings: `damping` (a number, "held_out" or "l_curve"), `prior` ("auto", "smooth" or "sparse"),
    `smoothing_km`, `robust`, `iterations`, `seed` and `normalisation`.
    """
    return _image("least_squares", residuals, grid, velocity, backend, device, settings)


def shell_operator(
    residuals: Residuals,
    grid: Grid,
    velocity: Velocity,
    backend: str = "auto",
    *,
    device: int | None = None,
    normalisation: str = "shell",
) -> "LinearOperator":
    """W, which maps α - 1 to e - 1 before any smoothing or removal of a line. It is never stored.

    It has a row for each entry of `residuals.values`, NaN or not, and a column for each block, in C order.
    """
    from scipy.sparse.linalg import LinearOperator

    problem = _problem("sirt", residuals, grid, velocity, backend, device, normalisation)
    matrix = problem.operator().matrix

    def apply(product: Any, vector: Array, shape: tuple[int, ...]) -> Array:
        if np.iscomplexobj(vector):
            return apply(product, vector.real, shape) + 1j * apply(product, vector.imag, shape)
        problem.backend.use()  # the caller may have changed thread or device since
        # Scaled, so that float32 holds a vector of any size.
        scale = float(np.abs(vector).max()) or 1.0
        result = problem.backend.to_host(product(problem.upload(np.asarray(vector).reshape(shape) / scale)))
        return result.ravel().astype(float) * scale

    return LinearOperator(
        (residuals.values.size, grid.size),
        matvec=lambda model: apply(matrix.forward, model, grid.shape),
        rmatvec=lambda data: apply(matrix.adjoint, data, residuals.values.shape),
        dtype=np.float64,
    )


def _problem(
    method: str,
    residuals: Residuals,
    grid: Grid,
    velocity: Velocity,
    backend: str,
    device: int | None,
    normalisation: str,
) -> ScatteringProblem:
    for name, value, kind in (
        ("residuals", residuals, Residuals),
        ("grid", grid, Grid),
        ("velocity", velocity, Velocity),
    ):
        if not isinstance(value, kind):
            raise TypeError(f"{name} must be a gpu_coda.{kind.__name__}, not {type(value).__name__}")
    if normalisation not in ("shell", "grid"):
        raise InputError(f'normalisation must be "shell" or "grid" (found {normalisation!r})')
    chosen = choose_backend(backend, device)
    require_memory(method, residuals, grid, velocity, chosen)
    return ScatteringProblem.of(residuals, grid, velocity, chosen, normalisation)


@one_blas_thread()
def _image(
    method: str,
    residuals: Residuals,
    grid: Grid,
    velocity: Velocity,
    backend: str,
    device: int | None,
    settings: dict[str, Any],
) -> "Dataset":
    normalisation, solver = settings.pop("normalisation", "shell"), SOLVERS[method]
    checked = None if solver.settings is None else validated(solver.settings, settings, method)
    problem = _problem(method, residuals, grid, velocity, backend, device, normalisation)
    return to_dataset(problem, solver.solve(problem, checked, None))
