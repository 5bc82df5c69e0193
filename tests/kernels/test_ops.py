"""The fused operations as citizens of torch."""

import pytest
import torch
from comparing import assert_equal, assert_near, outputs_and_gradients, randn
from torch.utils._python_dispatch import TorchDispatchMode

import spiking
from spiking import functional
from spiking.layers.batch_norm import NormalisedLIF


class RecordedCalls(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.calls = []

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        if op.namespace == "spiking":
            self.calls.append((op, args))
        return op(*args, **(kwargs or {}))

    def opcheck(self):
        for op, args in self.calls:
            forward = op.__name__.startswith("synapses_forward")
            args = [a.detach() if torch.is_tensor(a) else a for a in args]
            for argument, value in zip(op._schema.arguments, args, strict=True):
                if torch.is_tensor(value) and argument.name not in ("mean", "variance", "seed"):
                    value.requires_grad_(forward)
            torch.library.opcheck(op, tuple(args))


def everything(x, tau, backend):
    y, state = functional.iir_synapse(x, tau_m=tau, batch_first=True, backend=backend)
    options = {"batch_first": True, "return_membrane": True, "backend": backend}
    return functional.lif(y, state[0], tau=tau, v_threshold=tau / 4, **options)


def fixed(x, tau, backend):
    return spiking.LIF(backend=backend)(spiking.IIRSynapse(backend=backend)(x)) + tau


@pytest.mark.parametrize("network", [everything, fixed])
@pytest.mark.parametrize("layout", ["contiguous", "permuted", "sliced"])
def test_one_launch_per_pass_and_each_passes_opcheck(layout, network):
    with RecordedCalls() as recorded:
        inputs = [randn((3, 20, 18), layout), torch.rand(18) + 2]
        outputs_and_gradients(lambda x, tau: network(x, tau, "cpu"), inputs)
    names = [op.__name__.removesuffix(".default") for op, _ in recorded.calls]
    assert names == ["scan_forward"] * 2 + ["scan_backward"] * 2
    recorded.opcheck()


@pytest.mark.parametrize("rate", [0.1, 0.9])
@pytest.mark.parametrize("layout", [torch.contiguous_format, torch.channels_last], ids=str)
def test_the_ops_of_whole_networks_pass_opcheck(layout, rate):
    # Under "auto", layers this small take torch's dense products.
    conv, linear = (
        spiking.SpikeConv2d(8, 4, 3, backend="cpu"),
        spiking.SpikeLinear(5, 3, backend="cpu"),
    )
    layers = conv, NormalisedLIF(5, 0.25), linear
    x = (torch.rand(3, 8, 6, 7) < rate).float().contiguous(memory_format=layout)
    with RecordedCalls() as recorded:
        outputs_and_gradients(torch.nn.Sequential(*layers), [x])
    assert len(recorded.calls) == 7
    recorded.opcheck()


def network(backend):
    return torch.nn.Sequential(
        spiking.IIRSynapse(learnable=True, backend=backend),
        spiking.LIF(torch.full((18,), 2.0), learn_tau=True, learn_threshold=True, backend=backend),
        spiking.IIRSynapse(backend=backend),
        spiking.IF(backend=backend),
    )


@pytest.mark.parametrize(
    ("backend", "compiler"), [("auto", "inductor"), ("reference", "aot_eager")]
)
def test_compiles_as_one_graph(backend, compiler):
    torch.compiler.reset()
    model = network(backend)
    compiled = torch.compile(model, fullgraph=True, backend=compiler)
    for shape in [(5, 3, 18), (20, 4, 18), (40, 2, 18)][: 3 if backend == "auto" else 1]:
        x = torch.randn(shape) + 1
        found, expected = outputs_and_gradients(compiled, [x]), outputs_and_gradients(model, [x])
        assert_equal(found[0], expected[0])
        assert_near(found[1], expected[1])


def test_functional_compiles_as_one_graph():
    torch.compiler.reset()
    compiled = torch.compile(everything, fullgraph=True, backend="aot_eager")
    inputs = [randn((3, 20, 18), "permuted"), torch.rand(18) + 2, "auto"]
    found, expected = (outputs_and_gradients(f, inputs) for f in (compiled, everything))
    assert_near([*found[0], *found[1]], [*expected[0], *expected[1]])


def test_saved_tensors_may_come_back_in_another_layout(fused):
    x, layer = torch.randn(40, 5, 20).transpose(1, 2), spiking.LIF(learn_tau=True, backend=fused)
    expected = outputs_and_gradients(layer, [x])
    with torch.autograd.graph.saved_tensors_hooks(torch.Tensor.contiguous, lambda saved: saved):
        assert_near(outputs_and_gradients(layer, [x])[1], expected[1])


def test_backward_keeps_little_beside_the_input():
    x, kept = torch.randn(160, 100, requires_grad=True), []
    with torch.autograd.graph.saved_tensors_hooks(kept.append, lambda saved: saved):
        spiking.IIRSynapse()(x)
        assert not kept
        spiking.LIF()(x)
    assert sum(t.numel() for t in kept if t.data_ptr() != x.data_ptr()) < x.numel() / 16


def test_changing_the_input_before_backward_is_an_error():
    x = torch.randn(5, 4, requires_grad=True).clone()
    spikes = spiking.LIF()(x)
    x += 1
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        spikes.sum().backward()


def test_a_second_derivative_points_to_the_reference():
    def second_derivative(backend):
        x = torch.randn(5, 4, requires_grad=True)
        (first,) = torch.autograd.grad(spiking.LIF(backend=backend)(x).sum(), x, create_graph=True)
        return torch.autograd.grad(first.square().sum(), x)[0]

    assert second_derivative("reference").abs().sum() > 0
    with pytest.raises(RuntimeError, match='backend="reference"'):
        second_derivative("cpu")


@pytest.mark.parametrize("layer", [spiking.LIF, spiking.IIRSynapse])
@pytest.mark.parametrize("batch_first", [False, True])
def test_offsets_beyond_32_bits(fused, layer, batch_first):
    try:
        storage = torch.empty(2**31 + 64, dtype=torch.float16)  # Few of its pages are touched.
    except RuntimeError:
        pytest.skip("cannot reserve 4 GiB")
    # Each stride fits in 32 bits, so only their multiples show an overflow.
    x = storage.as_strided((3, 2, 16), (2**30, 16, 1)).copy_(torch.randn(3, 2, 16) + 2)
    found = outputs_and_gradients(layer(batch_first=batch_first, backend=fused), [x])
    expected = outputs_and_gradients(layer(batch_first=batch_first, backend="reference"), [x])
    assert_equal(found[0], expected[0])
    assert_near(found[1], expected[1])


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore:.*deprecated")
@pytest.mark.parametrize(
    ("make", "step"),
    [
        (spiking.LIF, (3, 4)),
        (lambda: spiking.IIRSynapse(learnable=True), (3, 4)),
        (lambda: spiking.models.EESCN(width=0.1), (5, 4, 9, 9)),
        (lambda: spiking.models.FractalSNN(6, 16), (6, 16)),
    ],
)
@pytest.mark.torchscript
def test_a_jit_trace_serves_other_lengths(make, step):
    network, x = make().double().eval(), 3 * torch.randn(5, *step).double()
    traced = torch.jit.trace(network, x[:3])
    torch.testing.assert_close(traced(x), network(x))
