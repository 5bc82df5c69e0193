"""Registers the fused operations with torch, as `torch.ops.spiking.*`."""

from collections.abc import Callable, Sequence
from itertools import compress
from typing import Any, NoReturn

import torch
from torch import Tensor

from spiking.kernels.layout import sum_to_shape

# custom_op and register_autograd would do all this, but their checks take longer than the kernels
# do on an EEG-sized input.
_library = torch.library.Library("spiking", "DEF")
_below_autograd = torch._C._AutoDispatchBelowAutograd


def define(schema: str, run: Callable[..., Any], fake: Callable[..., Any]) -> Any:
    name = _library.define(schema, tags=(torch.Tag.needs_fixed_stride_order,))
    _library.impl(name, run, "CompositeExplicitAutograd")
    op = getattr(torch.ops.spiking, name).default
    torch.library.register_fake(op, fake, lib=_library)
    return op


def differentiate(op: Any, save: Callable[..., None], backward: Callable[..., Any]) -> None:
    """Gives an op its autograd function, which calls `save(ctx, inputs, outputs)`."""

    def forward(ctx: Any, *inputs: Any) -> Any:
        with _below_autograd():
            outputs = op(*inputs)
        save(ctx, inputs, outputs)
        return outputs

    methods = {"forward": staticmethod(forward), "backward": staticmethod(backward)}
    function: Any = type(op.name().split("::")[1], (torch.autograd.Function,), methods)
    _library.impl(op, function.apply, "Autograd")


class _FirstDerivative(torch.autograd.Function):
    """Ties gradients to what they came from, so that differentiating them fails and is not 0."""

    @staticmethod
    def forward(ctx: Any, grads: list[Tensor], *sources: Any) -> tuple[Tensor, ...]:
        return tuple(grads)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> NoReturn:
        raise RuntimeError('The fused kernels have no second derivative: use backend="reference".')


def split(coefficient: Tensor | float) -> tuple[Tensor | None, float]:
    """A schema has no unions, and making tensors of numbers would cost a GPU a copy per call."""
    return (coefficient, 0.0) if isinstance(coefficient, Tensor) else (None, coefficient)


def summed(
    per_neuron: Sequence[Any], inputs: Sequence[Any], wanted: Sequence[bool]
) -> list[Tensor]:
    """The gradients that are wanted, in their inputs' shapes."""
    pairs = compress(zip(per_neuron, inputs, strict=True), wanted)
    return [sum_to_shape(grad, tensor.shape) for grad, tensor in pairs]


def fake_summed(inputs: Sequence[Any], wanted: Sequence[bool]) -> list[Tensor]:
    return [tensor.new_empty(tensor.shape) for tensor in compress(inputs, wanted)]


def first_derivatives(backward_op: Any, *arguments: Any) -> Sequence[Tensor]:
    with _below_autograd():
        grads: Sequence[Tensor] = backward_op(*arguments)
    if torch.is_grad_enabled():
        grads = _FirstDerivative.apply(list(grads), *arguments)  # type: ignore[no-untyped-call]
    return grads


def spread(grads: Sequence[Tensor], wanted: Sequence[bool]) -> tuple[Tensor | None, ...]:
    """One entry per input, from the gradients of those that are wanted."""
    remaining = iter(grads)
    return tuple([next(remaining) if needed else None for needed in wanted])


def gradients(ctx: Any, backward_op: Any, *arguments: Any) -> tuple[Tensor | None, ...]:
    """One entry per input of the forward op, from a backward op that gives x's and those wanted."""
    return spread(first_derivatives(backward_op, *arguments), (True, *ctx.needs_input_grad[1:]))
