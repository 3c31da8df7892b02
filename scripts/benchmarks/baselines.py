"""What the benchmarks compare with: the plain ways of doing each job."""

import ctypes
import functools
import subprocess
import tempfile
import warnings
from pathlib import Path

import numpy as np

from scripts import cases


@functools.cache
def _loop():
    with tempfile.TemporaryDirectory() as folder:
        source, library = Path(__file__).with_name("backproject_loop.c"), Path(folder, "loop.so")
        subprocess.run(["gcc", "-O2", "-shared", "-fPIC", source, "-o", library, "-lm"], check=True)
        function = ctypes.CDLL(str(library)).backproject
    count, number, array = ctypes.c_long, ctypes.c_double, np.ctypeslib.ndpointer(float, flags="C")
    function.argtypes = count, array, count, array, array, array, number, count, array, number, array
    return function


def loop_backprojection(residuals, grid):
    alpha, (records, windows) = np.empty(grid.shape), residuals.values.shape
    geometry = grid.size, grid.centres_km(), records, residuals.sources_km, residuals.stations_km
    _loop()(*geometry, residuals.start_s, residuals.step_s, windows, residuals.values, cases.VS_KM_S, alpha)
    return alpha


def stored_matrix(residuals, grid):
    """The shell matrix as SciPy's float32 CSR, with the entries that the kernels compute."""
    from scipy import sparse

    from gpu_coda.backends.choice import choose_backend
    from gpu_coda.backends.cpu.layout import from_tiles
    from gpu_coda.linear.scattering import ScatteringProblem

    matrix = ScatteringProblem.of(residuals, grid, cases.UNIFORM, choose_backend("numba")).operator().matrix
    edges, parts = np.arange(residuals.values.shape[1] + 1, dtype=np.float32)[:, None], []
    for record, scale in enumerate(matrix.row_scale):
        early, late, density = (from_tiles(part, grid.shape).ravel() for part in matrix.shells.footprints(record))
        overlaps = np.diff(np.minimum(np.maximum(edges, early), late), axis=0)
        parts.append(sparse.csr_array(overlaps * density * scale[:, None]))
    return sparse.vstack(parts, format="csr")


def obspy_loop(files, bands_hz, vp_km_s=5.2, vs_km_s=3.0):
    """Read, filter, smooth and fit each record, as a short script would. Returns 1/Qc by band."""
    import obspy
    from obspy.geodetics import gps2dist_azimuth
    from scipy.ndimage import uniform_filter1d

    warnings.filterwarnings("ignore", "Sample spacing read from SAC")
    kept = {band_hz: [] for band_hz in bands_hz}
    for path in files:
        trace = obspy.read(path, format="SAC")[0].detrend("demean")
        header = trace.stats.sac
        across_km = gps2dist_azimuth(header.evla, header.evlo, header.stla, header.stlo)[0] / 1000
        distance_km = np.hypot(across_km, header.evdp + header.stel / 1000)
        p_s, s_s = distance_km / vp_km_s, distance_km / vs_km_s
        lapse_s = trace.times() + header.b - header.a + p_s
        for low_hz, high_hz in bands_hz:
            filtered = trace.copy().filter("bandpass", freqmin=low_hz, freqmax=high_hz, zerophase=True).data
            energy = uniform_filter1d(filtered**2, int(20 / (low_hz + high_hz) * trace.stats.sampling_rate))
            noise = np.mean(filtered[(lapse_s > p_s - 11) & (lapse_s < p_s - 1)] ** 2)
            coda = np.flatnonzero((lapse_s > 1.5 * s_s) & (lapse_s < 1.5 * s_s + 20))
            coda = coda[: np.argmax(np.r_[energy[coda] < 4 * noise, True])]
            if len(coda) > 5 * trace.stats.sampling_rate:
                logarithm = np.log(energy[coda] * lapse_s[coda] ** 2)
                if np.corrcoef(lapse_s[coda], logarithm)[0, 1] < -0.6:
                    kept[low_hz, high_hz].append(
                        -np.polyfit(lapse_s[coda], logarithm, 1)[0] / (np.pi * (low_hz + high_hz))
                    )
    return kept
