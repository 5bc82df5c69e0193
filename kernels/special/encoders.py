"""The encoders in which each step depends on the one before. Signals are `[steps, columns]`."""

from typing import NamedTuple

import torch
from torch import Tensor

from spiking.kernels import backends
from spiking.kernels.backends import cpu
from spiking.kernels.tensors import registry


class StepForward(NamedTuple):
    """The step-forward encoder, on `[steps, columns]`."""

    steps: int
    columns: int
    x: Tensor
    threshold: Tensor
    spikes: Tensor


class BensSpiker(NamedTuple):
    """Ben's spiker algorithm, on `[steps, columns]`."""

    steps: int
    columns: int
    taps: int
    filter: Tensor
    threshold: float
    rest: Tensor
    spikes: Tensor


def _compiled(backend: str, x: Tensor) -> bool:
    """Even a GPU's signal is encoded sooner by the CPU's kernel than by a launch for each step."""
    return backends.resolve(backend, "encoding", torch.device("cpu"), x.dtype) != "reference"


def _launch_step_forward(x: Tensor, threshold: Tensor) -> Tensor:
    spikes = torch.empty(x.shape, dtype=x.dtype, device="cpu")
    signal, steps = (each.to(spikes).contiguous() for each in (x, threshold))
    cpu.launch(StepForward(len(x), x.shape[1], signal, steps, spikes), spikes)
    return spikes.to(x.device)


def _launch_bens_spiker(x: Tensor, taps: Tensor, threshold: float) -> Tensor:
    spikes = torch.empty(x.shape, dtype=x.dtype, device="cpu")
    rest, sizes = torch.empty_like(spikes).copy_(x), (len(x), x.shape[1], len(taps))
    cpu.launch(BensSpiker(*sizes, taps.to(rest), float(threshold), rest, spikes), spikes)
    return spikes.to(x.device)


def _like(x: Tensor, *_: object) -> Tensor:
    return x.new_empty(x.shape)


_step_forward = registry.define(
    "step_forward(Tensor x, Tensor threshold) -> Tensor", _launch_step_forward, _like
)
_bens_spiker = registry.define(
    "bens_spiker(Tensor x, Tensor taps, float threshold) -> Tensor", _launch_bens_spiker, _like
)


def step_forward(x: Tensor, threshold: Tensor, backend: str) -> Tensor:
    """The spikes of `encoders.StepForward`, with a threshold for each column."""
    if _compiled(backend, x):
        return _step_forward(x, threshold)  # type: ignore[no-any-return]
    spikes, base = torch.empty_like(x), x[0]
    for step, now in enumerate(x):
        spikes[step] = (now > base + threshold).to(x) - (now < base - threshold).to(x)
        base = base + spikes[step] * threshold
    return spikes


def bens_spiker(x: Tensor, taps: Tensor, threshold: float, backend: str) -> Tensor:
    """The spikes of `encoders.BensSpiker`, for a signal that is scaled to the filter."""
    if _compiled(backend, x):
        return _bens_spiker(x, taps, float(threshold))  # type: ignore[no-any-return]
    spikes, rest = torch.empty_like(x), x.clone()
    for step in range(len(x)):
        ahead = rest[step : step + len(taps)]
        shape = taps[: len(ahead), None].to(x)
        # Row by row, as the kernel adds them.
        spikes[step] = sum((ahead - shape).abs()) <= threshold * sum(ahead.abs())
        ahead -= spikes[step] * shape
    return spikes
