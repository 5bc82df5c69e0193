"""One ordinary call of the user's code, with all that is needed to repeat it or to take it back."""

from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from numbers import Number
from typing import Any

from torch import Tensor

from spiking.kernels.capture.guard import Effects, Guard, undo
from spiking.kernels.capture.reach import RANDOM
from spiking.kernels.capture.reads import Reads
from spiking.kernels.capture.structure import Flattener, contents
from spiking.kernels.capture.tape import Tape
from spiking.kernels.ir.network import Network, Origin, Refusal
from spiking.kernels.replay.random_states import RandomStates
from spiking.kernels.replay.results import Results

OUTSIDE = "Move that line out of the compiled code."
_CURES = {RANDOM: "Draw them with torch, or pass them in as a tensor."}


class Recording:
    """Making one calls the function. If that cannot be replayed, `refusal` says why."""

    def __init__(self, function: Callable[..., Any], root: Any, args: Any, kwargs: Any) -> None:
        self.random_before, arguments = RandomStates(), (args, kwargs)
        self.tape = tape = Tape(root, arguments)
        given = Flattener()
        given.spec(arguments, lambda _: True)
        tape.varying = set(map(id, given.tensors))
        self.result = tape.run(function, *args, **kwargs)
        self.random_before.states |= tape.special.generators
        self.random_after = RandomStates(tape.special.generators)
        self.guard = Guard(Reads(), (), True)  # In case the real one cannot be made.
        with tape.guarded():
            self.guard = Guard(tape.observer.reads, arguments, True)
        self.found = self.guard.before
        if not tape.refusal:
            with tape.guarded():
                self.effects = Effects(self.result, self.guard)
                self.results = Results(tape, self.effects.tensors)
                self.places = self._places()
        self.refusal = tape.refusal

    def _places(self) -> list[int]:
        """Where the guard finds each of the tape's leaves."""
        tape = self.tape
        for cause, origin in tape.doubts.items():
            raise Refusal(cause, origin, _CURES.get(cause, OUTSIDE))
        for cause in self.guard.doubts:
            raise Refusal(cause, cure=_CURES.get(cause, OUTSIDE))
        for stranger in self.effects.strangers:
            cause = f"returns or stores a new {type(stranger).__name__}"
            raise Refusal(cause, cure="Use a tuple, a list, a dictionary or a dataclass.")
        places = {id(tensor): n for n, tensor in enumerate(self.found.tensors)}
        for value, memory in tape.leaves.items():
            if id(memory.leaf) not in places:
                readers = (call.origin for call in tape.calls if value in call.operands)
                cause = "uses a tensor that is no argument, attribute or variable"
                raise Refusal(cause, next(readers, None), "Store it in the model.")
            if value in tape.fixed and memory.version:
                raise Refusal("branches on a tensor that it changes", tape.fixed[value], OUTSIDE)
            if value in tape.fixed:
                self.guard.fix_value(places[id(memory.leaf)], tape.first_values[value])
        return [places[id(memory.leaf)] for memory in tape.leaves.values()]

    @cached_property
    def network(self) -> Network:
        """The calls as they were made."""
        return Network(self.tape.leaves, self.tape.calls, self.results.values).verify()

    @cached_property
    def signature(self) -> Hashable:
        """Equal for two recordings if one compiled network serves both."""
        flows = [each.requires_grad for each in self.network.inputs]
        return self.network.signature, *flows, self.tape.learns

    @property
    def leaves(self) -> list[Tensor]:
        """The network's inputs."""
        return [self.found.tensors[place] for place in self.places]

    def first_values(self) -> list[Tensor]:
        """The network's inputs, as they were before the call."""
        pairs = zip(self.tape.leaves, self.leaves, strict=True)
        return [self.tape.first_values.get(value, leaf) for value, leaf in pairs]

    def undo(self) -> None:
        """Puts back attributes, buffers and random generators. A gradient's history stays."""
        undo(self.guard.changes, self.tape.observer.reads)
        for value, first in self.tape.first_values.items():
            if (memory := self.tape.leaves[value]).version and memory.leaf is not None:
                memory.leaf.data.copy_(first)
        if self.refusal or self.network.draws:
            self.random_before.restore()

    def drifting(self) -> Sequence[str]:
        """The names of the numbers that the call has changed, and of what it has made longer."""
        first, names = self.tape.observer.reads.first, []
        for change in self.guard.changes:
            holder, key, place = change
            if place is not None:
                before, now = first(contents(holder)), contents(holder)
                pairs = zip(*(_items(each) for each in (before, now)), strict=False)
                drifts = len(now) > len(before) or any(_drifts(*pair) for pair in pairs)
            else:
                drifts = _drifts(first(holder).get(key), holder.get(key, None))
            names += [self.guard.name_of(change)] * drifts
        return names

    def line_that_names(self, name: str) -> Origin:
        """The last of the user's lines that does."""
        return self.tape.observer.own_names.get(name, Origin())


def _items(container: Any) -> Any:
    return container.values() if isinstance(container, dict) else container


def _drifts(before: Any, now: Any) -> bool:
    if isinstance(before, list | tuple) and isinstance(now, list | tuple):
        return len(now) > len(before)
    return isinstance(before, Number) and isinstance(now, Number) and before != now
