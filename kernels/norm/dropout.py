"""Dropout with one mask for all steps. A neuron's draw is a hash of a seed and its number.

So a kernel can draw the mask again, and nothing has to keep it.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from spiking.kernels.tensors.shapes import step_shape

_LOW_BITS = 2**32 - 1


def new_seeds(device: torch.device, count: int) -> Sequence[Tensor]:
    """Each is two 32-bit keys, from torch's generator for the device."""
    return torch.randint(2**32, (count, 2), device=device).unbind() if count else ()


def dropped_draws(probability: float) -> int:
    """Each neuron draws a 24-bit number, and is dropped if that is below this one."""
    return round(probability * 2**24)


def gain(probability: float) -> float:
    """The factor on the values that are kept."""
    return 1 / (1 - probability) if probability < 1 else 0.0


def drop(x: Tensor, seed: Tensor | None, probability: float, time_dim: int) -> Tensor:
    """With torch's own operations, and the mask that the kernels draw from this seed."""
    if seed is None:
        return x
    step = step_shape(x, time_dim)
    neurons = torch.arange(math.prod(step), device=x.device).view(step) & _LOW_BITS
    kept = _mix(_mix(neurons ^ seed[0]) ^ seed[1]) >> 8 >= dropped_draws(probability)
    return x * (kept.unsqueeze(time_dim).to(x.dtype) * gain(probability))


def _mix(bits: Tensor) -> Tensor:
    """A one-to-one hash of 32 bits, in which each input bit flips half of the output's."""
    bits = (bits ^ bits >> 16) * 0x21F0AAAD & _LOW_BITS
    bits = (bits ^ bits >> 15) * 0x735A2D97 & _LOW_BITS
    return bits ^ bits >> 15
