"""Finds the fastest of a launch's geometries on the user's own GPU.

The first calls take the geometries in turn, between two events that are read once they are over.
So nothing waits for the GPU, and no kernel runs twice: some overwrite their input.
"""

import threading
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import torch

from spiking.kernels.backends.gpu.geometry import Geometry, choices_for
from spiking.kernels.codegen.programs import Program

_ROUNDS = 4  # The least time counts, since the first includes the compiler's.
_forced: ContextVar[int | None] = ContextVar("forced", default=None)
_contests: dict[Hashable, "_Contest"] = {}
_lock = threading.Lock()


class _Contest:
    def __init__(self, count: int) -> None:
        self.turns = [place for _ in range(_ROUNDS) for place in range(count)]
        self.timed: list[tuple[int, Any, Any]] = []
        self.winner: int | None = None

    def next_turn(self) -> int | None:
        with _lock:
            if self.turns:
                return self.turns.pop()
            if self.winner is None and self.timed and all(end.query() for *_, end in self.timed):
                self.winner = min((start.elapsed_time(end), n) for n, start, end in self.timed)[1]
                self.timed = []
        return None


@contextmanager
def forced(place: int) -> Iterator[None]:
    """Launches in this thread take this one of their choices, or else their last."""
    token = _forced.set(place)
    try:
        yield
    finally:
        _forced.reset(token)


@contextmanager
def chosen(backend: str, call: Any, x: torch.Tensor, program: Program | None) -> Iterator[Geometry]:
    """Launch inside the block, on the current stream of the device of `x`."""
    choices, device = choices_for(call, x, program), x.device
    if (place := _forced.get()) is not None or len(choices) == 1 or device.type != "cuda":
        yield choices[min(place or 0, len(choices) - 1)]
        return
    kernel = backend, program, getattr(call, "learning", None), call.inputs.options, x.dtype
    # Sizes within a factor of two share a contest, so that changing lengths do not keep it going.
    key = kernel, tuple(choices), device, x.numel().bit_length()
    contest = _contests.get(key) or _contests.setdefault(key, _Contest(len(choices)))
    over = contest.winner is not None or torch.cuda.is_current_stream_capturing()
    if over or (place := contest.next_turn()) is None:
        yield choices[contest.winner or 0]
        return
    stream = torch.cuda.current_stream(device)
    start, end = (torch.cuda.Event(enable_timing=True) for _ in range(2))
    start.record(stream)
    yield choices[place]
    end.record(stream)
    contest.timed.append((place, start, end))
