import json

import pytest
import torch
from backend_fixtures import EMULATES_CUPY
from running import invoke, on_device
from sabotage import spoil_gradients

from spiking.command import checkup
from spiking.kernels.backends import cpu
from spiking.kernels.backends.cpu import toolchains


def rows_of(outcome):
    rows = json.loads(outcome.stdout)["backends"]
    return {row["backend"]: row for row in reversed(rows)}


def test_lists_every_back_end_with_a_time_or_a_reason():
    outcome = invoke("doctor", "--json")
    findings, rows = json.loads(outcome.stdout), rows_of(outcome)
    assert (outcome.exit_code, set(rows)) == (0, {"reference", "cpu", "triton", "cupy"})
    assert findings["threads"] == torch.get_num_threads()
    assert findings["instruction_set"] == cpu.instruction_sets[0]
    assert rows["cpu"]["status"] == "ok"
    for row in rows.values():
        assert row["lif_ms"] and row["iir_ms"] if row["status"] == "ok" else row["reason"]


def test_says_how_to_get_a_missing_extension(monkeypatch):
    monkeypatch.setattr(cpu, "_load_error", "no such file")
    outcome = invoke("doctor")
    assert outcome.exit_code == 0
    assert "Install a C++ compiler" in outcome.stdout


def test_a_wrong_kernel_is_found(monkeypatch):
    spoil_gradients(monkeypatch, "cpu", torch.float16)
    outcome = invoke("doctor", "--json")
    assert (outcome.exit_code, rows_of(outcome)["cpu"]["status"]) == (1, "faulty")
    assert "float16 (differs from the reference" in rows_of(outcome)["cpu"]["reason"]


@pytest.mark.parametrize(
    ("zig", "words"), [(True, "compiler: Zig"), (False, "pip install ziglang")]
)
def test_it_says_what_a_missing_compiler_means(monkeypatch, zig, words):
    monkeypatch.setenv("CXX", "absent++")
    if not zig:
        monkeypatch.setattr(toolchains, "zig", lambda: None)
    said = invoke("doctor").stdout
    assert (words in said, "run slow loops" in said) == (True, not zig)


def test_the_full_check_writes_a_report_and_fails_on_a_wrong_kernel(tmp_path, monkeypatch):
    monkeypatch.setattr(checkup, "SIZES", {"small": (6, 2, 24)})
    monkeypatch.chdir(tmp_path)
    assert invoke("doctor", "--full").exit_code == 0
    report = (tmp_path / "spiking-doctor.md").read_text()
    assert (report.count("| cpu on cpu | ok | 6 x 2 x 24 |"), "snnTorch, ms" in report) == (4, True)
    spoil_gradients(monkeypatch, "cpu", torch.float64)
    assert invoke("doctor", "--full").exit_code == 1
    assert (
        "| generated neuron | cpu on cpu | FAILED" in (tmp_path / "spiking-doctor.md").read_text()
    )


def test_the_full_check_on_an_emulated_gpu(gpu_backend, monkeypatch, pytestconfig):
    monkeypatch.setattr(checkup, "CHECKED", (5, 2, 8))
    if not pytestconfig.getoption("--thorough"):
        pytest.skip("it runs with --thorough")

    def faults():
        return [row["fault"] for row in checkup.examine(gpu_backend, torch.empty(0).device, False)]

    assert faults() == [None] * 4
    spoil_gradients(monkeypatch, gpu_backend, torch.float32)
    assert "gradient differs" in faults()[0]


@pytest.mark.skipif(torch.__version__ < "2.10", reason="no device can be emulated")
@pytest.mark.parametrize("backend_name", ["triton", "cupy"])
def test_the_full_command_on_an_emulated_device(backend_name, tmp_path, pytestconfig):
    """CuPy's kernels run in the emulator. The CPU's stand in for Triton's, and are far faster."""
    if backend_name == "cupy" and not (pytestconfig.getoption("--thorough") and EMULATES_CUPY):
        pytest.skip("it runs with --thorough")
    lines = [f"{backend_name} {state} {tmp_path / state}" for state in ("sound", "spoiled")]
    assert on_device(pytestconfig, "doctor", *lines) == [0, 1]
    assert (tmp_path / "sound").read_text().count(
        f"| {backend_name} on gpu:0 | ok | 4 x 2 x 8"
    ) == 4
    assert (
        f"| built-in neuron | {backend_name} on gpu:0 | FAILED"
        in (tmp_path / "spoiled").read_text()
    )
