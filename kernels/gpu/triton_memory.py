"""Loads and stores for the Triton kernels.

A sequence is (data, group stride, step stride) and a coefficient (data, stride, value), as in
calls.py. Data that is None is known at compile time. `place` is what `locate` returns.
"""

import triton
import triton.language as tl


@triton.jit
def locate(index: tl.tensor, width: tl.tensor, neurons: tl.tensor, BLOCK: tl.constexpr) -> tl.tuple:
    """This block's neurons: their numbers, groups and columns, and whether they exist."""
    neuron = tl.program_id(0).to(tl.int64) * BLOCK + index
    return neuron, neuron // width, neuron % width, neuron < neurons


@triton.jit
def load_steps(
    sequence: tl.tuple,
    place: tl.tuple,
    first: tl.tensor,
    left: tl.tensor,
    COUNT: tl.constexpr,
    DIRECTION: tl.constexpr,
    REAL: tl.constexpr,
) -> tl.tuple:
    """COUNT steps from `first` on, all asked for before any is needed. Past `left`, they are 0."""
    pointers = sequence[0] + (place[1] * sequence[1] + place[2] + first * sequence[2])
    there = tl.where(place[3], tl.minimum(left, COUNT).to(tl.int32), 0)
    loaded = ()
    for i in tl.static_range(COUNT):
        loaded = loaded + (tl.load(pointers, there > i, 0.0).to(REAL),)
        pointers += DIRECTION * sequence[2]
    return loaded


@triton.jit
def store_steps(
    sequence: tl.tuple,
    place: tl.tuple,
    first: tl.tensor,
    left: tl.tensor,
    values: tl.tuple,
    COUNT: tl.constexpr,
    DIRECTION: tl.constexpr,
) -> None:
    pointers = sequence[0] + (place[1] * sequence[1] + place[2] + first * sequence[2])
    there = tl.where(place[3], tl.minimum(left, COUNT).to(tl.int32), 0)
    for i in tl.static_range(COUNT):
        value = values[i]
        if pointers.dtype.element_ty == tl.bfloat16:
            # To the nearest, ties to even. Triton's own cast truncates in its interpreter.
            bits = value.to(tl.uint32, bitcast=True)
            bits = tl.where(value == value, (bits + 0x7FFF + ((bits >> 16) & 1)) >> 16, 0x7FC0)
            value = bits.to(tl.uint16).to(tl.bfloat16, bitcast=True)
        tl.store(pointers, value, there > i)
        pointers += DIRECTION * sequence[2]


@triton.jit
def read(coefficient: tl.tuple, place: tl.tuple, REAL: tl.constexpr) -> tl.tensor:
    if coefficient[0] is None:
        values = tl.full(place[0].shape, coefficient[2], REAL)
    else:
        values = tl.load(coefficient[0] + place[0] * coefficient[1], place[3], 1.0)
    return values


@triton.jit
def write(to: tl.tensor, place: tl.tuple, values: tl.tensor) -> None:
    if to is not None:
        tl.store(to + place[0], values, place[3])
