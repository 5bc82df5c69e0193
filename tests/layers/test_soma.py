import math

import pytest
import torch

import spiking
from spiking import functional

HALVING = 1 / math.log(2)


def test_a_trace_worked_out_from_the_equations(backend):
    # With r halving: r = 0, 0, 0.5, 0.25, 0.625, 0.8125 before each step.
    x = torch.tensor([0.0, 0.1, 0.5, 0.3, 0.7, 0.8])
    spikes, r = functional.soma(x, tau_r=HALVING, backend=backend)
    assert spikes.tolist() == [0, 1, 0, 1, 1, 0]
    assert r.item() == pytest.approx(0.40625)
    assert spiking.Soma(HALVING, backend=backend)(x).equal(spikes)


@pytest.mark.parametrize("detach_reset", [False, True])
def test_gradients_worked_out_from_the_equations(backend, detach_reset):
    def slope(excess):
        return math.exp(-(excess**2) / (2 * 0.4**2)) / (0.4 * math.sqrt(2 * math.pi))

    x = torch.tensor([0.1, 0.2], requires_grad=True)
    spiking.Soma(detach_reset=detach_reset, backend=backend)(x)[1].backward()
    through_reset = 0 if detach_reset else -0.5 * slope(0.1) * slope(-0.3)
    assert x.grad.tolist() == pytest.approx([through_reset, slope(-0.3)], rel=1e-5)


def test_nan_never_fires_and_is_forgotten(backend):
    x = torch.tensor([torch.nan, 1, torch.inf, -torch.inf, 1])
    assert spiking.Soma(backend=backend)(x).tolist() == [0, 1, 1, 0, 1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"tau_r": 0}, "tau_r must be above 0"),
        ({"reset_size": -1}, "reset_size must be at least 0"),
        ({"v_threshold": math.nan}, "v_threshold must be finite"),
        ({"tau_r": torch.ones(3)}, r"tau_r has shape \(3,\)"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    for run in (lambda x: spiking.Soma(**arguments)(x), lambda x: functional.soma(x, **arguments)):
        with pytest.raises(ValueError, match=message):
            run(torch.ones(2, 4))
