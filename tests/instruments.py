"""Sensors whose responses are known in closed form, and the files that describe them."""

import math
from typing import NamedTuple

import numpy as np
from obspy.core import inventory as networks

DIGITISER = 4e5  # counts for each volt
STATED_HZ = 10.0


class Instrument(NamedTuple):
    """It takes in the `derivative` of displacement, in units of `length_m`, and has `gain` counts for each at 10 Hz."""

    units: str = "M/S"
    derivative: int = 1
    length_m: float = 1.0
    zeros: tuple = ()
    poles: tuple = ()
    gain: float = 8e8

    def shape(self, frequencies_hz):
        laplace = 2j * np.pi * frequencies_hz
        return math.prod(laplace - zero for zero in self.zeros) / math.prod(laplace - pole for pole in self.poles)

    @property
    def factor(self):
        return float(1 / abs(self.shape(STATED_HZ)))

    def record(self, velocity_m_s, rate_hz):
        """Counts, for a motion that repeats."""
        frequencies_hz = np.fft.rfftfreq(len(velocity_m_s), 1 / rate_hz)[1:]
        motion = np.fft.rfft(velocity_m_s)[1:] * (2j * np.pi * frequencies_hz) ** (self.derivative - 1) / self.length_m
        return np.fft.irfft(np.r_[0, motion * self.gain * self.factor * self.shape(frequencies_hz)], len(velocity_m_s))

    def sensitivity(self):
        """ObsPy's response, with no stages."""
        return networks.Response(
            instrument_sensitivity=networks.InstrumentSensitivity(self.gain, STATED_HZ, self.units, "COUNTS")
        )

    def stages(self):
        """ObsPy's response, of a sensor and a digitiser."""
        roots = "LAPLACE (RADIANS/SECOND)", STATED_HZ, list(self.zeros), list(self.poles), self.factor
        rates = {"input_sample_rate": 50.0, "factor": 1, "offset": 0, "delay": 0, "correction": 0}
        digital = {"numerator": [], "denominator": []} | {f"decimation_{name}": one for name, one in rates.items()}
        response = self.sensitivity()
        response.response_stages = [
            networks.PolesZerosResponseStage(1, self.gain / DIGITISER, STATED_HZ, self.units, "V", *roots),
            networks.CoefficientsTypeResponseStage(2, DIGITISER, STATED_HZ, "V", "COUNTS", "DIGITAL", **digital),
        ]
        return response

    def pole_zeros(self, header=""):
        """The text of a SAC file: from displacement in metres, with the zeros at the origin left out."""
        lines = [f"ZEROS {len(self.zeros) + self.derivative}", *(f"{z.real} {z.imag}" for z in self.zeros if z)]
        lines += [f"POLES {len(self.poles)}", *(f"{pole.real} {pole.imag}" for pole in self.poles)]
        return header + "\n".join([*lines, f"CONSTANT {self.gain * self.factor / self.length_m:e}\n"])


def seismometer(corner_hz, **fields):
    pole = 2 * np.pi * corner_hz * (-1 + 1j) / 2**0.5
    return Instrument(zeros=(0j, 0j), poles=(pole, pole.conjugate()), **fields)


def write_station_xml(path, responses, places):
    """A vertical channel for each station's response. `places` have latitude, longitude and elevation."""
    stations = [
        networks.Station(name, *places[name], [networks.Channel("HHZ", "", *places[name], 0, response=response)])
        for name, response in responses.items()
    ]
    networks.Inventory([networks.Network("XX", stations)]).write(path, "STATIONXML")
