"""Any step in Triton, arranged as csrc/cuda/scan_kernels.h explains.

Tensors are [BLOCK], or [SEGMENTS, BLOCK] where each row is one piece of time. States, coefficients
and numbers are tuples of them. `piece` is what `_begin` returns.
"""

import triton
import triton.language as tl

from spiking.kernels.backends.triton.triton_memory import (
    load_all_steps,
    load_steps,
    locate,
    read_all,
    remaining,
    store_step,
    write,
)


@triton.jit
def _begin(
    extent: tl.tuple,
    REAL: tl.constexpr,
    INTERVAL: tl.constexpr,
    SEGMENTS: tl.constexpr,
    BLOCK: tl.constexpr,
) -> tl.tuple:
    """Zeros; the place; and each piece's number, start, stop, full length and the last's number."""
    steps = extent[0].to(tl.int64)
    length = (steps + SEGMENTS * INTERVAL - 1) // (SEGMENTS * INTERVAL) * INTERVAL
    if SEGMENTS > 1:
        zero, index = tl.zeros([SEGMENTS, BLOCK], REAL), tl.arange(0, BLOCK)[None, :]
        segment = tl.arange(0, SEGMENTS)[:, None]
    else:
        zero, index, segment = tl.zeros([BLOCK], REAL), tl.arange(0, BLOCK), tl.zeros((), tl.int32)
    start = segment * length
    piece = segment, start, tl.minimum(start + length, steps), length, (steps - 1) // length
    return zero, locate(index, extent[1], extent[2], BLOCK), piece


@triton.jit
def _where(live: tl.tensor, new: tl.tuple, old: tl.tuple) -> tl.tuple:
    chosen = ()
    for n in tl.static_range(len(old)):
        chosen = chosen + (tl.where(live, new[n], old[n]),)
    return chosen


@triton.jit
def _unit(zero: tl.tensor, COUNT: tl.constexpr, ONE: tl.constexpr) -> tl.tuple:
    values = ()
    for n in tl.static_range(COUNT):
        values = values + (zero + 1 if n == ONE else zero,)
    return values


@triton.jit
def _with_traces(
    grads: tl.tuple, traces: tl.tuple, place: tl.tuple, step: tl.tensor, left: tl.tensor
) -> tl.tuple:
    summed = ()
    for n in tl.static_range(len(grads)):
        grad = grads[n]
        if traces[n][0] is not None:
            grad += load_steps(traces[n], place, step, left, 1, grad.dtype)[0]
        summed = summed + (grad,)
    return summed


@triton.jit
def _advance(
    state: tl.tuple, value: tl.tensor, fixed: tl.tuple, PASS: tl.constexpr, REVERSE: tl.constexpr
) -> tl.tuple:
    if REVERSE:
        advanced = PASS(0, (value,), state, (value,), state, fixed[0], fixed[1])[1]
    else:
        advanced = PASS(0, (value,), state, fixed[0], fixed[1])[1]
    return advanced


@triton.jit
def _enter(
    outside: tl.tuple,
    source: tl.tuple,
    traces: tl.tuple,
    fixed: tl.tuple,
    zero: tl.tensor,
    place: tl.tuple,
    piece: tl.tuple,
    PASS: tl.constexpr,
    REVERSE: tl.constexpr,
    INTERVAL: tl.constexpr,
    SEGMENTS: tl.constexpr,
) -> tl.tuple:
    """The states, or in reverse their gradients, as they enter each piece."""
    STATES: tl.constexpr = len(outside)
    given = read_all(outside, place, zero)
    state = given
    if SEGMENTS > 1:
        ends, from_unit = _unit(zero, STATES, -1), ()  # What a whole piece makes of each state.
        for n in tl.static_range(STATES):
            from_unit = from_unit + (_unit(zero, STATES, n),)
        done = tl.zeros((), tl.int64)
        while done < piece[3]:
            first = piece[1] + (piece[3] - INTERVAL - done if REVERSE else done)
            left = piece[2] - first
            values = load_steps(source, place, first, left, INTERVAL, zero.dtype)
            for order in tl.static_range(INTERVAL):
                i = INTERVAL - 1 - order if REVERSE else order
                value = values[INTERVAL - 1 - order] if REVERSE else values[order]
                if REVERSE:
                    ends = _with_traces(ends, traces, place, first + i, left - i)
                ends = _where(
                    remaining(place, left) > i, _advance(ends, value, fixed, PASS, REVERSE), ends
                )
                moved = ()
                for n in tl.static_range(STATES):
                    unit = _advance(from_unit[n], zero, fixed, PASS, REVERSE)
                    moved = moved + (_where(remaining(place, left) > i, unit, from_unit[n]),)
                from_unit = moved
            done += INTERVAL
        # Each round hands every piece's end on to the next, and so settles one more of them.
        leads = piece[0] >= piece[4] if REVERSE else piece[0] == 0
        before = tl.where(leads, 0, piece[0] + 1 if REVERSE else piece[0] - 1)
        for _ in range(SEGMENTS - 1):
            handed = ()
            for n in tl.static_range(STATES):
                end = ends[n]
                for m in tl.static_range(STATES):
                    end += from_unit[m][n] * state[m]
                handed = handed + (tl.gather(end, tl.broadcast_to(before, end.shape), 0),)
            state = _where(leads, given, handed)
    return state


@triton.jit
def _write_sums(
    to: tl.tuple, place: tl.tuple, values: tl.tuple, counted: tl.tensor, SEGMENTS: tl.constexpr
) -> None:
    """Stores each sum over the pieces that are counted."""
    for n in tl.static_range(len(to)):
        if SEGMENTS > 1:
            write(to[n], place, tl.sum(tl.where(counted, values[n], 0), 0, keep_dims=True))
        else:
            write(to[n], place, values[n])


@triton.jit(do_not_specialize=["steps"])
def scan_forward(
    steps: tl.tensor,
    width: tl.tensor,
    neurons: tl.tensor,
    numbers: tl.tuple,
    initial: tl.tuple,
    coefficients: tl.tuple,
    x: tl.tuple,
    checkpoints: tl.tensor,
    output: tl.tuple,
    traces: tl.tuple,
    final: tl.tuple,
    STEP: tl.constexpr,
    DIGEST: tl.constexpr,
    OPTIONS: tl.constexpr,
    UNIFORM: tl.constexpr,
    REAL: tl.constexpr,
    INTERVAL: tl.constexpr,
    SEGMENTS: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Runs a block of independent neurons through all time steps."""
    STATES: tl.constexpr = len(initial)
    zero, place, piece = _begin((steps, width, neurons), REAL, INTERVAL, SEGMENTS, BLOCK)
    fixed = read_all(coefficients, place, zero), read_all(numbers, place, zero)
    state = _enter(
        initial, x[0], traces, fixed, zero, place, piece, STEP, False, INTERVAL, SEGMENTS
    )
    done = tl.zeros((), tl.int64)
    while done < piece[3]:
        first = piece[1] + done
        left = piece[2] - first
        there = remaining(place, left)
        if checkpoints is not None:
            for n in tl.static_range(STATES):
                stored = checkpoints + ((first // INTERVAL - 1) * STATES + n) * neurons + place[0]
                tl.store(stored, state[n], remaining(place, tl.minimum(first, left)) > 0)
        inputs = load_all_steps(x, place, first, left, zero, UNIFORM, INTERVAL)
        for i in tl.static_range(INTERVAL):
            made, advanced = STEP(OPTIONS, inputs[i], state, fixed[0], fixed[1])
            state = _where(there > i, advanced, state)
            for n in tl.static_range(len(output)):
                store_step(output[n], place, first + i, there > i, made[n])
            for n in tl.static_range(STATES):
                store_step(traces[n], place, first + i, there > i, state[n])
        done += INTERVAL
    _write_sums(final, place, state, piece[0] == piece[4], SEGMENTS)


@triton.jit(do_not_specialize=["steps"])
def scan_backward(
    steps: tl.tensor,
    width: tl.tensor,
    neurons: tl.tensor,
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
    LINEAR_ADJOINT: tl.constexpr,
    DIGEST: tl.constexpr,
    OPTIONS: tl.constexpr,
    UNIFORM: tl.constexpr,
    REAL: tl.constexpr,
    INTERVAL: tl.constexpr,
    SEGMENTS: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Replays each interval from its checkpoint, and then runs its adjoint backwards."""
    STATES: tl.constexpr = len(initial)
    zero, place, piece = _begin((steps, width, neurons), REAL, INTERVAL, SEGMENTS, BLOCK)
    fixed = read_all(coefficients, place, zero), read_all(numbers, place, zero)
    grads = _enter(
        grad_final,
        grad_output[0],
        grad_traces,
        fixed,
        zero,
        place,
        piece,
        LINEAR_ADJOINT,
        True,
        INTERVAL,
        SEGMENTS,
    )
    totals = _unit(zero, len(coefficients), -1)
    done = piece[3] - INTERVAL
    while done >= 0:
        first = piece[1] + done
        left = piece[2] - first
        there = remaining(place, left)
        upstream = load_all_steps(grad_output, place, first, left, zero, 0, INTERVAL)
        inputs = load_all_steps(x, place, first, left, zero, UNIFORM, INTERVAL)
        state = read_all(initial, place, zero)
        if checkpoints is not None:
            later, loaded = remaining(place, tl.minimum(first, left)) > 0, ()
            for n in tl.static_range(STATES):
                stored = checkpoints + ((first // INTERVAL - 1) * STATES + n) * neurons + place[0]
                loaded = loaded + (tl.load(stored, later, 0.0),)
            state = _where(later, loaded, state)
        saved = ()
        for i in tl.static_range(INTERVAL):
            state, kept = REPLAY(OPTIONS, inputs[i], state, fixed[0], fixed[1])
            saved = saved + (kept,)
        for i in tl.static_range(INTERVAL - 1, -1, -1):
            after = _with_traces(grads, grad_traces, place, first + i, left - i)
            grad, before, shares = ADJOINT(
                OPTIONS, inputs[i], saved[i], upstream[i], after, fixed[0], fixed[1]
            )
            grads, summed = _where(there > i, before, grads), ()
            for n in tl.static_range(len(grad_x)):
                store_step(grad_x[n], place, first + i, there > i, grad[n])
            for n in tl.static_range(len(coefficients)):
                total = totals[n]
                if grad_coefficients[n] is not None:
                    total += tl.where(there > i, shares[n], 0)
                summed = summed + (total,)
            totals = summed
        done -= INTERVAL
    _write_sums(grad_initial, place, grads, piece[0] == 0, SEGMENTS)
    _write_sums(grad_coefficients, place, totals, piece[0] <= piece[4], SEGMENTS)
