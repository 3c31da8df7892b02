"""Envelope tomography: its data, basis, site response and fit."""
