"""Notices when anything that a step could read has changed, so that no kernel is ever stale.

From the step it follows every name that the code mentions: attributes, methods, globals and
closures, and then the same for what those hold. It does not look into libraries' functions.
"""

import operator
import random
import sys
from collections import deque
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
from torch import Tensor, nn

_MISSING = object()
_SIMPLE = (int, float, complex, str, bytes, type(None), np.generic)
_LIBRARIES = {*sys.stdlib_module_names, "torch", "numpy", "scipy"}
_OURS = ("spiking.kernels", "spiking.layers.neuron", "spiking.layers.state")
# Python and torch look these up without anyone naming them.
_IMPLICIT = {"__call__", "__get__", "__getattr__", "__getitem__", "__wrapped__", "training"}
_IMPLICIT |= {"forward", "backward", "setup_context", "_parameters", "_buffers", "_modules"}
_IMPLICIT |= {"_forward_hooks", "_forward_pre_hooks"}
_BY_ANY_NAME = {"getattr", "vars", "__dict__", "attrgetter"}
_WRAPPED = ("__func__", "__self__", "fget", "func", "args", "keywords")
_GENERATORS = (random.Random, np.random.Generator, np.random.RandomState)


def _in_library(module: object) -> bool:
    name = str(module)
    return name.partition(".")[0] in _LIBRARIES or any(
        f"{name}.".startswith(f"{o}.") for o in _OURS
    )


def _signature(read: Callable[[], Any]) -> Any:
    tensor = read()
    if not isinstance(tensor, Tensor):
        return None
    return tensor.shape, tensor.dtype, tensor.device, tensor.requires_grad


class Watch:
    def __init__(self, root: object, names: Iterable[str]) -> None:
        self.names = {*names, *_IMPLICIT}
        self.tensors: list[Callable[[], Any]] = []  # Each gives today's tensor at one place.
        self.generators: list[Any] = [random, np.random]
        self._reads: list[Callable[[], Any]] = []
        self._held: list[Any] = []
        self._measures: list[Callable[[], Any]] = []
        self._entries: dict[tuple[int, Any], tuple[Mapping[Any, Any], Any]] = {}
        self._lists: list[tuple[Any, list[Any]]] = []
        self._seen: dict[int, object] = {}
        self._namespaces: list[Mapping[str, Any]] = []
        self._visit(root)
        known = None
        while known != (known := (len(self.names), len(self._namespaces))):
            for namespace in list(self._namespaces):
                self._follow(namespace, self.names.intersection(namespace))
                if self.names & _BY_ANY_NAME and isinstance(namespace, dict):
                    self._follow(namespace, _simple_names(namespace))
        # A new attribute may hide one of a class, or be what `hasattr` asks for.
        self._keys = [set(namespace) for namespace in self._namespaces]
        self._measures += [partial(tuple, namespace) for namespace in self._namespaces]
        self._measured = list(map(operator.call, self._measures))

    def holds(self) -> bool:
        same = all(map(operator.is_, map(operator.call, self._reads), self._held))
        return same and list(map(operator.call, self._measures)) == self._measured

    def undo(self) -> list[str]:
        """Puts back what has been assigned or appended since, and names it."""
        changed = []
        for (_, key), (holder, value) in self._entries.items():
            if holder.get(key, _MISSING) is not value and isinstance(holder, dict):
                changed.append(str(key))
                holder[key] = value
        for namespace, keys in zip(self._namespaces, self._keys, strict=True):
            for key in set(namespace) - keys if isinstance(namespace, dict) else ():
                changed.append(key)
                del namespace[key]  # type: ignore[attr-defined]
        for held, items in self._lists:
            if list(map(id, held)) != list(map(id, items)):
                changed.append(f"a {type(held).__name__}")
                held.clear()
                (held.update if isinstance(held, set) else held.extend)(items)
        return changed

    def _follow(self, holder: Mapping[Any, Any], keys: Iterable[Any]) -> None:
        for key in list(keys):
            if (id(holder), key) not in self._entries:
                self._entries[id(holder), key] = holder, holder.get(key, _MISSING)
                self._watch(partial(holder.get, key, _MISSING))

    def _watch(self, read: Callable[[], Any]) -> None:
        if isinstance(value := read(), Tensor):
            self.tensors.append(read)
            self._measures.append(partial(_signature, read))
        else:
            self._reads.append(read)
            self._held.append(value)
            self._visit(value)

    def _visit(self, value: Any) -> None:
        if value is _MISSING or isinstance(value, _SIMPLE) or id(value) in self._seen:
            return
        self._seen[id(value)] = value
        if isinstance(value, Tensor):
            self._watch(lambda: value)
        elif isinstance(value, FunctionType):
            self._visit_function(value)
        elif isinstance(value, ModuleType):
            self._namespaces += [] if _in_library(value.__name__) else [vars(value)]
        elif isinstance(value, type):
            self._namespaces += [vars(k) for k in value.__mro__ if not _in_library(k.__module__)]
        elif isinstance(value, np.ndarray):
            self._measures.append(value.tobytes)
        elif isinstance(value, _GENERATORS):
            self.generators.append(value)
        else:
            self._visit_contents(value)
            self._visit_attributes(value)

    def _visit_contents(self, value: Any) -> None:
        if isinstance(value, dict):
            self._measures.append(value.__len__)
            self._follow(value, value)
        elif isinstance(value, list | set | deque):
            self._lists.append((value, list(value)))
            self._measures.append(lambda: list(map(id, value)))
        if isinstance(value, list | set | deque | tuple):
            for item in value:
                self._visit(item)

    def _visit_attributes(self, value: Any) -> None:
        kind = type(value)
        self._visit(kind)
        if foreign := _in_library(kind.__module__):
            for name in _WRAPPED * (not isinstance(value, nn.Module)):
                self._visit(getattr(value, name, None))
        for name in (n for k in kind.__mro__ for n in vars(k).get("__slots__", ()) if not foreign):
            self._watch(partial(getattr, value, name, _MISSING))
        if isinstance(own := getattr(value, "__dict__", None), dict):
            self._namespaces.append(own)
            if foreign:  # We have not seen which names its code reads.
                self._follow(own, _simple_names(own))

    def _visit_function(self, function: FunctionType) -> None:
        self._visit(getattr(function, "__wrapped__", None))
        if _in_library(function.__module__):
            return
        self._reads.append(partial(getattr, function, "__code__"))
        self._held.append(function.__code__)
        names = _names(function.__code__)
        self.names |= names
        self._follow(function.__globals__, names.intersection(function.__globals__))
        for default in (*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()):
            self._visit(default)
        for cell in function.__closure__ or ():
            self._watch(partial(_contents, cell))


def _simple_names(namespace: dict[str, Any]) -> list[str]:
    return [name for name, value in namespace.items() if isinstance(value, _SIMPLE)]


def _contents(cell: Any) -> Any:
    try:
        return cell.cell_contents
    except ValueError:
        return _MISSING


def _names(code: CodeType) -> set[str]:
    names = {
        *code.co_names,
        *(c for c in code.co_consts if isinstance(c, str) and c.isidentifier()),
    }
    return names.union(*(_names(each) for each in code.co_consts if isinstance(each, CodeType)))
