"""How time and memory grow, and whether float32 sums stay accurate."""

import numpy as np

import gpu_coda as gc
from gpu_coda.methods.table import METHODS
from scripts import cases
from scripts.benchmarks.baselines import loop_backprojection
from scripts.benchmarks.timing import in_new_process, shown, with_memory
from scripts.tables import header, row

SOLVERS = {
    "backprojection": gc.backproject,
    "sirt": lambda *problem: gc.sirt(*problem, iterations=2),
    "least_squares": lambda *problem: gc.least_squares(*problem, damping=0.5, prior="smooth", iterations=9),
}


def measure_job(method, records, side, backend):
    residuals, grid = cases.galeras(records, 80), cases.column((side,) * 3)
    SOLVERS[method](residuals.select(np.arange(9)), cases.cube(4), cases.UNIFORM, backend)
    image, time_s, peak_bytes, added_bytes = with_memory(
        lambda: SOLVERS[method](residuals, grid, cases.UNIFORM, backend)
    )
    error = None
    if method == "backprojection":  # one row of blocks, against the double-precision loop
        level, north = side // 3, side // 2
        limits_km = [
            grid.axis_km(axis, np.array([index - 0.5, index + 0.5])) for axis, index in ((1, north), (2, level))
        ]
        expected = loop_backprojection(residuals, gc.Grid(grid.x_km, *limits_km, (side, 1, 1)))
        error = float(np.nanmax(np.abs(image.alpha.values[level, north] - expected)))
    need = METHODS[method].memory_for(residuals, grid, cases.UNIFORM)
    return time_s, peak_bytes, added_bytes, need.host_bytes, error


def run(backends):
    header(
        "Job",
        "Backend",
        "Records",
        "Blocks",
        "Time",
        "Billion pairs/s",
        "Peak memory",
        "The job's own",
        "Estimate",
        "Error in α",
    )
    sizes = [(1564, 50), (15_640, 50), (1564, 108)]
    jobs = [(method, *size) for method in SOLVERS for size in sizes] + [("backprojection", 20_000, 256)]
    for backend in backends:
        for method, records, side in jobs:
            time_s, *sizes_bytes, error = in_new_process(measure_job, method, records, side, backend)
            rate = f"{records * side**3 / time_s / 1e9:.1f}" if error is not None else ""
            memory = (f"{size_bytes / 1e6:,.0f} MB" for size_bytes in sizes_bytes)
            row(
                method,
                backend,
                f"{records:,}",
                f"{side}³",
                shown(time_s),
                rate,
                *memory,
                "" if error is None else f"{error:.0e}",
            )
