"""Collects each benchmark's times, and prints them as ratios."""

import platform

import pytest
import torch
from rich import box
from rich.console import Console
from rich.table import Column, Table

from spiking.kernels import cpu

THREADS = 2  # The targets are set for two cores.
ROWS = pytest.StashKey[list]()


@pytest.fixture(autouse=True)
def _two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(THREADS)
    torch.manual_seed(0)
    yield
    torch.set_num_threads(before)


@pytest.fixture
def judge(pytestconfig):
    """Records one race, and fails if spiking misses a target: {rival: times faster}."""

    def record(title, times, targets):
        ours, limit = times.pop("spiking"), times.pop("memory limit")
        rows = pytestconfig.stash.setdefault(ROWS, [])
        lead = (title, f"{ours:.2f}", f"{ours / limit:.1f}x")
        for rival, time in times.items():
            target = f"{targets[rival]:g}x" if rival in targets else ""
            rows.append((*lead, rival, f"{time:.2f}", f"{time / ours:.1f}x", target))
            lead = ("", "", "")
        missed = [rival for rival, target in targets.items() if times[rival] / ours < target]
        assert not missed, f"{title} misses its target against {', '.join(missed)}"

    return record


def pytest_terminal_summary(terminalreporter, config):
    if ROWS not in config.stash:
        return
    titles = (
        "Steps x neurons",
        "spiking, ms",
        "Of memory limit",
        "Rival",
        "ms",
        "Speed-up",
        "Target",
    )
    columns = (Column(t, justify="left" if i in (0, 3) else "right") for i, t in enumerate(titles))
    table = Table(*columns, box=box.MARKDOWN)
    for row in config.stash[ROWS]:
        table.add_row(*row)
    console = Console(width=140)
    with console.capture() as captured:
        console.print(table)
    terminalreporter.section(
        f"{THREADS} threads, {platform.machine()} {cpu.instruction_set}, torch {torch.__version__}"
        + (f", {torch.cuda.get_device_name()}" if torch.cuda.is_available() else "")
    )
    terminalreporter.write(captured.get())
