"""Turns writes to tensors, and to their views, into new values.

Each storage is one `Memory`, and each tensor an `Alias`: a chain of views of that memory. A write
gives the memory new contents, and the other aliases take their views again when they are next
read. `detach` shares data but not history, so it starts a *twin* that is kept in step.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from torch import Tensor
from torch.multiprocessing.reductions import StorageWeakRef

from spiking.kernels.ir.network import Value
from spiking.kernels.ir.primitives import Overwrite, View, aten, restrided, with_gradient_of

# emit(op, args, results, several) appends a call, and returns its results.
Emit = Callable[..., tuple[Value, ...]]


class Link(NamedTuple):
    """A view, with the types of its operation's results."""

    view: View
    results: tuple[Value, ...]


@dataclass(eq=False)
class Memory:
    """`out[t] = x` is so common that such writes are kept apart, as `slabs` along one axis."""

    content: Value
    strides: tuple[int, ...]
    born: int  # How many calls had been recorded by then.
    version: int = 0
    slabs: dict[int, Value] = field(default_factory=dict)
    slab_axis: int = 0
    stacked: Value | None = None  # The content with its slabs.
    parent: "Memory | None" = None  # Of a twin, which is the parent seen through `path`.
    path: tuple[Link, ...] = ()
    parent_version: int = 0
    unversioned: bool = False  # Whether it came from `.data`, whose edits autograd cannot see.
    saved: bool = False  # Whether autograd may have kept it for the backward pass.
    shared: bool = False  # With a tensor whose relation to it is unknown.
    leaf: Tensor | None = None  # Set if it existed before the call.
    tracked_write: bool = False

    @property
    def root(self) -> "Memory":
        return self.parent or self


@dataclass(eq=False, slots=True)
class Alias:
    """`value` is what it held at that `version` of its memory."""

    memory: Memory
    links: tuple[Link, ...]
    storage: int
    value: Value | None
    version: int


def type_of(tensor: Tensor, requires_grad: bool = False) -> Value:
    """A new value with the tensor's type."""
    return Value(tuple(tensor.shape), tensor.dtype, tensor.device, requires_grad)


def storage_of(tensor: Tensor) -> int:
    """A number that no other living storage has."""
    return int(tensor.untyped_storage()._cdata)


class Memories:
    """Knows the value of every tensor that the recorded call has touched."""

    def __init__(self, emit: Emit, clock: Callable[[], int]) -> None:
        self._emit, self._clock = emit, clock
        self._aliases: dict[int, Alias] = {}
        # The weak reference frees the data, but keeps the storage's number from being used again.
        self.by_storage: dict[int, tuple[Memory, StorageWeakRef]] = {}

    def alias(self, tensor: Tensor) -> Alias | None:
        alias = self._aliases.get(tensor._cdata)
        return alias if alias is not None and alias.storage == storage_of(tensor) else None

    def add(self, tensor: Tensor, value: Value) -> Memory:
        """A tensor with a memory of its own. If that is not so, neither may be written to."""
        memory, storage = Memory(value, tensor.stride(), self._clock()), storage_of(tensor)
        if storage in self.by_storage:
            memory.shared = self.by_storage[storage][0].shared = True
        else:
            self.by_storage[storage] = memory, StorageWeakRef(tensor.untyped_storage())
        self._aliases[tensor._cdata] = Alias(memory, (), storage, value, 0)
        return memory

    def add_views(
        self, source: Alias, tensors: Sequence[Tensor], view: View, several: bool
    ) -> None:
        memory, types = source.memory, tuple([type_of(each) for each in tensors])
        if view.op is None:
            self._aliases[tensors[0]._cdata] = Alias(
                memory, source.links, source.storage, source.value, source.version
            )
            return
        # The whole of a tensor that is being filled is stacked only if someone needs it.
        link = Link(view, types)
        lazy = (bool(memory.slabs) and not source.links) or view.op is aten.as_strided.default
        values = [None] * len(types) if lazy else self._viewed(self.read(source), link, several)
        before = () if view.op is aten.as_strided.default else source.links
        for index, (tensor, value) in enumerate(zip(tensors, values, strict=True)):
            own = Link(view._replace(result=index), types) if several else link
            self._aliases[tensor._cdata] = Alias(
                memory, (*before, own), source.storage, value, memory.version
            )

    def add_twin(self, source: Alias, tensor: Tensor) -> Memory:
        value, parent = self.read(source), source.memory.root
        (cut,) = self._emit(aten.detach.default, [value], [value.like(requires_grad=False)])
        twin = Memory(
            cut, tensor.stride(), parent.born, parent=parent, parent_version=parent.version
        )
        twin.path, twin.unversioned = (
            (*source.memory.path, *source.links),
            source.memory.unversioned,
        )
        self._aliases[tensor._cdata] = Alias(twin, (), source.storage, cut, 0)
        return twin

    def read(self, alias: Alias) -> Value:
        memory = self._in_step(alias.memory)
        if alias.value is None or alias.version != memory.version:
            alias.value, alias.version = self.derive(memory, alias.links), memory.version
        return alias.value

    def write(self, alias: Alias, new: Value, tracked: bool) -> None:
        """Unless it is `tracked`, the gradient goes on to what the tensor held before."""
        memory = self._in_step(alias.memory)
        own = new if tracked else self._with_history(new, self.read(alias))
        self._store(memory, alias.links, own)
        memory.tracked_write |= tracked and new.requires_grad
        if parent := memory.parent:
            links = (*memory.path, *alias.links)
            self._store(parent, links, self._with_history(new, self.derive(parent, links)))
            memory.parent_version = parent.version
        alias.value, alias.version = own, memory.version

    def derive(self, memory: Memory, links: Sequence[Link] = ()) -> Value:
        """What the memory holds now, seen through the views."""
        if memory.slabs and links and _slab_of(links[0])[0] == memory.slab_axis:
            value, links = self._slab(memory, _slab_of(links[0])[1]), links[1:]
        else:
            value = self._whole(memory)
        for link in links:
            if link.view.op is aten.as_strided.default:
                (value,) = self._emit(restrided, [value, list(memory.strides)], [value.like()])
            value = self._viewed(value, link, link.view.result is not None)[link.view.result or 0]
        return value

    def _viewed(self, value: Value, link: Link, several: bool) -> tuple[Value, ...]:
        results = [
            each.like(requires_grad=value.requires_grad, fill=value.fill) for each in link.results
        ]
        return self._emit(link.view.op, [value, *link.view.args], results, several)

    def _in_step(self, memory: Memory) -> Memory:
        parent = memory.parent
        if parent and memory.parent_version != parent.version:
            fresh = self._with_history(self.derive(parent, memory.path), self._whole(memory))
            self._store(memory, (), fresh)
            memory.parent_version = parent.version
        return memory

    def _with_history(self, data: Value, history: Value) -> Value:
        if not data.dtype.is_floating_point:
            return data
        result = data.like(requires_grad=history.requires_grad)
        return self._emit(with_gradient_of, [data, history], [result])[0]

    def _store(self, memory: Memory, links: Sequence[Link], new: Value) -> None:
        axis, index = _slab_of(links[0]) if links else (None, 0)
        if links and links[0].view.op is aten.slice.Tensor:  # As in `out[t : t + 1] = x`.
            along, *bounds = links[0].view.args
            taken = range(memory.content.shape[along])[slice(*(*bounds, None, None)[:2])]
            if len(taken) == 1:
                axis, index = along % len(memory.content.shape), taken[0]
        if all(link.view.op is aten.reshape.default for link in links[axis is not None :]):
            shape = tuple(size for n, size in enumerate(memory.content.shape) if n != axis)
            if new.shape != shape:
                (new,) = self._emit(aten.reshape.default, [new, list(shape)], [new.like(shape)])
            if axis is None:
                memory.content, memory.slabs = new, {}
            else:
                if axis != memory.slab_axis:
                    memory.content, memory.slabs, memory.slab_axis = self._whole(memory), {}, axis
                memory.slabs[index] = new
        else:
            whole, op = (
                self._whole(memory),
                Overwrite.through(memory.strides, [each.view for each in links]),
            )
            result = whole.like(requires_grad=whole.requires_grad or new.requires_grad, fill=None)
            (memory.content,), memory.slabs = self._emit(op, [whole, new], [result]), {}
        memory.stacked = None
        memory.version += 1

    def _slab(self, memory: Memory, index: int) -> Value:
        if index not in memory.slabs:
            whole, axis = memory.content, memory.slab_axis
            result = whole.like(whole.shape[:axis] + whole.shape[axis + 1 :])
            memory.slabs[index] = self._emit(aten.select.int, [whole, axis, index], [result])[0]
        return memory.slabs[index]

    def _whole(self, memory: Memory) -> Value:
        if memory.slabs and memory.stacked is None:
            whole, axis = memory.content, memory.slab_axis
            parts = [self._slab(memory, index) for index in range(whole.shape[axis])]
            result = whole.like(requires_grad=any(each.requires_grad for each in parts), fill=None)
            memory.stacked = self._emit(aten.stack.default, [parts, axis], [result])[0]
        return memory.stacked if memory.slabs and memory.stacked else memory.content


def _slab_of(link: Link) -> tuple[Any, int]:
    """The axis and the index if it selects one, and else no axis."""
    return link.view.args if link.view.op is aten.select.int else (None, 0)
