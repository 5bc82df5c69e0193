"""Finds the chains of connections and neurons in a sequence of layers."""

import warnings
from collections import OrderedDict
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from torch import Tensor, nn

from spiking.layers import chains
from spiking.layers.batch_norm import NormalisedLIF
from spiking.layers.connections import SpikeConv2d, SpikeLinear
from spiking.layers.time_distributed import ConvBlock, TimeDistributed


def fuse(layers: nn.Sequential) -> nn.Sequential:
    """The same layers, with each run of connections and `LIF` or `IF` neurons as one operation.

    The result shares their parameters, and has the same `state_dict` and the same outputs.

    Args:
        layers: An `nn.Sequential`. There is a warning if none of its layers can be joined.

    Example:
        >>> layers = torch.nn.Sequential(spiking.LIF(), spiking.SpikeLinear(8, 32), spiking.LIF())
        >>> spiking.fuse(layers)(torch.randn(100, 4, 8)).shape
        torch.Size([100, 4, 32])
    """
    if not _in_turn(layers) or layers._parameters or layers._buffers:
        raise TypeError(
            "fuse takes an nn.Sequential with no forward or tensors of its own; got"
            f" {type(layers).__name__}"
        )
    fused = Fused(OrderedDict(layers._modules))
    fused.training = layers.training
    flat = list(_unnested(fused))
    if chains.unwatched() and not any(_link_at_start(flat[n:]) for n in range(len(flat))):
        warnings.warn(
            "fuse has joined no layers, since it needs a SpikeLinear or SpikeConv2d that is"
            " followed by LIF or IF neurons. spiking.compile takes any layers.",
            RuntimeWarning,
            stacklevel=2,
        )
    return fused


class _Found(NamedTuple):
    link: chains.Link
    layers: Sequence[nn.Module]  # Those that it stands for.


class Fused(nn.Sequential):
    """What `fuse` returns."""

    def forward(self, input: Any) -> Any:
        if not chains.unwatched():
            return super().forward(input)  # type: ignore[no-untyped-call]
        layers = list(_unnested(self))
        while layers:
            chain = list(_chain_at_start(layers))
            spikes = _run([each.link for each in chain], input) if chain else None
            count = sum(len(each.layers) for each in chain) or 1
            for layer in layers[:count] if spikes is None else ():
                input = layer(input)
            input, layers = input if spikes is None else spikes, layers[count:]
        return input


def _in_turn(layers: object) -> bool:
    return getattr(type(layers), "forward", None) in (nn.Sequential.forward, Fused.forward)


def _unnested(layers: Iterable[Any]) -> Iterator[nn.Module]:
    """Also gives a connection at the end of a TimeDistributed one of its own."""
    for layer in layers:
        if _in_turn(layer) and chains.unwatched(layer):
            yield from _unnested(layer)
        elif (inner := _distributed(layer)) and (head := _before_connection(inner)):
            yield from (TimeDistributed(*head), TimeDistributed(*inner[len(head) :]))
        else:
            yield layer


def _distributed(layer: nn.Module) -> list[Any]:
    return list(layer) if type(layer) is TimeDistributed and chains.unwatched(layer) else []


def _before_connection(layers: list[Any]) -> list[Any]:
    count = 2 if type(layers[-1]) in chains.NORMS.values() else 1
    ends_so = len(layers) > count and type(layers[-count]) in chains.CONNECTIONS
    return layers[:-count] if ends_so else []


def _chain_at_start(layers: Sequence[nn.Module]) -> Iterator[_Found]:
    """It ends where the layout changes, since bits keep their order."""
    layouts = set()
    while (found := _link_at_start(layers)) and chains.can_join(found.link):
        layouts.add(found.link.channels_first)
        if len(layouts) > 1:
            return
        yield found
        layers = layers[len(found.layers) :]


def _link_at_start(layers: Sequence[Any]) -> _Found | None:
    first = layers[0] if layers else None
    if getattr(type(first), "forward", None) is ConvBlock.forward and chains.unwatched(layers[0]):
        link = chains.Link(layers[0].conv, layers[0].neuron)
        return _Found(link, layers[:1]) if type(link.connection) is SpikeConv2d else None
    if type(first) is nn.Flatten and (first.start_dim, first.end_dim) == (2, -1):
        found = _link_at_start(layers[1:]) if chains.unwatched(first) else None
        if found is None or type(found.link.connection) is not SpikeLinear:
            return None
        return _Found(found.link._replace(flattens=True), [first, *found.layers])
    place = next((n for n, each in enumerate(layers[:3]) if type(each) in chains.NEURONS), 0)
    if not place:
        return None
    parts = [first] if type(first) is SpikeLinear else _distributed(layers[0])
    if place == 2:
        if len(parts) != 1 or len(norm := _distributed(layers[1])) != 1:
            return None
        parts += norm
    if not 1 <= len(parts) <= 2 or type(parts[0]) not in chains.CONNECTIONS:
        return None
    maps = type(parts[0]) is SpikeConv2d
    if type(layers[place]) is NormalisedLIF and (maps or parts[1:]):  # It norms the last axis.
        return None
    link = chains.Link(parts[0], layers[place], parts[1] if parts[1:] else None, False, maps)
    return _Found(link, layers[: place + 1])


def _run(links: Sequence[chains.Link], x: Any) -> Tensor | None:
    if not links[0].channels_first:
        return chains.run(links, x)
    if not isinstance(x, Tensor) or x.dim() != 5:
        return None
    spikes = chains.run(links, x.movedim(2, -1))
    # As the layers would, it keeps a layout that the caller may `view`.
    return spikes if spikes is None else spikes.movedim(-1, 2).contiguous()
