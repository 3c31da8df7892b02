"""False onion shells from the wrong reference decay, and their removal by the common curve.

The medium is uniform and scatters many times (Paasschens, g = 0.3 per km), and there is no noise, so
the true image is α = 1 everywhere and anything else is an artefact. Least squares has no terms here, as those
of a layered medium would take up the shells too.
"""

import argparse
from dataclasses import replace
from types import SimpleNamespace

import numpy as np

import gpu_coda as gc
from gpu_coda.measure.coda import log_reference_decay
from gpu_coda.physics.coda_models import log_paasschens
from scripts import cases
from scripts.tables import header, row

SCATTERING_PER_KM = 0.3


def onion_shells(records=1564, blocks=32):
    """For each decay: the rms of α - 1, and the image."""
    geometry = cases.galeras(records)
    for decay in ("power", "sato", "diffusion", "paasschens", "common"):
        log_ratios = []
        for distance_km, lapse_s in zip(geometry.distances_km, geometry.lapse_s, strict=True):
            record = SimpleNamespace(distance_km=distance_km, s_travel_s=distance_km / cases.VS_KM_S)
            observed = log_paasschens(distance_km, lapse_s, cases.VS_KM_S, SCATTERING_PER_KM) - 0.2 * lapse_s
            log_ratios.append(observed - log_reference_decay(record, lapse_s, decay, 2.0, SCATTERING_PER_KM))
        centred = np.array(log_ratios) - np.mean(log_ratios, axis=1, keepdims=True)
        residuals = replace(
            cases.as_measured(geometry, np.expm1(centred), 0), trend="common" if decay == "common" else "line"
        )
        image = gc.least_squares(residuals, cases.cube(blocks), cases.UNIFORM, damping=1.0, prior="smooth", terms=False)
        yield decay, float(np.sqrt(((image.alpha - 1) ** 2).mean())), image


if __name__ == "__main__":
    from gpu_coda.methods.shell_method import ALPHA
    from gpu_coda.report.layer import Layer
    from gpu_coda.report.slices import side_by_side
    from gpu_coda.report.style import Scale
    from gpu_coda.report.view import View

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--figure", help="where to save the images")
    options, images = parser.parse_args(), {}
    header("`coda.decay`", "False anomaly, rms of α - 1")
    for decay, strength, images[decay] in onion_shells():
        row(decay, f"{strength:.4f}")
    if options.figure:
        geometry, scale = cases.galeras(), Scale.of(ALPHA, images["sato"].alpha.values)
        layers = [Layer(decay, images[decay].alpha.values, scale) for decay in ("power", "sato", "common")]
        view = View.of(images["sato"], geometry.sources_km, geometry.stations_km)
        side_by_side([view] * 3, layers, [(16, 16, 8)] * 3, "A uniform medium, under three reference decays").savefig(
            options.figure, dpi=70
        )
