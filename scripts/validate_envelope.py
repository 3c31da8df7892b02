"""Envelope tomography with default settings: on known media, on uniform ones, and on field data.

Set GPU_CODA_FIELD_DATA for the parts on St Helens. All the parts take about an hour on two cores.
"""

import argparse
import logging
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from gpu_coda.backends.choice import choose_backend
from gpu_coda.common.threads import one_blas_thread
from gpu_coda.earth.frame import Frame
from gpu_coda.methods.table import METHODS
from gpu_coda.report.layer import Layer
from gpu_coda.report.slices import side_by_side
from gpu_coda.study.inverting import Inversion
from gpu_coda.study.measuring import measure
from gpu_coda.study.reporting import gather
from gpu_coda.study.schema import load_study
from scripts.envelope_cases import CASES, QUANTITIES, UNMODELLED, Score, correlations, scored_blocks, study_of
from scripts.tables import header, pair, row
from scripts.validate_attenuation import QOPEN_RESULTS, QOPEN_STUDY

SUMMIT = 46.2, -122.19
SEEDS = 3
PLACES_KM = {
    "Top 3 km, within 5 km": ((0, 5), (-3, 1)),
    "Top 3 km, 10 to 20 km away": ((10, 20), (-3, 1)),
    "4 to 10 km deep, within 10 km": ((0, 10), (4, 10)),
}


@one_blas_thread()  # as the commands run: other rounding sends the particles along other paths
def image_of(study, method="envelope"):
    return Inversion(study, measure(study), choose_backend("auto")).invert(method)


def cases(work):
    header("Case", "Scattering", "Absorption", "With the other's truth", "Median over truth", "p")
    for name, case in CASES.items():
        image = image_of(load_study(study_of(name, work))).isel(band=0)
        score = Score.of(image, case)
        scores = pair([score.scattering]), pair([score.absorption]), pair(score.leaks), pair(score.backgrounds)
        row(name, *scores, f"{float(image.structure_p_value):.1g}")


def repeats(work):
    """The same waveforms, fitted with other particles."""
    header("envelope.seed", "Scattering", "Absorption", "p")
    for seed in range(SEEDS):
        changes = {"output": f"seed{seed}", "envelope.seed": seed} if seed else {}
        image = image_of(load_study(study_of("two bodies", work), changes)).isel(band=0)
        score = Score.of(image, CASES["two bodies"])
        row(seed, pair([score.scattering]), pair([score.absorption]), f"{float(image.structure_p_value):.1g}")


def methods(work):
    header("Method", "With the scattering body", "With the absorbing body")
    study = load_study(study_of("two bodies", work, METHODS), {"output": "methods"})
    for name, method in METHODS.items():
        image = image_of(study, name).isel(band=0)
        for quantity in method.quantities:
            values = image[quantity.name].values
            found = correlations(np.log(values) if quantity.name in QUANTITIES else values, image, CASES["two bodies"])
            row(f"`{name}`, {quantity.name}", *(f"{value:.2f}" for value in found))


def unmodelled(work):
    """The factor is the greatest departure from a layer's geometric mean, within the network."""
    header("Uniform medium, and seed", "p", "Lateral factor in g, b")
    for name in UNMODELLED:
        image = image_of(load_study(study_of(name, work))).isel(band=0)
        logarithms = np.log(image[list(QUANTITIES)].to_dataarray()).where(scored_blocks(image))
        factors = np.exp(abs(logarithms - logarithms.mean(("y", "x"))).max(("depth", "y", "x")))
        row(name, f"{float(image.structure_p_value):.2g}", pair(factors.values))


def qopen(work):
    import qopen

    path = work / "qopen.toml"
    path.write_text(QOPEN_STUDY.format(example=Path(qopen.__file__).parent / "example"))
    image = image_of(load_study(path, {"methods": ["envelope"], "output": "qopen", "envelope.length_s": 150}))
    header("Hz", "g, 1/km", "Qopen's", "b, 1/s", "Qopen's")
    for frequency_hz, theirs in QOPEN_RESULTS.items():
        ours = [f"{image[f'{name}_uniform_fit'].sel(band=frequency_hz).item():.2g}" for name in QUANTITIES]
        row(frequency_hz, ours[0], theirs[0], ours[1], theirs[1])


def initialised(work, survey, band_hz, changes=()):
    folder = work / survey
    if not (folder / "study.toml").exists():
        folder.mkdir(parents=True, exist_ok=True)
        waveforms = Path(os.environ["GPU_CODA_FIELD_DATA"], survey, "sac").resolve()
        subprocess.run(
            [sys.executable, "-m", "gpu_coda", "init", waveforms], cwd=folder, check=True, capture_output=True
        )
    return load_study(folder / "study.toml", {"methods": ["envelope"], "measure.bands_hz": [band_hz], **dict(changes)})


def place_medians(image):
    """Of both quantities at Mount St Helens, by distance from the summit and by depth."""
    east_km, north_km = Frame.of_netcdf(image).to_km(*SUMMIT)
    distances_km = np.hypot(image.x - east_km, image.y - north_km)
    for (near_km, far_km), depths_km in PLACES_KM.values():
        place = image[list(QUANTITIES)].where((distances_km > near_km) & (distances_km < far_km))
        yield place.sel(depth=slice(*depths_km)).median().to_dataarray().values


def volcano(work):
    """The figure is the README's."""
    model = Path(os.environ["GPU_CODA_FIELD_DATA"], "st_helens", "modvMSH.txt").resolve()
    studies = {
        "One speed, 4-8 Hz": ([4, 8], {"output": "low"}),
        "One speed, 8-16 Hz": ([8, 16], {"output": "high"}),
        "3-D speeds, 4-8 Hz": ([4, 8], {"output": "model", "velocity": {"file": str(model)}}),
    }
    header("g in 1/km, b in 1/s", "Uniform fit", "Its albedo", *PLACES_KM, "p")
    for title, (band_hz, changes) in studies.items():
        study = initialised(work, "st_helens", band_hz, changes)
        image = image_of(study).isel(band=0)
        fits = [image[f"{name}_uniform_fit"].item() for name in QUANTITIES]
        albedo = 1 / (1 + fits[1] / (fits[0] * image.speed_km_s.item()))
        fitted, *found = (", ".join(f"{value:.2g}" for value in values) for values in (fits, *place_medians(image)))
        row(title, fitted, f"{albedo:.2f}", *found, f"{float(image.structure_p_value):.1g}")
        draw_both_images(study, f"Mount St Helens: {title[0].lower()}{title[1:]}")


def draw_both_images(study, title):
    contents = gather(study)
    view = contents.view_of(contents.shown[0])
    layers = [Layer.of(shown, shown.quantity.title.capitalize()) for shown in contents.shown]
    summit = view.block_at(np.r_[view.frame.to_km(*SUMMIT), 0])
    figure = side_by_side([view] * 2, layers, [summit] * 2, f"{title}\n{contents.shown[0].support.in_words}")
    figure.savefig(study.output / "st_helens_envelope.png", dpi=90)


PARTS = {part.__name__: part for part in (cases, repeats, methods, unmodelled, qopen, volcano)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}; all by default")
    parser.add_argument("--work", type=Path, help="a folder in which to keep and reuse the waveforms and images")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"no part is named {unknown.pop()}")
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as scratch:
        work = options.work or Path(scratch)
        work.mkdir(parents=True, exist_ok=True)
        for name in options.parts or PARTS:
            PARTS[name](work)
