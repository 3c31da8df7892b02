"""Regularised least squares on coda residuals, with an operator that includes the measurement."""

from collections.abc import Iterator

from gpu_coda.linear.regularised import least_squares_solver
from gpu_coda.linear.solution import Solver
from gpu_coda.linear.solver_settings import LeastSquaresSettings
from gpu_coda.measure.measurement import Tables
from gpu_coda.methods.budget import LEAST_SQUARES_BLOCK_BYTES, Workload
from gpu_coda.methods.canvas import Canvas
from gpu_coda.methods.linear_method import solved_with
from gpu_coda.methods.shell_method import ShellMethod

_SEARCH_BLOCKS = 1_200_000  # the search takes as long as a pass over this many blocks, whatever the grid


class LeastSquares(ShellMethod):
    name = "least_squares"
    title = "Least squares"
    settings = LeastSquaresSettings
    by_default = True
    in_new_study = True
    viewer_rank = 1
    fits_terms = True
    block_bytes = LEAST_SQUARES_BLOCK_BYTES
    datum_bytes = 170

    def solver(self, tables: Tables) -> Solver:
        return least_squares_solver(tables[self.name])

    def passes(self, workload: Workload) -> float:
        return 25 + _SEARCH_BLOCKS / workload.grid.size

    def description(self, canvas: Canvas) -> Iterator[str]:
        yield from super().description(canvas)
        yield f"The shell equations were solved by regularised least squares{solved_with(canvas)}."
