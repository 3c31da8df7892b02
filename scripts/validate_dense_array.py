"""Whether more modes resolve finer detail under a dense array. It takes over half an hour of one core."""

import argparse
import logging
import time

import numpy as np

import gpu_coda as gc
from scripts.envelope_trials import VELOCITY, Trial
from scripts.tables import header, pair, row
from scripts.two_bodies import gaussian

PAIRS_KM = np.array([[(-10, 7, 4), (-4, 7, 4)], [(8, 9, 4), (8, 3, 4)], [(-4, -9, 4), (1, -5.7, 4)]])
PAIRS_KM[..., :2] += 0.75
WIDTH_KM, PEAK = 1.5, 10
GRID = gc.Grid((-24, 24), (-24, 24), (0, 16.5), (32, 32, 11))


def close_pairs(points_km):
    """Small scattering bodies, each 6 km from its twin."""
    bodies = sum(gaussian(points_km, centre_km, WIDTH_KM) for centre_km in PAIRS_KM.reshape(-1, 3))
    return 0.05 * (1 + (PEAK - 1) * bodies), np.full(bodies.shape, 0.1)


def mean_factor(image, points_km):
    """Over the background."""
    places = {name: ("point", own_km) for name, own_km in zip(("x", "y", "depth"), points_km.T, strict=True)}
    return float(np.exp(np.log(image.scattering_per_km / 0.05).interp(places).mean()))


TRIAL = Trial(close_pairs, stations=150, events=80, records=9000, grid=GRID, binned=False)

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("modes", type=int, nargs="*", default=[350, 1200])
    logging.disable(logging.WARNING)
    data = TRIAL.data()
    header("Modes", "p", "Correlation", "In the bodies, between twins", "Within two deviations", "CPU time")
    for modes in parser.parse_args().modes:
        started_s = time.process_time()
        image = gc.fit_envelopes(data, GRID, VELOCITY, modes=modes).image
        time_s, score = time.process_time() - started_s, TRIAL.score(image)
        factors = pair([mean_factor(image, own_km) for own_km in (PAIRS_KM.reshape(-1, 3), PAIRS_KM.mean(axis=1))])
        covered = f"{score.covered[0] / max(score.unfaded[0], 1):.0%}"
        row(f"{modes:,}", f"{score.p_value:.1g}", pair(score.correlations[:1]), factors, covered, f"{time_s:.0f} s")
