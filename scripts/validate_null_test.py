"""How often the significance tests fire on data with no structure. They should, 5% of the time.

The noise is as a coda's is: chance energy in each window, smoothed, with a line removed. Each method
chooses its own regularisation from each data set, as it would from real data.
"""

import argparse
from dataclasses import replace

import numpy as np

from gpu_coda.appraisal.resolution import LEVEL, Appraisal
from gpu_coda.appraisal.resolution_settings import ResolutionSettings
from gpu_coda.appraisal.trials import Trials
from gpu_coda.backends.choice import choose_backend
from gpu_coda.common.threads import one_blas_thread
from gpu_coda.linear.scattering import ScatteringProblem
from gpu_coda.measure.smoothing import moving_mean
from gpu_coda.methods.table import METHODS
from scripts import cases
from scripts.tables import header, row

SMOOTH_WINDOWS = 4


def noise_only_tests(method, repeats, null_draws=19, records=150, blocks=8):
    """For each data set: the whole image's p-value, and whether any block is significant."""
    residuals = replace(cases.galeras(records), smooth_s=SMOOTH_WINDOWS * 0.25, trend="common")
    base = ScatteringProblem.of(residuals, cases.cube(blocks), cases.UNIFORM, choose_backend("numba"))
    kind = METHODS[method].settings
    solver = METHODS[method].solver({method: kind and kind()})
    sampled = base.hits()[None] > 0
    for seed in range(repeats):
        energy = moving_mean(np.random.default_rng(seed).gamma(1.5, size=base.data.shape), SMOOTH_WINDOWS)
        problem = base.with_data(base.as_measured(np.log(energy)))
        solution = solver.solve(problem)
        settings = ResolutionSettings(seed=seed, null_draws=null_draws)
        trials = Trials(
            problem.with_terms_of(solution.terms),
            solver.fixed(solution.choices),
            settings,
            sampled,
            tuned=kind is not None,
        )
        result = Appraisal(trials).significance(0)
        yield result.image_p_value, result.significant.any()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=200)
    parser.add_argument("--methods", nargs="+", default=["backprojection", "sirt", "least_squares"])
    options = parser.parse_args()
    header("Method", "Data sets", "Whole image fires", "Any block fires", "Mean p (0.525 if exact)")
    with one_blas_thread():
        for method in options.methods:
            p_values, blocks = np.transpose(list(noise_only_tests(method, options.repeats)))
            row(
                method,
                options.repeats,
                f"{np.mean(p_values <= LEVEL):.1%}",
                f"{blocks.mean():.1%}",
                f"{p_values.mean():.2f}",
            )
