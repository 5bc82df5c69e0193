"""What recorded code has read so far: namespaces and containers, each as it first was."""

import functools
import types
from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

MISSING = object()


class Cell:
    """A variable of an enclosing function, as a namespace with one name."""

    def __init__(self, cell: Any, name: str) -> None:
        self._cell, self._name = cell, name

    def get(self, _: str, default: Any) -> Any:
        try:
            return self._cell.cell_contents
        except ValueError:
            return default

    def copy(self) -> dict[str, Any]:
        value = self.get(self._name, MISSING)
        return {} if value is MISSING else {self._name: value}

    def __setitem__(self, _: str, value: Any) -> None:
        self._cell.cell_contents = value


class Attributes:
    """The attributes of a class, or an object's slots, as a namespace."""

    def __init__(self, owner: Any, names: Iterable[str] | None = None) -> None:
        self._owner, self._names = owner, names
        self.get = vars(owner).get if names is None else functools.partial(getattr, owner)

    def copy(self) -> dict[str, Any]:
        if self._names is None:
            return dict(vars(self._owner))
        return {
            name: getattr(self._owner, name) for name in self._names if hasattr(self._owner, name)
        }

    def is_of_a_library(self) -> bool:
        return self._names is None and is_library(self._owner.__module__)

    def __iter__(self) -> Any:
        return iter(vars(self._owner) if self._names is None else self.copy())

    def __setitem__(self, name: str, value: Any) -> None:
        (type if self._names is None else object).__setattr__(self._owner, name, value)

    def __delitem__(self, name: str) -> None:
        delattr(self._owner, name)


@dataclass
class Reads:
    """All that the lines so far can do, and each namespace and container as it first was."""

    names: set[str] = field(default_factory=set)
    stored: set[str] = field(default_factory=set)
    uses: dict[Hashable, set[tuple[Any, ...]]] = field(default_factory=lambda: defaultdict(set))
    cells: dict[types.CodeType, set[str]] = field(default_factory=dict)  # For all code that ran.
    starts: list[tuple[Any, str]] = field(default_factory=list)  # Globals, with their namespaces.
    roots: list[Any] = field(default_factory=list)
    opened: list[Any] = field(default_factory=list)  # Objects read by computed names.
    mutates: bool = False
    before: dict[int, tuple[Any, Any]] = field(default_factory=dict)
    namespaces: dict[tuple[int, str], Any] = field(default_factory=dict)  # Cells and Attributes.

    def first(self, holder: Any) -> Any:
        """A shallow copy of a namespace or a container, from when it was first reached."""
        if isinstance(holder, tuple | frozenset):
            return holder
        if id(holder) not in self.before:
            kind = dict if isinstance(holder, Mapping) else set if isinstance(holder, set) else list
            own = isinstance(holder, Cell | Attributes)
            self.before[id(holder)] = holder, holder.copy() if own else kind(holder)
        return self.before[id(holder)][1]


def is_ours(module: Any) -> bool:
    """Whether the module with this name is one of the kernels'."""
    return f"{module}.".startswith(f"{__name__.rpartition('.capture')[0]}.")


def is_library(module: Any) -> bool:
    """Whether the module with this name is taken never to change."""
    return str(module).partition(".")[0] in ("torch", "numpy", "scipy") or is_ours(module)
