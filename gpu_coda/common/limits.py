"""Limits on input that more than one module enforces."""

MOST_WINDOWS = 4000
"""In one record."""

SHALLOWEST_KM = -9
DEEPEST_KM = 800
"""Of a source or a station, below sea level."""
