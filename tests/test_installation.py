"""The package as users get it: from a wheel and from a git URL, outside the checkout."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

ROOT = Path(__file__).parents[1]


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done


@pytest.fixture
def clone(tmp_path):
    """A repository of the files that git would publish, uncommitted changes included."""
    if not (shutil.which("git") and (ROOT / ".git").exists()):
        pytest.skip("this is not a git checkout")
    for name in run("git", "ls-files", "--cached", "--others", "--exclude-standard", cwd=ROOT).stdout.splitlines():
        if (ROOT / name).is_file():
            (tmp_path / "clone" / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, tmp_path / "clone" / name)
    for arguments in (
        ["init"],
        ["add", "."],
        ["-c", "user.name=test", "-c", "user.email=test@example.org", "commit", "-m", "Test"],
    ):
        run("git", *arguments, cwd=tmp_path / "clone")
    return tmp_path / "clone"


def installed(source, folder):
    """A function that runs gpu-coda from `folder` alone, with this environment's libraries."""
    run(
        sys.executable, "-m", "pip", "install", "--no-deps", "--no-build-isolation", "--target", folder / "site", source
    )
    options = {"cwd": folder, "env": os.environ | {"PYTHONPATH": str(folder / "site")}}
    home = run(sys.executable, "-c", "from gpu_coda.common.files import shipped; print(shipped('kernels'))", **options)
    assert Path(home.stdout.strip()) == folder / "site" / "gpu_coda" / "kernels"
    assert {path.name for path in Path(home.stdout.strip()).iterdir()} == {
        path.name for path in (ROOT / "kernels").iterdir()
    }
    return lambda *arguments: run(sys.executable, folder / "site" / "bin" / "gpu-coda", *arguments, **options)


def test_a_wheel_runs_the_demo_and_its_bodies_are_significant(clone, tmp_path):
    run(sys.executable, "-m", "build", "--no-isolation", "--outdir", tmp_path / "dist", clone)
    command = installed(next((tmp_path / "dist").glob("*.whl")), tmp_path)
    assert "synthetic" in command("demo").stderr
    output = tmp_path / "gpu-coda-demo" / "out"
    assert (output / "figures" / "truth_4-12Hz.png").exists()
    image = xr.load_dataset(output / "images" / "least_squares.nc").isel(band=0)
    peak = image.isel(image.alpha.argmax(...))
    assert np.hypot(abs(peak.x) - 5, peak.y + 2) < 1.5
    assert peak.alpha > 2

    image = xr.load_dataset(tmp_path / "gpu-coda-demo" / "two_bodies" / "out" / "images" / "envelope.nc").isel(band=0)
    assert image.structure_p_value < 0.05
    for name, (east_km, north_km) in {"scattering_per_km": (-7, 4), "absorption_per_s": (8, 2)}.items():
        peak = image.isel(image[name].argmax(...))
        assert np.hypot(peak.x - east_km, peak.y - north_km) < 5

    quick = "resolution={null_draws=19, probes=0, bootstrap_draws=0}"
    command(
        "resolution",
        "gpu-coda-demo/study.toml",
        "--set",
        quick,
        "--set",
        'methods=["least_squares"]',
        "--set",
        "grid.blocks=[14,14,10]",
    )
    image = xr.load_dataset(output / "images" / "least_squares.nc").isel(band=0)
    assert image.image_p_value <= 0.05
    assert image.significant.sel(x=-5, y=-2, depth=2, method="nearest")


def test_a_git_url_runs_the_demo(clone, tmp_path):
    command = installed(f"git+{clone.as_uri()}", tmp_path)
    command("demo", "--set", "synth.records=40", "--set", 'methods=["backprojection"]')
    assert "synthetic" in (tmp_path / "gpu-coda-demo" / "out" / "report.html").read_text()
