"""Times contestants in turn, so that a machine's changing speed hits them all alike."""

import statistics
import time
from functools import partial

import torch
from spikingjelly.activation_based import neuron

ROUNDS = 9
SECONDS_PER_TURN = 0.15


def race(contestants, device="cpu"):
    """Each contestant's median time for one call, in milliseconds."""
    turns = {name: [] for name in contestants}
    for _ in range(ROUNDS):
        for name, call in contestants.items():
            turns[name].append(_turn(call, torch.get_device_module(device).synchronize))
    return {name: 1e3 * statistics.median(times) for name, times in turns.items()}


def _turn(call, synchronize):
    call()  # The contestant before has left the caches and the allocator in its own state.
    synchronize()
    times, deadline = [], time.perf_counter() + SECONDS_PER_TURN
    while (started := time.perf_counter()) < deadline:
        call()
        synchronize()
        times.append(time.perf_counter() - started)
    return statistics.median(times)


def race_both_passes(layers, shape, dtype=torch.float32, device="cpu"):
    """Checks that the layers agree, then races them and the memory limit."""
    upstream = torch.randn(shape, dtype=dtype, device=device)
    values = torch.randn_like(upstream) + 0.5
    x = values.detach().requires_grad_()
    calls = {name: partial(_both_passes, layer, x, upstream) for name, layer in layers.items()}
    for name, call in calls.items():
        for found, expected in zip(call(), calls["spiking"](), strict=True):
            # A rival that keeps a 16-bit membrane fires differently now and then.
            tolerance, share = (1e-4, 1) if dtype == torch.float32 else (1e-2, 0.99)
            close = torch.isclose(found, expected, tolerance, tolerance)
            assert close.count_nonzero().item() >= share * close.numel(), f"{name} disagrees"
    # Forward reads one tensor and writes one; backward reads two and writes one.
    return race(calls | {"memory limit": lambda: (values.clone(), values + upstream)}, device)


def _both_passes(layer, x, upstream):
    y = layer(x)
    return y, torch.autograd.grad(y, x, upstream)[0]


def spikingjelly_lif():
    node = neuron.LIFNode(step_mode="m")

    def from_rest(x):
        node.reset()
        return node(x)

    return from_rest
