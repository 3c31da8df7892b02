"""How well each method recovers known anomalies on the Galeras geometry, with default settings.

Data come from quadrature over spheroids, which shares nothing with the operator. A cell is the
correlation with the truth, and the share of the anomaly's peak that is recovered. A star marks
an image that its solver calls not supported.
"""

import argparse

import numpy as np
import xarray as xr

import gpu_coda as gc
from gpu_coda.common.threads import in_parallel
from gpu_coda.common.variables import find_record
from gpu_coda.inference.verdict import Support
from scripts import cases
from scripts.tables import header, row
from tests.quadrature import shell_means

NOISE = (0, 0.15, 0.4)
OUTSIDE_KM = (14, 0, 2), (-18, -8, 4), (2, 2, 20)  # east of the grid, west of it, and under it
METHODS = {
    "Backprojection": gc.backproject,
    "ART": gc.art,
    "Thesis SIRT": lambda *problem: gc.sirt(*problem, weighting="thesis", iterations=120),
    "SIRT": gc.sirt,
    "Least squares": gc.least_squares,
}


def clean_data(residuals, anomaly):
    def record(index):
        edges_s = residuals.start_s[index] + residuals.step_s * np.arange(residuals.values.shape[1] + 1)
        ends_km = residuals.sources_km[index], residuals.stations_km[index]
        return shell_means(anomaly, *ends_km, edges_s, cases.VS_KM_S, -4.2, nodes=(2, 24, 36))

    return np.array(list(in_parallel(record, range(len(residuals.values)))))


def cell(method, residuals, anomaly):
    image = method(residuals, cases.cube(), cases.UNIFORM)
    correlation, peak = cases.score(image, anomaly, cases.cube())
    support = find_record(Support, image)
    return f"{correlation:.2f} ({peak:.0%}){'*' if support and not support.holds else ''}"


def with_stations(geometry, clean, size, seed=0):
    return (1 + clean) * np.exp(cases.station_curves(geometry, size, seed)) - 1


def shapes(names, anomalies, noises, station_size):
    header("Anomaly", "Noise", *names)
    geometry = cases.galeras()
    for name in anomalies:
        anomaly = cases.ANOMALIES[name]
        clean = with_stations(geometry, clean_data(geometry, anomaly), station_size)
        for noise in noises:
            residuals = cases.as_measured(geometry, clean, noise)
            row(name, noise, *(cell(METHODS[method], residuals, anomaly) for method in names))


def outside(names, noises):
    """The ground in the grid is uniform, so a cell is the range of α: in all of it, and in the supported blocks."""
    header("Centre (km)", "Noise", *names)
    geometry = cases.galeras()
    for centre_km in OUTSIDE_KM:
        clean = clean_data(geometry, cases.gaussians(centre_km, height=7))
        for noise in noises:
            residuals = cases.as_measured(geometry, clean, noise)
            images = [METHODS[method](residuals, cases.cube(), cases.UNIFORM) for method in names]
            cells = [f"{span(one.alpha)}; {span(one.alpha.where(one.get('supported', 0) > 0))}" for one in images]
            row(centre_km, noise, *cells)


def span(alpha):
    return f"{float(alpha.min()):.2f} to {float(alpha.max()):.2f}" if alpha.count() else "none"


def moved(seeds, noises, station_size):
    header("Centres (km)", *(f"Noise {noise}" for noise in noises))
    for seed in range(1, seeds + 1):
        centres_km = np.random.default_rng(seed).uniform([-5, -5, 0], [5, 5, 5], (2, 3)).round().astype(int)
        geometry, anomaly = cases.galeras(seed=seed), cases.gaussians(*centres_km)
        clean = with_stations(geometry, clean_data(geometry, anomaly), station_size, seed)
        cells = [cell(gc.least_squares, cases.as_measured(geometry, clean, noise, seed), anomaly) for noise in noises]
        row(", ".join(str(tuple(centre_km)) for centre_km in centres_km.tolist()), *cells)


def in_swarms(swarms, seed):
    """Of a uniform medium. Each pair of swarm and station has a curve of its own, and detail of its own."""
    pairs, random = cases.galeras(600, seed=seed), np.random.default_rng([seed, 2])
    swarm = pairs.events % swarms
    centres_km = random.uniform([-5, -5, 0], [5, 5, 6], (swarms, 3))
    sources_km = centres_km[swarm] + random.normal(0, 0.2, (pairs.events.max() + 1, 3))[pairs.events]
    start_s = 1.5 * cases.UNIFORM.s_wave.times_s(sources_km, pairs.stations_km)
    geometry = gc.Residuals(sources_km, pairs.stations_km, start_s, pairs.step_s, pairs.values)
    detail = random.normal(0, 0.1, (swarms, pairs.stations.max() + 1, pairs.values.shape[1]))
    of_paths = np.array([cases.station_curves(geometry, 0.1, 100 * seed + one) for one in range(swarms)])
    errors = of_paths[swarm, np.arange(len(swarm))] + detail[swarm, pairs.stations]
    return cases.as_measured(geometry, np.expm1(errors), 0.3, seed)


def swarms(seeds):
    header("Swarms", f"Supported, of {seeds}", "Range of α")
    for count in (3, 6, 24):
        images = [gc.least_squares(in_swarms(count, seed), cases.cube(16), cases.UNIFORM) for seed in range(seeds)]
        alpha = xr.concat([image.alpha for image in images], "seed")
        row(count, sum(find_record(Support, image).holds for image in images), span(alpha))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--moved", type=int, metavar="N", help="least squares alone, with N other seeds and places")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--anomalies", nargs="+", choices=cases.ANOMALIES, default=list(cases.ANOMALIES))
    parser.add_argument("--stations", type=float, default=0.0, metavar="SIZE", help="of stations' own curves in ln e")
    parser.add_argument("--noise", nargs="+", type=float, default=NOISE, help="standard deviations of ln e")
    parser.add_argument("--outside", action="store_true", help="one body, outside the grid")
    parser.add_argument("--swarms", type=int, metavar="N", help="least squares alone, on N uniform media with swarms")
    options = parser.parse_args()
    if options.moved:
        moved(options.moved, options.noise, options.stations)
    elif options.swarms:
        swarms(options.swarms)
    elif options.outside:
        outside(options.methods, options.noise)
    else:
        shapes(options.methods, options.anomalies, options.noise, options.stations)
