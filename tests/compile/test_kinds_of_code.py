"""Each way of writing a time loop gives what it gave without `compile`."""

from functools import partial

import looped
import pytest
import torch
from compiling import assert_compiles

import spiking


@pytest.mark.parametrize("name", looped.KINDS)
def test_equals_the_plain_model(name):
    def alternate(model, call):
        model.train(call < 4)

    assert_compiles(partial(looped.build, looped.KINDS[name]), 6, alternate)


@pytest.mark.parametrize(("steps", "batch"), [(2, 1), (3, 1), (40, 2)])
def test_odd_sizes(steps, batch):
    assert_compiles(partial(looped.build, looped.layers_around_time, steps, batch))


def test_results_share_memory_only_where_the_originals_do():
    model, (x,) = looped.build(looped.views_and_repeats_in_the_result)
    fast = spiking.compile(model, strict=True)
    for _ in range(3):
        spikes, again, last, detached, given, first, *_ = fast(x)
    assert again is spikes
    assert given is x
    assert first.data_ptr() == x.data_ptr()
    spikes += 5  # It must not spoil the backward pass either.
    assert last.equal(spikes[-1])
    assert detached.equal(spikes.transpose(0, 1))
    found = torch.autograd.grad(spikes.sum(), x)
    torch.testing.assert_close(found, torch.autograd.grad(model(x)[0].sum(), x))
