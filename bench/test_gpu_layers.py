"""Each GPU back end against its rivals. There are no targets until someone has measured them."""

import copy
import math

import loops
import pytest
import torch
import workloads
from contest import OURS, race, race_both_passes
from peers import spikingjelly_lif
from spikingjelly.activation_based import functional

import spiking
from spiking.command import checkup
from spiking.models import EESCN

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


@pytest.mark.parametrize("size", checkup.SIZES)
@pytest.mark.parametrize("kind", checkup.KINDS)
def test_the_doctors_cases(judge, on_gpu, kind, size):
    shape = checkup.SIZES[size]
    ours, loop = (checkup.network(kind, shape[2], own).cuda() for own in (on_gpu, "reference"))
    like = torch.randn(shape, device="cuda", requires_grad=True)
    graphed = torch.cuda.make_graphed_callables(copy.deepcopy(loop), (like,))
    layers = {OURS: ours, "naive loop": loop, "graphed loop": graphed}
    times = race_both_passes(layers, shape, device="cuda")
    judge("gpu", f"{kind}, {size}, {on_gpu}", times, math.prod(shape))


@pytest.mark.parametrize("work", [workloads.training, workloads.inference])
def test_eescn(judge, on_gpu, work):
    frames = torch.randn(workloads.BATCH, workloads.FRAMES, 4, 9, 9)
    models = {OURS: EESCN(backend=on_gpu), "naive loop": EESCN(backend="reference")}
    weights, calls = workloads.untrained(frames).state_dict(), {}
    for name, model in models.items():
        model.load_state_dict(weights)
        calls[name] = work(model.cuda(), frames.cuda())
    judge("gpu", f"EESCN, {work.__name__}, {on_gpu}", race(calls, "cuda"), workloads.BATCH)
