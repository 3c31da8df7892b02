"""Regularised least squares on coda residuals, with an operator that includes the measurement."""

from gpu_coda.measure.measurement import Tables
from gpu_coda.methods.budget import FOLD_BLOCK_BYTES, LEAST_SQUARES_BLOCK_BYTES, Workload, least_squares_passes
from gpu_coda.methods.shell_method import ShellMethod
from gpu_coda.solvers.regularised import least_squares_solver
from gpu_coda.solvers.solution import Solver
from gpu_coda.solvers.solver_settings import LeastSquaresSettings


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
    fold_block_bytes = FOLD_BLOCK_BYTES

    def solver(self, tables: Tables) -> Solver:
        return least_squares_solver(tables[self.name])

    def passes(self, workload: Workload) -> float:
        return least_squares_passes(workload)
