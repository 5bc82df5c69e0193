"""Networks as researchers write them, against their own plain selves."""

import programs
import pytest
import torch
from compiling import assert_same_calls, in_float64, recordings, replays

import spiking

pytestmark = pytest.mark.usefixtures("kernels_for_small_layers")
STEPS = {"delay_ring": 20, "sew_block": 3, "static_conv_norm_in_loop": 3, "transformer_block": 3}


def small(name, batch=3):
    return programs.make(name, steps=STEPS.get(name, 8), batch=batch)


def descend(model, _):
    torch.optim.SGD(model.parameters(), lr=1e-4).step()


@pytest.mark.parametrize("name", programs.NAMES)
def test_training_and_evaluation(name):
    with in_float64():
        (model, inputs), (plain, _) = small(name), small(name)
        fast = spiking.compile(model, strict=True)
        assert_same_calls(fast, model, plain, inputs, 5, descend)
        assert replays(fast)
        assert recordings(fast) <= 3
        fast.eval(), plain.eval()
        with torch.no_grad():
            assert_same_calls(fast, model, plain, inputs, 3)
        assert replays(fast)
        told = spiking.explain(model.train(), *inputs)
    assert "Fused into one kernel" in told
    assert "as they are written" not in told
    assert "Step by step, with" not in told
