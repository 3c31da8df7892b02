"""The imaging functions of the Python interface.

Each raises an InputError for a wrong setting, or for a problem that cannot fit in memory.
"""

from typing import TYPE_CHECKING, Any

import numpy as np

from gpu_coda.backends.choice import choose_backend
from gpu_coda.common.arrays import Array
from gpu_coda.common.checkpoint import Checkpoint
from gpu_coda.common.errors import InputError, require_types
from gpu_coda.common.settings import validated
from gpu_coda.common.threads import one_blas_thread
from gpu_coda.earth.grid import Grid
from gpu_coda.earth.velocity import Velocity
from gpu_coda.linear.scattering import ScatteringProblem
from gpu_coda.linear.support import judge
from gpu_coda.measure.residuals import Residuals
from gpu_coda.methods.art import Art
from gpu_coda.methods.backprojection import Backprojection
from gpu_coda.methods.budget import require_memory
from gpu_coda.methods.image import REFERENCE, to_dataset
from gpu_coda.methods.least_squares import LeastSquares
from gpu_coda.methods.linear_method import result_of
from gpu_coda.methods.shell_method import ShellMethod
from gpu_coda.methods.sirt import Sirt

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator
    from xarray import Dataset


def backproject(
    residuals: Residuals, grid: Grid, velocity: Velocity, backend: str = "auto", *, device: int | None = None
) -> "Dataset":
    """Give each block the weighted mean of the residuals that it scatters into.

    It is quick, but it returns a small share of an anomaly's amplitude.

    Parameters
    ----------
    residuals : Residuals
        The coda's energy over its fitted decay, in one band.
    grid : Grid
        The blocks to image.
    velocity : Velocity
        Gives the travel times of S.
    backend : {"auto", "cuda", "numba", "numpy"}
        Where to compute. "auto" takes a GPU if there is one.
    device : int, optional
        The number of the GPU, from 0.

    Returns
    -------
    xarray.Dataset
        `alpha`, the scattering coefficient over its mean, and `hits`, over (depth, y, x) in km.
        `alpha` is NaN in air and where no record samples.
    """
    return _image(Backprojection(), residuals, grid, velocity, backend, device, {})


def sirt(
    residuals: Residuals,
    grid: Grid,
    velocity: Velocity,
    backend: str = "auto",
    *,
    device: int | None = None,
    **settings: Any,
) -> "Dataset":
    """Invert by the simultaneous iterative reconstruction technique.

    By default held-out events say when to stop.

    Parameters
    ----------
    residuals : Residuals
        The coda's energy over its fitted decay, in one band.
    grid : Grid
        The blocks to image.
    velocity : Velocity
        Gives the travel times of S.
    backend : {"auto", "cuda", "numba", "numpy"}
        Where to compute. "auto" takes a GPU if there is one.
    device : int, optional
        The number of the GPU, from 0.
    **settings
        `iterations`, `subsets`, `relaxation`, `weighting` ("sums" or "thesis"), `nonnegative`, `terms` and `seed`,
        as in a study's [sirt] table, and `normalisation`, as for `shell_operator`.

    Returns
    -------
    xarray.Dataset
        `alpha`, the scattering coefficient over its mean, and `hits`, over (depth, y, x) in km.
        `alpha` is NaN in air and where no record samples. It also holds the `misfit` of each iteration,
        and the `iterations` and `subsets` that were used. If events were held out, it holds the verdict:
        `structure_p_value`, `held_out_gain` and `supported`.
    """
    return _image(Sirt(), residuals, grid, velocity, backend, device, settings)


def art(
    residuals: Residuals,
    grid: Grid,
    velocity: Velocity,
    backend: str = "auto",
    *,
    device: int | None = None,
    **settings: Any,
) -> "Dataset":
    """Invert by the algebraic reconstruction technique, as published.

    Its row-by-row sweep always runs on the CPU.

    Parameters
    ----------
    residuals : Residuals
        The coda's energy over its fitted decay, in one band.
    grid : Grid
        The blocks to image.
    velocity : Velocity
        Gives the travel times of S.
    backend : {"auto", "cuda", "numba", "numpy"}
        Where to compute. "auto" takes a GPU if there is one.
    device : int, optional
        The number of the GPU, from 0.
    **settings
        `iterations`, `relaxation` and `nonnegative`, as in a study's [art] table, and `normalisation`,
        as for `shell_operator`.

    Returns
    -------
    xarray.Dataset
        `alpha`, the scattering coefficient over its mean, and `hits`, over (depth, y, x) in km.
        `alpha` is NaN in air and where no record samples. It also holds the `misfit` of each iteration.
    """
    return _image(Art(), residuals, grid, velocity, backend, device, settings)


def least_squares(
    residuals: Residuals,
    grid: Grid,
    velocity: Velocity,
    backend: str = "auto",
    *,
    device: int | None = None,
    **settings: Any,
) -> "Dataset":
    """Invert by regularised least squares, with an operator that includes the measurement.

    It is the best of the four. By default held-out events choose the damping and the prior.

    Parameters
    ----------
    residuals : Residuals
        The coda's energy over its fitted decay, in one band.
    grid : Grid
        The blocks to image.
    velocity : Velocity
        Gives the travel times of S.
    backend : {"auto", "cuda", "numba", "numpy"}
        Where to compute. "auto" takes a GPU if there is one.
    device : int, optional
        The number of the GPU, from 0.
    **settings
        `damping` (a number, "held_out" or "l_curve"), `prior` ("auto", "smooth" or "sparse"), `smoothing_km`,
        `robust`, `terms`, `iterations` and `seed`, as in a study's [least_squares] table, and `normalisation`,
        as for `shell_operator`.

    Returns
    -------
    xarray.Dataset
        `alpha`, the scattering coefficient over its mean, and `hits`, over (depth, y, x) in km.
        `alpha` is NaN in air and where no record samples. It also holds the `misfit` of each iteration,
        and the `damping`, `smoothing_km` and `sparse_prior` that were used. If events were held out, it holds
        the verdict: `structure_p_value`, `held_out_gain` and `supported`.
    """
    return _image(LeastSquares(), residuals, grid, velocity, backend, device, settings)


def shell_operator(
    residuals: Residuals,
    grid: Grid,
    velocity: Velocity,
    backend: str = "auto",
    *,
    device: int | None = None,
    normalisation: str = "shell",
) -> "LinearOperator":
    """Build W, which maps α - 1 to e - 1 before any smoothing or removal of a line.

    Parameters
    ----------
    residuals : Residuals
        Only their positions and windows count.
    grid : Grid
        The blocks to image.
    velocity : Velocity
        Gives the travel times of S.
    backend : {"auto", "cuda", "numba", "numpy"}
        Where to compute. "auto" takes a GPU if there is one.
    device : int, optional
        The number of the GPU, from 0.
    normalisation : {"shell", "grid"}
        "shell" divides each row by its whole shell below the surface, and takes α = 1 outside the grid.
        "grid" divides by the part in the grid, as the thesis does.

    Returns
    -------
    scipy.sparse.linalg.LinearOperator
        With a row for each entry of `residuals.values`, NaN or not, and a column for each block, in C order.
        It works in float32, and is never stored.
    """
    from scipy.sparse.linalg import LinearOperator

    problem = _problem(Sirt(), residuals, grid, velocity, backend, device, normalisation)
    matrix = problem.operator().matrix

    def apply(product: Any, vector: Array, shape: tuple[int, ...]) -> Array:
        if np.iscomplexobj(vector):
            return apply(product, vector.real, shape) + 1j * apply(product, vector.imag, shape)
        problem.backend.use()  # the caller may have changed thread or device since
        # Scaled, so that float32 holds a vector of any size.
        scale = float(np.abs(vector).max()) or 1.0
        scaled = problem.upload(np.asarray(vector).reshape(shape) / scale)
        return problem.backend.to_host(product(scaled)).ravel().astype(float) * scale

    return LinearOperator(
        (residuals.values.size, grid.size),
        matvec=lambda model: apply(matrix.forward, model, grid.shape),
        rmatvec=lambda data: apply(matrix.adjoint, data, residuals.values.shape),
        dtype=np.float64,
    )


def _problem(
    method: ShellMethod,
    residuals: Residuals,
    grid: Grid,
    velocity: Velocity,
    backend: str,
    device: int | None,
    normalisation: str,
) -> ScatteringProblem:
    require_types(residuals=(residuals, Residuals), grid=(grid, Grid), velocity=(velocity, Velocity))
    if normalisation not in ("shell", "grid"):
        raise InputError(f'normalisation must be "shell" or "grid" (found {normalisation!r})')
    chosen = choose_backend(backend, device)
    need = method.memory_for(residuals, grid, velocity)
    require_memory(need, method.name, len(residuals.values), grid, chosen)
    return ScatteringProblem.of(residuals, grid, velocity, chosen, normalisation)


@one_blas_thread()
def _image(
    method: ShellMethod,
    residuals: Residuals,
    grid: Grid,
    velocity: Velocity,
    backend: str,
    device: int | None,
    settings: dict[str, Any],
) -> "Dataset":
    normalisation = settings.pop("normalisation", "shell")
    tables = {method.name: validated(method.settings, settings, method.name)} if method.settings else {}
    problem = _problem(method, residuals, grid, velocity, backend, device, normalisation)
    solver = method.solver(tables)
    solution = solver.solve(problem)
    verdict = judge(problem, solver, solution, Checkpoint()) if solution.support else ()
    result = result_of(problem, solution, *verdict)
    return to_dataset(result, method.quantities, grid, method.made_on(problem.backend)).drop_vars(REFERENCE)
