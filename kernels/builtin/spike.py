"""The spike, whose derivative is a surrogate slope, and the five slopes that are built in."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

Number = Tensor | float


def sigmoid(x: Tensor, sharpness: Number) -> Tensor:
    """The slope of sigmoid(sharpness x)."""
    tail = torch.exp(-(x * sharpness).abs())  # The slope is even, and this cannot overflow.
    return tail * sharpness / (1 + tail).square()


def atan(x: Tensor, sharpness: Number) -> Tensor:
    """The slope of a scaled arctangent."""
    return (1 + (x * (sharpness * (math.pi / 2))).square()).reciprocal() * (sharpness * 0.5)


def fast_sigmoid(x: Tensor, sharpness: Number) -> Tensor:
    """The slope of x / (1 + sharpness |x|)."""
    return (1 + x.abs() * sharpness).square().reciprocal()


def triangle(x: Tensor, sharpness: Number) -> Tensor:
    """A triangle of area 1."""
    return (1 - x.abs() * sharpness).clamp(min=0) * sharpness


def gaussian(x: Tensor, sharpness: Number) -> Tensor:
    """The normal density with a standard deviation of 1 / sharpness."""
    return torch.exp(-(x * (sharpness * math.sqrt(0.5))).square()) * (
        sharpness * (1 / math.sqrt(2 * math.pi))
    )


class _Spike(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(excess: Tensor, slope: Any, strict: bool) -> Tensor:
        return (excess > 0 if strict else excess >= 0).to(excess.dtype)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Any, bool], output: Tensor) -> None:
        excess, ctx.slope, _ = inputs
        ctx.save_for_backward(excess)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        return grad * ctx.slope(ctx.saved_tensors[0]), None, None


class _SpikeWithTangent(_Spike):
    """Also for forward mode. torch.compile cannot trace a function that has a `jvp`."""

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Any, bool], output: Tensor) -> None:
        _Spike.setup_context(ctx, inputs, output)
        ctx.save_for_forward(inputs[0])

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: None) -> Tensor:
        return _Spike.backward(ctx, tangent)[0]


def spike(excess: Tensor, slope: Callable[[Tensor], Tensor], strict: bool = False) -> Tensor:
    """1 where `excess` is at least 0, or if `strict` above it."""
    function = _Spike if torch.compiler.is_compiling() else _SpikeWithTangent
    spikes: Tensor = function.apply(excess, slope, strict)  # type: ignore[no-untyped-call]
    return spikes
