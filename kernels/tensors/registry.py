"""Registers the fused operations with torch, as `torch.ops.spiking.*`."""

from collections.abc import Callable, Sequence
from itertools import compress
from typing import Any, NoReturn

import torch
from torch import Tensor

from spiking.kernels.tensors import private

# custom_op and register_autograd would do all this, but their checks take longer than the kernels
# do on an EEG-sized input.
_library = torch.library.Library("spiking", "DEF")


def define(schema: str, run: Callable[..., Any], fake: Callable[..., Any]) -> Any:
    """An op that `run` computes. `fake` gives empty results of the right shapes, for tracers."""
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
    """Calls an op without recording it for the backward pass."""
    with private.below_autograd():
        return op(*arguments)


def differentiate(op: Any, apply: Callable[..., Any]) -> None:
    """Gives an op its autograd function."""
    _library.impl(op, apply, "Autograd")


class _FirstDerivative(torch.autograd.Function):
    """Ties gradients to what they came from, so that differentiating them fails and is not 0."""

    @staticmethod
    def forward(ctx: Any, grads: list[Any], *sources: Any) -> tuple[Any, ...]:
        return tuple(grads)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> NoReturn:
        raise RuntimeError('The fused kernels have no second derivative: use backend="reference".')


def without_derivative(grads: Sequence[Any], *sources: Any) -> Sequence[Any]:
    """The gradients, which raise if anyone differentiates them by the `sources`."""
    if torch.is_grad_enabled():
        grads = _FirstDerivative.apply(list(grads), *sources)  # type: ignore[no-untyped-call]
    return grads


def gradients_of(
    function: Callable[..., Sequence[Tensor]],
    inputs: Sequence[Any],
    wanted: Sequence[bool],
    grads: Sequence[Tensor | None],
) -> list[Any]:
    """A backward pass that runs `function` again with torch, so that it has derivatives itself."""
    twice = torch.is_grad_enabled()
    with torch.enable_grad():
        # A view of each, since one input may have been computed from another.
        own = [t.view_as(t) if flag else t for t, flag in zip(inputs, wanted, strict=True)]
        pairs = [(y, g) for y, g in zip(function(*own), grads, strict=True) if g is not None]
        pairs = [pair for pair in pairs if pair[0].requires_grad]
        if not pairs:
            return [None] * len(inputs)
        (outputs, seeds), leaves = zip(*pairs, strict=True), list(compress(own, wanted))
        found = torch.autograd.grad(outputs, leaves, seeds, create_graph=twice, allow_unused=True)
    return list(spread(found, wanted))


def spread(grads: Sequence[Tensor], wanted: Sequence[bool]) -> tuple[Tensor | None, ...]:
    """One entry per input, from the gradients of those that are wanted."""
    remaining = iter(grads)
    return tuple([next(remaining) if needed else None for needed in wanted])
