"""Finds the spiking layers that stand for a CNN's."""

from typing import Any

import torch
from torch import Tensor, nn

from spiking import IF, SpikeConv2d, SpikeLinear, checks
from spiking.conversion._clamp import ClampQuantize
from spiking.conversion._fold import WEIGHTED, folded_layers
from spiking.conversion._network import ConvertedNetwork
from spiking.kernels import backends

_POOLS = (nn.AvgPool1d, nn.AvgPool2d, nn.AdaptiveAvgPool1d, nn.AdaptiveAvgPool2d)
_ACTIVATIONS = (ClampQuantize, nn.Hardtanh, nn.ReLU6, nn.ReLU)
# Rarer activations than this saturate, so that one outlier does not slow all neurons down.
_FULL_RATE_QUANTILE = 0.999


@torch.no_grad()
def convert(
    cnn: nn.Sequential,
    steps: int = 80,
    *,
    calibration: Tensor | None = None,
    half_charged: bool = False,
    backend: str = "auto",
) -> ConvertedNetwork:
    """A spiking network whose output approaches that of a CNN as its steps grow.

    Args:
        cnn: An `nn.Sequential`, which is left as it is, and whose input lies in 0..1. It may hold
            1-D and 2-D convolutions, linear layers, batch norm, dropout, average pooling,
            `nn.Flatten`, and after each weighted layer but the last an activation: `ClampQuantize`,
            `nn.Hardtanh(0, top)`, `nn.ReLU6` or `nn.ReLU`.
        steps: The time steps of a call.
        calibration: A batch of training input. `nn.ReLU` needs it, since it has no top.
        half_charged: Whether neurons start at half their threshold, so that a count is rounded to
            the nearest and not down. That takes far fewer steps.
        backend: Which kernels run.

    Example:
        >>> from torch import nn
        >>> activation = spiking.conversion.ClampQuantize(20)
        >>> cnn = nn.Sequential(nn.Linear(4, 8), activation, nn.Linear(8, 2))
        >>> snn, x = spiking.conversion.convert(cnn, steps=500), torch.rand(3, 4)
        >>> torch.allclose(snn(x), cnn(x), atol=0.2)
        True
    """
    checks.count("steps", steps)
    backends.check_name(backend)
    layers = folded_layers(cnn)
    if not any(type(layer) in WEIGHTED for _, layer in layers):
        raise ValueError("cnn has no convolution or linear layer to convert.")
    built: list[nn.Module] = [_neurons(backend)]
    unit = 1.0  # The activation that a rate of 1 stands for.
    weighted: Any = None  # The layer whose currents have met no neurons yet.
    for place, (name, layer) in enumerate(layers):
        if calibration is not None:
            calibration = layer(calibration.clone())  # The layer may work in place.
        if type(layer) in WEIGHTED:
            if weighted is not None:
                raise ValueError(f"{name} needs an activation before it, to turn into neurons.")
            built.append(weighted := _event_driven(layer, backend))
            weighted.weight *= unit
        elif type(layer) in _ACTIVATIONS:
            top = _top(name, layer, calibration)
            if weighted is not None:
                for parameter in weighted.parameters():
                    parameter /= top
                built.append(_neurons(backend))
                unit, weighted = top, None
            elif top < unit:
                raise ValueError(f"{name} cuts rates short: put it straight after the weights.")
        elif type(layer) in _POOLS:
            followed = any(type(later) in WEIGHTED for _, later in layers[place:])
            built += [layer, _neurons(backend)] if weighted is None and followed else [layer]
        elif type(layer) is nn.Flatten:
            built.append(layer)
        else:
            cure = " Train with average pooling instead." * ("MaxPool" in name)
            cure += " Leave it out, and apply it to the output." * ("Softmax" in name)
            raise ValueError(f"{name} has no spiking counterpart.{cure}")
    network = ConvertedNetwork(
        built, steps, 1.0 if weighted is not None else unit, 0.5 * half_charged
    )
    return network.requires_grad_(False).eval()


def _neurons(backend: str) -> nn.Module:
    return IF(v_reset=None, backend=backend)


def _event_driven(layer: Any, backend: str) -> nn.Module:
    twin: Any
    if isinstance(layer, nn.Linear):
        twin = SpikeLinear(layer.in_features, layer.out_features, backend=backend, device="meta")
    elif isinstance(layer, nn.Conv2d):
        sizes: Any = layer.in_channels, layer.out_channels, layer.kernel_size
        window = layer.stride, layer.padding, layer.dilation, layer.groups
        twin = SpikeConv2d(
            *sizes, *window, padding_mode=layer.padding_mode, backend=backend, device="meta"
        )
    else:
        twin = layer
    twin.weight, twin.bias = layer.weight, layer.bias
    converted: nn.Module = twin
    return converted


def _top(name: str, activation: nn.Module, outputs: Tensor | None) -> float:
    if isinstance(activation, ClampQuantize):
        return 1.0
    if isinstance(activation, nn.Hardtanh) and activation.min_val != 0:
        raise ValueError(f"{name} must start at 0, since a rate cannot be negative.")
    if outputs is not None:
        active = outputs[outputs > 0]
        if len(active):
            return float(active.kthvalue(max(1, round(_FULL_RATE_QUANTILE * len(active))))[0])
    if isinstance(activation, nn.Hardtanh):
        return float(activation.max_val)
    if outputs is None:
        raise ValueError(f"{name} has no top: pass calibration=, a batch of training input.")
    return 1.0
