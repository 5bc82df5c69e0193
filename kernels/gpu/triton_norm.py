"""Batch norm and dropout in Triton: csrc/cpu/norm_scan.h's arithmetic."""

import triton
import triton.language as tl

from spiking.kernels.gpu.triton_memory import load_steps, locate, store_steps, write

BATCH = tl.constexpr(8)  # Steps that a thread loads before it computes any.


@triton.jit
def _mix(bits: tl.tensor) -> tl.tensor:
    bits = (bits ^ (bits >> 16)) * 0x21F0AAAD
    bits = (bits ^ (bits >> 15)) * 0x735A2D97
    return bits ^ (bits >> 15)


@triton.jit
def read_norm(norm: tl.tuple, place: tl.tuple, REAL: tl.constexpr) -> tl.tuple:
    """Each neuron's scale, shift and mean, and 1 if it is kept. `norm` is as in calls.py."""
    channel = place[0] % norm[4]
    kept = tl.full(place[0].shape, 1, REAL)
    if norm[3] is not None:
        first, second = tl.load(norm[3]).to(tl.uint32), tl.load(norm[3] + 1).to(tl.uint32)
        draw = _mix(_mix(place[0].to(tl.uint32) ^ first) ^ second) >> 8
        kept = (draw.to(tl.int32) >= norm[5]).to(REAL)
    scale, shift = tl.load(norm[0] + channel) * kept, tl.load(norm[1] + channel) * kept
    return scale, shift, tl.load(norm[2] + channel), kept


@triton.jit
def normalise(inputs: tl.tuple, neurons: tl.tuple, COUNT: tl.constexpr) -> tl.tuple:
    currents = ()
    for i in tl.static_range(COUNT):
        currents = currents + (inputs[i] * neurons[0] + neurons[1],)
    return currents


@triton.jit(do_not_specialize=["steps"])
def norm_moments(
    x: tl.tuple,
    mean: tl.tensor,
    squares: tl.tensor,
    steps: tl.tensor,
    width: tl.tensor,
    neurons: tl.tensor,
    REAL: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    place = locate(tl.arange(0, BLOCK), width, neurons, BLOCK)
    average, total = tl.zeros([BLOCK], REAL), tl.zeros([BLOCK], REAL)
    first = tl.zeros((), tl.int64)
    while first < steps:
        left = steps - first
        inputs = load_steps(x, place, first, left, BATCH, 1, REAL)
        for i in tl.static_range(BATCH):
            if left > i:
                distance = inputs[i] - average
                average += distance * (1 / (first + (i + 1)).to(REAL))
                total += distance * (inputs[i] - average)
        first += BATCH
    write(mean, place, average)
    write(squares, place, total)


@triton.jit(do_not_specialize=["steps"])
def norm_backward(
    x: tl.tuple,
    channels: tl.tensor,
    mean: tl.tensor,
    slope: tl.tensor,
    offset: tl.tensor,
    grad_x: tl.tuple,
    steps: tl.tensor,
    width: tl.tensor,
    neurons: tl.tensor,
    REAL: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    place = locate(tl.arange(0, BLOCK), width, neurons, BLOCK)
    channel = place[0] % channels
    means, slopes = tl.load(mean + channel), tl.load(slope + channel)
    offsets = tl.load(offset + channel)
    first = tl.zeros((), tl.int64)
    while first < steps:
        left = steps - first
        inputs = load_steps(x, place, first, left, BATCH, 1, REAL)
        direct = load_steps(grad_x, place, first, left, BATCH, 1, REAL)
        totals = ()
        for i in tl.static_range(BATCH):
            totals = totals + (direct[i] + ((inputs[i] - means) * slopes + offsets),)
        store_steps(grad_x, place, first, left, totals, BATCH, 1)
        first += BATCH
