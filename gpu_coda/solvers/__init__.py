"""Solvers, priors and nuisance terms, written once over any backend."""
