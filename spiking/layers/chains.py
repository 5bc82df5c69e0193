"""Runs connections and their neurons as one operation, where nobody could tell the difference."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from spiking.kernels import backends
from spiking.kernels.chain import passes, stage
from spiking.kernels.connections.window import Window
from spiking.kernels.norm import dropout
from spiking.kernels.norm.statistics import Tracking
from spiking.kernels.tensors import plain, private, provenance
from spiking.kernels.tensors.arena import ARENAS, Arena
from spiking.layers import neuron_options
from spiking.layers.batch_norm import NormalisedLIF, normalised
from spiking.layers.connections import SpikeConv2d, SpikeLinear
from spiking.layers.neurons import IF, LIF
from spiking.layers.state import has_hooks
from spiking.surrogate import built_in_slope

CONNECTIONS, NEURONS = (SpikeConv2d, SpikeLinear), (LIF, IF, NormalisedLIF)
NORMS = {SpikeConv2d: nn.BatchNorm2d, SpikeLinear: nn.BatchNorm1d}
_HOOKS = "_forward_hooks", "_forward_pre_hooks", "_backward_hooks", "_backward_pre_hooks"


class Link(NamedTuple):
    """A connection, and the neurons that it drives."""

    connection: Any
    neuron: Any
    norm: Any = None  # Between the two. A NormalisedLIF has its own.
    flattens: bool = False  # Whether all axes after time and batch first become one.
    channels_first: bool = False  # Whether the neurons' constants are laid out so.

    @property
    def any_norm(self) -> Any:
        return self.neuron.norm if type(self.neuron) is NormalisedLIF else self.norm


def unwatched(*modules: nn.Module) -> bool:
    """Whether calling each would do no more than its class's `forward`."""
    if torch.compiler.is_compiling() or private.jit_trace():
        return False
    if any(getattr(nn.modules.module, f"_global{name}") for name in _HOOKS):
        return False
    return not any(map(has_hooks, modules))


def run(links: Sequence[Link], x: Tensor) -> Tensor | None:
    """From `x` to the last spikes, both with their channels last; or None to run the layers."""
    if not (backend := _backend(links, x)):
        return None
    shapes = [tuple(x.shape)]
    for link in links:
        if not _stored_like(link, x) or (shape := _output_shape(link, shapes[-1])) is None:
            return None
        shapes.append(shape)
    shares = [_dropout(link.neuron) for link in links]
    seeds = iter(dropout.new_seeds(x.device, sum(map(bool, shares))))
    stages, tensors = [], []
    for n, (link, leak) in enumerate(zip(links, _leaks(links, backend), strict=True)):
        seed = next(seeds) if shares[n] else None
        found, own = _stage(link, x, shapes[n], shapes[n + 1], backend, leak, seed)
        stages.append(found)
        tensors += own
    owner = links[0].connection
    if not torch.is_grad_enabled():
        ARENAS.pop(owner, None)  # A network that has finished training holds no more than before.
    return passes.run(stages, x, tensors, ARENAS.setdefault(owner, Arena()))


def _backend(links: Sequence[Link], x: Tensor) -> str | None:
    usual = plain.is_plain(x) and x.dtype in (torch.float32, torch.float64)
    usual = usual and x.layout == torch.strided and not (x.is_nested or x.is_meta)
    if not usual or x.dim() < 3 or not x.numel() or torch.is_autocast_enabled(x.device.type):
        return None
    if provenance.inside_checkpoint():  # Its repeat must keep the same tensors, hooks or none.
        return None
    names = {layer.backend for link in links for layer in link[:2]}
    if "reference" in names or len({link.neuron.batch_first for link in links}) > 1:
        return None
    steps = {"lif" if link.any_norm is None else "norm_lif" for link in links}
    found = {backends.resolve(name, step, x.device, x.dtype) for name in names for step in steps}
    return found.pop() if found in ({"cpu"}, {"triton"}) else None


def can_join(link: Link) -> bool:
    connection, neuron, norm = link.connection, link.neuron, link.any_norm
    if type(connection) not in CONNECTIONS or type(neuron) not in NEURONS:
        return False
    if isinstance(connection, SpikeConv2d) and connection._window() is None:
        return False
    if norm is not None:
        kind = NORMS[type(connection)] if norm is link.norm else nn.BatchNorm1d
        if type(norm) is not kind or not unwatched(norm):
            return False
        if any(each is None or not each.is_contiguous() for each in _norm_tensors(norm)):
            return False
    carries = neuron._memory or neuron._continued or neuron._habits or neuron._membranes is not None
    built_in = neuron._step_is_ours() and built_in_slope(neuron.surrogate) is not None
    return built_in and not carries and unwatched(connection, neuron)


def _norm_tensors(norm: Any) -> list[Any]:
    return [] if norm is None else [norm.weight, norm.bias, norm.running_mean, norm.running_var]


def _stored_like(link: Link, x: Tensor) -> bool:
    tensors = link.connection.weight, link.connection.bias, *_norm_tensors(link.any_norm)
    return all(
        plain.is_plain(each) and (each.dtype, each.device) == (x.dtype, x.device)
        for each in tensors
        if each is not None
    )


def _output_shape(link: Link, shape: tuple[int, ...]) -> tuple[int, ...] | None:
    """None where a layer has something to object to."""
    connection, weight = link.connection, link.connection.weight
    shape = (*shape[:2], math.prod(shape[2:])) if link.flattens else shape
    inner = shape[2:-1]
    if isinstance(connection, SpikeConv2d):
        window: Any = connection._window()
        taps = weight.shape[2:]
        if len(inner) != 2 or not window.fits(inner, taps):
            return None
        inner = tuple(window.output_size(inner, taps))
    elif link.norm is not None and inner:  # It would take another axis for the channels.
        return None
    fits = shape[-1] == weight.shape[1] * getattr(connection, "groups", 1) and weight.numel() > 0
    fits = fits and (connection.bias is None or connection.bias.shape == weight.shape[:1])
    if (norm := link.any_norm) is not None:
        fits = fits and norm.num_features == len(weight) and math.prod((*shape[:2], *inner)) > 1
    return (*shape[:2], *inner, len(weight)) if fits else None


def _dropout(neuron: Any) -> float:
    return neuron.dropout if type(neuron) is NormalisedLIF and neuron.training else 0.0


def _leaks(links: Sequence[Link], backend: str) -> list[neuron_options.Leak]:
    """On a GPU, each operation is a launch, so all learned time constants share theirs."""
    logits: list[Any] = [getattr(link.neuron, "leak_logit", None) for link in links]
    single = all(
        each is not None and each.dim() == 0 and each.element_size() > 2 for each in logits
    )
    if backend == "cpu" or not single:
        return [link.neuron._leak() for link in links]
    return [neuron_options.Leak(True, False, leak) for leak in torch.stack(logits).sigmoid()]


def _stage(
    link: Link,
    x: Tensor,
    before: tuple[int, ...],
    shape: tuple[int, ...],
    backend: str,
    leak: neuron_options.Leak,
    seed: Tensor | None,
) -> tuple[stage.Stage, list[Tensor | None]]:
    connection, neuron, norm = link.connection, link.neuron, link.any_norm
    currents = x.new_empty(()).expand(shape)
    currents = currents.movedim(-1, 2) if link.channels_first else currents
    state = "v", neuron.states["v"]
    scan, operands = neuron._firing(leak).scan(currents, state, neuron.batch_first, backend)
    operands = list(operands or [None] * 3)
    for n, each in enumerate(operands):
        if link.channels_first and each is not None and each.dim():
            operands[n] = each[(None,) * (4 - each.dim())].movedim(1, -1)
    tracking = Tracking()
    if norm is not None:
        scan = normalised(scan, norm, _dropout(neuron))
        operands += [*_norm_tensors(norm), seed]
        if norm.training and norm.track_running_stats:
            batches = norm.num_batches_tracked
            momentum = 1 / (batches.item() + 1) if norm.momentum is None else norm.momentum
            tracking = Tracking(batches, float(momentum))
    if isinstance(connection, SpikeConv2d):
        window: Any = connection._window()
        inputs = before[0] * before[1], before[-1], *before[2:-1]
    else:
        window, inputs = Window(), (math.prod(shape[:-1]), connection.weight.shape[1])
    tensors = [connection.weight, connection.bias, *operands]
    return stage.Stage(window, inputs, shape, scan, tracking, len(tensors)), tensors
