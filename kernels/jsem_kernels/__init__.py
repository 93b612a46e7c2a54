"""Numerical kernels behind jsem: arrays in, arrays out, in the precision of the inputs."""
