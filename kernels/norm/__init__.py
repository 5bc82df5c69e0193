"""Batch statistics and dropout, as the kernels compute them."""
