"""What only a real GPU can show. The rest of the suite reaches it through `mirroring`."""

import pytest
import torch
from comparing import assert_equal, assert_near

import spiking

pytestmark = pytest.mark.gpu


def network(backend, device="cuda"):
    synapse = spiking.IIRSynapse(learnable=True, backend=backend)
    return torch.nn.Sequential(synapse, spiking.LIF(3.0, learn_tau=True, backend=backend)).to(
        device
    )


def both_passes(model, x):
    x = x.detach().requires_grad_()
    y = model(x)
    return [y.detach(), *torch.autograd.grad(y, [x, *model.parameters()], x.detach())]


@pytest.mark.parametrize("shape", [(20, 300_000), (20, 300_001), (50, 7, 33)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float16], ids=str)
def test_agrees_with_the_reference_on_the_same_gpu(on_gpu, shape, dtype):
    x = torch.randn(shape, dtype=dtype, device="cuda") + 1
    found, expected = both_passes(network(on_gpu), x), both_passes(network("reference"), x)
    assert_equal(found[0], expected[0])
    assert_near(found[1:], expected[1:], dtype if dtype == torch.float16 else None)


def test_runs_on_the_current_stream(on_gpu):
    model, x = network(on_gpu), torch.randn(300, 64, device="cuda")
    expected, late = both_passes(model, x), torch.zeros_like(x)
    torch.cuda.synchronize()
    with torch.cuda.stream(torch.cuda.Stream()):
        torch.cuda._sleep(200_000_000)  # On any other stream, the kernels would read zeros.
        found = both_passes(model, late.copy_(x))
    torch.cuda.synchronize()
    assert_equal(found, expected)


def test_a_cuda_graph_captures_both_passes(on_gpu):
    model, x = network(on_gpu), torch.randn(300, 64, device="cuda")
    with torch.cuda.stream(side := torch.cuda.Stream()):
        side.wait_stream(torch.cuda.default_stream())
        both_passes(model, x)
    torch.cuda.synchronize()
    with torch.cuda.graph(graph := torch.cuda.CUDAGraph()):
        captured = both_passes(model, x)
    x.normal_()
    graph.replay()
    assert_equal(captured, both_passes(network(on_gpu), x))


def test_runs_on_the_tensors_device_and_leaves_the_current_one(on_gpu):
    if torch.cuda.device_count() < 2:
        pytest.skip("needs two GPUs")
    x = torch.randn(50, 64, device="cuda:0")
    found = both_passes(network(on_gpu, "cuda:1"), x.to("cuda:1"))
    assert torch.cuda.current_device() == 0
    assert_near([t.to("cuda:0") for t in found], both_passes(network(on_gpu), x))


def test_the_first_use_leaves_the_gpus_random_state_alone(on_gpu, first_use):
    x, before = torch.ones(5, 3, device="cuda"), torch.cuda.get_rng_state()
    network(on_gpu)(x)
    assert torch.equal(torch.cuda.get_rng_state(), before)


def test_more_than_2_to_the_31_elements(on_gpu):
    if torch.cuda.mem_get_info()[0] < 14 << 30:
        pytest.skip("needs 14 GiB free")
    x = torch.empty(33, 2**26, dtype=torch.float16, device="cuda").normal_(1)
    assert_equal(
        spiking.LIF(backend=on_gpu)(x)[:, -99:], spiking.LIF(backend="reference")(x[:, -99:])
    )
