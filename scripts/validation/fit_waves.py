"""Envelope tomography with default settings on elastic waves, and what each piece of its physics gains.

--work must hold the media's files, from `simulate`. `pieces` also needs GPU_CODA_FIELD_DATA.
"""

import logging
from contextlib import ExitStack
from copy import copy
from functools import partial
from unittest.mock import patch

import numpy as np
import xarray as xr

import gpu_coda as gc
from gpu_coda.backends.choice import choose_backend
from gpu_coda.common.threads import process_pool, thread_count
from gpu_coda.envelopes import medium_blocks, missing_physics
from gpu_coda.envelopes.basis import Stage
from gpu_coda.envelopes.fitting import Fitting
from gpu_coda.envelopes.judging import held_out_residuals, plain_residuals
from gpu_coda.envelopes.scoring import variance_predicted
from gpu_coda.envelopes.together import fit_alone
from gpu_coda.formats.media_files import MediumFile
from gpu_coda.inference.evidence import Hyperprior
from gpu_coda.measure.envelope_windows import EnvelopeSettings
from gpu_coda.methods.envelope_bands import model_of
from scripts import validate_field_envelopes
from scripts.envelope_cases import QUANTITIES, centres_km
from scripts.parts import chosen, parser_of
from scripts.tables import header, pair, row
from scripts.validation.seismograms import Seismograms
from scripts.validation.write_study import write_study

STUDIES = [
    ("bodies", "Z"),
    ("other_bodies", "Z"),
    ("third_bodies", "Z"),
    ("other_uniform", "Z"),
    ("uniform", "Z"),
    ("uniform", "ZNE"),
    ("forward", "Z"),
    ("other_forward", "Z"),
    ("forward_body", "Z"),
    ("slow_layer", "Z"),
    ("thick_layer", "Z"),
]
TOLD = "forward", "other_forward", "slow_layer", "thick_layer"
PIECES = "Isotropic scalar waves", "Forward scattering", "The surface and the source", "The smooth term"
"""Each is added to those before."""

_ALL = len(PIECES)
_NONE = 1e-4  # as a prior's spread


def folder_of(work, name, components, told=False):
    logging.disable(logging.WARNING)
    folder = work / f"{name}_{components}{'_told' * told}"
    if not (folder / "study.toml").exists():
        write_study(Seismograms.load(work / f"{name}.npz", components), folder, told)
    return folder


def with_pieces(data, count):
    """The data as that model takes them, and a context in which the other pieces are held at nothing."""
    held = ExitStack()
    if count < 2:
        held.enter_context(patch.object(medium_blocks, "_MEAN_COSINE_SPREAD", _NONE))
    if count < 3:
        data = copy(data)
        data.components = None
    if count < 4:
        spreads = dict.fromkeys(missing_physics._SPREADS, Hyperprior(_NONE, 0.01, 0.01))
        held.enter_context(patch.multiple(missing_physics, _SPREADS=spreads, _COMMON_SPREAD=_NONE))
    return data, held


def scores(work, study, pieces=_ALL):
    """Within 12 km of the centre each way, and above 9 km."""
    folder = folder_of(work, *study)
    data, grid, velocity = gc.read_envelopes(folder / "study.toml")
    data, held = with_pieces(data, pieces)
    with held:
        path, reference = folder / f"fit{pieces}.nc", folder / "reference.nc"
        image = validate_field_envelopes.fitted(path, data, grid, velocity, reference=reference).image
    truths = np.log(xr.load_dataset(folder / "truth.nc")[list(QUANTITIES)].to_dataarray().values)
    inside = (np.abs(centres_km(image)) <= [12, 12, 9]).all(axis=-1)
    found = []
    for name, truth, other in zip(QUANTITIES, truths, truths[::-1], strict=True):
        values = np.log(image[name].values)
        kept, unfaded = inside & np.isfinite(values), image[f"{name}_supported"].values > 0
        covered = np.abs(values - truth) < 2 * image[f"{name}_log_uncertainty"].values
        correlations = np.corrcoef([values[kept], truth[kept], other[kept]])[0, 1:] if "bodies" in study[0] else []
        median = np.exp(np.median((values - truth)[kept]))
        found.append([*correlations, median, covered[unfaded if unfaded.any() else kept].mean()])
    *correlations, medians, covered = np.transpose(found)
    cells = *(map(pair, correlations) if correlations else ("", "")), pair(medians)
    shares = ", ".join(f"{share:.0%}" for share in covered)
    speed = f"{float(image.speed_rms):.1%}" if "speed_rms" in image else ""
    return f"{float(image.structure_p_value):.1g}", *cells, shares, f"{float(image.mean_cosine):.2f}", speed


_SCORES = (
    "p",
    "Correlation",
    "With the other's truth",
    "Median over truth",
    "Within two deviations",
    "Mean cosine",
    "Speed, rms",
)


def images(work, pool):
    header("Medium", "Components", *_SCORES)
    for study, cells in zip(STUDIES, pool.map(partial(scores, work), STUDIES), strict=True):
        row(*study, *cells)


def told_speeds(work, pool):
    """The velocity model has the ground's speeds, smoothed."""
    header("Medium", *_SCORES)
    for name, cells in zip(TOLD, pool.map(partial(scores, work), [(name, "Z", True) for name in TOLD]), strict=True):
        row(name, *cells)


def image_pieces(work, pool):
    header("With", *_SCORES)
    folder_of(work, "other_bodies", "Z")
    found = pool.map(partial(scores, work, ("other_bodies", "Z")), range(1, _ALL + 1))
    for piece, cells in zip(PIECES, found, strict=True):
        row(piece, *cells)


def layered(work, name):
    """For each piece: what a layered fit predicts of held-out clusters, and its g and b a quarter of the way down."""
    reference = None
    if name in validate_field_envelopes.SURVEYS:
        whole, grid, velocity = validate_field_envelopes.survey(work, name)
    else:
        folder = folder_of(work, name, "Z")
        whole, grid, velocity = gc.read_envelopes(folder / "study.toml")
        reference = MediumFile.read(folder / "reference.nc").on_grid(grid, None)
    settings, cells, plain = EnvelopeSettings(), [], None
    for count in range(1, _ALL + 1):
        data, held = with_pieces(whole, count)
        model = model_of(data, grid, velocity, choose_backend("auto"), settings, reference)
        fitting = Fitting(model, settings.simulation_noise, settings.seed)
        with held:
            fit_alone(fitting, Stage.LAYERED)
        plain = plain_residuals(fitting) if plain is None else plain
        ended = fitting.ended(Stage.LAYERED)
        residuals = held_out_residuals(fitting, ended, fitting.fresh(ended.medium, 1))
        logarithms = model.simulation.image_logarithms(ended.medium.coefficients)
        scattering, absorption = np.exp(np.median(logarithms[:, grid.shape[0] // 4], axis=(1, 2)))
        cells.append(f"{variance_predicted(residuals, plain):.1%}: {scattering:.2g}, {absorption:.2g}")
    return cells


def pieces(work, pool):
    header("Records", *PIECES)
    names = ["uniform", *validate_field_envelopes.SURVEYS]
    for name, cells in zip(names, pool.map(partial(layered, work), names), strict=True):
        row(name, *cells)


PARTS = {part.__name__: part for part in (images, told_speeds, image_pieces, pieces)}

if __name__ == "__main__":
    parser = parser_of(__doc__, PARTS, "the media, the studies and the fits")
    with chosen(parser, PARTS) as options, process_pool(thread_count()) as pool:
        for part in options.parts:
            part(options.work, pool)
