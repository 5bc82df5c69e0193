"""Looped programs that are put together at random equal their plain selves."""

import random

import pytest
import torch
from compiling import assert_compiles
from looped import Fire
from torch import nn

WIDTH = 5
SOURCES = [
    "x[:, t]",
    "self.a(x[:, t])",
    "self.a(x[:, 0])",
    "x[:, steps - 1 - t] * self.gains[t]",
    "self.norm(self.a(x[:, t]))",
    "self.drop(x[:, t]) + 0.1 * torch.randn_like(x[:, t])",
    "x[:, t] * (t < lengths)",
    "x[:, t] * 0.9**t",
]
TERMS = [
    "0",
    "self.b({z})",
    "-0.3 * {z}.detach()",
    "{z} @ self.b.weight.abs()",
    "-{v}.mean(-1, keepdim=True)",
    "(history[t - 2] if t >= 2 else 0)",
    "0.2 * torch.tanh({v}) * self.gains[0]",
    "torch.roll({z}, 1, -1)",
]
UPDATES = [
    "v{n} = 0.8 * v{n} + drive",
    "v{n} = drive / 2 if t == 0 else v{n} + (drive - v{n}) * self.gains[1].sigmoid()",
    "v{n} = v{n} * 0.7; v{n} += drive",
    "v{n} = torch.where(t < lengths, 0.9 * v{n} + drive, v{n})",
]
SPIKES = [
    "z{n} = Fire.apply(v{n} - 0.2)",
    "soft = v{n}.sigmoid(); z{n} = ((v{n} > 0.2).to(soft) - soft).detach() + soft",
    "z{n} = self.drop(Fire.apply(v{n}))",
]
RESETS = [
    "pass",
    "v{n} = v{n} * (1 - z{n})",
    "v{n} = v{n} - z{n}.detach()",
    "v{n} = v{n}.clone(); v{n}[z{n} > 0.5] = -0.1",
    "v{n} = v{n}.detach() if t % 3 == 2 else v{n}",
]
RESULTS = ["torch.stack(history, 1)", "out", "total", "v0", "history[-2]", "torch.cat(history[1:])"]


def program(seed):
    pick = random.Random(seed)
    layers = pick.randint(1, 3)
    lines = [f"v{n} = z{n} = x.new_zeros(len(x), {WIDTH})" for n in range(layers)]
    lines += ["history, out, total = [], torch.zeros_like(x), 0", "for t in range(steps):"]
    for n in range(layers):
        source = pick.choice([f"self.a(z{n - 1})", f"z{n - 1}"] if n else SOURCES)
        other = pick.randrange(layers)
        term = pick.choice(TERMS).format(v=f"v{other}", z=f"z{other}")
        step = [f"drive = {source} + {term}", *map(pick.choice, (UPDATES, SPIKES, RESETS))]
        lines += [f"    {line}".replace("{n}", str(n)) for line in step]
    lines += [f"    history.append(z{n}); out[:, t] = v{n}; total = total + self.b(z{n})"]
    lines += [f"return {', '.join(pick.sample(RESULTS, 2))}"]
    return "\n    ".join(["def forward(self, x, lengths):", "steps = x.shape[1]", *lines])


def build(source, steps):
    names = {"torch": torch, "Fire": Fire}
    exec(source, names)
    model = type("Random", (nn.Module,), {"forward": names["forward"]})()
    model.a, model.b = nn.Linear(WIDTH, WIDTH), nn.Linear(WIDTH, WIDTH)
    model.norm, model.drop = nn.BatchNorm1d(WIDTH), nn.Dropout(0.2)
    model.gains = nn.Parameter(torch.rand(steps, WIDTH))
    return model, (torch.randn(3, steps, WIDTH, requires_grad=True), torch.randint(steps, (3, 1)))


def pytest_generate_tests(metafunc):
    metafunc.parametrize("seed", range(150 if metafunc.config.getoption("--thorough") else 8))


@pytest.mark.filterwarnings("error:spiking")
def test_a_random_program(seed):
    print(source := program(seed))
    assert_compiles(lambda: build(source, (6, 9, 19)[seed % 3]), calls=3)
