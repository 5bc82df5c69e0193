"""Finds the fastest of a launch's geometries on the user's own GPU.

After a few calls in the usual geometry, the next take the geometries in turn, between two events
that are read once they are over. So timing waits for nothing, and no kernel runs twice: some
overwrite their input.
"""

import threading
import warnings
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any

import torch

from spiking.kernels.backends import selfcheck
from spiking.kernels.backends.gpu import variants
from spiking.kernels.backends.gpu.geometry import Geometry, choices_for
from spiking.kernels.codegen.programs import Program

_USUAL_CALLS = 20  # A first result should not wait until all geometries are compiled and checked.
_ROUNDS = 4  # The least time counts, since the first includes the compiler's.
_forced: ContextVar[int | None] = ContextVar("forced", default=None)
_contests: dict[Hashable, "_Contest"] = {}
_lock = threading.Lock()
forced_place = _forced.get


class _Contest:
    def __init__(self) -> None:
        self.waiting, self.turns = _USUAL_CALLS, list[int]()
        self.timed: list[tuple[int, Any, Any]] = []
        self.winner: int | None = None

    def count_call(self, count: int, find_fault: Callable[[], str | None]) -> None:
        """It opens once the other geometries have passed their check."""
        with _lock:
            self.waiting -= 1
            if self.waiting:
                return
        try:
            fault = find_fault()
        except Exception:  # Too little memory, which may pass.
            self.waiting = _USUAL_CALLS
            return
        if fault:
            self.winner = 0
            warnings.warn(f"spiking does not autotune, since {fault}.", RuntimeWarning, 2)
        else:
            self.turns = [place for _ in range(_ROUNDS) for place in range(count)]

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


def is_capturing(device: torch.device) -> bool:
    """Whether the current stream is recording a CUDA graph, and so cannot be waited for."""
    return device.type == "cuda" and torch.cuda.is_current_stream_capturing()


@contextmanager
def chosen(
    backend: str, call: Any, x: torch.Tensor, program: Program | None
) -> Iterator[tuple[Geometry, bool]]:
    """A geometry, and whether it is the final choice. Launch inside, on the current stream."""
    choices, device = choices_for(call, x, program), x.device
    if (place := _forced.get()) is not None or len(choices) == 1 or device.type != "cuda":
        yield choices[min(place or 0, len(choices) - 1)], True
        return
    assert program
    kernel = backend, program, getattr(call, "learning", None), call.inputs.options, x.dtype
    # Sizes within a factor of two share a contest, so that changing lengths do not keep it going.
    key = kernel, tuple(choices), device, x.numel().bit_length()
    contest = _contests.get(key) or _contests.setdefault(key, _Contest())
    over = contest.winner is not None or is_capturing(device)
    if not over:
        use = program.key, device, x.dtype, variants.of_geometries(call, x, program)
        contest.count_call(len(choices), partial(selfcheck.verdict, backend, *use))
    if over or (place := contest.next_turn()) is None:
        yield choices[contest.winner or 0], contest.winner is not None
        return
    stream = torch.cuda.current_stream(device)
    start, end = (torch.cuda.Event(enable_timing=True) for _ in range(2))
    start.record(stream)
    yield choices[place], False
    end.record(stream)
    contest.timed.append((place, start, end))
