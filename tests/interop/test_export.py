import io

import nir
import pytest
import torch
from spikingjelly.activation_based.nir_exchange import from_nir, import_from_nir
from torch import nn

import spiking


class Integrator(nn.Module):
    """An Euler step of NIR's `tau dv/dt = (v_leak - v) + r x`, which SpikingJelly lacks."""

    def __init__(self, node):
        super().__init__()
        self.tau, self.r, self.leak = map(torch.tensor, (node.tau, node.r, node.v_leak))

    def forward(self, x):
        trace = [0]
        for step in x:
            trace.append(trace[-1] + 1e-4 / self.tau * (self.leak - trace[-1] + self.r * step))
        return torch.stack(trace[1:]).float()


def each_step(*layers):
    return nn.Sequential(nn.Flatten(0, 1), *layers, nn.Unflatten(0, (20, -1)))


NETWORKS = {
    "dense": lambda: nn.Sequential(
        *(
            nn.Flatten(2),
            nn.Linear(72, 16),
            spiking.LIF(3.0, 0.4, -0.1, learn_tau=True),
            nn.Dropout(),
        ),
        *(spiking.SpikeLinear(16, 8, bias=False), spiking.LIF(4.0, 0.2, decay_input=False)),
    ),
    "convolutional": lambda: nn.Sequential(
        each_step(spiking.SpikeConv2d(2, 4, 3, padding=1), nn.AvgPool2d(2)),
        *(spiking.IF(), nn.Flatten(2), nn.Linear(36, 8), spiking.LIF(2.0, 0.1)),
    ),
    "1-d": lambda: nn.Sequential(each_step(nn.Conv1d(2, 3, 3, 2)), spiking.IF(v_reset=0.0)),
    "synapse": lambda: nn.Sequential(
        *(nn.Flatten(2), nn.Linear(72, 8), spiking.IIRSynapse(torch.arange(2.0, 10)), spiking.LIF())
    ),
}


@pytest.mark.parametrize("name", NETWORKS)
def test_spikingjelly_loads_the_file_and_fires_alike(name, tmp_path, monkeypatch):
    known = from_nir._NodeMapper.map_dict.fget
    with_integrator = property(lambda self: known(self) | {nir.LI: Integrator})
    monkeypatch.setattr(from_nir._NodeMapper, "map_dict", with_integrator)
    model, x = NETWORKS[name](), 2 * torch.randn(20, 3, 2, 6, 6)
    x = x.flatten(3) if name == "1-d" else x
    nir.write(tmp_path / "model.nir", spiking.to_nir(model, torch.zeros_like(x)))
    found, _ = import_from_nir(tmp_path / "model.nir", step_mode="m")(x)
    assert found.equal(model.eval()(x))
    assert 0.01 < found.mean() < 0.9


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (nn.Sequential(spiking.IF(), nn.ReLU(), spiking.LIF()), r"relu, in 1 \(ReLU\)"),
        (spiking.Soma(), "has dynamics that NIR has no node for"),
        (spiking.IF(v_reset=None), "subtracts its threshold"),
    ],
)
def test_what_nir_cannot_hold_is_named(model, message):
    with pytest.raises(ValueError, match=message):
        spiking.to_nir(model, torch.zeros(5, 2, 4))


def test_torch_export_with_any_number_of_steps():
    model = nn.Sequential(
        *(nn.Linear(4, 9), spiking.IIRSynapse(learnable=True), spiking.LIF(learn_tau=True)),
        *(spiking.SpikeLinear(9, 9), spiking.Soma(), spiking.IF()),
        *(nn.Flatten(0, 1), nn.Unflatten(1, (1, 3, 3)), spiking.SpikeConv2d(1, 2, 2)),
    )
    shapes = [{0: torch.export.Dim.DYNAMIC}]
    program, file = (
        torch.export.export(model, (torch.randn(20, 2, 4),), dynamic_shapes=shapes),
        io.BytesIO(),
    )
    torch.export.save(program, file)
    loaded = torch.export.load(file).module()
    for x in 3 * torch.randn(5, 2, 4), 3 * torch.randn(45, 2, 4):
        torch.testing.assert_close(loaded(x), model(x))
    assert "spiking.scan" in str(program.graph)
