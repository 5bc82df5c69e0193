"""Every back end, the reference too, against things that share no code with it."""

import math

import numpy as np
import pytest
import snntorch.surrogate
import torch
from comparing import assert_equal, assert_near, outputs_and_gradients
from scipy import signal, stats
from spikingjelly.activation_based import neuron as jelly
from spikingjelly.activation_based import surrogate as jelly_surrogate

import spiking
from spiking import functional, surrogate

EMULATED = ("triton", "cupy")  # Too slow for the hundreds of calls of a full Jacobian.


def test_lif_follows_a_trace_worked_out_from_its_equations(backend):
    x = torch.tensor([1.5, 1.5, 0.5, 1.75, -1.0])
    spikes, v, membrane = functional.lif(x, return_membrane=True, backend=backend)
    assert spikes.tolist() == [0, 1, 0, 1, 0]  # The fourth step lands exactly on the threshold.
    assert membrane.tolist() == [0.75, 0, 0.25, 0, -0.5]
    assert v == -0.5


def test_if_subtracts_the_threshold(backend):
    spikes, _, membrane = functional.integrate_and_fire(
        torch.full((4,), 0.75), v_reset=None, return_membrane=True, backend=backend
    )
    assert spikes.tolist() == [0, 1, 1, 1]
    assert membrane.tolist() == [0.75, 0.5, 0.25, 0]


def assert_matches(ours, theirs):
    x = torch.randn(30, 3, 21) + 0.7
    outputs, gradients = outputs_and_gradients(ours, [x])
    expected_outputs, expected_gradients = outputs_and_gradients(theirs, [x])
    assert 0.02 < outputs[0].mean() < 0.9
    assert_equal(outputs, expected_outputs)
    assert_near(gradients, expected_gradients)


resets = pytest.mark.parametrize("v_reset", [0.0, None, -0.25])
detaching = pytest.mark.parametrize("detach_reset", [False, True])
decaying = pytest.mark.parametrize("decay_input", [True, False])


def test_default_lif_is_spikingjellys(backend):
    assert_matches(spiking.LIF(backend=backend), jelly.LIFNode(step_mode="m"))


@resets
@detaching
@decaying
@pytest.mark.parametrize("tau", [2.0, 3.3])
def test_lif_matches_spikingjelly(backend, tau, decay_input, detach_reset, v_reset):
    options = {"tau": tau, "v_threshold": 0.8, "v_reset": v_reset}
    options |= {"decay_input": decay_input, "detach_reset": detach_reset}
    assert_matches(spiking.LIF(backend=backend, **options), jelly.LIFNode(step_mode="m", **options))


@resets
@detaching
def test_if_matches_spikingjelly(backend, detach_reset, v_reset):
    options = {"v_reset": v_reset, "detach_reset": detach_reset}
    assert_matches(spiking.IF(backend=backend, **options), jelly.IFNode(step_mode="m", **options))


@resets
@decaying
def test_learned_tau_matches_spikingjellys_parametric_lif(backend, decay_input, v_reset):
    options = {"v_reset": v_reset, "decay_input": decay_input}
    assert_matches(
        spiking.LIF(3.0, learn_tau=True, backend=backend, **options),
        jelly.ParametricLIFNode(3.0, step_mode="m", **options),
    )


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (surrogate.Sigmoid(2.5), jelly_surrogate.Sigmoid(2.5)),
        (surrogate.ATan(3.0), jelly_surrogate.ATan(3.0)),
        (surrogate.Triangle(1.5), jelly_surrogate.PiecewiseQuadratic(1.5)),
        (surrogate.FastSigmoid(10), snntorch.surrogate.fast_sigmoid(10)),
        (surrogate.Gaussian(0.3), None),
    ],
    ids=["sigmoid", "atan", "triangle", "fast_sigmoid", "gaussian"],
)
def test_surrogate_slopes(backend, ours, theirs):
    x = torch.cat([torch.linspace(-3, 3, 121), torch.tensor([-1e4, -40, 40, 1e4])]).requires_grad_()
    if theirs is None:
        expected = torch.tensor(stats.norm.pdf(x.detach(), scale=0.3), dtype=torch.float32)
    else:
        (expected,) = torch.autograd.grad(theirs(x).sum(), x)
    spikes, _ = functional.integrate_and_fire(
        x[None], v_threshold=0, surrogate=ours, backend=backend
    )
    for output in (spikes, ours(x)):
        (slope,) = torch.autograd.grad(output.sum(), x)
        torch.testing.assert_close(slope, expected, rtol=1e-5, atol=5e-7)


def lfilter(x, tau_m, tau_s):
    m, s = math.exp(-1 / tau_m), math.exp(-1 / tau_s)
    return signal.lfilter([m - s], [1, -(m + s), m * s], x.double().numpy(), axis=0)


def test_default_synapse_has_the_coefficients_of_the_papers_equation(backend):
    y = spiking.IIRSynapse(backend=backend)(torch.tensor([1.0, 0, 0])).tolist()
    assert y[0] == pytest.approx(0.41092, abs=1e-5)
    assert y[1] == pytest.approx(1.14668 * y[0], abs=1e-5)
    assert y[2] == pytest.approx(1.14668 * y[1] - 0.28650 * y[0], abs=1e-5)


@pytest.mark.parametrize("taus", [(4.0, 1.0), (0.7, 30.0)])
def test_synapse_and_its_gradient_match_scipy(backend, taus):
    x = torch.randn(60, 3, 11, dtype=torch.float64, requires_grad=True)
    upstream = torch.randn_like(x)
    y = spiking.IIRSynapse(*taus, backend=backend)(x)
    y.backward(upstream)
    np.testing.assert_allclose(y.detach(), lfilter(x.detach(), *taus), atol=1e-11)
    # The adjoint of a causal filter is the same filter run backwards in time.
    np.testing.assert_allclose(x.grad, lfilter(upstream.flip(0), *taus)[::-1], atol=1e-11)


@pytest.mark.parametrize("learnable", [False, True])
def test_slow_synapse_stays_accurate_in_float32(backend, learnable):
    x = torch.rand(8064, 4)
    with torch.no_grad():
        y = spiking.IIRSynapse(2000.0, 1000.0, learnable=learnable, backend=backend)(x)
    np.testing.assert_allclose(y, lfilter(x, 2000, 1000), rtol=3e-4)


def doubles(*shape, shift=0.0):
    return (torch.rand(shape, dtype=torch.float64) + shift).requires_grad_()


def test_synapse_passes_gradcheck(backend):
    def synapse(x, state, tau_m, tau_s):
        return functional.iir_synapse(x, state, tau_m=tau_m, tau_s=tau_s, backend=backend)

    inputs = doubles(9, 2, 3), doubles(2, 2, 3), doubles(3, shift=3), doubles(shift=0.5)
    assert torch.autograd.gradcheck(synapse, inputs, fast_mode=backend in EMULATED)


@decaying
def test_membrane_below_threshold_passes_gradcheck(backend, decay_input):
    # Far from the threshold the triangle's slope is 0, so the gradient is the true one.
    options = {"v_threshold": 50.0, "surrogate": surrogate.Triangle(), "decay_input": decay_input}

    def neuron(x, v, tau):
        return functional.lif(x, v, tau=tau, return_membrane=True, backend=backend, **options)

    inputs = doubles(19, 3), doubles(3), doubles(3, shift=1.5)
    assert torch.autograd.gradcheck(neuron, inputs, fast_mode=backend in EMULATED)
