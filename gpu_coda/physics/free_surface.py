"""How the free surface of a Poisson solid moves, over what a mirror would give each component of scalar waves."""

import numpy as np

from gpu_coda.common.arrays import Array

# A diffuse field moves the surface in proportion to the power that a force there radiates, in P, S and Rayleigh
# waves (Miller and Pursey, 1955; Hennino and others, 2001). Two thirds of the vertical's is Rayleigh waves.
_DIFFUSE = {"Z": 2.79, "N": 2.47, "E": 2.47}


def coda_factor(components: str) -> float:
    """The summed mean square of these components in a coda, over what a mirror would give them."""
    return sum(_DIFFUSE[name] for name in components) / len(components)


def plane_s_wave(cosines: Array) -> dict[str, Array]:
    """Each component's energy, for equal SV and SH from any azimuth, at these cosines of the angle of incidence."""
    sines = np.sqrt(1 - cosines**2)
    of_p = np.sqrt(1 / 3 - sines**2 + 0j)  # its vertical slowness times the S speed
    rayleigh = (1 - 2 * sines**2) ** 2 + 4 * sines**2 * cosines * of_p
    vertical = np.abs(4 * sines * cosines * of_p / rayleigh) ** 2
    radial = np.abs(2 * cosines * (1 - 2 * sines**2) / rayleigh) ** 2
    horizontal = (radial + 4) / 2
    return {"Z": 0.75 * vertical, "N": 0.75 * horizontal, "E": 0.75 * horizontal}


def direct_over_diffuse(cosines: Array, components: str, blur: float) -> Array:
    """The response to a direct S wave over that to a coda. Its angle is spread by `blur`, in radians."""
    angles = (np.arange(180) + 0.5) * np.pi / 360
    responses = plane_s_wave(np.cos(angles))
    weights = np.exp(-0.5 * ((np.arccos(cosines)[..., None] - angles) / blur) ** 2) * np.sin(angles)
    direct = weights @ sum(responses[name] for name in components) / weights.sum(axis=-1)
    return direct / (len(components) * coda_factor(components))
