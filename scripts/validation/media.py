"""The media that are simulated, and where their stations and sources are."""

from dataclasses import dataclass, replace

import numpy as np

from scripts.validation.ground import LATTICE_KM, Ground

LENGTH_S = 23.0
EVENTS, EVENT_BOX_KM = 150, ((-12, -11, 1.5), (12, 11, 9))
OTHER_POINTS, OTHER_DEPTHS_KM = 750, (0.3, 12.0)

# A corner and the centre come first, and the first nine span the network.
STATIONS_KM = (
    (-10.0, -8.4), (0.2, 2.2), (9.6, 10.2), (-11.4, 7.8), (11.0, -9.6), (-12.6, 2.6), (12.0, 2.4),
    (-0.4, -9.4), (1.4, 7.8), (-11.0, -3.8), (-7.0, -7.6), (-5.0, -4.0), (-5.6, 4.8), (-4.0, 10.6),
    (0.6, -4.6), (6.0, -8.2), (4.4, -1.6), (6.8, 1.4), (6.2, 7.6), (9.8, -3.8),
)  # fmt: skip


@dataclass(frozen=True)
class Medium:
    """It has the first `stations` of STATIONS_KM. The first `three_component` of them have horizontal motion too."""

    ground: Ground
    stations: int
    three_component: int = 0
    cell_km: float = 0.2

    def points_km(self):
        """The events, then other points that are denser near the surface."""
        random = np.random.default_rng(self.ground.seed + 1)
        events, others = (random.uniform(*EVENT_BOX_KM, (count, 3)) for count in (EVENTS, OTHER_POINTS))
        top_km, bottom_km = OTHER_DEPTHS_KM
        others[:, 2] = top_km + (bottom_km - top_km) * random.uniform(size=OTHER_POINTS) ** 2
        return np.round(np.r_[events, others] / LATTICE_KM) * LATTICE_KM


_UNIFORM = Ground(seed=5, fluctuation=0.08, length_km=0.25, absorption_per_s=0.1)
MEDIA = {
    "uniform": Medium(_UNIFORM, stations=9, three_component=9),
    "bodies": Medium(replace(_UNIFORM, scatterers=((-5, 4, 3, 3, 4.5),), absorbers=((5.5, -4, 3, 3.5, 3.5),)), 20),
    "other_bodies": Medium(
        replace(_UNIFORM, seed=11, scatterers=((4, 5, 4, 3, 4.5),), absorbers=((-5, -4, 3.5, 3.5, 3.5),)), 20
    ),
    "third_bodies": Medium(
        replace(_UNIFORM, seed=37, scatterers=((-4, -5, 3, 3, 4.5),), absorbers=((5, 4, 3, 3.5, 3.5),)), 20
    ),
    "other_uniform": Medium(replace(_UNIFORM, seed=31), 20),
    "forward": Medium(replace(_UNIFORM, fluctuation=0.09, length_km=0.8), stations=8, three_component=1),
    "other_forward": Medium(replace(_UNIFORM, seed=23, fluctuation=0.09, length_km=0.8), stations=8),
    "forward_body": Medium(
        replace(_UNIFORM, seed=41, fluctuation=0.09, length_km=0.8, scatterers=((4, 5, 4, 3, 3),)), 14
    ),
    "slow_layer": Medium(replace(_UNIFORM, layer_km=0.5, layer_vs_km_s=2.0), stations=8, three_component=1),
    "thick_layer": Medium(replace(_UNIFORM, seed=17, layer_km=1.0, layer_vs_km_s=2.3), stations=8),
    "fine": Medium(_UNIFORM, stations=1, cell_km=0.4 / 3),
}
