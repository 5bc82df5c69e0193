"""Registers the fused operations with torch, as `torch.ops.spiking.*`."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import Any, NoReturn

import torch
from torch import Tensor

from spiking.kernels.layout import sum_to_shape

# custom_op and register_autograd would do all this, but their checks take longer than the kernels
# do on an EEG-sized input.
_library = torch.library.Library("spiking", "DEF")
below_autograd = torch._C._AutoDispatchBelowAutograd


def _refuse_second_derivative(ctx: Any, *grads: Tensor) -> NoReturn:
    raise RuntimeError('The fused kernels have no second derivative: use backend="reference".')


def define(
    schema: str,
    run: Callable[..., Any],
    fake: Callable[..., Any],
    save: Callable[..., None] | None = None,
    differentiate: Callable[..., Any] = _refuse_second_derivative,
) -> Any:
    """Defines an op, whose autograd function calls `save(ctx, inputs, outputs)`."""
    name = _library.define(schema, tags=(torch.Tag.needs_fixed_stride_order,))
    op = getattr(torch.ops.spiking, name).default

    def forward(ctx: Any, *inputs: Any) -> Any:
        with below_autograd():
            outputs = op(*inputs)
        if save:
            save(ctx, inputs, outputs)
        return outputs

    methods = {"forward": staticmethod(forward), "backward": staticmethod(differentiate)}
    function: Any = type(name, (torch.autograd.Function,), methods)
    _library.impl(name, function.apply, "Autograd")
    _library.impl(name, run, "CompositeExplicitAutograd")
    torch.library.register_fake(op, fake, lib=_library)
    return op


def split(coefficient: Tensor | float) -> tuple[Tensor | None, float]:
    """A schema has no unions, and making tensors of numbers would cost a GPU a copy per call."""
    return (coefficient, 0.0) if isinstance(coefficient, Tensor) else (None, coefficient)


def summed(
    per_neuron: Sequence[Any], inputs: Sequence[Any], wanted: Sequence[bool], like: Tensor
) -> list[Tensor]:
    """Gradients in their inputs' shapes. An op cannot return None, so unwanted ones are empty."""
    return [
        sum_to_shape(grad, tensor.shape) if needed else like.new_empty(0)
        for grad, tensor, needed in zip(per_neuron, inputs, wanted, strict=True)
    ]


def fake_summed(inputs: Sequence[Any], wanted: Sequence[bool], like: Tensor) -> list[Tensor]:
    return [
        tensor.new_empty(tensor.shape) if needed else like.new_empty(0)
        for tensor, needed in zip(inputs, wanted, strict=True)
    ]


def gradients(ctx: Any, backward_op: Any, *arguments: Any) -> tuple[Tensor | None, ...]:
    """Runs a backward op. Gives one entry per input of the forward op, whose tensors come first."""
    with nullcontext() if torch.is_grad_enabled() else below_autograd():
        results = backward_op(*arguments)
    return tuple(results[i] if needed else None for i, needed in enumerate(ctx.needs_input_grad))
