"""A launch's memory. An access that a GPU would fault on, or race on, raises `Fault`."""

import ctypes

import numpy as np

_NOBODY, _SEVERAL = -1, -2


class Fault(Exception):
    pass


def span(array):
    return array.ctypes.data, array.ctypes.data + array.nbytes


def _require_aligned(addresses, size):
    if (addresses % size).any():
        raise Fault(f"a misaligned access of {size} bytes")


class Global:
    """The host's own memory, within the given spans of addresses."""

    def __init__(self, spans):
        self._starts, self._stops = np.array(sorted(set(spans)), np.int64).T
        self._base = int(self._starts[0]) // 16 * 16
        size = -(-(int(self._stops.max()) - self._base) // 16) * 16
        self.bytes = np.frombuffer((ctypes.c_char * size).from_address(self._base), np.uint8)

    def locate(self, addresses, size, threads, writes):
        """The places in `bytes` of the accesses that these threads make."""
        _require_aligned(addresses, size)
        inside = np.searchsorted(self._starts, addresses, "right") - 1
        if (inside < 0).any() or (addresses + size > self._stops[inside]).any():
            raise Fault("an access outside every tensor")
        return addresses - self._base


class Shared:
    """Between two barriers, no warp may read what another writes."""

    def __init__(self, blocks, block_threads, size):
        self._block_threads, self._size, self._pitch = block_threads, size, -(-size // 16) * 16
        self.bytes = np.full(blocks * self._pitch, 0xFF, np.uint8)
        self._writers, self._readers = np.full((2, len(self.bytes)), _NOBODY, np.int16)

    def barrier(self):
        self._writers[:] = self._readers[:] = _NOBODY

    def locate(self, addresses, size, threads, writes):
        addresses = addresses % 2**32
        _require_aligned(addresses, size)
        if (addresses + size > self._size).any():
            raise Fault("an access outside shared memory")
        places = threads // self._block_threads * self._pitch + addresses
        touched = places[:, None] + np.arange(size)
        warps = (threads % self._block_threads // 32)[:, None]
        others = (self._readers if writes else self._writers)[touched]
        if ((others != _NOBODY) & (others != warps)).any():
            raise Fault("two warps race for shared memory")
        users = self._writers if writes else self._readers
        before, users[touched] = users[touched], warps
        shared = (users[touched] != warps) | ((before != _NOBODY) & (before != warps))
        users[touched[shared]] = _SEVERAL
        return places
