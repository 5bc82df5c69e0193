"""EESCN against the same network from other parts, against CNN+RNN, and against itself, larger."""

import copy
import cProfile
import pstats
from pathlib import Path

import pytest
import torch
import twins
from contest import OURS, race
from workloads import BATCH, FRAMES, inference, training, untrained

from spiking import LIF, datasets
from spiking.experiments.data.segments import tabulate
from spiking.experiments.settings import Settings
from spiking.experiments.training.trainer import fit
from spiking.models import EESCN
from spiking.models.cnn_rnn import CNNRNN
from spiking.models.eescn import EESCNRecipe, vote_loss

RECIPE = EESCNRecipe(epochs=10)
JELLY = ("SpikingJelly", "SpikingJelly, channels last")
ABOUT = 1.3  # How far beyond ten times "about ten times" goes.


def with_rivals(ours):
    return {
        OURS: ours,
        JELLY[0]: twins.from_spikingjelly(ours),
        JELLY[1]: twins.from_spikingjelly(ours, channels_last=True),
        "naive loops, channels last": twins.from_loops(ours, channels_last=True),
    }


def assert_rivals_agree(model, frames):
    """Without dropout, and in float64: in float32 one spike that rounding moves sets off others."""
    ours = EESCN(conv_dropout=0, dense_dropout=0, backend="cpu").double()
    ours.load_state_dict(model.state_dict())
    for mode in (False, True):
        outcomes = []
        for network in with_rivals(ours.train(mode)).values():
            parameters = twins.our_parameters(ours) if network is ours else network.parameters()
            votes = network(frames[:2].double())
            grads = torch.autograd.grad(vote_loss(votes, torch.arange(2)), list(parameters))
            outcomes.append([tensor.flatten() for tensor in (votes, *grads)])
            for found, expected in zip(outcomes[-1], outcomes[0], strict=True):
                assert (found - expected).abs().max() <= 1e-8 * expected.abs().max()


def firing(model, frames):
    """The share of each layer's neurons that fire, as the next layer's weights see it."""
    model, rates = copy.deepcopy(model), []
    for layer in [module for module in model.modules() if isinstance(module, LIF)][:-1]:
        layer.register_forward_hook(lambda _, __, spikes: rates.append(spikes.mean().item()))
    with torch.no_grad():
        model(frames)
    return "/".join(f"{100 * rate:.0f}" for rate in rates) + "%"


def compete(judge, title, model, frames, targets=(None,) * 5):
    assert_rivals_agree(model, frames)
    trains, keeps, holds, infers, peaks = (each and dict.fromkeys(JELLY, each) for each in targets)
    for task, wanted in [(training, (trains, keeps, holds)), (inference, (infers, None, peaks))]:
        case = f"{title} {task.__name__}, firing {firing(model.train(task is training), frames)}"
        results = race({name: task(each, frames) for name, each in with_rivals(model).items()})
        judge("networks", case, results, len(frames), *wanted)


def test_untrained(judge):
    frames = torch.randn(BATCH, FRAMES, 4, 9, 9)
    compete(judge, "New:", untrained(frames), frames, (2.5, 5, 3, 3.5, 4))


PARTS = {
    "Input gradients": ["products.input_gradient"],
    "Event-driven weight gradients": ["products.weight_gradient"],
    "Event-driven currents": ["products.forward"],
    "Batch norm, dropout and LIF": ["stage.folded", "stage.fire", "norm_plan.backward"],
    "Adam": ["adam.step"],
}


def test_profile(figures):
    frames = torch.randn(BATCH, FRAMES, 4, 9, 9)
    step = training(untrained(frames), frames)
    step()
    with cProfile.Profile() as profile:
        for _ in range(20):
            step()
    stats = pstats.Stats(profile)
    spent = {f"{Path(file).stem}.{name}": row[3] for (file, _, name), row in stats.stats.items()}
    shares = {
        part: sum(spent[name] for name in names) / stats.total_tt for part, names in PARTS.items()
    }
    shares["The rest"] = 1 - sum(shares.values())
    assert min(shares.values()) > 0
    figures["profile"] = [
        ["Part", "Share"],
        *([part, f"{x:.0%}"] for part, x in shares.items()),
    ]


@pytest.mark.filterwarnings("ignore::spiking.datasets.DataWarning")
def test_trained_on_real_eeg(judge, real_data):
    table = tabulate(datasets.load(real_data / "eegmat" / "manifest.csv"), RECIPE)
    settings = Settings(model="eescn", recipe=RECIPE, normalize="subject", backend="cpu")
    scaled = torch.from_numpy(table.scaled(None))
    frames = RECIPE.inputs(scaled[torch.randperm(len(scaled))[:BATCH]], table.channels)
    compete(judge, "Trained:", fit(table, settings, 0).network, frames)


@pytest.mark.parametrize("seconds", [4, 8, 12, 20])
@pytest.mark.parametrize("task", [training, inference])
def test_against_cnn_rnn(judge, task, seconds):
    frames = torch.randn(BATCH, round(seconds / RECIPE.frame_seconds), 4, 9, 9)
    calls = {OURS: task(untrained(frames), frames), "CNN+RNN": task(CNNRNN(), frames)}
    case = f"{task.__name__.capitalize()}, {seconds} s"
    judge(f"rnn-{task.__name__}", case, race(calls, rounds=3), BATCH, x=seconds)


def test_sizes_of_the_two_readings_of_cnn_rnn(figures):
    ours, fair, layers = EESCN(), CNNRNN(), []
    for layer in (module for module in ours.modules() if isinstance(module, LIF)):
        layer.register_forward_hook(lambda _, __, spikes: layers.append(spikes[0, 0].numel()))
    ours(torch.zeros(1, 1, 4, 9, 9))
    counts = [sum(p.numel() for p in model.parameters()) for model in (ours, fair)]
    # The literal one is too large to build: each time constant becomes a matrix over its layer.
    counts.append(counts[0] + sum(neurons**2 - 1 for neurons in layers))
    assert counts == sorted(counts)
    names = "EESCN", "CNN+RNN, shared across positions", "CNN+RNN, dense over each map"
    figures["sizes"] = [["Network", "Parameters", "In float32, MB", "Ratio"]] + [
        [name, f"{count:,}", f"{4 * count / 1e6:,.0f}", f"{count / counts[0]:.1f}x"]
        for name, count in zip(names, counts, strict=True)
    ]


@pytest.mark.parametrize("task", [training, inference])
def test_ten_times_the_work_costs_about_ten_times_as_much(judge, target, task):
    sizes = {OURS: (BATCH, FRAMES), "10 x frames": (BATCH, 10 * FRAMES)}
    sizes["10 x batch"] = (10 * BATCH, FRAMES)
    inputs = {name: torch.randn(*size, 4, 9, 9) for name, size in sizes.items()}
    results = race({name: task(untrained(x), x) for name, x in inputs.items()}, rounds=3)
    judge(
        "scaling", task.__name__.capitalize(), results, {name: len(x) for name, x in inputs.items()}
    )
    for name in sizes:
        for measure in ("ms", "kept", "peak"):
            met = results[name][measure] <= ABOUT * 10 * results[OURS][measure]
            target(met, f"{task.__name__}, {name}: about ten times the {measure}")
