"""Born's scattering coefficients of S waves in a random Poisson solid (Sato, Fehler and Maeda, 2012, chapter 4)."""

import numpy as np

from scripts.validation.closed_forms import VP_OVER_VS
from scripts.validation.ground import BIRCH, VS_KM_S, body_factor, exponential_spectrum_km3

CENTRE_HZ = 2.1


def scattering_per_km(ground, hz=CENTRE_HZ, vs_km_s=VS_KM_S):
    """Away from any body, into S and P: the whole coefficient, and the transport one, weighted by 1 - cos angle."""
    angle = (np.arange(2000) + 0.5) * np.pi / 2000
    cosine, double, wavenumber = np.cos(angle), np.cos(2 * angle), 2 * np.pi * hz / vs_km_s

    def power(exchanged):
        spectrum = exponential_spectrum_km3(exchanged * wavenumber, ground.length_km)
        return ground.fluctuation**2 * wavenumber**4 / (4 * np.pi) * spectrum

    in_plane, across_plane = BIRCH * (cosine - double) - 2 * double, BIRCH * (cosine - 1) + 2 * cosine
    into_s = power(2 * np.sin(angle / 2)) * (in_plane**2 + across_plane**2) / 2
    converted = np.sin(angle) * (BIRCH * (1 - 2 * cosine / VP_OVER_VS) - 4 * cosine / VP_OVER_VS)
    into_p = power(np.sqrt(1 + 1 / VP_OVER_VS**2 - 2 * cosine / VP_OVER_VS)) * converted**2 / (2 * VP_OVER_VS**3)
    return tuple(np.average((into_s + into_p) * weight, weights=np.sin(angle)) for weight in (1, 1 - cosine))


def truth(ground, x_km, y_km, depth_km, hz=CENTRE_HZ):
    """The transport scattering coefficient per km, and the absorption per s without the sponge's."""
    speeds_km_s = np.linspace(*sorted((ground.layer_vs_km_s, VS_KM_S)), 9)
    transport = [scattering_per_km(ground, hz, speed)[1] for speed in speeds_km_s]
    background = np.interp(ground.mean_vs_km_s(depth_km), speeds_km_s, transport)
    places = x_km, y_km, depth_km
    return background * body_factor(ground.scatterers, *places), ground.intrinsic_per_s(*places)
