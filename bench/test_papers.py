"""Fractal-SNN and the converted network, against their twins of naive loops."""

import copy
from types import MethodType

import accuracy
import loops
import numpy as np
import pandas as pd
import pytest
import torch
from contest import OURS, race
from torch import nn

from spiking import IIRSynapse, Soma, SpikeLinear
from spiking.conversion import convert, fold_batch_norm
from spiking.experiments.scoring.summary import energy_ratio
from spiking.models import CQNet, FractalSNN
from spiking.models.fractal_block import Fractal

BATCH, NAIVE = 16, "naive loops"
FEW_STEPS = {
    "The paper's method": (100, False),
    "Half charged": (32, True),
    "Half charged, for less energy": (8, True),
}


class Loop(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.forward = function


def torchs_attention(layer, x):
    _, heads, size, _ = layer.projections.shape
    parts = torch.einsum("behi,phoi->pbheo", x.unflatten(2, (heads, size)), layer.projections)
    tokens = parts.reshape(3, len(x), heads * x.shape[1], size, 1)
    mixed = nn.functional.scaled_dot_product_attention(*tokens, scale=size**-0.5)
    return layer.output(mixed.reshape(parts.shape[1:]).transpose(1, 2).flatten(2))


def with_loops(network, filter_sums):
    twin, functions = copy.deepcopy(network), {IIRSynapse: loops.iir, Soma: loops.soma}
    if isinstance(twin, FractalSNN):
        twin.attention.forward = MethodType(torchs_attention, twin.attention)
    for parent in list(twin.modules()):
        if isinstance(parent, Fractal):
            parent.same_axons = filter_sums
        if isinstance(parent, SpikeLinear):
            parent.__class__ = nn.Linear
        for name, layer in parent.named_children():
            if type(layer) in functions:
                setattr(parent, name, Loop(functions[type(layer)]))
    return twin


def both_passes(network, x):
    y = network(x)
    return y, *torch.autograd.grad(y.square().sum(), [x, *network.parameters()])


@pytest.mark.parametrize("part", ["Block", "Whole network"])
@pytest.mark.parametrize(
    ("setting", "electrodes", "features"),
    [("default", 19, 56), ("DEAP", 32, 476), ("DREAMER", 14, 476)],
)
def test_fractal_training(judge, part, setting, electrodes, features):
    ours, x = (
        FractalSNN(electrodes, features, backend="cpu"),
        torch.randn(BATCH, electrodes, features),
    )
    if part == "Block":
        ours, x = ours.block, x.transpose(0, 1).contiguous()
    twins = {NAIVE: with_loops(ours, False), "loops that filter sums": with_loops(ours, True)}
    networks, outcomes = {OURS: ours} | twins, []
    # In float64, since in float32 one spike that rounding moves sets off others.
    for network in networks.values():
        torch.manual_seed(0)
        outcomes.append(both_passes(copy.deepcopy(network).double(), x.double().requires_grad_()))
    for outcome in outcomes[1:]:
        torch.testing.assert_close(outcomes[0], outcome)
    x.requires_grad_()
    results = race({name: lambda n=n: both_passes(n, x) for name, n in networks.items()}, rounds=27)
    case = f"{part}, {setting}: {electrodes} x {features}"
    judge("fractal", case, results, BATCH, {NAIVE: 2 if part == "Block" else 3})


@pytest.mark.parametrize(
    ("widths", "steps"), [((16, 32, 32), 80), ((16, 32, 32), 800), ((64, 64, 128), 40)]
)
def test_converted_inference(judge, widths, steps):
    cnn, x = CQNet(widths=widths, levels=steps, backend="cpu"), torch.rand(BATCH, 1, 32, 32)
    torch.optim.swa_utils.update_bn([x], cnn)
    folded = fold_batch_norm(cnn.eval().layers).to(memory_format=torch.channels_last)
    for parameter in folded.parameters():  # Sums are then exact, and no rounding moves a spike.
        parameter.data.mul_(4096).round_().div_(4096)
    ours = convert(folded, steps, backend="cpu")
    calls = {OURS: lambda: ours(x), NAIVE: lambda: loops.converted(folded, x, steps)}
    torch.testing.assert_close(calls[OURS](), calls[NAIVE]())
    case = f"{'/'.join(map(str, widths))} maps, {steps} steps"
    judge("converted", case, race(calls, rounds=3 if steps > 80 else 9), BATCH, {NAIVE: 2})


@pytest.mark.filterwarnings("ignore::spiking.datasets.DataWarning")
def test_converted_accuracy_in_few_steps(real_data, tmp_path, target, figures):
    rows = [["Method", "Steps", "Spiking, %", "Its CNN, %", "Same decision, %", "Energy / CNN's"]]
    for name, (steps, half_charged) in FEW_STEPS.items():
        flags = f"--model cq --set steps={steps} --set levels={steps}"
        flags += " --set half_charged=true" * half_charged
        folder = tmp_path / name
        runs = [
            accuracy.trained(real_data / "eegmat", flags, "subject-kfold", s, folder)
            for s in range(3)
        ]
        found = pd.concat(map(pd.read_csv, folder.glob("*/predictions.csv")))
        pairs = (
            ("prediction", "label"),
            ("cnn_prediction", "label"),
            ("prediction", "cnn_prediction"),
        )
        ours, cnn, same = (100 * np.mean(found[a] == found[b]) for a, b in pairs)
        energy = np.mean([energy_ratio(**run["findings"]["operations"]) for run in runs])
        rows.append([name, str(steps), *(f"{x:.1f}" for x in (ours, cnn, same)), f"{energy:.1f}x"])
        target(name != "Half charged" or ours >= cnn - 1, f"{name}: within a point of the CNN")
    figures["few-steps"] = rows
