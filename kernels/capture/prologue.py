"""What a step computes from parameters alone. torch runs it once a call, ahead of the scan."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

_FILLED = {"zeros": 0.0, "ones": 1.0, "empty": 0.0, "_efficientzerotensor": 0.0}


class Slot(NamedTuple):
    number: int
    detached: bool = False


class Instruction(NamedTuple):
    op: Any
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    results: tuple[int, ...]


class Prologue(NamedTuple):
    inputs: tuple[int, ...]  # The slots of the tensors that the step reads.
    instructions: tuple[Instruction, ...]
    outputs: tuple[int, ...]  # Those of the scan's coefficients.

    def run(self, inputs: Sequence[Tensor]) -> list[Tensor]:
        slots = dict(zip(self.inputs, inputs, strict=True))
        for op, args, kwargs, results in self.instructions:
            made = op(*_filled(args, slots), **kwargs)
            slots.update(zip(results, [made] if isinstance(made, Tensor) else made, strict=True))
        return [slots[each] for each in self.outputs]


def _filled(value: Any, slots: dict[int, Tensor]) -> Any:
    if isinstance(value, Slot):
        return slots[value.number].detach() if value.detached else slots[value.number]
    return [_filled(each, slots) for each in value] if type(value) in (tuple, list) else value


def flattened(value: Any) -> Iterable[Any]:
    if type(value) in (tuple, list):
        return [leaf for each in value for leaf in flattened(each)]
    return [value]


def storage_of(tensor: Tensor) -> int:
    return int(tensor.untyped_storage()._cdata)


class Invariants:
    """Follows the tensors that do not depend on the input or the states, while a step is traced."""

    def __init__(self) -> None:
        self.tensors: list[Tensor] = []  # By slot.
        self.inputs: dict[int, Tensor] = {}
        self.uniform: dict[int, float] = {}  # By storage, for those that hold one known number.
        self.frozen: set[int] = set()  # Storages that must not change any more.
        self._instructions: list[Instruction] = []
        self._slots: dict[Any, int] = {}

    def slot(self, tensor: Tensor) -> int:
        # Autograd hands saved tensors back as new objects.
        known = self._slots.get(id(tensor), self._slots.get(_geometry(tensor)))
        if known is None or (tensor.requires_grad and not self.tensors[known].requires_grad):
            known = self._add(tensor)
            self.inputs[known] = tensor
            self.frozen.add(storage_of(tensor))
        return known

    def run(self, op: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        name, template = op.overloadpacket.__name__, self._template(args)
        # The tensors of torch.export hold no values, and only shapes and dtypes matter here.
        given = torch.utils._pytree.tree_map_only(Tensor, _real, args)
        made = op(*given, **kwargs)
        if op._schema.is_mutable:
            made = args[0]
            self.uniform.pop(storage_of(made), None)
            results = [self.slot(made)]
        else:
            results = [self._add(each) for each in flattened(made) if isinstance(each, Tensor)]
        self._instructions.append(Instruction(op, tuple(template), kwargs, tuple(results)))
        if (filled := name.removesuffix("_like")) in _FILLED:
            self.uniform[storage_of(made)] = _FILLED[filled]
        elif filled in ("full", "scalar_tensor") or (name == "lift_fresh" and made.numel() == 1):
            self.uniform[storage_of(made)] = float(made.flatten()[0]) if made.numel() else 0.0
        return made

    def prologue(self, outputs: Sequence[int]) -> Prologue:
        needed, kept = set(outputs), []
        for instruction in reversed(self._instructions):
            if needed.intersection(instruction.results) or instruction.op._schema.is_mutable:
                kept.append(instruction)
                needed.update(a.number for a in flattened(instruction.args) if isinstance(a, Slot))
        inputs = tuple(each for each in self.inputs if each in needed)
        return Prologue(inputs, tuple(reversed(kept)), tuple(outputs))

    def _add(self, tensor: Tensor) -> int:
        self._slots[id(tensor)] = self._slots[_geometry(tensor)] = len(self.tensors)
        self.tensors.append(tensor)
        return len(self.tensors) - 1

    def _template(self, value: Any) -> Any:
        if isinstance(value, Tensor):
            slot, tracked = self.slot(value), value.requires_grad and torch.is_grad_enabled()
            return Slot(slot, self.tensors[slot].requires_grad and not tracked)
        return list(map(self._template, value)) if isinstance(value, tuple | list) else value


def _geometry(tensor: Tensor) -> tuple[Any, ...]:
    return storage_of(tensor), tensor.storage_offset(), tensor.shape, tensor.stride(), tensor.dtype


def _real(tensor: Tensor) -> Tensor:
    if type(tensor) in (Tensor, torch.nn.Parameter):
        return tensor
    return torch.zeros(tensor.shape, dtype=tensor.dtype, device=tensor.device)
