"""The stages of a resident step in Triton, arranged as csrc/cuda/resident_kernels.h explains.

Arguments in capitals that follow a stage's geometry are its sizes, rounded up to powers of two.
"""

import triton
import triton.language as tl

from spiking.kernels.backends.triton.triton_memory import read_all


@triton.jit
def row(buffer: tl.tuple, ROWS: tl.constexpr, t: tl.tensor) -> tl.tensor:
    """The address of this block's sample. ROWS is one of the four kinds in ir/stages.py."""
    # The compiler cannot tell that this is 0, and so does not hold every row's address and strides
    # in registers for the whole loop. With many states they would not fit.
    zero = (t >> 62).to(tl.int32)
    start = buffer[0] + tl.program_id(0).to(tl.int64) * (buffer[1] + zero)
    if ROWS > 0:
        start += (t if ROWS == 1 else t % 16 if ROWS == 2 else t // 16) * (buffer[2] + zero)
    return start


@triton.jit
def load(rows: tl.tuple, numbers: tl.tuple, WIDTH: tl.constexpr, BLOCK: tl.constexpr) -> tl.tuple:
    """A map's inputs, and its numbers."""
    index, values = tl.arange(0, BLOCK), ()
    for n in tl.static_range(len(rows)):
        values = values + (tl.load(rows[n] + index, index < WIDTH, 0.0),)
    tl.debug_barrier()  # Several threads may read one value, which one of them then overwrites.
    return values, read_all(numbers, (index,), values[0])


@triton.jit
def store(
    rows: tl.tuple, values: tl.tuple, ADDS: tl.constexpr, WIDTH: tl.constexpr, BLOCK: tl.constexpr
) -> None:
    """A map's results. ADDS has a bit for each that is added to its row."""
    index = tl.arange(0, BLOCK)
    for n in tl.static_range(len(rows)):
        value = values[n]
        if ADDS >> n & 1:
            value += tl.load(rows[n] + index, index < WIDTH, 0.0)
        tl.store(rows[n] + index, value, index < WIDTH)
    tl.debug_barrier()


@triton.jit
def product(
    source: tl.tensor,
    target: tl.tensor,
    matrix: tl.tensor,
    ROWS: tl.constexpr,
    SOURCES: tl.constexpr,
    TARGETS: tl.constexpr,
    AT_ONCE: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Multiplies each of a sample's rows by the matrix."""
    index, own = tl.arange(0, BLOCK), tl.zeros((), tl.int32)
    while own < ROWS:
        # The rows are summed at the end, so that no load waits for other threads' sums.
        totals = tl.zeros([AT_ONCE, BLOCK], source.dtype.element_ty)
        done = tl.zeros((), tl.int32)
        while done < SOURCES:
            k, columns = done + tl.arange(0, AT_ONCE)[:, None], index[None, :]
            part = tl.load(matrix + k * TARGETS + columns, (k < SOURCES) & (columns < TARGETS), 0.0)
            totals += part * tl.load(source + own * SOURCES + k, k < SOURCES, 0.0)
            done += AT_ONCE
        tl.store(target + own * TARGETS + index, tl.sum(totals, 0), index < TARGETS)
        own += 1
    tl.debug_barrier()


@triton.jit
def reduce(
    source: tl.tensor,
    target: tl.tensor,
    KIND: tl.constexpr,
    OUTER: tl.constexpr,
    COUNT: tl.constexpr,
    INNER: tl.constexpr,
    BLOCK: tl.constexpr,
    ALONG: tl.constexpr,
) -> None:
    """The sum, the maximum, or the index of the first maximum. NaN counts as the largest."""
    index, k = tl.arange(0, BLOCK), tl.arange(0, ALONG)[None, :]
    starts = (index // INNER * COUNT * INNER + index % INNER)[:, None]
    there = (index < OUTER * INNER)[:, None] & (k < COUNT)
    values = tl.load(source + starts + k * INNER, there, 0.0)
    if KIND == 0:
        found = tl.sum(values, 1)
    else:
        poison = tl.sum(tl.where(values == values, 0.0, values), 1)
        best = tl.max(tl.where(there & (values == values), values, float("-inf")), 1)
        found = tl.where(poison == 0, best, poison)
        if KIND == 2:
            won = there & ((values == found[:, None]) | (values != values))
            found = tl.min(tl.where(won, k, COUNT), 1).to(values.dtype)
    tl.store(target + index, found, index < OUTER * INNER)
    tl.debug_barrier()


@triton.jit
def repeat(
    source: tl.tensor,
    target: tl.tensor,
    NUMBERED: tl.constexpr,
    OUTER: tl.constexpr,
    COUNT: tl.constexpr,
    INNER: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Repeats the source along a new middle axis. If NUMBERED, it adds each copy's index."""
    index = tl.arange(0, BLOCK)
    there = index < OUTER * COUNT * INNER
    values = tl.load(source + index // (COUNT * INNER) * INNER + index % INNER, there, 0.0)
    if NUMBERED:
        values += (index // INNER % COUNT).to(values.dtype)
    tl.store(target + index, values, there)
    tl.debug_barrier()


@triton.jit
def copy(
    source: tl.tensor,
    target: tl.tensor,
    OUTER: tl.constexpr,
    FROM: tl.constexpr,
    FROM_START: tl.constexpr,
    TO: tl.constexpr,
    TO_START: tl.constexpr,
    LENGTH: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Copies one span of each row, and fills the rest of the target with 0."""
    index = tl.arange(0, BLOCK)
    at, there = index % TO - TO_START, index < OUTER * TO
    copied = there & (at >= 0) & (at < LENGTH)
    values = tl.load(source + index // TO * FROM + FROM_START + at, copied, 0.0)
    tl.store(target + index, values, there)
    tl.debug_barrier()
