"""The layers under torch's own tools: transforms, higher derivatives, pruning and tracers."""

import copy
import warnings

import pytest
import torch
from comparing import assert_near, outputs_and_gradients
from neurons import Adaptive, neuron_of
from torch import nn
from torch.autograd import forward_ad
from torch.nn.utils import parametrize, prune
from torch.utils._python_dispatch import TorchDispatchMode

import spiking
from spiking import encoders, functional
from spiking.kernels.backends import cpu

pytestmark = pytest.mark.filterwarnings("ignore:spiking is using")


def _mixing(self, x, v):
    v = (self.back(v) + x - v.mean(-1, keepdim=True)).tanh()
    return v * x, v


class Attending(nn.Module):
    backend = "auto"

    def forward(self, x):
        return functional.scalar_attention(
            x.unflatten(-1, (3, 2)), scale=0.05, backend=self.backend
        )


def chain():
    layers = spiking.SpikeLinear(6, 6), spiking.NormalisedLIF(6, v_threshold=0.2)
    return spiking.fuse(
        nn.Sequential(spiking.LIF(), *layers, spiking.SpikeLinear(6, 3), spiking.IF(0.1))
    )


MODELS = {
    "LIF": lambda: spiking.LIF(learn_tau=True),
    "IIR": spiking.IIRSynapse,
    "own": lambda: Adaptive(6),
    "recurrent": lambda: spiking.Recurrent(spiking.ALIF(learnable=True), 6, bias=True),
    "mixing": lambda: neuron_of(_mixing, back=nn.Linear(6, 6)),
    "normalised": lambda: spiking.NormalisedLIF(6).eval(),
    "few spikes": lambda: nn.Sequential(
        spiking.LIF(v_threshold=1.5), spiking.SpikeLinear(6, 6), spiking.IF(0.1)
    ),
    "chain": lambda: chain().eval(),
    "attention": Attending,
}


@pytest.fixture(params=MODELS)
def pair(request):
    """A model, and the same on the reference."""
    model = MODELS[request.param]().double()
    loop = copy.deepcopy(model)
    for layer in loop.modules():
        if hasattr(layer, "backend"):
            layer.backend = "reference"
    if isinstance(loop, Attending):
        loop.forward = lambda x: (
            (0.05 * x[..., :2, None] * x[..., None, 2:4]).softmax(-1) @ x[..., 4:, None]
        )[..., 0]
    return model, loop


def sample():
    return torch.randn(19, 2, 6, dtype=torch.float64) + 1


def test_second_derivatives(pair):
    def penalised(model):
        leaves = [given := x.clone().requires_grad_(), *model.parameters()]
        first = torch.autograd.grad(model(given * 1).square().sum(), leaves, create_graph=True)
        total = sum(each.square().sum() for each in first)
        return [*first, *torch.autograd.grad(total, leaves, materialize_grads=True)]

    x = sample()
    torch.testing.assert_close(*map(penalised, pair))


def test_second_derivatives_through_batch_statistics_and_dropout():
    def penalised(backend):
        torch.manual_seed(0)
        layer, x = (
            spiking.NormalisedLIF(6, 0.25, backend=backend).double(),
            sample().requires_grad_(),
        )
        (first,) = torch.autograd.grad(layer(x).sum(), x, create_graph=True)
        return torch.autograd.grad(first.square().sum(), [x, layer.norm.weight])

    torch.testing.assert_close(penalised("auto"), penalised("reference"))


def test_forward_mode_agrees_with_the_backward_pass(pair):
    x, direction, model = sample(), sample(), pair[0]
    with forward_ad.dual_level():
        tangent = forward_ad.unpack_dual(model(forward_ad.make_dual(x, direction))).tangent
    upstream = torch.randn_like(tangent)
    (gradient,) = torch.autograd.grad(model(x.requires_grad_()), x, upstream)
    assert (tangent * upstream).sum().item() == pytest.approx((gradient * direction).sum().item())


def test_torch_func_and_batched_gradients(pair):
    def transformed(model):
        weights = {name: each.detach() for name, each in model.named_parameters()}

        def loss(weights, x):
            return torch.func.functional_call(model, weights, x).sum()

        by_sample = torch.vmap(torch.func.grad(loss, (0, 1)), (None, 0))(weights, xs)
        return by_sample, torch.autograd.functional.jacobian(
            lambda x: model(x).sum(0), xs[0], vectorize=True
        )

    xs = torch.stack([sample(), sample()])
    torch.testing.assert_close(*map(transformed, pair))


def test_it_warns_once_and_a_named_back_end_raises(first_use):
    with pytest.warns(RuntimeWarning, match="torch.func") as caught:
        torch.vmap(nn.Sequential(spiking.LIF(), spiking.ALIF()))(torch.ones(2, 3, 4))
    assert len(caught) == 1
    with forward_ad.dual_level(), pytest.raises(RuntimeError, match="forward-mode"):
        spiking.ALIF(backend="cpu")(forward_ad.make_dual(torch.ones(3), torch.ones(3)))


def replica(layer, _):
    """As torch.nn.parallel.replicate leaves it: the parameters become plain attributes."""
    own = layer._replicate_for_data_parallel()
    for name, value in layer.named_parameters(recurse=False):
        setattr(own, name, value * 1)
    return own


@pytest.mark.parametrize(
    "change",
    [
        replica,
        prune.identity,
        lambda m, n: parametrize.register_parametrization(m, n, nn.Hardtanh(-9, 9)),
    ],
    ids=["replica", "pruned", "parametrised"],
)
@pytest.mark.parametrize("recurrent", [False, True])
@pytest.mark.parametrize(
    ("make", "name"),
    [
        (lambda: spiking.ALIF(learnable=True), "raw_tau"),
        (lambda: spiking.LIF(learn_tau=True), "leak_logit"),
    ],
)
def test_a_learned_constant_may_leave_the_parameters(make, name, change, recurrent):
    def network(neuron):
        torch.manual_seed(0)
        return spiking.Recurrent(neuron, 6) if recurrent else neuron

    x, plain, changed = 2 * torch.rand(12, 3, 6), make(), make()
    parameter = getattr(changed, name)
    changed(x)
    model = network(change(changed, name))
    for _ in range(1 if change is replica else 2):
        found = torch.autograd.grad(model(x).sum(), parameter)
        assert_near(found, torch.autograd.grad(network(plain)(x).sum(), getattr(plain, name)))
        for each in parameter, getattr(plain, name):
            each.data += 0.5


@pytest.mark.parametrize("change", ["pruned", "hooked", "parametrised", "without weights"])
def test_whatever_is_done_to_a_normalised_neurons_norm_counts(change):
    def run(backend):
        layer = spiking.NormalisedLIF(6, backend=backend)
        if change == "pruned":
            prune.custom_from_mask(layer.norm, "weight", torch.arange(6) % 2)
        elif change == "hooked":
            layer.norm.register_forward_hook(lambda _, __, y: 2 * y)
        elif change == "parametrised":
            parametrize.register_parametrization(layer.norm, "weight", nn.Softplus())
        else:
            layer.norm = nn.BatchNorm1d(6, affine=False, track_running_stats=False)
        return [
            each for _ in range(2) for half in outputs_and_gradients(layer, [x]) for each in half
        ]

    x = 3 * torch.randn(12, 3, 6)
    assert_near(run("cpu"), run("reference"))


@pytest.mark.parametrize(
    "edit", [lambda y: y.data.clamp_(-1, 1.5), lambda y: y.detach().numpy().sort()]
)
def test_an_edit_that_autograd_cannot_see_between_a_connection_and_its_neurons(edit):
    def gradient(layer):
        layer.load_state_dict({"weight": weight})
        edit(currents := layer(spikes))
        return torch.autograd.grad(spiking.LIF()(currents).sum(), layer.weight)

    spikes, weight = (torch.rand(9, 4, 7) < 0.15).float(), 3 * torch.randn(65, 7)
    assert_near(*(gradient(kind(7, 65, bias=False)) for kind in (spiking.SpikeLinear, nn.Linear)))


def test_spike_linear_takes_a_sparse_matrix():
    layer, x = spiking.SpikeLinear(6, 4), (torch.rand(10, 6) < 0.2).float()
    assert_near([layer(x.to_sparse())], [layer(x)])


class Watching(TorchDispatchMode):
    inside = False

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        self.inside = op.namespace == "spiking"
        try:
            return op(*args, **kwargs or {})
        finally:
            self.inside = False


def converted():
    cnn = nn.Sequential(nn.Linear(6, 5), spiking.conversion.ClampQuantize(), nn.Linear(5, 2))
    network = spiking.conversion.convert(cnn, 8)
    return lambda x: network(x[0].sigmoid().float())


def reservoir():
    cube = spiking.Reservoir(torch.rand(6, 3), 3)
    return lambda x: cube((x > 1).to(torch.int8)).counts


@pytest.mark.parametrize(
    "make",
    [
        *(lambda make=make: make().double() for make in (*MODELS.values(), chain)),
        *(
            lambda kind=kind: kind().fit(sample())
            for kind in (encoders.StepForward, encoders.BensSpiker)
        ),
        converted,
        reservoir,
    ],
)
def test_a_dispatch_mode_sees_every_launch_as_an_operator(make, monkeypatch):
    def launch(*given, launch=cpu.launch):
        assert mode.inside
        launch(*given)

    model, x, mode = make(), sample().requires_grad_(), Watching()
    with warnings.catch_warnings(action="ignore"):
        expected = model(x)
        monkeypatch.setattr(cpu, "launch", launch)
        with mode:
            found = model(x)
            if found.requires_grad:
                found.sum().backward()
    assert_near([found.double()], [expected.double()], torch.float32)


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore:.*deprecated")
@pytest.mark.parametrize("name", ["own", "recurrent", "mixing", "StepForward", "BensSpiker"])
@pytest.mark.torchscript
def test_a_jit_trace_serves_other_input(name):
    first, second = sample(), sample()
    model = MODELS[name]().double() if name in MODELS else getattr(encoders, name)().fit(first)
    assert_near([torch.jit.trace(model, first, check_trace=False)(second)], [model(second)])
