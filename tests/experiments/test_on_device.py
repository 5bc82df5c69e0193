"""Training on an emulated device, which refuses mixed devices and notes each copy and wait."""

from collections import Counter

import pytest
import torch
from running import on_device

from spiking.models.table import RECIPES

pytestmark = pytest.mark.skipif(torch.__version__ < "2.10", reason="no device can be emulated")

RUNS = [
    "linear",
    "tangent seconds=2 adapt=true",
    "cca seconds=2 frequencies=10,13",
    "eescn epochs=2 width=0.05 frames=4 patience=2",
    "eescn epochs=1 width=0.05 frames=4 scale_frames=true optimizer=sgd",
    "cnn-rnn epochs=1 width=0.05 frames=4",
    "fractal epochs=2 hidden=8 seconds=2",
    "fractal epochs=1 hidden=8 seconds=2 learn_filters=true attention=electrodes",
    "fractal epochs=1 hidden=8 seconds=1 input=spikes",
    "cq epochs=1 widths=4,4,4 steps=8 levels=8 seconds=2 optimizer=adadelta",
    "sfenet epochs=1 hidden=8 branches=left,none seconds=2",
    "sfenet epochs=1 hidden=8 branches=up seconds=2 spiking=true",
    "neucube side=4 seconds=1 stdp_samples=1 rounds=1",
    "neucube side=4 seconds=0.25 input=eeg stdp_samples=1 rounds=1 readout=desnn",
    "eegnet epochs=2 seconds=1",
    "resonator epochs=1 seconds=0.5 adapt=true",
]


def test_every_model_trains_resumes_is_tested_and_is_stored(pytestconfig):
    assert {line.split()[0] for line in RUNS} == set(RECIPES)
    expected = {"devices": ["gpu:0"], "predicted": True}
    assert on_device(pytestconfig, "whole_run", *RUNS) == [expected] * len(RUNS)


def test_an_eescn_step_takes_at_most_80_operations_and_never_waits(pytestconfig):
    """That counts our launches too, and all from choosing the batch to the optimiser."""
    (events,) = on_device(pytestconfig, "one_step", "eescn width=0.05 frames=4 batch_size=4")
    assert [event for event in events if event[0] != "operation"] == []
    names = Counter(name for _, name in events)
    assert (names["ScanBackward"], names["NormFold"]) == (7, 4)
    assert names.total() <= 80, names
