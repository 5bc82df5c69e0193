"""What all kernels need from torch: shapes, plain memory, and registered operators."""
