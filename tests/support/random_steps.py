"""Seeded random step functions, made of every operation that a step may use."""

import random

import torch
from neurons import neuron_of
from torch import nn
from torch.nn import functional

from spiking import surrogate


class Scaled(torch.autograd.Function):
    """Its derivative is not its forward pass's, and its second argument only has a gradient."""

    @staticmethod
    def forward(ctx, x, width):
        ctx.save_for_backward(x, width)
        return x * 0.75

    @staticmethod
    def backward(ctx, grad):
        x, width = ctx.saved_tensors
        return grad * (1 + width.abs()).reciprocal(), grad * x.cos()


class Bump(surrogate.Surrogate):
    def slope(self, x):
        return torch.where(x.abs() < 0.7, 1 - x * x, 0.1)


# All keep their values small. The first lot is smooth in its inputs, or has kinks.
CONTINUOUS = [
    *("a + b", "a - 0.3 * b", "0.5 * a * b.tanh()", "a / (1.5 + b * b)", "1 - a", "-a"),
    *("(-a * a).exp()", "(-a.abs()).expm1()", "(1.2 + a * a).log()", "a.square().log1p()"),
    *("(a * a + 0.4).sqrt()", "(a.abs() + 0.5) ** b.sigmoid()", "a.tanh() ** 3", "1.3 ** a.sin()"),
    *("(a * a + 1) ** -0.7", "(3 * a).sin()", "a.cos()", "a.sigmoid()", "functional.softplus(a)"),
    *("a.relu()", "a.abs()", "a.clamp(-0.4, 0.9)", "a.clamp(min=b - 0.11)", "a.detach() * b.sin()"),
    *("torch.minimum(a, b + 0.13)", "torch.maximum(a, 0.21 - b)", "Scaled.apply(a, b + 0 * a)"),
    *("(2 * a).atan()", "a.erf()", "functional.gelu(a)", "torch.lerp(a, b + 0 * a, 0.7)"),
]
# These jump, so they are given only values that every back end computes bit for bit.
JUMPS = [
    *("torch.where(a > b, a, 0.3 * b)", "a.sign() * b", "(a >= 0.25).to(a.dtype) - b"),
    *("((a < b) & ~(a < -0.5) | (b > 1)) * 0.5 + a", "(4 * a).int() * 0.25 + b", "(a != b) * a"),
    *("self.fire(a - 0.1)", "self.own(a - b)", "a * (1 - self.fire(a - b).detach())"),
]
EXACT = CONTINUOUS[:2] + CONTINUOUS[3:6]


def random_neuron(seed, step_shape, backend):
    draw = random.Random(seed)
    exact = [f"s{n}" for n in range(draw.randint(0, 2))]
    inexact = [f"r{n}" for n in range(draw.randint(0, 2))]
    states, lines = exact + inexact, []
    exact = ["x", *exact]
    shapes = [(), step_shape[-1:], step_shape, (step_shape[0], *[1] * (len(step_shape) - 1))]
    parameters = [
        "self.p0",
        "self.p1.sigmoid()",
        "(self.p2 * self.p0).cos()",
        "self.p3",
        "self.fixed",
    ]

    def compute(template, sources):
        a, b = draw.choice(sources[-3:]), draw.choice(sources + parameters)
        lines.extend([f"a, b = {a}, {b}", f"t{len(lines)} = {template}"])
        return lines[-1].split()[0]

    for turn in range(4):
        jump = JUMPS[(2 * seed + turn // 2) % len(JUMPS)]
        exact.append(compute(draw.choice(EXACT) if turn % 2 else jump, exact))
    mixed = exact + inexact
    for turn in range(7):
        mixed.append(compute(CONTINUOUS[(7 * seed + turn) % len(CONTINUOUS)], mixed))
    news = [
        f"{name} / 2 + {draw.choice((exact if name[0] == 's' else mixed)[-4:])}.clamp(-2, 2) / 4"
        for name in states
    ]
    output = " + ".join(["x / 8", *exact[-4:], *mixed[-7:], *states])
    source = f"def step(self, {', '.join(['x', *states])}):\n"
    source += "".join(f"    {line}\n" for line in [*lines, f"return {', '.join([output, *news])}"])
    exec(source, names := {"torch": torch, "functional": functional, "Scaled": Scaled})
    rests = {name: draw.choice([0.0, -0.4]) for name in states}
    neuron = neuron_of(names["step"], rests, backend, fire=surrogate.ATan(), own=Bump())
    generator = torch.Generator().manual_seed(seed)
    for place, shape in enumerate(shapes):
        setattr(neuron, f"p{place}", nn.Parameter(torch.rand(shape, generator=generator) - 0.3))
    neuron.register_buffer("fixed", torch.rand(step_shape[-1], generator=generator))
    return neuron


# Each mixes the neurons of `a`, which is [batch, groups, size], and keeps its shape.
MIXING = [
    *("a.mean(-1, keepdim=True) - a", "a - a.sum(1, keepdim=True) / 4", "a.amax((1, 2), True) - a"),
    *("a.max(-1, keepdim=True).values * 0.5 + a", "a.amin(1, keepdim=True) + a", "a.roll(1, -1)"),
    *("functional.one_hot(a.argmax(-1), a.shape[-1]) * a", "self.square(a)", "a.softmax(1)"),
    *("self.up(self.down(a.flatten(1)).tanh()).view_as(a)", "a @ self.square.weight.sigmoid() / 4"),
    *("torch.cat([a[..., 2:], -a[..., :2]], -1)", "a[:, 0].unsqueeze(1) * a.cos()"),
    *("torch.zeros_like(a).scatter(1, a.argmin(1, keepdim=True), 0.5) + a", "a - a.mean() / 2"),
    *("torch.stack(a.unbind(1)[::-1], 1)", "torch.einsum('bgs,st->bgt', a, self.square.weight)"),
]
NOISY = [
    *(
        "a + 0.1 * torch.randn_like(a)",
        "functional.dropout(a, 0.25)",
        "a * torch.rand(a.shape[-1])",
    ),
    "a * torch.bernoulli(torch.full_like(a, 0.8))",
]


def random_wide_neuron(seed, step_shape, backend):
    """It has two inputs and two outputs, draws noise, and mixes neurons within its recurrence."""
    draw, sources, lines = random.Random(seed), ["x", "y", "v", "w"], []

    def compute(template, a):
        lines.extend([f"a, b = {a}, {draw.choice(sources)}", f"t{len(lines)} = {template}"])
        sources.append(lines[-1].split()[0])
        return sources[-1]

    first = compute(MIXING[3 * seed % len(MIXING)], "v + x")
    second = compute(MIXING[(3 * seed + 1) % len(MIXING)], f"{first} - w + y")
    noisy = compute(NOISY[seed % len(NOISY)], second)
    smooth = compute(draw.choice(CONTINUOUS[:19]), noisy)
    last = compute(MIXING[(3 * seed + 2) % len(MIXING)], f"{smooth} + x")
    lines.append(f"return {last} + {noisy}, {first}, ({noisy} + {last}).tanh(), {smooth}.sin()")
    source = "def step(self, x, y, v, w):\n" + "".join(f"    {line}\n" for line in lines)
    exec(source, names := {"torch": torch, "functional": functional})
    _, groups, size = step_shape
    with torch.random.fork_rng():
        torch.manual_seed(seed)
        layers = {"down": nn.Linear(groups * size, 5), "up": nn.Linear(5, groups * size, False)}
        return neuron_of(
            names["step"], {"v": 0.1, "w": 0.0}, backend, square=nn.Linear(size, size), **layers
        )
