"""Lets state carry from one call of a layer to the next."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from torch import Tensor, nn
from torch.compiler import is_dynamo_compiling

from spiking.kernels.tensors import private
from spiking.kernels.tensors.shapes import step_shape

Inputs = Tensor | tuple[Tensor, ...]


def backward_pass() -> int:
    """The number of the one that is running, or -1. A call during one is a checkpoint's repeat."""
    return -1 if is_dynamo_compiling() else int(private.graph_task())


def has_hooks(layer: nn.Module) -> bool:
    """Whether calling it does more than its class's `forward`."""
    hooks = layer._forward_hooks, layer._forward_pre_hooks, layer._backward_hooks
    replaced = "forward" in layer.__dict__ or layer._compiled_call_impl is not None
    return any(len(each) > 0 for each in (*hooks, layer._backward_pre_hooks)) or replaced


def _has_setter(attribute: Any) -> bool:
    return hasattr(attribute, "__set__") and getattr(attribute, "fset", True) is not None


class _Memory:
    def __init__(self) -> None:
        self.state: Sequence[Tensor] = ()
        self.step: tuple[int, ...] = ()
        self.continued, self.opened_in = False, backward_pass()


class StatefulLayer(nn.Module):
    """A layer that starts each call from rest, except inside `stateful`."""

    batch_first: bool
    _memory: _Memory | None = None
    _continued = False  # Whether its last call was inside a block, and did not start from rest.
    # On a layer that was converted from a peer: its way of calling, and the attributes it adds.
    _habits: Any = None

    def _advance(self, x: Any, state: Sequence[Tensor], carries: bool) -> tuple[Tensor, Any]:
        """The output and, if it `carries`, the new state. At rest, the state is empty."""
        raise NotImplementedError

    def forward(self, x: Tensor, *more: Tensor) -> Any:
        memory = self._memory
        if memory is not None or self._continued:
            self._refuse_to_repeat(-1 if memory is None else memory.opened_in)
        if self._habits is not None:
            return self._habits.call(self, x)
        return self._call((x, *more) if more else x)

    def _call(self, x: Inputs) -> Tensor:
        memory = self._memory
        if memory is None:
            return self._advance(x, (), False)[0]
        step = step_shape(x[0] if isinstance(x, tuple) else x, 1 if self.batch_first else 0)
        if memory.state and step != memory.step:
            raise ValueError(
                f"{type(self).__name__} carries state for time steps of shape {memory.step}, but"
                f" got {step}: start a new `stateful` block for a new batch"
            )
        memory.continued = len(memory.state) > 0
        y, memory.state = self._advance(x, memory.state, True)
        memory.step = step
        return y

    def _refuse_to_repeat(self, opened_in: int) -> None:
        if backward_pass() not in (opened_in, -1):
            raise RuntimeError(
                f"Checkpointing repeats a call of {type(self).__name__}, whose state has moved on"
                " inside `stateful`. Open the block inside the checkpointed function, pass the"
                " state yourself with `unroll`, or leave this layer out of the checkpoint."
            )
        if self._continued:
            self._continued = False

    def __getattr__(self, name: str) -> Any:
        if self._habits is not None and name in self._habits.names:
            return self._habits.get(self, name)
        return super().__getattr__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        if self._habits is not None and name in self._habits.names:
            self._habits.set(self, name, value)
        elif isinstance(value, nn.Parameter) and _has_setter(getattr(type(self), name, None)):
            object.__setattr__(self, name, value)  # torch would register it, past the setter.
        else:
            super().__setattr__(name, value)

    def __getstate__(self) -> dict[str, Any]:
        # A copy is outside the block that would have cleared its state.
        state = super().__getstate__()  # type: ignore[no-untyped-call]
        return {n: value for n, value in state.items() if n not in ("_memory", "_continued")}


class CarriedState:
    """What `stateful` yields."""

    def __init__(self, layers: list[StatefulLayer]) -> None:
        self._layers = layers

    def detach(self) -> None:
        """Keeps the state but cuts its gradient, for truncated backpropagation through time."""
        for layer in self._layers:
            if layer._memory is not None:
                layer._memory.state = [each.detach() for each in layer._memory.state]


@contextmanager
def stateful(model: nn.Module) -> Iterator[CarriedState]:
    """Inside the block, each layer of `model` goes on from where its last call ended.

    The state is gone after the block. A nested block continues the outer one.

    Args:
        model: Any module that has our layers in it.

    Yields:
        An object whose `detach()` keeps the state but cuts its gradient, for truncated
        backpropagation through time.

    Example:
        >>> neurons = spiking.IF()
        >>> with spiking.stateful(neurons):
        ...     [neurons(torch.tensor([0.5])).item() for _ in range(4)]
        [0.0, 1.0, 0.0, 1.0]
    """
    layers = [module for module in model.modules() if isinstance(module, StatefulLayer)]
    started = [layer for layer in layers if layer._memory is None]
    memories = [_Memory() for _ in started]
    for layer, memory in zip(started, memories, strict=True):
        layer._memory, layer._continued = memory, False
    try:
        yield CarriedState(layers)
    finally:
        for layer, memory in zip(started, memories, strict=True):
            layer._memory, layer._continued = None, memory.continued
