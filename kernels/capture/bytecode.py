"""What each line of a function can read and write, and where its loops are, from its bytecode.

A value is known by its *label*: the attribute, variable or constant key that it was loaded by.
An instruction that is not understood lets its operand escape, which only makes a guard stricter.
"""

import dis
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import pairwise
from types import CodeType
from typing import Any, NamedTuple

ESCAPES, KEYS_ONLY = ("escapes",), ("keys",)  # Uses, beside ("attribute", name) and ("key", key).
_SILENT = ("CACHE", "EXTENDED_ARG", "NOP", "PRECALL", "RESUME", "NOT_TAKEN")
_ATTRIBUTES = ("LOAD_ATTR", "LOAD_METHOD", "LOAD_SUPER_ATTR", "IMPORT_FROM")
_CONSTANTS = ("LOAD_CONST", "LOAD_SMALL_INT")
_BY_ANY_NAME = {"getattr", "hasattr", "setattr", "delattr", "vars", "dir", "attrgetter"}
_BY_ANY_NAME |= {"__getattribute__", "__setattr__", "methodcaller"}
_MUTATORS = {"append", "appendleft", "extend", "insert", "pop", "popleft", "popitem", "remove"}
_MUTATORS |= {"clear", "update", "setdefault", "add", "discard", "sort", "reverse", "rotate"}


@dataclass
class Line:
    """What running one line may do."""

    names: set[str] = field(default_factory=set)  # Attributes that are read or written.
    globals: set[str] = field(default_factory=set)
    cells: set[str] = field(default_factory=set)  # Variables of an enclosing function.
    imports: set[str] = field(default_factory=set)
    stored: set[str] = field(default_factory=set)  # Any of those that are written.
    uses: set[tuple[Hashable, tuple[Any, ...]]] = field(default_factory=set)  # Each with its label.
    by_any_name: bool = False  # Whether it may reach attributes whose names it computes.
    mutates: bool = False  # Whether it may change a container in place.


class Facts(NamedTuple):
    """A function's lines, and the offsets at which each of its loops starts and ends."""

    lines: dict[int | None, Line]
    loops: tuple[tuple[int, int], ...]  # An outer loop comes before those inside it.
    turns: dict[int, int]  # For each offset that starts another iteration, its loop's start.


@lru_cache(maxsize=4096)
def _facts(code: CodeType, _: str) -> Facts:
    every = list(dis.get_instructions(code))
    instructions = [each for each in every if each.opname not in _SILENT]
    lines: dict[int | None, Line] = {}
    for index, instruction in enumerate(instructions):
        line = lines.setdefault(instruction.positions and instruction.positions.lineno, Line())
        _note(line, instructions, index, code)
    ends: dict[int, int] = {}
    turns = {}
    for each in every:
        if each.opcode in dis.hasjrel and each.argval <= each.offset:
            # Which end of the jump is reported as a new line depends on Python's version.
            ends[each.argval], turns[each.argval], turns[each.offset] = (
                each.offset,
                *[each.argval] * 2,
            )
    for each, following in pairwise(every):
        if each.opname == "EXTENDED_ARG" and each.offset in ends:
            turns[following.offset] = each.offset
    return Facts(lines, tuple(sorted(ends.items())), turns)


def facts(code: CodeType) -> Facts:
    """They are worked out once for each function."""
    return _facts(code, code.co_filename)


def _note(line: Line, instructions: Sequence[dis.Instruction], index: int, code: CodeType) -> None:
    op, name = instructions[index].opname, instructions[index].argval
    kind = op.partition("_")[2]
    if op in _ATTRIBUTES or kind == "ATTR":
        line.names.add(name)
    elif kind in ("GLOBAL", "NAME") and op != "IMPORT_NAME":
        line.globals.add(name)
    elif kind == "DEREF" and name in code.co_freevars:
        line.cells.add(name)
    elif op == "IMPORT_NAME":
        line.imports.add(name)
    elif op == "LOAD_CLOSURE" and name in code.co_freevars:
        line.cells.add(name)
        line.uses.add((name, ESCAPES))
    elif op == "LOAD_CONST" and isinstance(name, str) and name.isidentifier():
        line.names.add(name)  # It may be given to getattr.
        if not any(_key_at(instructions, index - back) for back in (1, 2)):
            line.uses.add((name, ESCAPES))
    writes = op.startswith(("STORE", "DELETE"))
    if writes and kind in ("ATTR", "GLOBAL", "DEREF"):
        line.stored.add(name)
    in_place = op == "BINARY_OP" and instructions[index].argrepr.endswith("=")
    line.mutates |= in_place or (writes and kind in ("SUBSCR", "SLICE"))
    line.mutates |= op in _ATTRIBUTES and name in _MUTATORS
    if op in _ATTRIBUTES or op in ("LOAD_GLOBAL", "LOAD_NAME", "LOAD_DEREF", "LOAD_CLASSDEREF"):
        uses = set(_uses(instructions, index, name, set()))
        line.uses |= uses
        line.by_any_name |= name in _BY_ANY_NAME and not _names_a_constant(instructions, index)
        whole = any(label == name and use[0] not in ("key", "keys") for label, use in uses)
        line.by_any_name |= name == "__dict__" and whole
        if name in ("setattr", "delattr", "__setattr__"):
            line.stored.add("*")


def _uses(
    instructions: Sequence[dis.Instruction], index: int, label: Hashable, followed: set[str]
) -> Iterator[tuple[Hashable, tuple[Any, ...]]]:
    """What happens to the value that this instruction leaves on the stack."""
    following = instructions[index + 1]
    if found := _key_at(instructions, index):
        key, end = found
        yield label, ("key", key)
        yield from _uses(instructions, end, key, followed)
    elif following.opname in _ATTRIBUTES[:2]:
        yield label, ("attribute", following.argval)
    elif following.opname == "CONTAINS_OP":
        yield label, KEYS_ONLY
    elif following.opname == "STORE_FAST" and (variable := following.argval) not in followed:
        for at, each in enumerate(instructions):
            if "LOAD_FAST" in each.opname and each.argval == variable:
                yield from _uses(instructions, at, label, {*followed, variable})
            elif "LOAD_FAST" in each.opname and variable in _as_tuple(each.argval):
                yield label, ESCAPES
    else:
        yield label, ESCAPES


def _key_at(instructions: Sequence[dis.Instruction], index: int) -> tuple[Hashable, int] | None:
    """If the value is indexed by a constant, or asked to `get` one: the key, and the last step."""
    ahead = instructions[index + 1 : index + 5] if index >= 0 else []
    names = [each.opname for each in ahead] + [""] * 4
    if names[0] in _CONSTANTS and (
        names[1] == "BINARY_SUBSCR" or (names[1] and ahead[1].argrepr == "[]")
    ):
        return (ahead[0].argval, index + 2) if isinstance(ahead[0].argval, str | int) else None
    if names[0] in _ATTRIBUTES and ahead[0].argval == "get" and names[1] in _CONSTANTS:
        count = 1 + (names[2] in _CONSTANTS)
        if names[1 + count] == "CALL" and ahead[1 + count].argval == count:
            return ahead[1].argval, index + 2 + count
    return None


def _names_a_constant(instructions: Sequence[dis.Instruction], index: int) -> bool:
    """Whether it is called as `getattr(a.b, "name")` is, perhaps with a plain default."""
    rest = iter(instructions[index + 2 :])
    named = next((each for each in rest if each.opname != "LOAD_ATTR"), None)
    after = [each.opname for each, _ in zip(rest, range(2), strict=False)]
    plain = after[:1] == ["CALL"] or (after[1:] == ["CALL"] and after[0].startswith("LOAD"))
    simple = instructions[index + 1].opname.startswith("LOAD") and named is not None
    return simple and named.opname == "LOAD_CONST" and isinstance(named.argval, str) and plain  # type: ignore[union-attr]


def _as_tuple(argument: Any) -> tuple[Any, ...]:
    return argument if isinstance(argument, tuple) else ()
