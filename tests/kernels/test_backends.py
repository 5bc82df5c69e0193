import pytest
import torch
from comparing import assert_equal

import spiking
from spiking.kernels import backends
from spiking.kernels.backends import cpu


@pytest.fixture
def no_extension(first_use, monkeypatch):
    monkeypatch.setattr(cpu, "_load_error", "no such file")


def test_auto_picks_the_compiled_back_end():
    assert backends.resolve("auto", "lif", torch.device("cpu"), torch.float32) == "cpu"


@pytest.mark.parametrize("compiled", [False, True])
def test_auto_falls_back_and_warns_once(no_extension, compiled):
    x, model = torch.randn(5, 3), torch.nn.Sequential(spiking.IIRSynapse(), spiking.LIF())
    if compiled:
        torch.compiler.reset()
        model = torch.compile(model, fullgraph=True, backend="eager")
    with pytest.warns(RuntimeWarning, match=r"no such file.*Install a C\+\+ compiler") as caught:
        outputs = [model(x), model(x)]
    assert sum(warning.category is RuntimeWarning for warning in caught) == 1
    assert_equal(outputs[0], spiking.LIF(backend="reference")(spiking.IIRSynapse()(x)))


def test_a_named_back_end_raises_the_real_cause(no_extension):
    with pytest.raises(RuntimeError, match="no such file"):
        spiking.LIF(backend="cpu")(torch.randn(5, 3))


def test_the_cpu_back_end_refuses_other_devices():
    with pytest.raises(RuntimeError, match="these are on meta"):
        spiking.LIF(backend="cpu")(torch.empty(5, 3, device="meta"))


def test_auto_runs_the_reference_on_other_devices(no_extension):
    with pytest.warns(RuntimeWarning, match="no fused back end for meta"):
        assert spiking.LIF()(torch.empty(5, 3, device="meta")).shape == (5, 3)
