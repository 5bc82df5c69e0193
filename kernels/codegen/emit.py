"""Writes a step's graph as source code. A language is a table from operation to expression."""

import re
from collections.abc import Iterable, Mapping, Sequence
from functools import reduce
from typing import NamedTuple

from spiking.kernels.ir import analysis
from spiking.kernels.ir.step import INPUTS, MASKS, Step

_LONGEST_INLINED = 36
_INFIX = {"add": "+", "sub": "-", "mul": "*", "div": "/", "lt": "<", "le": "<=", "gt": ">"}
_INFIX |= {"ge": ">=", "eq": "==", "ne": "!="}
_FUNCTIONS = "sqrt exp expm1 exp_nonpositive log log1p sin cos tanh atan erf floor round"
_FUNCTIONS += " as_float32 as_float16 as_bfloat16"


class Language(NamedTuple):
    """The patterns from which the lines of a function are made."""

    expressions: Mapping[str, str]  # One that is in parentheses loses them where it stands alone.
    define: str
    define_mask: str
    declare: str
    assign: str
    branch: tuple[str, str, str]
    indent: str


def _expressions(library: str, **own: str) -> dict[str, str]:
    shared = {op: f"({{0}} {sign} {{1}})" for op, sign in _INFIX.items()}
    shared |= {op: f"{library}{op}({{0}})" for op in (*_FUNCTIONS.split(), "abs")}
    shared |= {op: f"{op}[{{index}}]" for op in INPUTS}
    shared |= {"neg": "(-{0})", "same": "{0}"}
    return shared | {"pow": f"{library}pow({{0}}, {{1}})"} | own


CPP = Language(
    _expressions(
        "maths::",
        literal="fill<V>({value!r})",
        real="({0} ? fill<V>(1.0) : V{{}})",
        where="({0} ? {1} : {2})",
        **{"and": "({0} && {1})", "or": "({0} || {1})", "not": "(!{0})"},
    ),
    "const V {} = {};",
    "const auto {} = {};",
    "V {};",
    "{} = {};",
    ("if (options >> {} & 1) {{  // {}", "} else {", "}"),
    "  ",
)
TRITON = Language(
    _expressions(
        "maths.",
        literal="maths.fill(x[0], {value!r})",
        real="{0}.to(x[0].dtype)",
        where="tl.where({0}, {1}, {2})",
        **{op: f"tl.{op}({{0}})" for op in ("abs", "exp", "log", "sin", "cos", "erf", "floor")},
        exp_nonpositive="tl.exp({0})",
        exact_div="maths.divide({0}, {1})",
        **{"and": "({0} & {1})", "or": "({0} | {1})", "not": "(~{0})"},
    ),
    "{} = {}",
    "{} = {}",
    "",
    "{} = {}",
    ("if OPTIONS >> {} & 1:  # {}", "else:", ""),
    "    ",
)

Scope = tuple[tuple[int, int], ...]  # The choices by options, and their sides, around a line.


class Body:
    """The lines that compute `roots`, given the expressions of some nodes."""

    def __init__(
        self, step: Step, language: Language, roots: Sequence[int], given: Mapping[int, str]
    ) -> None:
        self._nodes, self._language, self._given = step.nodes, language, given
        self._forward = set(step.needed_for(step.results))
        self._order, self._roots = step.needed_for(roots, given), set(roots)
        self._uses: dict[int, list[Scope]] = {each: [()] for each in roots}
        self._scopes: dict[int, Scope] = {}
        for index in reversed(self._order):
            scope = self._scopes[index] = reduce(_shared, self._uses[index])
            for side, argument in enumerate(self._arguments(index)):
                inner = ((index, side),) if side and self._chooses(index) else ()
                self._uses.setdefault(argument, []).append(scope + inner)
        self._texts: dict[int, str] = {}
        self.lines = self._block(())
        self.results = [_bare(self._texts[each]) for each in roots]

    def _arguments(self, index: int) -> tuple[int, ...]:
        return () if index in self._given else self._nodes[index].args

    def _chooses(self, index: int) -> bool:
        """Whether it is a choice by an option, whose sides are computed only if they are taken."""
        args = self._arguments(index)
        return (
            self._nodes[index].op == "where" and bool(args) and self._nodes[args[0]].op == "option"
        )

    def _block(self, scope: Scope, without: int | None = None) -> list[str]:
        own = (n for n in self._order if self._scopes[n] == scope and n != without)
        return [line for index in own for line in self._statements(index) if line]

    def _statements(self, index: int) -> list[str]:
        node, language, uses = self._nodes[index], self._language, self._uses[index]
        self._texts[index] = name = f"{identifier(node.label) or 't'}_{index}"
        if node.op == "option":
            return []
        if self._chooses(index):
            return [language.declare.format(name), *self._choice(index, name)]
        text = self._given.get(index) or self._expression(index)
        # A division is too slow to do ahead of choices that may not want it.
        once = len(uses) == 1 or (node.op == "div" and self._scopes[index] not in uses)
        plain = (
            node.op in INPUTS or index in self._given or (once and len(text) <= _LONGEST_INLINED)
        )
        # A root gets a variable, since storing one may change what another reads.
        if node.op in ("literal", "x", "grad_output") or (
            plain and not node.label and index not in self._roots
        ):
            self._texts[index] = text
            return []
        define = language.define_mask if node.op in MASKS else language.define
        return [define.format(name, _bare(text))]

    def _expression(self, index: int) -> str:
        op, args, value = self._nodes[index][:3]
        table = self._language.expressions
        # Spikes must not depend on the back end, so the forward pass divides exactly.
        pattern = table.get(f"exact_{op}", table[op]) if index in self._forward else table[op]
        called = re.fullmatch(r"[\w.:]+\(.*\)", pattern)
        operands = [_bare(self._texts[each]) if called else self._texts[each] for each in args]
        return pattern.format(*operands, value=float(value), index=int(value))

    def _choice(self, index: int, name: str) -> list[str]:
        language, (option, *sides) = self._language, self._nodes[index].args
        opening, *endings = language.branch
        flag = self._nodes[option]
        lines = [opening.format(int(flag.value), identifier(flag.label))]
        for number, (side, ending) in enumerate(zip(sides, endings, strict=True), 1):
            scope = (*self._scopes[index], (index, number))
            own = self._scopes[side] == scope
            inner = self._block(scope, without=side)
            if own and self._chooses(side):
                inner += self._choice(side, name)
            else:
                text = self._given.get(side) or self._expression(side) if own else self._texts[side]
                inner.append(language.assign.format(name, _bare(text)))
            lines += [*(language.indent + line for line in inner if line), ending]
        return lines


def _shared(first: Scope, second: Scope) -> Scope:
    differing = (n for n, (a, b) in enumerate(zip(first, second, strict=False)) if a != b)
    return first[: next(differing, min(len(first), len(second)))]


def identifier(label: str) -> str:
    """What is left of a Python name that every language accepts."""
    return re.sub(r"^[\d_]+|\W", "", label, flags=re.ASCII)[:20].strip("_")


def _bare(text: str) -> str:
    return text[1:-1] if text[0] == "(" and text[-1] == ")" and _closes_last(text) else text


def _closes_last(text: str) -> bool:
    return all(text.count("(", 0, end) > text.count(")", 0, end) for end in range(1, len(text)))


def passes(step: Step, language: Language, learning: bool) -> tuple[Body, Body]:
    """The replay, which gives the states and the saved values; and the adjoint, from those."""
    saved = analysis.saved(step, learning)
    replay = Body(step, language, [*step.updates, *saved], {})
    given = {index: f"saved[{slot}]" for slot, index in enumerate(saved)}
    return replay, Body(step, language, step.adjoint_roots(learning), given)


def indented(lines: Iterable[str], margin: str) -> str:
    """The lines as one text, each behind the margin."""
    return "\n".join(margin + line if line else line for line in lines)
