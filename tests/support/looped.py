"""Small networks with a Python time loop, one for each way of writing such a loop."""

from collections import deque, namedtuple
from dataclasses import dataclass

import torch
from torch import nn
from torch.nn import functional

import spiking

STEPS, BATCH, WIDTH = 7, 3, 6
State = namedtuple("State", "v z")


class Fire(torch.autograd.Function):
    @staticmethod
    def forward(ctx, excess):
        ctx.save_for_backward(excess)
        return (excess > 0).to(excess.dtype)

    @staticmethod
    def backward(ctx, grad):
        return grad / (1 + ctx.saved_tensors[0].square())


def lif(current, v):
    v = 0.8 * v + current
    z = Fire.apply(v - 0.3)
    return z, v - 0.3 * z


class Net(nn.Module):
    """`body(self, x)` is its forward pass."""

    def __init__(self, body):
        super().__init__()
        self.body = body
        self.feed, self.back = nn.Linear(WIDTH, WIDTH), nn.Linear(WIDTH, WIDTH)
        self.norm, self.drop = nn.BatchNorm1d(WIDTH), nn.Dropout(0.3)
        self.norms = nn.ModuleList(nn.BatchNorm1d(WIDTH) for _ in range(STEPS))
        self.gains = nn.Parameter(torch.rand(STEPS, WIDTH) + 0.5)
        self.register_buffer("delay", torch.randint(1, 4, (WIDTH,)))
        self.register_buffer("trace", torch.zeros(BATCH, WIDTH))
        self.v, self.gain, self.memory = 0.0, 1.0, {"v": torch.zeros(BATCH, WIDTH)}
        self.cell, self.ours = nn.GRUCell(WIDTH, WIDTH), spiking.LIF()
        self.generator = torch.Generator().manual_seed(1)

    def forward(self, x):
        return self.body(self, x)


def build(body, steps=STEPS, batch=BATCH):
    return Net(body), (torch.randn(steps, batch, WIDTH, requires_grad=True),)


KINDS = {}


def kind(body):
    KINDS[body.__name__] = body
    return body


@kind
def stacked(self, x):
    v, spikes = 0.0, []
    for current in x:
        z, v = lif(self.gain * self.feed(current), v)
        spikes.append(z)
    return torch.stack(spikes)


@kind
def time_last(self, x):
    x = x.permute(1, 2, 0)
    out, v = torch.zeros_like(x), 0
    for t in range(x.shape[-1]):
        out[..., t], v = lif(self.feed(x[..., t]), v)
    return out


@kind
def slices_of_one_step(self, x):
    out, v = torch.zeros(BATCH, STEPS, WIDTH), 0
    for t in range(STEPS):
        z, v = lif(self.feed(x[t : t + 1]), v)
        out[:, t : t + 1] = z.transpose(0, 1)
    return out


@kind
def chunks_backwards(self, x):
    v, spikes = 0, []
    for part in reversed(x.chunk(STEPS)):
        z, v = lif(part, v)
        spikes.insert(0, z)
    return torch.cat(spikes, -1)


@kind
def every_other_step_in_a_while_loop(self, x):
    t, v, total = 1, torch.zeros_like(x[0]), 0
    while t < len(x):
        z, v = lif(x[t] - x[t - 1], v)
        total, t = total + z, t + 2
    return total, v


@kind
def lists_of_steps(self, x):
    first, v, w = [], 0, 0
    for current in [self.feed(each) for each in x]:
        z, v = lif(current, v)
        first.append(z)
    second = []
    for z in first:
        z, w = lif(self.back(z), w)
        second.append(z)
    return {"first": first, "second": second, "last": second[-1]}


@kind
def generator(self, x):
    def spikes():
        v = 0
        for current in x:
            z, v = lif(current, v)
            yield z

    return sum(self.feed(z) for z in spikes())


@kind
def substeps(self, x):
    v, spikes = 0, []
    for current in x:
        for _ in range(2):
            z, v = lif(0.5 * current, v)
        spikes.append(z)
    return torch.stack(spikes, 1)


@kind
def layers_around_time(self, x):
    for layer in (self.feed, self.back):
        v, spikes = 0, []
        for current in x:
            z, v = lif(layer(current), v)
            spikes.append(z)
        x = torch.stack(spikes)
    return x


@kind
def state_carried_between_calls(self, x):
    self.v = self.v.detach() if torch.is_tensor(self.v) else self.v
    self.memory["v"] = self.memory["v"].detach()
    for current in x:
        z, self.v = lif(current, self.v)
        z, self.memory["v"] = lif(self.feed(z), self.memory["v"])
    return z, self.v


@kind
def buffer_changed_in_place(self, x):
    v = 0
    for current in x:
        z, v = lif(current - 0.1 * self.trace, v)
        with torch.no_grad():
            self.trace.mul_(0.9).add_(z)
    return v


@kind
def plastic_weights(self, x):
    v = 0
    for current in x:
        with torch.no_grad():
            z, v = lif(self.feed(current), v)
            self.feed.weight += 0.01 * z.t() @ current
    return v


@dataclass
class Outcome:
    spikes: torch.Tensor
    state: State


@kind
def named_states(self, x):
    state, spikes = State(*torch.zeros(2, BATCH, WIDTH)), []
    for current in x:
        z, v = lif(current + self.back(state.z), state.v)
        state = State(v, z)
        spikes.append(z)
    return vars(Outcome(torch.stack(spikes), state))


@kind
def dropout_and_noise(self, x):
    v, spikes = 0, []
    for current in x:
        noise = torch.randn(current.shape, generator=self.generator)
        z, v = lif(self.drop(self.feed(current)) + 0.1 * noise, v)
        spikes.append(self.drop(z) * torch.rand_like(z))
    return torch.stack(spikes)


@kind
def draws_that_depend_on_the_state(self, x):
    v, spikes = 0, []
    for current in x:
        v = 0.8 * v + self.drop(current)
        z = torch.bernoulli(torch.sigmoid(v.detach()))
        v = v - z
        spikes.append(z)
    return torch.stack(spikes), v


@kind
def norms_and_parameters_of_each_step(self, x):
    v, total = 0, 0
    for t, current in enumerate(x):
        z, v = lif(self.norms[t](self.norm(current)) * self.gains[t], v)
        total += z
    return total


@kind
def norm_inside_the_cycle(self, x):
    z = v = torch.zeros_like(x[0])
    for current in x:
        z, v = lif(self.norm(current + self.back(z)), v)
    return v


@kind
def time_in_arithmetic(self, x):
    v, first, lengths = 0, torch.full_like(x[0], 99), torch.tensor([[7], [4], [2]])
    for t, current in enumerate(x):
        z, new = lif(current * 0.9**t + torch.tensor(t / 10).sin() + t / 20, v)
        v = torch.where(t < lengths, new, v)
        first = torch.minimum(first, (1 - z) * 99 + z * t)
    return first / len(x), v


@kind
def first_step_differs(self, x):
    for t, current in enumerate(x):
        v = self.back(current).exp() if t == 0 else 0.5 * v.log().abs() + current.square() + 1  # noqa: F821
    return v


@kind
def last_step_differs(self, x):
    v = 0
    for t, current in enumerate(x):
        z, v = lif(current, v)
        if t == len(x) - 1:
            out = self.feed(z + v)
    return out


@kind
def phases(self, x):
    v, total = 0, 0
    for t, current in enumerate(x):
        z, v = lif(self.feed(current) if t < 3 else torch.zeros_like(current), v)
        if t % 2:
            v = v / (1 + v.abs())
        if t >= 2:
            total = total + self.back(z)
    return total


@kind
def first_step_is_remembered(self, x):
    v, spikes = 0, []
    for current in x:
        z, v = lif(self.feed(current) + (spikes[0] if spikes else 0), v)
        spikes.append(z)
    return torch.stack(spikes[1:])


@kind
def queue(self, x):
    v, line = 0, deque([torch.zeros(BATCH, WIDTH)] * 3, maxlen=3)
    for current in x:
        z, v = lif(current + self.back(line[0]), v)
        line.append(z)
    return torch.stack(list(line))


@kind
def rolled_history(self, x):
    v, history = 0, torch.zeros(4, BATCH, WIDTH)
    for current in x:
        z, v = lif(current + history[2] - history.mean(0), v)
        history = torch.cat([z[None], history[:-1]])
    return history


@kind
def gathered_ring(self, x):
    v, ring = 0, torch.zeros(BATCH, 4, WIDTH)
    for t, current in enumerate(x):
        index = ((t - self.delay) % 4).expand(BATCH, 1, WIDTH)
        z, v = lif(current + self.back(ring.clone().gather(1, index).squeeze(1)), v)
        ring[:, t % 4] = z
    return v


@kind
def first_value_in_the_list(self, x):
    membranes = [self.gains[0].expand(BATCH, WIDTH)]
    for current in x:
        membranes.append(lif(current, membranes[-1])[1])
    return torch.stack(membranes)


@kind
def running_maximum_and_loss(self, x):
    v, top, loss = 0, torch.full((BATCH, WIDTH), -9.0), torch.zeros(())
    for current in x:
        _, v = lif(current, v)
        top = torch.maximum(top, v)
        loss += functional.cross_entropy(v, torch.tensor([0, 1, 2])) + v.square().mean()
    return top, loss


@kind
def attention_and_layer_norm(self, x):
    v, out = 0, []
    for current in x:
        z, v = lif(functional.layer_norm(current, [WIDTH]), v)
        out.append(
            torch.softmax(z @ self.feed(z).t(), -1) @ z
            + torch.einsum("bi,ji->bj", z, self.back.weight)
        )
    return torch.stack(out).mean(0)


@kind
def gated_cell_and_top_k(self, x):
    h = torch.zeros_like(x[0])
    for current in x:
        h = self.cell(current, h)
        h = h * (h >= h.topk(3, dim=1).values[:, -1:])
    return h


@kind
def repeated_input(self, x):
    v, spikes = 0, []
    for current, again in zip(
        self.feed(x[0].expand(STEPS, -1, -1)), x[1].repeat(STEPS, 1, 1), strict=True
    ):
        z, v = lif(current + self.back(again), v)
        spikes.append(z)
    return torch.stack(spikes)


@kind
def our_own_layers(self, x):
    v, total = 0, 0
    for z in self.ours(self.feed(3 * x)):
        z, v = lif(self.back(z), v)
        total = total + z
    return total


@kind
def views_and_repeats_in_the_result(self, x):
    spikes = stacked(self, x)
    return (
        spikes,
        spikes,
        spikes[-1],
        spikes.detach().transpose(0, 1),
        x,
        x[0],
        spikes.argmax(-1),
        3,
    )
