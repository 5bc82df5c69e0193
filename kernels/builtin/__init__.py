"""The steps of the built-in neurons, and their surrogate gradients."""
