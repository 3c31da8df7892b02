"""How much of an envelope is the grid's doing: one file's mean vertical energy over another's, at their first station.

Energy is averaged over all double couples, and over the sources and times of each bin.
"""

import argparse
from itertools import pairwise, product
from pathlib import Path

import numpy as np
from scipy import signal

from scripts.tables import header, row
from scripts.validation.greens import Greens
from scripts.validation.grid import BAND_HZ
from scripts.validation.ground import VS_KM_S
from scripts.validation.seismograms import mean_over_mechanisms
from scripts.validation.solver import SAMPLE_S

DISTANCES_KM, DEPTHS_KM, DELAYS_S = (2, 10, 18, 30), (0.3, 1.5, 4.1, 12.1), (-0.5, 1, 3, 6, 9, 12)


def vertical_energy(greens):
    """As (time, point), in the band."""
    band = signal.butter(4, BAND_HZ, "bandpass", fs=1 / SAMPLE_S, output="sos")
    strains = signal.sosfiltfilt(band, greens.strains[0, greens.components.index("Z")].astype(float), axis=0)
    return mean_over_mechanisms(signal.hilbert(strains, axis=0))


def compare(greens, reference):
    energy, reference_energy = vertical_energy(greens), vertical_energy(reference)
    distances_km = np.linalg.norm(reference.points_km - reference.stations_km[0], axis=1)
    delays_s = reference.times_s[:, None] - distances_km / VS_KM_S
    depths_km = reference.points_km[:, 2]
    header("Distance, km", "Depth, km", "Sources", *(f"{early} to {late} s" for early, late in pairwise(DELAYS_S)))
    for (near, far), (top, bottom) in product(pairwise(DISTANCES_KM), pairwise(DEPTHS_KM)):
        sources = (near <= distances_km) & (distances_km < far) & (top <= depths_km) & (depths_km < bottom)
        bins = (sources & (early <= delays_s) & (delays_s < late) for early, late in pairwise(DELAYS_S))
        ratios = (f"{energy[inside].sum() / reference_energy[inside].sum():.2f}" for inside in bins)
        row(f"{near} to {far}", f"{top} to {bottom}", sources.sum(), *ratios)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path)
    parser.add_argument("reference", type=Path)
    options = parser.parse_args()
    greens, reference = Greens.load(options.file), Greens.load(options.reference)
    if not (
        np.array_equal(greens.points_km, reference.points_km)
        and np.array_equal(greens.stations_km[0], reference.stations_km[0])
    ):
        parser.error("the files must have the same points and first station")
    compare(greens, reference)
