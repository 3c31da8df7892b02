"""Whether lenses alone explain a fit's lateral structure, and how much of its image they may have drawn.

Both are from the problem linearised at the solution, with the lenses as one more block. Their strength and length
are averaged over by their evidence, and so is whether the windows start from picks.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from gpu_coda.common.arrays import Array
from gpu_coda.envelopes.basis import Stage
from gpu_coda.envelopes.fitting import Fitting, Step
from gpu_coda.envelopes.forward import Medium
from gpu_coda.envelopes.lenses import Lenses
from gpu_coda.envelopes.medium_blocks import ABSORPTION, MODES, medium_names, medium_of, unknowns_of
from gpu_coda.inference.blocks import Block
from gpu_coda.inference.design import Design
from gpu_coda.inference.evidence import Family, Hyperprior, IndependentLikelihood, Likelihood

_LENSES = "lenses"
_SPREAD = Hyperprior(0.03, 2.0, 0.7)  # of ln v: a few per cent is usual in the crust, but the model may hold it all
_SPREADS = np.geomspace(0.0005, 0.25, 60)


class UnevenSpeeds(NamedTuple):
    log_bayes_factor: float
    """Of the 3-D medium against the layered one, when both may have lenses."""
    speed_rms: float
    """Of ln v about the velocity model, beside the 3-D medium."""
    medium: Medium
    """The fit's, without what the lenses probably drew."""
    covariance: Array
    """Over the coefficients of both fields: what doubt about the lenses adds to theirs."""

    @classmethod
    def of(cls, fitting: Fitting, step: Step, log_energies: Array) -> Self:
        """`log_energies` are simulated in the fit's medium."""
        from scipy.special import logsumexp, softmax

        simulation, state = fitting.simulation, fitting.state
        by_absorption = step.linear.mixed.blocks[MODES[ABSORPTION]].factors
        lenses = Lenses.of(simulation, state.coefficients, log_energies, by_absorption)
        designs = lenses.design, lenses.from_picks(simulation.backend.namespace)
        cases = [_Case.of(fitting, step, design, lenses.covariances) for design in designs]
        layered, volume, variances, shifts, covariances = zip(*cases, strict=True)
        weights = softmax(volume)
        fitted = unknowns_of(simulation.basis, Stage.VOLUME, state.medium, state.surface_cases)
        moved = {name: own + weights @ [shift[name] for shift in shifts] for name, own in fitted.items()}
        return cls(
            float(logsumexp(volume) - logsumexp(layered)),
            float(weights @ variances) ** 0.5,
            medium_of(simulation.basis, Stage.VOLUME, moved, state.medium, state.surface_cases),
            np.tensordot(weights, covariances, 1),
        )


class _Case(NamedTuple):
    """With one design of the lenses."""

    layered: float
    volume: float
    """The ln evidences of those media."""
    variance: float
    shifts: dict[str, Array]
    """Of each block's unknowns."""
    covariance: Array

    @classmethod
    def of(cls, fitting: Fitting, step: Step, design: Design, shapes: Array) -> Self:
        from scipy.special import logsumexp, softmax

        model, state, mixed = fitting.model, fitting.state, step.linear.mixed
        usual = _SPREAD.usual**2 * shapes.mean(axis=0)
        wider = replace(mixed, blocks={**mixed.blocks, _LENSES: Block(design, Family.fixed(usual))}, bounds=())
        right_hand_side = wider.right_hand_side(mixed.covariance.weighted(step.linear.data))

        # Local spreads were drawn round what the data show, and would be sure to win.
        even, names = model.priors(mixed, state) | {_LENSES: usual}, [_LENSES, *MODES]
        posterior = wider.posterior(even, right_hand_side)
        layered, volume = log_evidences(
            np.concatenate([posterior.mean[name] for name in names]),
            mixed.backend.to_host(posterior.joint(names)),
            [even[name] for name in names],
            shapes,
        )
        variances = softmax(volume) @ _SPREADS**2

        chosen = {_LENSES: np.tensordot(variances, shapes, 1)}
        posterior = wider.posterior(model.priors(mixed, state, state.local_variances) | chosen, right_hand_side)
        # The fit is the posterior given no lenses, so it moves by the regression of each block on them.
        with_lenses = posterior.columns([_LENSES])
        pull = np.linalg.solve(with_lenses[_LENSES], posterior.mean[_LENSES])
        of_medium = np.concatenate([with_lenses[name] for name in medium_names(model.simulation.basis, Stage.VOLUME)])
        return cls(
            logsumexp(layered),
            logsumexp(volume),
            variances.sum(),
            {name: own @ pull for name, own in with_lenses.items()},
            of_medium @ np.linalg.solve(with_lenses[_LENSES], of_medium.T),
        )


def log_evidences(mean: Array, covariance: Array, priors: Sequence[Array], shapes: Array) -> tuple[Array, Array]:
    """Over (lengths, spreads) of the lenses, with their hyperprior: without the modes, and with them.

    The posterior and its priors are of the lenses, and then of the modes.
    """
    from scipy.linalg import block_diag

    precision, told, _ = Likelihood.behind(np, np.outer(mean, [1, 0]), covariance, block_diag(*priors))
    own, modes = slice(len(priors[0])), slice(len(priors[0]), None)
    of_modes = Likelihood(precision[modes, modes], told[modes]).evidence(np, block_diag(*priors[1:]))
    alone = Likelihood(precision[own, own], told[own])
    beside_modes = Likelihood.behind(np, np.outer(mean[own], [1, 0]), covariance[own, own], priors[0])

    def evidences(likelihood: Likelihood, root: Array) -> Array:
        precisions, axes = np.linalg.eigh(root.T @ likelihood.precision @ root)
        along_axes = IndependentLikelihood(precisions.clip(0), likelihood.right_hand_side[:, 0] @ root @ axes)
        return along_axes.evidence(_SPREADS**2) - np.array([*map(_SPREAD.surprise, _SPREADS)])

    roots = np.linalg.cholesky(shapes)
    layered, volume = (np.array([evidences(one, root) for root in roots]) for one in (alone, beside_modes))
    return layered / 2, (volume + of_modes) / 2


def chance_of_lenses(bands: Sequence[UnevenSpeeds | None]) -> float:
    """The p-value of lenses alone. Bands have the same ones, so they are tested together; None counts for nothing.

    A Bayes factor has a mean of 1 if the simpler model is true, and so has the mean of several, however they depend
    on each other. Markov's inequality then bounds the chance of so large a value by its inverse. That is
    only nearly so here, as the modes' few parameters were chosen from the data.
    """
    log_total = np.logaddexp.reduce([band.log_bayes_factor for band in bands if band], initial=-np.inf)
    return float(np.exp(np.clip(np.log(len(bands)) - log_total, -700, 0)))
