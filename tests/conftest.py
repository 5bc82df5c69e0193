import gc

import pytest
import torch
from hypothesis import HealthCheck, settings
from running import TINY_EESCN, train

from spiking.datasets.signals import simulated
from spiking.experiments.reports import page
from spiking.kernels import connections

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=[*HealthCheck]
)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def _rarer_collections():
    """The imports leave a million objects, which the collector would keep walking through."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture
def no_pictures(monkeypatch):
    """For runs whose report is not the point. Drawing takes longer than their training."""
    monkeypatch.setattr(page, "_embedded", lambda figure: "")


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


@pytest.fixture
def poisoned_memory():
    """Fills fresh tensors with NaN, which exposes any element that a kernel leaves unwritten."""
    torch.use_deterministic_algorithms(True)
    yield
    torch.use_deterministic_algorithms(False)


@pytest.fixture
def kernels_for_small_layers(monkeypatch):
    """Under `auto`, torch would run connections as small as the tests'."""
    monkeypatch.setattr(connections.choice, "torch_is_faster", lambda x, weight: False)


@pytest.fixture
def set_threads():
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


@pytest.fixture(scope="session")
def study(tmp_path_factory):
    """The manifest of four simulated people, each with two segments of each of two classes."""
    return simulated.write_study(tmp_path_factory.mktemp("study"), 4, 1, 15, seed=0)


@pytest.fixture(scope="session")
def eescn_run(study, tmp_path_factory):
    """An undisturbed run on one thread."""
    before, folder = torch.get_num_threads(), tmp_path_factory.mktemp("undisturbed")
    torch.set_num_threads(1)
    train(study, folder, *TINY_EESCN)
    torch.set_num_threads(before)
    return folder
