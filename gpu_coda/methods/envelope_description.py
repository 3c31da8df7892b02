"""Envelope tomography in the words of a paper's methods."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from gpu_coda.common.variables import find_record, read_record
from gpu_coda.measure.envelope_windows import ENVELOPE_WINDOWS
from gpu_coda.methods import references
from gpu_coda.methods.canvas import Canvas, made_with
from gpu_coda.methods.envelope_records import QUANTITY_NAMES, Speeds, StoredFit
from gpu_coda.methods.envelope_setting import Setting
from gpu_coda.methods.envelope_sites import has_spectra
from gpu_coda.methods.envelope_sources import has_magnitudes
from gpu_coda.methods.wording import counted, figures, listed, records_used, span

if TYPE_CHECKING:
    from xarray import Dataset


def _clusters(image: "Dataset") -> int | None:
    setting = find_record(Setting, image)
    return int(setting.data(image).clusters.max()) + 1 if setting else None


def description_of(canvas: Canvas) -> Iterator[str]:
    images, settings = list(canvas.bands.values()), made_with(canvas, ENVELOPE_WINDOWS.name)
    fits = [read_record(StoredFit, image) for image in images]
    edges_s = fits[0].window_edges_s
    yield (
        f"For envelope tomography, the noise-corrected energy of {records_used(canvas, ENVELOPE_WINDOWS.name)} was "
        f"averaged in {len(edges_s) - 1} windows that widen from the S arrival to {figures(edges_s[-1], 3)} s after "
        "it. Windows were left out if clipped, reached by another event, or under "
        f"{settings['min_signal_to_noise']:g} times the noise in amplitude."
    )
    unknowns = [np.isfinite(image[f"{QUANTITY_NAMES[0]}_coefficients"].values).sum() for image in images]
    terms = ["a size for each event", "a gain and a curve for each station"]
    terms += ["each station's reverberation"] * bool(settings["reverberation"])
    terms += ["its response to the angle of incidence"] * (fits[0].sites.station_incidence is not None)
    together = ", with the bands fitted together" * ("shared_pattern" in images[0] and len(images) > 1)
    start = f", as departures from the medium in {settings['reference']}" if settings["reference"] else ""
    yield (
        "The logarithms were fitted by Gauss-Newton steps with Monte Carlo radiative transfer of S energy "
        f"({references.SATO_FEHLER_AND_MAEDA}), on {span([fit.particles for fit in fits])} particles from each "
        f"starting site in the last step{together}. The unknowns were the transport scattering coefficient g and the "
        f"absorption b, each with {span(unknowns, 4)} coefficients (a constant, a profile in depth and smooth 3-D "
        f"functions{start}), {listed(terms)}. Their Gaussian priors were chosen by marginal likelihood, and errors "
        "followed Student's t."
    )
    if physics := [fit.physics for fit in fits if fit.physics]:
        yield (
            f"The mean cosine of the scattering angle was {span([round(one.mean_cosine, 2) for one in physics])}. "
            "A smooth function of delay, distance and source depth stood for what scalar transport lacks, and had an "
            f"rms of {span([one.missing_rms for one in physics])} in ln energy."
        )
    g, b = (listed(figures(image[f"{name}_uniform_fit"].values) for image in images) for name in QUANTITY_NAMES)
    yield (
        f"The best uniform medium (as in {references.EULENFELD}) has g = {g} per km and b = {b} per s"
        f"{', band by band' * (len(images) > 1)}."
    )
    if all(clusters := [_clusters(image) or 0 for image in images]):
        yield f"In the test of this image, events were held out by clusters, of which there were {span(clusters, 6)}."
    if speeds := [own for image in images if (own := Speeds.find(image))]:
        yield (
            "Lateral structure also had to beat, by its Bayes factor, a layered medium with random changes of speed. "
            f"Their rms was {span([100 * own.speed_rms for own in speeds])}%, and their probable part in the image was "
            "removed to first order."
        )
    spectra = canvas.settings["spectra"]
    if has_spectra(images) and has_magnitudes(canvas.measurements, spectra):
        density = (
            f"{spectra.density_kg_m3:g} kg/m³"
            if spectra.density_kg_m3
            else f"that of the S speed ({references.BROCHER})"
        )
        calibrated = f", and calibrated on {counted(len(spectra.known_mw), 'event')}" * bool(spectra.known_mw)
        yield (
            f"Seismic moments and corner frequencies were fitted to the events' sizes{calibrated}, with a fall-off of "
            f"{spectra.fall_off:g} and a corner between two shapes ({references.BRUNE}; {references.BOATWRIGHT}). "
            f"The density was {density}, and stress drops are those of a circular crack ({references.MADARIAGA})."
        )
