"""Remembers where the random generators stand, so that the same numbers can be drawn again."""

from collections.abc import Iterable

import torch


class RandomStates:
    """Those of torch's default generators, and of any others that are given."""

    def __init__(self, generators: Iterable[torch.Generator] = ()) -> None:
        defaults = [torch.default_generator, *torch.cuda.default_generators]
        self.states = {each: each.get_state() for each in (*defaults, *generators)}
        self._mps = torch.mps.get_rng_state() if torch.backends.mps.is_available() else None

    def restore(self) -> None:
        for generator, state in self.states.items():
            generator.set_state(state)
        if self._mps is not None:
            torch.mps.set_rng_state(self._mps)

    def are_current(self) -> bool:
        return all(each.get_state().equal(state) for each, state in self.states.items())
