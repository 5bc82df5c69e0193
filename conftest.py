"""What tests/ and bench/ share. `--benchmark` runs the second instead of the first."""

import os
from pathlib import Path

import pytest
import torch

pytest_plugins = ["backend_fixtures"]


@pytest.fixture(scope="session")
def real_data(pytestconfig):
    named = os.environ.get("SPIKING_TEST_DATA")
    folder = Path(named) if named else pytestconfig.rootpath.parent / "shared" / "data"
    if not named and not folder.is_dir():
        pytest.skip("no real recordings: set SPIKING_TEST_DATA (see docs/development.md)")
    return folder.absolute()


@pytest.fixture(scope="session", autouse=True)
def _own_cache(tmp_path_factory):
    """Empty at the start of a run, and shared by its workers."""
    own = tmp_path_factory.getbasetemp()
    folder = own.parent if "PYTEST_XDIST_WORKER" in os.environ else own
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SPIKING_CACHE", str(folder / "cache"))
        yield


def pytest_addoption(parser):
    parser.addoption("--benchmark", action="store_true", help="run the benchmarks, not the tests")
    parser.addoption("--strict-targets", action="store_true", help="fail on a missed speed target")
    parser.addoption(
        "--thorough", action="store_true", help="run many more GPU cases and simulations"
    )


def pytest_configure(config):
    if config.getoption("markexpr").strip() == "gpu" and not torch.cuda.is_available():
        raise pytest.UsageError("`-m gpu` would skip every test, since torch finds no GPU.")


def pytest_collection_modifyitems(config, items):
    bench = config.rootpath / "bench"
    if config.getoption("--benchmark"):
        tests = [item for item in items if not item.path.is_relative_to(bench)]
        config.hook.pytest_deselected(items=tests)
        items[:] = [item for item in items if item.path.is_relative_to(bench)]
    # Together they go to one worker, and only that one pays for the first-use checks.
    items.sort(key=lambda item: "-emulated" not in item.name)
    for item in items:
        if item.path.is_relative_to(bench) and not config.getoption("--benchmark"):
            item.add_marker(pytest.mark.skip(reason="benchmarks run with --benchmark"))
        elif item.get_closest_marker("gpu") and not torch.cuda.is_available():
            item.add_marker(pytest.mark.skip(reason="needs a GPU"))
        elif item.get_closest_marker("torchscript") and not hasattr(torch.jit, "script"):
            item.add_marker(pytest.mark.skip(reason="this torch has no TorchScript"))
