"""The file of a medium's strain Green's functions."""

from dataclasses import dataclass, replace

import numpy as np

from scripts.validation.ground import Ground

COMPONENTS = "ENZ"  # in the solver's order of forces


@dataclass(frozen=True)
class Greens:
    """`strains` is (station, force, time, point, 6), and NaN for a force that was not run. Forces are those of
    `components`, and Z is up. The last axis is xx, yy, zz, 2xy, 2xz and 2yz, with x east, y north and z down. Its
    product with Mxx, Myy, Mzz, Mxy, Mxz and Myz, in N m, is the station's velocity in nm/s. The first `events` points
    are a survey's events."""

    ground: Ground
    cell_km: float
    components: str
    stations_km: np.ndarray
    times_s: np.ndarray
    points_km: np.ndarray
    events: int
    strains: np.ndarray

    def save(self, path):
        """A reader never finds half a file."""
        arrays = {name: value for name, value in vars(self).items() if name != "ground"}
        partial = path.with_suffix(".partial")
        with partial.open("wb") as file:
            np.savez(file, medium=self.ground.to_json(), **arrays)
        partial.replace(path)

    @classmethod
    def load(cls, path):
        with np.load(path) as file:
            arrays = {name: file[name] if file[name].ndim else file[name].item() for name in file}
        return cls(Ground.from_json(arrays.pop("medium")), **arrays)

    def with_station(self, station_km, strains):
        return replace(
            self, stations_km=np.r_[self.stations_km, [[*station_km, 0]]], strains=np.r_[self.strains, strains[None]]
        )
