"""Loads and stores for the Triton kernels.

Sequences and coefficients are tuples, as in codegen/calls.py. Data that is None is known at compile
time. `place` is what `locate` returns.
"""

import triton
import triton.language as tl

from spiking.kernels.backends.triton.triton_maths import to_bfloat16


@triton.jit
def locate(index: tl.tensor, width: tl.tensor, neurons: tl.tensor, BLOCK: tl.constexpr) -> tl.tuple:
    """This block's neurons: their numbers, groups and columns, and whether they exist."""
    neuron = tl.program_id(0).to(tl.int64) * BLOCK + index
    return neuron, neuron // width, neuron % width, neuron < neurons


@triton.jit
def remaining(place: tl.tuple, left: tl.tensor) -> tl.tensor:
    """For each neuron, the steps that are `left`, up to 64; or 0 if it does not exist."""
    return tl.where(place[3], tl.maximum(tl.minimum(left, 64), 0).to(tl.int32), 0)


@triton.jit
def load_steps(
    sequence: tl.tuple,
    place: tl.tuple,
    first: tl.tensor,
    left: tl.tensor,
    COUNT: tl.constexpr,
    REAL: tl.constexpr,
) -> tl.tuple:
    """COUNT steps from `first` on, all asked for before any is needed. Past `left`, they are 0."""
    pointers = sequence[0] + (place[1] * sequence[1] + place[2] + first * sequence[2])
    there = remaining(place, left)
    loaded = ()
    for i in tl.static_range(COUNT):
        loaded = loaded + (tl.load(pointers, there > i, 0.0).to(REAL),)
        pointers += sequence[2]
    return loaded


@triton.jit
def load_all_steps(
    sequences: tl.tuple,
    place: tl.tuple,
    first: tl.tensor,
    left: tl.tensor,
    zero: tl.tensor,
    UNIFORM: tl.constexpr,
    COUNT: tl.constexpr,
) -> tl.tuple:
    """For each of COUNT steps, the values of all sequences. One without data is not read.

    UNIFORM has a bit for each sequence that is one number a step.
    """
    loaded = ()
    for n in tl.static_range(len(sequences)):
        if sequences[n][0] is None:
            own = ()
            for _ in tl.static_range(COUNT):
                own = own + (zero,)
        elif UNIFORM >> n & 1:
            start = place[0], place[1] * 0, place[2] * 0, place[3]
            own = load_steps(sequences[n], start, first, left, COUNT, zero.dtype)
        else:
            own = load_steps(sequences[n], place, first, left, COUNT, zero.dtype)
        loaded = loaded + (own,)
    steps = ()
    for i in tl.static_range(COUNT):
        values = ()
        for n in tl.static_range(len(sequences)):
            values = values + (loaded[n][i],)
        steps = steps + (values,)
    return steps


@triton.jit
def store_step(
    sequence: tl.tuple, place: tl.tuple, step: tl.tensor, live: tl.tensor, value: tl.tensor
) -> None:
    """Writes one time step of a sequence, unless nobody wants that sequence."""
    if sequence[0] is not None:
        pointers = sequence[0] + (place[1] * sequence[1] + place[2]) + step * sequence[2]
        if pointers.dtype.element_ty == tl.bfloat16:
            tl.store(pointers, to_bfloat16(value), live)
        else:
            tl.store(pointers, value, live)


@triton.jit
def _mix(bits: tl.tensor) -> tl.tensor:
    bits = (bits ^ (bits >> 16)) * 0x21F0AAAD
    bits = (bits ^ (bits >> 15)) * 0x735A2D97
    return bits ^ (bits >> 15)


@triton.jit
def read(coefficient: tl.tuple, place: tl.tuple, REAL: tl.constexpr) -> tl.tensor:
    """A coefficient's value for each of the block's neurons."""
    data = coefficient[0]
    if data is None:
        values = tl.full(place[0].shape, coefficient[2], REAL)
    elif data.dtype.element_ty == tl.int64:  # The mask of norm/dropout.py.
        first, second = tl.load(data).to(tl.uint32), tl.load(data + 1).to(tl.uint32)
        draw = _mix(_mix(place[0].to(tl.uint32) ^ first) ^ second) >> 8
        values = (draw.to(tl.float32) >= coefficient[2]).to(REAL)
    else:
        values = tl.load(data + place[0] % coefficient[1])
    return values


@triton.jit
def read_all(coefficients: tl.tuple, place: tl.tuple, like: tl.tensor) -> tl.tuple:
    """The coefficients' values, each in the shape and dtype of `like`."""
    values = ()
    for n in tl.static_range(len(coefficients)):
        values = values + (tl.broadcast_to(read(coefficients[n], place, like.dtype), like.shape),)
    return values


@triton.jit
def write(to: tl.tensor, place: tl.tuple, values: tl.tensor) -> None:
    """Writes one value for each of the block's neurons, if there is a place for them."""
    if to is not None:
        tl.store(to + place[0], values, place[3])
