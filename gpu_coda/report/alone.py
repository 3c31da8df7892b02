"""The figures of one band of one image, without a study or a page."""

import xarray as xr
from matplotlib.figure import Figure

from gpu_coda.common.arrays import Array
from gpu_coda.measure.measure_settings import band_label, band_slug
from gpu_coda.measure.measured import Measurements
from gpu_coda.methods.contract import ImageKind
from gpu_coda.methods.image import quantity_view
from gpu_coda.report.checks import ReportCanvas
from gpu_coda.report.figures import uncertainty_figure
from gpu_coda.report.layer import Layer
from gpu_coda.report.lead import focus
from gpu_coda.report.shown import Shown
from gpu_coda.report.slices import overview
from gpu_coda.report.view import View


def figures_of(
    kind: ImageKind,
    image: xr.Dataset,
    sources_km: Array,
    stations_km: Array,
    station_names: Array,
    measurements: Measurements | None,
) -> dict[str, Figure]:
    """Each quantity's by its name, then the kind's checks. Positions and names are by record."""
    label = band_label(float(image["low_hz"]), float(image["high_hz"])) if "low_hz" in image.coords else "one band"
    shown = [Shown(kind, quantity, label, quantity_view(image, quantity.name)) for quantity in kind.quantities]
    view = View.of(image, sources_km, stations_km, station_names).cropped_to([one.values for one in shown])
    figures = {}
    for one in shown:
        layer = Layer.of(one)
        figures[one.quantity.name] = overview(view, layer, focus(view, one), one.judged_title())
        if one.log_uncertainty is not None:
            figures[f"{one.quantity.name}_uncertainty"] = uncertainty_figure(view, [one], [], focus(view, one))
    for check in kind.checks(ReportCanvas(measurements, {label: image}, view)):
        figures[check.name.removeprefix(f"{kind.name}_").removesuffix(f"_{band_slug(label)}")] = check.draw()
    return figures
