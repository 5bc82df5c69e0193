"""Runs a converted network: in one kernel, or else layer by layer and a few steps at a time."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from spiking import IF, checks, stateful
from spiking.conversion import _fused
from spiking.conversion._fold import WEIGHTED
from spiking.kernels.special import rate_network
from spiking.layers.connections import crossings

# Of the largest layer in one chunk. A processor's should stay in its cache.
_CPU_CHUNK_VALUES, _GPU_CHUNK_VALUES = 2**21, 2**26
_FEWEST_STEPS = 8  # In a chunk, so that carrying the membranes over costs little.

_Counts = dict[nn.Module, Tensor]  # For a layer, the spikes at each of its inputs.


@dataclass(frozen=True)
class Simulation:
    """What `ConvertedNetwork.simulate` returns.

    Attributes:
        outputs: `[steps, B, ...]`: what the network would give if it stopped at each step.
        additions: For each sample, one for each connection that a spike crossed.
        multiply_adds: Those of the CNN, for one sample.

    Example:
        >>> from torch import nn
        >>> activation = spiking.conversion.ClampQuantize(20)
        >>> cnn = nn.Sequential(nn.Linear(4, 8), activation, nn.Linear(8, 2))
        >>> spiking.conversion.convert(cnn, steps=20).simulate(torch.rand(3, 4)).multiply_adds
        48
    """

    outputs: Tensor
    additions: Tensor
    multiply_adds: int


class ConvertedNetwork(nn.Module):
    """What `convert` returns: input in 0..1 in, and the CNN's output, approximately, out.

    The output is the last layer's mean current. That is its neurons' rate, with the charge that
    they are left with breaking ties. There are no gradients.

    Args:
        layers: The weights and neurons, as `convert` makes them.
        steps: The time steps of a call. It may be changed later.
        unit: The CNN's output that a mean current of 1 stands for.
        first_charge: The voltage at which the neurons start.

    Example:
        >>> from torch import nn
        >>> activation = spiking.conversion.ClampQuantize(20)
        >>> cnn = nn.Sequential(nn.Linear(4, 8), activation, nn.Linear(8, 2))
        >>> spiking.conversion.convert(cnn, steps=20)(torch.rand(3, 4)).shape
        torch.Size([3, 2])
    """

    _first_charge = 0.0  # For a pickle that has none.

    def __init__(
        self, layers: Sequence[nn.Module], steps: int, unit: float, first_charge: float = 0.0
    ) -> None:
        super().__init__()
        self._first_charge = first_charge
        self.layers, self.steps, self._unit = nn.ModuleList(layers), steps, unit

    def forward(self, x: Tensor) -> Tensor:
        return self._simulate(x, thorough=False).outputs[-1]

    def simulate(self, x: Tensor) -> Simulation:
        """Also gives the output after every step, and counts the work."""
        return self._simulate(x, thorough=True)

    @torch.no_grad()
    def _simulate(self, x: Tensor, thorough: bool) -> Simulation:
        checks.count("steps", self.steps)
        if x.dim() < 2 or not x.is_floating_point():
            raise ValueError(f"x must be a batch of floats; got {x.dtype}, {tuple(x.shape)}")
        if not ((x >= 0) & (x <= 1)).all():
            raise ValueError(
                f"x must lie in 0..1, as a rate does; it runs from {x.min():g} to {x.max():g}"
            )
        y, shapes, products = x.new_zeros(1, *x.shape[1:]), [], 0
        for layer in self.layers:
            y = y if isinstance(layer, IF) else layer.forward(y)  # Without its hooks.
            shapes.append(y.shape[1:])
            products += y.numel() * layer.weight[0].numel() if isinstance(layer, WEIGHTED) else 0
        kept = self.steps if thorough else 1
        watched = any(layer._forward_hooks for layer in self.layers)
        if not watched and (connections := _fused.connections(list(self.layers), shapes, x)):
            maps = x.reshape(len(x), *_fused.as_maps(x.shape[1:]))
            totals, counts = rate_network.run(
                maps, list(connections.values()), self.steps, kept, self._first_charge
            )
            additions = x.new_zeros(len(x), dtype=torch.int64)
            for place, spikes in zip(connections, counts, strict=True) if thorough else ():
                spikes = spikes.double().reshape(len(x), *shapes[place - 1])
                additions += crossings(self.layers[place], spikes)
        else:
            largest = max(shape.numel() for shape in shapes)
            totals, additions = self._in_chunks(x, largest, thorough)
        elapsed = torch.arange(self.steps - kept + 1, self.steps + 1, device=x.device)
        means = totals[-kept:].flatten(1) / elapsed[:, None] * self._unit
        return Simulation(means.to(x.dtype).view(kept, len(x), *shapes[-1]), additions, products)

    def _in_chunks(self, x: Tensor, largest: int, counting: bool) -> tuple[Tensor, Tensor]:
        images = max(1, (_CPU_CHUNK_VALUES if x.is_cpu else _GPU_CHUNK_VALUES) // largest)
        currents, additions = [], []
        for part in x.split(max(1, images // min(self.steps, _FEWEST_STEPS))):
            counts: _Counts = {}
            length = max(1, images // max(1, len(part)))
            currents.append(self._run(part, length, counts if counting else None))
            none = torch.zeros(len(part), dtype=torch.int64, device="cpu")
            additions.append(sum((crossings(*each) for each in counts.items()), none).to(x.device))
        precision = torch.promote_types(x.dtype, torch.float32)
        return torch.cat(currents, 1).cumsum(0, dtype=precision), torch.cat(additions)

    def _run(self, x: Tensor, length: int, counts: _Counts | None) -> Tensor:
        """The last layer's currents at every step."""
        x = x.movedim(1, -1).contiguous().movedim(-1, 1)  # The kernels keep channels last.
        chunks = []
        with stateful(self):
            for first in range(0, self.steps, length):
                steps, spiking = min(length, self.steps - first), False
                y = x.expand(steps, *x.shape)
                for layer in self.layers:
                    if isinstance(layer, IF):
                        if self._first_charge and not first:
                            y = torch.cat([y[:1] + self._first_charge, y[1:]])
                        y, spiking = layer(y), True
                        continue
                    if counts is not None and spiking and not isinstance(layer, nn.Flatten):
                        total = y.sum(0).cpu().double()  # Apple's GPUs have no float64.
                        counts[layer], spiking = total + counts.get(layer, 0), False
                    y = layer(y.flatten(0, 1)).unflatten(0, (steps, len(x)))
                chunks.append(y)
        return torch.cat(chunks)
