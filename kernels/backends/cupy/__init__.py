"""The CUDA back end, which CuPy compiles and launches."""
