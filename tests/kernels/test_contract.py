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
from spiking.kernels.tensors.shapes import state_dtype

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


@pytest.fixture
def try_examples(fused, pytestconfig):
    """Emulated GPUs get fewer: Triton's interpreter takes two seconds for an example."""
    count = (
        200
        if pytestconfig.getoption("--thorough")
        else {"triton": 10, "cupy": 20, "cpu": 200}[fused]
    )

    def run(check, share=1):
        @settings(max_examples=round(share * count))
        @given(st.data())
        def example(data):
            check(fused, data)

        example()

    return run


def test_neurons(try_examples):
    try_examples(check_neurons)


def test_synapse(try_examples):
    try_examples(check_synapse)


def test_soma(try_examples):
    try_examples(check_soma, share=0.3)  # It shares its loads, stores and layouts with the neurons.


def check_soma(fused, data):
    (x, step, batch_first), options = data.draw(sequences()), data.draw(neuron_options)
    threshold = coefficient(data.draw(coefficient_kinds), step, -0.5, 0.5)
    tau = coefficient(data.draw(coefficient_kinds), step, 0.5, 8.0)
    r = randn(step, data.draw(layouts), state_dtype(x)) if data.draw(st.booleans()) else None
    upstream, used = data.draw(layouts), data.draw(used_outputs(2))
    if options["detach_reset"] and r is None:
        used = [0]  # The state then need not depend on any tensor.
    shared = {name: options[name] for name in ("detach_reset", "surrogate")}
    shared |= {"batch_first": batch_first, "reset_size": data.draw(st.sampled_from([0.5, 0.3]))}

    def run(backend):
        def soma(x, r, tau, threshold):
            return functional.soma(
                x, r, tau_r=tau, v_threshold=threshold, backend=backend, **shared
            )

        return outputs_and_gradients(soma, [x, r, tau, threshold], upstream, used)

    found, expected = run(fused), run("reference")
    assert_equal(found[0], expected[0])
    assert_near(found[1], expected[1])


def check_neurons(fused, data):
    (x, step, batch_first), options = data.draw(sequences()), data.draw(neuron_options)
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


def check_synapse(fused, data):
    x, step, batch_first = data.draw(sequences())
    kind_m, kind_s = data.draw(coefficient_kinds), data.draw(coefficient_kinds)
    upstream, used = data.draw(layouts), data.draw(used_outputs(2))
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


@pytest.mark.parametrize(
    ("shape", "dtype"), list(zip([(18, 1040), (2, 5, 528)] * 2, DTYPES, strict=True)), ids=str
)
def test_wide_aligned_input_which_a_gpu_loads_as_vectors(fused, shape, dtype):
    x, batch_first = randn(shape, dtype=dtype) + 1, len(shape) == 3

    def network(x, tau, backend):
        options = {"batch_first": batch_first, "backend": backend}
        y, state = functional.iir_synapse(x, tau_m=tau, **options)
        return y, state, *functional.lif(x, tau=tau, return_membrane=True, **options)

    for tau in (2.5, torch.rand(shape[-1]) + 2):
        found, expected = (
            outputs_and_gradients(network, [x, tau, b]) for b in (fused, "reference")
        )
        assert_equal(found[0], expected[0])
        assert_near(found[1], expected[1])


@pytest.mark.parametrize(
    ("length", "dtype"), list(zip([128, 129, 257, 700], DTYPES, strict=True)), ids=str
)
@pytest.mark.parametrize("learning", [False, True])
def test_long_narrow_input_which_a_gpu_scans_in_parallel(fused, length, dtype, learning):
    x, state = randn((length, 3, 7), "sliced", dtype), randn((2, 3, 7))
    taus = [100 * torch.rand(7) + 50, torch.tensor(20.0)] if learning else [100.0, 20.0]

    def run(backend):
        def synapse(x, state, tau_m, tau_s):
            return functional.iir_synapse(x, state, tau_m=tau_m, tau_s=tau_s, backend=backend)

        outputs, gradients = outputs_and_gradients(synapse, [x, state, *taus])
        return [*outputs, *gradients]

    assert_near(run(fused), run("reference"))


@pytest.mark.parametrize("v_reset", [0.0, None])
@pytest.mark.parametrize("surrogate", SURROGATES, ids=repr)
def test_neurons_treat_nan_and_infinity_as_the_reference_does(fused, surrogate, v_reset):
    x = torch.randn(20, 35) + 1
    x[7, :3] = x[19, -3:] = torch.tensor([torch.nan, torch.inf, -torch.inf])

    def run(backend):
        options = {"surrogate": surrogate, "v_reset": v_reset, "backend": backend}
        return outputs_and_gradients(lambda x: functional.lif(x, **options), [x])

    (outputs, gradients), expected = run(fused), run("reference")
    assert_equal(outputs, expected[0])
    assert_near(gradients, expected[1])
    assert outputs[1].isfinite().sum() == 29


@pytest.mark.parametrize("dtype", DTYPES, ids=str)
@pytest.mark.parametrize("length", [20, 200])
def test_synapse_keeps_nan_in_its_own_channel_and_out_of_the_past(fused, dtype, length):
    x = torch.randn(length, 15).to(dtype)
    x[-13, 3] = torch.nan
    y, _ = functional.iir_synapse(x, backend=fused)
    assert_near([y], functional.iir_synapse(x, backend="reference")[:1])
    assert y.isnan().sum() == 13


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16], ids=str)
@pytest.mark.parametrize("taus", [(4.0, 1.0), (1e3, 0.1)])
def test_every_16_bit_value_is_read_and_rounded_as_torch_does(fused, dtype, taus):
    every = 13 if fused == "triton" else 1  # Its interpreter is slow.
    x = torch.arange(-(2**15), 2**15, every, dtype=torch.int16).view(dtype).expand(3, -1)
    options = dict(zip(("tau_m", "tau_s"), taus, strict=True))
    y, _ = functional.iir_synapse(x, backend=fused, **options)
    expected, _ = functional.iir_synapse(x, backend="reference", **options)
    # The kernels take float32's denormals, below 1e-37, as zero.
    compared = ~(x.float().abs() < 1e-30)
    assert_equal(y[compared], expected[compared])
