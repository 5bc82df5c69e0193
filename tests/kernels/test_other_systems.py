"""The kernels' builds for ARM and for Windows give this machine's results.

It needs `--thorough`, and Debian's qemu-user, g++-aarch64-linux-gnu and wine.
"""

import copy

import programs
import pytest
import torch
from comparing import assert_equal, assert_near
from compiling import in_float64
from neurons import Adaptive
from other_systems import SYSTEMS, OtherSystem
from torch import nn

import spiking
from spiking import encoders
from spiking.kernels.backends import cpu

# Each with its input's shape, and whether that is spikes.
LAYERS = {
    "LIF": (lambda: spiking.LIF(learn_tau=True, learn_threshold=True), (40, 7, 300), False),
    "IF": (lambda: spiking.IF(v_reset=None, surrogate=spiking.surrogate.ATan()), (40, 37), False),
    "Soma": (lambda: spiking.Soma(learn_tau=True), (40, 3, 37), False),
    "IIRSynapse": (lambda: spiking.IIRSynapse(learnable=True), (40, 3, 37), False),
    "a neuron of one's own": (lambda: Adaptive(300), (40, 7, 300), False),
}
NETWORKS = {
    "NormalisedLIF": (lambda: spiking.NormalisedLIF(20), (9, 8, 20), False),
    "Recurrent": (lambda: spiking.Recurrent(spiking.ALIF(learnable=True), 70), (40, 9, 70), False),
    "SpikeLinear": (lambda: spiking.SpikeLinear(300, 90, backend="cpu"), (600, 300), True),
    "SpikeConv2d": (lambda: spiking.SpikeConv2d(70, 40, 3, backend="cpu"), (20, 70, 9, 9), True),
    "DelayedLinear": (lambda: spiking.DelayedLinear(30, 40, 9), (30, 20, 30), True),
    "fuse": (
        lambda: spiking.fuse(
            nn.Sequential(spiking.LIF(), spiking.SpikeLinear(90, 70), spiking.LIF())
        ),
        (9, 8, 90),
        False,
    ),
}


@pytest.fixture(scope="module", params=SYSTEMS)
def system(request, tmp_path_factory):
    if not request.config.getoption("--thorough"):
        pytest.skip("it runs with --thorough")
    yield (own := OtherSystem(request.param, tmp_path_factory.mktemp(request.param)))
    own.close()


@pytest.fixture
def here_and_there(system, each_instruction_set, monkeypatch):
    """Calls a function on this machine's kernels, and then on the other system's."""
    if not system.table(None, 0, cpu.instruction_set):
        pytest.skip("the other system does not have this instruction set")

    def both(function):
        found = []
        for launch in cpu.launch, system.launch:
            system.ran.clear()
            torch.manual_seed(1)
            with monkeypatch.context() as patch:
                patch.setattr(cpu, "launch", launch)
                found.append(function())
        assert system.ran
        return found

    return both


def both_passes(model, *inputs):
    y = model(*inputs)
    y = y[0] if isinstance(y, tuple) else y
    leaves = [each for each in (*inputs, *model.parameters()) if each.requires_grad]
    return [y, *torch.autograd.grad(y, leaves, torch.randn_like(y), materialize_grads=True)]


def input_of(shape, spikes, dtype):
    return (
        (torch.rand(shape) < 0.1 if spikes else 2 * torch.randn(shape)).to(dtype).requires_grad_()
    )


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.float16, torch.bfloat16])
@pytest.mark.parametrize("name", LAYERS)
def test_neurons_give_the_same_bits(here_and_there, name, dtype):
    make, *given = LAYERS[name]
    layer, x = make(), input_of(*given, dtype)
    ours, theirs = here_and_there(lambda: both_passes(layer, x))
    assert_equal(theirs[:1], ours[:1])
    # Gradients in float64 take `exp` from the system's library.
    (assert_near if dtype == torch.float64 else assert_equal)(theirs, ours)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", NETWORKS)
def test_layers_with_weights(here_and_there, name, dtype):
    make, *given = NETWORKS[name]
    model, x = make().to(dtype), input_of(*given, dtype)

    def train_and_infer():
        found = both_passes(own := copy.deepcopy(model), x)
        with torch.no_grad():
            return [*found, own.eval()(x)]

    assert_near(*here_and_there(train_and_infer))


def test_the_reservoir_the_encoders_and_attention(here_and_there):
    x, cube = torch.randn(60, 5, 6).cumsum(0), spiking.Reservoir(torch.rand(6, 3), 5)

    def run():
        spikes = [kind().fit(x)(x) for kind in (encoders.StepForward, encoders.BensSpiker)]
        counts = (own := copy.deepcopy(cube)).learn(spikes[0]).counts
        attended = spiking.functional.scalar_attention(x.view(20, 3, 30) / 9)
        return [*spikes, counts, own.weights, attended]

    ours, theirs = here_and_there(run)
    assert_equal(theirs[:-1], ours[:-1])
    assert_near(theirs[-1:], ours[-1:])


@pytest.mark.parametrize(
    "name", ["snntorch_sequential", "sew_block", "winner_take_all", "conductance_noise"]
)
@in_float64()
def test_compiled_networks(here_and_there, name):
    model, inputs = programs.make(name, steps=6, batch=3)
    inputs = [each.double() if each.is_floating_point() else each for each in inputs]
    fast = spiking.compile(model, strict=True)
    for _ in range(5):
        both_passes(fast, *inputs)
    assert_near(*here_and_there(lambda: both_passes(fast, *inputs)))
