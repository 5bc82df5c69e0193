"""Fused spiking-neuron layers for PyTorch, and leak-free evaluation on EEG."""

import importlib
import importlib.util
import sys
from typing import TYPE_CHECKING, Any

from spiking.compat import moved

if importlib.util.find_spec("spiking.kernels") is None:
    raise ImportError(
        "Python found the unbuilt source folder `spiking`: run `pip install -e .` in the checkout,"
        " or start Python in another folder."
    )

sys.meta_path.append(moved.Finder())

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
    from spiking.compiler import compile, explain
    from spiking.experiments.estimator import EEGClassifier
    from spiking.interop.nir.exporting import to_nir
    from spiking.interop.nir.importing import from_nir
    from spiking.interop.snntorch.converting import from_snntorch
    from spiking.interop.spikingjelly.converting import from_spikingjelly
    from spiking.layers.adaptive import ALIF, AdLIF, Izhikevich
    from spiking.layers.batch_norm import NormalisedLIF
    from spiking.layers.connections import SpikeConv2d, SpikeLinear
    from spiking.layers.delays import Delay, DelayedLinear
    from spiking.layers.filters import IIRSynapse
    from spiking.layers.fusion import fuse
    from spiking.layers.integrators import LI, CubaLIF
    from spiking.layers.neuron import Neuron, kernel_source
    from spiking.layers.neurons import IF, LIF, Soma
    from spiking.layers.recurrent import Recurrent
    from spiking.layers.resonators import ResonateAndFire, Resonator
    from spiking.layers.state import stateful
    from spiking.layers.time_distributed import ConvBlock, TimeDistributed
    from spiking.recording import Recording, record
    from spiking.reservoir.cube import Activity, Reservoir

_HOMES = {
    "compiler": ["compile", "explain"],
    "experiments.estimator": ["EEGClassifier"],
    "interop.nir.exporting": ["to_nir"],
    "interop.nir.importing": ["from_nir"],
    "interop.snntorch.converting": ["from_snntorch"],
    "interop.spikingjelly.converting": ["from_spikingjelly"],
    "layers.adaptive": ["ALIF", "AdLIF", "Izhikevich"],
    "layers.batch_norm": ["NormalisedLIF"],
    "layers.connections": ["SpikeConv2d", "SpikeLinear"],
    "layers.delays": ["Delay", "DelayedLinear"],
    "layers.filters": ["IIRSynapse"],
    "layers.fusion": ["fuse"],
    "layers.integrators": ["LI", "CubaLIF"],
    "layers.neuron": ["Neuron", "kernel_source"],
    "layers.neurons": ["IF", "LIF", "Soma"],
    "layers.recurrent": ["Recurrent"],
    "layers.resonators": ["ResonateAndFire", "Resonator"],
    "layers.state": ["stateful"],
    "layers.time_distributed": ["ConvBlock", "TimeDistributed"],
    "recording": ["Recording", "record"],
    "reservoir.cube": ["Activity", "Reservoir"],
}
__all__ = ["IF", "LIF", "IIRSynapse", "NormalisedLIF", "Soma", "SpikeConv2d", "SpikeLinear"]
__all__ += ["ALIF", "LI", "AdLIF", "CubaLIF", "Izhikevich", "ResonateAndFire", "Resonator"]
__all__ += ["Delay", "DelayedLinear"]
__all__ += ["ConvBlock", "Neuron", "Recurrent", "TimeDistributed", "fuse", "kernel_source"]
__all__ += ["Activity", "Recording", "Reservoir", "compile", "explain", "record", "stateful"]
__all__ += ["EEGClassifier", "from_nir", "from_snntorch", "from_spikingjelly", "to_nir"]
__all__ += ["conversion", "encoders", "functional", "plots", "surrogate"]
__all__ += ["datasets", "experiments", "models"]


def __getattr__(name: str) -> Any:
    # On first use, so that `spiking --help` does not wait for torch.
    for home in (home for home, names in _HOMES.items() if name in names):
        found = globals()[name] = getattr(importlib.import_module(f"spiking.{home}"), name)
        if isinstance(found, type):
            moved.allow_old_names(found)
        return found
    if name in __all__:
        return importlib.import_module(f"spiking.{name}")
    raise AttributeError(f"module 'spiking' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
