"""Spikes at one bit each, in the order of a contiguous tensor."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from spiking.kernels.backends import cpu
from spiking.kernels.connections.calls import PackSpikes, UnpackSpikes
from spiking.kernels.tensors.plain import is_plain

NOT_SPIKES = -1


def byte_count(elements: int) -> int:
    """The kernels read whole 64-bit words, two at a time."""
    return (elements // 64 + 2) * 8


def new_silence(elements: int) -> tuple[Tensor, Tensor]:
    """On the CPU: bits that are all 0, and a place for a kernel to count them."""
    bits = torch.zeros(byte_count(elements), dtype=torch.uint8, device="cpu")
    return bits, bits.new_empty((), dtype=torch.int64)


def pack_and_count(x: Tensor) -> tuple[Tensor, int]:
    """On the CPU: the bits, and how many are set, or NOT_SPIKES if a value is neither 0 nor 1."""
    bits = x.new_empty(byte_count(x.numel()), dtype=torch.uint8)
    ones = x.new_empty((), dtype=torch.int64)
    cpu.launch(PackSpikes(x.contiguous(), x.numel(), bits, ones), x)
    return bits, int(ones)


def pack(spikes: Tensor) -> Tensor:
    """On any device, without looking at the values, which would stall a GPU."""
    flat = spikes.flatten().bool()
    octets = functional.pad(flat, (0, 8 * byte_count(len(flat)) - len(flat))).view(-1, 8)
    bits = (octets.view(torch.uint8) << _places(spikes)).sum(1, dtype=torch.uint8)
    bits[-1] = (spikes.flatten() != flat).any()  # The last byte holds no spike.
    return bits


def are_spoiled(bits: Tensor) -> Tensor:
    """Whether `pack` met a value other than 0 or 1, as it may after an edit through `.data`."""
    return bits[-1].bool()


def unpack(bits: Tensor, shape: Sequence[int], dtype: torch.dtype) -> Tensor:
    """The spikes as 0 and 1."""
    if bits.is_cpu and cpu.instruction_set and dtype.itemsize > 2 and is_plain(bits):
        x = cpu.new_output(bits.new_empty(0, dtype=dtype), *shape)
        cpu.launch(UnpackSpikes(bits.contiguous(), x.numel(), x), x)
        return x
    every_byte = torch.arange(256, device=bits.device).unsqueeze(1)
    spikes_of_byte = (every_byte >> _places(bits) & 1).to(dtype)
    return spikes_of_byte.index_select(0, bits.int()).flatten()[: math.prod(shape)].view(*shape)


def _places(like: Tensor) -> Tensor:
    return torch.arange(8, dtype=torch.uint8, device=like.device)
