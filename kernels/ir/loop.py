"""A loop over time: one network for a step, and the states that it hands to the next step."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from spiking.kernels.ir.network import Network, Refusal, Value


@dataclass(eq=False)
class Loop:
    """The body takes one step of each input, the states, and then the constants.

    It returns one step of each output, and then the states' updates. Calling the loop runs the body
    step by step with torch. That is what every faster schedule must equal.
    """

    body: Network
    input_count: int
    state_count: int

    @staticmethod
    def of(
        calls: Sequence[Any],
        inputs: Sequence[Value],
        updates: dict[Value, Value],
        constants: Sequence[Value],
        outputs: Sequence[Value],
    ) -> "Loop":
        """`updates` maps each state to its value in the next step."""
        body = Network([*inputs, *updates, *constants], calls, [*outputs, *updates.values()])
        return Loop(body, len(inputs), len(updates))

    @property
    def inputs(self) -> tuple[Value, ...]:
        return self.body.inputs[: self.input_count]

    @property
    def states(self) -> tuple[Value, ...]:
        return self.body.inputs[self.input_count : self.input_count + self.state_count]

    @property
    def constants(self) -> tuple[Value, ...]:
        return self.body.inputs[self.input_count + self.state_count :]

    @property
    def outputs(self) -> tuple[Value, ...]:
        return self.body.outputs[: len(self.body.outputs) - self.state_count]

    @property
    def updates(self) -> tuple[Value, ...]:
        return self.body.outputs[len(self.body.outputs) - self.state_count :]

    @property
    def draws(self) -> bool:
        return self.body.draws

    def __call__(self, steps: int, *operands: Any) -> tuple[Tensor, ...]:
        """From input sequences, first states and constants to output sequences and last states.

        A first state may be a number, or any tensor that broadcasts to the state's shape.
        """
        return self.run(steps, operands)

    def run(
        self, steps: int, operands: Sequence[Any], shape: Sequence[int] | None = None
    ) -> tuple[Tensor, ...]:
        """A body that serves any size of input can be given the `shape` of its states."""
        fixed = self.input_count + self.state_count
        sequences, constants = [x.unbind() for x in operands[: self.input_count]], operands[fixed:]
        firsts = zip(operands[self.input_count : fixed], self.states, strict=True)
        states = [as_state(first, s if shape is None else s.like(shape)) for first, s in firsts]
        run, count, outputs = self.body.function, len(self.outputs), []
        for t in range(steps):
            results = run(*[x[t] for x in sequences], *states, *constants)
            outputs.append(results[:count])
            states = list(results[count:])
        return *[torch.stack(each) for each in zip(*outputs, strict=True)], *states

    def verify(self) -> "Loop":
        """Raises unless the body is sound, and each update has its state's shape and dtype."""
        self.body.verify()
        for state, update in zip(self.states, self.updates, strict=True):
            if (state.shape, state.dtype) != (update.shape, update.dtype):
                raise Refusal("changes the shape or the dtype of a state")
        return self

    def details(self) -> list[str]:
        groups = {"inputs": self.inputs, "states": self.states, "constants": self.constants}
        return self.body.lines(groups)

    def __str__(self) -> str:
        return "\n".join(self.details())


def as_state(first: Tensor | float, state: Value) -> Tensor:
    """A first state in the shape and dtype of `state`."""
    if not isinstance(first, Tensor):
        first = torch.full((), first, dtype=state.dtype, device=state.device)
    first = first if first.dtype == state.dtype else first.to(state.dtype)
    return first if first.shape == state.shape else first.expand(state.shape)
