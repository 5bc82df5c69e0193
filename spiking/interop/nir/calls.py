"""Finds the chain of layers that a model calls."""

import copy
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from spiking.layers.connections import SpikeConv2d, SpikeLinear
from spiking.layers.neuron import Neuron

Shape = tuple[int, ...]
_SPACES = {f"{n}d": n for n in (1, 2, 3)}
_FAMILIES = "Conv ConvTranspose AvgPool AdaptiveAvgPool MaxPool AdaptiveMaxPool BatchNorm"
_KINDS = {"Linear", *(family + space for family in _FAMILIES.split() for space in _SPACES)}
_OURS = {SpikeConv2d: "Conv2d", SpikeLinear: "Linear"}


class Call(NamedTuple):
    """The shapes are those of one step of one sample."""

    name: str
    layer: Any
    kind: str  # The name of torch's class, or else "Neuron".
    given: Shape
    made: Shape


def kind_of(layer: nn.Module) -> str | None:
    """Exact types, since a subclass may compute anything."""
    kind = type(layer)
    if isinstance(layer, Neuron):
        return "Neuron"
    known = kind.__module__.startswith(("torch.nn.", "spikingjelly.activation_based.layer"))
    return kind.__name__ if known and kind.__name__ in _KINDS else _OURS.get(kind)


@torch.no_grad()
def trace(model: nn.Module, example: Tensor) -> list[Call]:
    """Every output is swapped for noise. If the next layer gets just that, nothing lies between."""
    model, generator = copy.deepcopy(model).eval(), torch.Generator().manual_seed(0)
    names = {
        layer: f"{name or 'model'} ({type(layer).__name__})"
        for name, layer in model.named_modules()
    }
    converted: list[Any] = [each for each in names if getattr(each, "_habits", None)]
    for each in converted:
        each.reset()
    single = bool(converted) and all(each.step_mode == "s" for each in converted)
    example = example[0] if single else example
    steps, calls = example.shape[: 2 - single].numel(), []
    last, source = example, "the input"

    def noise(like: Tensor) -> Tensor:
        nonlocal last
        last = torch.randn(like.shape, generator=generator).to(like)
        return last.clone()

    def check(x: Any, place: str) -> None:
        x = x[0] if isinstance(x, tuple) and len(x) == 1 else x
        if not isinstance(x, Tensor) or not x.flatten().equal(last.flatten()):
            raise ValueError(
                f"Between {source} and {place} the model does more than reshape. to_nir takes a"
                " chain of linear, convolutional, pooling, batch norm and spiking's layers."
            )

    def see(layer: nn.Module, inputs: tuple[Tensor], output: Any) -> Any:
        nonlocal source
        check(x := inputs[0], names[layer])
        y, kind = output[0] if isinstance(output, tuple) else output, kind_of(layer) or ""
        axes = _outer_axes(layer, kind, x, single)
        if x.shape[:axes].numel() != steps:
            raise ValueError(f"{names[layer]} must get whole time steps; got {[*x.shape]}.")
        shapes = tuple(x.shape[axes:]), tuple(y.shape[axes:])
        calls.append(Call(source := names[layer], layer, kind, *shapes))
        return (noise(y),) if isinstance(output, tuple) else noise(y)

    neurons = [each for each in names if isinstance(each, Neuron)]
    parts = {part for each in neurons for part in each.modules() if not isinstance(part, Neuron)}
    for layer in filter(kind_of, names.keys() - parts):
        layer.register_forward_hook(see)
    check(model(noise(example)), "the output")
    if not calls:
        raise ValueError("model has no layer to export.")
    return calls


def _outer_axes(layer: nn.Module, kind: str, x: Tensor, single: bool) -> int:
    """Those of time and the batch."""
    if kind == "Linear":
        return x.dim() - 1
    return 2 if (not single if kind == "Neuron" else getattr(layer, "step_mode", "s") == "m") else 1
