"""Finds out which back ends work on this machine, and how fast they are."""

import json
import platform
from importlib import metadata
from pathlib import Path
from typing import Any

import torch

from spiking import LIF, IIRSynapse
from spiking.command import checkup, terminal
from spiking.experiments.files import write_atomically
from spiking.kernels import backends
from spiking.kernels.backends import cpu, packing, selfcheck
from spiking.kernels.backends.cpu import compiler, toolchains
from spiking.kernels.backends.launchers import LAUNCHERS
from spiking.kernels.special import reservoir  # noqa: F401  # For its check.
from spiking.kernels.tensors import private

_SHAPE = (100, 4096)
_PROBE = '#include <cmath>\nextern "C" double probe(double x) { return std::exp(x); }'


def _gpus() -> dict[torch.device, str]:
    numbers = range(torch.cuda.device_count())
    return {torch.device("cuda", n): torch.cuda.get_device_name(n) for n in numbers}


def examine(full: bool = False) -> dict[str, Any]:
    gpus, rows = _gpus(), []
    for device in (torch.device("cpu"), *gpus):
        for backend in (*backends.TRIED_BY_AUTO[device.type], "reference"):
            rows.append(_examine_backend(backend, device))
    if not gpus:
        cpu_only = not (torch.version.cuda or torch.version.hip)
        why = "this build of torch has no GPU support" if cpu_only else "torch finds no GPU"
        rows += [_row(name, None, "unavailable", why) for name in backends.TRIED_BY_AUTO["cuda"]]
    fused = [
        row for row in rows if row["backend"] != "reference" and row["status"] != "unavailable"
    ]
    kernels = [
        each
        for row in fused * full
        for each in checkup.examine(row["backend"], torch.device(row["device"]))
    ]
    return {
        "format": 1,
        "system": platform.platform(),
        "versions": {
            "python": platform.python_version(),
            "spiking": metadata.version("spiking-eeg"),
            "torch": str(torch.__version__),
        },
        "instruction_set": cpu.instruction_set,
        "threads": torch.get_num_threads(),
        "threading": cpu.threading(),
        **_compiler(),
        "gpus": list(gpus.values()),
        "timed_shape": list(_SHAPE),
        "backends": rows,
        "kernels": kernels,
    }


def is_faulty(findings: dict[str, Any]) -> bool:
    wrong = any(row["fault"] for row in findings["kernels"])
    return wrong or any(row["status"] == "faulty" for row in findings["backends"])


def _compiler() -> dict[str, str | None]:
    """It builds something now, since the cache may be from a compiler that has gone."""
    try:
        return {"compiler": toolchains.build(compiler.FLAGS, _PROBE)[1], "compiler_fault": None}
    except toolchains.CompileError as error:
        return {
            "compiler": None,
            "compiler_fault": str(error).replace("this neuron", "a new neuron"),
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
        if private.missing:
            return _row(backend, device, "unavailable", f"this torch has no {private.missing[0]}")
        if obstacle := LAUNCHERS[backend].obstacle(device):
            return _row(backend, device, "unavailable", obstacle)
        for dtype in packing.DTYPES:
            for operation in LAUNCHERS[backend].OPERATIONS:
                if fault := selfcheck.find_fault(backend, operation, device, dtype):
                    return _row(backend, device, "faulty", fault)
    x = torch.randn(_SHAPE, device=device, requires_grad=True)
    return _row(backend, device, "ok", None) | {
        "lif_ms": checkup.milliseconds(LIF(backend=backend), x),
        "iir_ms": checkup.milliseconds(IIRSynapse(backend=backend), x),
    }


def _summary(findings: dict[str, Any]) -> list[str]:
    versions = ", ".join(f"{name} {number}" for name, number in findings["versions"].items())
    kernels, built_in = "no kernels", "LIF, IF, Soma, IIRSynapse and NormalisedLIF"
    speed = "On the CPU, every neuron runs its slow loop, for the reason below."
    if findings["backends"][0]["status"] == "ok":
        threads = f"{findings['threads']} threads from {findings['threading']}"
        kernels = f"{findings['instruction_set']} kernels, {threads}"
        speed = "On the CPU, all neurons and spiking.compile run fast."
        if not findings["compiler"]:
            speed = f"On the CPU, only {built_in} run fast. Other neurons, Recurrent and"
            speed += f" spiking.compile run slow loops, since {findings['compiler_fault']}."
    return [
        f"{versions}, on {findings['system']}",
        f"CPU: {kernels}",
        f"GPUs: {', '.join(findings['gpus']) or 'none'}",
        f"C++ compiler: {findings['compiler'] or 'none that works'}",
        speed,
    ]


def _reasons(findings: dict[str, Any]) -> list[str]:
    return [f"{row['backend']}: {row['reason']}." for row in findings["backends"] if row["reason"]]


def save_report(findings: dict[str, Any], file: Path) -> None:
    text = checkup.as_markdown(_summary(findings) + _reasons(findings), findings["kernels"])
    write_atomically(file, text.encode())


def show(findings: dict[str, Any], as_json: bool) -> None:
    if as_json:
        print(json.dumps(findings, indent=2))
        return
    console = terminal.console()
    console.print(*_summary(findings), sep="\n", soft_wrap=True)
    caption = "Forward and backward, {:,} steps x {:,} neurons".format(*findings["timed_shape"])
    table = terminal.table(
        "Back end", "Device", "Status", numbers=["LIF, ms", "IIR, ms"], caption=caption
    )
    for row in findings["backends"]:
        cells = [f"{row[key]:.2f}" if row[key] else "" for key in ("lif_ms", "iir_ms")]
        table.add_row(row["backend"], row["device"], row["status"], *cells)
    console.print(table)
    console.print(*_reasons(findings), sep="\n", soft_wrap=True)
    for row in findings["kernels"]:
        console.print(f"{row['kind']}, {row['backend']}: {row['fault'] or 'ok'}", soft_wrap=True)
