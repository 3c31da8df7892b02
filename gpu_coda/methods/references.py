"""The works that a report's methods paragraph may cite. docs/references.md says what each gave."""

from typing import NamedTuple


class Reference(NamedTuple):
    citation: str
    entry: str

    def __str__(self) -> str:
        return self.citation


AKI = Reference(
    "Aki, 1980",
    "Aki, K. (1980). Attenuation of shear-waves in the lithosphere for frequencies from 0.05 to 25 Hz. "
    "Phys. Earth Planet. Inter. 21, 50-60.",
)
AKI_AND_CHOUET = Reference(
    "Aki and Chouet, 1975",
    "Aki, K. and Chouet, B. (1975). Origin of coda waves: source, attenuation and scattering effects. "
    "J. Geophys. Res. 80, 3322-3342.",
)
BOATWRIGHT = Reference(
    "Boatwright, 1978",
    "Boatwright, J. (1978). Detailed spectral analysis of two small New York State earthquakes. "
    "Bull. Seism. Soc. Am. 68, 1117-1131.",
)
BROCHER = Reference(
    "Brocher, 2005",
    "Brocher, T. M. (2005). Empirical relations between elastic wavespeeds and density in the Earth's crust. "
    "Bull. Seism. Soc. Am. 95, 2081-2092.",
)
BRUNE = Reference(
    "Brune, 1970",
    "Brune, J. N. (1970). Tectonic stress and the spectra of seismic shear waves from earthquakes. "
    "J. Geophys. Res. 75, 4997-5009.",
)
CARCOLE = Reference(
    "Carcolé et al., 2006",
    "Carcolé, E., Ugalde, A. and Vargas, C. A. (2006). Three-dimensional spatial distribution of scatterers in "
    "Galeras volcano, Colombia. Geophys. Res. Lett. 33, L08307, doi:10.1029/2006GL025751.",
)
DE_SIENA = Reference(
    "De Siena et al., 2016",
    "De Siena, L., Calvet, M., Watson, K. J., Jonkers, A. and Thomas, C. (2016). Seismic scattering and absorption "
    "mapping of debris flows, feeding paths, and tectonic units at Mount St. Helens volcano. "
    "Earth Planet. Sci. Lett. 442, 21-31.",
)
EULENFELD = Reference(
    "Eulenfeld and Wegler, 2016",
    "Eulenfeld, T. and Wegler, U. (2016). Measurement of intrinsic and scattering attenuation of shear waves in two "
    "sedimentary basins and comparison to crystalline sites in Germany. Geophys. J. Int. 205, 744-757.",
)
FEHLER = Reference(
    "Fehler et al., 1992",
    "Fehler, M., Hoshiba, M., Sato, H. and Obara, K. (1992). Separation of scattering and intrinsic attenuation for "
    "the Kanto-Tokai region, Japan, using measurements of S-wave energy versus hypocentral distance. "
    "Geophys. J. Int. 108, 787-800.",
)
KACZMARZ = Reference(
    "Kaczmarz, 1937",
    "Kaczmarz, S. (1937). Angenäherte Auflösung von Systemen linearer Gleichungen. "
    "Bull. Acad. Pol. Sci. Lett. A, 335-357.",
)
MADARIAGA = Reference(
    "Madariaga, 1976",
    "Madariaga, R. (1976). Dynamics of an expanding circular fault. Bull. Seism. Soc. Am. 66, 639-666.",
)
NISHIGAMI = Reference(
    "Nishigami, 1991",
    "Nishigami, K. (1991). A new inversion method of coda waveforms to determine spatial distribution of coda "
    "scatterers in the crust and uppermost mantle. Geophys. Res. Lett. 18, 2225-2228.",
)
PAASSCHENS = Reference(
    "Paasschens, 1997",
    "Paasschens, J. C. J. (1997). Solution of the time-dependent Boltzmann equation. Phys. Rev. E 56, 1135-1141.",
)
SATO = Reference(
    "Sato, 1977",
    "Sato, H. (1977). Energy propagation including scattering effects: single isotropic scattering approximation. "
    "J. Phys. Earth 25, 27-41.",
)
SATO_FEHLER_AND_MAEDA = Reference(
    "Sato et al., 2012",
    "Sato, H., Fehler, M. C. and Maeda, T. (2012). Seismic Wave Propagation and Scattering in the Heterogeneous "
    "Earth, 2nd edition. Springer.",
)
TAKAHASHI = Reference(
    "Takahashi et al., 2007",
    "Takahashi, T., Sato, H., Nishimura, T. and Obara, K. (2007). Strong inhomogeneity beneath Quaternary volcanoes "
    "revealed from the peak delay analysis of S-wave seismograms of microearthquakes in northeastern Japan. "
    "Geophys. J. Int. 168, 90-99.",
)
VARGAS = Reference(
    "Vargas-Jiménez et al., 2015",
    "Vargas-Jiménez, C. A., Pedroza-Rojas, A. O. and Caneva-Rincón, A. (2015). Coda waves' tomography for surficial "
    "exploration.",
)


def cited_in(text: str) -> list[str]:
    """The entries, in alphabetical order."""
    return sorted(one.entry for one in globals().values() if isinstance(one, Reference) and one.citation in text)
