"""Writes a simulated medium as a study: SAC files, study.toml, reference.nc, and the answer in truth.nc."""

import argparse
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import xarray as xr
from obspy import UTCDateTime
from obspy.io.sac import SACTrace
from pyproj import Proj
from scipy import ndimage, signal

from scripts.validation import born
from scripts.validation.closed_forms import VP_OVER_VS
from scripts.validation.ground import VS_KM_S
from scripts.validation.seismograms import Seismograms
from scripts.validation.solver import SAMPLE_S

LATITUDE, LONGITUDE, FIRST_ORIGIN = 46, 10, datetime(2020, 1, 1)
QUIET_S = 10.0  # of noise alone, before each simulated trace
NOISE = 0.05  # over the end of the weaker codas
ORIENTATIONS = {"Z": {"cmpinc": 0.0}, "N": {"cmpinc": 90.0, "cmpaz": 0.0}, "E": {"cmpinc": 90.0, "cmpaz": 90.0}}
GUESSED_SCATTERING_PER_KM, GUESSED_ABSORPTION_PER_S, MOST_SPONGE_PER_S = 0.04, 0.12, 4.0
ACROSS_KM, DEPTHS_KM = np.arange(-20.0, 21, 2), np.arange(0.75, 18, 1.5)  # the centres of STUDY's blocks
SMOOTHING_KM = 1.2  # of the speeds that a fit may be told: about a wavelength
STUDY = """methods = ["envelope"]
[data]
waveforms = "sac"
components = "{components}"
[velocity]
{velocity}
[grid]
origin = [{latitude}, {longitude}]
x_km = [-21, 21]
y_km = [-21, 21]
depth_km = [0, 18]
blocks = [21, 21, 12]
[measure]
bands_hz = [[1.5, 3]]
noise_s = 6
[envelope]
length_s = 12
reference = "reference.nc"
"""


def model_speeds(ground, told):
    """S speeds over depth, y and x. They are the mean profile, times the smoothed fluctuation if the fit is `told`."""
    step_km = 0.4
    across_km, depths_km = np.arange(-50, 51) * step_km, np.arange(176) * step_km / 4
    mean_km_s = ground.mean_vs_km_s(depths_km)[:, None, None]
    factors = np.ones((len(depths_km), len(across_km), len(across_km)))
    if told:
        logarithms = np.log(ground.vs_and_density(across_km, across_km, depths_km)[0] / mean_km_s)
        factors = np.exp(ndimage.gaussian_filter(logarithms, SMOOTHING_KM / step_km * np.array([4, 1, 1])))
    axes = {"depth": depths_km, "y": across_km, "x": across_km}
    speeds = xr.DataArray(mean_km_s * factors, {name: (name, values, {"units": "km"}) for name, values in axes.items()})
    return speeds[:, ::2, ::2]


def s_times_s(speeds, events_km, stations_km):
    """(events, stations), along straight rays."""
    paths_km = events_km[:, None] - stations_km
    points_km = stations_km + ((np.arange(200) + 0.5) / 200)[:, None, None, None] * paths_km
    on_rays = {
        name: (("step", "event", "station"), points_km[..., axis]) for axis, name in enumerate(("x", "y", "depth"))
    }
    return np.linalg.norm(paths_km, axis=-1) * (1 / speeds.interp(on_rays).values).mean(axis=0)


def write_sac(seismograms, speeds, folder):
    """Ground velocity in nm/s, with noise, at twice the simulated rate."""
    s_picks_s = s_times_s(speeds, seismograms.events_km, seismograms.stations_km)
    projection = Proj(proj="aeqd", lat_0=LATITUDE, lon_0=LONGITUDE)
    velocities = seismograms.velocities_nm_s
    noise_nm_s = NOISE * np.percentile(velocities[..., -round(3 / SAMPLE_S) :].std(-1), 5)
    random = np.random.default_rng(0)
    folder.mkdir(parents=True)
    for event, station, component in np.ndindex(velocities.shape[:3]):
        samples = np.r_[np.zeros(round(QUIET_S / SAMPLE_S)), velocities[event, station, component]]
        samples = signal.resample_poly(samples, 2, 1, padtype="antireflect")
        samples += noise_nm_s * random.standard_normal(len(samples))
        event_km, station_km = seismograms.events_km[event], seismograms.stations_km[station]
        name, s_pick_s = seismograms.components[component], s_picks_s[event, station]
        trace = SACTrace(data=samples.astype("f4"), delta=SAMPLE_S / 2, idep="ivel", stel=0.0, **ORIENTATIONS[name])
        trace.reftime = UTCDateTime(FIRST_ORIGIN + timedelta(days=event))
        trace.b, trace.o, trace.a, trace.t0 = seismograms.times_s[0] - QUIET_S, 0.0, s_pick_s / VP_OVER_VS, s_pick_s
        trace.evlo, trace.evla = projection(*event_km[:2] * 1e3, inverse=True)
        trace.stlo, trace.stla = projection(*station_km[:2] * 1e3, inverse=True)
        trace.evdp, trace.kevnm, trace.kstnm, trace.kcmpnm = event_km[2], f"E{event:03}", f"S{station:02}", f"HH{name}"
        trace.write(str(folder / f"{event:03}.{station:02}.{name}.sac"))


def write_medium(path, scattering_per_km, absorption_per_s):
    axes = {"depth": DEPTHS_KM, "y": ACROSS_KM, "x": ACROSS_KM}
    fields = {"scattering_per_km": scattering_per_km, "absorption_per_s": absorption_per_s}
    xr.Dataset(
        {name: (tuple(axes), values) for name, values in fields.items()},
        {name: (name, values, {"units": "km"}) for name, values in axes.items()},
    ).to_netcdf(path, engine="h5netcdf")


def write_study(seismograms, folder, told=False):
    """The reference medium knows of the sponge, and not of the bodies. The truth has both.

    The velocity model is constant, unless the fit is `told` of the ground's smooth speeds.
    """
    speeds = model_speeds(seismograms.ground, told)
    write_sac(seismograms, speeds, folder / "sac")
    places_km = np.meshgrid(DEPTHS_KM, ACROSS_KM, ACROSS_KM, indexing="ij")[::-1]
    sponge_per_s = np.minimum(seismograms.ground.sponge_per_s(*places_km), MOST_SPONGE_PER_S)
    guessed_per_km = np.full_like(sponge_per_s, GUESSED_SCATTERING_PER_KM)
    write_medium(folder / "reference.nc", guessed_per_km, GUESSED_ABSORPTION_PER_S + sponge_per_s)
    scattering_per_km, absorption_per_s = born.truth(seismograms.ground, *places_km)
    write_medium(folder / "truth.nc", scattering_per_km, absorption_per_s + sponge_per_s)
    velocity = f"vp_km_s = {VP_OVER_VS * VS_KM_S:.1f}\nvs_km_s = {VS_KM_S:.1f}"
    if told:
        xr.Dataset({"vs": speeds, "vp": VP_OVER_VS * speeds}).to_netcdf(folder / "speeds.nc", engine="h5netcdf")
        velocity = 'file = "speeds.nc"'
    study = STUDY.format(components=seismograms.components, latitude=LATITUDE, longitude=LONGITUDE, velocity=velocity)
    (folder / "study.toml").write_text(study)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path, help="from scripts.validation.simulate")
    parser.add_argument("folder", type=Path)
    parser.add_argument("--components", default="Z", help="such as ZNE; stations that lack one are left out")
    parser.add_argument("--events", type=int, help="how many of the file's points; its own events by default")
    parser.add_argument("--seed", type=int, default=0, help="of mechanisms, magnitudes and gains")
    parser.add_argument("--told", action="store_true", help="give the study the smooth speeds of the ground")
    options = parser.parse_args()
    if (options.folder / "sac").exists():
        parser.error(f"{options.folder} already has waveforms")
    try:
        seismograms = Seismograms.load(options.file, options.components, options.events, options.seed)
    except (OSError, ValueError) as error:
        parser.error(str(error))
    write_study(seismograms, options.folder, options.told)
