"""Fitting whole envelopes by radiative transfer: Gauss-Newton steps, with priors and noise found from the data."""
