"""Waveform simulators."""
