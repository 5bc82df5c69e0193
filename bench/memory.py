"""Counts the bytes that a call keeps for the backward pass, and holds at its peak."""

import ctypes
import itertools
import platform
import subprocess
import sys
import time

import torch
from torch.profiler import ProfilerActivity, profile


def kept_bytes(call):
    """What autograd saves, apart from parameters, which are there anyway. Views count once."""
    saved = {}

    def count(tensor):
        source = tensor if tensor._base is None else tensor._base
        if not isinstance(source, torch.nn.Parameter):
            # Holding on to the storage keeps its address from being used again.
            saved[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage()
        return tensor.detach()

    with torch.autograd.graph.saved_tensors_hooks(count, lambda tensor: tensor):
        call()
    return sum(storage.nbytes() for storage in saved.values())


def peak_bytes(call, device="cpu"):
    """The most that torch's allocator holds during the call, beyond what it held before."""
    if device != "cpu":
        torch.cuda.reset_peak_memory_stats(device)
        before = torch.cuda.memory_allocated(device)
        call()
        return torch.cuda.max_memory_allocated(device) - before
    with profile(activities=[ProfilerActivity.CPU], profile_memory=True) as profiler:
        call()
    events = profiler.profiler.kineto_results.events()
    changes = sorted((e.start_ns(), e.nbytes()) for e in events if e.name() == "[memory]")
    return max(itertools.accumulate((size for _, size in changes), initial=0))


def keep_tensors_off_the_heap():
    """The profiler's records split glibc's freed blocks, so a long loop can take over 14 GB.

    This cures that, but it cannot be undone, and would slow anything that is timed afterwards.
    """
    if platform.libc_ver()[0] == "glibc":
        mmap_threshold = -3
        ctypes.CDLL(None).mallopt(mmap_threshold, 1 << 20)


def peak_with_arenas(call, device="cpu"):
    """Also counts the buffers that chains and compiled models hold from one step to the next."""
    from spiking.kernels.tensors.arena import ARENAS

    if ARENAS:
        ARENAS.clear()
        for _ in range(2):  # The first finds the size, and the second takes it.
            call()
    return peak_bytes(call, device) + sum(arena.nbytes for arena in ARENAS.values())


# A child's peak starts at its parent's, so a small process stands between.
_MEASURE = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=sys.stderr)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def run_measured(*arguments, cwd):
    """Runs Python, and returns its seconds and the most bytes that it held."""
    started = time.perf_counter()
    command = [sys.executable, "-c", _MEASURE, sys.executable, *arguments]
    peak = int(subprocess.check_output(command, cwd=cwd))
    return time.perf_counter() - started, peak * (1 if sys.platform == "darwin" else 1024)
