"""The synapse in Triton: csrc/iir.h's arithmetic, arranged as in csrc/cuda/iir_kernels.h.

Tensors are [SEGMENTS, BLOCK]: each row is one piece of time. `c` is (decay_m, decay_s, gain), and
`piece` is what `_cut` returns.
"""

import triton
import triton.language as tl

from spiking.kernels.gpu.triton_memory import load_steps, locate, read, store_steps, write

PREFETCH = tl.constexpr(8)


@triton.jit
def _cut(steps: tl.tensor, SEGMENTS: tl.constexpr) -> tl.tuple:
    """Each piece's number, start and stop; a whole piece's length; the last piece's number."""
    total = steps.to(tl.int64)
    segment = tl.arange(0, SEGMENTS)[:, None]
    length = (total + SEGMENTS - 1) // SEGMENTS
    start = segment * length
    return segment, start, tl.minimum(start + length, total), length, (total - 1) // length


@triton.jit
def _walk(
    c: tl.tuple,
    u: tl.tensor,
    f: tl.tensor,
    source: tl.tuple,
    target: tl.tuple,
    place: tl.tuple,
    piece: tl.tuple,
    REVERSE: tl.constexpr,
) -> tl.tuple:
    """Runs the filter or, in reverse, its adjoint over each piece, and returns the state."""
    DIRECTION: tl.constexpr = -1 if REVERSE else 1
    done = tl.zeros((), tl.int64)
    while done < piece[3]:
        first, left = (
            piece[2] - 1 - done if REVERSE else piece[1] + done,
            piece[2] - piece[1] - done,
        )
        values = load_steps(source, place, first, left, PREFETCH, DIRECTION, u.dtype)
        outputs = ()
        for i in tl.static_range(PREFETCH):
            if REVERSE:
                entering = f + values[i]
                output = u + c[2] * entering
                next_u, next_f = c[1] * output, c[0] * entering
            else:
                next_u = c[1] * u + values[i]
                next_f = c[0] * f + c[2] * next_u
                output = next_f
            live = left > i
            u, f, outputs = (
                tl.where(live, next_u, u),
                tl.where(live, next_f, f),
                outputs + (output,),
            )
        if target is not None:
            store_steps(target, place, first, left, outputs, PREFETCH, DIRECTION)
        done += PREFETCH
    return u, f


@triton.jit
def _earlier(
    values: tl.tensor, piece: tl.tuple, hop: tl.tensor, REVERSE: tl.constexpr
) -> tl.tensor:
    """The values of the piece that runs `hop` places before each, or 0."""
    other = piece[0] + hop if REVERSE else piece[0] - hop
    exists = (other >= 0) & (other <= piece[4])
    index = tl.broadcast_to(tl.where(exists, other, 0), values.shape)
    return tl.where(exists, tl.gather(values, index, 0), 0)


@triton.jit
def _enter(
    c: tl.tuple,
    u_outside: tl.tuple,
    f_outside: tl.tuple,
    source: tl.tuple,
    place: tl.tuple,
    piece: tl.tuple,
    REVERSE: tl.constexpr,
    SEGMENTS: tl.constexpr,
) -> tl.tuple:
    """The state, or in reverse its gradient, as it enters each piece."""
    leads = piece[0] == (piece[4] if REVERSE else 0)
    u = tl.where(leads, read(u_outside, place, c[0].dtype), 0)
    f = tl.where(leads, read(f_outside, place, c[0].dtype), 0)
    if SEGMENTS > 1:
        end_u, end_f = _walk(c, u, f, source, None, place, piece, REVERSE)
        # A whole piece takes (u, f) to (keep_u u, cross u + keep_f f); its adjoint, the transpose.
        keep_u, cross = tl.full(c[0].shape, 1, u.dtype), tl.zeros(c[0].shape, u.dtype)
        keep_f, done = keep_u, tl.zeros((), tl.int64)
        while done < piece[3]:
            keep_u *= c[1]
            cross = c[0] * cross + c[2] * keep_u
            keep_f *= c[0]
            done += 1
        hop = tl.full((), 1, tl.int32)
        while hop < SEGMENTS:
            far_u, far_f = (
                _earlier(end_u, piece, hop, REVERSE),
                _earlier(end_f, piece, hop, REVERSE),
            )
            end_u += keep_u * far_u + cross * far_f if REVERSE else keep_u * far_u
            end_f += keep_f * far_f if REVERSE else cross * far_u + keep_f * far_f
            keep_u, cross, keep_f = keep_u * keep_u, cross * (keep_u + keep_f), keep_f * keep_f
            hop *= 2
        u += _earlier(end_u, piece, 1, REVERSE)
        f += _earlier(end_f, piece, 1, REVERSE)
    return u, f


@triton.jit
def _write_sum(to: tl.tensor, place: tl.tuple, values: tl.tensor, counted: tl.tensor) -> None:
    """Stores the sum over the pieces that are counted."""
    write(to, place, tl.sum(tl.where(counted, values, 0), 0, keep_dims=True))


@triton.jit(do_not_specialize=["steps"])
def iir_forward(
    x: tl.tuple,
    decay_m: tl.tuple,
    decay_s: tl.tuple,
    gain: tl.tuple,
    u_initial: tl.tuple,
    f_initial: tl.tuple,
    y: tl.tuple,
    u_final: tl.tensor,
    f_final: tl.tensor,
    steps: tl.tensor,
    width: tl.tensor,
    neurons: tl.tensor,
    REAL: tl.constexpr,
    SEGMENTS: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    place, piece = (
        locate(tl.arange(0, BLOCK)[None, :], width, neurons, BLOCK),
        _cut(steps, SEGMENTS),
    )
    c = read(decay_m, place, REAL), read(decay_s, place, REAL), read(gain, place, REAL)
    u, f = _enter(c, u_initial, f_initial, x, place, piece, False, SEGMENTS)
    u, f = _walk(c, u, f, x, y, place, piece, False)
    _write_sum(u_final, place, u, piece[0] == piece[4])
    _write_sum(f_final, place, f, piece[0] == piece[4])


@triton.jit(do_not_specialize=["steps"])
def iir_backward(
    x: tl.tuple,
    decay_m: tl.tuple,
    decay_s: tl.tuple,
    gain: tl.tuple,
    u_initial: tl.tuple,
    f_initial: tl.tuple,
    grad_y: tl.tuple,
    grad_u_final: tl.tuple,
    grad_f_final: tl.tuple,
    grad_x: tl.tuple,
    grad_u_initial: tl.tensor,
    grad_f_initial: tl.tensor,
    grad_decay_m: tl.tensor,
    grad_decay_s: tl.tensor,
    grad_gain: tl.tensor,
    steps: tl.tensor,
    width: tl.tensor,
    neurons: tl.tensor,
    REAL: tl.constexpr,
    SEGMENTS: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    place, piece = (
        locate(tl.arange(0, BLOCK)[None, :], width, neurons, BLOCK),
        _cut(steps, SEGMENTS),
    )
    c = read(decay_m, place, REAL), read(decay_s, place, REAL), read(gain, place, REAL)
    grad_u, grad_f = _enter(c, grad_u_final, grad_f_final, grad_y, place, piece, True, SEGMENTS)
    if grad_gain is None:
        grad_u, grad_f = _walk(c, grad_u, grad_f, grad_y, grad_x, place, piece, True)
    else:
        # A float64 scan is short of registers: it loads fewer steps, and enters before it has sums.
        AHEAD: tl.constexpr = PREFETCH // 2 if REAL == tl.float64 else PREFETCH
        u, f = _enter(c, u_initial, f_initial, x, place, piece, False, SEGMENTS)
        # IirSensitivity of csrc/iir.h: u_by_m is the derivative of grad_u by decay_m, and so on.
        zero = tl.zeros([SEGMENTS, BLOCK], REAL)
        u_by_m, u_by_s, u_by_gain, f_by_m = zero, zero, zero, zero
        total_m, total_s, total_gain = zero, zero, zero
        done = tl.zeros((), tl.int64)
        while done < piece[3]:
            first, left = piece[2] - 1 - done, piece[2] - piece[1] - done
            upstream = load_steps(grad_y, place, first, left, AHEAD, -1, REAL)
            inputs = load_steps(x, place, first, left, AHEAD, -1, REAL)
            outputs = ()
            for i in tl.static_range(AHEAD):
                live, value, entering = left > i, inputs[i], grad_f + upstream[i]
                output = grad_u + c[2] * entering
                outputs = outputs + (output,)
                x_by_m, x_by_gain = u_by_m + c[2] * f_by_m, u_by_gain + entering
                total_m += x_by_m * value  # Past a piece's end, the value is 0.
                total_s += u_by_s * value
                total_gain += x_by_gain * value
                grad_u = tl.where(live, c[1] * output, grad_u)
                grad_f = tl.where(live, c[0] * entering, grad_f)
                f_by_m = tl.where(live, entering + c[0] * f_by_m, f_by_m)
                u_by_m = tl.where(live, c[1] * x_by_m, u_by_m)
                u_by_s = tl.where(live, output + c[1] * u_by_s, u_by_s)
                u_by_gain = tl.where(live, c[1] * x_by_gain, u_by_gain)
            store_steps(grad_x, place, first, left, outputs, AHEAD, -1)
            done += AHEAD
        used = piece[0] <= piece[4]
        _write_sum(grad_decay_m, place, total_m + u_by_m * u + f_by_m * f, used)
        _write_sum(grad_decay_s, place, total_s + u_by_s * u, used)
        _write_sum(grad_gain, place, total_gain + u_by_gain * u, used)
    _write_sum(grad_u_initial, place, grad_u, piece[0] == 0)
    _write_sum(grad_f_initial, place, grad_f, piece[0] == 0)
