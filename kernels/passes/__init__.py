"""Turns a network into fused loops: partitioning, batching, lowering and differentiation."""
