"""Uses of the layers that reach each kind of GPU launch, and what to look for in compiled code."""

import copy
import re
from unittest import mock

import torch
from comparing import assert_equal, assert_near, outputs_and_gradients
from neurons import Adaptive, EveryFunction, HodgkinHuxley

import spiking
from spiking import functional, surrogate
from spiking.kernels import backends
from spiking.kernels.backends import cpu
from spiking.kernels.backends.gpu import geometry, tuning
from spiking.kernels.backends.triton import triton_launcher
from spiking.kernels.codegen.calls import RowSums
from spiking.kernels.connections.calls import MatrixGradient
from spiking.kernels.runtime import run
from spiking.layers.batch_norm import NormalisedLIF

WIDE, NARROW, LONG = (33, 2, 1024), (33, 3, 17), (300, 32)


def _every_option(x):
    v, tau = (torch.full(x.shape[1:], 1.5, requires_grad=True) for _ in range(2))
    options = {"v_reset": None, "decay_input": False, "surrogate": surrogate.Gaussian()}
    return functional.lif(x, v, tau=tau, return_membrane=True, **options)


class Winners(spiking.Neuron):
    """It has every kind of mixer but the product."""

    states = {"v": 0.0}

    def step(self, x, v):
        v = 0.9 * v + x - 0.1 * v.mean(-1, keepdim=True) + 0.1 * v.roll(1, -1)
        won = torch.nn.functional.one_hot(v.argmax(-1), v.shape[-1])
        return won * v, v * (1 - won) - 0.1 * v.amax(-1, keepdim=True)


class _Gated(spiking.Neuron):
    states = {"v": 0.0}

    def step(self, x, other, gain, v):
        v = 0.9 * v + gain * x.atan() - other.erf()
        return v * x, v.relu(), v


def _two_inputs(x):
    return _Gated()(x, x.flip(-1), torch.linspace(0, 1, len(x)))


def _chain():
    first = spiking.SpikeLinear(12, 20), NormalisedLIF(20, 0.25, learn_tau=True)
    second = spiking.SpikeLinear(20, 5), spiking.LIF(v_threshold=0.1, learn_tau=True)
    return spiking.fuse(torch.nn.Sequential(*first, *second))


torch.manual_seed(0)
CASES = {
    "lif": (spiking.LIF(), WIDE),
    "learned lif": (
        spiking.LIF(learn_tau=True, surrogate=surrogate.ATan(), detach_reset=True),
        WIDE,
    ),
    "lif with every option": (_every_option, WIDE),
    "narrow if": (spiking.IF(surrogate=surrogate.Triangle()), NARROW),
    "narrow lif": (spiking.LIF(3.0, surrogate=surrogate.FastSigmoid()), NARROW),
    "normalised lif": (NormalisedLIF(1024, 0.25, learn_tau=True), WIDE),
    "chain": (_chain(), (18, 9, 12)),
    "iir": (spiking.IIRSynapse(), WIDE),
    "learned iir": (spiking.IIRSynapse(learnable=True), WIDE),
    "long iir": (spiking.IIRSynapse(), LONG),
    "long learned iir": (spiking.IIRSynapse(learnable=True), LONG),
    "adaptive": (Adaptive(1024), WIDE),
    "adaptive of odd width": (Adaptive(1025), (33, 2, 1025)),
    "every function": (EveryFunction(17), NARROW),
    "lif of odd width": (spiking.LIF(learn_tau=True), (33, 2, 1030)),
    "recurrent": (spiking.Recurrent(Adaptive(36), 36), (5, 2, 36)),
    "large recurrent": (spiking.Recurrent(spiking.LIF(), 1000), (5, 2, 1000)),
    "two inputs": (_two_inputs, NARROW),
    "winners": (Winners(), (5, 2, 3, 10)),
    "soma": (spiking.Soma(), WIDE),
    "learned soma": (spiking.Soma(learn_tau=True), WIDE),
    "hodgkin-huxley": (HodgkinHuxley(), WIDE),
}


def captured_calls(case, dtype, backend="cpu"):
    """The calls of both passes, each with what goes to a launcher with it. None is run."""
    layer, shape = case
    if isinstance(layer, torch.nn.Module):
        layer = copy.deepcopy(layer).to(torch.promote_types(dtype, torch.float32))
    with (
        mock.patch.object(backends, "resolve", return_value=backend),
        mock.patch.object(cpu if backend == "cpu" else triton_launcher, "launch") as launch,
        mock.patch.object(cpu, "compile_fault", return_value=None),
        mock.patch.object(cpu, "checkpoint_interval", geometry.checkpoint_interval),
        mock.patch.object(run, "_plans", {}),
    ):
        outputs = layer(torch.zeros(shape, dtype=dtype, requires_grad=True))
        outputs = [outputs] if torch.is_tensor(outputs) else outputs
        torch.autograd.backward(outputs, [torch.ones_like(output) for output in outputs])
    calls = [(*call.args, None)[:3] for call in launch.call_args_list]
    # On a GPU, torch makes these sums.
    return [each for each in calls if not isinstance(each[0], RowSums | MatrixGradient)]


def assert_agrees(backend, case, dtype, choices):
    """With the reference; and with itself bit for bit, in so many of each launch's geometries."""
    layer, shape = case
    x = (torch.randn(shape, generator=torch.Generator().manual_seed(0)) + 0.5).to(dtype)

    def outcome(backend, place):
        own = copy.deepcopy(layer)
        if isinstance(own, torch.nn.Module):
            own.to(torch.promote_types(dtype, torch.float32))
        with (
            mock.patch.object(backends, "resolve", return_value=backend),
            mock.patch.object(run, "_plans", {}),
            tuning.forced(place),
        ):
            torch.manual_seed(0)
            outputs, gradients = outputs_and_gradients(own, [x])
        return [*outputs, *gradients, *(own.buffers() if own is not layer else ())]

    # The reference cannot normalise short floats with full-precision weights.
    short = isinstance(layer, NormalisedLIF) and dtype.itemsize < 4
    first = outcome(backend, 0)
    assert first[0].any()
    assert_near(first, outcome("cpu" if short else "reference", 0), dtype)
    for place in range(1, choices):
        assert_equal(outcome(backend, place), first)


def describe_ptx(ptx):
    loads = re.findall(r"ld\.global\S*?(?:\.v(\d))?\.[bfsu](\d+)\s", ptx)
    return {
        "widest_load": max(int(count or 1) * int(bits) // 8 for count, bits in loads),
        "float64": sorted(set(re.findall(r"^\s*(\w+)\S*\.f64\b", ptx, re.MULTILINE))),
        "atomics": bool(re.search(r"\b(atom|red)\.", ptx)),
    }
