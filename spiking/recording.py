"""Watches a model's layers: what their neurons do, and what their weights cost."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from spiking.layers.connections import crossings
from spiking.layers.delays import DelayedLinear
from spiking.layers.neuron import Neuron
from spiking.layers.recurrent import Recurrent
from spiking.layers.state import backward_pass
from spiking.reservoir.cube import Activity, Reservoir

_CONNECTIONS = nn.Linear | DelayedLinear | nn.modules.conv._ConvNd
_WEIGHTED = _CONNECTIONS | nn.Bilinear | nn.RNNBase | nn.RNNCellBase | nn.MultiheadAttention


class Recording:
    """What `record` yields. Each dictionary goes by the layers' names, and covers all calls.

    Attributes:
        spikes: If they were asked for, a tensor for each call, with time first.
        membranes: Likewise, after each step's reset.
        additions: One for each connection that a spike crossed.
        multiply_adds: The work of layers whose input was not all 0 or 1.

    Example:
        >>> model = torch.nn.Sequential(spiking.IF(), torch.nn.Linear(1, 3))
        >>> with spiking.record(model) as recording:
        ...     output = model(torch.full((4, 1, 1), 0.5))
        >>> recording.rates, recording.additions
        ({'0': 0.5}, {'1': 6})
    """

    def __init__(self) -> None:
        self.spikes: dict[str, list[Tensor]] = {}
        self.membranes: dict[str, list[Tensor]] = {}
        self.additions: dict[str, int] = {}
        self.multiply_adds: dict[str, int] = {}
        self._fired: dict[str, int] = {}
        self._spike_sums: dict[str, Any] = {}  # With their gradients, if those are wanted.
        self._chances: dict[str, int] = {}

    @property
    def rates(self) -> dict[str, Any]:
        """The share of each layer's neurons that fire in a step. With `gradients`, as tensors."""
        fired = self._fired | self._spike_sums
        return {name: fired[name] / max(1, total) for name, total in self._chances.items()}

    def _count(self, name: str, fired: Tensor, chances: int) -> None:
        _add(self._fired, name, fired)
        _add(self._chances, name, chances)

    def _see_neurons(
        self, name: str, keep: bool, membranes: bool, layer: Any, _: Any, output: Any
    ) -> None:
        time, spikes = int(layer.batch_first), output[0] if type(output) is tuple else output
        if layer._habits is not None and layer.step_mode == "s":
            spikes = spikes[None]
        if layer.fires:
            self._count(name, spikes.count_nonzero(), spikes.numel())
        if keep and layer.fires:
            self.spikes.setdefault(name, []).append(spikes.detach().movedim(time, 0).bool())
        for trace in layer._membranes if membranes else ():
            self.membranes.setdefault(name, []).append(trace.detach().movedim(time, 0))
        if isinstance(layer, Recurrent):
            fed, n = spikes.movedim(time, 0)[:-1], len(layer.weight)
            if layer.fires:
                _add(self.additions, name, (n - (not layer.self_connections)) * fed.count_nonzero())
            else:
                _add(self.multiply_adds, name, n * fed.numel())

    def _sum_spikes(self, name: str, _: Any, __: Any, output: Any) -> None:
        spikes = output[0] if type(output) is tuple else output
        total = spikes.sum(dtype=torch.promote_types(spikes.dtype, torch.float32))
        self._spike_sums[name] = self._spike_sums.get(name, 0) + total

    @torch.no_grad()
    def _see_weights(self, name: str, layer: Any, args: Any, kwargs: Any, y: Any) -> None:
        x = (
            args[0]
            if args
            else next(kwargs[key] for key in ("input", "input1", "query") if key in kwargs)
        )
        if not isinstance(layer, _CONNECTIONS):
            _add(self.multiply_adds, name, _products(layer, x, y, args, kwargs))
            return
        x = x.to_dense() if x.layout != torch.strided else x
        if ((x == 0) | (x == 1)).all():
            sample = 1 if isinstance(layer, nn.Linear | DelayedLinear) else layer.weight.dim() - 1
            spikes = x.reshape(-1, *x.shape[-sample:]).sum(0, keepdim=True, dtype=torch.int64)
            spikes = spikes.cpu().double()  # Apple's GPUs have no float64.
            _add(self.additions, name, crossings(layer, spikes, y.shape[y.dim() + 1 - sample :]))
        else:
            counted = x if getattr(layer, "transposed", False) else y
            _add(self.multiply_adds, name, counted.numel() * layer.weight[0].numel())

    def _see_reservoir(self, name: str, cube: Any, args: Any, kwargs: Any, run: Activity) -> None:
        counts, steps = run.counts.sum(0), len(args[0] if args else kwargs["spikes"])
        others = len(cube.points) - len(cube.input_neurons)
        fired = counts.sum() - counts[cube.input_neurons].sum()
        self._count(name, fired, steps * len(run.counts) * others)
        _add(self.additions, name, counts[cube.sources].sum())
        if run.raster is not None:
            self.spikes.setdefault(name, []).append(run.raster)


def _products(layer: Any, x: Any, y: Any, args: Any, kwargs: Any) -> int:
    """The multiply-adds of a layer whose weights meet values other than its input."""
    if isinstance(layer, nn.Bilinear):
        return int(y.numel() * layer.weight[0].numel())
    if isinstance(layer, nn.MultiheadAttention):
        key, width = args[1] if len(args) > 1 else kwargs["key"], layer.embed_dim
        queries, keys = x.shape[:-1].numel(), key.shape[:-1].numel()
        length = key.shape[int(layer.batch_first and key.dim() == 3)]
        return int(width * (2 * queries * (width + length) + keys * (layer.kdim + layer.vdim)))
    rows = (x.data if isinstance(x, nn.utils.rnn.PackedSequence) else x).shape[:-1].numel()
    return int(rows * sum(each.numel() for each in layer.parameters() if each.dim() == 2))


def _add(totals: dict[str, int], name: str, count: Tensor | int) -> None:
    totals[name] = totals.get(name, 0) + int(count)


def _unless_repeated(see: Callable[..., None], *call: Any) -> None:
    if backward_pass() < 0:
        see(*call)


@contextmanager
def record(
    model: nn.Module, *, spikes: bool = False, membranes: bool = False, gradients: bool = False
) -> Iterator[Recording]:
    """Records the calls of a model inside the block: always firing rates and operations.

    Args:
        model: Any module. Our neurons and reservoirs in it are seen, and torch's layers of weights.
        spikes: Whether to keep the neurons' spikes.
        membranes: Whether to keep their state `v`, or else their first.
        gradients: Whether the neurons' `rates` are tensors that a loss can use. Then open one block
            for each batch.

    Yields:
        A `Recording`, which fills as the model is called.

    Example:
        >>> model = torch.nn.Sequential(torch.nn.Linear(8, 32), spiking.LIF())
        >>> with spiking.record(model, gradients=True) as recording:
        ...     output = model(3 * torch.randn(100, 4, 8))
        >>> ((recording.rates["1"] - 0.05) ** 2).backward()
    """
    recording = Recording()
    with ExitStack() as undo:
        for name, layer in model.named_modules():
            if isinstance(layer, Neuron):
                see: Any = partial(recording._see_neurons, name, spikes, membranes)
                hook = layer.register_forward_hook(partial(_unless_repeated, see))
            elif isinstance(layer, _WEIGHTED | Reservoir):
                weighted = isinstance(layer, _WEIGHTED)
                see = partial(
                    recording._see_weights if weighted else recording._see_reservoir, name
                )
                hook = layer.register_forward_hook(partial(_unless_repeated, see), with_kwargs=True)
            else:
                continue
            undo.callback(hook.remove)
            if gradients and isinstance(layer, Neuron) and layer.fires:
                total = partial(_unless_repeated, partial(recording._sum_spikes, name))
                undo.callback(layer.register_forward_hook(total).remove)
            if membranes and isinstance(layer, Neuron):
                undo.callback(setattr, layer, "_membranes", layer._membranes)
                layer._membranes = []
            if isinstance(layer, Neuron) and any(isinstance(m, _WEIGHTED) for m in layer.modules()):
                undo.callback(setattr, layer, "_looped", layer._looped)
                layer._looped = True
        yield recording
