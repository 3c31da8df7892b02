import ast
from functools import cache
from pathlib import Path
from typing import NamedTuple

import gpu_coda as gc
from gpu_coda.common.groups import grouped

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
    "transport",
    "inference",
    "appraisal",
    "linear",
    "envelopes",
    "methods",
    "store",
    "report",
    "study",
    "interface",
    "cli",
]
OWNERS = {
    "obspy": "formats",
    "cupy": "backends",
    "h5py": "store",
    "matplotlib": "report",
    "typer": "cli",
    "rich": "cli",
}
MODULES = sorted(path.relative_to(PACKAGE) for path in PACKAGE.glob("*/**/*.py"))


class Import(NamedTuple):
    module: Path
    parts: list[str]
    for_types_only: bool

    @property
    def layer(self):
        return self.module.parts[0]


def imports_under(node, module, for_types_only=False):
    """Inside functions too."""
    if isinstance(node, ast.Import | ast.ImportFrom):
        prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
        for alias in node.names:
            yield Import(module, (prefix + alias.name).split("."), for_types_only)
    guarded = node.body if isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING" else []
    for child in ast.iter_child_nodes(node):
        yield from imports_under(child, module, for_types_only or child in guarded)


@cache
def imports():
    found = []
    for module in MODULES:
        found += imports_under(ast.parse((PACKAGE / module).read_text("utf-8")), module)
    return found


def test_imports_run_one_way():
    assert {one.layer for one in imports()} == set(LAYERS)
    upward = []
    for one in imports():
        allowed = ["__version__", *LAYERS[: LAYERS.index(one.layer) + 1]]
        if one.parts[0] == "gpu_coda" and one.parts[1] not in allowed:
            upward.append(one)
    assert not upward


def test_each_heavy_library_has_one_importer():
    heavy = [one for one in imports() if one.parts[0] in OWNERS and not one.for_types_only]
    assert not [one for one in heavy if one.layer != OWNERS[one.parts[0]]]


def test_modules_share_a_name_only_as_one_thing_for_different_backends():
    modules = [module for module in MODULES if module.name != "__init__.py"]
    namesakes = [group for group in grouped(modules, lambda module: module.name) if len(group) > 1]
    assert not [group for group in namesakes if not one_for_each_backend(group)]


def one_for_each_backend(modules):
    """backends/NAME.py is the reference, and backends/BACKEND/NAME.py is that of one backend."""
    return all(module.parts[0] == "backends" and len(module.parts) <= 3 for module in modules)
