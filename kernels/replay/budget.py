"""Decides when a call that no plan serves is worth recording.

A recording takes as long as some tens of plain calls. The rules count calls and not seconds, so
that a seed still repeats a run.
"""

from collections.abc import Hashable

_FREE_RECORDINGS = 8
_REPLAYS_PER_RECORDING, _PLAIN_CALLS_PER_RECORDING = 40, 400
_SETTLED = 20  # So many calls in a row on the same shapes always earn a recording.
_MOST_SHAPES = 1024


class Budget:
    """A *mode* is training or evaluation, with or without gradients and autocast."""

    def __init__(self) -> None:
        self._credit = float(_FREE_RECORDINGS)
        self._modes: set[Hashable] = set()
        self._seen: set[Hashable] = set()
        self._last: Hashable = None
        self._streak = 0

    def note(self, situation: Hashable) -> None:
        """Call it for each call, with its mode and its shapes."""
        self._streak = self._streak + 1 if situation == self._last else 1
        self._last = situation

    def earn(self) -> None:
        """Call it for each call that a plan serves."""
        self._credit = min(self._credit + 1 / _REPLAYS_PER_RECORDING, 4 * _FREE_RECORDINGS)

    def allows(self, mode: Hashable, is_known: bool) -> bool:
        """`is_known` says that these shapes have a plan, but for other attributes."""
        again = self._last in self._seen
        self._seen = {self._last} if len(self._seen) >= _MOST_SHAPES else self._seen | {self._last}
        if mode not in self._modes or (not is_known and self._streak >= _SETTLED):
            self._modes.add(mode)
            return True
        likely = is_known or self._streak > 1
        if self._credit >= (1 if likely else _FREE_RECORDINGS - 2 if again else float("inf")):
            self._credit -= 1
            return True
        self._credit += 1 / _PLAIN_CALLS_PER_RECORDING
        return False
