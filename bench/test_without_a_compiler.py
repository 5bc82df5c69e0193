"""What is left of the speed on a machine whose only compiler is the one in Zig's package."""

from contextlib import contextmanager
from functools import partial

import programs
import pytest
import torch
from contest import OURS, race
from neurons import Adaptive
from test_compiled_networks import ratio
from test_own_neurons import both_passes, loop
from whole_networks import EAGER, raced

from spiking.kernels.backends import cpu


def forget_kernels():
    cpu._compiled.cache_clear()
    cpu._kernel.cache_clear()


@contextmanager
def only_zig(empty_cache):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("CXX", "no-such-compiler")
        patch.setenv("SPIKING_CACHE", str(empty_cache))
        forget_kernels()
        yield
        forget_kernels()
    assert [*empty_cache.rglob("zig")], "Zig compiled nothing."


def adaptive_gain(shape):
    neuron = Adaptive(shape[-1], backend="cpu")
    given = (torch.randn(shape) + 1).requires_grad_(), [*neuron.parameters()], torch.randn(shape)
    layers = {OURS: neuron, EAGER: partial(loop, neuron.step, len(Adaptive.states))}
    calls = {name: partial(both_passes, layer, *given) for name, layer in layers.items()}
    assert torch.equal(*(call()[0] for call in calls.values()))
    return ratio(race(calls), EAGER)


def program_gain(name):
    return ratio(raced(partial(programs.make, name), threads=1), EAGER)


def test_without_a_compiler(tmp_path, target, figures):
    shapes = (100, 32, 128), (250, 32, 256)
    cases = {
        f"Your own neuron, {' x '.join(map(str, shape))}": partial(adaptive_gain, shape)
        for shape in shapes
    } | {f"`{name}`": partial(program_gain, name) for name in programs.NAMES}
    rows = [["Speed-up over the plain loop", "System's compiler", "Zig's", "Speed kept"]]
    for number, (case, gain) in enumerate(cases.items()):
        torch.set_num_threads(1)
        usual = gain()
        with only_zig(tmp_path / str(number)):
            left = gain()
        rows.append([case, f"{usual:.1f}x", f"{left:.1f}x", f"{left / usual:.0%}"])
        if number < len(shapes):
            target(left >= 8, f"{case}: 8x its loop without a compiler")
        else:
            target(left >= 0.6 * usual, f"{case}: 60% of its speed without a compiler")
    figures["no-compiler"] = rows
