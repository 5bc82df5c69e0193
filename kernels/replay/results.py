"""Makes a network's outputs into the tensors that the recorded call left behind.

They get the same layouts, share memory where the originals did, and nowhere else.
"""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from spiking.kernels.capture.memory import Memory
from spiking.kernels.capture.special_calls import is_dense
from spiking.kernels.capture.tape import Tape
from spiking.kernels.ir.network import Origin, Refusal, Value
from spiking.kernels.ir.primitives import View
from spiking.kernels.tensors import private


class Write(NamedTuple):
    """A tensor that the call changes in place, such as a batch norm's running mean."""

    leaf: int
    tracked: bool  # Whether autograd follows the change.
    versioned: bool  # Whether autograd even notices it.


class _Result(NamedTuple):
    source: int  # Among the network's inputs, followed by its new tensors.
    views: tuple[View, ...]
    detached: bool
    requires_grad: bool


class Results:
    """The network must return `values`: the new tensors, and then those of the `writes`."""

    def __init__(self, tape: Tape, tensors: Sequence[Tensor]) -> None:
        distinct = list({id(each): each for each in tensors}.values())
        numbers = {id(each): n for n, each in enumerate(distinct)}
        self._order = [numbers[id(each)] for each in tensors]
        for tensor in distinct:
            tape.value(tensor)
        aliases = list(map(tape.alias, distinct))
        leaves = {memory: n for n, memory in enumerate(tape.leaves.values())}
        sharers = Counter(alias.memory.root for alias in aliases)
        sources: dict[Memory, int] = dict(leaves)
        self.values: list[Value] = []
        self._strides: list[tuple[int, ...] | None] = []
        self._results: list[_Result] = []
        for tensor, alias in zip(distinct, aliases, strict=True):
            root, links = alias.memory.root, (*alias.memory.path, *alias.links)
            if alias.memory.parent and tensor.requires_grad and tensor.grad_fn:
                cause = "gives a history to a detached tensor, by changing it in place"
                if root in leaves or sharers[root] > 1:
                    raise Refusal(cause, Origin(), "Clone it first.")
            if root not in leaves and sharers[root] == 1:
                strides = tensor.stride() if is_dense(tensor) else None
                sources[root], links = self._new(tape.value(tensor), strides, len(leaves)), ()
            elif root not in sources:
                sources[root] = self._new(tape.memories.derive(root), root.strides, len(leaves))
            views = tuple(link.view for link in links)
            detached = bool(alias.memory.parent) and tensor.grad_fn is None
            self._results.append(_Result(sources[root], views, detached, tensor.requires_grad))
        written = [memory for memory in leaves if memory.version]
        self.values += [tape.memories.derive(memory) for memory in written]
        self.writes = [
            Write(leaves[memory], memory.tracked_write, tape.versioned(memory))
            for memory in written
        ]

    def _new(self, value: Value, strides: tuple[int, ...] | None, leaves: int) -> int:
        self.values.append(value)
        self._strides.append(strides)
        return leaves + len(self.values) - 1

    def write(self, leaves: Sequence[Tensor], outputs: Sequence[Tensor]) -> None:
        """Changes the tensors that the call changes."""
        targets, sources = [], []
        for (leaf, tracked, versioned), new in zip(
            self.writes, outputs[len(self._strides) :], strict=True
        ):
            target = leaves[leaf] if versioned else leaves[leaf].data
            if tracked:
                target.copy_(new)
            else:
                targets.append(target)
                sources.append(new)
        copy_all(targets, sources)

    def tensors(self, leaves: Sequence[Tensor], outputs: Sequence[Tensor]) -> list[Tensor]:
        """One for each of the recorded call's."""
        sources = [*leaves, *map(_copied, outputs, self._strides)]
        made = []
        for source, views, detached, requires_grad in self._results:
            tensor = sources[source]
            for view in views:
                tensor = view.of(tensor)
            if detached or (tensor.requires_grad and not requires_grad):
                tensor = tensor.detach()
            made.append(tensor.requires_grad_() if requires_grad > tensor.requires_grad else tensor)
        return [made[number] for number in self._order]


def _copied(tensor: Tensor, strides: tuple[int, ...] | None) -> Tensor:
    """A kernel may keep its output for the backward pass, but the user is free to change it."""
    if strides is None or strides == tensor.stride():
        return tensor.clone()
    return tensor.new_empty_strided(tensor.shape, strides).copy_(tensor)


def copy_all(targets: Sequence[Tensor], sources: Sequence[Tensor]) -> None:
    """Without gradients. A GPU does all of one dtype at once, so many small buffers cost little."""
    with torch.no_grad():
        for kind in {(each.dtype, each.device) for each in targets}:
            pairs = zip(targets, sources, strict=True)
            alike = [pair for pair in pairs if (pair[0].dtype, pair[0].device) == kind]
            private.copy_each(*zip(*alike, strict=True))
