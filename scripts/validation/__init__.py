"""Seismograms from the elastic wave equation, which know nothing of radiative transfer, to validate it against."""
