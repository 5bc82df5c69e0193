"""Keeps a network's large CPU buffers from one training step to the next.

The C library hands large blocks back to the system, which must then fault them in and zero them
again. An arena is one block that stays. Each tensor from it has a storage of its own, and its place
is free again only when that storage is gone, so a user may keep any of them.
"""

import math
import threading
import weakref
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import torch
from torch.multiprocessing.reductions import StorageWeakRef

from spiking.kernels.tensors import private

SMALLEST = 2**22  # Bytes. Smaller blocks are reused anyway, and would cut the arena up.
ALWAYS_RETURNED = 2**25  # Bytes. From this size on, the C library never keeps a block.
_PAGE, _NO_TASK = 4096, -2


class Arena:
    """One block of memory, from which large buffers are cut again at every training step."""

    def __init__(self, smallest: int = SMALLEST) -> None:
        """It takes no buffer until it is asked for one of the `smallest` size."""
        self.smallest, self.task = smallest, _NO_TASK
        self._block, self._needed = torch.UntypedStorage(0, device="cpu"), 0
        self._taken: list[tuple[int, int, StorageWeakRef]] = []
        self._lock = threading.Lock()

    @property
    def nbytes(self) -> int:
        return self._block.nbytes()

    def serve_backward_from(self, outputs: Iterable[torch.Tensor]) -> None:
        """If anything was taken since `resize`, a backward pass through them takes from it too."""
        for node in {each.grad_fn for each in outputs if each.grad_fn} if self._needed else ():
            node.register_prehook(self._begin_backward)

    def _begin_backward(self, _: Any) -> None:
        self.task = private.graph_task()

    def resize(self) -> None:
        """To what the step before needed."""
        with self._lock:
            needed, self._needed = self._needed, 0
            if needed and not self.nbytes // 4 <= needed <= self.nbytes:
                self._block, self._taken = torch.UntypedStorage(needed, device="cpu"), []

    def take(self, size: int) -> torch.UntypedStorage:
        """The first gap that fits. Beyond the block's end, it is memory of its own this once."""
        with self._lock:
            self.smallest = SMALLEST
            self._taken = [each for each in self._taken if not each[2].expired()]
            start = place = 0
            for first, stop, _ in self._taken:
                if first - start >= size:
                    break
                start, place = -(-stop // _PAGE) * _PAGE, place + 1
            self._needed = max(self._needed, stop := start + size)
            fits = stop <= self.nbytes
            storage = self._block[start:stop] if fits else torch.UntypedStorage(size, device="cpu")
            self._taken.insert(place, (start, stop, StorageWeakRef(storage)))
            return storage


# By the layer or the compiled model that each serves.
ARENAS: "weakref.WeakKeyDictionary[Any, Arena]" = weakref.WeakKeyDictionary()
_current: ContextVar[Arena | None] = ContextVar("arena", default=None)


@contextmanager
def using(arena: Arena | None) -> Iterator[None]:
    """Inside the block, `new_empty` takes its memory from this arena."""
    token = _current.set(arena)
    try:
        yield
    finally:
        _current.reset(token)


def new_empty(like: torch.Tensor, shape: Sequence[int], *strides: Sequence[int]) -> torch.Tensor:
    """A new dense tensor, from the current arena if it is large."""
    arena, size = _current.get(), math.prod(shape) * like.element_size()
    if arena is None and size >= SMALLEST:
        task = private.graph_task()
        arena = next((each for each in list(ARENAS.values()) if each.task == task), None)
    if arena is None or size < arena.smallest:
        return like.new_empty_strided(shape, *strides) if strides else like.new_empty(shape)
    return like.new_empty(0).set_(arena.take(size), 0, shape, *strides)
