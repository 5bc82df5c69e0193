"""A network is a list of calls on tensors, in which every tensor is assigned exactly once.

Its operations are torch's own (ATen), the few in `primitives`, and loops over time. None of them
changes a tensor in place, so a network can be run twice, or reordered, without harm.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import torch

STEPS = -1  # In a shape, the length of a time axis that is known only when the network runs.
Shape = tuple[int, ...]
_names: dict[int, str] = {}


class Origin(NamedTuple):
    """Where the user's code made a call."""

    file: str = ""
    line: int = 0
    function: str = ""  # As the user called it, such as `linear`.
    module: int = 0  # The id of the innermost running module.

    def __str__(self) -> str:
        return f"{self.file}, line {self.line}"


class Refusal(Exception):
    """Code that cannot be proved equal to a network. `cause` completes "the code ..."."""

    def __init__(self, cause: str, origin: Origin | None = None, cure: str = "") -> None:
        named = f": `{origin.function}`" if origin and origin.function else ""
        super().__init__(cause + named + (f" at {origin}" if origin and origin.file else ""))
        self.origin, self.cure = origin, cure

    def alone(self) -> "Refusal":
        """A copy to keep. A traceback would hold on to the tensors of its frames."""
        return Refusal(str(self), cure=self.cure)


@dataclass(eq=False, slots=True)
class Value:
    """One tensor of a network. `call` made it, unless it is an input."""

    shape: Shape
    dtype: torch.dtype
    device: torch.device
    requires_grad: bool = False
    name: str = ""
    fill: float | None = None  # Set if every element is known to be this number.
    call: "Call | None" = field(default=None, repr=False)

    def like(self, shape: Sequence[int] | None = None, **changes: Any) -> "Value":
        """A new value with this one's type, apart from the changes."""
        shape = self.shape if shape is None else tuple(shape)
        new = Value(shape, self.dtype, self.device, self.requires_grad, self.name, self.fill)
        for name, changed in changes.items():
            setattr(new, name, changed)
        return new

    def over_time(self, steps: int = STEPS) -> "Value":
        """A new value that holds one like this for each step."""
        return self.like((steps, *self.shape))


@dataclass(eq=False, slots=True)
class Call:
    """`results = op(*args, **kwargs)`. Tensors stand in `args`, alone or in a list."""

    op: Any
    args: tuple[Any, ...]
    kwargs: Mapping[str, Any]
    results: tuple[Value, ...]
    origin: Origin = Origin()  # noqa: RUF009
    several: bool = False  # Whether `op` returns its results in a tuple or a list.
    position: Any = None  # While recording: which point of the Python code, in which iterations.

    def __post_init__(self) -> None:
        for result in self.results:
            result.call = self

    @property
    def name(self) -> str:
        return name_of(self.op)

    @property
    def operands(self) -> list[Value]:
        return list(values_in(self.args))

    @property
    def draws(self) -> bool:
        """Whether it moves a random generator on, so that it can be neither dropped nor moved."""
        return bool(getattr(self.op, "draws", False))

    def on(self, args: Iterable[Any], results: Iterable[Value] | None = None) -> "Call":
        """The same operation on other arguments."""
        made = tuple([each.like() for each in self.results] if results is None else results)
        return Call(self.op, tuple(args), self.kwargs, made, self.origin, self.several)


def name_of(op: Any) -> str:
    """Without the overload: `add` for `aten.add.Tensor`."""
    if (name := _names.get(id(op))) is None:
        named = getattr(op, "overloadpacket", op)
        name = str(getattr(named, "__name__", type(op).__name__))
        if named is not op:  # torch's own operations live for ever.
            _names[id(op)] = name
    return name


def values_in(args: Iterable[Any]) -> Iterator[Value]:
    """The values among a call's arguments, in order."""
    for each in args:
        if type(each) is Value:
            yield each
        elif type(each) is list:
            yield from (item for item in each if type(item) is Value)


def replaced(args: Iterable[Any], new: Callable[[Value], Any]) -> tuple[Any, ...]:
    """The arguments, with `new(value)` in place of each value."""

    def one(each: Any) -> Any:
        return new(each) if type(each) is Value else each

    return tuple([list(map(one, each)) if type(each) is list else one(each) for each in args])


def needed_by(calls: Sequence[Call], outputs: Iterable[Value]) -> list[Call]:
    """The calls that the outputs depend on, and all random draws, in their order."""
    needed, kept = set(outputs), []
    for call in reversed(calls):
        if call.draws or not needed.isdisjoint(call.results):
            kept.append(call)
            needed.update(values_in(call.args))
    return kept[::-1]


class Network:
    """Calling it on one tensor for each input runs the calls with torch, and gives the outputs."""

    def __init__(
        self, inputs: Iterable[Value], calls: Sequence[Call], outputs: Iterable[Value]
    ) -> None:
        self.inputs, self.outputs = tuple(inputs), tuple(outputs)
        self.calls = needed_by(calls, self.outputs)
        self.draws = any(call.draws for call in self.calls)

    def __call__(self, *inputs: Any) -> tuple[Any, ...]:
        return self.function(*inputs)

    @cached_property
    def function(self) -> Callable[..., tuple[Any, ...]]:
        """As straight-line Python, which torch.compile can trace and which frees tensors early."""
        names = {value: f"v{n}" for n, value in enumerate(self._values())}
        scope: dict[str, Any] = {}
        last_use = {each: call for call in self.calls for each in (*call.results, *call.operands)}
        returned = set(self.outputs)

        def text(argument: Any) -> str:
            if type(argument) is Value:
                return names[argument]
            if type(argument) is list:
                return f"[{', '.join(map(text, argument))}]"
            if argument is None or type(argument) in (int, bool):
                return repr(argument)
            scope[name := f"c{len(scope)}"] = argument
            return name

        lines = [f"def network({', '.join(map(text, self.inputs))}):"]
        for call in self.calls:
            given = [*map(text, call.args), *(f"{k}={text(v)}" for k, v in call.kwargs.items())]
            targets = text(list(call.results)) if call.several else text(call.results[0])
            lines.append(f"    {targets} = {text(call.op)}({', '.join(given)})")
            used = dict.fromkeys((*call.results, *call.operands))
            if done := [each for each in used if last_use[each] is call and each not in returned]:
                lines.append(f"    del {', '.join(map(text, done))}")
        lines.append(f"    return ({''.join(f'{text(each)}, ' for each in self.outputs)})")
        exec(compile("\n".join(lines), f"{__file__} (a network)", "exec"), scope)
        return scope["network"]  # type: ignore[no-any-return]

    @cached_property
    def signature(self) -> tuple[Any, ...]:
        """Equal for two networks if they make the same calls on inputs of the same types."""
        numbers = {value: Value.__name__ + str(n) for n, value in enumerate(self._values())}
        calls = [
            (call.op, frozen(replaced(call.args, numbers.__getitem__)), frozen(call.kwargs))
            for call in self.calls
        ]
        types = [(each.shape, each.dtype, each.device) for each in self.inputs]
        return tuple(types), tuple(calls), tuple([numbers[each] for each in self.outputs])

    def verify(self) -> "Network":
        """Raises unless every value is made once, before it is used."""
        made = set(self.inputs)
        for call in self.calls:
            if not made.issuperset(call.operands) or not made.isdisjoint(call.results):
                raise Refusal("passes a tensor on in a way that cannot be followed", call.origin)
            made.update(call.results)
        if not made.issuperset(self.outputs):
            raise Refusal("returns a tensor that cannot be followed")
        return self

    def _values(self) -> Iterator[Value]:
        yield from self.inputs
        yield from (result for call in self.calls for result in call.results)

    def __str__(self) -> str:
        return "\n".join(self.lines())

    def lines(self, inputs: Mapping[str, Sequence[Value]] | None = None) -> list[str]:
        """For people. `inputs` groups the inputs under headings."""
        names: dict[Value, str] = {}
        for n, value in enumerate(self._values()):
            taken = not value.name or value.name in names.values()
            names[value] = f"{value.name or 't'}{n}" if taken else value.name

        def typed(values: Iterable[Value]) -> str:
            return ", ".join(f"{names[each]}: {_type_of(each)}" for each in values)

        def shown(argument: Any) -> str:
            if type(argument) is list:
                return f"[{', '.join(map(shown, argument))}]"
            return names[argument] if type(argument) is Value else f"{argument}"

        groups = {"inputs": self.inputs} if inputs is None else inputs
        lines = [f"{heading} {typed(values)}" for heading, values in groups.items() if values]
        for call in self.calls:
            lines.append(f"{typed(call.results)} = {call.name}({', '.join(map(shown, call.args))})")
            lines += [f"    {line}" for line in getattr(call.op, "details", list)()]
        return [*lines, f"return {', '.join(map(shown, self.outputs))}"]


def _type_of(value: Value) -> str:
    sizes = ", ".join("T" if size == STEPS else str(size) for size in value.shape)
    return f"{str(value.dtype).removeprefix('torch.')}[{sizes}]"


def frozen(argument: Any) -> Any:
    """A hashable stand-in, in which 1, 1.0 and True differ, and NaN equals itself."""
    kind = type(argument)
    if kind is list or kind is tuple:
        return tuple([frozen(each) for each in argument])
    if kind is dict:
        return tuple([(key, frozen(each)) for key, each in argument.items()])
    return repr(argument) if kind is float or kind is bool else argument
