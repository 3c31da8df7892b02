"""The linear methods: shells, ellipsoids, kernels and rays; SIRT, ART and least squares."""
