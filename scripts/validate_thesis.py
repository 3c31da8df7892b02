"""The synthetic tests of Carcolé's thesis, on its two geometries, through the sample studies.

Each body is imaged without noise, as in the thesis, and with the noise of synthetic waveforms. A cell is
the correlation with the truth, and the share of the anomaly's amplitude that is recovered.
"""

import argparse
from pathlib import Path

from gpu_coda.appraisal.resolution import correlation
from gpu_coda.appraisal.trials import Draw, Trials
from gpu_coda.backends.choice import choose_backend
from gpu_coda.linear.regularised import least_squares_solver
from gpu_coda.linear.solver_settings import LeastSquaresSettings
from gpu_coda.methods.shell_method import ALPHA
from gpu_coda.methods.table import METHODS
from gpu_coda.report.layer import Layer, on_one_scale
from gpu_coda.report.slices import side_by_side
from gpu_coda.report.style import Scale
from gpu_coda.report.view import View
from gpu_coda.study import measuring, synthesis
from gpu_coda.study.inverting import Inversion
from gpu_coda.study.schema import load_study
from scripts.tables import header, row

STUDIES = {"gauribidanur": "study.toml", "galeras": "spheres.toml"}
LIGHT_DAMPING = LeastSquaresSettings(damping=0.02, prior="smooth", iterations=40)


def run_sample(name, folder):
    study = load_study(synthesis.copy_sample(name, folder / name).with_name(STUDIES[name]))
    synthesis.synthesise(study)
    inversion = Inversion(study, measuring.measure(study), choose_backend("auto"))
    image = inversion.invert("least_squares").isel(band=0)
    inputs = inversion.inputs
    method = METHODS["least_squares"]
    problem, as_chosen, *_ = method.linearise(method.pose(inputs, inputs.measurements.bands[0]), inputs, image)
    sampled = image.hits.values > 0
    backprojection = METHODS["backprojection"].solver(inputs.tables)
    ways = {
        "Backprojection, no noise": (backprojection, False),
        "Backprojection, noise": (backprojection, True),
        "Least squares, no noise": (least_squares_solver(LIGHT_DAMPING), False),
        "Least squares, noise": (as_chosen, True),
    }
    header(name, *ways)
    view = View.of(image, inversion.site.sources_km, inversion.site.stations_km)
    trials = {
        way: Trials(problem, solve, study.settings.resolution.model_copy(update={"noise": noise}), sampled[None])
        for way, (solve, noise) in ways.items()
    }
    first = next(iter(trials.values()))
    for number, body in enumerate(first.bodies):
        truth = first.body(number, quantity=0)
        found = {way: one(Draw("body", number))[0] for way, one in trials.items()}
        row(
            body,
            *(
                f"{correlation(truth, one, sampled):.2f} ({(truth * one).sum() / (truth**2).sum():.1%})"
                for one in found.values()
            ),
        )
        images = {
            body: 1 + truth,
            **{way.replace(", ", "\n"): (image.alpha * 0 + 1 + one).values for way, one in found.items()},
        }
        layers = on_one_scale([Layer(title, values, Scale.of(ALPHA, values)) for title, values in images.items()])
        side_by_side([view] * 5, layers, [view.through(layers[0])] * 5, "").savefig(folder / f"{body}.png", dpi=60)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="for the studies and the figures")
    for sample in STUDIES:
        run_sample(sample, parser.parse_args().folder)
