"""A linear layer over time, on `[T, samples, inputs]`, whose weights each have a delay."""

from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from spiking.kernels import backends, connections
from spiking.kernels.backends import cpu
from spiking.kernels.connections.calls import SpreadDelays, WholeDelays
from spiking.kernels.connections.correlation import correlate
from spiking.kernels.connections.window import Window
from spiking.kernels.tensors import registry
from spiking.kernels.tensors.plain import is_batched, is_plain, is_recording, is_watched

_LEAST_SHARE = 1e-20  # Further out lie denormal numbers, which would slow every product.
_DENSEST = 0.4  # With more of its input not zero, a dense convolution is faster.


def rounded(delays: Tensor, longest: int, dtype: torch.dtype = torch.long) -> Tensor:
    return delays.detach().nan_to_num().round().clamp(0, longest).to(dtype)


def shares(delays: Tensor, longest: int, width: float) -> Tensor:
    """`[longest + 1, *delays.shape]`: how much arrives after each whole number of steps.

    That is a Gaussian which sums to 1, or with a `width` of 0 all at the rounded delay.
    """
    lags = torch.arange(longest + 1, device=delays.device).view(-1, *[1] * delays.dim())
    if not width:
        return (rounded(delays, longest) == lags).to(delays.dtype)
    # With the gradient at the nearest allowed delay, so that one beyond the range can return.
    centres = delays.detach().clamp(0, longest) + (delays - delays.detach())
    gaussians = ((lags - centres).square() * (-0.5 / width**2)).softmax(0)
    return functional.threshold(gaussians, _LEAST_SHARE, 0.0)


def linear(
    x: Tensor, weight: Tensor, delays: Tensor, longest: int, width: float, backend: str, tail: bool
) -> Tensor:
    """`[T + longest, samples, outputs]`: the last rows have what arrives after the last step.

    They may be left out unless the `tail` is wanted.
    """
    learns = torch.is_grad_enabled() and (x.requires_grad or weight.requires_grad)
    if _has_kernels(x, weight, delays, backend):
        if not width and not learns:
            return _whole(x, weight, delays, longest, len(x) + longest * tail)
        if width and (nonzeros := int(x.count_nonzero())) <= _DENSEST * x.numel():
            return _Spread.apply(x, weight, delays, longest, nonzeros, width)  # type: ignore[no-any-return,no-untyped-call]
    return _convolved(x, weight, delays, longest, width, backend)


def _has_kernels(x: Tensor, weight: Tensor, delays: Tensor, backend: str) -> bool:
    if torch.compiler.is_compiling() or is_watched() or is_recording():
        return False
    usual = x.dtype in (torch.float32, torch.float64) and not torch.is_autocast_enabled("cpu")
    if not (
        usual and all(t.is_cpu and t.dtype == x.dtype and is_plain(t) for t in (x, weight, delays))
    ):
        return False
    chosen = backends.resolve(backend, "connections", x.device, x.dtype)
    # Silence would hide a weight that is not finite.
    return chosen == "cpu" and delays.shape == weight.shape and bool(weight.sum().isfinite())


def _convolved(
    x: Tensor, weight: Tensor, delays: Tensor, longest: int, width: float, backend: str
) -> Tensor:
    """Time and the samples are the rows and columns of one image, with its channels last."""
    kernel = (shares(delays, longest, width) * weight).flip(0).permute(1, 2, 0)[..., None]
    window = Window((1, 1), (longest, 0), (1, 1), 1)
    y = connections.conv2d(x[None].permute(0, 3, 1, 2), kernel, None, window, backend)
    return y.permute(0, 2, 3, 1)[0]


def _whole(x: Tensor, weight: Tensor, delays: Tensor, longest: int, rows: int) -> Tensor:
    (steps, samples, inputs), outputs = x.shape, len(weight)
    y = cpu.new_output(x, rows, samples, outputs)
    lags = rounded(delays, longest, torch.int32).T.contiguous()
    tensors = x.contiguous(), weight.T.contiguous(), lags, y
    cpu.launch(WholeDelays(samples, steps, inputs, outputs, longest, rows, *tensors), x)
    return y


class _Spread(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, weight: Tensor, delays: Tensor, *settings: Any) -> Tensor:
        ctx.settings = settings
        ctx.save_for_backward(x, weight, delays)
        y = cpu.new_output(x, len(x) + settings[0], x.shape[1], len(weight))
        _launch(False, x, weight, delays, settings, y)
        return y

    @staticmethod
    def backward(ctx: Any, grad_y: Tensor) -> Any:
        (x, weight, delays), wanted = ctx.saved_tensors, ctx.needs_input_grad[:3]
        longest, _, width = ctx.settings
        if torch.is_grad_enabled() or is_batched(grad_y) or not is_plain(grad_y):
            plainly = partial(_convolved, longest=longest, width=width, backend="reference")
            given = [x, weight, delays]
            grads = registry.gradients_of(lambda *own: [plainly(*own)], given, wanted, [grad_y])
            return *grads, None, None, None
        grad_y, (by_weight, by_delay) = grad_y.contiguous(), x.new_empty(2, *weight.T.shape)
        taps = cpu.new_output(x, longest + 1, *weight.T.shape) if wanted[0] else None
        settings = longest, int(x.count_nonzero()), width  # `.data` may have changed them.
        _launch(True, x, weight, delays, settings, grad_y, by_weight, by_delay, taps)
        grad_x = None if taps is None else correlate(grad_y, taps)
        return grad_x, by_weight.T, by_delay.T, None, None, None


def _launch(
    is_backward: bool, x: Tensor, weight: Tensor, delays: Tensor, settings: Any, *results: Any
) -> None:
    (steps, samples, inputs), (longest, nonzeros, width) = x.shape, settings
    sizes = samples, steps, inputs, len(weight), longest, nonzeros
    given = x.contiguous(), weight.T.contiguous(), delays.clamp(0, longest).T.contiguous()
    cpu.launch(SpreadDelays(int(is_backward), *sizes, float(width), *given, *results), x)
