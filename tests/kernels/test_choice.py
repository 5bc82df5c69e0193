"""Which connections `auto` leaves to torch."""

from unittest import mock

import pytest
import torch

import spiking
from spiking.kernels.connections import operators


@pytest.mark.parametrize(
    ("sizes", "shape", "rate", "channels_last", "ours"),
    [
        ((32, 32), (32, 32), 0.05, False, False),
        ((256, 20), (3200, 256), 0.9, False, True),
        ((1024, 1024), (32, 1024), 0.05, False, True),
        ((1024, 1024), (32, 1024), 0.5, False, False),
        ((2, 32, 3), (64, 2, 32, 32), 0.05, False, False),
        ((2, 32, 3), (64, 2, 32, 32), 0.05, True, True),
        ((32, 32, 3), (16, 32, 16, 16), 0.05, False, True),
        ((32, 32, 3), (16, 32, 16, 16), 0.5, False, False),
        ((32, 8, 3), (128, 32, 16, 16), 0.5, True, True),
    ],
)
def test_by_size_rate_and_layout(sizes, shape, rate, channels_last, ours):
    layer = (spiking.SpikeLinear if len(sizes) == 2 else spiking.SpikeConv2d)(*sizes)
    x = (torch.rand(shape) < rate).float()
    x = x.contiguous(memory_format=torch.channels_last) if channels_last else x
    with mock.patch.object(operators, "connect", wraps=operators.connect) as connect:
        found = layer(x)
        assert connect.call_count == ours
        layer.backend = "cpu"
        torch.testing.assert_close(layer(x), found, rtol=0, atol=1e-4)
        assert connect.call_count == ours + 1
