"""Finds out which back ends work on this machine, and how fast they are."""

import json
import platform
import statistics
import time
from importlib import metadata
from typing import Any

import torch

from spiking import LIF, IIRSynapse
from spiking.command import terminal
from spiking.kernels import backends
from spiking.kernels.backends import cpu, packing, selfcheck
from spiking.kernels.backends.launchers import LAUNCHERS
from spiking.kernels.special import reservoir  # noqa: F401  # For its check.

_SHAPE = (100, 4096)
_REPEATS = 5


def examine() -> dict[str, Any]:
    gpus = [torch.device("cuda", index) for index in range(torch.cuda.device_count())]
    rows = []
    for device in (torch.device("cpu"), *gpus):
        for backend in (*backends.TRIED_BY_AUTO[device.type], "reference"):
            rows.append(_examine_backend(backend, device))
    if not gpus:
        cpu_only = not (torch.version.cuda or torch.version.hip)
        why = "this build of torch has no GPU support" if cpu_only else "torch finds no GPU"
        rows += [_row(name, None, "unavailable", why) for name in backends.TRIED_BY_AUTO["cuda"]]
    return {
        "format": 1,
        "versions": {
            "python": platform.python_version(),
            "spiking": metadata.version("spiking-eeg"),
            "torch": str(torch.__version__),
        },
        "instruction_set": cpu.instruction_set,
        "threads": torch.get_num_threads(),
        "gpus": [torch.cuda.get_device_name(gpu) for gpu in gpus],
        "timed_shape": list(_SHAPE),
        "backends": rows,
    }


def _row(backend: str, device: torch.device | None, status: str, why: str | None) -> dict[str, Any]:
    return {
        "backend": backend,
        "device": device and str(device),
        "status": status,
        "reason": why,
        "lif_ms": None,
        "iir_ms": None,
    }


def _examine_backend(backend: str, device: torch.device) -> dict[str, Any]:
    if backend != "reference":
        if obstacle := LAUNCHERS[backend].obstacle(device):
            return _row(backend, device, "unavailable", obstacle)
        for dtype in packing.DTYPES:
            for operation in LAUNCHERS[backend].OPERATIONS:
                if fault := selfcheck.find_fault(backend, operation, device, dtype):
                    return _row(backend, device, "faulty", fault)
    return _row(backend, device, "ok", None) | {
        "lif_ms": _milliseconds(LIF(backend=backend), device),
        "iir_ms": _milliseconds(IIRSynapse(backend=backend), device),
    }


def _milliseconds(layer: torch.nn.Module, device: torch.device) -> float:
    x, times = torch.randn(_SHAPE, device=device, requires_grad=True), []
    for _ in range(1 + _REPEATS):  # The first pass compiles.
        started = time.perf_counter()
        torch.autograd.grad(layer(x), x, x.detach())
        if device.type == "cuda":
            torch.cuda.synchronize(device)
        times.append(time.perf_counter() - started)
    return round(1e3 * statistics.median(times[1:]), 3)


def show(findings: dict[str, Any], as_json: bool) -> None:
    if as_json:
        print(json.dumps(findings, indent=2))
        return
    console = terminal.console()
    console.print(", ".join(f"{name} {number}" for name, number in findings["versions"].items()))
    kernels = findings["instruction_set"] or "no"
    console.print(f"CPU: {kernels} kernels, {findings['threads']} threads")
    console.print(f"GPUs: {', '.join(findings['gpus']) or 'none'}")
    caption = "Forward and backward, {:,} steps x {:,} neurons".format(*findings["timed_shape"])
    table = terminal.table(
        "Back end", "Device", "Status", numbers=["LIF, ms", "IIR, ms"], caption=caption
    )
    for row in findings["backends"]:
        cells = [f"{row[key]:.2f}" if row[key] else "" for key in ("lif_ms", "iir_ms")]
        table.add_row(row["backend"], row["device"], row["status"], *cells)
    console.print(table)
    for row in findings["backends"]:
        if row["reason"]:
            console.print(f"{row['backend']}: {row['reason']}.", soft_wrap=True)
