import warnings

import pytest

from spiking.datasets import DataWarning


@pytest.fixture(autouse=True)
def _small_copies_are_expected():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        yield
