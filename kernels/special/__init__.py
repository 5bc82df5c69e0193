"""Kernels that are no step function: the reservoir, encoders, attention and rate networks."""
