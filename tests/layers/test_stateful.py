import pytest
import torch
from comparing import assert_equal, assert_near, outputs_and_gradients

import spiking
from spiking import functional


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
def test_chunks_equal_one_call(make_layer, backend, dtype):
    layer, x = make_layer(backend=backend), (torch.randn(24, 3, 18) + 1).to(dtype)

    class Chunked(torch.nn.Sequential):
        def forward(self, x):
            with spiking.stateful(self):
                return torch.cat([layer(chunk) for chunk in x.split([1, 0, 17, 6])])

    found, expected = outputs_and_gradients(Chunked(layer), [x]), outputs_and_gradients(layer, [x])
    assert_equal(found[0], expected[0])
    assert_near(found[1], expected[1])


@pytest.mark.parametrize(
    "step", [functional.lif, functional.integrate_and_fire, functional.soma, functional.iir_synapse]
)
def test_functions_continue_from_the_state_they_return(backend, step):
    x = torch.randn(30, 5) + 1
    first, state = step(x[:11], backend=backend)
    second, state = step(x[11:], state, backend=backend)
    assert_equal((torch.cat([first, second]), state), step(x, backend=backend))


def test_state_is_gone_after_the_block_even_if_it_fails():
    layer, x = spiking.IF(), torch.tensor([0.6])
    with pytest.raises(KeyError), spiking.stateful(layer):  # noqa: PT012
        assert [layer(x).item() for _ in range(3)] == [0, 1, 0]
        raise KeyError
    assert [layer(x).item() for _ in range(2)] == [0, 0]


def test_a_nested_block_continues_the_outer_one():
    layer, x = spiking.IF(), torch.tensor([0.4])
    with spiking.stateful(torch.nn.Sequential(layer)):
        layer(x)
        with spiking.stateful(layer):
            layer(x)
        assert layer(x).item() == 1


def test_detach_keeps_the_state_and_cuts_the_gradient(make_layer):
    layer, x = make_layer(), torch.randn(10, 18, requires_grad=True)
    with spiking.stateful(layer) as state:
        layer(x[:5]).sum().backward()
        x.grad = None
        state.detach()
        y = layer(x[5:])
    y.sum().backward()
    assert_equal(y, layer(x)[5:])
    assert not x.grad[:5].any()
    assert x.grad[5:].any()


def test_a_new_batch_size_inside_the_block_is_refused(make_layer):
    layer = make_layer()
    with spiking.stateful(layer):
        layer(torch.randn(5, 1, 18))
        with pytest.raises(ValueError, match=r"\(1, 18\), but got \(4, 18\)"):
            layer(torch.randn(5, 4, 18))


def test_state_carries_through_a_compiled_model():
    torch.compiler.reset()
    layer, x = spiking.LIF(), torch.randn(30, 18) + 1
    compiled = torch.compile(layer, fullgraph=True, backend="aot_eager")
    with spiking.stateful(compiled):
        chunks = [compiled(chunk) for chunk in x.split(10)]
    assert_equal(torch.cat(chunks), layer(x))
    assert_equal(compiled(x[:10]), chunks[0])
