"""The wave solver against closed forms in a uniform half-space, for vertical and horizontal forces at the surface."""

import argparse
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from scripts.tables import header, pair, row
from scripts.validation import closed_forms
from scripts.validation.closed_forms import ELLIPTICITY, RAYLEIGH_SPEED, VP_OVER_VS
from scripts.validation.ground import DENSITY_KG_M3, VS_KM_S, Ground
from scripts.validation.solver import SAMPLE_S, Solver, pulse_per_s, sample_times_s

HZ = np.array([1.5, 2.1, 3.0])
FORCES = {"east": 0, "north": 1, "up": 2}
HALF_SPACE = Ground(box_km=(14.4, 14.4, 16.0))
STATION_KM, LENGTH_S, ABSORPTION_PER_S = (-6.0, -6.0), 8.0, 0.3
WINDOW_S = 2.0  # either side of an arrival


@dataclass(frozen=True)
class Arrival:
    """`motion` is a direction: east, north and down, or at the surface up. `amplitude` is times the density."""

    name: str
    force: str
    offset_km: np.ndarray
    motion: np.ndarray
    speed_km_s: float
    amplitude: np.ndarray

    @property
    def time_s(self):
        return np.linalg.norm(self.offset_km) / self.speed_km_s


def body_wave(wave, force, degrees, distance_km=11.0):
    """It leaves eastward, `degrees` from the vertical."""
    sine, cosine = np.sin(np.radians(degrees)), np.cos(np.radians(degrees))
    ray = np.array([sine, 0, cosine])
    motion = {"P": ray, "SV": np.array([cosine, 0, -sine]), "SH": np.array([0, 1, 0])}[wave]
    speed_km_s = VS_KM_S * (VP_OVER_VS if wave == "P" else 1)
    response = 2 if wave == "SH" else closed_forms.surface_response(wave, np.radians(degrees))[int(force == "up")]
    amplitude = response * closed_forms.body_amplitude(distance_km, speed_km_s)
    return Arrival(f"{wave} at {degrees}°", force, distance_km * ray, motion, speed_km_s, amplitude)


def rayleigh_wave(motion, force, degrees, distance_km=15.0):
    """It leaves `degrees` north of east, and its `motion` is "vertical" or "radial"."""
    ray = np.array([np.cos(np.radians(degrees)), np.sin(np.radians(degrees)), 0])
    amplitude = closed_forms.rayleigh_amplitude(HZ, distance_km, VS_KM_S)
    amplitude *= 1 if force == "up" else ELLIPTICITY * ray[FORCES[force]]
    amplitude *= 1 if motion == "vertical" else ELLIPTICITY
    direction = np.array([0, 0, 1]) if motion == "vertical" else ray
    name = f"Rayleigh, {motion}, {degrees}° to the grid"
    return Arrival(name, force, distance_km * ray, direction, RAYLEIGH_SPEED * VS_KM_S, amplitude)


def traces_nm(solver, arrivals, station_km=STATION_KM, length_s=LENGTH_S):
    """One for each arrival, from one run for each force."""
    readings = []
    for arrival in arrivals:
        point_km = np.r_[station_km, 0] + arrival.offset_km
        motion = solver.grid.motion([point_km]) if point_km[2] else solver.grid.surface_motion([point_km[:2]])
        readings.append(sparse.csr_array(arrival.motion[None].astype("f4")) @ motion)
    readings = sparse.vstack(readings)
    forces = {arrival.force for arrival in arrivals}
    runs = {force: solver.displacements_nm(station_km, FORCES[force], readings, length_s) for force in forces}
    return [runs[arrival.force][:, index] for index, arrival in enumerate(arrivals)]


def over_closed_form(arrival, trace_nm, length_s=LENGTH_S):
    """The group speed and the amplitude at each of HZ, over the closed form's. The exact pulse has the same window."""
    delay_s = sample_times_s(length_s) - arrival.time_s
    window = np.cos(np.pi / 2 * np.clip(delay_s / WINDOW_S, -1, 1)) ** 2
    transform = window * np.exp(-2j * np.pi * HZ[:, None] * delay_s) * SAMPLE_S
    exact_nm = pulse_per_s(delay_s) / DENSITY_KG_M3
    late_s = [(transform @ (delay_s * trace) / (transform @ trace)).real for trace in (trace_nm, exact_nm)]
    speed = arrival.time_s / (arrival.time_s + late_s[0] - late_s[1])
    return speed, np.abs(transform @ trace_nm / (transform @ exact_nm)) / arrival.amplitude


def check(cell_km):
    arrivals = [body_wave("P", "up", 0), body_wave("P", "up", 45), body_wave("P", "east", 45)]
    arrivals += [body_wave("SV", "east", 0), body_wave("SV", "up", 15), body_wave("SV", "up", 60)]
    arrivals += [body_wave("SH", "north", 45), body_wave("SH", "north", 80)]
    for force, degrees in ("up", 0), ("up", 45), ("east", 0):
        arrivals += [rayleigh_wave(motion, force, degrees) for motion in ("vertical", "radial")]
    ratios = list(map(over_closed_form, arrivals, traces_nm(Solver(HALF_SPACE, cell_km), arrivals)))
    print(f"Over the closed form at {pair(HZ)} Hz, with cells of {cell_km:.3g} km.")
    header("Wave", "Force", "Group speed", "Amplitude")
    for arrival, (speed, amplitude) in zip(arrivals, ratios, strict=True):
        row(arrival.name, arrival.force, ", ".join(f"{value:.3f}" for value in speed), pair(amplitude))

    header("Quantity", "Force", "Over the closed form")
    for vertical, radial, arrival in zip(ratios[-6::2], ratios[-5::2], arrivals[-6::2], strict=True):
        row(arrival.name.replace("vertical", "ellipticity"), arrival.force, pair(radial[1] / vertical[1]))
    chosen = [0, 3, 8]
    lossy = Solver(replace(HALF_SPACE, absorption_per_s=ABSORPTION_PER_S), cell_km)
    for index, trace_nm in zip(chosen, traces_nm(lossy, [arrivals[index] for index in chosen]), strict=True):
        arrival = arrivals[index]
        loss = 2 * np.log(ratios[index][1] / over_closed_form(arrival, trace_nm)[1])
        row(f"Absorption: {arrival.name}", arrival.force, pair(loss / (ABSORPTION_PER_S * arrival.time_s)))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cell-km", type=float, default=0.2)
    check(parser.parse_args().cell_km)
