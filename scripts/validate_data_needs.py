"""How each method's image of two known bodies, and its verdict, change with the number of records."""

import argparse
import logging
from pathlib import Path

import numpy as np

from gpu_coda.earth.bodies import relative_value
from gpu_coda.inference.verdict import SIGNIFICANCE
from gpu_coda.study.schema import load_study
from gpu_coda.study.synthesis import copy_sample, synthesise
from scripts.envelope_cases import CASES, QUANTITIES, centres_km, correlations, study_of
from scripts.tables import header, row
from scripts.validate_envelope import image_of

NETWORKS = ((10, 25), (15, 50), (30, 50), (30, 100))
"""Stations and events. Half of their pairs have a record."""
RECORDS = (125, 375, 750, 1500)
SCATTERING, ABSORPTION = range(2)
IMAGES = (
    ("envelope", "scattering_per_km", SCATTERING),
    ("envelope", "absorption_per_s", ABSORPTION),
    ("direct_q", "q_inv", SCATTERING),
    ("peak_delay", "log_peak_delay", SCATTERING),
    ("qc_kernel", "qc_inv", ABSORPTION),
)


def cell(correlation, image):
    return f"{correlation:.2f}" if image.structure_p_value <= SIGNIFICANCE else f"({correlation:.2f})"


def multiply_scattered(work):
    path = study_of("two bodies", work, dict.fromkeys(method for method, _, _ in IMAGES))
    studies = []
    for stations, events in NETWORKS:
        names = [f"sac/E{event}.S{station}.sac" for event in range(events) for station in range(stations)]
        files = [name for name in names if (path.parent / name).exists()]
        studies.append(load_study(path, {"data.waveforms": files, "output": f"{stations}_by_{events}"}))
    header("Image, against its body", *(f"{len(study.settings.data.waveforms)} records" for study in studies))
    for method, name, body in IMAGES:
        cells = []
        for study in studies:
            image = image_of(study, method).isel(band=0)
            values = np.log(image[name].values) if name in QUANTITIES else image[name].values
            cells.append(cell(correlations(values, image, CASES["two bodies"])[body], image))
        row(f"`{method}`, {('scattering', 'absorption')[body]}", *cells)


def singly_scattered(work):
    studies = []
    for records in RECORDS:
        studies.append(load_study(copy_sample("galeras", work / f"galeras_{records}"), {"synth.records": records}))
        synthesise(studies[-1])
    header("Image", *(f"{records} records" for records in RECORDS))
    for method in ("least_squares", "sirt", "backprojection"):
        cells = []
        for study in studies:
            image = image_of(study, method).isel(band=0)
            truth = relative_value(study.settings.synth.bodies, centres_km(image))
            sampled = np.isfinite(image.alpha.values)
            cells.append(cell(np.corrcoef(truth[sampled], image.alpha.values[sampled])[0, 1], image))
        row(f"`{method}`", *cells)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("work", type=Path, help="a folder in which to keep and reuse the waveforms and images")
    logging.disable(logging.WARNING)
    for part in (multiply_scattered, singly_scattered):
        part(parser.parse_args().work)
