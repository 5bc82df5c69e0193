"""Every fused back end computes what the reference does: outputs, state and all gradients."""

import pytest
import torch
from comparing import (
    DTYPES,
    SURROGATES,
    assert_equal,
    assert_near,
    coefficient,
    coefficient_kinds,
    layouts,
    outputs_and_gradients,
    randn,
    step_shapes,
    steps,
)
from hypothesis import given, settings
from hypothesis import strategies as st

from spiking import functional
from spiking.kernels.layout import state_dtype

pytestmark = pytest.mark.usefixtures("poisoned_memory")


@st.composite
def sequences(draw):
    torch.manual_seed(draw(st.integers(0, 2**16)))
    step, length = draw(step_shapes), draw(steps)
    batch_first = bool(step) and draw(st.booleans())
    shape = (step[0], length, *step[1:]) if batch_first else (length, *step)
    return randn(shape, draw(layouts), draw(st.sampled_from(DTYPES))), step, batch_first


def used_outputs(count):
    return st.lists(st.integers(0, count - 1), min_size=1, unique=True)


neuron_options = st.fixed_dictionaries(
    {
        "v_reset": st.sampled_from([0.0, None, -0.3]),
        "detach_reset": st.booleans(),
        "surrogate": st.sampled_from(SURROGATES),
        "return_membrane": st.booleans(),
    }
)


@settings(max_examples=300)
@given(sequences(), neuron_options, st.data())
def test_neurons(fused, sequence, options, data):
    x, step, batch_first = sequence
    threshold = coefficient(data.draw(coefficient_kinds), step, 0.2, 1.0)
    tau = data.draw(st.sampled_from([None, 1.0, 2.0, "drawn", "drawn"]))
    if tau == "drawn":
        tau = coefficient(data.draw(coefficient_kinds), step, 1.0, 5.0)
    decay_input = data.draw(st.booleans())
    v = randn(step, data.draw(layouts), state_dtype(x)) if data.draw(st.booleans()) else None
    upstream, used = data.draw(layouts), data.draw(used_outputs(2 + options["return_membrane"]))

    def run(backend):
        def neuron(x, v, tau, threshold):
            shared = options | {"v_threshold": threshold, "batch_first": batch_first}
            if tau is None:
                return functional.integrate_and_fire(x, v, backend=backend, **shared)
            return functional.lif(x, v, tau=tau, decay_input=decay_input, backend=backend, **shared)

        return outputs_and_gradients(neuron, [x, v, tau, threshold], upstream, used)

    outputs, gradients = run(fused)
    expected_outputs, expected_gradients = run("reference")
    assert_equal(outputs, expected_outputs)
    assert_near(gradients, expected_gradients)
    assert outputs[0].is_contiguous() or not x.is_contiguous()


@settings(max_examples=200)
@given(sequences(), coefficient_kinds, coefficient_kinds, layouts, used_outputs(2), st.data())
def test_synapse(fused, sequence, kind_m, kind_s, upstream, used, data):
    x, step, batch_first = sequence
    tau_m, tau_s = coefficient(kind_m, step, 3.0, 9.0), coefficient(kind_s, step, 0.3, 2.5)
    state = None
    if data.draw(st.booleans()):
        state = randn((2, *step), data.draw(layouts), state_dtype(x))

    def run(backend):
        def synapse(x, state, tau_m, tau_s):
            return functional.iir_synapse(
                x, state, tau_m=tau_m, tau_s=tau_s, batch_first=batch_first, backend=backend
            )

        return outputs_and_gradients(synapse, [x, state, tau_m, tau_s], upstream, used)

    outputs, gradients = run(fused)
    expected_outputs, expected_gradients = run("reference")
    assert_equal(outputs, expected_outputs)
    assert_near(gradients, expected_gradients)


@pytest.mark.parametrize("bad", [torch.nan, torch.inf, -torch.inf])
@pytest.mark.parametrize("v_reset", [0.0, None])
@pytest.mark.parametrize("surrogate", SURROGATES, ids=repr)
def test_neurons_treat_nan_and_infinity_as_the_reference_does(fused, surrogate, v_reset, bad):
    x = torch.randn(20, 35) + 1
    x[7, 3] = x[19, 34] = bad

    def run(backend):
        options = {"surrogate": surrogate, "v_reset": v_reset, "backend": backend}
        return outputs_and_gradients(lambda x: functional.lif(x, **options), [x])

    (outputs, gradients), expected = run(fused), run("reference")
    assert_equal(outputs, expected[0])
    assert_near(gradients, expected[1])
    assert outputs[1].isfinite().sum() == 33


@pytest.mark.parametrize("dtype", DTYPES, ids=str)
def test_synapse_keeps_nan_in_its_own_channel(fused, dtype):
    x = torch.randn(20, 35).to(dtype)
    x[7, 3] = torch.nan
    y, _ = functional.iir_synapse(x, backend=fused)
    assert_equal(y, functional.iir_synapse(x, backend="reference")[0])
    assert y.isnan().sum() == 13


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16], ids=str)
@pytest.mark.parametrize("taus", [(4.0, 1.0), (1e3, 0.1)])
def test_every_16_bit_value_is_read_and_rounded_as_torch_does(fused, dtype, taus):
    x = torch.arange(-(2**15), 2**15, dtype=torch.int16).view(dtype).expand(3, -1)
    options = dict(zip(("tau_m", "tau_s"), taus, strict=True))
    y, _ = functional.iir_synapse(x, backend=fused, **options)
    expected, _ = functional.iir_synapse(x, backend="reference", **options)
    # The kernels take float32's denormals, below 1e-37, as zero.
    compared = ~(x.float().abs() < 1e-30)
    assert_equal(y[compared], expected[compared])
