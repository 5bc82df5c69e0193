"""The choice among geometries, on a clock that stands in for the GPU's events."""

from types import SimpleNamespace
from unittest import mock

import pytest
import torch
from gpu_cases import captured_calls

import spiking
from spiking.kernels.backends import selfcheck
from spiking.kernels.backends.gpu import geometry, launching, tuning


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

    def prepare(self, call, x, program, shape):
        def launch(call, x):
            self.now += self.milliseconds[shape.lanes] + 1000 * (shape not in self.compiled)
            self.compiled.add(shape)
            self.lanes = shape.lanes

        return launch

    def launch(self):
        launching.launch("triton", self.prepare, self.call, self.x, self.program)
        return self.lanes

    def until_the_contest(self):
        assert {self.launch() for _ in range(19)} == {4}


@pytest.fixture
def gpu(monkeypatch):
    gpu = Gpu({4: 3, 2: 1, 1: 2})
    monkeypatch.setattr(tuning, "_contests", {})
    monkeypatch.setattr(launching, "_kept", {})
    monkeypatch.setattr(selfcheck, "verdict", mock.Mock(return_value=None))
    monkeypatch.setattr(geometry, "_multiprocessors", lambda device: 1)
    monkeypatch.setattr(torch.cuda, "Event", gpu.event)
    monkeypatch.setattr(torch.cuda, "current_stream", mock.Mock())
    monkeypatch.setattr(torch.cuda, "is_current_stream_capturing", lambda: False)
    return gpu


@pytest.mark.parametrize("fastest", [1, 2, 4])
def test_each_geometry_has_its_turns_and_then_the_fastest_stays(gpu, fastest):
    gpu.milliseconds[fastest] = 0.5
    gpu.until_the_contest()
    selfcheck.verdict.assert_not_called()
    assert sorted(gpu.launch() for _ in range(12)) == [1] * 4 + [2] * 4 + [4] * 4
    assert {gpu.launch() for _ in range(5)} == {fastest}
    assert selfcheck.verdict.call_args.args[-1].choices == 3


def test_it_takes_the_usual_one_while_the_gpu_is_behind(gpu):
    gpu.until_the_contest()
    gpu.busy = True
    assert [gpu.launch() for _ in range(14)][-2:] == [4, 4]
    gpu.busy = False
    assert gpu.launch() == 2


def test_a_capture_records_no_event(gpu, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_current_stream_capturing", lambda: True)
    monkeypatch.setattr(torch.cuda, "Event", None)
    assert {gpu.launch() for _ in range(5)} == {4}


@pytest.mark.parametrize("warm_up", [1, 3, 20, 21, 40])
def test_a_capture_takes_the_geometry_that_was_warmed(gpu, monkeypatch, warm_up):
    last = [gpu.launch() for _ in range(warm_up)][-1]
    monkeypatch.setattr(torch.cuda, "is_current_stream_capturing", lambda: True)
    monkeypatch.setattr(gpu, "prepare", None)
    assert gpu.launch() == last


def test_geometries_that_fail_their_check_never_run(gpu):
    selfcheck.verdict.return_value = "its lif kernel failed a check"
    with pytest.warns(RuntimeWarning, match="does not autotune, since its lif kernel failed"):
        assert {gpu.launch() for _ in range(50)} == {4}


def test_a_lack_of_memory_only_puts_the_contest_off(gpu):
    selfcheck.verdict.side_effect = [torch.OutOfMemoryError(), None]
    assert {gpu.launch() for _ in range(39)} == {4}
    assert [gpu.launch() for _ in range(13)][-1] == 2
