"""Sums up which operations a call makes, at a fraction of a tape's cost."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from spiking.kernels.ir.primitives import aten
from spiking.kernels.tensors import private
from spiking.kernels.tensors.plain import this_thread

_COMPOSITE = private.COMPOSITE
_composites: dict[Any, bool] = {}


@contextmanager
def recording() -> Iterator[None]:
    """Inside, all work reaches the dispatcher as torch's own operations, the same in each call."""
    before = this_thread.recording, torch.is_autocast_cache_enabled()
    this_thread.recording = True
    torch.set_autocast_cache_enabled(False)  # A cached cast would be a tensor from nowhere.
    torch.clear_autocast_cache()
    try:
        with torch.jit.optimized_execution(False):  # type: ignore[attr-defined]
            yield
    finally:
        this_thread.recording = before[0]
        torch.set_autocast_cache_enabled(before[1])


def forget_optimisations(scripts: Iterable[Any]) -> None:
    """Once TorchScript has optimised a function, it differentiates that out of a tape's sight."""
    for each in scripts:
        each._debug_flush_compilation_cache()


class Fingerprint(TorchDispatchMode):
    """`digest` covers each operation and its numbers, but not the values of its tensors."""

    def __init__(self) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        self.digest = 0

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # Importing it would take longer than compiling does.

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        with private.no_function_modes():
            # Under inference_mode, operations arrive before torch has taken them apart.
            if _is_composite(func):
                with self:
                    return func._op_dk(_COMPOSITE, *args, **kwargs or {})
            return self.run(func, args, kwargs or {})

    def run(self, func: Any, args: Any, kwargs: Any) -> Any:
        """Runs one of torch's operations."""
        self.note(func, args)
        return func(*args, **kwargs)

    def note(self, func: Any, args: Any) -> None:
        if func is aten.lift_fresh.default and type(args[0]) is Tensor:
            self.digest = hash((self.digest, repr(args[0].tolist())))
        elif func is not aten.detach.default:  # Autograd detaches what it saves.
            numbers = [repr(each) for each in args if type(each) in (int, float, bool)]
            self.digest = hash((self.digest, id(func), *numbers))


def fingerprinted(function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> tuple[Any, int]:
    """The call's result, and the digest that a tape of it would have."""
    with recording(), Fingerprint() as mode:
        return function(*args, **kwargs), mode.digest


def _is_composite(func: Any) -> bool:
    if func not in _composites:
        has = private.has_kernel
        _composites[func] = (
            func.namespace != "prim"
            and has(func.name(), _COMPOSITE)
            and not has(func.name(), "CPU")
        )
    return _composites[func]
