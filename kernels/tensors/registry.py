"""Registers the fused operations with torch, as `torch.ops.spiking.*`."""

from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import torch
from torch import Tensor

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


def compose(schema: str, run: Callable[..., Any]) -> Any:
    """An op that is made of others, and so needs neither a derivative nor a fake of its own."""
    name = _library.define(schema)
    _library.impl(name, run, "CompositeImplicitAutograd")
    return getattr(torch.ops.spiking, name).default


def below_autograd(op: Any, *arguments: Any) -> Any:
    with _below_autograd():
        return op(*arguments)


def differentiate(op: Any, save: Callable[..., None], backward: Callable[..., Any]) -> None:
    """Gives an op its autograd function, which calls `save(ctx, inputs, outputs)`."""

    def forward(ctx: Any, *inputs: Any) -> Any:
        outputs = below_autograd(op, *inputs)
        save(ctx, inputs, outputs)
        return outputs

    methods = {"forward": staticmethod(forward), "backward": staticmethod(backward)}
    function: Any = type(op.name().split("::")[1], (torch.autograd.Function,), methods)
    _library.impl(op, function.apply, "Autograd")


class _FirstDerivative(torch.autograd.Function):
    """Ties gradients to what they came from, so that differentiating them fails and is not 0."""

    @staticmethod
    def forward(ctx: Any, grads: list[Any], *sources: Any) -> tuple[Any, ...]:
        return tuple(grads)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> NoReturn:
        raise RuntimeError('The fused kernels have no second derivative: use backend="reference".')


def without_derivative(grads: Sequence[Any], *sources: Any) -> Sequence[Any]:
    if torch.is_grad_enabled():
        grads = _FirstDerivative.apply(list(grads), *sources)  # type: ignore[no-untyped-call]
    return grads


def spread(grads: Sequence[Tensor], wanted: Sequence[bool]) -> tuple[Tensor | None, ...]:
    """One entry per input, from the gradients of those that are wanted."""
    remaining = iter(grads)
    return tuple([next(remaining) if needed else None for needed in wanted])
