"""Batch norm's passes in Triton: the arithmetic of norm_scan.h and norm_channels.h in csrc/cpu."""

import triton
import triton.language as tl

from spiking.kernels.backends.triton.triton_maths import divide, sqrt
from spiking.kernels.backends.triton.triton_memory import (
    load_steps,
    locate,
    read,
    remaining,
    store_step,
    write,
)

BATCH = tl.constexpr(8)  # Steps that a thread loads before it computes any.
ROWS = tl.constexpr(128)  # Neurons of each channel that a block sums at a time.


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
    """Each neuron's mean over time, and its sum of squared deviations from that."""
    place = locate(tl.arange(0, BLOCK), width, neurons, BLOCK)
    average, total = tl.zeros([BLOCK], REAL), tl.zeros([BLOCK], REAL)
    first = tl.zeros((), tl.int64)
    while first < steps:
        left = steps - first
        inputs = load_steps(x, place, first, left, BATCH, REAL)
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
    mean: tl.tuple,
    slope: tl.tuple,
    offset: tl.tuple,
    grad_x: tl.tuple,
    steps: tl.tensor,
    width: tl.tensor,
    neurons: tl.tensor,
    REAL: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Adds the share of the input's gradient that passes through the batch's statistics."""
    place = locate(tl.arange(0, BLOCK), width, neurons, BLOCK)
    means, slopes = read(mean, place, REAL), read(slope, place, REAL)
    offsets = read(offset, place, REAL)
    first = tl.zeros((), tl.int64)
    while first < steps:
        left = steps - first
        inputs = load_steps(x, place, first, left, BATCH, REAL)
        direct = load_steps(grad_x, place, first, left, BATCH, REAL)
        for i in tl.static_range(BATCH):
            total = direct[i] + ((inputs[i] - means) * slopes + offsets)
            store_step(grad_x, place, first + i, remaining(place, left) > i, total)
        first += BATCH


@triton.jit
def _channels(width: tl.tensor, BLOCK: tl.constexpr) -> tl.tuple:
    """This block's channels, as `locate` gives neurons."""
    return locate(tl.arange(0, BLOCK), width, width, BLOCK)


@triton.jit
def _pool(
    values: tl.tensor, centre: tl.tensor, place: tl.tuple, rows: tl.tensor, width: tl.tensor
) -> tl.tensor:
    """Each channel's sum of values; or with a `centre`, of their squared distances from it."""
    totals = tl.zeros([ROWS, place[0].shape[0]], values.dtype.element_ty)
    first = tl.zeros((), tl.int64)
    while first < rows:
        row = first + tl.arange(0, ROWS)[:, None]
        there = (row < rows) & place[3][None, :]
        terms = tl.load(values + row * width + place[0][None, :], there, 0.0)
        if centre is not None:
            terms = tl.where(there, (terms - centre[None, :]) * (terms - centre[None, :]), 0)
        totals += terms
        first += ROWS
    return tl.sum(totals, 0)


@triton.jit
def _write_rows(to: tl.tensor, place: tl.tuple, width: tl.tensor, rows: tl.tuple) -> None:
    for n in tl.static_range(len(rows)):
        write(to + n * width, place, rows[n])


@triton.jit(do_not_specialize=["steps", "neurons"])
def norm_fold(
    means: tl.tensor,
    squares: tl.tensor,
    running_mean: tl.tensor,
    running_variance: tl.tensor,
    batches: tl.tensor,
    momentum: tl.tuple,
    weight: tl.tensor,
    bias: tl.tensor,
    eps: tl.tuple,
    gain: tl.tuple,
    folded: tl.tensor,
    steps: tl.tensor,
    width: tl.tensor,
    neurons: tl.tensor,
    REAL: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Pools the moments by channel into a scale and a shift, and moves the running statistics."""
    place, rows, zero = _channels(width, BLOCK), neurons // width, tl.zeros([BLOCK], REAL)
    if running_mean is not None:
        old_mean = tl.load(running_mean + place[0], place[3], 0.0)
        old_variance = tl.load(running_variance + place[0], place[3], 1.0)
        mean, variance = old_mean, old_variance
    if means is not None:
        count = (zero + rows) * steps
        mean = divide(_pool(means, None, place, rows, width), zero + rows)
        spread = _pool(squares, None, place, rows, width)
        spread += steps * _pool(means, mean, place, rows, width)
        variance = divide(spread, count)
        if batches is not None:
            share = read(momentum, place, REAL)
            tl.debug_barrier()  # Several threads read what one is about to overwrite.
            write(running_mean, place, old_mean + share * (mean - old_mean))
            change = divide(spread, count - 1) - old_variance
            write(running_variance, place, old_variance + share * change)
            if tl.program_id(0) == 0:
                tl.store(batches, tl.load(batches) + 1)
    scale, shift = zero + 1, zero
    if weight is not None:
        scale = tl.load(weight + place[0], place[3], 0.0)
        shift = tl.load(bias + place[0], place[3], 0.0)
    scale = divide(scale, sqrt(variance + read(eps, place, REAL)))
    kept = read(gain, place, REAL)
    _write_rows(folded, place, width, (scale * kept, (shift - mean * scale) * kept, mean, variance))


@triton.jit(do_not_specialize=["steps", "neurons"])
def norm_sums(
    grad_scales: tl.tensor,
    grad_shifts: tl.tensor,
    scale: tl.tensor,
    variance: tl.tensor,
    eps: tl.tuple,
    gain: tl.tuple,
    sums: tl.tensor,
    steps: tl.tensor,
    width: tl.tensor,
    neurons: tl.tensor,
    REAL: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Pools the gradients of the neurons' scales and shifts by channel."""
    place, rows = _channels(width, BLOCK), neurons // width
    of_scale = _pool(grad_scales, None, place, rows, width)
    of_shift = _pool(grad_shifts, None, place, rows, width)
    spread = tl.load(variance + place[0], place[3], 1.0) + read(eps, place, REAL)
    count, kept = (tl.zeros([BLOCK], REAL) + rows) * steps, read(gain, place, REAL)
    factor = divide(-tl.load(scale + place[0], place[3], 0.0), count)
    grad_weight, slope = divide(kept * of_scale, sqrt(spread)), divide(factor * of_scale, spread)
    _write_rows(sums, place, width, (grad_weight, kept * of_shift, slope, factor * of_shift))
