"""Fused spiking-neuron layers for PyTorch, and leak-free evaluation on EEG."""

import importlib
import importlib.util
from typing import TYPE_CHECKING, Any

if importlib.util.find_spec("spiking.kernels") is None:
    raise ImportError(
        "Python found the unbuilt source folder `spiking`: run `pip install -e .` in the checkout,"
        " or start Python in another folder."
    )

if TYPE_CHECKING:
    from spiking import (
        conversion,
        datasets,
        encoders,
        experiments,
        functional,
        models,
        plots,
        surrogate,
    )
    from spiking._connections import SpikeConv2d, SpikeLinear
    from spiking._neurons import IF, LIF
    from spiking._nir import to_nir
    from spiking._recording import Recording, record
    from spiking._reservoir import Activity, Reservoir
    from spiking._soma import Soma
    from spiking._spikingjelly import from_spikingjelly
    from spiking._state import stateful
    from spiking._synapses import IIRSynapse
    from spiking.experiments.estimator import EEGClassifier

__all__ = [
    "IF",
    "LIF",
    "Activity",
    "EEGClassifier",
    "IIRSynapse",
    "Recording",
    "Reservoir",
    "Soma",
    "SpikeConv2d",
    "SpikeLinear",
    "conversion",
    "datasets",
    "encoders",
    "experiments",
    "from_spikingjelly",
    "functional",
    "models",
    "plots",
    "record",
    "stateful",
    "surrogate",
    "to_nir",
]

_HOMES = {
    "IF": "_neurons",
    "LIF": "_neurons",
    "IIRSynapse": "_synapses",
    "Recording": "_recording",
    "record": "_recording",
    "Activity": "_reservoir",
    "Reservoir": "_reservoir",
    "Soma": "_soma",
    "SpikeConv2d": "_connections",
    "SpikeLinear": "_connections",
    "stateful": "_state",
    "from_spikingjelly": "_spikingjelly",
    "to_nir": "_nir",
    "EEGClassifier": "experiments.estimator",
}


def __getattr__(name: str) -> Any:
    # On first use, so that `spiking --help` does not wait for torch.
    if name in _HOMES:
        globals()[name] = getattr(importlib.import_module(f"spiking.{_HOMES[name]}"), name)
        return globals()[name]
    if name in __all__:
        return importlib.import_module(f"spiking.{name}")
    raise AttributeError(f"module 'spiking' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
