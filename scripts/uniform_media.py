"""Studies of synthetic waveforms from media with no lateral structure, whose stations each have their own effects."""

import numpy as np

from gpu_coda.common.files import shipped
from gpu_coda.study import measuring, synthesis
from gpu_coda.study.schema import load_study

METHODS = ["backprojection", "art", "sirt", "least_squares", "qc_ellipsoid", "qc_kernel", "peak_delay", "direct_q"]
EVENTS = 40
STATIONS = 12
RECORDS = 300
STATION_EFFECTS = {"gain_spread": 0.7, "reverberation_s": 0.5, "decay_spread_per_s": 0.04}
LAYER = {"shape": "box", "centre_km": [0, 0, -2.2], "radii_km": [500, 500, 3], "alpha": 3, "absorption": 2}


def uniform_study(folder, seed, layered=False):
    """Measured, and kept in `folder` for the next call. Odd seeds scatter many times.

    Half of the surveys are drawn from Galeras, whose events cluster under the stations, and half are spread evenly.
    """
    path = folder / "study.toml"
    changes = {"methods": METHODS, "grid.blocks": [12, 12, 8], "qc.length_s": 8, "peak_delay.limits_s": [0, 5]}
    synth = {
        **STATION_EFFECTS,
        "model": "multiple" if seed % 2 else "single",
        "seed": seed,
        "records": RECORDS,
        "bodies": [LAYER] if layered else [],
        "coda_s": 16,
        "size_spread": 1.0,
        "scatterers": 20_000,
        "particles": 20_000,
        "scattering_per_km": 0.05 * 2 ** (seed // 4 % 3),
    }
    changes |= {f"synth.{key}": value for key, value in synth.items()}
    if not (folder / "out" / "measurements.h5").exists():
        folder.mkdir(parents=True, exist_ok=True)
        path.write_text((shipped("data_samples") / "galeras" / "study.toml").read_text())
        write_sites = _spread_sites if seed // 2 % 2 else _galeras_sites
        write_sites(folder, np.random.default_rng(seed))
        study = load_study(path, changes)
        synthesis.synthesise(study)
        measuring.measure(study)
    return load_study(path, changes)


def ratios_to_mean(shown):
    return 10**shown.values if shown.kind.name == "peak_delay" else shown.values / shown.reference


def _galeras_sites(folder, random):
    for name, count in (("events.csv", EVENTS), ("stations.csv", STATIONS)):
        heading, *lines = (shipped("data_samples") / "galeras" / name).read_text().splitlines()
        (folder / name).write_text("\n".join([heading, *random.choice(lines, count, replace=False)]))


def _spread_sites(folder, random):
    tables = {
        "events.csv": ("event,latitude,longitude,depth_km", EVENTS, (-2, 6)),
        "stations.csv": ("station,latitude,longitude,elevation_m", STATIONS, (3800, 4200)),
    }
    for name, (heading, count, (low, high)) in tables.items():
        places = random.uniform([1.17, -77.42, low], [1.29, -77.30, high], (count, 3))
        lines = [f"N{number},{','.join(map(str, place))}" for number, place in enumerate(places)]
        (folder / name).write_text("\n".join([heading, *lines]))
