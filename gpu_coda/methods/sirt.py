"""The simultaneous iterative reconstruction technique, on coda residuals."""

from gpu_coda.linear.simultaneous import sirt_solver
from gpu_coda.linear.solution import Solver
from gpu_coda.linear.solver_settings import SirtSettings
from gpu_coda.measure.measurement import Tables
from gpu_coda.methods.budget import Workload
from gpu_coda.methods.shell_method import ShellMethod


class Sirt(ShellMethod):
    name = "sirt"
    title = "SIRT"
    settings = SirtSettings
    by_default = True
    in_new_study = True
    fits_terms = True
    block_bytes = 90
    datum_bytes = 130

    def solver(self, tables: Tables) -> Solver:
        return sirt_solver(tables[self.name])

    def passes(self, workload: Workload) -> float:
        return 30 + 8 * workload.folds
