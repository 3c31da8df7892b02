"""The mixed model of an envelope fit: how its cost changes when stations, or events, are many."""

from dataclasses import replace

import numpy as np

from gpu_coda.backends.choice import choose_backend
from gpu_coda.common.threads import one_blas_thread
from gpu_coda.envelopes.site_blocks import error_components
from gpu_coda.inference.cross_validation import split_events
from gpu_coda.inference.data_covariance import DataCovariance
from gpu_coda.inference.evidence import Family
from gpu_coda.inference.mixed_model import Block, Folds, MixedModel
from scripts.benchmarks.timing import alternating, shown
from scripts.tables import header, row

RECORDS, WINDOWS = 9000, 7
SURVEYS = (30, 400), (900, 100), (30, 3000)  # stations and events; ratios are to the first


def model_of(backend, stations, events, records):
    """With random designs of a default fit's sizes, and a quarter of the events in pairs. Also the clusters."""
    random = np.random.default_rng(0)
    pairs = np.divmod(random.choice(stations * events, records, replace=False), stations)
    levels, owners = (np.unique(one, return_inverse=True)[1] for one in pairs)
    clusters = np.where(levels < events // 4, levels // 2, levels)
    groups = np.unique(clusters * stations + owners, return_inverse=True)[1]
    components = error_components(WINDOWS)
    spreads = np.array([component.usual for component in components.values()])
    covariance = DataCovariance(levels, groups, components, spreads, np.ones(records), np.zeros((records, WINDOWS)))

    def block(terms, owners=None, place=np.asarray):
        design = place(random.standard_normal((records, WINDOWS, terms), np.float32))
        return Block(design, Family.fixed(np.eye(terms)), owners, centred=terms == WINDOWS)

    blocks = {name: block(365, place=backend.namespace.asarray) for name in ("scattering", "absorption")}
    blocks |= {"network": block(130), "curve": block(WINDOWS, owners), "reverberation": block(5, owners)}
    return MixedModel(backend, blocks, covariance), clusters


def steps_of(model, clusters):
    """What a fit repeats, by name."""
    priors = {name: block.family.covariance(block.family.usual) for name, block in model.blocks.items()}
    data = np.random.default_rng(1).normal(size=(len(clusters), WINDOWS))
    right_hand_side = model.right_hand_side(model.covariance.weighted(data))
    model.posterior(priors)

    def with_covariances():
        posterior = model.posterior(priors, right_hand_side)
        return [model.backend.to_host(posterior.marginal(name)) for name in model.blocks]

    return {
        "Normal equations and solution": lambda: replace(model).posterior(priors, right_hand_side),
        "Another prior": lambda: model.posterior(priors, right_hand_side),
        "With each block's covariance": with_covariances,
        "Five folds": lambda: Folds(model, data, split_events(clusters, 5, 0)).predictions(priors),
    }


@one_blas_thread()
def run(backends):
    header(
        f"{RECORDS:,} records", "Backend", *(f"{stations} stations, {events:,} events" for stations, events in SURVEYS)
    )
    for backend in backends:
        steps = [steps_of(*model_of(choose_backend(backend), *survey, RECORDS)) for survey in SURVEYS]
        for name in steps[0]:
            times_s = alternating(*(own[name] for own in steps), rounds=2)
            row(name, backend, *(f"{shown(time_s)} ({time_s / times_s[0]:.1f})" for time_s in times_s))
