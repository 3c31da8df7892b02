"""Run all eight methods on St Helens with a release and with this checkout, and compare all that they store.

The study is the one that the release's `init` writes, in the 4-8 Hz band. GPU_CODA_FIELD_DATA names the folder
with st_helens/. The exit status is 1 if a variable is lost, or differs by more than the tolerance.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import h5py
import numpy as np
import xarray as xr

from scripts.tables import header, row

ROOT = Path(__file__).resolve().parents[1]
METHODS = ["backprojection", "sirt", "art", "least_squares", "qc_ellipsoid", "qc_kernel", "peak_delay", "direct_q"]
RESOLVED_METHODS = ["backprojection", "peak_delay"]
CHANGES = {
    "methods": METHODS,
    "measure.bands_hz": [[4, 8]],
    "resolution.null_draws": 3,
    "resolution.bootstrap_draws": 2,
    "resolution.folds": 2,
    "resolution.probes": 2,
}
NOT_RESULTS = {"time_s", "key", "settings", "package_version", "long_name"}


def python(code: Path, work: Path, *arguments: str) -> str:
    """Run Python in `work` with the package in `code`, and return what it prints."""
    environment = os.environ | {"PYTHONPATH": str(code)}
    command = [sys.executable, "-P", *arguments]
    return subprocess.run(command, cwd=work, env=environment, check=True, stdout=subprocess.PIPE, text=True).stdout


def require_imported(code: Path, work: Path) -> None:
    """An installed copy must not stand in for the version that is meant."""
    imported = python(code, work, "-c", "import gpu_coda; print(gpu_coda.__file__)").strip()
    if Path(imported).resolve().parents[1] != code:
        sys.exit(f"{imported} is imported in place of the package in {code}")


def run_study(code: Path, work: Path, output: str) -> None:
    """Measure, invert and resolve, from nothing."""
    shutil.rmtree(work / output, ignore_errors=True)
    for stage, methods in (("measure", METHODS), ("invert", METHODS), ("resolution", RESOLVED_METHODS)):
        changes = CHANGES | {"methods": methods, "output": output}
        flags = [f"--set={key}={json.dumps(value)}" for key, value in changes.items()]
        python(code, work, "-m", "gpu_coda", stage, "study.toml", *flags)


def check_out(release: str, scratch: Path) -> Path:
    """The folder of a release, which is a folder already or else a commit."""
    if Path(release).is_dir():
        return Path(release).resolve()
    code = scratch.resolve() / "release"
    subprocess.run(["git", "clone", "--quiet", "--no-checkout", ROOT, code], check=True)
    subprocess.run(["git", "-C", code, "checkout", "--quiet", "--detach", release], check=True)
    return code


def run_release(release: str, waveforms: Path, work: Path, scratch: Path) -> None:
    """Write the study and the release's output, unless the work folder has them from the same request."""
    request = json.dumps([release, str(waveforms), CHANGES, RESOLVED_METHODS])
    finished = work / "released" / "request.json"
    if finished.exists() and finished.read_text() == request:
        return
    code = check_out(release, scratch)
    require_imported(code, work)
    (work / "study.toml").unlink(missing_ok=True)
    python(code, work, "-m", "gpu_coda", "init", str(waveforms))
    run_study(code, work, "released")
    finished.write_text(request)


def stored_values(path: Path) -> dict[str, np.ndarray]:
    """A file's variables by name, and its attributes as OWNER@NAME."""
    if path.suffix == ".nc":
        image = xr.load_dataset(path, engine="h5netcdf", decode_timedelta=False)
        owners = {"": image, **image.variables}
        values = {name: variable.values for name, variable in image.variables.items()}
        return values | attributes_of(owners)
    with h5py.File(path) as file:
        owners = {"": file}
        file.visititems(owners.__setitem__)
        values = {name: np.asarray(node[()]) for name, node in owners.items() if isinstance(node, h5py.Dataset)}
        return values | attributes_of(owners)


def attributes_of(owners: dict) -> dict[str, np.ndarray]:
    attributes = {}
    for owner_name, owner in owners.items():
        for name, value in owner.attrs.items():
            attributes[f"{owner_name}@{name}"] = np.asarray(value)
    return attributes


def largest_difference(released: np.ndarray, current: np.ndarray | None) -> tuple[float, float]:
    """As it is, and over the largest released value. Infinite where shapes, gaps or words differ."""
    if current is None or released.shape != current.shape:
        return np.inf, np.inf
    if released.dtype.kind not in "biuf" or current.dtype.kind not in "biuf":
        return (0.0, 0.0) if np.array_equal(released, current) else (np.inf, np.inf)
    released = released.astype(float)
    current = current.astype(float)
    finite = np.isfinite(released)
    if not np.array_equal(released[~finite], current[~finite], equal_nan=True):
        return np.inf, np.inf
    differences = np.nan_to_num(np.abs(current[finite] - released[finite]), nan=np.inf, posinf=np.inf)
    largest = differences.max(initial=0.0)
    scale = np.abs(released[finite]).max(initial=0.0) or 1.0
    return largest, largest / scale


def compare(released_path: Path, current_path: Path) -> float:
    """Print a row for each variable, and for each attribute that changed. Return the worst relative difference."""
    released = stored_values(released_path)
    current = stored_values(current_path)
    header(released_path.stem, "Largest difference", "Over the largest value")
    worst = 0.0
    for name, values in released.items():
        if name.rpartition("@")[2] in NOT_RESULTS:
            continue
        absolute, relative = largest_difference(values, current.get(name))
        worst = max(worst, relative)
        if name not in current:
            row(name, "lost", "")
        elif relative or "@" not in name:
            row(name, f"{absolute:.3g}", f"{relative:.3g}")
    for name in sorted(current.keys() - released.keys()):
        row(name, "new", "")
    return worst


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("release", nargs="?", default="79ac54d", help="a commit, or a folder that holds one")
    parser.add_argument("--work", type=Path, help="a folder in which to keep and reuse the release's output")
    parser.add_argument("--tolerance", type=float, default=1e-5, help="over a variable's largest value")
    options = parser.parse_args()
    if "GPU_CODA_FIELD_DATA" not in os.environ:
        parser.error("set GPU_CODA_FIELD_DATA to the folder with st_helens/")
    waveforms = Path(os.environ["GPU_CODA_FIELD_DATA"], "st_helens", "sac").resolve()

    with tempfile.TemporaryDirectory() as scratch:
        work = (options.work or Path(scratch, "work")).resolve()
        mark = work / ".compare_with_release"
        work.mkdir(parents=True, exist_ok=True)
        if any(work.iterdir()) and not mark.exists():
            parser.error(f"{work} holds other files; give a new folder")
        mark.touch()
        run_release(options.release, waveforms, work, Path(scratch))
        require_imported(ROOT, work)
        run_study(ROOT, work, "current")
        files = ["measurements.h5", *(f"images/{method}.nc" for method in METHODS)]
        worst = {file: compare(work / "released" / file, work / "current" / file) for file in files}

    header("File", "Worst relative difference")
    for file, difference in worst.items():
        row(file, f"{difference:.3g}")
    return int(max(worst.values()) > options.tolerance)


if __name__ == "__main__":
    sys.exit(main())
