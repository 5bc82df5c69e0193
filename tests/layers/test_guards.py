"""A trace is used again for as long as it holds, and never a moment longer."""

import array
import collections
import configparser
import contextvars
import itertools
import os
import threading
import types
from unittest import mock

import pytest
import torch
from comparing import assert_equal, assert_near, outputs_and_gradients
from neurons import neuron_of
from torch import nn

import spiking
from spiking.kernels.capture import traces
from spiking.kernels.capture.operations import Operations

X = torch.randn(6, 2, 4, generator=torch.Generator().manual_seed(0))


@pytest.fixture
def tracing():
    with mock.patch.object(traces, "record_step", wraps=traces.record_step) as spy:
        yield spy


def leaky(read, backend="cpu", **attributes):
    return neuron_of(lambda s, x, v: [read() * v + x] * 2, backend=backend, **attributes)


class Slotted:
    __slots__ = ("decay",)


def sources():
    """Each is a way to read a number, and a way to change it."""
    user, chain = collections.UserDict(a=0.3), collections.ChainMap({}, {"a": 0.3})
    parser, variable = configparser.ConfigParser(), contextvars.ContextVar("a", default=0.3)
    parser["neuron"] = {"a": "0.3"}
    hidden, queue, slotted = {"a": 0.3, "b": [0.3]}, collections.deque([0.3]), Slotted()
    proxy, spaces, key = types.MappingProxyType(hidden), types.SimpleNamespace(a_1=0.3), "a"
    slotted.decay, long, doubles = 0.3, [0.3] * 1000, array.array("d", [0.3])
    plain, width = {"a": 0.3, "b": {"c": 0.3}}, torch.tensor(0.3)

    def aliased():
        own = plain["b"]
        return own["c"]

    return {
        "UserDict": (lambda: user["a"], lambda: user.update(a=0.7)),
        "ChainMap": (lambda: chain["a"], lambda: chain.update(a=0.7)),
        "parser": (lambda: parser.getfloat("neuron", "a"), lambda: parser.set("neuron", "a", ".7")),
        "ContextVar": (variable.get, lambda: variable.set(0.7)),
        "proxy": (lambda: proxy["b"][0], lambda: hidden["b"].insert(0, 0.7)),
        "deque": (lambda: queue[0], lambda: queue.appendleft(0.7)),
        "slots": (lambda: slotted.decay, lambda: setattr(slotted, "decay", 0.7)),
        "computed name": (
            lambda: getattr(spaces, f"{key}_1"),
            lambda: vars(spaces).update(a_1=0.7),
        ),
        "computed key": (lambda: plain[key], lambda: plain.update(a=0.7)),
        "new key": (lambda: plain.get("z", 0.3), lambda: plain.update(z=0.7)),
        "key test": (lambda: 0.7 if "y" in plain else 0.3, lambda: plain.update(y=0)),
        "alias": (aliased, lambda: plain["b"].update(c=0.7)),
        "long list": (lambda: long[500], lambda: long.__setitem__(500, 0.7)),
        "native array": (lambda: doubles[0], lambda: doubles.insert(0, 0.7)),
        "tensor's value": (lambda: width.item(), lambda: width.fill_(0.7)),
        "environment": (
            lambda: float(os.getenv("DECAY", 0.3)),
            lambda: os.environ.update(DECAY=".7"),
        ),
    }


@pytest.mark.parametrize("name", sources())
@mock.patch.dict(os.environ)
def test_a_change_behind_any_container_takes_effect(name):
    read, change = sources()[name]
    neuron = leaky(read)
    before = neuron(X)
    change()
    assert_near([neuron(X), before], [leaky(lambda: n, "reference")(X) for n in (0.7, 0.3)])  # noqa: B023


def test_what_moves_on_or_belongs_to_a_thread_runs_in_the_loop(first_use):
    local, numbers = threading.local(), itertools.count()
    local.decay = 0.7
    with pytest.warns(RuntimeWarning, match="each thread has for itself"):
        assert_equal(leaky(lambda: local.decay, "auto")(X), leaky(lambda: 0.7, "reference")(X))
    with pytest.warns(RuntimeWarning, match="advances an iterator"):
        found = leaky(lambda: next(numbers), "auto")(torch.ones(4))
    assert found.tolist() == [1, 2, 5, 16]


def fire(x):
    raise AssertionError(SETTINGS["history"])


SETTINGS = {"decay": 0.7, "history": [[0.0]]}


def test_what_the_step_does_not_read_is_not_guarded(tracing, monkeypatch):
    def step(self, x, v):
        v = SETTINGS["decay"] * v + self.settings.get("gain", 1) * x
        return self.fire(v), v

    neuron = neuron_of(step, backend="cpu", fire=spiking.surrogate.ATan(), settings=SETTINGS)
    neuron(X)
    SETTINGS["history"][0].append(1.0)
    monkeypatch.setitem(SETTINGS, "epoch", 3)
    monkeypatch.setitem(globals(), "fire", None)
    neuron.unrelated = 5
    neuron(torch.ones(3, 5, 7))
    assert tracing.call_count == 1


def test_switching_between_training_and_evaluation_traces_once_each(tracing):
    neuron = neuron_of(lambda s, x, v: [(0.3 if s.training else 0.6) * v + x] * 2, backend="cpu")
    found = [neuron.train(n % 2 == 0)(torch.ones(2))[1].item() for n in range(6)]
    assert (found, tracing.call_count) == (pytest.approx([1.3, 1.6] * 3), 2)


def test_an_assignment_by_another_thread_during_the_trace_stays():
    started, assigned = threading.Event(), threading.Event()

    def step(self, x, v):
        return [self.decay * v + x] * 2

    def wait(*given):
        started.set()
        assigned.wait()
        return label(*given)

    def assign():
        started.wait()
        neuron.decay, neuron.note = 0.9, "new"
        assigned.set()

    neuron, label = neuron_of(step, backend="cpu", decay=0.3), Operations._label
    with mock.patch.object(Operations, "_label", wait):
        (thread := threading.Thread(target=assign)).start()
        neuron(X)
        thread.join()
    assert (neuron.decay, neuron.note) == (0.9, "new")
    assert_near([neuron(X)], [leaky(lambda: 0.9, "reference")(X)])


def test_tensors_are_told_apart_by_their_place():
    def run(backend):
        start = torch.full((4,), 0.5)
        own = {"decay": nn.Parameter(start), "gain": nn.Parameter(start)}
        neuron = neuron_of(
            lambda s, x, v: [s.decay * v + s.gain * x + s.a * s.b] * 2, None, backend, **own
        )
        neuron.a = neuron.b = torch.ones(4)
        first = outputs_and_gradients(neuron, [X])
        neuron.b = 3 * neuron.a
        return [each for half in (*first, *outputs_and_gradients(neuron, [X])) for each in half]

    assert_near(run("cpu"), run("reference"))


@pytest.mark.parametrize("asks", [lambda v: torch.is_grad_enabled(), lambda v: v.requires_grad])
@pytest.mark.parametrize("learns", [False, True])
@pytest.mark.filterwarnings("ignore:spiking is using")
def test_a_branch_on_gradients_follows_the_mode(asks, learns):
    def step(self, x, v):
        return (v.sigmoid() if asks(v) else (v > 0).float()), 0.5 * v + x

    fused, loop, x = (
        neuron_of(step),
        neuron_of(step, backend="reference"),
        X.clone().requires_grad_(learns),
    )
    for mode in torch.no_grad, torch.enable_grad, torch.inference_mode:
        with mode():
            assert_near([fused(x)], [loop(x)])


WIDTH = torch.tensor(0.8)


class Tent(torch.autograd.Function):
    """It keeps its constants in every usual way."""

    height = 1.5

    @staticmethod
    def forward(ctx, excess, width, gain):
        if excess.requires_grad:
            ctx.save_for_backward(excess, torch.tensor([width]))
            ctx.gain, ctx.shifted = gain, excess + 0.1
        return (excess > 0).float()

    @staticmethod
    def backward(ctx, incoming):
        excess, saved = ctx.saved_tensors
        slope = (saved[0].item() - excess.abs()).clamp(min=0) * ctx.gain + ctx.shifted.cos() * WIDTH
        return incoming * slope * Tent.height / float(WIDTH), None, None


def test_a_surrogates_constants_are_read_however_it_keeps_them(monkeypatch):
    def step(self, x, v):
        spike = Tent.apply((v := 0.5 * v + x) - 0.2, self.width, self.gain)
        return spike, v * (1 - spike)

    neuron = neuron_of(step, width=1.0, gain=torch.rand(4))
    changes = [
        lambda: setattr(neuron, "width", 0.7),
        lambda: neuron.gain.mul_(2),
        lambda: monkeypatch.setattr(Tent, "height", 3.0),
        lambda: WIDTH.add_(0.25),
        lambda: WIDTH.sub_(0.25),
    ]
    for change in changes:
        change()
        found, expected = (
            outputs_and_gradients(neuron, [X])[1] for neuron.backend in ("cpu", "reference")
        )
        assert_near(found, expected)
