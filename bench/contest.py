"""Times contestants in turn, so that a machine's changing speed hits them all alike."""

import statistics
import time
from functools import partial

import torch
from memory import kept_bytes, peak_with_arenas

OURS, LIMIT = "spiking", "memory limit"
THREADS = 2  # The targets are set for two cores.
ROUNDS = 9
SECONDS_PER_TURN = 0.15


def race(contestants, device="cpu", rounds=ROUNDS, after_timing=lambda: None):
    """For one call of each: the median, least and most milliseconds over the rounds, and bytes."""
    turns = {name: [] for name in contestants}
    for _ in range(rounds):
        for name, call in contestants.items():
            turns[name].append(1e3 * turn(call, torch.get_device_module(device).synchronize))
    after_timing()
    return {
        name: {
            "ms": statistics.median(turns[name]),
            "spread": [min(turns[name]), max(turns[name])],
            "turns": turns[name],
            "kept": kept_bytes(call),
            "peak": peak_with_arenas(call, device),
        }
        for name, call in contestants.items()
    }


def turn(call, synchronize=torch.cpu.synchronize):
    call()  # The contestant before has left the caches and the allocator in its own state.
    synchronize()
    times, deadline = [], time.perf_counter() + SECONDS_PER_TURN
    while (started := time.perf_counter()) < deadline:
        call()
        synchronize()
        times.append(time.perf_counter() - started)
    return statistics.median(times)


def race_both_passes(layers, shape, dtype=torch.float32, device="cpu", mean=0.5, rounds=ROUNDS):
    """Checks that the layers agree, then races them and the memory limit.

    A rival whose gradient is another by design names, as `equals`, the layer that it must match.
    """
    upstream = torch.randn(shape, dtype=dtype, device=device)
    values = torch.randn_like(upstream) + mean
    x = values.detach().requires_grad_()
    calls = {name: partial(both_passes, layer, x, upstream) for name, layer in layers.items()}
    for name, layer in layers.items():
        ours = both_passes(getattr(layer, "equals", layers[OURS]), x, upstream)
        for found, expected in zip(calls[name](), ours, strict=True):
            # A rival that keeps a 16-bit membrane fires differently now and then.
            tolerance, share = (1e-4, 1) if dtype == torch.float32 else (1e-2, 0.99)
            share = getattr(layer, "agreeing_share", share)
            close = torch.isclose(found, expected, tolerance, tolerance)
            assert close.count_nonzero().item() >= share * close.numel(), f"{name} disagrees"
    # Forward reads one tensor and writes one; backward reads two and writes one.
    return race(calls | {LIMIT: lambda: (values.clone(), values + upstream)}, device, rounds)


def both_passes(layer, x, upstream):
    y = layer(x)
    return y, torch.autograd.grad(y, x, upstream)[0]
