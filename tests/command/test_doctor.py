import json

import torch
from running import invoke
from sabotage import spoil_gradients

from spiking.kernels.backends import cpu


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
