"""The faults that users of other libraries report, on every layer and back end."""

import copy
import io
import pickle
import sys

import pytest
import torch
from comparing import DTYPES, assert_equal, assert_near, outputs_and_gradients, randn
from replica import BACKENDS, learned_network, train_replica
from torch import nn
from torch.utils.checkpoint import checkpoint

import spiking


@pytest.fixture
def layer(make_layer, backend):
    return make_layer(backend=backend)


@pytest.mark.parametrize("layout", ["permuted", "sliced", "strided", "expanded"])
def test_strides_of_input_and_incoming_gradient_do_not_matter(layer, layout):
    x, upstream = randn((7, 3, 18), layout).requires_grad_(), randn((7, 3, 18), layout)
    dense = x.detach().contiguous().requires_grad_()
    y, expected = layer(x), layer(dense)
    assert_equal(y, expected)
    assert_near(
        torch.autograd.grad(y, [x, *layer.parameters()], upstream),
        torch.autograd.grad(expected, [dense, *layer.parameters()], upstream.contiguous()),
    )


def test_batch_first_is_a_transpose(make_layer, backend):
    x = torch.randn(3, 7, 18) + 1
    y = make_layer(batch_first=True, backend=backend)(x)
    assert y.is_contiguous()
    assert_equal(y, make_layer(backend=backend)(x.transpose(0, 1)).transpose(0, 1))


def test_parameter_gradients_add_up_across_blocks(make_layer, backend):
    x = torch.randn(7, 1, 18) + 1
    one, many = make_layer(backend=backend), make_layer(backend=backend)
    one(x.requires_grad_()).sum().backward()
    many(x.repeat(1, 64, 1)).sum().backward()
    assert_near([p.grad / 64 for p in many.parameters()], [p.grad for p in one.parameters()])
    assert x.grad.abs().sum() > 0


@pytest.mark.parametrize("dtype", DTYPES, ids=str)
@pytest.mark.parametrize("cast_layer", [False, True])
def test_keeps_the_dtype_and_computes_in_full_precision(layer, dtype, cast_layer):
    x = (torch.randn(7, 3, 18) + 1).to(dtype)
    layer = layer.to(dtype) if cast_layer else layer
    (y,), gradients = outputs_and_gradients(layer, [x])
    assert (y.dtype, gradients[0].dtype) == (dtype, dtype)
    assert_equal(y, layer(x.to(torch.promote_types(dtype, torch.float32))).to(dtype))


def test_trains_under_autocast(layer):
    model, x = nn.Sequential(nn.Linear(5, 18), layer), 3 * torch.randn(7, 3, 5)
    with torch.autocast("cpu", torch.bfloat16):
        currents, y = model[0](x), model(x)
    assert_equal(y, layer(currents))
    y.sum().backward()
    assert y.dtype == torch.bfloat16
    assert all(p.grad.dtype == torch.float32 and p.grad.abs().sum() > 0 for p in model.parameters())


def test_each_call_starts_from_rest_whatever_the_batch_size(layer):
    x = torch.randn(7, 5, 18) + 1
    whole = layer(x)
    assert_equal(layer(x[:, :2]), whole[:, :2])
    assert_equal(layer(x), whole)


def test_survives_pickle_deepcopy_and_state_dict(make_layer, layer):
    x = torch.randn(7, 3, 18, requires_grad=True)
    with torch.no_grad():
        for parameter in layer.parameters():
            parameter += 0.3
    expected = layer(x)
    with spiking.stateful(layer):
        layer(x)
        copies = [pickle.loads(pickle.dumps(layer)), copy.deepcopy(layer)]
        torch.save(layer.state_dict(), saved := io.BytesIO())
    copies.append(make_layer(backend="reference"))
    copies[-1].load_state_dict(torch.load(io.BytesIO(saved.getvalue())))
    for each in copies:
        assert_equal([each(x), each(x)], [expected, expected])


@pytest.mark.parametrize("shape", [(5, 0, 18), (0, 3, 18)], ids=["no batch", "no steps"])
def test_empty_input(layer, shape):
    (y,), gradients = outputs_and_gradients(layer, [torch.empty(shape)])
    assert y.shape == gradients[0].shape == shape
    assert all((gradient == 0).all() for gradient in gradients)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_inference(layer, mode):
    x = torch.randn(7, 3, 18) + 1
    with mode():
        y = layer.eval()(x)
    assert not y.requires_grad
    assert_equal(y, layer.train()(x))


def test_activation_checkpointing(layer):
    x = [torch.randn(7, 3, 18) + 1]
    found = outputs_and_gradients(lambda x: checkpoint(layer, x, use_reentrant=False), x)
    assert_equal(found[1][0], outputs_and_gradients(layer, x)[1][0])


def test_output_may_be_changed_in_place(layer):
    x = [torch.randn(7, 3, 18) + 1]
    assert_equal(
        outputs_and_gradients(lambda x: layer(x).mul_(2), x),
        outputs_and_gradients(lambda x: layer(x) * 2, x),
    )


def test_distributed_data_parallel_gives_the_whole_batchs_gradients(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    torch.multiprocessing.spawn(train_replica, (tmp_path,), nprocs=2)
    for backend in BACKENDS:
        model, x = learned_network(backend)
        model(x).mean().backward()
        for rank in (0, 1):
            found = torch.load(tmp_path / f"{backend}-{rank}.pt")
            torch.testing.assert_close(found, [p.grad for p in model.parameters()])
