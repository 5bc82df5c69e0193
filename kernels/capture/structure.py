"""Describes nested Python data without its tensors, so that it can be compared and built again."""

import dataclasses
import enum
import re
from collections import OrderedDict, defaultdict, deque
from collections.abc import Callable, Iterator, Sequence
from types import MappingProxyType, SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor

# Values that cannot change, and that are equal if they behave alike.
ATOMS = (int, float, complex, str, bytes, type(None), np.generic, np.dtype, range, type(Ellipsis))
ATOMS += (torch.dtype, torch.device, torch.layout, torch.memory_format, enum.Enum, re.Pattern)  # type: ignore[assignment]
CONTAINERS = (tuple, list, dict, deque, set, frozenset, MappingProxyType)
_USUAL_CONTAINERS = {tuple, list, dict, OrderedDict}
LONG = 256  # A longer sequence of plain numbers is compared in one go.
_TENSOR, _ATOM, _OBJECT, _SEEN, _FLAT = "tensor", "atom", "object", "seen", "flat"
Spec = tuple[Any, ...]


class _Same:
    """Equal only for the very same object, which it keeps alive."""

    __slots__ = ("value",)

    def __init__(self, value: Any) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return type(other) is _Same and self.value is other.value

    def __hash__(self) -> int:
        return id(self.value)


def is_record(value: Any) -> bool:
    """Whether it is an object that only holds its fields."""
    plain = dataclasses.is_dataclass(type(value)) and not isinstance(value, torch.nn.Module)
    return (plain and hasattr(value, "__dict__")) or type(value) is SimpleNamespace


def is_flat(items: Any) -> bool:
    """Whether it is a long sequence that starts with a plain value."""
    return type(items) in (list, tuple) and len(items) > LONG and isinstance(items[0], ATOMS)


def contents(value: Any) -> Any:
    """A container itself, or the fields of a record."""
    return value if isinstance(value, CONTAINERS) else vars(value)


class Flattener:
    """Lists the tensors and the containers that it meets, in order.

    `look` gives a container's contents, and `opens` says whether to look into a record.
    """

    def __init__(self, look: Callable[[Any], Any] = contents, known: Sequence[Any] = ()) -> None:
        self.tensors: list[Tensor] = []
        self.containers, self.objects = list(known), list[Any]()
        self._look, self._indices = look, {id(each): n for n, each in enumerate(known)}

    def spec(self, value: Any, opens: Callable[[Any], bool] | None = None) -> Spec:
        """All about the value but its tensors."""
        usual = type(value) in _USUAL_CONTAINERS  # It spares them the slower tests.
        if not usual and isinstance(value, Tensor):
            self.tensors.append(value)
            return (_TENSOR,)
        if not usual and isinstance(value, ATOMS):
            return _ATOM, type(value), value if value == value else repr(value)
        if not isinstance(value, CONTAINERS) and not (opens and is_record(value) and opens(value)):
            self.objects.append(value)
            return _OBJECT, _Same(value)
        if not isinstance(value, tuple | frozenset):
            if (index := self._indices.setdefault(id(value), len(self.containers))) < len(
                self.containers
            ):
                return _SEEN, index
            self.containers.append(value)
        return self.spec_of_contents(value, opens)

    def spec_of_contents(self, value: Any, opens: Callable[[Any], bool] | None = None) -> Spec:
        """As `spec`, even if the container has been met before."""
        items, kind = self._look(value), type(value)
        if not items and kind in _USUAL_CONTAINERS:
            return kind, None, () if isinstance(items, dict) else None, ()
        if is_flat(items):
            return _FLAT, kind, items
        if isinstance(items, set | frozenset):
            return _FLAT, kind, frozenset(items)
        keys = tuple(items) if isinstance(items, (dict, MappingProxyType)) else None
        specs = tuple(
            [self.spec(each, opens) for each in (items if keys is None else items.values())]
        )
        setting = (
            value.maxlen
            if kind is deque
            else value.default_factory
            if kind is defaultdict
            else None
        )
        return kind, setting, keys, specs


def built(spec: Spec, tensors: Iterator[Tensor], containers: list[Any], into: Any = None) -> Any:
    """The value of a spec, from its tensors and the containers so far. It may fill one of those."""
    tag = spec[0]
    if tag is _TENSOR:
        return next(tensors)
    if tag is _ATOM:
        return spec[2] if isinstance(spec[2], spec[1]) else spec[1]("nan")
    if tag is _OBJECT or tag is _SEEN:
        return spec[1].value if tag is _OBJECT else containers[spec[1]]
    kind, setting, keys, specs = (spec[1], None, None, ()) if tag is _FLAT else spec
    fixed = issubclass(kind, tuple | frozenset)
    if into is None and not fixed:
        into = deque(maxlen=setting) if kind is deque else kind.__new__(kind)
        if kind is defaultdict:
            into.default_factory = setting
        containers.append(into)
    items = spec[2] if tag is _FLAT else [built(each, tensors, containers) for each in specs]
    if fixed:
        return kind._make(items) if hasattr(kind, "_make") else kind(items)
    refill(into, items if keys is None else dict(zip(keys, items, strict=True)))
    return into


def refill(container: Any, items: Any) -> None:
    """Gives a container, or a record, these contents."""
    own = contents(container)
    own.clear()
    if isinstance(own, dict):
        for key, item in items.items():
            own[key] = item
    else:
        (own.update if isinstance(own, set) else own.extend)(items)
