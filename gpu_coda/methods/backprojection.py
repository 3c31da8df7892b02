"""Backprojection: each block gets the weighted mean of the residuals that it scatters into."""

from collections.abc import Iterator

from gpu_coda.linear.scattering import backproject
from gpu_coda.linear.solution import Solver
from gpu_coda.measure.measurement import Tables
from gpu_coda.methods import references
from gpu_coda.methods.budget import Workload
from gpu_coda.methods.canvas import Canvas
from gpu_coda.methods.shell_method import ShellMethod


class Backprojection(ShellMethod):
    name = "backprojection"
    title = "Backprojection"
    note = "Backprojection shows where anomalies are, but a small share of their size."
    by_default = True
    in_new_study = True
    block_bytes = 60
    datum_bytes = 50
    device_share = 0.0  # slabs and records are streamed

    def solver(self, tables: Tables) -> Solver:
        return Solver(backproject)

    def passes(self, workload: Workload) -> float:
        return 12  # nearly all for its verdict

    def description(self, canvas: Canvas) -> Iterator[str]:
        yield from super().description(canvas)
        yield (
            "Backprojection gave each block the weighted mean of the residuals at its travel time "
            f"({references.CARCOLE})."
        )
