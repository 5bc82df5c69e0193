"""Keeps a network's large CPU buffers from one training step to the next.

The C library hands large blocks back to the system, which must then fault them in and zero them
again. An arena is one block that stays. Each tensor from it has a storage of its own, and its place
is free again only when that storage is gone, so a user may keep any of them.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import torch
from torch.multiprocessing.reductions import StorageWeakRef

_SMALLEST = 2**22  # Bytes. Smaller blocks are reused anyway, and would cut the arena up.
_PAGE = 4096


class Arena:
    """One block of memory, from which large buffers are cut again at every training step."""

    def __init__(self) -> None:
        self._block, self._needed = torch.UntypedStorage(0, device="cpu"), 0
        self._taken: list[tuple[int, int, StorageWeakRef]] = []
        self._lock = threading.Lock()

    @property
    def nbytes(self) -> int:
        return self._block.nbytes()

    def resize(self) -> None:
        """To what the step before needed."""
        with self._lock:
            needed, self._needed = self._needed, 0
            if needed and not self.nbytes // 4 <= needed <= self.nbytes:
                self._block, self._taken = torch.UntypedStorage(needed, device="cpu"), []

    def take(self, size: int) -> torch.UntypedStorage:
        """The first gap that fits. Beyond the block's end, it is memory of its own this once."""
        with self._lock:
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


_current: ContextVar[Arena | None] = ContextVar("arena", default=None)


@contextmanager
def using(arena: Arena | None) -> Iterator[None]:
    """Inside the block, `new_empty` takes its memory from this arena."""
    token = _current.set(arena)
    try:
        yield
    finally:
        _current.reset(token)


def new_empty(like: torch.Tensor, shape: torch.Size) -> torch.Tensor:
    """A new tensor, from the current arena if it is large."""
    arena, size = _current.get(), shape.numel() * like.element_size()
    if arena is None or size < _SMALLEST:
        return like.new_empty(shape)
    return like.new_empty(0).set_(arena.take(size), 0, shape)  # type: ignore[call-overload,no-any-return]
