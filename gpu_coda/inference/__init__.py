"""Statistics that know no seismology: mixed models, evidence, cross-validation and the verdict."""
