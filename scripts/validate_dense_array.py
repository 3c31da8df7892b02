"""Whether more modes resolve finer detail under a dense array. It takes 10 GB, and half an hour of one core."""

import argparse
import logging
import time

import numpy as np

import gpu_coda as gc
from scripts.envelope_trials import VELOCITY, Trial
from scripts.tables import header, pair, row

SQUARE_KM = 6.0


def fine_checkerboard(points_km):
    """Of scattering alone. Its upright columns fade with depth."""
    east, north, down = np.moveaxis(points_km, -1, 0)
    pattern = np.sin(np.pi * east / SQUARE_KM) * np.sin(np.pi * north / SQUARE_KM) * np.exp(-((down / 14) ** 2))
    return 0.05 * 3**pattern, np.full(pattern.shape, 0.1)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("modes", type=int, nargs="*", default=[350, 2000])
    logging.disable(logging.WARNING)
    grid = gc.Grid((-24, 24), (-24, 24), (0, 18), (32, 32, 9))
    trial = Trial(fine_checkerboard, stations=200, events=80, records=12_000, grid=grid, binned=False)
    data = trial.data()
    header("Modes", "p", "Correlation", "Greatest contrast", "Unfaded blocks within two deviations", "CPU time")
    for modes in parser.parse_args().modes:
        started_s = time.process_time()
        score = trial.score(gc.fit_envelopes(data, grid, VELOCITY, modes=modes).image)
        scores = pair(score.correlations[:1]), pair(score.all_contrasts[:1])
        covered = f"{score.covered[0] / max(score.unfaded[0], 1):.0%}"
        row(f"{modes:,}", f"{score.p_value:.1g}", *scores, covered, f"{time.process_time() - started_s:.0f} s")
