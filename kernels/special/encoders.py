"""The encoders in which each step depends on the one before. Signals are `[steps, columns]`."""

from typing import NamedTuple

import torch
from torch import Tensor

from spiking.kernels import backends
from spiking.kernels.backends import cpu


class StepForward(NamedTuple):
    steps: int
    columns: int
    x: Tensor
    threshold: Tensor
    spikes: Tensor


class BensSpiker(NamedTuple):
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


def step_forward(x: Tensor, threshold: Tensor, backend: str) -> Tensor:
    if _compiled(backend, x):
        spikes = torch.empty(x.shape, dtype=x.dtype, device="cpu")
        signal, steps = (each.to(spikes).contiguous() for each in (x, threshold))
        cpu.launch(StepForward(len(x), x.shape[1], signal, steps, spikes), spikes)
        return spikes.to(x.device)
    spikes, base = torch.empty_like(x), x[0]
    for step, now in enumerate(x):
        spikes[step] = (now > base + threshold).to(x) - (now < base - threshold).to(x)
        base = base + spikes[step] * threshold
    return spikes


def bens_spiker(x: Tensor, taps: Tensor, threshold: float, backend: str) -> Tensor:
    if _compiled(backend, x):
        spikes = torch.empty(x.shape, dtype=x.dtype, device="cpu")
        rest, sizes = torch.empty_like(spikes).copy_(x), (len(x), x.shape[1], len(taps))
        cpu.launch(BensSpiker(*sizes, taps.to(rest), float(threshold), rest, spikes), spikes)
        return spikes.to(x.device)
    spikes, rest = torch.empty_like(x), x.clone()
    for step in range(len(x)):
        ahead = rest[step : step + len(taps)]
        shape = taps[: len(ahead), None].to(x)
        # Row by row, as the kernel adds them.
        spikes[step] = sum((ahead - shape).abs()) <= threshold * sum(ahead.abs())
        ahead -= spikes[step] * shape
    return spikes
