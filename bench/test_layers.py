"""The layers against their rivals. Contestants must agree before they are timed."""

from functools import partial

import loops
import numpy as np
import pytest
import torch
from contest import race, race_both_passes
from peers import spikingjelly_lif
from scipy import signal

import spiking


@pytest.mark.parametrize(
    ("steps", "neurons", "targets"),
    [
        (15, 331_776, {"SpikingJelly": 5, "compiled loop": 1.5}),
        (32, 8_192, {"SpikingJelly": 15, "compiled loop": 1.5}),
        (500, 8_192, {"SpikingJelly": 20}),
        (1_000, 256, {"SpikingJelly": 200}),
    ],
)
def test_lif(judge, steps, neurons, targets):
    layers = {"spiking": spiking.LIF(backend="cpu"), "SpikingJelly": spikingjelly_lif()}
    layers["naive loop"] = loops.lif
    if "compiled loop" in targets:  # Compiling unrolls the loop, which takes too long for the rest.
        layers["compiled loop"] = torch.compile(loops.lif, fullgraph=True, dynamic=False)
    judge(f"LIF {steps:,} x {neurons:,}", race_both_passes(layers, (steps, neurons)), targets)


def test_synapse(judge):
    layers = {"spiking": spiking.IIRSynapse(backend="cpu"), "naive loop": loops.iir}
    judge("IIR 500 x 8,192", race_both_passes(layers, (500, 8_192)), {"naive loop": 10})


def test_synapse_forward(judge):
    x, synapse = torch.randn(500, 8_192), spiking.IIRSynapse(backend="cpu")
    alpha_1, alpha_2, beta = loops.iir_coefficients()
    # SciPy gets the layout that it is fastest on, with time last.
    scipy = partial(
        signal.lfilter, np.float32([beta]), np.float32([1, -alpha_1, -alpha_2]), x.numpy().T.copy()
    )
    np.testing.assert_allclose(synapse(x), scipy().T, atol=1e-5)
    times = race({"spiking": partial(synapse, x), "SciPy": scipy, "memory limit": x.clone})
    judge("IIR 500 x 8,192, forward", times, {"SciPy": 5})
