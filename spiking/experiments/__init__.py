"""Opens what `spiking train` stored."""

from spiking.experiments.results import load_results
from spiking.experiments.trained import TrainedModel
from spiking.experiments.weights import load_model

__all__ = ["TrainedModel", "load_model", "load_results"]
