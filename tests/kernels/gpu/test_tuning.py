"""The choice among geometries, on a clock that stands in for the GPU's events."""

from types import SimpleNamespace
from unittest import mock

import pytest
import torch
from gpu_cases import captured_calls

import spiking
from spiking.kernels.backends.gpu import geometry, tuning


class Gpu:
    def __init__(self, milliseconds):
        self.milliseconds, self.now, self.busy, self.compiled = milliseconds, 0, False, set()
        self.call, x, self.program = captured_calls((spiking.LIF(), (2, 2048)), torch.float32)[0]
        self.x = SimpleNamespace(device=torch.device("cuda", 0), dtype=x.dtype, numel=x.numel)

    def event(self, enable_timing):
        event = SimpleNamespace(query=lambda: not self.busy)  # It has no way to wait.
        event.record = lambda stream: setattr(event, "time", self.now)
        event.elapsed_time = lambda end: end.time - event.time
        return event

    def launch(self):
        with tuning.chosen("triton", self.call, self.x, self.program) as shape:
            self.now += self.milliseconds[shape.lanes] + 1000 * (shape not in self.compiled)
            self.compiled.add(shape)
        return shape.lanes


@pytest.fixture
def gpu(monkeypatch):
    gpu = Gpu({4: 3, 2: 1, 1: 2})
    monkeypatch.setattr(tuning, "_contests", {})
    monkeypatch.setattr(geometry, "_multiprocessors", lambda device: 1)
    monkeypatch.setattr(torch.cuda, "Event", gpu.event)
    monkeypatch.setattr(torch.cuda, "current_stream", mock.Mock())
    monkeypatch.setattr(torch.cuda, "is_current_stream_capturing", lambda: False)
    return gpu


@pytest.mark.parametrize("fastest", [1, 2, 4])
def test_each_geometry_has_its_turns_and_then_the_fastest_stays(gpu, fastest):
    gpu.milliseconds[fastest] = 0.5
    assert sorted(gpu.launch() for _ in range(12)) == [1] * 4 + [2] * 4 + [4] * 4
    assert {gpu.launch() for _ in range(5)} == {fastest}


def test_it_takes_the_usual_one_while_the_gpu_is_behind(gpu):
    gpu.busy = True
    assert [gpu.launch() for _ in range(14)][-2:] == [4, 4]
    gpu.busy = False
    assert gpu.launch() == 2


def test_a_capture_records_no_event(gpu, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_current_stream_capturing", lambda: True)
    monkeypatch.setattr(torch.cuda, "Event", None)
    assert {gpu.launch() for _ in range(5)} == {4}
