"""The derivative of a pointwise operation, taken from autograd's own formula for it.

The operation runs on tensors of one element, and its node of autograd's graph is then called under
a dispatch mode. So ties, bounds and kinks get exactly the gradient that torch gives them.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from spiking.kernels.ir.network import Call, Value, name_of
from spiking.kernels.passes import rules
from spiking.kernels.passes.builder import Scalar

_VIEWS = ("view", "expand", "_unsafe_view", "sum")  # With one element, these change nothing.


class _Follower(TorchDispatchMode):
    """Knows each tensor's scalar by its storage, since autograd hands out new tensor objects."""

    def __init__(self, grad: Scalar, real: torch.dtype) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        self._builder, self._real = grad.builder, real
        self._scalars: dict[int, tuple[Scalar, Tensor]] = {}

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # Importing it would take longer than compiling does.

    def bind(self, tensor: Tensor, scalar: Scalar) -> Tensor:
        self._scalars[tensor.data_ptr()] = scalar, tensor
        return tensor

    def scalar(self, tensor: Tensor) -> Scalar:
        known = self._scalars.get(tensor.data_ptr())
        return known[0] if known else self._builder.constant(tensor.item())

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, tensors = name_of(func).removesuffix("_"), [a for a in args if isinstance(a, Tensor)]
        if name in _VIEWS or not any(each.data_ptr() in self._scalars for each in tensors):
            made = func(*args, **kwargs or {})
            return self.bind(made, self.scalar(args[0])) if name in _VIEWS else made
        operands = [self.scalar(each) if isinstance(each, Tensor) else each for each in args]
        made = func(*args, **kwargs or {})
        return self.bind(made, rules.apply(name, operands, kwargs or {}, made.dtype, self._real))


def gradients(
    call: Call,
    operands: Sequence[Any],
    wanted: Sequence[bool],
    result: Scalar,
    grad: Scalar,
    real: torch.dtype,
) -> list[tuple[int, Scalar]]:
    """The gradient of each argument that is `wanted` and has one, with its index."""
    follower, tiny = _Follower(grad, real), list(call.args)
    for index, argument in enumerate(call.args):
        if type(argument) is Value:
            tensor = torch.ones((1,) * min(1, len(argument.shape)), dtype=argument.dtype)
            tiny[index] = follower.bind(tensor.requires_grad_(wanted[index]), operands[index])
    made = call.op(*tiny, **{key: each for key, each in call.kwargs.items() if key != "device"})
    if (node := made.grad_fn) is None:
        return []
    seed = follower.bind(torch.ones_like(follower.bind(made, result)), grad)
    with torch.no_grad(), follower:
        found = node(seed)
    pairs = zip(node.next_functions, found if isinstance(found, tuple) else [found], strict=True)
    by_leaf = {id(edge[0].variable): each for edge, each in pairs if edge[0] and each is not None}
    indices = [index for index, each in enumerate(tiny) if id(each) in by_leaf]
    return [(index, follower.scalar(by_leaf[id(tiny[index])])) for index in indices]
