"""Limits on input that more than one module enforces."""

MOST_WINDOWS = 4000
"""In one record."""

SHALLOWEST_KM = -9
DEEPEST_KM = 800
"""Of a source or a station, below sea level."""

# Far above any use, so that a slip of the keyboard is refused at once and does not run for a year.
MOST_DRAWS = 10_000
MOST_FOLDS = 1000
MOST_ITERATIONS = 100_000
MOST_SYNTHETIC_PARTICLES = 100_000_000
"""For each starting site. Also the most point scatterers."""
