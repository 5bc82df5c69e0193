"""A compiled model is still an ordinary module to the rest of torch."""

import copy
import gc
import io
import pickle
import weakref

import looped
import pytest
import torch
from compiling import recordings, replays
from looped import lif, stacked
from torch import distributed, nn
from torch.utils.checkpoint import checkpoint

import spiking


@pytest.fixture
def net():
    model, (x,) = looped.build(stacked)
    del model.generator
    return model, spiking.compile(model, strict=True), x


def test_it_shares_everything_with_the_model(net):
    model, fast, x = net
    assert isinstance(fast, looped.Net)
    assert list(fast.state_dict()) == list(model.state_dict())
    assert all(a is b for a, b in zip(fast.parameters(), model.parameters(), strict=True))
    fast.gain = 2.0
    fast.eval()
    assert (model.gain, model.training, repr(fast)) == (2.0, False, repr(model))
    fast(x)
    torch.testing.assert_close(fast.double()(x.double()), model(x.double()))
    assert replays(fast)


def through_torch_save(model):
    torch.save(model, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=False)


@pytest.mark.parametrize(
    "copied", [copy.deepcopy, lambda each: pickle.loads(pickle.dumps(each)), through_torch_save]
)
def test_a_copy_is_compiled_and_has_its_own_weights(net, copied):
    _, fast, x = net
    expected, other = fast(x), copied(fast)
    fast.feed.weight.data.zero_()
    assert other(x).equal(expected)
    assert replays(other)


def test_every_call_rounds_alike(net):
    _, fast, x = net
    first, *others = [torch.autograd.grad(fast(x).sum(), x)[0] for _ in range(5)]
    assert all(map(first.equal, others))
    assert fast.feed.weight.grad is None


def test_a_function_with_modules_in_its_closure_and_arguments():
    head = nn.Linear(6, 2)

    def run(layer, x, *, gain):
        v = 0
        for current in x:
            v = lif(gain * layer(current), v)[1]
        return head(v)

    fast, x = spiking.compile(run, strict=True), torch.randn(5, 2, 6)
    for layer in (nn.Linear(6, 6), nn.Linear(6, 6)):
        for gain in (1, 1, 1, 2):
            torch.testing.assert_close(fast(layer, x, gain=gain), run(layer, x, gain=gain))
    head = nn.Linear(6, 3)
    torch.testing.assert_close(fast(layer, x, gain=2), run(layer, x, gain=2))
    assert (fast.__name__, replays(fast)) == ("run", True)


def test_as_a_decorator_and_within_another_compiled_model(net):
    model, inner, x = net

    class Outer(nn.Module):
        def __init__(self):
            super().__init__()
            self.inner = inner

        @spiking.compile
        def forward(self, x):
            return 2 * self.inner(x)

    outer = Outer()
    for _ in range(3):
        torch.testing.assert_close(outer(x), 2 * model(x))
    assert (replays(Outer.forward), recordings(inner)) == (True, 0)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_without_gradients(mode):
    model, (x,) = looped.build(looped.norms_and_parameters_of_each_step)
    plain, fast = copy.deepcopy(model), spiking.compile(model, strict=True)
    for _ in range(3):
        with mode():
            torch.testing.assert_close(fast(x), plain(x))
    assert replays(fast)
    torch.testing.assert_close(model.state_dict(), plain.state_dict())
    assert fast(x).requires_grad


def test_autocast(net):
    model, fast, x = net
    for _ in range(3):
        with torch.autocast("cpu", torch.bfloat16):
            found, expected = fast(x), model(x)
        assert found.equal(expected)
        grads = [torch.autograd.grad(each.sum(), model.feed.weight) for each in (found, expected)]
        torch.testing.assert_close(*grads, rtol=0.05, atol=0.1)
    assert replays(fast)
    assert fast(x).dtype == torch.float32


def test_an_input_with_a_history_and_a_parameter_with_a_hook(net):
    model, fast, x = net
    calls = []
    model.feed.weight.register_hook(calls.append)
    for _ in range(3):
        fast(model.feed(x)).sum().backward()
    model(model.feed(x)).sum().backward()
    assert len(calls) == 4
    torch.testing.assert_close(calls[0], calls[3])


def test_backward_through_two_calls():
    def body(self, x):
        for current in x:
            self.v = lif(self.feed(current), self.v)[1]
        return self.v

    model, (x,) = looped.build(body)
    fast = spiking.compile(model, strict=True)

    def gradient(call):
        model.v = 0.0
        return torch.autograd.grad((call(x) + call(x) * call(x)).sum(), model.feed.weight)

    for _ in range(3):
        torch.testing.assert_close(gradient(fast), gradient(model))


@pytest.mark.filterwarnings("ignore:spiking")
def test_second_derivatives_transforms_and_checkpoints():
    model, (x,) = looped.build(stacked)
    fast = spiking.compile(model)
    fast(x)

    def results(call):
        (grad,) = torch.autograd.grad(call(x).square().sum(), x, create_graph=True)
        kept = checkpoint(call, x, use_reentrant=False).sum()
        other = torch.func.functional_call(call, {"feed.bias": torch.ones(6)}, x)
        return torch.autograd.grad(grad.square().sum(), x), torch.autograd.grad(kept, x), other

    torch.testing.assert_close(results(fast), results(model))


def test_distributed_data_parallel(net, tmp_path):
    model, fast, x = net
    model(x).sum().backward()
    expected = model.feed.weight.grad.clone()
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("GLOO_SOCKET_IFNAME", "lo")
        distributed.init_process_group("gloo", f"file://{tmp_path}/store", world_size=1, rank=0)
    try:
        shared = nn.parallel.DistributedDataParallel(fast, find_unused_parameters=True)
        for _ in range(3):
            shared.zero_grad()
            shared(x).sum().backward()
            torch.testing.assert_close(model.feed.weight.grad, expected)
    finally:
        distributed.destroy_process_group()
    assert replays(fast)


def test_lazy_modules(net):
    model, fast, x = net
    model.feed = nn.LazyLinear(6)
    for _ in range(3):
        torch.testing.assert_close(fast(x), model(x))
    assert replays(fast)


def test_it_keeps_no_input_or_output_alive(net):
    _, fast, x = net
    x = x.detach().clone()
    watched = [weakref.ref(x), *(weakref.ref(fast(x)) for _ in range(3))]
    del x
    gc.collect()
    assert [each() for each in watched] == [None] * 4


@pytest.mark.parametrize("wrong", [nn.Linear, torch.ones(2), None])
def test_what_is_no_model(wrong):
    with pytest.raises(TypeError, match="model must be a module or a function; got"):
        spiking.compile(wrong)


def test_explain_names_modules_and_lines_and_changes_nothing():
    def body(self, x):
        v = 0
        for _ in range(5):
            z, v = lif(self.feed(x[0]), v)
            self.v = self.v + self.norm(self.back(self.drop(z)))
        return self.v

    model, (x,) = looped.build(body)
    before = copy.deepcopy(model.state_dict()), torch.get_rng_state()
    told = spiking.explain(spiking.compile(model), x)
    line = body.__code__.co_firstlineno
    assert told.startswith(f"The loop of 5 steps at test_with_torch.py, line {line + 2}:")
    assert f"done once:\n    feed: linear (test_with_torch.py, line {line + 3})" in told
    assert told.index("Fused") < told.index("Fire") < told.index("back: linear")
    assert model.v == 0.0
    torch.testing.assert_close((model.state_dict(), torch.get_rng_state()), before)


@pytest.mark.filterwarnings("ignore:spiking")
def test_second_derivatives_through_layers_that_feed_each_other():
    def body(self, x):
        v = w = z = torch.zeros_like(x[0])
        for current, other in zip(x, 2 * x.flip(0), strict=True):
            y, v = lif(current + self.back(z), v)
            z, w = lif(other + self.feed(y), w)
        return v + w

    model, (x,) = looped.build(body)
    fast, x = spiking.compile(model.double()), x.double()

    def second(call):
        (grad,) = torch.autograd.grad(call(x).square().sum(), x, create_graph=True)
        return torch.autograd.grad(grad.square().sum(), model.feed.weight)

    torch.testing.assert_close(second(fast), second(model))
    assert replays(fast)
