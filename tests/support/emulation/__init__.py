"""A GPU that is not there: its driver, the PTX that runs on it, and torch's view of it."""
