"""Times LIF's Python on a GPU back end, with the tests' stand-in for the driver, and prints JSON.

It is a script, since a first use needs a new process.
"""

import ctypes
import json
import sys
import time
from functools import partial

import pytest
import torch
from contest import both_passes, turn
from emulation import driver

import spiking
from spiking.kernels.backends.gpu import geometry, launching
from spiking.kernels.backends.launchers import LAUNCHERS
from spiking.kernels.backends.triton import triton_launcher

_MULTIPROCESSORS = 108  # An A100's.
_ROUNDS = 31


def first_use(backend, shape, patch):
    """Seconds until the first gradient, less those in which the emulator ran the kernels."""
    stub, started = driver._driver(), time.perf_counter()
    if backend == "cupy":
        driver.replace_cupys_runtime()
    (driver.under_cupy if backend == "cupy" else driver.under_triton)(patch)
    x = torch.randn(shape, requires_grad=True)
    (spiking.LIF(backend=backend)(x) * x.detach()).sum().backward()
    return time.perf_counter() - started - stub.seconds


def host_times(backend, shape):
    """Microseconds in each round, with empty launches, and on the CPU with next to no neurons."""
    library = ctypes.CDLL(str(driver._driver().folder / "libcuda.so.1"))
    succeed = ctypes.cast(library.cuInit, ctypes.c_void_p).value
    ctypes.c_void_p.in_dll(library, "on_launch").value = succeed
    calls = {}
    for name, own in {backend: shape, "cpu": (20, 16)}.items():
        x = torch.randn(own, requires_grad=True)
        calls[name] = partial(both_passes, spiking.LIF(backend=name), x, torch.randn(own))
    rounds = [{name: 1e6 * turn(call) for name, call in calls.items()} for _ in range(_ROUNDS)]
    return {name: [each[name] for each in rounds] for name in calls}


if __name__ == "__main__":
    backend, *sizes = sys.argv[1:]
    shape, launcher = tuple(map(int, sizes)), LAUNCHERS[backend]
    torch.set_num_threads(1)
    geometry._multiprocessors = lambda device: _MULTIPROCESSORS
    watched = (launcher, "launch"), (launching, "form_of"), (triton_launcher, "_argument")
    unwatched = [(*each, getattr(*each)) for each in watched]
    seconds = first_use(backend, shape, pytest.MonkeyPatch())
    for each in unwatched:  # The emulator's bookkeeping is no part of a launch.
        setattr(*each)
    print(json.dumps({"seconds": seconds, "microseconds": host_times(backend, shape)}))
