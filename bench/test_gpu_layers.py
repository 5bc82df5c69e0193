"""Each GPU back end against its rivals. There are no targets until someone has measured them."""

import math

import loops
import pytest
import torch
from contest import race_both_passes
from peers import spikingjelly_lif
from spikingjelly.activation_based import functional

import spiking

pytestmark = pytest.mark.gpu


@pytest.mark.parametrize(
    ("shape", "dtype"),
    [
        ((32, 4_194_304), torch.float16),
        ((15, 331_776), torch.float32),
        ((1_000, 256), torch.float32),
    ],
)
def test_lif(judge, on_gpu, shape, dtype):
    ran = functional.neuron_implementation("lif", torch.device("cuda"))["implementation"]
    layers = {"spiking": spiking.LIF(backend=on_gpu), f"SpikingJelly, {ran}": spikingjelly_lif()}
    times = race_both_passes(layers, shape, dtype, "cuda")
    judge("gpu", "LIF {:,} x {:,}, {}, {}".format(*shape, dtype, on_gpu), times, math.prod(shape))


@pytest.mark.parametrize("shape", [(500, 8_192), (8_064, 256)])
def test_synapse(judge, on_gpu, shape):
    layers = {"spiking": spiking.IIRSynapse(backend=on_gpu), "naive loop": loops.iir}
    times = race_both_passes(layers, shape, device="cuda")
    judge("gpu", "IIR {:,} x {:,}, {}".format(*shape, on_gpu), times, math.prod(shape))
