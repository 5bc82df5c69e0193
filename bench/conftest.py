"""Collects each race, holds it to its targets, and at the end prints and stores them all."""

import copy
import json
from importlib import metadata

import pytest
import tables
import torch
from contest import OURS, THREADS
from publish import describe_processor

from spiking.kernels.backends import cpu

RACES, MISSED, FIGURES = pytest.StashKey[list](), pytest.StashKey[list](), pytest.StashKey[dict]()


@pytest.fixture(autouse=True)
def _two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(THREADS)
    torch.manual_seed(0)
    yield
    torch.set_num_threads(before)


@pytest.fixture
def target(pytestconfig):
    """A miss goes in the summary. It fails the benchmark only with --strict-targets."""

    def check(met, description):
        pytestconfig.stash.setdefault(MISSED, []).extend([] if met else [description])
        assert met or not pytestconfig.getoption("--strict-targets"), f"Missed: {description}"

    return check


@pytest.fixture
def keep_timings(benchmark):
    """Hands a race to pytest-benchmark, which cannot time contestants in turn by itself."""

    def keep(case, results):
        for name, result in results.items():
            own = copy.copy(benchmark)
            own.name, own.fullname = (
                f"{each}[{case}: {name}]" for each in (own.name, own.fullname)
            )
            own.group = case
            own.extra_info = {key: result[key] for key in ("kept", "peak") if key in result}
            stats = own._make_stats(1)
            for ms in result.get("turns", [result["ms"]]):
                stats.update(ms / 1e3)

    benchmark._mode = "in turns"  # Otherwise it warns that it was not used.
    return keep


@pytest.fixture
def judge(pytestconfig, target, keep_timings):
    """Records one race, in which spiking should be `faster` than {rival: times}.

    It should likewise be `smaller` in what it keeps, and `lower` at its peak.
    A call handles `items` of its section's unit; or each contestant has its own, in a dict.
    `x` is the race's place in a sweep.
    """

    def record(section, case, results, items, faster=None, smaller=None, lower=None, x=None):
        targets = {"ms": faster or {}, "kept": smaller or {}, "peak": lower or {}}
        race = {"section": section, "case": case, "x": x, "items": items}
        pytestconfig.stash.setdefault(RACES, []).append(race | {"results": results})
        keep_timings(f"{section}, {case}", results)
        for measure, wanted in targets.items():
            for rival, times in wanted.items():
                met = results[rival][measure] >= times * results[OURS][measure]
                target(met, f"{section}, {case}: {times}x in {measure} against {rival}")

    return record


@pytest.fixture
def figures(pytestconfig):
    """Takes what is no race: {name: a table's rows of text, the header first}."""
    return pytestconfig.stash.setdefault(FIGURES, {})


def describe_machine():
    parts = [f"{THREADS} threads on {describe_processor()}"]
    parts.append(f"{cpu.instruction_set} kernels")
    if torch.cuda.is_available():
        parts.append(torch.cuda.get_device_name())
    packages = ("torch", "spikingjelly", "snntorch", "scipy")
    return ", ".join(parts + [f"{name} {metadata.version(name)}" for name in packages])


def pytest_terminal_summary(terminalreporter, config):
    run = {"races": config.stash.get(RACES, []), "figures": config.stash.get(FIGURES, {})}
    if not any(run.values()):
        return
    run |= {"format": tables.FORMAT, "machine": describe_machine()}
    for section, races in tables.by_section(run).items():
        terminalreporter.section(section)
        terminalreporter.write_line(tables.in_full(races))
    for name, rows in run["figures"].items():
        terminalreporter.section(name)
        terminalreporter.write_line(tables.markdown(rows))
    terminalreporter.section("missed targets")
    terminalreporter.write_line("\n".join(config.stash.get(MISSED, [])) or "None.")
    path = config.rootpath / "build" / "benchmark.json"
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(run, indent=1), encoding="utf-8")
    terminalreporter.write_line(f"\n{run['machine']}\nStored in {path}")
