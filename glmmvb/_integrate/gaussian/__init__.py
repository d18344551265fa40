"""A multivariate normal q(b): Gaussian variational approximation, exact for the normal family."""
