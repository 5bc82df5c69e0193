"""Records one ordinary call as a network, by watching torch's dispatcher.

The call itself runs as it always does. A *dry* tape, which traces a neuron's step, changes nothing
instead: it draws no random numbers, and stops at a write to an existing tensor.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from spiking.kernels.capture import normal_forms as forms
from spiking.kernels.capture.applies import Applies
from spiking.kernels.capture.custom_functions import CustomFunctions
from spiking.kernels.capture.fingerprint import recording
from spiking.kernels.capture.memory import Alias, Memories, Memory, storage_of, type_of
from spiking.kernels.capture.observer import Observer
from spiking.kernels.capture.operations import Operations
from spiking.kernels.capture.python_calls import PythonCalls
from spiking.kernels.capture.reach import ITERATOR, PER_THREAD, RANDOM
from spiking.kernels.capture.special_calls import SpecialCalls, tensors_in
from spiking.kernels.ir.network import Call, Origin, Refusal, Value, name_of, values_in
from spiking.kernels.ir.primitives import aten, broadcast_like
from spiking.kernels.tensors import private

_LARGEST_FIXED = 4096  # Elements of a buffer that is compared with its recorded values.
_NATIVE_NODES = ("CppNode", "DifferentiableGraph")
BRANCH_CURE = "Use torch.where, or move that line out of the model."


class Tape:
    """`calls` grows during `run`. After a `refusal`, the call goes on unrecorded."""

    def __init__(self, root: Any, arguments: Any, dry: bool = False) -> None:
        self.calls: list[Call] = []
        self.dry = dry
        self.refusal: Refusal | None = None
        self.observer = Observer(root, arguments, PythonCalls.__torch_function__.__code__)
        self.observer.listener = self
        self.memories = Memories(self.emit, self.calls.__len__)
        self.leaves: dict[Value, Memory] = {}  # The tensors that existed before the call.
        self.first_values: dict[Value, Tensor] = {}  # Of the leaves that it changes or branches on.
        self._first_versions: dict[Memory, int] = {}
        self.fixed: dict[Value, Origin] = {}  # The leaves whose values the code has looked at.
        self.copies: dict[Value, Value] = {}  # What a backward pass is given, and its original.
        self.looked = 0  # How often the code has looked at values.
        self.varying: set[int] = set()  # The ids of tensors whose values differ from call to call.
        self.doubts: dict[str, Origin] = {}
        self.reads_shapes = False
        self.digest = 0  # The call's fingerprint.
        self.learns = True  # Unless the whole call runs without gradients, and is replayed so.
        self.function = ""  # What the user called.
        self.functions, self.special = CustomFunctions(self), SpecialCalls(self)
        self.observer.applies = Applies(self.functions)
        self.lifting = False  # While what torch does is being recorded as one call.

    def run(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        """Calls the function, and records what it does in this thread."""
        self.learns, operations = torch.is_grad_enabled(), Operations(self)
        with recording(), PythonCalls(self), operations:
            result = self.observer.follow(function, args, kwargs)
        self.digest = operations.digest
        return result

    @contextmanager
    def guarded(self) -> Iterator[None]:
        """Whatever goes wrong inside is a refusal. It must not disturb the user's call."""
        try:
            yield
        except Refusal as refusal:
            self.refuse(refusal)
        except Exception as error:
            self.refuse(
                Refusal(f"could not be recorded ({type(error).__name__}: {error})", self.origin())
            )

    def refuse(self, refusal: Refusal) -> None:
        self.refusal = self.refusal or refusal
        if self.dry:
            raise self.refusal

    def doubt(self, cause: str, origin: Origin) -> None:
        """Notes state that no guard can vouch for. A dry tape stops if a new trace is no cure."""
        self.doubts.setdefault(cause, origin)
        if self.dry and cause in (RANDOM, ITERATOR, PER_THREAD):
            self.refuse(Refusal(cause, origin))

    def origin(self, otherwise: str = "") -> Origin:
        return self.observer.origin(self.function.strip("_") or otherwise)

    def emit(
        self,
        op: Any,
        args: Iterable[Any],
        results: Sequence[Value],
        several: bool = False,
        kwargs: Any = None,
    ) -> tuple[Value, ...]:
        """Appends a call, and returns its results."""
        args = tuple(args)
        if op is aten.reshape.default and (simpler := forms.simplified_reshape(*args)):
            op, args = simpler[0], tuple(simpler[1])
            if op is aten.reshape.default and args[0].shape == results[0].shape:
                return (args[0],)
        origin, position = self.origin(name_of(op)), self.observer.position()
        self.calls.append(Call(op, args, kwargs or {}, tuple(results), origin, several, position))
        return tuple(results)

    def computed(self, op: Any, args: Sequence[Any], result: Value, kwargs: Any = None) -> Value:
        """Emits a call with one result, which has a gradient if any of its arguments has."""
        flows = result.dtype.is_floating_point or result.dtype.is_complex
        result.requires_grad = flows and any(each.requires_grad for each in values_in(args))
        return self.emit(op, args, [result], False, kwargs)[0]

    def alias(self, tensor: Tensor) -> Alias:
        """A tensor that the call has not made becomes a leaf."""
        if (alias := self.memories.alias(tensor)) is None:
            plain = type(tensor) in (Tensor, torch.nn.Parameter) or self.dry
            if (
                not plain
                or tensor.layout != torch.strided
                or tensor.is_nested
                or tensor.is_quantized
            ):
                raise Refusal("uses a tensor that is sparse, or of a subclass", self.origin())
            known = self.memories.by_storage.get(storage_of(tensor))
            if known and known[0].leaf is None:
                raise Refusal(
                    "reaches a tensor's memory in a way that cannot be followed", self.origin()
                )
            memory = self.memories.add(tensor, value := type_of(tensor, tensor.requires_grad))
            memory.leaf, memory.born, self.leaves[value] = tensor, -1, memory
            self._first_versions[memory] = _version(tensor)
            alias = self.memories.alias(tensor)
        return alias  # type: ignore[return-value]

    def value(self, tensor: Tensor) -> Value:
        """What the tensor holds now."""
        self.special.unmask(tensor)
        value = self.memories.read(self.alias(tensor))
        node = tensor.grad_fn if tensor.requires_grad and not value.requires_grad else None
        if node and any(each in node.name() for each in _NATIVE_NODES):
            cause = "uses a result whose gradient is defined in C++ or by TorchScript"
            raise Refusal(cause, self.origin(), "Call that function's Python source.")
        if (
            isinstance(node, torch.autograd.function.BackwardCFunction)
            and not self.functions.inside
        ):
            raise Refusal("uses an autograd function that could not be followed", self.origin())
        return value

    def values(self, args: Iterable[Any]) -> tuple[Any, ...]:
        """The arguments, with each tensor's value in its place."""

        def one(each: Any) -> Any:
            return self.value(each) if isinstance(each, Tensor) else each

        return tuple([list(map(one, a)) if isinstance(a, list | tuple) else one(a) for a in args])

    def assign(self, tensor: Tensor, value: Value) -> None:
        """Makes the value that of a new tensor."""
        self.memories.add(tensor, self.without_history(value))

    def without_history(self, value: Value) -> Value:
        """The value, detached if gradients are switched off here."""
        if torch.is_grad_enabled() or self.functions.inside or not self.learns:
            return value
        if not value.dtype.is_floating_point or value.fill is not None:
            return value
        return self.emit(aten.detach.default, [value], [value.like(requires_grad=False)])[0]

    def before_writing(self, tensor: Tensor) -> Alias:
        """Checks that a write can be followed, and keeps what a leaf held."""
        alias = self.alias(tensor)
        root = alias.memory.root
        if root.leaf is not None and self.dry:
            raise Refusal("changes a parameter, a buffer or a constant in place", self.origin())
        if root.shared or alias.memory.shared:
            raise Refusal(
                "changes a tensor in place that shares its memory", self.origin(), "Clone it first."
            )
        if root.born < self.functions.start:
            raise Refusal("changes an argument of an autograd function in place", self.origin())
        if alias.memory.unversioned and root.saved:
            cause = "edits a tensor through `.data` that the backward pass may need"
            raise Refusal(cause, self.origin(), "Make that edit outside the model.")
        self._keep_first_value(root)
        return alias

    def write(self, alias: Alias, value: Value) -> None:
        tracked = torch.is_grad_enabled() or self.functions.inside or not self.learns
        self.memories.write(alias, value, tracked)

    def look_at(self, values: Iterable[Value], cause: str) -> None:
        """Python may depend on these values only if they come from constants and small buffers."""
        self.looked += 1
        for value in self._leaves_behind(values, cause):
            self._keep_first_value(self.leaves[value])
            self.fixed[value] = self.origin()

    def _leaves_behind(self, values: Iterable[Value], cause: str) -> list[Value]:
        waiting, seen = list(values), set[Value]()
        while waiting:
            if (value := self.copies.get(each := waiting.pop(), each)) in seen:
                continue
            seen.add(value)
            leaf = self.leaves[value].leaf if value in self.leaves else None
            if value.call and not value.call.draws:
                waiting += value.call.operands[: 1 if value.call.op is broadcast_like else None]
            elif leaf is None or not self._may_be_fixed(leaf):
                raise Refusal(cause, self.origin(), BRANCH_CURE)
        return [each for each in seen if each in self.leaves and each not in self.fixed]

    def mark_saved(self, tensors: Iterable[Tensor]) -> None:
        for tensor in tensors:
            if alias := self.memories.alias(tensor):
                alias.memory.root.saved = True

    def _may_be_fixed(self, leaf: Tensor) -> bool:
        small = type(leaf) is Tensor and leaf.numel() <= _LARGEST_FIXED
        return small and not leaf.requires_grad and id(leaf) not in self.varying

    def _keep_first_value(self, memory: Memory) -> None:
        if memory.leaf is not None:
            value = next(each for each, own in self.leaves.items() if own is memory)
            if value not in self.first_values:
                with private.no_dispatch_modes():
                    self.first_values[value] = memory.leaf.detach().clone()

    def versioned(self, memory: Memory) -> bool:
        """Whether autograd has noticed the writes to this leaf."""
        return _version(memory.leaf) != self._first_versions[memory]

    def record(self, op: Any, given: Sequence[Any], kwargs: Any, made: Any, args: Any = ()) -> None:
        """A call that makes new tensors."""
        several = not isinstance(made, Tensor)
        tensors = list(made) if isinstance(made, list | tuple) else [made]
        if not any(isinstance(each, Tensor) for each in tensors):
            if made is None:  # It can only be there for its effect.
                self.look_at(values_in(given), "checks a tensor's values")
            return
        flows = any(each.requires_grad for each in values_in(given))
        blank = torch.empty(0)
        results = [type_of(blank if t is None else t) for t in tensors]
        for each in results:
            each.requires_grad = flows and (each.dtype.is_floating_point or each.dtype.is_complex)
        name = name_of(op)
        if not several and (
            product := forms.as_product(self.emit, name, given, kwargs, results[0])
        ):
            results = [product]
        else:
            pruned = {k: v for k, v in kwargs.items() if not _says_nothing(k, v, name, args)}
            self.emit(op, given, results, several, pruned)
        for tensor, value in zip(tensors, results, strict=True):
            if tensor is not None:
                self.assign(tensor, value)
        if flows and torch.is_grad_enabled() and name not in forms.SAVE_NOTHING:
            self.mark_saved([*tensors_in(args), *tensors_in(tensors)])

    def filled(self, value: Value, fill: Any, like: Value | None = None) -> Value:
        """With `like`, the result follows that value's shape, so the tape serves any size."""
        shape = value.shape if like is None else (1,) * len(value.shape)
        result, options = (
            value.like(shape, requires_grad=False),
            {"dtype": value.dtype, "device": value.device},
        )
        if not isinstance(fill, complex):
            with private.no_dispatch_modes():
                result.fill = float(torch.full((), fill, dtype=value.dtype, device="cpu").real)
        self.emit(aten.full.default, [list(shape), fill], [result], False, options)
        return (
            result
            if like is None
            else self.emit(broadcast_like, [result, like], [result.like(value.shape)])[0]
        )


def _says_nothing(key: str, value: Any, name: str, args: Any) -> bool:
    """Whether it is an option of a cast that only repeats what is so already."""
    if name not in ("_to_copy", "clone"):
        return False
    return key in ("layout", "pin_memory", "non_blocking") or (
        key == "device" and value == args[0].device
    )


def _version(tensor: Any) -> int:
    return 0 if tensor.is_inference() else int(tensor._version)
