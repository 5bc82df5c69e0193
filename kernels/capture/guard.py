"""Decides whether a recording still holds, and repeats or undoes the code's assignments."""

import operator
import weakref
from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from spiking.kernels.capture.reach import Reach, describe_array, value_of
from spiking.kernels.capture.reads import MISSING, Attributes, Reads
from spiking.kernels.capture.structure import (
    ATOMS,
    Flattener,
    Spec,
    built,
    contents,
    is_record,
    refill,
)


class Found(NamedTuple):
    """The tensors and the containers at the guarded places, always in the same order."""

    tensors: list[Tensor]
    containers: list[Any]


class Change(NamedTuple):
    """An assignment to a key of a namespace, or with `place` new contents for a container."""

    holder: Any
    key: Hashable
    place: int | None = None

    def __str__(self) -> str:
        return str(self.key) if self.place is None else f"a {type(self.holder).__name__}"


def _type_of(tensor: Tensor) -> tuple[Any, ...]:
    return tensor.shape, tensor.dtype, tensor.device, tensor.requires_grad, tensor.layout


def _type_and_layout_of(tensor: Tensor) -> tuple[Any, ...]:
    plain = type(tensor) in (Tensor, torch.nn.Parameter) and tensor.layout == torch.strided
    return *_type_of(tensor)[:4], plain and not tensor.is_nested and tensor.stride()


def _opens(_: Any) -> bool:
    return True


class Guard:
    """Holds what a call could read, as it was before that call.

    Objects must be the same ones. Containers must have the same contents, and tensors the same
    types, which with `exact` includes their strides.
    """

    def __init__(self, reads: Reads, arguments: Any, exact: bool) -> None:
        reach = Reach(reads, arguments)
        self.doubts, self.seen = reach.doubts, set(reach.seen)
        self._describe = _type_and_layout_of if exact else _type_of
        self._reads: list[Callable[[], Any]] = []
        self._held: list[Any] = []
        self._keys: list[Hashable] = []
        self._tensor_reads: list[Callable[[], Any]] = []
        self._nested: list[tuple[Callable[[], Any], Any]] = []
        self._nested_keys: list[Hashable] = []
        flattener, nested, tensors = Flattener(lambda each: reads.first(contents(each))), [], []
        for holder, key in reach.entries.values():
            read, value = partial(holder.get, key, MISSING), reads.first(holder).get(key, MISSING)
            if isinstance(value, Tensor):
                self._tensor_reads.append(read)
                tensors.append(value)
            elif reach.is_whole(value, key):
                self._nested.append((read, _opens if key in reads.stored else None))
                self._nested_keys.append(key)
                nested.append(value)
            else:
                self._reads.append(read)
                self._held.append(value)
                self._keys.append(key)
        self._specs = [flattener.spec(arguments, _opens)]
        self.argument_count = len(flattener.tensors)
        self._specs += [
            flattener.spec(v, opens) for v, (_, opens) in zip(nested, self._nested, strict=True)
        ]
        self.before = Found([*flattener.tensors, *tensors], flattener.containers)
        self._types = list(map(self._describe, self.before.tensors))
        self._aliases = _aliases(self.before.tensors)
        self._values: list[tuple[int, Tensor]] = []

        # A new attribute may hide one of a class, or be what `hasattr` asks for.
        spaces = [each for each in reach.spaces if not _is_foreign_class(each)]
        absent = [frozenset(reads.names.difference(reads.first(each))) for each in spaces]
        measures: list[tuple[Callable[[], Any], Any]] = [
            (partial(names.isdisjoint, s), True) for names, s in zip(absent, spaces, strict=True)
        ]
        opened = [vars(each) for each in reads.opened if not isinstance(each, type)]
        for keyed in {id(each): each for each in (*reach.keyed, *opened)}.values():
            measures.append((partial(_keys_of, keyed), _keys_of(reads.first(keyed))))
        measures += [(partial(describe_array, a), reads.before[id(a)][1]) for a in reach.arrays]
        measures += [(partial(_variable, each), _variable(each)) for each in reach.variables]
        self._measures, self._measured = (
            [each[0] for each in measures],
            [each[1] for each in measures],
        )
        if any(describe_array(each) != reads.before[id(each)][1] for each in reach.arrays):
            self.doubts.append("changes a NumPy array")
        if any(not reads.names.isdisjoint(vars(each)) for each in self.before.tensors):
            self.doubts.append("reads an attribute that was set on a tensor")
        self.changes = list(_changes(reads, reach, self.before.containers))

    def forget_tensors(self) -> None:
        """So that the guard keeps no tensor, or its graph, alive."""
        self.before, self.changes = Found([], []), []

    def fix_value(self, index: int, value: Tensor) -> None:
        """From now on, that tensor must also hold these values."""
        self._values.append((index, value))

    def check(self, arguments: Any = ()) -> Found | None:
        """What is at the guarded places now, or None if the recording does not hold."""
        now = list(map(operator.call, self._reads))
        if not all(map(operator.is_, now, self._held)) and self._changed_key(now) is not MISSING:
            return None
        if list(map(operator.call, self._measures)) != self._measured:
            return None
        flattener = Flattener()
        specs = [flattener.spec(arguments, _opens)]
        specs += [flattener.spec(read(), opens) for read, opens in self._nested]
        tensors = [*flattener.tensors, *map(operator.call, self._tensor_reads)]
        try:
            same = specs == self._specs and list(map(self._describe, tensors)) == self._types
        except (AttributeError, RuntimeError, ValueError):  # A tensor came or went.
            return None
        same = same and _aliases(tensors) == self._aliases
        same = same and all(tensors[index].equal(value) for index, value in self._values)
        return Found(tensors, flattener.containers) if same else None

    def name_of(self, change: Change) -> str:
        """That of the attribute or variable which it changes, or else what kind of thing it is."""
        pairs = zip(self._nested_keys, self._nested, strict=True)
        names = (key for key, (read, _) in pairs if change.place and read() is change.holder)
        return str(next(names, change))

    def changed_name(self) -> str:
        """The name of a value that is not as it was, if it has one."""
        key = self._changed_key(list(map(operator.call, self._reads)))
        return "" if key is MISSING else str(key)

    def _changed_key(self, now: Sequence[Any]) -> Any:
        for key, new, old in zip(self._keys, now, self._held, strict=True):
            if new is not old and not (
                type(new) is type(old) and isinstance(new, ATOMS) and new == old
            ):
                return key
        return MISSING


def undo(changes: Sequence[Change], reads: Reads) -> None:
    """Puts back what the recorded code assigned. What other threads did stays."""
    for holder, key, index in changes:
        if index is not None:
            refill(holder, reads.first(contents(holder)))
        else:
            _assign(holder, key, reads.first(holder).get(key, MISSING))


class Effects:
    """The result of a call and its assignments, with a place for each of their tensors."""

    def __init__(self, result: Any, guard: Guard) -> None:
        flattener = Flattener(known=guard.before.containers)

        def is_new(value: Any) -> bool:
            return id(value) not in guard.seen

        self._result = flattener.spec(result, is_new)
        self._changes: list[tuple[Change, Spec]] = []
        for change in guard.changes:
            if change.place is None:
                spec = flattener.spec(change.holder.get(change.key, MISSING), is_new)
            else:
                spec, change = (
                    flattener.spec_of_contents(change.holder, is_new),
                    change._replace(holder=None),
                )
            self._changes.append((change, spec))
        self.tensors = flattener.tensors
        # Objects that the call made, and that cannot be made again.
        self.strangers = [
            each
            for each in flattener.objects
            if is_new(each() if type(each) is weakref.ref else each)
            and each is not MISSING
            and not _is_lasting(each)
        ]

    def snapshot(self, found: Found) -> Callable[[], None]:
        """A function that gives the places which the call assigns what they hold now."""
        steps: list[Callable[[], None]] = []
        for (holder, key, index), _ in self._changes:
            if index is None:
                steps.append(partial(_assign, holder, key, holder.get(key, MISSING)))
            else:
                container = found.containers[index]
                steps.append(partial(refill, container, contents(container).copy()))

        def restore() -> None:
            for step in steps:
                step()

        return restore

    def repeat(self, tensors: Sequence[Tensor], found: Found) -> Any:
        """Makes the assignments with these tensors, and returns the result."""
        remaining, containers = iter(tensors), list(found.containers)
        result = built(self._result, remaining, containers)
        for (holder, key, index), spec in self._changes:
            if index is None:
                _assign(holder, key, built(spec, remaining, containers))
            else:
                built(spec, remaining, containers, containers[index])
        return result


def _changes(reads: Reads, reach: Reach, containers: Sequence[Any]) -> Iterator[Change]:
    """Only those that the recorded lines could have made."""
    holders = {id(each): each for each in reach.spaces}
    holders |= {id(each[0]): each[0] for each in reach.entries.values()}
    opened = (
        {id(space) for each in reads.opened for space in [vars(each)]}
        if "*" in reads.stored
        else ()
    )
    for holder in holders.values():
        before, now = reads.first(holder), holder.copy()
        keys = {*before, *now} if id(holder) in opened else reads.stored
        for key in keys:
            if before.get(key, MISSING) is not now.get(key, MISSING) and key != "_traces":
                yield Change(holder, key)
    for index, container in enumerate(containers):
        own = contents(container)
        if (reads.mutates or is_record(container)) and _differ(reads.first(own), own):
            yield Change(container, None, index)


def _differ(before: Any, now: Any) -> bool:
    if len(before) != len(now) or isinstance(before, set):
        return bool(len(before) != len(now) or before != now)
    if isinstance(before, dict):
        return list(before) != list(now) or not all(
            map(operator.is_, before.values(), now.values())
        )
    return not all(map(operator.is_, before, now))


def _assign(holder: Any, key: Hashable, value: Any) -> None:
    if value is not MISSING:
        holder[key] = value
    elif holder.get(key, MISSING) is not MISSING:
        del holder[key]


def _aliases(tensors: Sequence[Tensor]) -> list[int]:
    """For each, the first place at which the same tensor stands."""
    first: dict[int, int] = {}
    return list(map(first.setdefault, map(id, tensors), range(len(tensors))))


def _keys_of(holder: Any) -> set[Hashable]:
    return holder.keys() - {"_traces"}  # type: ignore[no-any-return]


def _variable(variable: Any) -> Spec:
    return Flattener().spec(value_of(variable))


def _is_lasting(value: Any) -> bool:
    """Classes and plain functions exist before the call that hands them on."""
    return isinstance(value, type) or (
        callable(value)
        and "<locals>" not in getattr(value, "__qualname__", "<locals>")
        and not hasattr(value, "__self__")
    )


def _is_foreign_class(space: Any) -> bool:
    return isinstance(space, Attributes) and space.is_of_a_library()
