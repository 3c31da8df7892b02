"""The algebraic reconstruction technique, on coda residuals, as published."""

from collections.abc import Iterator

from gpu_coda.backends.protocol import Backend
from gpu_coda.linear.kaczmarz import art
from gpu_coda.linear.solution import Solver
from gpu_coda.linear.solver_settings import ArtSettings
from gpu_coda.measure.measurement import Tables
from gpu_coda.methods import references
from gpu_coda.methods.budget import Workload
from gpu_coda.methods.canvas import Canvas, made_with
from gpu_coda.methods.shell_method import ShellMethod


class Art(ShellMethod):
    name = "art"
    title = "ART"
    settings = ArtSettings
    block_bytes = 130
    datum_bytes = 110

    def solver(self, tables: Tables) -> Solver:
        return Solver(art, tables[self.name])

    def made_on(self, backend: Backend) -> str:
        return "numba"

    def passes(self, workload: Workload) -> float:
        return 800  # its rows are applied one by one, on the CPU, and again for its verdict

    def description(self, canvas: Canvas) -> Iterator[str]:
        yield from super().description(canvas)
        settings = made_with(canvas, self.name)
        yield (
            f"The shell equations were solved by ART ({references.KACZMARZ}), with {settings['iterations']} passes "
            f"and a relaxation of {settings['relaxation']:g}."
        )
