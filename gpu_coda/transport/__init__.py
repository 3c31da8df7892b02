"""Radiative transfer: the medium as particles see it, their receivers, and the engine that runs them on a backend."""
