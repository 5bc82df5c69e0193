"""The two GPU back ends. Neither Triton nor CuPy is imported until its back end is tried."""
