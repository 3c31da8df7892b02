import ast
import inspect
from pathlib import Path

import gpu_coda as gc

PACKAGE = Path(gc.__file__).parent
LAYERS = [
    "common",
    "physics",
    "earth",
    "formats",
    "survey",
    "measure",
    "synthetic",
    "backends",
    "operators",
    "solvers",
    "appraisal",
    "methods",
    "store",
    "report",
    "study",
    "cli",
]
OWNERS = {"obspy": "survey", "cupy": "backends", "h5py": "store", "matplotlib": "report", "typer": "cli", "rich": "cli"}


def imports():
    """Each module's layer and name with what it imports, inside functions too."""
    for path in PACKAGE.glob("*/**/*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                for alias in node.names:
                    yield path.relative_to(PACKAGE).parts[0], path.name, (prefix + alias.name).split(".")


def test_imports_run_one_way():
    assert {layer for layer, _, _ in imports()} == set(LAYERS)
    upward = [
        (layer, name, parts)
        for layer, name, parts in imports()
        if parts[0] == "gpu_coda" and parts[1] not in ["__version__", *LAYERS[: LAYERS.index(layer) + 1]]
    ]
    assert not upward


def test_each_heavy_library_has_one_importer():
    assert not [(layer, name, parts[0]) for layer, name, parts in imports() if OWNERS.get(parts[0], layer) != layer]


def test_the_public_interface_keeps_its_names_and_arguments():
    imaging = "residuals grid velocity backend device"
    released = {
        "Grid": "x_km y_km depth_km blocks surface_km",
        "Residuals": "sources_km stations_km start_s step_s values smooth_s trend events weights",
        "backproject": imaging,
        "shell_operator": f"{imaging} normalisation",
        "run": "study backend device changes",
        **dict.fromkeys(("sirt", "art", "least_squares"), imaging),
    }
    assert set(gc.__all__) >= {*released, "Velocity", "InputError"}
    for name, arguments in released.items():
        assert " ".join(inspect.signature(getattr(gc, name)).parameters).startswith(arguments)
