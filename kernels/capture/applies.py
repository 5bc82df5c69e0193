"""Finds where each `torch.autograd.Function.apply` starts and ends, from Python's trace events.

Up to torch 2.13, `apply` is a Python function, whose frame shows all. Later it is native, and users
hold it under names of their own, so it cannot be wrapped. Then the frames that it calls show its
arguments and results, and a hook on new autograd nodes shows its end.
"""

import inspect
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from types import FrameType
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torch.autograd.function import BackwardCFunction, FunctionCtx

from spiking.kernels.ir.network import Refusal
from spiking.kernels.tensors import private

if TYPE_CHECKING:
    from spiking.kernels.capture.custom_functions import CustomFunctions

_SAVE = FunctionCtx.save_for_backward.__code__


class PythonApplies:
    """For a torch whose `apply` has a frame."""

    def __init__(self, functions: "CustomFunctions") -> None:
        self._functions = functions

    def watching(self) -> AbstractContextManager[Any]:
        return nullcontext()

    def on_call(self, frame: FrameType) -> None:
        if frame.f_code is private.APPLY:
            self._functions.enter(frame.f_locals["args"], frame.f_locals["kwargs"])
        elif frame.f_code is _SAVE:
            self._functions.save(frame.f_locals["tensors"])

    def on_event(self, frame: FrameType, event: str, argument: Any) -> None:
        if event == "return" and frame.f_code is private.APPLY:
            self._functions.leave(frame.f_locals["cls"], _as_results(argument))

    def on_view(self, source: Tensor, view: Tensor) -> None:
        """The frame's result has such views already."""


@dataclass(eq=False)
class _Running:
    caller: FrameType | None
    args: tuple[Any, ...]
    context: Any = None
    forward: FrameType | None = None
    results: tuple[Any, ...] = ()

    def is_argument(self, value: Any) -> bool:
        return isinstance(value, Tensor) and any(value is each for each in self.args)


class NativeApplies:
    """An application that makes no autograd node is left as the calls of its forward pass."""

    def __init__(self, functions: "CustomFunctions") -> None:
        self._functions = functions
        self._running: list[_Running] = []

    def watching(self) -> AbstractContextManager[Any]:
        return private.node_hook(_on_node)  # type: ignore[no-any-return]

    def on_call(self, frame: FrameType) -> None:
        last = self._running[-1] if self._running else None
        if frame.f_code is _on_node.__code__:
            if last and frame.f_locals["node"] is last.context:
                self._leave(self._running.pop())
        elif frame.f_code is _SAVE:
            if last and frame.f_locals["self"] is last.context:
                self._functions.save(frame.f_locals["tensors"])
        elif not torch.is_grad_enabled():  # torch calls `forward` and `setup_context` so.
            context, *rest = _positional(frame) or [None]
            if not issubclass(type(context), BackwardCFunction) or not context.next_functions:
                return
            if last and last.context is None and frame.f_back is last.caller:
                last.context, last.results = context, _as_results(rest[1])  # In `setup_context`.
            elif not any(context is each.context for each in self._running):
                args = tuple(rest[: len(context.needs_input_grad)])
                if _need_gradients(args) != context.needs_input_grad:
                    raise Refusal("hides an autograd function's arguments behind a decorator")
                self._enter(_Running(frame.f_back, args, context, frame), None)

    def on_event(self, frame: FrameType, event: str, argument: Any) -> None:
        last = self._running[-1] if self._running else None
        if last and frame is last.caller:  # The application has raised an error.
            self._running.pop()
            self._functions.leave(None, ())
        elif event == "return" and last and frame is last.forward:
            last.results = _as_results(argument)
        elif event == "return" and frame.f_code is private.BIND_DEFAULTS and argument:
            # A function with a `setup_context` starts here, since its `forward` has no context.
            args, kwargs = argument
            if torch.is_grad_enabled() and any(_need_gradients(args)):
                self._enter(_Running(frame.f_back, args), kwargs)

    def on_view(self, source: Tensor, view: Tensor) -> None:
        """torch returns a view in place of an argument that `forward` returns as it is."""
        last = self._running[-1] if self._running else None
        if last and last.is_argument(source):
            first = next((n for n, each in enumerate(last.results) if each is source), None)
            last.results = tuple(view if n == first else t for n, t in enumerate(last.results))

    def _enter(self, running: _Running, kwargs: Any) -> None:
        self._running.append(running)
        with torch.enable_grad():  # As it is for the caller.
            self._functions.enter(running.args, kwargs)

    def _leave(self, running: _Running) -> None:
        if any(map(running.is_argument, running.results)):
            raise Refusal("returns an autograd function's argument without its gradient")
        with torch.enable_grad():
            self._functions.leave(running.context._forward_cls, running.results)


Applies = PythonApplies if private.APPLY else NativeApplies


def _on_node(node: Any) -> None:
    """The work is done in its trace event, from where a backward pass can be followed."""


def _positional(frame: FrameType) -> list[Any]:
    code, values = frame.f_code, frame.f_locals
    found = [values.get(name) for name in code.co_varnames[: code.co_argcount]]
    if code.co_flags & inspect.CO_VARARGS and not code.co_flags & inspect.CO_GENERATOR:
        found += values[code.co_varnames[code.co_argcount + code.co_kwonlyargcount]]
    return found


def _need_gradients(args: tuple[Any, ...]) -> tuple[bool, ...]:
    with private.no_function_modes():
        return tuple(isinstance(each, Tensor) and each.requires_grad for each in args)


def _as_results(result: Any) -> tuple[Any, ...]:
    if result is None:  # A frame that raises an error returns this too.
        return ()
    return result if isinstance(result, tuple) else (result,)
