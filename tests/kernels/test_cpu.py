import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import torch
from comparing import assert_equal, outputs_and_gradients

import spiking
from spiking import functional
from spiking.kernels.backends import cpu


def learned_layers():
    return torch.nn.Sequential(
        spiking.IIRSynapse(learnable=True, backend="cpu"),
        spiking.LIF(2.7, learn_tau=True, learn_threshold=True, backend="cpu"),
    )


def test_no_bit_depends_on_the_threads_or_the_instruction_set(set_threads, monkeypatch):
    x, layers = torch.randn(20, 7, 10_001), learned_layers()
    expected = outputs_and_gradients(layers, [x])
    for instruction_set in cpu.instruction_sets:
        monkeypatch.setattr(cpu, "instruction_set", instruction_set)
        for threads in (1, 2, 3):
            set_threads(threads)
            assert_equal(outputs_and_gradients(layers, [x]), expected)


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc/cpuinfo")
def test_the_widest_instruction_set_is_chosen():
    flags = set(Path("/proc/cpuinfo").read_text().split())
    needs = {
        "avx512": {"avx512bw", "avx512dq", "avx512vl"},
        "avx2": {"avx2", "f16c"},
        "baseline": set(),
    }
    assert cpu.instruction_sets == [name for name, needed in needs.items() if needed <= flags]
    assert cpu.instruction_set == cpu.instruction_sets[0]


def test_decaying_state_skips_the_denormals_and_leaves_torchs_arithmetic_alone(
    each_instruction_set,
):
    x = torch.zeros(140, 40_000)
    x[0] = 1
    _, _, membrane = functional.lif(x, return_membrane=True, backend="cpu")
    assert membrane[120, 0] == 2.0**-121
    assert (membrane[-1].abs() < 1e-37).all()
    assert not ((membrane != 0) & (membrane.abs() < torch.finfo().tiny)).any()
    assert (torch.full((1_000_000,), 2.0**-126) / 4).count_nonzero() == 1_000_000


def test_python_threads_may_share_a_layer():
    layers, inputs = learned_layers(), torch.randn(8, 30, 3000).unbind()
    with ThreadPoolExecutor(4) as pool:
        assert_equal(list(pool.map(layers, inputs)), [layers(x) for x in inputs])
