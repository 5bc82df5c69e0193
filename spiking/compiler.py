"""`compile` and `explain`, for models that have their own Python loop over time."""

import copy
import functools
import types
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import nn

from spiking.kernels import backends
from spiking.kernels.replay.explanation import explanation
from spiking.kernels.replay.runner import Runner
from spiking.kernels.tensors.plain import is_recording

Model = TypeVar("Model", bound=Callable[..., Any])


def compile(model: Model, *, strict: bool = False, backend: str = "auto") -> Model:
    """Runs a model's Python loops over time as fused kernels, with the same results.

    The first call runs the model as it is written, and records it. Later calls replay a faster
    plan, which has been checked against that recording in outputs and gradients. A change to
    anything that the model reads, such as an attribute or a hook, leads to a new recording.

    Args:
        model: A module, or a function whose modules are arguments, globals or in its closure.
        strict: Whether to raise a `RuntimeError` for code that cannot be compiled, such as a
            branch on a tensor's value. Otherwise that code runs as it is written, after a warning.
        backend: The kernels to use: "auto", "cpu", "triton", "cupy" or "reference".

    Returns:
        A module or function that takes and returns the same, in the same shapes. A module shares
        the model's parameters, buffers and attributes, and has its `state_dict` keys.

    Example:
        >>> def integrate(x):  # x is [time, batch, neurons].
        ...     v, trace = torch.zeros_like(x[0]), []
        ...     for current in x:
        ...         v = 0.5 * v + current
        ...         trace.append(v)
        ...     return torch.stack(trace)
        >>> spiking.compile(integrate)(torch.ones(3, 1, 1)).flatten()
        tensor([1.0000, 1.5000, 1.7500])
    """
    model = _original(model)
    backends.check_name(backend)
    if not isinstance(model, nn.Module):
        return _CompiledFunction(model, strict, backend)  # type: ignore[return-value]
    kind: type = type(model)
    twin: Any = object.__new__(_compiled_class(kind))
    object.__setattr__(twin, "__dict__", vars(model))
    object.__setattr__(twin, "_runner", Runner(_forward_of(model), model, strict, backend))
    return twin  # type: ignore[no-any-return]


def explain(model: Callable[..., Any], /, *inputs: Any, **keywords: Any) -> str:
    """Says what `compile` does with each part of a model, and why it leaves any part as it is.

    Work is *fused* into one kernel for all steps, *batched* into one operation on all steps, or
    *hoisted* out of the loop because it is the same at each step. The model is called once, and
    its attributes, its buffers and the random generators are then put back as they were.

    Args:
        model: A module or a function, compiled or not.
        *inputs: The arguments of one call, in their usual shapes.
        **keywords: Its keyword arguments.

    Returns:
        A text to print, in the model's own module names and line numbers.

    Example:
        >>> print(spiking.explain(torch.nn.Linear(4, 2), torch.ones(8, 4)))
        The code has no loop over time, and runs as it is written.
    """
    backend = model._runner.backend if isinstance(model, _Compiled) else "auto"
    model = _original(model)
    function = _forward_of(model) if isinstance(model, nn.Module) else model
    return explanation(function, model, inputs, keywords, backend)


def _original(model: Any) -> Any:
    if isinstance(model, torch.jit.ScriptModule | torch.jit.ScriptFunction):
        raise TypeError("model is TorchScript, whose loops cannot be seen. Pass the Python model.")
    if isinstance(model, type) or not callable(model):
        kind = f"the class {model.__name__}" if isinstance(model, type) else type(model).__name__
        raise TypeError(f"model must be a module or a function; got {kind}")
    return model._runner.root if isinstance(model, _Compiled) else model


def _forward_of(model: nn.Module) -> Callable[..., Any]:
    return functools.partial(_call_forward, model)


def _call_forward(model: nn.Module, /, *args: Any, **kwargs: Any) -> Any:
    return model.forward(*args, **kwargs)


class _Compiled:
    """A copy or a pickle holds the model alone, and is compiled afresh."""

    __slots__ = ()
    _runner: Runner

    def __reduce_ex__(self, _: Any) -> Any:
        return _restored, (self._runner.root, self._runner.strict, self._runner.backend)

    def __deepcopy__(self, memo: dict[int, Any]) -> Any:
        runner = self._runner
        return _restored(copy.deepcopy(runner.root, memo), runner.strict, runner.backend)


def _restored(model: Any, strict: bool, backend: str) -> Any:
    """Pickles name this function."""
    return compile(model, strict=strict, backend=backend)


class _CompiledFunction(_Compiled):
    def __init__(self, function: Callable[..., Any], strict: bool, backend: str) -> None:
        functools.update_wrapper(self, function, updated=())
        self._runner = Runner(function, function, strict, backend)

    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        return (self.__wrapped__ if is_recording() else self._runner)(*args, **kwargs)  # type: ignore[attr-defined]

    def __get__(self, owner: Any, _: Any = None) -> Any:
        """So that it can decorate a method."""
        return self if owner is None else types.MethodType(self, owner)


def _forward(twin: Any) -> Any:
    runner = getattr(twin, "_runner", None)  # A replica of DataParallel has none.
    if runner is None or is_recording():
        return vars(twin).get("forward") or super(_Compiled, twin).forward
    return runner


def _set_forward(twin: Any, forward: Any) -> None:
    vars(twin)["forward"] = forward


@functools.cache
def _compiled_class(kind: type) -> type:
    """A subclass, so that the model's other methods call the compiled `forward`."""
    own = {"__slots__": ("_runner",), "forward": property(_forward, _set_forward)}
    return type(kind)(kind.__name__, (_Compiled, kind), own | {"__module__": __name__})
