"""Sees the calls on tensors that never reach torch's dispatcher, and what the user called them."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from torch import Tensor
from torch.overrides import TorchFunctionMode

from spiking.kernels.capture.memory import storage_of, type_of
from spiking.kernels.ir.network import Refusal
from spiking.kernels.ir.primitives import aten

if TYPE_CHECKING:
    from spiking.kernels.capture.tape import Tape

_OF_AUTOGRAD = {"register_hook", "retain_grad", "backward", "grad"}
_OF_AUTOGRAD |= {"register_post_accumulate_grad_hook"}
_READ_MEMORY = {"tolist", "numpy", "__array__", "__repr__", "__format__", "__dlpack__"}
_READ_MEMORY |= {"data_ptr", "untyped_storage", "storage", "__deepcopy__", "__reduce_ex__"}
_ABOUT_SHAPES = {"shape", "size", "numel", "nelement", "__len__", "stride", "broadcast_tensors"}
_ABOUT_SHAPES |= {"expand_as", "view_as", "reshape_as", "sum_to_size", "prelu"}
_FROM_DATA = {"tensor": 0, "as_tensor": 0, "asarray": 0, "new_tensor": 1}  # Where the data stands.
_CUT_HISTORY = {"detach_", "requires_grad_", "requires_grad"}
_WATCHED = {*_OF_AUTOGRAD, *_READ_MEMORY, *_ABOUT_SHAPES, *_FROM_DATA, *_CUT_HISTORY}
_WATCHED |= {"data", "one_hot"}
_OUTSIDE = "Do that outside the model."


class PythonCalls(TorchFunctionMode):
    """The tape's view of torch's Python interface."""

    def __init__(self, tape: "Tape") -> None:
        super().__init__()
        self._tape = tape

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        tape, name, kwargs = self._tape, getattr(func, "__name__", ""), kwargs or {}
        accessor = name if name in ("__get__", "__set__") else ""
        tape.function = name = getattr(func.__self__, "__name__", "") if accessor else name
        try:
            if name not in _WATCHED or tape.refusal:
                return func(*args, **kwargs)
            return self._watched(name, accessor, func, args, kwargs)
        finally:
            tape.function = ""

    def _watched(self, name: str, accessor: str, func: Any, args: Any, kwargs: Any) -> Any:
        tape = self._tape
        if name == "one_hot" and (classes := kwargs.get("num_classes", (*args, -1)[1])) > 0:
            return self._one_hot(func, args[0], classes)
        with tape.guarded():
            self._before(name, accessor, args)
        made = func(*args, **kwargs)
        with tape.guarded():
            if name == "data" and accessor == "__get__":
                known = tape.memories.alias(made)
                twin = known.memory if known else tape.memories.add_twin(tape.alias(args[0]), made)
                twin.unversioned = True
            elif name in _CUT_HISTORY and accessor != "__get__":
                self._after_cutting_history(args[0])
            elif name == "view_as":
                tape.observer.applies.on_view(args[0], made)
        return made

    def _before(self, name: str, accessor: str, args: Any) -> None:
        tape = self._tape
        if name in _ABOUT_SHAPES:
            tape.reads_shapes = True
            if args and isinstance(args[0], Tensor):
                tape.special.unmask(args[0])
        elif name in _OF_AUTOGRAD and not tape.functions.in_backward:
            raise Refusal("reaches into autograd", tape.origin(), _OUTSIDE)
        elif name in _READ_MEMORY:
            tape.look_at([tape.value(args[0])], "reaches into a tensor")
        elif name in _FROM_DATA:
            data = args[_FROM_DATA[name] :][:1]
            listed = () if data and isinstance(data[0], Tensor) else _tensors_within(data)
            tape.look_at(map(tape.value, listed), "reads a tensor's value")
        elif name == "data" and accessor == "__set__":
            self._before_setting_data(*args)
        elif name in _CUT_HISTORY and accessor != "__get__":
            tape.alias(args[0])

    def _one_hot(self, func: Any, indices: Tensor, classes: int) -> Any:
        """On the CPU, torch reads the values only to check their range."""
        tape, tape.lifting = self._tape, True
        try:
            made = func(indices, classes)
        finally:
            tape.lifting = False
        with tape.guarded():
            given = [tape.value(indices), classes]
            tape.assign(made, tape.computed(aten.one_hot.default, given, type_of(made)))
        return made

    def _after_cutting_history(self, tensor: Tensor) -> None:
        tape = self._tape
        if (alias := tape.alias(tensor)).memory.leaf is tensor:
            if alias.memory.content.requires_grad != tensor.requires_grad:
                raise Refusal(
                    "changes whether a stored tensor has a gradient", tape.origin(), _OUTSIDE
                )
        elif tensor.grad_fn is None and tape.value(tensor).requires_grad:
            tape.memories.add_twin(alias, tensor)

    def _before_setting_data(self, target: Tensor, source: Tensor) -> None:
        """`target.data = source` is a write that autograd cannot see."""
        tape = self._tape
        alias, value = tape.before_writing(target), tape.value(source)
        same = all(getattr(target, n) == getattr(source, n) for n in ("shape", "dtype", "device"))
        if alias.links or alias.memory.parent or alias.memory.saved or not same:
            raise Refusal("assigns to `.data` of a tensor that is in use", tape.origin(), _OUTSIDE)
        tape.memories.write(alias, value, False)
        tape.alias(source).memory.root.shared = True
        alias.storage = storage_of(source)


def _tensors_within(data: Any) -> Iterator[Tensor]:
    if isinstance(data, Tensor):
        yield data
    for each in data if isinstance(data, list | tuple) else ():
        yield from _tensors_within(each)
