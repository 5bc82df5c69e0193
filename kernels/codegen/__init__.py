"""Writes steps, and the arguments of their kernels, as C++, CUDA and Triton."""
