"""Runs models and commands on the emulated device, in a process of their own, and prints JSON."""

import json
import sys
import warnings

import numpy as np
import programs
import pytest
import snntorch
import torch
from compiling import in_float64
from emulation import device, driver
from running import invoke
from sabotage import spoil_gradients
from torch.optim import optimizer
from torch.utils._pytree import tree_leaves

import spiking
from spiking.command import checkup, diagnosis
from spiking.datasets import Trial
from spiking.experiments.data.segments import tabulate
from spiking.experiments.settings import Settings, make_recipe
from spiking.experiments.storage import weights
from spiking.experiments.training import trained_model
from spiking.experiments.training.trainer import Training
from spiking.kernels import backends
from spiking.kernels.backends import cpu
from spiking.kernels.backends.triton import triton_launcher
from spiking.kernels.passes import gpu_operations


def study(line, backend):
    model, *assignments = line.split()
    rng, channels = np.random.default_rng(0), ("F3", "F4", "O1", "O2")
    shared = {"session": "1", "channels": channels, "sfreq": 128}
    trials = [
        Trial(
            subject=person,
            index=n,
            label=label,
            signal=20 * rng.normal(size=(4, 1024)),
            source=person + label,
            **shared,
        )
        for person in "123"
        for n, label in enumerate("ab")
    ]
    recipe = make_recipe(model, assignments, None, None)
    normalize = "subject" if "adapt=true" in assignments else "train"
    where = {"device": str(device.DEVICE), "backend": backend}
    settings = Settings(model=model, recipe=recipe, normalize=normalize, **where)
    return tabulate(trials, recipe), settings


def whole_run(line):
    """It stops after each epoch, goes on from the checkpoint, is tested, and is stored."""
    table, settings = study(line, "auto")
    training = Training(table, settings, 1)
    while not training.advance(0):
        training = Training(table, settings, 1, training.checkpoint())
    model = training.model
    predictions = trained_model.examine(model, table)[0]
    if settings.recipe.spikes:
        trained_model.layer_activity(model, table)
    if settings.recipe.has_pictures:
        list(settings.recipe.pictures(model.network, table.inputs))
    weights.encode(model)
    devices = {str(each.device) for each in model.network.state_dict().values()}
    return {"devices": sorted(devices), "predicted": len(predictions) == len(table.rows)}


def with_the_cpus_kernels_as_tritons():
    """They are far faster than any emulation. Each launch is an event."""

    def launch(call, x, program=None):
        device.events.append(("operation", type(call).__name__))
        cpu.launch(call, x, program)

    triton_launcher.launch, triton_launcher.obstacle = launch, lambda device: None
    triton_launcher.checkpoint_interval = cpu.checkpoint_interval
    backends.TRIED_BY_AUTO[device.DEVICE.type], backends._CHECKED_ON_FIRST_USE = ("triton",), ()


def one_step(line):
    """The events of the second step on Triton's path."""
    with_the_cpus_kernels_as_tritons()
    marks, steps = [], []

    def forget_the_optimisers(*_):
        del device.events[marks.pop() :]

    def end_step(_):
        steps.append(device.events[:])
        device.events.clear()

    optimizer.register_optimizer_step_pre_hook(lambda *_: marks.append(len(device.events)))
    optimizer.register_optimizer_step_post_hook(forget_the_optimisers)
    Training(*study(line, "triton"), 1).advance(0, end_step)
    return steps[1]


def compiled_step(line):
    """The events of a program's steady training step, and its distance from the plain model."""
    with_the_cpus_kernels_as_tritons()
    name, steps = line.split()
    snntorch.SpikingNeuron.init()  # It resets every neuron that was ever made.
    with in_float64():
        (model, inputs), (plain, _) = (programs.make(name, steps=int(steps), batch=2) for _ in "ab")
        inputs = [each.to(device.DEVICE) for each in inputs]
        fast = spiking.compile(model.to(device.DEVICE), strict=True)
        found = []
        # Calls whose number is a power of two also run the user's code, to compare.
        for own in [plain.to(device.DEVICE), *[fast] * 7]:
            own.zero_grad()
            torch.manual_seed(0)
            device.events.clear()
            outputs = tree_leaves(own(*inputs))
            sum(each.square().sum() for each in outputs if each.requires_grad).backward()
            events = device.events[:]
            gradients = [each.grad for each in own.parameters() if each.grad is not None]
            found.append([each.detach().cpu() for each in (*outputs, *gradients)])
    torch.testing.assert_close(found[-1], found[0], rtol=1e-9, atol=1e-9)
    return events


def kept_spikes(kind):
    """The bytes that a compiled layer keeps of its input spikes: if they are few, and if many."""
    with_the_cpus_kernels_as_tritons()
    layer = torch.nn.Linear(32, 1) if kind == "linear" else torch.nn.Conv2d(4, 1, 3)
    x = torch.randn(6, 4, 4, 8, 32).to(device.DEVICE).requires_grad_()
    fast = spiking.compile(torch.nn.Sequential(spiking.LIF(), _EachStep(layer)).to(x.device))
    found = []
    for gpu_operations._FEWEST_ELEMENTS in x.numel() + 1, x.numel():
        sizes = {}

        def keep(tensor, sizes=sizes):
            storage = tensor.untyped_storage()
            sizes[storage.data_ptr()] = storage.nbytes()
            return tensor

        for _ in range(2):
            fast(x)
        fast._runner.entries[0].plan.calls = 5
        with torch.autograd.graph.saved_tensors_hooks(keep, lambda tensor: tensor):
            y = fast(x)
        found.append(
            (sum(sizes.values()), torch.autograd.grad(y.square().sum(), [x, layer.weight]))
        )
    torch.testing.assert_close(found[0][1], found[1][1])
    return [size - x.nbytes for size, _ in found]  # The neurons keep their input.


class _EachStep(torch.nn.Sequential):
    def forward(self, x):
        return torch.stack([self[0](frame) for frame in x])


def doctor(line):
    """The exit status and the report of `spiking doctor --full`, with this device as a GPU."""
    backend, spoiled, report = line.split(maxsplit=2)
    with pytest.MonkeyPatch.context() as patch:
        if backend == "cupy":
            patch.setitem(backends.TRIED_BY_AUTO, device.DEVICE.type, ("cupy",))
            driver.under_cupy(patch)
        else:
            with_the_cpus_kernels_as_tritons()
            patch.setattr(triton_launcher, "OPERATIONS", ("lif",))
        if spoiled == "spoiled":
            spoil_gradients(patch, backend, torch.float32)
        patch.setitem(backends.TRIED_BY_AUTO, "cpu", ())  # It has tests of its own.
        patch.setattr(diagnosis, "_gpus", lambda: {device.DEVICE: "an emulated GPU"})
        patch.setattr(diagnosis, "_SHAPE", (4, 8))
        patch.setattr(checkup, "SIZES", {"small": (4, 2, 8)})
        patch.setattr(checkup, "CHECKED", (5, 2, 8))
        return invoke("doctor", "--full", "--out", report).exit_code


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    task, *lines = sys.argv[1:]
    if any(line.startswith("cupy") for line in lines):
        driver.replace_cupys_runtime()
    print(json.dumps([globals()[task](line) for line in lines]))
