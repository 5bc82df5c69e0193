"""A compiled network, tied to the places that its tensors come from and go to."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from spiking.kernels.capture.fingerprint import fingerprinted, forget_optimisations
from spiking.kernels.capture.guard import Found
from spiking.kernels.capture.memory import storage_of
from spiking.kernels.replay.random_states import RandomStates
from spiking.kernels.replay.recording import Recording
from spiking.kernels.replay.results import copy_all
from spiking.kernels.replay.verification import without_autocast
from spiking.kernels.tensors import arena


class Plan:
    """Stands in for the user's code, while the recording's guard holds."""

    def __init__(
        self, recording: Recording, network: Callable[..., Sequence[Tensor]], owner: Any
    ) -> None:
        self._owner = owner  # All its plans share one arena.
        self._network, self._places = network, recording.places
        self._effects, self._results = recording.effects, recording.results
        self._digest, self._draws = recording.tape.digest, recording.network.draws
        self._generators = list(recording.tape.special.generators)
        self._scripts, self._effects.tensors = recording.tape.observer.scripts, []
        self.signature = hash(recording.signature)
        self._written = {write.leaf for write in self._results.writes}
        # A change in place that autograd has followed cannot be taken back.
        self.can_undo = not any(write.tracked for write in self._results.writes)
        self.calls = 1

    def fits(self, found: Found) -> bool:
        """Whether the tensors that it changes share their memory with none of the others."""
        if not self._written:
            return True
        storages = [storage_of(found.tensors[place]) for place in self._places]
        return all(storages.count(storages[leaf]) == 1 for leaf in self._written)

    def replay(self, found: Found) -> Any:
        """Does what the user's code would, and returns its result."""
        leaves = [found.tensors[place] for place in self._places]
        given = list(leaves)
        # The backward pass may need what a changed tensor held.
        constant = [leaf for leaf in self._written if not leaves[leaf].requires_grad]
        for leaf in self._written:
            own = leaves[leaf]
            given[leaf] = own.clone() if own.requires_grad else torch.empty_like(own)
        copy_all([given[leaf] for leaf in constant], [leaves[leaf] for leaf in constant])
        memory = arena.ARENAS.get(self._owner) or arena.Arena(arena.ALWAYS_RETURNED)
        arena.ARENAS[self._owner] = memory
        memory.resize()
        with arena.using(memory):
            outputs = without_autocast(self._network, given)
        memory.serve_backward_from(outputs)
        self._results.write(leaves, outputs)
        return self._effects.repeat(self._results.tensors(leaves, outputs), found)

    def recheck(
        self, found: Found, function: Callable[..., Any], args: Any, kwargs: Any
    ) -> tuple[bool, Any]:
        """Runs the user's code. Returns whether it has made the recorded calls, and its result.

        If the plan `can_undo`, the call is then taken back.
        """
        leaves = [found.tensors[self._places[leaf]] for leaf in self._written]
        firsts = [each.detach().clone() for each in leaves]
        restore, random = self._effects.snapshot(found), RandomStates(self._generators)
        forget_optimisations(self._scripts)
        result, digest = fingerprinted(function, *args, **kwargs)
        same, self._digest = digest == self._digest, digest
        if not self.can_undo:
            return same, result
        restore()
        for leaf, first in zip(leaves, firsts, strict=True):
            leaf.data.copy_(first)
        if self._draws or not same:
            random.restore()
        return same, None
