"""Simulates media, and writes each as FOLDER/NAME.npz. A file is saved after each station, and a later run resumes it.

Each force at each station takes about a minute of one core.
"""

import argparse
import time
from pathlib import Path

import numpy as np

from scripts.validation.greens import COMPONENTS, Greens
from scripts.validation.media import EVENTS, LENGTH_S, MEDIA, STATIONS_KM
from scripts.validation.solver import Solver, sample_times_s


def without_stations(medium):
    components = COMPONENTS if medium.three_component else "Z"
    times_s, points_km = sample_times_s(LENGTH_S), medium.points_km()
    strains = np.zeros((0, len(components), len(times_s), len(points_km), 6), "f4")
    return Greens(medium.ground, medium.cell_km, components, np.zeros((0, 3)), times_s, points_km, EVENTS, strains)


def simulate(medium, path, stations=None):
    greens = Greens.load(path) if path.exists() else without_stations(medium)
    if (greens.ground.to_json(), greens.cell_km) != (medium.ground.to_json(), medium.cell_km):
        raise SystemExit(f"{path} is of another medium. Remove it, or choose another folder.")
    wanted = range(medium.stations)[len(greens.stations_km) : stations]
    if not wanted:
        return
    solver = Solver(medium.ground, medium.cell_km)
    readings = solver.strain_readings(greens.points_km)
    for station in wanted:
        start_s = time.monotonic()
        strains = np.full(greens.strains.shape[1:], np.nan, "f4")
        for component in COMPONENTS if station < medium.three_component else "Z":
            samples = solver.displacements_nm(STATIONS_KM[station], COMPONENTS.index(component), readings, LENGTH_S)
            strains[greens.components.index(component)] = samples.reshape(strains.shape[1:])
        greens = greens.with_station(STATIONS_KM[station], strains)
        greens.save(path)
        print(f"{path}: station {station + 1} of {medium.stations}, {time.monotonic() - start_s:.0f} s", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(MEDIA)}; all by default")
    parser.add_argument("--stations", type=int, help="stop when a file has this many")
    options = parser.parse_args()
    if unknown := set(options.names) - set(MEDIA):
        parser.error(f"no medium is named {unknown.pop()}")
    options.folder.mkdir(parents=True, exist_ok=True)
    for name in options.names or MEDIA:
        simulate(MEDIA[name], options.folder / f"{name}.npz", options.stations)
