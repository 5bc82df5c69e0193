"""Plain PyTorch loops. They are the specification that every fused back end is tested against."""

import math
from typing import Any

import torch
from torch import Tensor

from spiking.kernels.layout import state_dtype, step_shape
from spiking.kernels.options import LifOptions

_LOW_BITS = 2**32 - 1


def surrogate_slope(excess: Tensor, kind: str, sharpness: float) -> Tensor:
    z = sharpness * excess
    if kind == "sigmoid":
        return sharpness * torch.sigmoid(z) * torch.sigmoid(-z)
    if kind == "atan":
        return sharpness / 2 / (1 + (math.pi / 2 * z) ** 2)
    if kind == "fast_sigmoid":
        return (1 + z.abs()) ** -2
    if kind == "triangle":
        return sharpness * (1 - z.abs()).clamp(min=0)
    return sharpness / math.sqrt(2 * math.pi) * torch.exp(-(z**2) / 2)


class _Spike(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(excess: Tensor, kind: str, sharpness: float, strict: bool) -> Tensor:
        return (excess > 0 if strict else excess >= 0).to(excess.dtype)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, str, float, bool], output: Tensor) -> None:
        excess, ctx.kind, ctx.sharpness, _ = inputs
        ctx.save_for_backward(excess)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None, None]:
        slope = surrogate_slope(ctx.saved_tensors[0], ctx.kind, ctx.sharpness)
        return grad * slope, None, None, None


def spike(excess: Tensor, kind: str, sharpness: float, strict: bool = False) -> Tensor:
    """1 where `excess` is at least 0, or if `strict` above it. Its derivative is the surrogate."""
    spikes: Tensor = _Spike.apply(excess, kind, sharpness, strict)  # type: ignore[no-untyped-call]
    return spikes


def lif(
    x: Tensor,
    v_initial: Tensor | None,
    leak: Tensor | float,
    threshold: Tensor | float,
    options: LifOptions,
) -> tuple[Tensor, Tensor, Tensor | None]:
    """Returns the spikes, the last membrane and, if it is kept, the membrane after every step."""
    rest, time_dim = options.rest, options.time_dim
    filters = options.leak_kind == "reset_filter"
    currents = x.to(state_dtype(x))
    v = currents.new_full((), options.start) if v_initial is None else v_initial
    v = v.expand(step_shape(x, time_dim))
    if options.leak_kind == "tau" and not isinstance(leak, Tensor):
        leak = currents.new_full((), leak)  # A GPU would multiply by a number's reciprocal.
    spikes, trace = [], []
    for current in currents.unbind(time_dim):
        h = current - v if filters else _charge(v, current, leak, options)
        fired = spike(h - threshold, options.surrogate, options.sharpness, strict=filters)
        spikes.append(fired)
        if options.detach_reset:
            fired = fired.detach()
        if filters:
            v = v * leak + fired * rest
        else:
            v = fired * rest + (1 - fired) * h if options.hard_reset else h - fired * threshold
        if options.keep_trace:
            trace.append(v)
    membrane = _stack(trace, currents, time_dim) if options.keep_trace else None
    return _stack(spikes, currents, time_dim).to(x.dtype), v, membrane


def _charge(v: Tensor, current: Tensor, leak: Tensor | float, options: LifOptions) -> Tensor:
    if options.leak_kind == "none":
        return v + current
    drive = current - (v - options.rest) if options.decay_input else options.rest - v
    moved = v + (drive / leak if options.leak_kind == "tau" else drive * leak)
    return moved if options.decay_input else moved + current


def dropout_seed(device: torch.device) -> Tensor:
    """Two 32-bit keys, from torch's generator for the device."""
    return torch.randint(2**32, (2,), device=device)


def dropped_draws(probability: float) -> int:
    """Each neuron draws a 24-bit number, and is dropped if that is below this one."""
    return round(probability * 2**24)


def dropout_gain(probability: float) -> float:
    return 1 / (1 - probability) if probability < 1 else 0.0


def drop(x: Tensor, seed: Tensor | None, probability: float, time_dim: int) -> Tensor:
    """Dropout with one mask for all steps. A neuron's draw is a hash of the seed and its number."""
    if seed is None:
        return x
    step = step_shape(x, time_dim)
    neurons = torch.arange(math.prod(step), device=x.device).view(step) & _LOW_BITS
    kept = _mix(_mix(neurons ^ seed[0]) ^ seed[1]) >> 8 >= dropped_draws(probability)
    return x * (kept.unsqueeze(time_dim).to(x.dtype) * dropout_gain(probability))


def _mix(bits: Tensor) -> Tensor:
    """A one-to-one hash of 32 bits, in which each input bit flips half of the output's."""
    bits = (bits ^ bits >> 16) * 0x21F0AAAD & _LOW_BITS
    bits = (bits ^ bits >> 15) * 0x735A2D97 & _LOW_BITS
    return bits ^ bits >> 15


def iir(
    x: Tensor,
    state: Tensor | None,
    decay_m: Tensor | float,
    decay_s: Tensor | float,
    gain: Tensor | float,
    time_dim: int,
) -> tuple[Tensor, Tensor]:
    """Returns the output, and the two stages' last values stacked."""
    inputs = x.to(state_dtype(x))
    u, f = (inputs.new_zeros(2, *step_shape(x, time_dim)) if state is None else state).unbind()
    outputs = []
    for value in inputs.unbind(time_dim):
        u = decay_s * u + value
        f = decay_m * f + gain * u
        outputs.append(f)
    return _stack(outputs, inputs, time_dim).to(x.dtype), torch.stack([u, f])


def _stack(steps: list[Tensor], inputs: Tensor, time_dim: int) -> Tensor:
    return torch.stack(steps, time_dim) if steps else inputs.clone()
