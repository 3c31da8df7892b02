"""The files that a study draws on its maps."""

from pathlib import Path

from gpu_coda.common.errors import InputError
from gpu_coda.formats.geojson import Shape, read_geojson
from gpu_coda.study.schema import Study


def map_shapes(study: Study, local: bool) -> dict[str, list[Shape]]:
    """Of each file of report.geojson, by its name in the legend."""
    shapes: dict[str, list[Shape]] = {}
    for name in study.settings.report.geojson:
        path = study.folder / Path(name).expanduser()
        try:
            shapes.setdefault(path.stem.replace("_", " "), []).extend(read_geojson(path, local))
        except InputError as error:
            raise InputError(f"report.geojson: {error}") from None
    return shapes
