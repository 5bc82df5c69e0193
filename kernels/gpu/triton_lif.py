"""The LIF family in Triton: csrc/lif.h's arithmetic, arranged as in csrc/cuda/lif_kernels.h."""

import triton
import triton.language as tl

from spiking.kernels import calls
from spiking.kernels.gpu.triton_memory import load_steps, locate, read, store_steps, write
from spiking.kernels.gpu.triton_norm import normalise, read_norm

INTERVAL = tl.constexpr(calls.CHECKPOINT_INTERVAL)
NO_LEAK, RATE, RESET_FILTER = (
    tl.constexpr(calls.LEAKS.index(name)) for name in ("none", "rate", "reset_filter")
)
SIGMOID, ATAN, FAST_SIGMOID, TRIANGLE = (
    tl.constexpr(calls.SURROGATES.index(name))
    for name in ("sigmoid", "atan", "fast_sigmoid", "triangle")
)


@triton.jit
def _leaked(amount: tl.tensor, leak: tl.tensor, LEAK: tl.constexpr) -> tl.tensor:
    if LEAK == RATE:
        lost = amount * leak
    elif amount.dtype == tl.float32:
        lost = tl.div_rn(amount, leak)  # Triton's float32 `/` is approximate.
    else:
        lost = amount / leak
    return lost


@triton.jit
def _run_interval(
    v: tl.tensor,
    inputs: tl.tuple,
    rest: tl.tensor,
    leak: tl.tensor,
    threshold: tl.tensor,
    left: tl.tensor,
    LEAK: tl.constexpr,
    DECAY_INPUT: tl.constexpr,
    HARD_RESET: tl.constexpr,
) -> tl.tuple:
    """For each step: the state after it, the membrane, the spike, and what the rate multiplies."""
    after, before, spikes, drives = (), (), (), ()
    for i in tl.static_range(INTERVAL):
        h, spike, drive = v, v, v  # Past the end, nothing reads these.
        if left > i:
            if LEAK == RESET_FILTER:
                h = inputs[i] - v
                spike = (h > threshold).to(h.dtype)
                v = v * leak + spike * rest
            else:
                drive = inputs[i] - (v - rest) if DECAY_INPUT else rest - v
                if LEAK != NO_LEAK:
                    h += _leaked(drive, leak, LEAK)
                if LEAK == NO_LEAK or not DECAY_INPUT:
                    h += inputs[i]
                spike = (h >= threshold).to(h.dtype)
                v = spike * rest + (1 - spike) * h if HARD_RESET else h - spike * threshold
        after, before = after + (v,), before + (h,)
        spikes, drives = spikes + (spike,), drives + (drive,)
    return after, before, spikes, drives


@triton.jit
def _slope(excess: tl.tensor, sharpness: tl.tensor, SURROGATE: tl.constexpr) -> tl.tensor:
    z = tl.abs(excess) * sharpness
    if SURROGATE == SIGMOID:
        tail = tl.exp(-z)
        slope = sharpness * tail / ((1 + tail) * (1 + tail))
    elif SURROGATE == ATAN:
        slope = sharpness * 0.5 / (1 + z * z * tl.full((), 2.4674011002723395, z.dtype))  # pi^2 / 4
    elif SURROGATE == FAST_SIGMOID:
        slope = 1 / ((1 + z) * (1 + z))
    elif SURROGATE == TRIANGLE:
        slope = tl.where(z > 1, 0, sharpness * (1 - z))  # This way round, NaN stays NaN.
    else:
        slope = tl.exp(z * z * -0.5) * sharpness * tl.full((), 0.3989422804014327, z.dtype)
    return slope


@triton.jit(do_not_specialize=["steps"])
def lif_forward(
    x: tl.tuple,
    norm: tl.tuple,
    rest: tl.tuple,
    leak: tl.tuple,
    threshold: tl.tuple,
    v_initial: tl.tuple,
    spikes: tl.tuple,
    trace: tl.tuple,
    v_final: tl.tensor,
    checkpoints: tl.tensor,
    steps: tl.tensor,
    width: tl.tensor,
    neurons: tl.tensor,
    LEAK: tl.constexpr,
    DECAY_INPUT: tl.constexpr,
    HARD_RESET: tl.constexpr,
    REAL: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    place = locate(tl.arange(0, BLOCK), width, neurons, BLOCK)
    rests, leaks = read(rest, place, REAL), read(leak, place, REAL)
    thresholds, v = read(threshold, place, REAL), read(v_initial, place, REAL)
    if norm[0] is not None:
        normalised = read_norm(norm, place, REAL)
    first = tl.zeros((), tl.int64)
    while first < steps:
        if first > 0:
            write(checkpoints + (first // INTERVAL - 1) * neurons, place, v)
        left = steps - first
        inputs = load_steps(x, place, first, left, INTERVAL, 1, REAL)
        if norm[0] is not None:
            inputs = normalise(inputs, normalised, INTERVAL)
        run = _run_interval(
            v, inputs, rests, leaks, thresholds, left, LEAK, DECAY_INPUT, HARD_RESET
        )
        store_steps(spikes, place, first, left, run[2], INTERVAL, 1)
        if trace[0] is not None:
            store_steps(trace, place, first, left, run[0], INTERVAL, 1)
        v = run[0][INTERVAL - 1]
        first += INTERVAL
    write(v_final, place, v)


@triton.jit(do_not_specialize=["steps"])
def lif_backward(
    x: tl.tuple,
    norm: tl.tuple,
    rest: tl.tuple,
    sharpness: tl.tuple,
    leak: tl.tuple,
    threshold: tl.tuple,
    v_initial: tl.tuple,
    checkpoints: tl.tensor,
    grad_spikes: tl.tuple,
    grad_trace: tl.tuple,
    grad_v_final: tl.tuple,
    grad_x: tl.tuple,
    grad_v_initial: tl.tensor,
    grad_rate: tl.tensor,
    grad_threshold: tl.tensor,
    grad_shift: tl.tensor,
    grad_scale: tl.tensor,
    steps: tl.tensor,
    width: tl.tensor,
    neurons: tl.tensor,
    LEAK: tl.constexpr,
    DECAY_INPUT: tl.constexpr,
    HARD_RESET: tl.constexpr,
    DETACH_RESET: tl.constexpr,
    SURROGATE: tl.constexpr,
    REAL: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    place = locate(tl.arange(0, BLOCK), width, neurons, BLOCK)
    rests, leaks = read(rest, place, REAL), read(leak, place, REAL)
    thresholds, sharp = read(threshold, place, REAL), read(sharpness, place, REAL)
    grad_v = read(grad_v_final, place, REAL)
    rate_total, threshold_total = tl.zeros([BLOCK], REAL), tl.zeros([BLOCK], REAL)
    shift_total, scale_total = tl.zeros([BLOCK], REAL), tl.zeros([BLOCK], REAL)
    if norm[0] is not None:
        normalised = read_norm(norm, place, REAL)
    first = (steps.to(tl.int64) - 1) // INTERVAL * INTERVAL
    while first >= 0:
        if first > 0:
            v = tl.load(checkpoints + (first // INTERVAL - 1) * neurons + place[0], place[3], 0.0)
        else:
            v = read(v_initial, place, REAL)
        left = steps - first
        inputs = load_steps(x, place, first, left, INTERVAL, 1, REAL)
        upstream = load_steps(grad_spikes, place, first, left, INTERVAL, 1, REAL)
        if grad_trace[0] is not None:
            from_trace = load_steps(grad_trace, place, first, left, INTERVAL, 1, REAL)
        currents = inputs
        if norm[0] is not None:
            currents = normalise(inputs, normalised, INTERVAL)
        run = _run_interval(
            v, currents, rests, leaks, thresholds, left, LEAK, DECAY_INPUT, HARD_RESET
        )

        grad_inputs = ()
        for i in tl.static_range(INTERVAL - 1, -1, -1):
            grad_input = grad_v
            if left > i:
                h, grad_spike = run[1][i], upstream[i]
                if grad_trace[0] is not None:
                    grad_v += from_trace[i]
                slope = _slope(h - thresholds, sharp, SURROGATE)
                if LEAK == RESET_FILTER:
                    if not DETACH_RESET:
                        grad_spike += grad_v * rests
                    grad_input = grad_spike * slope
                    if grad_rate is not None:
                        rate_total += grad_v * run[3][i]
                        threshold_total -= grad_input
                    grad_v = grad_v * leaks - grad_input
                else:
                    spike = (h >= thresholds).to(REAL)
                    if not DETACH_RESET:
                        grad_spike += grad_v * (rests - h if HARD_RESET else -thresholds)
                    grad_excess = grad_spike * slope
                    grad_h = grad_excess + (grad_v * (1 - spike) if HARD_RESET else grad_v)
                    if grad_rate is not None:
                        rate_total += grad_h * run[3][i]
                        threshold_total -= (
                            grad_excess if HARD_RESET else grad_excess + grad_v * spike
                        )
                    grad_v, grad_input = grad_h, grad_h
                    if LEAK != NO_LEAK:
                        lost = _leaked(grad_h, leaks, LEAK)
                        grad_v = grad_h - lost
                        grad_input = lost if DECAY_INPUT else grad_h
                if norm[0] is not None:
                    shift_total += grad_input
                    scale_total += grad_input * (inputs[i] - normalised[2])
                    grad_input *= normalised[0]
            grad_inputs = (grad_input,) + grad_inputs
        store_steps(grad_x, place, first, left, grad_inputs, INTERVAL, 1)
        first -= INTERVAL
    write(grad_v_initial, place, grad_v)
    write(grad_rate, place, rate_total)
    write(grad_threshold, place, threshold_total)
    if norm[0] is not None:
        write(grad_shift, place, shift_total * normalised[3])
        write(grad_scale, place, scale_total * normalised[3])
