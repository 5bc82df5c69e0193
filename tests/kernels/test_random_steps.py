"""Whatever a user writes, every back end computes what the step does in a loop."""

import pytest
import torch
from comparing import DTYPES, assert_equal, assert_near, outputs_and_gradients, randn
from neurons import Adaptive, neuron_of
from random_steps import random_neuron, random_wide_neuron
from torch import nn
from torch.nn import functional

from spiking.kernels.backends import cpu
from spiking.kernels.tensors.shapes import state_dtype

pytestmark = pytest.mark.usefixtures("poisoned_memory")
LAYOUTS = ["contiguous", "permuted", "sliced", "expanded"]


class Unrolled(nn.Module):
    """Gives the output, the last states and their traces."""

    def __init__(self, neuron):
        super().__init__()
        self.neuron = neuron

    def forward(self, x, *initial):
        names = list(self.neuron.states)
        output, final, traces = self.neuron.unroll(
            x, dict(zip(names, initial, strict=False)), traces=names[::2]
        )
        return output, *final.values(), *traces.values()


class BothInputs(Unrolled):
    def forward(self, x, y):
        outputs, final, traces = self.neuron.unroll((x, y), traces="w")
        return *outputs, *final.values(), *traces.values()


def test_outputs_states_traces_and_all_gradients(fused, pytestconfig):
    widest = fused == "cpu" and cpu.instruction_set == cpu.instruction_sets[0]
    # Each is compiled. Five neighbours have every continuous operation, and every jump.
    count = 40 if pytestconfig.getoption("--thorough") else 10 if widest else 5
    for seed in range(count):
        dtype = [torch.float32, *DTYPES][(seed + len(cpu.instruction_set)) % 5]
        step, steps = (
            [(3, 17), (2, 3, 5), (2, 33)][seed % 3],
            [18, 3, 35][seed % 3 if widest else seed % 2],
        )
        batch_first = seed % 4 == 1
        shape = (step[0], steps, *step[1:]) if batch_first else (steps, *step)
        x, results = randn(shape, LAYOUTS[seed % 4], dtype), []
        initial = [randn(step, dtype=state_dtype(x))]
        for backend in fused, "reference":
            neuron = random_neuron(seed, step, backend).to(state_dtype(x))
            neuron.batch_first, given = batch_first, initial[: len(neuron.states) * (seed % 2)]
            results.append(outputs_and_gradients(Unrolled(neuron), [x, *given], LAYOUTS[seed % 3]))
        for found, expected in zip(*results, strict=True):
            assert_near(found, expected)


def test_steps_that_mix_neurons_and_draw_noise(fused, pytestconfig):
    widest = fused == "cpu" and cpu.instruction_set == cpu.instruction_sets[0]
    # Six neighbours have every way of mixing. The other back ends share those out.
    start = (
        0
        if widest
        else 2 * (len(cpu.instruction_set) % 3)
        if fused == "cpu"
        else 3 * (fused == "cupy")
    )
    count = (
        34 if pytestconfig.getoption("--thorough") else 8 if widest else 2 if fused == "cpu" else 3
    )
    for seed in range(start, start + count):
        dtype, step = DTYPES[seed % 2], [(3, 2, 19), (2, 4, 5)][seed // 2 % 2]
        steps = 18 if fused != "triton" or seed == 0 else 3
        inputs = [
            randn((steps, *step), LAYOUTS[seed % 3], dtype),
            randn((steps, 1, step[2]), dtype=dtype),
        ]
        results = []
        for backend in fused, "reference":
            neuron = random_wide_neuron(seed, step, backend).to(dtype)
            torch.manual_seed(seed)
            results.append(outputs_and_gradients(BothInputs(neuron), inputs, LAYOUTS[seed % 4]))
            results[-1][0].append(torch.rand(3))  # Both have drawn equally many numbers.
        for found, expected in zip(*results, strict=True):
            assert_near(found, expected)


@pytest.mark.parametrize("shape", [(40, 3, 20), (18, 2, 1040)], ids=str)
def test_plain_arithmetic_gives_the_references_spikes_and_states_bit_for_bit(fused, shape):
    x = torch.randn(shape) + 1
    found, expected = (
        outputs_and_gradients(Unrolled(Adaptive(shape[-1], backend=b)), [x])
        for b in (fused, "reference")
    )
    assert 0.05 < found[0][0].mean() < 0.5
    assert_equal(found[0], expected[0])
    assert_near(found[1], expected[1])


FUNCTIONS = [
    *(torch.exp, torch.expm1, torch.log, torch.log1p, torch.sqrt, torch.sin, torch.cos, torch.tanh),
    *(torch.sigmoid, functional.softplus, torch.floor, torch.ceil, torch.round, torch.sign),
    *(torch.atan, torch.erf),
    *(lambda x: x**1.75, lambda x: x**-5, lambda x: x.clamp(-1, 2), torch.relu),
]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_each_function_over_its_whole_range(fused, dtype):
    sizes = torch.cat(
        [torch.logspace(-30, 30, 241), torch.arange(0, 100, 0.25), torch.rand(300) * 9e3]
    )
    x = torch.cat([sizes, -sizes, torch.tensor([torch.inf, -torch.inf, torch.nan])]).to(dtype)
    states = {f"f{n}": 0.0 for n in range(len(FUNCTIONS))}
    neuron = neuron_of(lambda self, x, *_: (x, *(f(x) for f in FUNCTIONS)), states, fused)
    with torch.no_grad():
        found = neuron.unroll(x[None]).state.values()
    for function, values in zip(FUNCTIONS, found, strict=True):
        # Triton has no pow of its own, and exp(y log x) loses some bits.
        bits = 256 if fused == "triton" and function in FUNCTIONS[-4:-2] else 4
        torch.testing.assert_close(
            values,
            function(x.double()).to(dtype),
            rtol=bits * torch.finfo(dtype).eps,
            atol=1e-7 if function in (torch.sin, torch.cos) else 1e-37,
            equal_nan=True,
            msg=lambda text, function=function: f"{function}: {text}",
        )


@pytest.mark.parametrize("learning", [False, True])
def test_a_linear_step_of_ones_own_on_long_narrow_input(fused, learning):
    def step(self, x, a, b):
        a, b = self.keep * a - 0.2 * b + x, 0.2 * a + self.keep * b
        return a, a, b

    def run(backend):
        keep = nn.Parameter(torch.linspace(0.5, 0.9, 7)) if learning else 0.9
        neuron = neuron_of(step, {"a": 0.5, "b": 0.0}, backend, keep=keep)
        outputs, gradients = outputs_and_gradients(Unrolled(neuron), [x])
        return outputs + gradients

    x = torch.randn(131, 2, 7)
    assert_near(run(fused), run("reference"))
