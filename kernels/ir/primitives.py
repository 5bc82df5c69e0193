"""The operations that a network has beside torch's own."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from spiking.kernels.ir.network import Network, Shape, Value, frozen

aten = torch.ops.aten
# Operations that are linear in their first argument, whatever the others are.
_LINEAR_IN_THE_FIRST = {"neg", "div", "clone", "_to_copy", "reshape", "expand", "sum", "permute"}


def product(x: Tensor, matrix: Tensor, bias: Tensor | None = None) -> Tensor:
    """`x @ matrix + bias` along the last axis of `x`."""
    return functional.linear(x, matrix.t(), bias)


def batch_norm_of_batch(
    x: Tensor, weight: Tensor | None, bias: Tensor | None, eps: float
) -> tuple[Tensor, Tensor, Tensor]:
    """Batch norm in training, with the batch's mean and its unbiased variance."""
    exact = torch.promote_types(x.dtype, torch.float32) if weight is None else weight.dtype
    mean, variance = (x.new_zeros(x.shape[1], dtype=exact) for _ in range(2))
    y = torch.batch_norm(x, weight, bias, mean, variance, True, 1.0, eps, True)
    exact = torch.promote_types(x.dtype, torch.float32)
    return y, mean.to(exact), variance.to(exact)


def batch_norm_of_steps(
    x: Tensor, weight: Tensor | None, bias: Tensor | None, eps: float
) -> tuple[Tensor, Tensor, Tensor]:
    """That for each step of `x`, with the same weight and bias or with its own."""
    steps, channels = x.shape[0], x.shape[2]
    own = [t if t is None else t.expand(steps, channels).flatten() for t in (weight, bias)]
    y, mean, variance = batch_norm_of_batch(x.transpose(0, 1).flatten(1, 2), own[0], own[1], eps)
    y = y.unflatten(1, (steps, channels)).transpose(0, 1)
    return y, mean.view(steps, channels), variance.view(steps, channels)


def broadcast_like(x: Tensor, like: Tensor) -> Tensor:
    """A copy of `x` in the shape that both broadcast to. Unlike `expand`, it holds no size."""
    return torch.broadcast_tensors(x, like)[0].clone()  # type: ignore[no-any-return]


class _WithGradientOf(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, data: Tensor, history: Tensor) -> Tensor:
        return data.clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[None, Tensor]:
        return None, grad


def with_gradient_of(data: Tensor, history: Tensor) -> Tensor:
    """What an edit under `no_grad` leaves: new values, whose gradient goes where the old did."""
    if not history.requires_grad:
        return data.detach()
    return _WithGradientOf.apply(data.detach(), history)  # type: ignore[no-untyped-call,no-any-return]


def restrided(x: Tensor, strides: Sequence[int]) -> Tensor:
    """The same values, laid out in memory with these strides."""
    if x.stride() == tuple(strides):
        return x
    return x.new_empty_strided(x.shape, strides).copy_(x)


class View(NamedTuple):
    """One step from a tensor to a view of it."""

    op: Any
    args: tuple[Any, ...]
    result: int | None = None  # Which one, if the operation gives several.

    def of(self, x: Tensor) -> Tensor:
        op = aten.view.default if self.op is aten.reshape.default else self.op
        view: Tensor = op(x, *self.args) if self.result is None else self._part(x)
        return view

    def _part(self, x: Tensor) -> Tensor:
        # Autograd forbids writing to one of several views, so take it again by itself.
        part = self.op(x.detach(), *self.args)[self.result]
        return x.as_strided(part.shape, part.stride(), part.storage_offset())


@dataclass(frozen=True)
class Overwrite:
    """A copy of a tensor in which a view has been given new values."""

    strides: tuple[int, ...]
    views: tuple[View, ...] = field(compare=False)
    key: Any

    @staticmethod
    def through(strides: Sequence[int], views: Sequence[View]) -> "Overwrite":
        return Overwrite(tuple(strides), tuple(views), frozen([tuple(each) for each in views]))

    def __call__(self, base: Tensor, values: Tensor) -> Tensor:
        part = whole = base.new_empty_strided(base.shape, self.strides).copy_(base)
        for view in self.views:
            part = view.of(part)
        part.copy_(values)
        return whole


class Blank(NamedTuple):
    """The type and layout of a tensor whose values do not matter."""

    shape: Shape
    strides: tuple[int, ...]
    dtype: torch.dtype
    device: torch.device

    def new(self) -> Tensor:
        return torch.empty_strided(self.shape, self.strides, dtype=self.dtype, device=self.device)


@dataclass(frozen=True)
class Draw:
    """A random operation. Which element gets which number depends on the layout, so that is kept.

    With a `blank`, the operation fills such a tensor, or imitates it. With `strides`, its first
    argument is laid out so.
    """

    op: Any
    blank: Blank | None = None
    strides: tuple[int, ...] | None = None
    draws = True

    @property
    def __name__(self) -> str:
        return str(self.op.overloadpacket.__name__).removesuffix("_")

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if self.blank is not None:
            return self.op(self.blank.new(), *args, **kwargs)
        if self.strides is not None:
            return self.op(restrided(args[0], self.strides), *args[1:], **kwargs)
        return self.op(*args, **kwargs)


@dataclass(frozen=True)
class Constant:
    """A tensor that the code made from Python's numbers."""

    tensor: Tensor = field(compare=False)
    key: Any

    @staticmethod
    def of(tensor: Tensor) -> "Constant":
        own = tensor.detach().clone(memory_format=torch.contiguous_format)
        content = own.cpu().reshape(-1).view(torch.uint8).numpy().tobytes()
        return Constant(own, (own.shape, own.dtype, own.device, content))

    def __call__(self) -> Tensor:
        return self.tensor.clone()


class CustomGradient:
    """A `torch.autograd.Function`, as two networks.

    `forward` returns the function's results, and then the tensors that it saves. `backward` takes
    the results' gradients and those tensors, and returns the gradients of the inputs in `targets`.
    """

    def __init__(
        self, name: str, forward: Network, backward: Network, count: int, targets: Sequence[int]
    ) -> None:
        self.__name__, self.forward, self.backward = name, forward, backward
        self.count, self.targets = count, tuple(targets)  # It has `count` results.
        self.draws = forward.draws
        self._key = forward.signature, backward.signature, self.targets
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, CustomGradient) and self._key == other._key

    def __call__(self, *inputs: Tensor) -> tuple[Tensor, ...]:
        return _Custom.apply(self, *inputs)  # type: ignore[no-untyped-call,no-any-return]

    @cached_property
    def is_linear(self) -> bool:
        """Whether one backward pass on a sum of gradients equals the sum of one on each."""
        gradients = set(self.backward.inputs[: self.count])
        for call in self.backward.calls:
            marked = [type(each) is Value and each in gradients for each in call.args]
            if gradients.isdisjoint(call.operands):
                continue
            if call.name in ("add", "sub"):
                linear = all(marked[:2])
            elif call.name == "mul":
                linear = sum(marked) == 1
            elif call.name in ("where", "masked_fill"):
                sides = call.args[1:] if call.name == "where" else call.args[::2]
                linear = all(_is_zero(side) or side in gradients for side in sides)
            else:
                scales = call.name in _LINEAR_IN_THE_FIRST or call.name.endswith("_backward")
                linear = scales and marked[0] and not any(marked[1:])
            if not linear:
                return False
            gradients.update(call.results)
        return all(each in gradients or each.fill == 0 for each in self.backward.outputs)

    def details(self) -> list[str]:
        halves = {"forward": self.forward, "backward": self.backward}
        return [f"{name}: {line}" for name, half in halves.items() for line in half.lines()]


def _is_zero(argument: Any) -> bool:
    return bool((argument.fill if type(argument) is Value else argument) == 0)


class _Custom(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, function: CustomGradient, *inputs: Tensor) -> tuple[Tensor, ...]:
        found = function.forward(*inputs)
        ctx.function = function
        ctx.save_for_backward(*found[function.count :])
        return found[: function.count]

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        function = ctx.function
        found = function.backward(*grads, *ctx.saved_tensors)
        by_input = dict(zip(function.targets, found, strict=True))
        return None, *map(by_input.get, range(len(function.forward.inputs)))
