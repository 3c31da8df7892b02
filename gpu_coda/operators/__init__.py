"""Linear operators: shells, ellipsoids, kernels and rays."""
