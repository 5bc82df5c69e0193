"""Times networks of our layers against the same in JAX, and prints JSON.

python against_jax.py CORES
"""

import json
import os
import sys
from functools import partial
from itertools import pairwise

import numpy as np
import torch
from contest import OURS, race

import spiking

# Widths, whether the hidden layers are recurrent, steps, and the batch.
NETWORKS = [
    ((700, 256, 256, 20), True, 100, 32),
    ((700, 512, 512, 20), False, 250, 32),
    ((4, 36, 6), True, 1300, 16),
    ((140, 1024, 20), True, 100, 32),
]
INPUT_RATE, FIRING_RATE = 0.05, 0.03


def our_network(widths, recurrent, x):
    """Each layer's weights are scaled until it fires at the usual rate."""
    layers = []
    for inputs, outputs in pairwise(widths[:-1]):
        neuron = spiking.LIF(decay_input=False, surrogate=spiking.surrogate.ATan())
        feed = spiking.SpikeLinear(inputs, outputs, bias=False)
        layers += [feed, spiking.Recurrent(neuron, outputs) if recurrent else neuron]
        with torch.no_grad():
            while (spikes := layers[-1](feed(x))).mean() < FIRING_RATE:
                feed.weight *= 1.05
        x = spikes
    return torch.nn.Sequential(*layers, spiking.SpikeLinear(*widths[-2:], bias=False))


def jax_gradients(recurrent):
    """As its users would write it for speed: each layer's input is one product, ahead of a scan."""
    import jax
    from jax import numpy as jnp

    @jax.custom_vjp
    def fire(excess):
        return (excess >= 0).astype(excess.dtype)

    fire.defvjp(lambda e: (fire(e), e), lambda e, grad: (grad / (1 + (jnp.pi * e) ** 2),))

    def step(back, state, current):
        v, spikes = state
        v = v / 2 + (current if back is None else current + spikes @ back.T)
        spikes = fire(v - 1)
        return (v * (1 - spikes), spikes), spikes

    def loss(weights, x):
        remaining = iter(weights[:-1])
        for feed in remaining:
            currents, back = x @ feed.T, next(remaining) if recurrent else None
            x = jax.lax.scan(partial(step, back), (jnp.zeros(currents.shape[1:]),) * 2, currents)[1]
        return jnp.square((x @ weights[-1].T).mean(0)).sum()

    gradients = jax.jit(jax.grad(loss))
    return lambda *given: jax.block_until_ready(gradients(*given)), jnp.asarray


def measure(widths, recurrent, steps, batch):
    torch.manual_seed(0)
    x = (torch.rand(steps, batch, widths[0]) < INPUT_RATE).float()
    network, (theirs, to_jax) = our_network(widths, recurrent, x), jax_gradients(recurrent)
    weights = list(network.parameters())
    calls = {
        OURS: lambda: torch.autograd.grad(network(x).mean(0).square().sum(), weights),
        "JAX": partial(theirs, [to_jax(w.detach().numpy()) for w in weights], to_jax(x.numpy())),
    }
    for ours, expected in zip(calls[OURS](), calls["JAX"](), strict=True):
        assert np.linalg.norm(ours.numpy() - expected) <= 0.05 * np.linalg.norm(expected)
    name = f"{'-'.join(f'{n:,}' for n in widths)}{', recurrent' * recurrent}, {steps:,} x {batch}"
    return name, race(calls)


if __name__ == "__main__":
    cores = sorted(os.sched_getaffinity(0))[: int(sys.argv[1])]
    os.sched_setaffinity(0, cores)  # JAX takes a thread for each core.
    torch.set_num_threads(len(cores))
    print(json.dumps(dict(measure(*each) for each in NETWORKS)))
