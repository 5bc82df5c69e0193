"""Networks for EEG. Each takes batch-first input and returns `[batch, n_classes]`."""

from spiking.models.eescn import EESCN

__all__ = ["EESCN"]
