"""Finds the Python state that running code can reach, and copies it before the code can change it.

It starts from the call's roots, and from the globals and closures of each line that runs. From an
object it follows the attributes that those lines name. From a dictionary or a module it follows
only the keys that they take, unless the whole is passed on.
"""

import contextvars
import functools
import random
import sys
import threading
import types
import weakref
from collections import OrderedDict, defaultdict
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from spiking.kernels.capture.bytecode import ESCAPES, KEYS_ONLY, Line
from spiking.kernels.capture.reads import MISSING, Attributes, Cell, Reads, is_library, is_ours
from spiking.kernels.capture.structure import ATOMS, CONTAINERS, contents, is_flat, is_record

_FUNCTIONS_THAT_WRAP = {
    types.MethodType: ("__func__", "__self__"),
    types.MethodWrapperType: ("__self__",),
    staticmethod: ("__func__",),
    classmethod: ("__func__",),
    property: ("fget", "fset"),
    functools.partial: ("func", "args", "keywords"),
    type(functools.cache(id)): ("__wrapped__",),
    slice: ("start", "stop", "step"),
}
# Objects of native code that hold no state which matters here.
_INERT = (types.GetSetDescriptorType, types.MemberDescriptorType, types.MethodDescriptorType)
_INERT += (types.WrapperDescriptorType, types.ClassMethodDescriptorType, types.CodeType, np.ufunc)  # type: ignore[assignment]
_INERT += (types.UnionType, types.GenericAlias, torch.finfo, torch.iinfo, torch.Generator)  # type: ignore[assignment]
_INERT += (torch._ops.OperatorBase, torch._ops.OpOverloadPacket)  # type: ignore[assignment]
_GENERATORS = (random.Random, np.random.Generator, np.random.RandomState)
_PURE_MODULES = {"builtins", "math", "cmath", "operator", "_operator", "_functools", "itertools"}
_PURE_MODULES |= {"torch", "numpy", "scipy", "_abc", "_collections", "_warnings", "_bisect"}
_PURE_MODULES |= {"collections", "_typing", "_json", "_sre", "_struct", "_weakref"}
_IMPURE_BUILTINS = {"print", "open", "input", "exec", "eval", "breakpoint", "globals"}
_RANDOM_MODULES = ("random", "numpy.random", "secrets")
RANDOM = "draws random numbers from Python or NumPy"
ITERATOR, PER_THREAD = "advances an iterator", "reads a value that each thread has for itself"


class Reach:
    """Walks from `reads`, and goes further whenever they grow."""

    def __init__(self, reads: Reads, arguments: Any) -> None:
        self.reads = reads
        self.entries: dict[tuple[int, Hashable], tuple[Any, Hashable]] = {}
        self.spaces: list[Any] = []  # Namespaces in which any of the names may be looked up.
        self.keyed: list[Any] = []  # Dictionaries whose set of keys matters.
        self.whole: dict[int, Any] = {}
        self.arrays: list[np.ndarray] = []
        self.scripts: list[Any] = []  # Functions of TorchScript.
        self.variables: list[contextvars.ContextVar[Any]] = []
        self.functions: dict[types.CodeType, list[Any]] = defaultdict(list)
        self.doubts: list[str] = []  # What no guard can vouch for.
        self.seen: dict[int, Any] = {}
        self._space_ids: set[int] = set()
        self._labelled: dict[Hashable, list[Any]] = defaultdict(list)
        self._take_whole(arguments, True)
        for root in reads.roots:
            self._take(root)
        for holder, name in reads.starts:
            self._read(holder, name)

    def run_line(self, line: Line, frame: types.FrameType, trusted: bool) -> None:
        """Call it before a line first runs. The globals of `trusted` code are taken as fixed."""
        reads, code = self.reads, frame.f_code
        fresh = [(label, use) for label, use in line.uses if use not in reads.uses[label]]
        for label, use in fresh:
            reads.uses[label].add(use)
        if not trusted:
            reads.mutates |= line.mutates
        reads.stored |= line.stored - {"*"}
        self.add_names({*line.names, code.co_name})
        for label in {label for label, _ in fresh} | line.stored:
            for value in list(self._labelled.get(label, ())):
                self._use(value, label)
        if code not in reads.cells or not line.cells <= reads.cells[code]:
            reads.cells.setdefault(code, set()).update(line.cells)
            for function in list(self.functions.get(code, ())):
                self._enter(function)
        for name in () if trusted else line.globals:
            for holder in (frame.f_globals, frame.f_builtins)[: 1 + (name not in frame.f_globals)]:
                reads.starts.append((holder, name))
                self._read(holder, name)
        for name in () if trusted else line.imports & sys.modules.keys():
            reads.roots.append(sys.modules[name])
            self._take(sys.modules[name])

    def add_names(self, names: set[str]) -> None:
        """Follows these attributes from now on."""
        if fresh := names - self.reads.names:
            self.reads.names |= fresh
            for space in list(self.spaces):
                for name in fresh.intersection(self.reads.first(space)):
                    self._read(space, name)

    def open(self, line: Line, frame: types.FrameType) -> None:
        """For a line that computes attributes' names: follows all of the objects at hand."""
        labels = {label for label, _ in line.uses}
        near = [*frame.f_locals.values(), *(v for k in labels for v in self._labelled.get(k, ()))]
        for owner in (each for each in near if id(each) in self.seen and hasattr(each, "__dict__")):
            if isinstance(owner, types.FunctionType) or any(owner is o for o in self.reads.opened):
                continue
            self.reads.opened.append(owner)
            spaces = _namespaces_of(owner) if not isinstance(owner, type) else [vars(owner)]
            names = {key for space in spaces for key in self.reads.first(space) if type(key) is str}
            names = {name for name in names if not name.startswith("__") and name not in _OF_TORCH}
            self.run_line(Line(names, uses={(name, ESCAPES) for name in names}), frame, True)
        if "*" in line.stored:
            self.reads.stored.add("*")

    def is_whole(self, value: Any, label: Hashable) -> bool:
        """Whether the value is guarded by its contents, rather than by its identity."""
        stored = label in self.reads.stored
        if not isinstance(value, Mapping) or type(value) not in (dict, *_ORDINARY_DICTS):
            return isinstance(value, CONTAINERS) or (stored and is_record(value))
        return stored or any(use[0] not in ("key", "keys") for use in self.reads.uses[label])

    def _read(self, holder: Any, key: Hashable) -> None:
        if (id(holder), key) in self.entries or key == "_traces":
            return
        self.entries[id(holder), key] = holder, key
        value = self.reads.first(holder).get(key, MISSING)
        if value is not MISSING and not isinstance(value, (*ATOMS, Tensor)):
            self._labelled[key].append(value)
            self._use(value, key)

    def _use(self, value: Any, label: Hashable) -> None:
        uses = self.reads.uses[label]
        if self.is_whole(value, label):
            self._take_whole(value, label in self.reads.stored)
        elif isinstance(value, dict):
            self.keyed += [value] * (KEYS_ONLY in uses)
            for use in [each for each in uses if each[0] == "key"]:
                self._read(value, use[1])
        elif isinstance(value, types.ModuleType) and all(use[0] == "attribute" for use in uses):
            if uses and value.__name__ in _RANDOM_MODULES:
                self.doubts.append(RANDOM)
            for _, name in () if value is torch._C or is_ours(value.__name__) else list(uses):
                self._read(vars(value), name)
        else:
            self._take(value)

    def _take_whole(self, value: Any, opens: bool) -> None:
        if not isinstance(value, CONTAINERS) and not (opens and is_record(value)):
            self._take(value)
        elif id(value) not in self.whole:
            self.whole[id(value)] = value
            items = self.reads.first(contents(value))
            self._take(type(value))
            if is_flat(items):
                mixed = not all(issubclass(kind, ATOMS) for kind in set(map(type, items)))
                self.doubts += ["reads a long list of mixed values"] * mixed
                return
            if isinstance(value, CONTAINERS) and getattr(value, "__dict__", None):
                self._add_space(vars(value))
            for item in [*items, *items.values()] if isinstance(items, dict) else items:
                self._take_whole(item, opens)

    def _take(self, value: Any) -> None:
        """An object, of which any attribute with one of the names may be read."""
        if isinstance(value, (*ATOMS, Tensor, *_INERT)) or id(value) in self.seen:
            return
        self.seen[id(value)] = value
        if isinstance(value, CONTAINERS):
            self._take_fixed(value)
        elif isinstance(value, types.FunctionType):
            self.functions[value.__code__].append(value)
            if vars(value) and not is_library(value.__module__):
                self._add_space(vars(value))
            self._enter(value)
        elif isinstance(value, torch.jit.ScriptFunction):
            self.scripts.append(value)
        elif isinstance(value, types.BuiltinFunctionType):
            self._take_builtin(value)
        elif isinstance(value, types.ModuleType):
            self.doubts += [RANDOM] * (value.__name__ in _RANDOM_MODULES)
            if not is_library(value.__name__):
                self._add_space(vars(value))
        elif isinstance(value, type):
            for kind in (k for k in value.__mro__ if not _is_native(k) and k is not nn.Module):
                self._add_space(self._namespace(kind, "", Attributes, kind))
            self.doubts += [f"makes a {value.__name__}"] * (value.__name__ in ("datetime", "date"))
        elif isinstance(value, np.ndarray):
            self.arrays.append(value)
            self.reads.before.setdefault(id(value), (value, describe_array(value)))
        elif isinstance(value, contextvars.ContextVar):
            self.variables.append(value)
            self._take_fixed(value_of(value))
        elif isinstance(value, _GENERATORS):
            self.doubts.append(RANDOM)
        elif isinstance(value, weakref.ref):
            self._take_fixed(value())
        else:
            self._take_instance(value)

    def _take_fixed(self, value: Any) -> None:
        """A value that its holder never swaps for another, such as a default argument."""
        if isinstance(value, (*CONTAINERS, Tensor)):
            holder = self._namespace(value, "fixed", dict, {"*": value})
            self.reads.uses["*"].add(ESCAPES)
            self._read(holder, "*")
        else:
            self._take(value)

    def _take_builtin(self, function: Any) -> None:
        owner, name = function.__self__, function.__name__
        binding = type(owner).__name__ == "PyCapsule" or "pybind11" in type(owner).__name__
        applies = isinstance(owner, torch.autograd.function.FunctionMeta)
        if applies or not (owner is None or binding or isinstance(owner, types.ModuleType | type)):
            self._take_fixed(owner)  # It is a method of that object.
            return
        module = function.__module__ or getattr(owner, "__module__", "torch")
        impure = module in ("builtins", "_io", "io") and name in _IMPURE_BUILTINS
        if impure or module.partition(".")[0] not in _PURE_MODULES:
            self.doubts.append(f"calls `{name}`")

    def _take_instance(self, value: Any) -> None:
        kind = type(value)
        if wrapped := next(
            (own for k, own in _FUNCTIONS_THAT_WRAP.items() if isinstance(value, k)), ()
        ):
            for name in wrapped:
                self._take_fixed(getattr(value, name))
            return
        native = [
            k for k in kind.__mro__ if _is_native(k) and k not in (object, types.SimpleNamespace)
        ]
        if (
            native
            and is_library(getattr(value, "__module__", None) or kind.__module__)
            and callable(value)
        ):
            return  # A function of NumPy or torch.
        if hasattr(kind, "__members__"):  # An enumeration of native code.
            return
        if native and kind.__name__ not in ("_tuplegetter", "itemgetter", "attrgetter"):
            cause = PER_THREAD if isinstance(value, threading.local) else f"reads a {kind.__name__}"
            self.doubts.append(ITERATOR if hasattr(kind, "__next__") else cause)
            return
        self._take(kind)
        if slots := [name for k in kind.__mro__ for name in vars(k).get("__slots__", ())]:
            self._add_space(self._namespace(value, "slots", Attributes, value, slots))
        for space in _namespaces_of(value):
            self._add_space(space)

    def _enter(self, function: Any) -> None:
        """Once a function has run, its defaults count, and the closure's variables that it used."""
        code = function.__code__
        if code not in self.reads.cells or is_library(function.__module__):
            cells = self.reads.cells.get(code, ())
        else:
            cells = self.reads.cells[code]
            names = "__code__", "__defaults__", "__kwdefaults__"
            own = self._namespace(function, "definition", Attributes, function, names)
            for name in names:
                self.reads.uses[name].add(ESCAPES)
                self._read(own, name)
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            if name in cells:
                self._read(self._namespace(cell, name, Cell, cell, name), name)

    def _namespace(self, owner: Any, role: str, kind: Any, *arguments: Any) -> Any:
        known, key = self.reads.namespaces, (id(owner), role)
        return known[key] if key in known else known.setdefault(key, kind(*arguments))

    def _add_space(self, space: Any) -> None:
        if id(space) in self._space_ids:
            return
        self._space_ids.add(id(space))
        self.spaces.append(space)
        own = self.reads.first(space)
        # Python looks up the methods behind its operators without anyone naming them.
        for name in [k for k, v in own.items() if k in self.reads.names or _is_operator(k, v)]:
            self._read(space, name)


_ORDINARY_DICTS = (defaultdict, OrderedDict)
_OF_TORCH = set(vars(nn.Module())) - {"training"}


def value_of(variable: contextvars.ContextVar[Any]) -> Any:
    """What it holds in this context, or by default, or else None."""
    try:
        return variable.get()
    except LookupError:
        return None


def describe_array(array: np.ndarray) -> tuple[Any, ...]:
    """All that a NumPy array holds."""
    return array.shape, array.dtype, array.tobytes()


def _namespaces_of(value: Any) -> list[Any]:
    own = getattr(value, "__dict__", None)
    if not isinstance(own, dict):
        return []
    parts = ("_parameters", "_buffers", "_modules") if isinstance(value, nn.Module) else ()
    return [own, *(own[name] for name in parts if isinstance(own.get(name), dict))]


def _is_operator(name: Any, value: Any) -> bool:
    """One whose code has the method's own name is found by that name, once it runs."""
    method = isinstance(value, types.FunctionType) and not is_library(value.__module__)
    return method and name.startswith("__") and value.__code__.co_name != name


def _is_native(kind: type) -> bool:
    """Whether its instances may hold state that is no Python attribute."""
    made_in_python = kind.__flags__ & (1 << 9) and not kind.__flags__ & (1 << 8)
    return not made_in_python or isinstance(vars(kind).get("__new__"), types.BuiltinFunctionType)
