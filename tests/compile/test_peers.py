"""SpikingJelly's own models, and networks as snnTorch's tutorials write them."""

import pytest
import snntorch
import torch
from compiling import assert_compiles
from peers import zoo
from snntorch import spikegen, surrogate
from spikingjelly.activation_based import functional, neuron
from torch import nn

parametric_lif_net, sew_resnet, spikformer, spiking_resnet, spiking_vgg = zoo(
    "parametric_lif_net", "sew_resnet", "spikformer", "spiking_resnet", "spiking_vgg"
)
LIF = {"spiking_neuron": neuron.LIFNode, "v_threshold": 0.3}
ZOO = {
    "DVSGestureNet": (lambda: parametric_lif_net.DVSGestureNet(4, **LIF), (2, 128, 128)),
    "MNISTNet": (lambda: parametric_lif_net.MNISTNet(4, neuron.ParametricLIFNode), (1, 28, 28)),
    "SEW-ResNet-18": (
        lambda: sew_resnet.sew_resnet18(cnf="ADD", num_classes=3, **LIF),
        (3, 40, 40),
    ),
    "ResNet-18": (
        lambda: spiking_resnet.spiking_resnet18(spiking_neuron=neuron.IFNode, num_classes=3),
        (3, 40, 40),
    ),
    "VGG-11": (lambda: spiking_vgg.spiking_vgg11_bn(num_classes=3, **LIF), (3, 32, 32)),
    "Spikformer": (
        lambda: spikformer.Spikformer(
            T=3, img_size_h=32, img_size_w=32, num_classes=3, embed_dims=16, num_heads=2, depths=1
        ),
        (3, 32, 32),
    ),
}
LARGE = ("ResNet-18", "SEW-ResNet-18", "VGG-11")


class Stepped(nn.Sequential):
    def forward(self, x):
        return torch.stack([self[0](frame) for frame in x])


def reset(model, _):
    functional.reset_net(model)


@pytest.mark.parametrize("mode", ["m", "s"])
@pytest.mark.parametrize("name", ZOO)
def test_spikingjellys_zoo(name, mode, pytestconfig):
    if name == "Spikformer" and mode == "s":
        pytest.skip("it has only the multi-step mode")
    if name in LARGE and not pytestconfig.getoption("--thorough"):
        pytest.skip("large networks run with --thorough")

    def build():
        network, shape = ZOO[name][0](), ZOO[name][1]
        functional.set_step_mode(network, mode)
        return network if mode == "m" else Stepped(network), (torch.randn(3, 2, *shape),)

    assert_compiles(build, 3, reset, tolerance=1e-6)


CELLS = {
    "Leaky": lambda **own: snntorch.Leaky(0.9, learn_beta=True, reset_mechanism="zero", **own),
    "Synaptic": lambda **own: snntorch.Synaptic(0.8, 0.9, spike_grad=surrogate.atan(), **own),
    "Lapicque": lambda **own: snntorch.Lapicque(0.8, learn_threshold=True, threshold=0.1, **own),
    "Alpha": lambda **own: snntorch.Alpha(0.9, 0.8, **own),
    "RLeaky": lambda **own: snntorch.RLeaky(0.9, linear_features=8, **own),
    "RSynaptic": lambda **own: snntorch.RSynaptic(0.8, 0.9, all_to_all=False, V=0.5, **own),
    "SLSTM": lambda **own: snntorch.SLSTM(8, 8, threshold=0.05, **own),
    "inhibited": lambda **own: snntorch.Leaky(0.9, inhibition=True, **own),
}


class Tutorial(nn.Sequential):
    def forward(self, image):
        self[1].reset_mem(), self[3].reset_mem()
        spikes = [super(Tutorial, self).forward(each) for each in spikegen.rate(image, num_steps=6)]
        return torch.stack([each[0] for each in spikes]), torch.stack([each[-1] for each in spikes])


@pytest.mark.filterwarnings("ignore:Inhibition")
@pytest.mark.parametrize("name", CELLS)
def test_snntorchs_neurons(name, monkeypatch):
    monkeypatch.setattr(snntorch.SpikingNeuron, "instances", [])

    def build():
        first, last = CELLS[name](init_hidden=True), CELLS[name](init_hidden=True, output=True)
        return Tutorial(nn.Linear(4, 8), first, nn.Linear(8, 8), last), (torch.rand(3, 4),)

    assert_compiles(build)
