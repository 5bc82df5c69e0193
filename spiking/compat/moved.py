"""Lets pickles of earlier releases load, though they name modules that have since moved."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

MOVED = {
    "spiking._connections": "spiking.layers.connections",
    "spiking._neurons": "spiking.layers.neurons",
    "spiking._normalised": "spiking.layers.batch_norm",
    "spiking._recording": "spiking.recording",
    "spiking._reservoir": "spiking.reservoir.cube",
    "spiking._soma": "spiking.layers.neurons",
    "spiking._synapses": "spiking.layers.filters",
    "spiking.experiments.scaling": "spiking.experiments.data.segments",
    "spiking.experiments.trained": "spiking.experiments.training.trained_model",
    "spiking.models.recipe": "spiking.models.common.recipe",
}


class Finder:
    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        loader: Any = self
        return ModuleSpec(name, loader) if name in MOVED else None

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(MOVED[module.__name__])


def allow_old_names(layer: type) -> None:
    """With `weights_only`, torch admits a class by name, and a user can list only today's."""
    import torch

    if issubclass(layer, torch.nn.Module):
        old = [name for name, new in MOVED.items() if new == layer.__module__]
        torch.serialization.add_safe_globals([(layer, f"{each}.{layer.__name__}") for each in old])
