"""Turns snnTorch's networks of single steps into networks over all steps."""

from collections import OrderedDict
from typing import Any

import torch
from torch import nn

from spiking.interop.copying import USE_COMPILE, check_closures, copied
from spiking.interop.snntorch.neurons import NEURONS, RLeaky, rename_keys
from spiking.kernels import backends
from spiking.layers.recurrent import Recurrent
from spiking.layers.state import StatefulLayer, has_hooks

_EACH_SAMPLE_ALONE = ("linear", "conv", "pooling", "dropout", "padding", "upsampling")


def from_snntorch(sequential: nn.Module, *, backend: str = "auto") -> nn.Sequential:
    """A copy that takes `[T, B, ...]`, and gives what the original would over T calls from rest.

    Args:
        sequential: An `nn.Sequential` of single steps. Its neurons must be snnTorch's `Leaky`,
            `Synaptic`, `Lapicque` or `RLeaky`. For any other model, use `spiking.compile`.
        backend: Which kernels the neurons run on.

    Example:
        >>> import snntorch
        >>> neurons = snntorch.Leaky(0.9, init_hidden=True)
        >>> theirs = torch.nn.Sequential(torch.nn.Linear(8, 32), neurons)
        >>> spiking.from_snntorch(theirs)(torch.randn(100, 4, 8)).shape
        torch.Size([100, 4, 32])
    """
    from snntorch import SpikingNeuron

    backends.check_name(backend)
    model = nn.Sequential(sequential) if isinstance(sequential, SpikingNeuron) else sequential
    if not _is_sequential(model):
        raise TypeError(
            "from_snntorch takes an nn.Sequential of single steps, since it cannot see into your"
            f" own forward; got {type(model).__name__}. List the layers in one. {USE_COMPILE}"
        )
    check_closures(model)
    return _converted(copied(model), "", True, set(), backend)


class OverTime(nn.Sequential):
    """Our neurons get all steps at once. Other layers get what a single step would give them."""

    def forward(self, x: Any) -> Any:
        if x.dim() < 2:
            raise ValueError(f"x must have shape [time, batch, ...]; got {tuple(x.shape)}")
        for layer in self:
            if isinstance(layer, StatefulLayer | OverTime) or type(layer) is nn.Linear:
                x = layer(x)
            elif x.dim() > 2 and _sees_each_sample_alone(layer, x.dim() - 1):
                x = layer(x.flatten(0, 1)).unflatten(0, x.shape[:2])
            else:
                x = torch.stack([layer(step.clone()) for step in x])
        return x


def _sees_each_sample_alone(layer: Any, axes: int) -> bool:
    package, _, family = type(layer).__module__.rpartition(".")
    name = type(layer).__name__
    if package != "torch.nn.modules" or layer._forward_hooks or layer._forward_pre_hooks:
        return False
    if name == "Flatten":
        return bool(layer.start_dim % axes > 0)
    if name.startswith("BatchNorm"):
        return not layer.training and layer.running_mean is not None
    batched = not name.endswith("d") or not name[-2].isdigit() or axes == int(name[-2]) + 2
    return batched and (family in _EACH_SAMPLE_ALONE or name in ("ReLU", "Tanh", "Sigmoid"))


def _takes_sequences(module: nn.Module) -> bool:
    packages = (kind.__module__ for kind in type(module).__mro__)
    return isinstance(module, nn.RNNBase) or any(
        n.startswith("snntorch._neurons") for n in packages
    )


def _is_sequential(module: nn.Module) -> bool:
    own = type(module).forward is not nn.Sequential.forward or "forward" in vars(module)
    return isinstance(module, nn.Sequential) and not own


def _converted(model: Any, prefix: str, last: bool, seen: set[int], backend: str) -> OverTime:
    import snntorch

    layers: OrderedDict[str, nn.Module] = OrderedDict()
    for place, (name, layer) in enumerate(model._modules.items(), 1):
        path, ends = prefix + name, last and place == len(model)
        stateful = snntorch.SpikingNeuron, StatefulLayer
        try:
            if _is_sequential(layer) and not (layer._forward_hooks or layer._forward_pre_hooks):
                layer = _converted(layer, f"{path}.", ends, seen, backend)
            elif isinstance(layer, snntorch.SpikingNeuron):
                _check(layer, ends, id(layer) in seen)
                seen.add(id(layer))
                layer = _neuron(layer, backend).train(layer.training)
            elif any(isinstance(each, stateful) for each in layer.modules()):
                raise _Unconvertible("it runs neurons in a way of its own")
            elif any(map(_takes_sequences, layer.modules())):
                raise _Unconvertible("it takes whole sequences, and not single steps")
        except _Unconvertible as cause:
            raise ValueError(
                f"Layer {path} ({type(layer).__name__}) cannot convert: {cause}. {USE_COMPILE}"
            ) from None
        layers[name] = layer
    if model._forward_hooks or model._forward_pre_hooks:
        raise ValueError(
            f"The network has hooks, which would no longer see single steps. {USE_COMPILE}"
        )
    converted = OverTime(layers)
    converted.training = model.training
    return converted


class _Unconvertible(Exception):
    pass


def _check(layer: Any, last: bool, shared: bool) -> None:
    kind = type(layer)
    known = kind.__module__.startswith("snntorch.") and kind.__name__ in NEURONS
    hooks = (layer._forward_hooks, layer._forward_pre_hooks, layer._backward_hooks)
    causes = {
        f"spiking has only {', '.join(NEURONS)}": not known,
        "inhibition mixes neurons": layer.inhibition,
        "spiking has no state_quant": layer.state_quant,
        "it is used in several places, which share its membrane": shared,
        "output=True gives a tuple, so it must come last": layer.output and not last,
        "it has hooks; use spiking.record instead": any(hooks),
        "one of its methods was replaced": any(callable(getattr(kind, n, 0)) for n in vars(layer)),
        "its feedback is a convolution": isinstance(getattr(layer, "recurrent", 0), nn.Conv2d),
        "its feedback is not a plain nn.Linear": getattr(layer, "all_to_all", False)
        and (type(layer.recurrent) is not nn.Linear or has_hooks(layer.recurrent)),
    }
    if cause := next((cause for cause, holds in causes.items() if holds), None):
        raise _Unconvertible(cause)


def _neuron(layer: Any, backend: str) -> nn.Module:
    neuron: Any = NEURONS[type(layer).__name__](layer, backend)
    if isinstance(neuron, RLeaky) and layer.all_to_all:
        with torch.random.fork_rng([]):
            neuron = Recurrent(neuron, layer.recurrent.in_features)
        neuron.weight, neuron.bias = layer.recurrent.weight, layer.recurrent.bias
        neuron.register_load_state_dict_pre_hook(rename_keys)
    if layer.output:
        neuron._shown = (1, 0) if type(layer).__name__ == "Synaptic" else (0,)
    return neuron  # type: ignore[no-any-return]
