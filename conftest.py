"""Adds `--benchmark`, which runs bench/ instead of tests/."""

import pytest


def pytest_addoption(parser):
    parser.addoption("--benchmark", action="store_true", help="run the benchmarks, not the tests")


def pytest_collection_modifyitems(config, items):
    bench = config.rootpath / "bench"
    if config.getoption("--benchmark"):
        tests = [item for item in items if not item.path.is_relative_to(bench)]
        config.hook.pytest_deselected(items=tests)
        items[:] = [item for item in items if item.path.is_relative_to(bench)]
        return
    for item in items:
        if item.path.is_relative_to(bench):
            item.add_marker(pytest.mark.skip(reason="benchmarks run with --benchmark"))
