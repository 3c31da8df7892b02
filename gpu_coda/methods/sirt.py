"""The simultaneous iterative reconstruction technique, on coda residuals."""

from collections.abc import Iterator

from gpu_coda.common.variables import find_record
from gpu_coda.linear.simultaneous import Passes, sirt_solver
from gpu_coda.linear.solution import Solver
from gpu_coda.linear.solver_settings import SirtSettings
from gpu_coda.measure.measurement import Tables
from gpu_coda.methods import references
from gpu_coda.methods.budget import Workload
from gpu_coda.methods.canvas import Canvas, made_with
from gpu_coda.methods.linear_method import solved_with
from gpu_coda.methods.shell_method import ShellMethod
from gpu_coda.methods.wording import span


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

    def description(self, canvas: Canvas) -> Iterator[str]:
        yield from super().description(canvas)
        found = [one.iterations for image in canvas.bands.values() if (one := find_record(Passes, image))]
        given = made_with(canvas, self.name)["iterations"]
        how = "" if given else ", by cross-validation"
        passes = f", stopped at pass {given or span(found, 6)}{how}" if given or found else ""
        yield f"The shell equations were solved by SIRT (as in {references.CARCOLE}){passes}{solved_with(canvas)}."
