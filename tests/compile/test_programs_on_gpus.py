"""The researchers' networks on Triton, in each way that needs no GPU."""

import json
import os
import subprocess
import sys
from collections import Counter
from unittest import mock

import programs
import pytest
import torch
from backend_fixtures import select
from compiling import assert_compiles
from running import on_device

import spiking
from spiking.kernels.replay.plan import Plan

# One with a tiled kernel, one with a resident kernel, and one with both.
QUICK = "snntorch_explicit_state", "winner_take_all", "adaptive_recurrent"
needs_a_device = pytest.mark.skipif(torch.__version__ < "2.10", reason="no device can be emulated")


@pytest.mark.parametrize("name", programs.NAMES)
def test_each_equals_its_plain_self_in_the_interpreter(name, request, pytestconfig):
    if name not in QUICK and not pytestconfig.getoption("--thorough"):
        pytest.skip("it runs with --thorough")
    backend = select(request, "triton-emulated")
    assert_compiles(lambda: programs.make(name, steps=5, batch=2), calls=2, backend=backend)


@pytest.mark.skipif(torch.cuda.is_available(), reason="the real driver is loaded")
@pytest.mark.parametrize("target", ["sm_80", "sm_90"])
def test_their_kernels_compile_without_spilling(target, pytestconfig):
    pytest.importorskip("triton")
    # The ring buffer has the most states, and so the least room.
    names = programs.NAMES if pytestconfig.getoption("--thorough") else ["delay_ring"]
    variables = {key: value for key, value in os.environ.items() if key != "TRITON_INTERPRET"}
    variables["PYTHONPATH"] = str(pytestconfig.rootpath / "bench")
    script = pytestconfig.rootpath / "tests" / "support" / "triton_compiler.py"
    output = subprocess.check_output([sys.executable, script, target, "1", *names], env=variables)
    for name in names:
        kernels = json.loads(output)[name]
        assert len(kernels) >= 2
        assert not any(each["spilled"] or each["float64"] or each["atomics"] for each in kernels)


@needs_a_device
def test_a_longer_sequence_takes_no_more_operations_and_never_waits(pytestconfig):
    lengths = {"delay_ring": (20, 28)}  # Longer than its ring.
    lines = [f"{name} {steps}" for name in programs.NAMES for steps in lengths.get(name, (5, 8))]
    steps = on_device(pytestconfig, "compiled_step", *lines)
    for name, *both in zip(programs.NAMES, steps[::2], steps[1::2], strict=True):
        short, long = (
            Counter(f"{kind} {op}" for kind, op in each if not op.startswith(("rand", "bernoulli")))
            for each in both
        )
        assert short == long, name
        assert any("ScanBackward" in each or "Resident" in each for each in long), name
        # Its two layers each make three first states on the CPU, as its own code says.
        own = {"copy _to_copy.default": 6} if name == "adaptive_recurrent" else {}
        assert {each: n for each, n in long.items() if "operation" not in each} == own, name


@needs_a_device
def test_large_layers_of_spikes_are_kept_as_bits(pytestconfig):
    for floats, bits in on_device(pytestconfig, "kept_spikes", "linear", "convolution"):
        assert bits < floats / 16


def test_the_users_code_is_not_run_for_a_check_while_a_graph_is_captured(monkeypatch):
    model, inputs = programs.make("snntorch_explicit_state", steps=3, batch=2)
    fast = spiking.compile(model, strict=True)
    for _ in range(3):
        fast(*inputs)
    with mock.patch.object(Plan, "recheck", autospec=True, side_effect=Plan.recheck) as recheck:
        with monkeypatch.context() as capture:
            capture.setattr(torch.cuda, "is_initialized", lambda: True)
            capture.setattr(torch.cuda, "is_current_stream_capturing", lambda: True)
            for _ in range(8):
                fast(*inputs)
        assert recheck.call_count == 0
        for _ in range(2):
            fast(*inputs)
        assert recheck.call_count == 1
