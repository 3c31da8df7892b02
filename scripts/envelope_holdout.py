"""Envelope fits of some records, scored on the rest. Unlike the test in every run, nothing here is linearised."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.stats import zscore

from gpu_coda.backends.choice import choose_backend
from gpu_coda.common.checkpoint import Checkpoint
from gpu_coda.envelopes.fitting import Fit
from gpu_coda.envelopes.media import Stage
from gpu_coda.envelopes.ringing import ring
from gpu_coda.envelopes.scoring import best_uniform_residuals, shapes, variance_predicted
from gpu_coda.inference.cross_validation import split_events
from gpu_coda.methods.table import METHODS
from gpu_coda.study.inverting import Inversion
from gpu_coda.study.measuring import measure
from gpu_coda.transport.engine import Sampling

SHRINKING_RECORDS = 1.0


@dataclass
class Holdout:
    study: object

    def __post_init__(self):
        self.inputs = Inversion(self.study, measure(self.study), choose_backend("auto")).inputs
        self.band = self.inputs.measurements.bands[0]
        self.posed = METHODS["envelope"].pose(self.inputs, self.band)
        self.survey = self.posed.survey
        self.plain = self._best_uniform()

    def _best_uniform(self):
        """Residuals of the uniform medium that suits the shapes of all the records best."""
        coefficients = np.zeros((2, 1))
        for step in range(5):
            compared = self.survey.compare(self.survey.simulate(coefficients, 4000 * 2**step, (step,), Stage.UNIFORM))
            residuals = compared.known_residuals
            columns = [shapes(compared.design.of_medium(unit) + 0 * residuals).ravel() for unit in np.eye(2)]
            coefficients[:, 0] += np.linalg.lstsq(np.transpose(columns), shapes(residuals).ravel())[0].clip(-1, 1)
        return best_uniform_residuals(residuals, compared.design)

    def media(self, records):
        """The uniform, layered and 3-D media that these records give: the fields, and the stations' reverberation."""
        statuses = np.full(len(self.band.counts), "held out", object)
        statuses[self.posed.records[records]] = "ok"
        band = replace(self.band, columns=self.band.columns | {"envelope_status": statuses})
        posed = METHODS["envelope"].pose(self.inputs, band)
        survey = posed.survey
        settings = self.inputs.tables["envelope"]
        fit = Fit(survey, settings.simulation_noise, settings.seed, Checkpoint())
        fit.run()
        stages = [fit.progress.fitted(stage) for stage in Stage]

        def at_every_station(shares):
            """One that was left out gets the mean of the others."""
            known = dict(zip(posed.station_names, shares, strict=True))
            return np.array([known.get(name, shares.mean(axis=0)) for name in self.posed.station_names])

        return [(survey.fields(stage.coefficients), at_every_station(stage.shares)) for stage in stages]

    def residuals(self, medium):
        """Of all the records, with enough particles that their noise adds little."""
        survey = self.survey
        fields, shares = medium
        sampling = Sampling(100_000, 99, width=1.8)
        energies = survey.transport.envelopes(survey.backend, fields, sampling).energy_per_km3
        arriving = np.log(np.where(energies > 0, energies, np.nan))
        return survey.log_energies - ring(arriving, survey.delays_s, shares[survey.stations]).log_energies

    def less_curves(self, residuals, fitted, by_distance=False):
        """Less a shrunken curve for each station, and if asked, one that changes smoothly with distance."""
        survey = self.survey
        terms = np.eye(survey.stations.max() + 1)[survey.stations]
        if by_distance:
            distances = zscore(np.log(np.linalg.norm(survey.media.sources_km - survey.media.stations_km, axis=1)))
            terms = np.c_[terms, np.vander(distances, 3)]
        curves = []
        for values, present in zip(shapes(residuals[fitted]).T, np.isfinite(residuals[fitted]).T, strict=True):
            used = terms[fitted] * present[:, None]
            curves.append(np.linalg.solve(used.T @ used + SHRINKING_RECORDS * np.eye(used.shape[1]), used.T @ values))
        return residuals - terms @ np.transpose(curves)

    def halves(self, seed=0):
        """The shares that are predicted, and the halves' correlations for g and b.

        The shares are of each stage with station curves, then of the layered and 3-D ones with distance curves too.
        """
        held_out = np.full((5, *self.plain.shape), np.nan)
        images = []
        for split in split_events(self.survey.events, 2, seed):
            media = self.media(split.fitted)
            images.append(np.log(media[Stage.VOLUME][0]))
            residuals = [self.plain, *map(self.residuals, media[1:])]
            left = [self.less_curves(one, split.fitted) for one in residuals]
            left += [self.less_curves(one, split.fitted, by_distance=True) for one in residuals[1:]]
            held_out[:, split.held_out] = np.array(left)[:, split.held_out]
        return [variance_predicted(residuals, self.plain) for residuals in held_out], self._agreement(images)

    def _agreement(self, images):
        """In the top three layers, near stations, less each layer's mean."""
        media = self.survey.media
        grid = media.grid
        stations_km = np.unique(media.stations_km[:, :2], axis=0)
        centres_km = grid.centres_km()[: grid.size // media.levels, :2]
        near = np.linalg.norm(centres_km[:, None] - stations_km, axis=-1).min(axis=1) < media.length_km
        tops = np.array(images)[:, :, :3].reshape(2, 2, -1, len(near))[..., near]
        tops -= tops.mean(axis=-1, keepdims=True)
        return [np.corrcoef(tops[0, field].ravel(), tops[1, field].ravel())[0, 1] for field in range(2)]

    def stations(self, seed=0):
        """The share that the 3-D medium predicts at stations left out, in four folds. One place is one station."""
        places = np.unique(self.survey.media.stations_km.round(1), axis=0, return_inverse=True)[1]
        held_out = np.full(self.plain.shape, np.nan)
        for split in split_events(places, 4, seed):
            held_out[split.held_out] = self.residuals(self.media(split.fitted)[Stage.VOLUME])[split.held_out]
        return variance_predicted(held_out, self.plain)
