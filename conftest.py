"""Adds `--benchmark`, which runs bench/ instead of tests/, and skips what needs an absent GPU."""

import pytest
import torch

pytest_plugins = ["backend_fixtures"]


def pytest_addoption(parser):
    parser.addoption("--benchmark", action="store_true", help="run the benchmarks, not the tests")
    parser.addoption(
        "--thorough", action="store_true", help="emulate and compile many more GPU cases"
    )


def pytest_collection_modifyitems(config, items):
    bench = config.rootpath / "bench"
    if config.getoption("--benchmark"):
        tests = [item for item in items if not item.path.is_relative_to(bench)]
        config.hook.pytest_deselected(items=tests)
        items[:] = [item for item in items if item.path.is_relative_to(bench)]
    for item in items:
        if item.path.is_relative_to(bench) and not config.getoption("--benchmark"):
            item.add_marker(pytest.mark.skip(reason="benchmarks run with --benchmark"))
        elif item.get_closest_marker("gpu") and not torch.cuda.is_available():
            item.add_marker(pytest.mark.skip(reason="needs a GPU"))
