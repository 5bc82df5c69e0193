"""Watches torch's dispatcher while a step runs, and turns what it sees into a graph.

A tensor that depends on the input or the states is a stand-in: one element, expanded. Nothing is
computed with it, and its storage says which of the graph's values it is.
"""

import sys
from collections.abc import Iterator
from pathlib import Path
from types import FrameType
from typing import Any, NoReturn

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from spiking.kernels.capture.prologue import Invariants, flattened, storage_of
from spiking.kernels.ir.step import MASKS
from spiking.kernels.passes.builder import Builder, Value
from spiking.kernels.passes.rules import RULES, where

_HIDDEN = tuple(str(Path(file).parent) for file in (torch.__file__, Path(__file__).parent))
_VIEWS = ("detach", "alias", "view", "_unsafe_view", "expand")
_SCALAR_READS = ("_local_scalar_dense", "is_nonzero", "item", "equal", "allclose")
_UNSEEN = ("tolist", "numpy", "__array__", "register_hook", "retain_grad")
_MIXES = "mixes neurons, or changes their shape"


class Unfusable(Exception):
    """Its message completes "the step ..."."""


def frames() -> Iterator[FrameType]:
    """Those of the step and of what it calls, the innermost first."""
    frame: FrameType | None = sys._getframe()
    while frame and frame.f_code.co_name != "trace_step":
        file = frame.f_code.co_filename
        if not file.startswith(_HIDDEN) or file.endswith(("steps.py", "spike.py")):
            yield frame
        frame = frame.f_back


def refuse(cause: str, operation: str) -> NoReturn:
    lines = (f" at {each.f_code.co_filename}, line {each.f_lineno}" for each in frames())
    raise Unfusable(f"{cause}: `{operation}`{next(lines, '')}")


class Names(TorchFunctionMode):
    """Knows what the user called, and stops the calls that never reach the dispatcher."""

    current = ""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.current = getattr(func, "__name__", "")
        if self.current in _UNSEEN:
            refuse("reaches into a tensor", self.current)
        try:
            return func(*args, **kwargs or {})
        finally:
            self.current = ""


class Recorder(TorchDispatchMode):
    def __init__(self, like: Tensor, all_literal: bool = False) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        self.builder, self.invariants, self.names = Builder(all_literal), Invariants(), Names()
        self.like = like  # One step's shape, dtype and device.
        self.coefficients: list[int] = []  # Their slots among the invariants.
        # Gradients of parameters. The scan sums them later, which is right while they stay linear.
        self.unsummed: set[Value] = set()
        self._values: dict[int, Value] = {}
        self._alive: list[Tensor] = []

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # Importing it would take longer than compiling does.

    def stand_in(self, value: Value, dtype: torch.dtype, shape: Any = None) -> Tensor:
        element = torch.empty((), dtype=dtype, device=self.like.device)
        self._alive.append(tensor := element.expand(self.like.shape if shape is None else shape))
        self._values[storage_of(tensor)] = value
        return tensor.detach()

    def value(self, tensor: Tensor) -> Value:
        if (storage := storage_of(tensor)) in self._values:
            return self._values[storage]
        if storage in self.invariants.uniform:
            return self.builder.constant(self.invariants.uniform[storage])
        return self.coefficient(tensor)

    def coefficient(self, tensor: Tensor) -> Value:
        if (slot := self.invariants.slot(tensor)) not in self.coefficients:
            self.coefficients.append(slot)
            self.invariants.frozen.add(storage_of(tensor))
        return self.builder.input("coefficient", self.coefficients.index(slot))

    def varies(self, tensor: Any) -> bool:
        return isinstance(tensor, Tensor) and storage_of(tensor) in self._values

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = func.overloadpacket.__name__, kwargs or {}
        if func.namespace == "prim":  # A fake tensor's device.
            return func(*args, **kwargs)
        shown = self.names.current.strip("_") or name
        if torch.Tag.nondeterministic_seeded in func.tags:
            refuse("draws random numbers", shown)
        if name in _SCALAR_READS:
            refuse("branches on a tensor, or reads its value", shown)
        if any(isinstance(each, Tensor) for each in kwargs.values()):
            refuse("passes a tensor by a keyword such as `out`", shown)
        if any(each.is_complex() for each in flattened(args) if isinstance(each, Tensor)):
            refuse("uses complex numbers", shown)
        if func._schema.is_mutable and not self.varies(args[0]):
            self.invariants.slot(args[0])
            if storage_of(args[0]) in self.invariants.frozen:
                refuse("changes a parameter, a buffer or a constant in place", shown)
        if name in ("new_zeros", "new_empty", "new_ones", "new_full"):
            options = {"dtype": kwargs.get("dtype") or args[0].dtype, "device": args[0].device}
            fill = args[2] if name == "new_full" else int(name == "new_ones")
            return self.invariants.run(torch.ops.aten.full.default, (args[1], fill), options)
        if not any(map(self.varies, flattened(args))):
            return self.invariants.run(func, args, kwargs)
        self._label()
        return self._record(func, name, shown, args, kwargs)

    def _record(self, func: Any, name: str, shown: str, args: Any, kwargs: Any) -> Tensor:
        first = args[0]
        if self.builder.backward and name in ("sum", *_VIEWS[2:]):
            return self._reduced(func, shown, args, kwargs)
        if name in _VIEWS:
            if len(args) > 1 and func(first, *args[1:]).shape != first.shape:
                refuse(_MIXES, shown)
            alias: Tensor = torch.ops.aten.alias(first)
            return alias
        value, dtype = self._computed(func, name.removesuffix("_"), shown, args, kwargs)
        if func._schema.is_mutable:
            self._values[storage_of(first)] = value
            self._alive.append(first)
            return self._alive[-1]
        shapes = {each.shape for each in args if self.varies(each)}
        if len(shapes) > 1:
            refuse(_MIXES, shown)
        return self.stand_in(value, dtype, shapes.pop())

    def _computed(
        self, func: Any, name: str, shown: str, args: Any, kwargs: Any
    ) -> tuple[Value, torch.dtype]:
        if name == "index_put" and len(args) == 3 and not args[2].dim() and len(args[1]) == 1:
            if args[1][0].dtype != torch.bool or not self.varies(args[1][0]):
                refuse(_MIXES, shown)
            return where(*map(self.value, (args[1][0], args[2], args[0]))), args[0].dtype
        if name not in RULES:
            pointwise = torch.Tag.pointwise in func.tags or name.startswith(("gelu", "hard", "log"))
            refuse("uses an operation that has no kernel" if pointwise else _MIXES, shown)
        if kwargs.get("device") not in (None, self.like.device):
            refuse("moves a tensor to another device", shown)
        tiny = [_tiny(each) if isinstance(each, Tensor) else each for each in args]
        dtype = func(*tiny, **kwargs | {"device": "cpu"} if "device" in kwargs else kwargs).dtype
        if name.startswith("bitwise") and dtype != torch.bool:
            refuse("works on the bits of integers", shown)
        operands = [self._operand(each, dtype) for each in args]
        try:
            value = RULES[name](*operands, **kwargs)
        except TypeError:
            refuse("uses an operation with arguments that it has no kernel for", shown)
        value = value if isinstance(value, Value) else self.builder.constant(value)
        self._check_linear(name, shown, operands, value)
        return self._cast(value, dtype, name in ("_to_copy", "copy"), shown), dtype

    def _operand(self, argument: Any, dtype: torch.dtype) -> Any:
        if isinstance(argument, Tensor):
            return self.value(argument)
        narrower = dtype == torch.float32 != self.like.dtype and isinstance(argument, float)
        return torch.tensor(argument, dtype=dtype, device="cpu").item() if narrower else argument

    def _cast(self, value: Value, dtype: torch.dtype, converts: bool, shown: str) -> Value:
        if dtype == torch.bool:
            return self.builder.mask(value)
        if self.builder.backward or value.op in (*MASKS, "real", "literal"):
            return self.builder.real(value)
        if not dtype.is_floating_point:
            whole: Value = RULES["trunc"](value) if converts else value
            return whole
        if dtype.itemsize >= self.like.dtype.itemsize:
            return value
        if 2 * dtype.itemsize < self.like.dtype.itemsize:
            refuse(f"casts float64 to {dtype}", shown)
        return value.apply(f"as_{str(dtype).removeprefix('torch.')}")

    def _reduced(self, func: Any, shown: str, args: Any, kwargs: Any) -> Tensor:
        """A sum or a view of a gradient. It may only drop axes that are summed later anyway."""
        before, summed = args[0].shape, func.overloadpacket.__name__ == "sum"
        axes = {axis % len(before) for axis in (args[1:2] or [[]])[0] or []} if summed else set()
        if summed:
            axes, keep = axes or set(range(len(before))), len(args) > 2 and args[2]
            after = [1 if a in axes else n for a, n in enumerate(before) if keep or a not in axes]
            aligned = keep or axes == set(range(len(axes)))
        else:
            after = [before[a - len(args[1])] if n < 0 else n for a, n in enumerate(args[1])]
            aligned = all(a == b for a, b in zip(before[::-1], after[::-1], strict=False))
        if not aligned:
            refuse(_MIXES, shown)
        value = self.value(args[0])
        if tuple(after) != tuple(before):
            value = self.mark_unsummed(value)
        return self.stand_in(value, args[0].dtype, after)

    def mark_unsummed(self, gradient: Value) -> Value:
        self.unsummed.add(marked := gradient.apply("same"))
        return marked

    def _check_linear(self, name: str, shown: str, operands: list[Any], value: Value) -> None:
        marked = [isinstance(each, Value) and each in self.unsummed for each in operands]
        if not any(marked) or name.endswith("_like"):
            return
        if name in ("add", "sub"):
            linear = all(marked[:2])
        elif name in ("mul", "where"):
            linear = sum(marked) == 1 and (name == "mul" or not marked[0])
        else:
            scales = name in ("div", "neg", "clone", "_to_copy", "masked_fill")
            linear = (scales or name.endswith("_backward")) and not any(marked[1:])
        if not linear:
            refuse("does more than scale the gradient of a parameter", shown)
        self.unsummed.add(value)

    def _label(self) -> None:
        for frame in frames():
            for name, held in frame.f_locals.items():
                if type(held) is Tensor and self.varies(held):
                    self.builder.labels.setdefault(self.value(held).place, name)


def _tiny(tensor: Tensor) -> Tensor:
    return torch.ones((1,) * min(1, tensor.dim()), dtype=tensor.dtype, device="cpu")
