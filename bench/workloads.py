"""Calls that every release can run. As a script, it times those that are named on its input."""

import copy
import json
import sys
from functools import cache
from pathlib import Path

import torch
from contest import THREADS, turn

import spiking
from spiking.models import EESCN
from spiking.models.eescn import vote_loss

BATCH, FRAMES = 16, 15


def untrained(frames):
    model, undropped = EESCN(backend="cpu"), EESCN(conv_dropout=0, backend="cpu")
    # With batch norm's first statistics, evaluation would be silent, and so flatter us.
    torch.optim.swa_utils.update_bn([frames], undropped)
    model.load_state_dict(undropped.state_dict())
    return model


def training(model, frames):
    """One step. With no learning rate Adam works as hard, and the firing rates stay put."""
    model, labels = (
        copy.deepcopy(model).train(),
        torch.arange(len(frames), device=frames.device) % 2,
    )
    optimizer = torch.optim.Adam(model.parameters(), lr=0, fused=True)

    def step():
        vote_loss(model(frames), labels).backward()
        optimizer.step()
        optimizer.zero_grad()

    return step


def inference(model, frames):
    model = copy.deepcopy(model).eval()
    return torch.no_grad()(lambda: model(frames))


@cache
def _named(name, *shape):
    sys.path.append(str(Path(__file__).parents[1] / "tests" / "support"))
    from neurons import Adaptive

    torch.manual_seed(0)
    if name in ("training", "inference"):
        frames = torch.randn(BATCH, FRAMES, 4, 9, 9)
        return globals()[name](untrained(frames), frames)
    x = torch.randn(shape).add_(0.5)
    if name.startswith("Spike"):
        sizes = (shape[1], 1024) if name == "SpikeLinear" else (shape[1], 128, 3)
        layer, x = getattr(spiking, name)(*sizes, backend="cpu"), (x > 2).float()
    elif name in ("Adaptive", "Recurrent"):
        layer, x = Adaptive(shape[-1], backend="cpu"), x + 0.5
        layer = layer if name == "Adaptive" else spiking.Recurrent(layer, shape[-1])
    else:
        layer = getattr(spiking, name)(backend="cpu")
    leaves, upstream = [x.requires_grad_(), *layer.parameters()], torch.randn_like(layer(x))
    return lambda: torch.autograd.grad(layer(x), leaves, upstream)


if __name__ == "__main__":
    torch.set_num_threads(THREADS)
    print(json.dumps(spiking.__file__), flush=True)
    for line in sys.stdin:
        print(json.dumps(1e3 * turn(_named(*json.loads(line)))), flush=True)
