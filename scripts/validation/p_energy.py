"""How much of the wavefield is P energy, by distance and delay after S. Dilatation tells it from S energy.

It is at the events, from each station's vertical force. By reciprocity that weighs what P waves add to a record.
"""

import argparse
from itertools import pairwise
from pathlib import Path

import numpy as np

from scripts.tables import header, row
from scripts.validation.closed_forms import VP_OVER_VS
from scripts.validation.greens import Greens
from scripts.validation.ground import VS_KM_S
from scripts.validation.seismograms import mean_over_mechanisms

DELAYS_S = -0.5, 1, 2, 4, 8, 12
DISTANCES_KM = 3, 8, 14, 25


def p_and_s_energies(strains):
    """In units of the shear modulus. A P wave's deviatoric strain has 2/3 of the square of its dilatation."""
    dilatation_squared = np.abs(strains[..., :3].sum(axis=-1)) ** 2
    deviation_squared = mean_over_mechanisms(strains) / 0.4
    return VP_OVER_VS**2 * dilatation_squared, 2 * (deviation_squared - 2 / 3 * dilatation_squared)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path, help="from scripts.validation.simulate")
    greens = Greens.load(parser.parse_args().file)
    of_p, of_s = p_and_s_energies(greens.strains[:, greens.components.index("Z"), :, : greens.events].astype(float))
    distances_km = np.linalg.norm(greens.points_km[: greens.events] - greens.stations_km[:, None], axis=-1)[:, None]
    delays_s = greens.times_s[:, None] - distances_km / VS_KM_S
    header("Distance, km", *(f"{first} to {last} s" for first, last in pairwise(DELAYS_S)))
    for near_km, far_km in pairwise(DISTANCES_KM):
        within = (distances_km >= near_km) & (distances_km < far_km)
        windows = [within & (delays_s >= first) & (delays_s < last) for first, last in pairwise(DELAYS_S)]
        row(f"{near_km} to {far_km}", *(f"{of_p[own].sum() / (of_p + of_s)[own].sum():.1%}" for own in windows))
