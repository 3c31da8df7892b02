"""Envelope tomography with default settings: on waveforms of known media, and on Qopen's example.

All the parts take about half an hour on two cores.
"""

import logging
from pathlib import Path

import numpy as np

from gpu_coda.backends.choice import choose_backend
from gpu_coda.common.threads import one_blas_thread
from gpu_coda.methods.table import METHODS
from gpu_coda.study.inverting import Inversion
from gpu_coda.study.measuring import measure
from gpu_coda.study.schema import load_study
from scripts.envelope_cases import CASES, QUANTITIES, UNMODELLED, Score, correlations, scored_blocks, study_of
from scripts.parts import chosen, parser_of
from scripts.tables import header, pair, row
from scripts.validate_attenuation import QOPEN_RESULTS, QOPEN_STUDY

SEEDS = 3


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


PARTS = {part.__name__: part for part in (cases, repeats, methods, unmodelled, qopen)}

if __name__ == "__main__":
    logging.disable(logging.WARNING)
    with chosen(parser_of(__doc__, PARTS, "the waveforms and images"), PARTS) as options:
        for part in options.parts:
            part(options.work)
