"""Any step with feedback in Triton, arranged as csrc/cuda/recurrent_kernels.h explains.

Triton has no shared memory to write to, so the threads swap their values through the row that they
have just stored.
"""

import triton
import triton.language as tl

from spiking.kernels.backends.triton.triton_memory import read_all, store_step, write


@triton.jit
def _locate(size: tl.tensor, width: tl.tensor, BLOCK: tl.constexpr) -> tl.tuple:
    """The place of this sample's neurons, and the number, group and column of its first."""
    first, index = tl.program_id(0).to(tl.int64) * size, tl.arange(0, BLOCK)
    start = first, first // width, first % width
    return (first + index, start[1], start[2] + index, index < size), start


@triton.jit
def _row(sequence: tl.tuple, place: tl.tuple, step: tl.tensor) -> tl.tensor:
    return sequence[0] + (place[1] * sequence[1] + step * sequence[2] + place[2])


@triton.jit
def _exchange(
    values: tl.tensor, weight: tl.tensor, size: tl.tensor, zero: tl.tensor, ROWS: tl.constexpr
) -> tl.tensor:
    """The sum of each of the stored `values` times its row of the weights."""
    tl.debug_barrier()
    columns, total, done = tl.arange(0, zero.shape[0])[None, :], zero, tl.zeros((), tl.int32)
    while done < size:
        rows = done + tl.arange(0, ROWS)[:, None]
        part = tl.load(weight + rows * size + columns, (rows < size) & (columns < size), 0.0)
        total += tl.sum(part * tl.load(values + rows, rows < size, 0.0), 0)
        done += ROWS
    return total


@triton.jit(do_not_specialize=["steps", "size", "width"])
def recurrent_forward(
    steps: tl.tensor,
    width: tl.tensor,
    neurons: tl.tensor,
    size: tl.tensor,
    weight: tl.tensor,
    previous: tl.tensor,
    numbers: tl.tuple,
    initial: tl.tuple,
    coefficients: tl.tuple,
    x: tl.tuple,
    currents: tl.tuple,
    checkpoints: tl.tensor,
    output: tl.tuple,
    traces: tl.tuple,
    final: tl.tuple,
    STEP: tl.constexpr,
    DIGEST: tl.constexpr,
    REAL: tl.constexpr,
    ROWS: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    STATES: tl.constexpr = len(initial)
    place, start = _locate(size, width, BLOCK)
    zero = tl.zeros([BLOCK], REAL)
    fixed = read_all(coefficients, place, zero), read_all(numbers, place, zero)
    state, last, t = read_all(initial, place, zero), previous + start[0], tl.zeros((), tl.int64)
    while t < steps:
        if checkpoints is not None:
            for n in tl.static_range(STATES):
                stored = checkpoints + ((t - 1) * STATES + n) * neurons + place[0]
                tl.store(stored, state[n], tl.where(place[3], t, 0) > 0)
        current = tl.load(_row(x, place, t), place[3], 0.0)
        current += _exchange(last, weight, size, zero, ROWS)
        made, advanced = STEP(0, current, state, fixed[0], fixed[1])
        state = ()
        for n in tl.static_range(STATES):
            state = state + (tl.broadcast_to(advanced[n], zero.shape),)
            store_step(traces[n], place, t, place[3], state[n])
        store_step(currents, place, t, place[3], current)
        store_step(output, place, t, place[3], made)
        last = _row(output, start, t)
        t += 1
    for n in tl.static_range(STATES):
        write(final[n], place, state[n])


@triton.jit(do_not_specialize=["steps", "size", "width"])
def recurrent_backward(
    steps: tl.tensor,
    width: tl.tensor,
    neurons: tl.tensor,
    size: tl.tensor,
    weight: tl.tensor,
    numbers: tl.tuple,
    initial: tl.tuple,
    coefficients: tl.tuple,
    x: tl.tuple,
    checkpoints: tl.tensor,
    grad_output: tl.tuple,
    grad_traces: tl.tuple,
    grad_final: tl.tuple,
    grad_x: tl.tuple,
    grad_initial: tl.tuple,
    grad_coefficients: tl.tuple,
    REPLAY: tl.constexpr,
    ADJOINT: tl.constexpr,
    DIGEST: tl.constexpr,
    REAL: tl.constexpr,
    ROWS: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    STATES: tl.constexpr = len(initial)
    place, start = _locate(size, width, BLOCK)
    zero = tl.zeros([BLOCK], REAL)
    fixed = read_all(coefficients, place, zero), read_all(numbers, place, zero)
    rest, grads = read_all(initial, place, zero), read_all(grad_final, place, zero)
    totals, fed, t = (), zero, steps.to(tl.int64) - 1
    for _ in tl.static_range(len(coefficients)):
        totals = totals + (zero,)
    while t >= 0:
        state, after = (), ()
        for n in tl.static_range(STATES):
            stored = checkpoints + ((t - 1) * STATES + n) * neurons + place[0]
            state = state + (
                tl.where(t > 0, tl.load(stored, tl.where(place[3], t, 0) > 0, 0.0), rest[n]),
            )
            total = grads[n]
            if grad_traces[n][0] is not None:
                total += tl.load(_row(grad_traces[n], place, t), place[3], 0.0)
            after = after + (total,)
        current = tl.load(_row(x, place, t), place[3], 0.0)
        upstream = tl.load(_row(grad_output, place, t), place[3], 0.0) + fed
        saved = REPLAY(0, current, state, fixed[0], fixed[1])[1]
        grad, before, shares = ADJOINT(0, current, saved, upstream, after, fixed[0], fixed[1])
        store_step(grad_x, place, t, place[3], grad)
        grads, summed = (), ()
        for n in tl.static_range(STATES):
            grads = grads + (tl.broadcast_to(before[n], zero.shape),)
        for n in tl.static_range(len(coefficients)):
            total = totals[n]
            if grad_coefficients[n] is not None:
                total += shares[n]
            summed = summed + (total,)
        totals = summed
        fed = _exchange(_row(grad_x, start, t), weight, size, zero, ROWS)
        t -= 1
    for n in tl.static_range(STATES):
        write(grad_initial[n], place, grads[n])
    for n in tl.static_range(len(coefficients)):
        write(grad_coefficients[n], place, totals[n])
