"""How often each method's verdict fires in media with no lateral structure, and how far its images stray.

Stations have their own gains, ringing and decay. The verdict should fire in 5% of the media or fewer.
"""

import argparse
import logging
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gpu_coda.backends.choice import choose_backend
from gpu_coda.common.threads import one_blas_thread
from gpu_coda.common.variables import read_record
from gpu_coda.inference.verdict import Support
from gpu_coda.report.shown import shown_in
from gpu_coda.study.stages import invert
from scripts.tables import header, row
from scripts.uniform_media import METHODS, ratios_to_mean, uniform_study


class Outcome(NamedTuple):
    fires: bool
    factor: float
    """The furthest that any block is from the mean, either way."""


def outcome_of(shown):
    ratios = ratios_to_mean(shown)
    lowest = np.nanmin(ratios)
    factor = max(np.nanmax(ratios), 1 / lowest if lowest > 0 else np.inf)
    return Outcome(read_record(Support, shown.image).holds, factor)


def outcomes(folder, seeds, layered):
    found = {method: [] for method in METHODS}
    for seed in seeds:
        study = uniform_study(folder / f"{'layered' if layered else 'uniform'}_{seed}", seed, layered)
        images = invert(study, choose_backend("numba"))
        for method in METHODS:
            found[method] += map(outcome_of, shown_in(method, images[method]))
    return found


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="keeps the measurements and images, so that a run can be taken up")
    parser.add_argument("--media", type=int, default=60)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--layered", action="store_true", help="under a layer that scatters and absorbs more")
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    with one_blas_thread():
        found = outcomes(options.folder, range(options.first_seed, options.first_seed + options.media), options.layered)
    header("Method", "Images", "Called supported", "Past a factor of 2", "Largest factor")
    for method, own in found.items():
        fires, factors = np.transpose(own)
        row(method, len(own), int(fires.sum()), int((factors > 2).sum()), f"{factors.max():.2f}")
