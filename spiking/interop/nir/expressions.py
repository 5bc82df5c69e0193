"""What lies between a model's neurons, as expressions that are the same at every step.

A signal's values are in the order of its tensor, so reshaping is no expression at all.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

Shape = tuple[int, ...]  # Of one step of one sample.


@dataclass(eq=False)
class Source:
    """The model's input, or the output of one of our layers that has a state."""

    name: str
    layer: Any
    given: Shape
    made: Shape
    input: "Expression | None" = None
    calls: int = 0


@dataclass(eq=False, frozen=True)
class Weighted:
    """An affine function of one step, or else the maxima of its windows."""

    input: "Expression"
    name: str
    operation: str  # torch's name for it.
    arguments: Mapping[str, Any]
    given: Shape
    made: Shape
    function: Callable[[Tensor], Tensor] = field(repr=False)  # Of rows, and without the bias.
    bias: Tensor  # For each output.


@dataclass(eq=False, frozen=True)
class Scaled:
    input: "Expression"
    name: str
    scale: Tensor  # For each value.
    shift: Tensor


@dataclass(eq=False, frozen=True)
class Sum:
    terms: tuple["Expression", ...]


@dataclass(eq=False, frozen=True)
class Lagged:
    input: "Expression"
    steps: int


@dataclass(eq=False, frozen=True)
class Step:
    """One step of a sequence, in a model with its own loop."""

    input: "Expression"
    number: int


@dataclass(eq=False, frozen=True)
class Stacked:
    """A sequence, of which this is the last step."""

    input: "Expression"


@dataclass(eq=False, frozen=True)
class Refused:
    """It is an error only if the output depends on it."""

    cause: str


Expression = Source | Weighted | Scaled | Sum | Lagged | Step | Stacked | Refused

TOO_LONG = (
    "The model's loop carries a value from its first step to its last. Keep that in one of"
    " spiking's neurons; or if it is a delay, give an example with more steps."
)


class Roller:
    """Turns a loop's last step into an expression of whole sequences, with lags.

    A layer with a bias may have been applied to an earlier step's value, or its result may have
    been kept. Those differ in the first step, so it takes the second to be true if `late`.
    """

    def __init__(self, steps: int, late: bool) -> None:
        self._last, self._late = steps - 1, late
        self._rolled: dict[tuple[Expression, int], Expression] = {}
        self._latest: dict[Expression, int] = {}
        self.sources: dict[Source, Source] = {}  # From each that was traced to its rolled twin.

    def __call__(self, own: Expression, step: int | None = None) -> Expression:
        key = own, self._last if step is None else step
        if key not in self._rolled:
            self._rolled[key] = self._roll(*key)
        return self._rolled[key]

    def _roll(self, own: Expression, step: int) -> Expression:
        if isinstance(own, Refused):
            raise ValueError(own.cause)
        if isinstance(own, Source):
            if own not in self.sources:
                twin = self.sources[own] = replace(own)
                twin.input = own.input and self(own.input)
            return self.sources[own]
        if isinstance(own, Stacked):
            return self(own.input)
        if isinstance(own, Step):
            if own.number > step:
                raise ValueError("The model's loop reads a later step of its input.")
            if own.number == 0 < self._last:
                raise ValueError(TOO_LONG)
            return (
                self(own.input)
                if own.number == step
                else Lagged(self(own.input), step - own.number)
            )
        if self._late and (latest := self._latest_step(own)) < step:
            return Lagged(self(own, latest), step - latest)
        if isinstance(own, Sum):
            return Sum(tuple(self(term, step) for term in own.terms))
        return replace(own, input=self(own.input, step))

    def _latest_step(self, own: Expression) -> int:
        if isinstance(own, Source | Stacked | Refused | Step):
            return own.number if isinstance(own, Step) else self._last
        if own not in self._latest:
            inputs = own.terms if isinstance(own, Sum) else [own.input]
            self._latest[own] = max(map(self._latest_step, inputs))
        return self._latest[own]


def evaluate(own: Expression, known: dict[Expression, Tensor]) -> Tensor:
    """`[T, B, values]`, from what is `known` of the sources."""
    if own in known:
        return known[own]
    if isinstance(own, Sum):
        found = torch.stack([evaluate(term, known) for term in own.terms]).sum(0)
    else:
        assert isinstance(own, Weighted | Scaled | Lagged)
        x = evaluate(own.input, known)
        if isinstance(own, Weighted):
            found = own.function(x.flatten(0, 1)).view(*x.shape[:2], -1) + own.bias
        elif isinstance(own, Scaled):
            found = x * own.scale + own.shift
        else:
            found = torch.cat([torch.zeros_like(x[: own.steps]), x[: -own.steps]])
    return known.setdefault(own, found)
