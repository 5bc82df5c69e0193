"""Runs a loop as a differentiable call, on whichever schedule suits it."""
